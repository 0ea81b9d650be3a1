"""What all the plots share."""

from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from ..stats import Array
from .contents import Contents

BLUE, ORANGE, GREY, RED = "#1f5fa8", "#d9622b", "#666666", "#c0002a"
COLOURS = BLUE, ORANGE, "#2a8a5b", "#8a4fa8", "#a08a00", "#00909e", RED, GREY
WIDE, HALF = (9.6, 4.2), (4.8, 3.5)
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # for any text of the user's


def canvas(size: tuple[float, float], columns: int = 1, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(size, layout="constrained")
    panels = figure.subplots(1, columns, **shared)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def over_time(axes: Any, contents: Contents, label: str | None, ticks: int = 7) -> None:
    axes.set_xlabel(contents.time_label, **AS_TYPED)
    if label is not None:
        axes.set_ylabel(label, **AS_TYPED)
    if contents.record["time_kind"] == "date":
        locator = dates.AutoDateLocator(minticks=2, maxticks=ticks)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def of_values(axes: Any, contents: Contents) -> None:
    """Scales the vertical axis of a plot in the measure's units, once all is drawn. A fit on
    logarithms gets a logarithmic axis, and a measure that is never negative none below zero."""
    lines = (line for line in axes.lines if line.get_transform() is axes.transData)
    drawn = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in lines])
    least = np.nanmin(drawn, initial=np.inf)
    if (contents.record.get("fit") or {}).get("transform") == "log" and least > 0:
        axes.set_yscale("log")
        axes.yaxis.set(major_locator=_RoundLogLocator(), minor_locator=ticker.NullLocator())
        axes.yaxis.set_major_formatter("{x:,.10g}")
    elif contents.summary.get("never_negative", least >= 0) and axes.get_ylim()[0] < 0:
        axes.set_ylim(bottom=0)
        for line in axes.lines:  # so that a dot at zero is not cut in half
            line.set_clip_on(line.get_linestyle() != "None")


def near(axes: Any, curves: Array, widths: float) -> None:
    """Cuts the vertical axis so many of these curves' widths beyond them, or a wild value would
    flatten them into a line."""
    scale = axes.yaxis.get_transform()
    low, high = scale.transform([np.nanmin(curves), np.nanmax(curves)])
    if reach := widths * (high - low):
        bottom, top = scale.transform(axes.get_ylim())
        ends = max(bottom, low - reach), min(top, high + reach)
        axes.set_ylim(*scale.inverted().transform(ends))


class _RoundLogLocator(ticker.Locator):
    """Ticks at round numbers, whether the axis spans many powers of ten or a part of one."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high < 5 * low:
            return ticker.MaxNLocator(5).tick_values(low, high)
        steps = (1, 2, 3, 5, 7) if high < 20 * low else (1, 2, 5) if high < 200 * low else (1,)
        return ticker.LogLocator(subs=steps, numticks=8).tick_values(low, high)


def short(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:23]}…"
