"""What the readers give, and the choice among a file's sheets or data sets."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from ...settings import Settings
from ..columns.layout import plain
from ..headers import HEAD_ROWS


class Sheet(NamedTuple):
    rows: Sequence[Sequence[Any]]
    warnings: tuple[str, ...] = ()


class Refused(Exception):
    """A file cannot be read. The message is written to follow the file's name."""


def library(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise Refused(
            f"needs a reader that is not installed: pip install {package}, on the executors too"
        ) from None


def named_columns(settings: Settings) -> set[str]:
    """The columns that the input must have."""
    names: list[str | None] = [settings.id_col, *(settings.by or ()), *settings.all_covariates]
    names += [settings.origin_col, settings.label_col, settings.measure_col, settings.cluster_col]
    names += [settings.start_col, settings.end_col, settings.exposure_col, settings.arrival_col]
    names += [settings.trials_col, settings.weight_col]
    if settings.layout != "wide":
        names += [settings.time_col, *(settings.measures or [settings.value_col])]
    return set(map(plain, filter(None, names)))


def choose(sheets: Mapping[str, Sheet], noun: str, settings: Settings) -> Sheet:
    """The one that `--sheet` names, or else the only one with data, or with the named columns."""
    if settings.sheet is not None:
        for name, sheet in sheets.items():
            if plain(name) == plain(settings.sheet):
                return sheet
        raise Refused(f"has no {noun} {settings.sheet!r}; it has {_listed(list(sheets))}")
    filled = [name for name, sheet in sheets.items() if len(sheet.rows) > 1]
    if not filled:
        raise Refused(f"has no {noun} with data")
    if len(filled) == 1:
        return sheets[filled[0]]
    fitting = [name for name in filled if _has(sheets[name], named_columns(settings))]
    if len(fitting) != 1:
        raise Refused(f"has data in the {noun}s {_listed(fitting or filled)}: give --sheet")
    sheet = sheets[fitting[0]]
    others = [name for name in filled if name not in fitting]
    note = (
        f"only the {noun} {fitting[0]!r} has the named columns, so {_listed(others)} was not read "
        "(--sheet chooses)"
    )
    return sheet._replace(warnings=(*sheet.warnings, note))


def _has(sheet: Sheet, names: set[str]) -> bool:
    return any(names <= {plain(str(cell)) for cell in row} for row in sheet.rows[:HEAD_ROWS])


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))
