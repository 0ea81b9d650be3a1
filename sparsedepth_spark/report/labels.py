"""The part of the report that compares labelled classes."""

from collections.abc import Iterable

from matplotlib.figure import Figure

from .contents import Contents
from .html import image, paragraph, table
from .words import classifier_in_words, p_in_words, size_in_words

_QUESTIONS = {"mean": "in their mean curve", "depth": "in depth, or spread", "any": "in any way"}


def compared(contents: Contents, drawn: dict[str, Figure]) -> Iterable[str]:
    facts = contents.record["comparison"]
    yield "<h2>Do the classes differ?</h2>"
    counts = [
        *facts["labels"].items(),
        *[("(no label)", facts["unlabelled"])] * bool(facts["unlabelled"]),
    ]
    heading = contents.record["settings"]["label_col"]
    yield table([heading, "subjects"], [(name, f"{size:,}") for name, size in counts])
    if not facts["tests"]:
        return
    tests = [
        (said, f"p {p_in_words(facts['tests'][n]['p_value'])}") for n, said in _QUESTIONS.items()
    ]
    yield table(["do they differ", ""], tests)
    yield paragraph(
        "The tests allow for classes that are seen more often, or at other times. In a large "
        f"sample any difference is significant, so here is its size in {contents.value_label}, "
        "averaged over time, with 95% limits."
    )
    yield table(
        ["", "mean", "width of the central region"],
        [
            (
                f"{difference['label']} less {difference['from']}",
                *map(size_in_words, (difference["mean"], difference["spread"])),
            )
            for difference in facts["differences"]
        ],
    )
    yield paragraph(
        "Left, each class's median, and the central region that holds half of its true curves at "
        "each time. Right, the difference of means, with a pointwise 95% band."
    )
    yield image(drawn["labels"], "The classes' curves and their differences")
    yield paragraph(
        "The DD-plot has each subject's depth in two classes. Alike classes lie along the "
        "diagonal; a class that is seen less often looks narrower here than it is. Here "
        f"{classifier_in_words(facts['classifier'])}."
    )
    yield image(drawn["dd_plot"], "DD-plot", "half" * (len(drawn["dd_plot"].axes) == 1))
