"""What all the plots share."""

from typing import Any

from matplotlib import dates
from matplotlib.figure import Figure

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


def short(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:23]}…"
