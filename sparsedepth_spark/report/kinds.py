"""The part of the report about kinds of subject."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from .canvas import AS_TYPED, COLOURS, WIDE, canvas, of_values, over_time, short
from .contents import Contents
from .html import image, paragraph, table


def figures(contents: Contents) -> dict[str, Figure]:
    return {"kinds": _mean_curves(contents), "typical_of_kinds": _members(contents)}


def _mean_curves(contents: Contents) -> Figure:
    figure, axes = canvas(WIDE)
    curves = contents.summary["kinds"]
    for kind, share in enumerate(contents.record["kinds"]["shares"]):
        colour = COLOURS[kind]
        limits = (curves["lower"][kind], curves["upper"][kind])
        axes.fill_between(contents.grid, *limits, color=colour, alpha=0.2, linewidth=0)
        label = f"kind {kind + 1} ({100 * share:.3g}%)"
        axes.plot(contents.grid, curves["estimate"][kind], color=colour, label=label)
    over_time(axes, contents, contents.value_label)
    of_values(axes, contents)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _members(contents: Contents) -> Figure:
    """A panel for each kind, with its mean curve and its most typical members."""
    means = contents.summary["kinds"]["estimate"]
    columns = min(len(means), 4)
    rows = -(-len(means) // columns)
    figure = Figure((WIDE[0], 0.4 + 2.9 * rows), layout="constrained")
    for kind, mean in enumerate(means):
        axes = figure.add_subplot(rows, columns, kind + 1, sharey=figure.axes[0] if kind else None)
        axes.spines[["top", "right"]].set_visible(False)
        axes.plot(contents.grid, mean, color=COLOURS[kind], linewidth=5, alpha=0.35)
        members = [one for one in contents.summary["typical_of_kinds"] if one["kind"] == kind + 1]
        for member, marker in zip(members, "o^s", strict=False):
            axes.plot(contents.grid, np.array(member["estimate"], float), "k", linewidth=0.7)
            times = contents.times(member["times"])
            axes.plot(times, member["values"], marker, color=COLOURS[kind], markersize=3.5)
        names = ", ".join(member["id"] for member in members)
        axes.set_title(f"kind {kind + 1}\n{short(names)}", fontsize=10, **AS_TYPED)
        over_time(axes, contents, None if kind % columns else contents.value_label, ticks=4)
    for axes in figure.axes:
        of_values(axes, contents)
    return figure


def described(contents: Contents, drawn: dict[str, Figure]) -> Iterable[str]:
    facts = contents.record["kinds"]
    yield "<h2>Kinds of subject</h2>"
    yield paragraph(
        "Each kind's mean curve, with its pointwise 95% limits. Kinds describe the data, and need "
        f"not be real groups. Their entropy is {facts['entropy']:.2f}, where 1 means that every "
        "subject's kind is certain."
    )
    yield image(drawn["kinds"], "The kinds' mean curves")
    yield paragraph("The most typical members of each kind, with their observations and curves.")
    yield image(drawn["typical_of_kinds"], "The most typical members of each kind")
    yield table(
        ["kind", "id", "probability", "depth in its kind", "observations"],
        [
            (
                str(member["kind"]),
                member["id"],
                f"{member['kind_probability']:.2f}",
                f"{member['kind_depth']:.4f}",
                f"{member['n_obs']:,}",
            )
            for member in contents.summary["typical_of_kinds"]
        ],
    )
