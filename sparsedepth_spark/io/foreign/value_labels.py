"""The labels that Stata and SPSS give to codes: where they stand for them, and which mean none."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...settings import Settings
from ..columns.layout import plain

_NO_ANSWER = (
    r"missing|refus\w+|unknown|n/?a|do(n['’]?t| not) know|inapplicable|skipped|no (answer|data)"
    r"|not (applicable|available|asked|answered|measured|done|known)"
)
_SURELY_NONE = re.compile(rf"(?i)\W*({_NO_ANSWER})\W*")
_PERHAPS_NONE = re.compile(rf"(?i)\b({_NO_ANSWER}|declined|no response)\b")


def applied(
    name: str, cells: list[Any], labels: Mapping[Any, str], settings: Settings
) -> tuple[list[Any], list[str]]:
    """A used column's cells, and a warning for each code that is or might be no value."""
    if plain(name) in map(plain, settings.by or ()):
        return [labels.get(cell, cell) for cell in cells], []
    spelled: dict[Any, str] = {}
    if _is_read_as_words(name, labels, settings):
        spelled |= labels
    warnings = []
    present = set(cells)
    doubted = {code for code, label in labels.items() if _PERHAPS_NONE.search(label)}
    scale = np.unique([c for c in (present | labels.keys()) - doubted if _is_number(c)])
    for code in sorted(doubted & present if settings.value_labels != "keep" else ()):
        said = f"the code {code:g} of {name!r}" if _is_number(code) else f"{code!r} in {name!r}"
        said += f" is labelled {labels[code]!r}, and its {cells.count(code):,} cells were"
        if _is_on(scale, code, labels[code]):
            remedy = "give it to --missing if it means none"
            warnings.append(f"{said} kept, as it lies on the scale of the others: {remedy}")
        else:
            spelled[code] = ""
            warnings.append(f"{said} taken as missing: --value-labels keep uses them")
    return [spelled.get(cell, cell) for cell in cells], warnings


def _is_read_as_words(name: str, labels: Mapping[Any, str], settings: Settings) -> bool:
    if plain(name) in (
        plain(settings.measure_col or ""),
        plain(settings.label_col or ""),
        *map(plain, settings.all_covariates),
    ):
        return settings.value_labels != "codes"
    return bool(set(map(plain, settings.levels or ())) & set(map(plain, labels.values())))


def _is_on(scale: Any, code: Any, label: str) -> bool:
    """Between the other codes; or next to them, as "Declined" is to "Stable" and "Improved", unless
    the label says nothing but that there is no answer."""
    if not (_is_number(code) and len(scale)):
        return False
    step = np.diff(scale).min() if len(scale) > 1 else 1
    reach = 0 if _SURELY_NONE.fullmatch(label) else 1.001 * step
    return bool(scale[0] - reach <= code <= scale[-1] + reach)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float | np.number) and bool(cell == cell)
