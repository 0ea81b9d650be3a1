"""The part of the report that compares labelled classes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .canvas import AS_TYPED, COLOURS, GREY, HALF, WIDE, canvas, of_values, over_time, short
from .contents import Contents
from .html import image, paragraph, table
from .words import classifier_in_words, p_in_words, size_in_words

_QUESTIONS = {"mean": "in their mean curve", "depth": "in depth, or spread", "any": "in any way"}
_COLOURS = COLOURS[:6]  # of the largest classes
_MOST_PAIRS = 3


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


def figures(contents: Contents) -> dict[str, Figure]:
    classes = contents.summary["labels"]
    return {"labels": _curves(contents, classes), "dd_plot": _dd_plot(classes)}


def _curves(contents: Contents, classes: dict[str, Any]) -> Figure:
    figure, (left, right) = canvas(WIDE, 2)
    grid = contents.grid
    lines = []
    for colour, median, central in zip(
        _COLOURS, classes["medians"], classes["central"], strict=False
    ):
        left.fill_between(grid, *central, color=colour, alpha=0.18, linewidth=0)
        lines += left.plot(grid, median, color=colour)
    right.axhline(0, color=GREY, linewidth=0.8)
    for colour, difference in zip(_COLOURS[1:], classes["differences"], strict=False):
        right.fill_between(
            grid, difference["lower"], difference["upper"], color=colour, alpha=0.18, linewidth=0
        )
        right.plot(grid, difference["difference"], color=colour)
    over_time(left, contents, contents.value_label)
    of_values(left, contents)
    over_time(right, contents, f"mean less that of {short(classes['names'][0])}")
    left.set_title("shade: spread, the middle half of the curves", fontsize=10)
    right.set_title("shade: uncertainty, the 95% limits", fontsize=10)
    _legend(figure, lines, classes["names"])
    return figure


def _dd_plot(classes: dict[str, Any]) -> Figure:
    names = classes["names"]
    pairs = min(len(classes["names"]) - 1, _MOST_PAIRS)
    figure = canvas((HALF[0], 4.4) if pairs == 1 else (WIDE[0], 3.8), pairs)[0]
    codes, depths = np.array(classes["depths"]["codes"]), np.array(classes["depths"]["in_each"])
    for other, axes in enumerate(figure.axes, 1):
        shown = np.isin(codes, [0, other])
        colours = [_COLOURS[code] for code in codes[shown]]
        axes.plot([0, 0.5], [0, 0.5], color=GREY, linewidth=0.8)
        axes.scatter(
            depths[0, shown], depths[other, shown], c=colours, s=8, linewidths=0, alpha=0.7
        )
        axes.set_xlabel(f"depth in {short(names[0])}", **AS_TYPED)
        axes.set_ylabel(f"depth in {short(names[other])}", **AS_TYPED)
    marks = [axes.plot([], [], "o", color=colour)[0] for colour in _COLOURS[: pairs + 1]]
    _legend(figure, marks, names)
    return figure


def _legend(figure: Figure, marks: list[Any], names: list[str]) -> None:
    """Texts are set afterwards, as a legend would hide one that begins with an underscore."""
    legend = figure.legend(
        marks, ["."] * len(marks), loc="outside upper center", ncols=6, frameon=False
    )
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=short(name), **AS_TYPED)
