"""The parts of the report that are about several measures."""

from collections.abc import Iterable

from matplotlib.figure import Figure

from .contents import Contents
from .html import image, paragraph, table
from .words import measure_in_words


def in_words(contents: Contents) -> Iterable[str]:
    record = contents.record
    yield (
        f"{record['n_subjects']:,} subjects are ranked on {len(contents.measures)} measures "
        "together. A subject is deep, or typical, when its curves stay in the middle of the "
        "others. Lacking a measure makes it neither deep nor suspect. To see one measure in full, "
        "give the report --group and its name."
    )
    if record.get("drift") is not None:
        yield (
            f"They were scored against {record['n_reference']:,} earlier ones. Their drift is "
            f"{record['drift']:.3f}, on a scale from 0 (alike) to 1."
        )


def each(contents: Contents, drawn: dict[str, Figure]) -> Iterable[str]:
    yield "<h2>The measures</h2>"
    yield table(
        ["measure", "subjects", "visits each", ""],
        [
            (
                name,
                f"{facts['n_subjects']:,}",
                f"{facts['n_observations'] / max(facts['n_subjects'], 1):.1f}",
                measure_in_words(facts),
            )
            for name, facts in contents.record["measures"].items()
        ],
    )
    for name in contents.measures:
        if (caption := f"boxplot of {name}") in drawn:
            yield paragraph(f"The functional {caption}.")
            yield image(drawn[caption], caption)
