"""The part of the report that compares groups."""

from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

from ..pipeline.groups.outcome import name_of
from ..pipeline.prefixed import OK
from ..stats.classify.comparison import TESTS
from .contents import Contents
from .html import image, paragraph, table


def in_words(contents: Contents) -> Iterable[str]:
    record = contents.record
    yield (
        f"{record['n_subjects']:,} subjects in {record['n_groups']:,} groups by "
        f"{' and '.join(contents.summary['by'])}; a subject counts once in each of its groups. "
        f"Each group is ranked on its own. {record['subjects_to_look_at']:,} subjects are flagged "
        "or surprising. To see one group in full, give the report --group and its values."
    )


def compared(contents: Contents, drawn: dict[str, Figure]) -> Iterable[str]:
    listed = contents.summary["groups"]
    total = contents.record["n_groups"]
    yield "<h2>The groups at a glance</h2>"
    if "groups" in drawn:
        yield paragraph(
            "The largest groups: the median curve, and where the deepest half of the curves lie."
        )
        yield image(drawn["groups"], "The groups' median curves")
    if len(listed) < total:
        yield paragraph(f"These are the {len(listed)} largest; groups/ has all {total:,}.")
    headings = ["group", "subjects", "visits each", "to look at", "α", "fit", "warnings"]
    yield table(headings, map(_row, listed))
    if tested := [group for group in listed if group.get("comparison", {}).get("tests")]:
        yield "<h2>Do the classes differ within each group?</h2>"
        yield table(["group", *(f"p, {name}" for name in TESTS)], map(_p_values, tested))


def _p_values(group: dict[str, Any]) -> list[str]:
    tests = group["comparison"]["tests"]
    return [name_of(group["values"]), *(f"{tests[name]['p_value']:.2g}" for name in TESTS)]


def _row(group: dict[str, Any]) -> list[str]:
    size = group["n_subjects"]
    start = [name_of(group["values"]), f"{size:,}", f"{group['n_observations'] / max(size, 1):.1f}"]
    if group["status"] != OK:
        return [*start, "", "", group["status"], ""]
    return [
        *start,
        f"{group['subjects_to_look_at']:,} ({group['subjects_to_look_at'] / size:.1%})",
        "" if group["alpha"] is None else f"{group['alpha']:g}",
        ", ".join(map(str, group["fit"].values())),
        str(len(group["warnings"]) or ""),
    ]
