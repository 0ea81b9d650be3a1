"""The plots that compare labelled classes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .canvas import AS_TYPED, COLOURS, GREY, HALF, WIDE, canvas, of_values, over_time, short
from .contents import Contents

_COLOURS = COLOURS[:6]  # of the largest classes
_MOST_PAIRS = 3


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
