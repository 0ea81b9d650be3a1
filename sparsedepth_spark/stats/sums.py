"""Sums over subjects, which add across blocks."""

from __future__ import annotations

from typing import Any


class NamedSums(dict[Any, Any]):
    """A sum that one side lacks is the other's."""

    def __add__(self, other: NamedSums) -> NamedSums:
        added = {name: total + other[name] for name, total in self.items() if name in other}
        return NamedSums(other | self | added)
