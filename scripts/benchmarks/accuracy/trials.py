"""The trials whose generators are in `SHARED`. Each judges the default itself."""

import contextlib
import io
import runpy
from collections.abc import Iterable, Iterator
from typing import Any

from .real import SHARED, with_shared

_SEEDS = (
    ("worlds", range(120)),
    ("worlds", range(400, 520)),
    ("large", range(12)),
    ("unusual", range(60)),
    ("cohorts", range(20)),
    ("kinds", range(24)),
)


@with_shared
def trials(bench: Any) -> Iterator[str]:
    """Not a timing: small worlds, large tables, unusual subjects, cohorts and kinds."""
    for name, seeds in _SEEDS:
        yield from _printed(name, seeds)


@with_shared
def tables(bench: Any) -> Iterator[str]:
    """Not a timing: large real tables, against joining the dots."""
    yield from _printed("real_tables", ["names", "prices", "shares", "slips"])


def _printed(name: str, cases: Iterable[Any]) -> Iterator[str]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(SHARED / "trials" / f"{name}.py"))["main"](cases)
    yield from (f"{name}: {line}" for line in printed.getvalue().splitlines())
