"""Finding the id, time and value columns among the input's."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...checks import plain as plain
from ...errors import InputError
from ...settings import Settings, flag
from ...stats import Array
from . import cells
from .dates import is_date

# What R, pandas and Spark call a column that has no name.
_NO_NAMES = {"", "unnamed: 0", "_c0", "...1", "__index_level_0__"}
_UNNAMED = {*_NO_NAMES, "x"}
# The settings that name several columns, and how the roles of those begin.
_LISTS = {"measures": "value_", "by": "by", "covariates": "covariate"}
_LISTS |= {"visit_covariates": "row_covariate"}


@dataclass(frozen=True)
class Layout:
    """Which input columns are used, by position, and under which names the stages see them."""

    # id, then time, value, origin and label, or a wide file's v0, v1, ...
    positions: dict[str, int]
    labels: dict[str, str]  # the input's own names, for messages
    wide_times: Array | None = None
    wide_kind: str = "number"
    from_text: bool = False  # a CSV file's ids have no type of their own
    point_is_decimal: bool = True  # in a file with semicolons, 1.234 may be a thousand and more
    warnings: tuple[str, ...] = ()

    @property
    def by(self) -> list[str]:
        """The roles of the columns that make groups."""
        return [role for role in self.positions if role.startswith("by")]

    @property
    def measures(self) -> list[str]:
        """The roles of the measures that stand side by side."""
        return [role for role in self.positions if role.startswith("value_")]

    @property
    def values_a_row(self) -> int:
        return max(len(self.measures), 1) if self.wide_times is None else len(self.wide_times)


def find_layout(
    names: Sequence[str], settings: Settings, delimiter: str | None = None, valued: bool = True
) -> Layout:
    """`delimiter` is that of a CSV file, and None for any other input."""
    wanted = _wanted_roles(names, settings, valued)
    positions = {role: _find(names, settings, setting) for role, setting in sorted(wanted.items())}
    if len(set(positions.values())) < len(positions):
        raise InputError(f"{', '.join(map(flag, wanted.values()))} must name different columns")
    for end in ("start", "end") if valued else ():  # either may be the time or the origin too
        if getattr(settings, f"{end}_col") is not None:
            positions[end] = _find(names, settings, f"{end}_col")
    positions = _with_listed(positions, wanted, names, settings, valued)

    times = None
    kind = "number"
    warnings = list[str]()
    if settings.layout == "wide":
        others = [index for index in range(len(names)) if index not in positions.values()]
        chosen, times, kind = _header_times([names[index] for index in others], settings)
        positions |= {f"v{number}": others[index] for number, index in enumerate(chosen)}
        left = (names[index] for index in others if index not in positions.values())
        if ignored := [name for name in left if plain(name) not in _NO_NAMES]:
            warnings.append(f"ignored these columns, whose names are not times: {_some(ignored)}")
    labels = {role: names[index] for role, index in positions.items()}
    return Layout(
        positions, labels, times, kind, delimiter is not None, delimiter != ";", tuple(warnings)
    )


def _wanted_roles(names: Sequence[str], settings: Settings, valued: bool) -> dict[str, str]:
    """The roles that one column each must fill, with the setting that names it."""
    wanted = {"id": "id_col"}
    if settings.layout != "wide" and valued and not settings.measures:
        wanted["value"] = "value_col"
    has_times = settings.time_col != "time" or "time" in map(plain, names)
    if settings.layout == "long" or (settings.layout == "array" and has_times):
        wanted["time"] = "time_col"
    if settings.origin_col is not None:
        wanted["origin"] = "origin_col"
    if settings.label_col is not None:
        wanted["label"] = "label_col"
    if (size := settings.row_size) and (valued or _has(names, getattr(settings, f"{size}_col"))):
        wanted["size"] = f"{size}_col"
    if settings.arrival_col is not None and settings.since is not None:
        wanted["arrival"] = "arrival_col"
    if settings.cluster_col is not None:
        wanted["cluster"] = "cluster_col"
    if settings.measure_col is not None:
        wanted["measure"] = "measure_col"
    return wanted


def _with_listed(
    positions: dict[str, int],
    wanted: Collection[str],
    names: Sequence[str],
    settings: Settings,
    valued: bool,
) -> dict[str, int]:
    """The positions, with those of the measures, the groups and the covariates."""
    positions = dict(positions)
    for setting, prefix in _LISTS.items():
        for number, name in enumerate(getattr(settings, setting) or ()):
            if "covariates" in setting and not (valued or _has(names, name)):
                continue
            position = _find(names, settings, setting, name)
            role = next((role for role, taken in positions.items() if taken == position), None)
            # A covariate may well be the population, the site or the date of birth too.
            if role and not (
                "covariates" in setting and role in ("size", "cluster", "origin", "start", "end")
            ):
                what = f"the {role} column" if role in wanted else "named twice"
                raise InputError(f"{flag(setting)} cannot take {name!r}, which is {what}")
            positions[f"{prefix}{number}"] = position
    return positions


def _has(names: Sequence[str], name: str) -> bool:
    return plain(name) in map(plain, names)


def _find(names: Sequence[str], settings: Settings, setting: str, name: str | None = None) -> int:
    wanted = getattr(settings, setting) if name is None else name
    places = [index for index, name in enumerate(names) if name == wanted]
    places = places or [index for index, name in enumerate(names) if plain(name) == plain(wanted)]
    if len(places) > 1:
        raise InputError(
            f"{len(places)} columns are named {wanted!r} ({flag(setting)}): rename one"
        )
    if places:
        return places[0]
    if setting == "id_col" and wanted == "id" and settings.layout == "wide":
        for index, name in enumerate(names):
            if plain(name) in _UNNAMED and (index == 0 or name.startswith("__")):
                return index
    looks_wide = settings.layout == "long" and sum(map(cells.is_number, names)) > 3
    hint = ". With a column for each time, give --layout wide" if looks_wide else ""
    raise InputError(
        f"the input has no column {wanted!r} ({flag(setting)}); it has {_some(names)}{hint}"
    )


def _some(names: Sequence[str]) -> str:
    names = [name for name in names if not name.startswith("__index_level_")]  # pandas's own
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(repr, names[:12])) + more


def _series(names: list[str], settings: Settings) -> dict[int, str]:
    """The times of the columns that differ only in their last number, as cd4_0m and cd4_6m do."""
    by_pattern: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for index, name in enumerate(names):
        match = re.fullmatch(r"(.*?)(-?\d+(?:\.\d+)?)(\D*)", name.strip())
        if match and plain(name) not in _NO_NAMES:
            by_pattern[match[1], match[3]][index] = match[2]
    series = [pattern for pattern, members in by_pattern.items() if len(members) > 1]
    # Where there are several: the one that is named, or else the one of the simplest form.
    series = (
        [
            pattern
            for pattern in series
            if plain(pattern[0].rstrip("_-. (")) == plain(settings.value_col)
        ]
        or [pattern for pattern in series if not pattern[1] and not re.search(r"\d", pattern[0])]
        or series
    )
    if not series:
        return {}
    if len(prefixes := sorted({prefix for prefix, _ in series})) > 1:
        raise InputError(
            f"the time columns have different prefixes ({_some(prefixes)}): name the one to use "
            "with --value-col, or name each column by its time alone"
        )
    units = sorted(unit for prefix, unit in by_pattern if prefix == prefixes[0])
    if len(units) > 1 and series[0][1]:
        raise InputError(f"the time columns have different units ({_some(units)}): give them one")
    texts = by_pattern[series[0]]
    if all(text.startswith("-") for text in texts.values()):  # day-1, day-2: only a hyphen
        return {index: text[1:] for index, text in texts.items()}
    wholes, _, after = zip(*(text.partition(".") for text in texts.values()), strict=True)
    # R names them cd4.6 and cd4.12, which as 4.6 and 4.12 would be out of order.
    if len(set(wholes)) == 1 and all(after) and not _rising(texts.values()) and _rising(after):
        return dict(zip(texts, after, strict=True))
    return texts


def _rising(numbers: Iterable[str]) -> bool:
    return bool(np.all(np.diff([float(number) for number in numbers]) > 0))


def _header_times(names: list[str], settings: Settings) -> tuple[list[int], Array, str]:
    """Which names are times (numbers, dates, or numbers in one pattern), and those times."""
    texts = {i: name for i, name in enumerate(names) if cells.is_number(name) or is_date(name)}
    if len(texts) < 2:
        texts = _series(names, settings)
    if len(texts) < 2:
        raise InputError(
            f"--layout wide needs columns named by their times; the input has {_some(names)}"
        )
    reader = cells.Reader("the header", settings.decimal, settings.date_order)
    times, kind = reader.times(pa.array(list(texts.values())))
    if len(np.unique(times)) < len(times):
        raise InputError("two columns of the wide input are named for the same time")
    return list(texts), times, kind or "number"
