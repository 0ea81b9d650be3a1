"""The report's plots. They are plain `Figure`s, so pyplot and its global state stay untouched."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..pipeline.groups.outcome import name_of
from ..stats.depth.alpha import THRESHOLD
from . import centiles, kinds, labels
from .canvas import (
    AS_TYPED,
    BLUE,
    GREY,
    HALF,
    ORANGE,
    RED,
    WIDE,
    canvas,
    near,
    of_values,
    over_time,
    short,
)
from .contents import Contents

_MOST_MEASURES = 4  # of a subject, side by side


def figures(contents: Contents) -> dict[str, Figure]:
    noted = contents.summary.get("to_look_at")
    drawn = {}
    for name, measure in {"": contents, **contents.measures}.items():
        if measure.summary.get("alerts"):
            drawn[f"alerts of {name}" if name else "alerts"] = _alerts(measure)
    if noted:
        drawn["to_look_at"] = (measure_panels if contents.measures else subject_panels)(
            contents, noted
        )
    for name, measure in contents.measures.items():
        drawn |= {} if measure.model is None else {f"boxplot of {name}": _boxplot(measure)}
    if fitted := [group for group in contents.summary.get("groups", ()) if group["curves"]]:
        drawn["groups"] = _groups(contents, fitted[:24])
    if contents.summary.get("labels"):
        drawn |= labels.figures(contents)
    if contents.model is None:
        return drawn
    drawn |= {
        "boxplot": _boxplot(contents),
        "deepest": subject_panels(contents, contents.summary["deepest"], BLUE, alike=True),
        "least_deep": subject_panels(contents, contents.summary["least_deep"]),
    }
    drawn |= centiles.figures(contents)
    if "kinds" in contents.summary:
        drawn |= kinds.figures(contents)
    if "present" in contents.summary:
        drawn["present"] = _present(contents)
    if contents.record["alpha"] is not None:
        drawn["mbd_against_mbd_u"] = _scatter(contents)
    if contents.record["alpha"] is not None and contents.record["rho"] is not None:
        drawn["alpha"] = _alpha(contents)
    return drawn | {"components": _components(contents), "times": _times(contents)}


def _numbers(curves: dict[str, Any]) -> dict[str, Any]:
    """The curves, with NaN for the nulls that stand where nobody is present."""
    return {name: np.array(curve, dtype=float) for name, curve in curves.items()}


def _boxplot(contents: Contents) -> Figure:
    figure, axes = canvas(WIDE)
    grid = contents.grid
    box, curves = (_numbers(contents.summary[name]) for name in ("boxplot", "curves"))
    axes.fill_between(
        grid, *box["box"], color=BLUE, alpha=0.25, linewidth=0, label="central region"
    )
    axes.plot(grid, np.transpose(box["whiskers"]), color=BLUE, linewidth=0.9)[0].set_label(
        "range, without outliers"
    )
    axes.plot(grid, curves["median"], color="black", linewidth=2, label="median curve", zorder=3)
    axes.plot(grid, curves["trimmed_mean"], ":", color="black", label="trimmed mean", zorder=3)
    if len(box["outliers"]):
        lines = axes.plot(
            grid, np.transpose(box["outliers"]), color=ORANGE, linewidth=0.7, alpha=0.7
        )
        lines[0].set_label(f"outliers ({len(lines)} of {contents.summary['outliers']:,})")
    of_values(axes, contents)
    near(axes, np.array(box["whiskers"]), widths=1)
    over_time(axes, contents, contents.value_label)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def _present(contents: Contents) -> Figure:
    figure, axes = canvas((WIDE[0], 2.5))
    axes.fill_between(contents.grid, contents.summary["present"], color=BLUE, alpha=0.3, step="mid")
    axes.set_ylim(bottom=0)
    over_time(axes, contents, "subjects present")
    return figure


def subject_panels(
    contents: Contents, subjects: list[dict[str, Any]], colour: str = ORANGE, alike: bool = False
) -> Figure:
    """Four a row; with `alike`, on one scale."""
    columns = min(len(subjects), 4)
    rows = -(-len(subjects) // 4)
    figure = Figure((max(WIDE[0] * columns / 4, 4), 0.4 + 2.4 * rows), layout="constrained")
    for place, subject in enumerate(subjects):
        shared = figure.axes[0] if alike and place else None
        axes = figure.add_subplot(rows, columns, place + 1, sharey=shared)
        _draw(axes, contents, subject, colour)
        name = short(subject["id"])
        axes.set_title(f"{name}\n{_caption(subject)}", fontsize=10, **AS_TYPED)
        over_time(axes, contents, None if place % 4 else contents.value_label, ticks=4)
    for axes in figure.axes:
        of_values(axes, contents)
    return figure


def _alerts(contents: Contents) -> Figure:
    alerts = contents.summary["alerts"]
    columns = min(len(alerts), 4)
    rows = -(-len(alerts) // 4)
    figure = Figure((max(WIDE[0] * columns / 4, 4), 0.4 + 2.4 * rows), layout="constrained")
    for place, alert in enumerate(alerts):
        axes = figure.add_subplot(rows, columns, place + 1)
        axes.spines[["top", "right"]].set_visible(False)
        times = contents.times(alert["times"])
        values = np.array(alert["values"])
        after = np.array(alert["times"]) >= alert["began"]
        axes.plot(times[~after], values[~after], "k.", markersize=4)
        axes.plot(times[after], values[after], ".", color=ORANGE, markersize=8)
        axes.axvline(contents.times([alert["began"]])[0], color=ORANGE, linewidth=0.6)
        if alert["course"] is not None and not contents.has_rates:
            axes.plot(times[-1], alert["course"], "x", color=BLUE)
        axes.set_title(
            f"{short(alert['id'])}\n{alert['status']}, p = {alert['p_value']:.1g}",
            fontsize=10,
            **AS_TYPED,
        )
        over_time(axes, contents, None if place % 4 else contents.value_label, ticks=3)
        of_values(axes, contents)
    return figure


def measure_panels(contents: Contents, subjects: list[dict[str, Any]]) -> Figure:
    """A row a subject, and a column a measure. Of many measures, a subject shows the one that is
    most to blame and its first others."""
    columns = min(len(contents.measures), _MOST_MEASURES)
    figure = Figure((WIDE[0], 0.2 + 2.1 * len(subjects)), layout="constrained")
    for row, subject in enumerate(subjects):
        blamed = str(subject["measure"])
        names = list(contents.measures)
        if len(names) > columns:
            names = sorted(subject["measures"], key=lambda name: name != blamed)[:columns]
        for column, name in enumerate(names):
            axes = figure.add_subplot(len(subjects), columns, row * columns + column + 1)
            if name in subject["measures"]:
                colour = ORANGE if name == blamed else BLUE
                _draw(axes, contents.measures[name], subject["measures"][name], colour)
                over_time(axes, contents.measures[name], short(name), ticks=4)
                of_values(axes, contents.measures[name])
            else:
                axes.text(0.5, 0.5, f"no {short(name)}", ha="center", color=GREY, **AS_TYPED)
                axes.set_axis_off()
            if not column:
                title = f"{short(subject['id'])}: {_caption(subject)}"
                axes.set_title(title, fontsize=10, loc="left", **AS_TYPED)
    return figure


def _draw(axes: Any, contents: Contents, subject: dict[str, Any], colour: str) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    # The central region for average covariates would say nothing of this subject.
    if "box" in subject or not any(
        map(contents.record["settings"].get, ("covariates", "visit_covariates"))
    ):
        box = subject.get("box") or contents.summary["boxplot"]["box"]
        axes.fill_between(
            contents.grid, *np.array(box, dtype=float), color=GREY, alpha=0.15, linewidth=0
        )
    axes.fill_between(
        contents.grid, *_band(subject, contents), color=colour, alpha=0.25, linewidth=0
    )
    axes.plot(contents.grid, np.array(subject["estimate"], dtype=float), color=colour)
    times = contents.times(subject["times"])
    values = np.asarray(subject["values"])
    axes.plot(times, values, "k.", markersize=5)
    if (suspect := np.array(subject.get("suspect", []), dtype=bool)).any():
        axes.plot(
            times[suspect],
            values[suspect],
            "o",
            color=RED,
            fillstyle="none",
            markersize=11,
            label="suspect",
        )


def _groups(contents: Contents, groups: list[dict[str, Any]]) -> Figure:
    rows = -(-len(groups) // 4)
    figure = Figure((WIDE[0], 0.2 + 2.1 * rows), layout="constrained")
    for place, group in enumerate(groups, 1):
        axes = figure.add_subplot(rows, 4, place)
        curves = _numbers(group["curves"])
        axes.spines[["top", "right"]].set_visible(False)
        grid = contents.times(curves["grid"])
        region = (curves["central_lower"], curves["central_upper"])
        axes.fill_between(grid, *region, color=BLUE, alpha=0.25, linewidth=0)
        axes.plot(grid, curves["median"], color=BLUE)
        axes.set_title(short(name_of(group["values"])), fontsize=10, **AS_TYPED)
        over_time(axes, contents, None, ticks=4)
    return figure


def _caption(subject: dict[str, Any]) -> str:
    if subject["rank"] is None:
        return "not ranked"
    if not subject.get("reason"):
        return f"rank {subject['rank']:,}"
    p_value = subject.get("p_value")
    return subject["reason"] + ("" if p_value is None else f", p = {p_value:.1g}")


def _band(subject: dict[str, Any], contents: Contents) -> tuple[Any, Any]:
    """A subject's band. Where none was stored it is made from the sd, which under a transform is
    only near."""
    if "lower" in subject:
        return np.array(subject["lower"], dtype=float), np.array(subject["upper"], dtype=float)
    assert contents.model is not None
    fpca = contents.model.fpca
    estimate = np.array(subject["estimate"])
    forward = fpca.design.transform.forward
    return fpca.units.band(forward(estimate), forward(estimate + subject["sd"]) - forward(estimate))


def _scatter(contents: Contents) -> Figure:
    figure, axes = canvas(HALF)
    sample = contents.summary["scatter"]
    most = max(np.quantile(sample["n_obs"], 0.98), min(sample["n_obs"]) + 1)
    points = axes.scatter(
        sample["mbd"], sample["mbd_u"], c=sample["n_obs"], vmax=most, s=7, linewidths=0
    )
    figure.colorbar(points, label="observations")
    axes.set(xlabel="MBD", ylabel="MBD_U")
    return figure


def _alpha(contents: Contents) -> Figure:
    figure, axes = canvas(HALF)
    scan = contents.record["rho"] or {}
    alpha = contents.record["alpha"]
    axes.plot(scan["alpha"], np.array(scan["rho"], dtype=float), color=BLUE)
    axes.axhline(THRESHOLD, color=GREY, linestyle=":", label=f"ρ = {THRESHOLD}")
    if alpha is not None:
        axes.axvline(alpha, color=ORANGE, label=f"α* = {alpha:g}")
    axes.set(xlabel="α", ylabel="ρ(α)")
    axes.legend(frameon=False, loc="lower right")
    return figure


def _components(contents: Contents) -> Figure:
    assert contents.model is not None
    figure, (left, right) = canvas((WIDE[0], 3.3), 2)
    design = contents.model.fpca.design
    fit = contents.model.fpca.fits[:1]
    left.plot(
        contents.grid,
        contents.model.fpca.units.restore(design.on_grid(fit.means.T))[:, 0],
        color="black",
    )
    over_time(left, contents, contents.value_label)
    of_values(left, contents)
    left.set_title("mean" if design.transform.name == "none" else "median", fontsize=10)
    variances, eigenfunctions, _ = contents.model.fpca.components
    for number, (curve, variance) in enumerate(
        zip(eigenfunctions.T[:4], variances, strict=False), 1
    ):
        right.plot(contents.grid, curve, label=f"{number}: {variance / variances.sum():.0%}")
    over_time(right, contents, None)
    right.set_title("eigenfunctions, with their share of variance", fontsize=10)
    if len(variances):
        right.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _times(contents: Contents) -> Figure:
    figure, axes = canvas((WIDE[0], 2.3))
    counts = contents.summary["time_histogram"]
    grid = contents.record["grid"]
    edges = contents.times(np.linspace(grid[0], grid[-1], len(counts) + 1))
    axes.fill_between(edges, [*counts, counts[-1]], step="post", color=BLUE, alpha=0.6, linewidth=0)
    axes.set_ylim(bottom=0)
    over_time(axes, contents, "observations")
    return figure
