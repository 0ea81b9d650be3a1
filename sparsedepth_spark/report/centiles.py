"""The reference chart, and what each covariate does."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from ..stats import Array
from ..stats.model.coding import DAY, TIME, Covariate
from ..stats.model.terms import Term
from ..stats.observations import Observations
from ..stats.predict.centiles import Centiles
from ..stats.predict.model import SingleFit, curve_variance, units_of
from .canvas import AS_TYPED, BLUE, WIDE, canvas, near, of_values, over_time, short
from .contents import Contents
from .html import image, paragraph

_LINES = np.array([3, 10, 25, 50, 75, 90, 97])
_SHOWN, _MOST_PANELS, _MOST_LEVELS = 5, 12, 12
_COLOURS = "#d9622b", "#c0002a", "#7b3fa0", "#2a8a4a", "#8a6d00"


def figures(contents: Contents) -> dict[str, Figure]:
    """Rates and yes or no have no chart: their centiles depend on the exposure, or are the ends."""
    assert contents.model is not None
    centiles = contents.model.centiles
    drawn = {}
    if not contents.has_rates and centiles.design.family.name != "binary":
        drawn["centiles"] = _chart(contents, centiles)
    if centiles.design.has_covariates:
        drawn["covariates"] = _effects(contents)
    return drawn


def described(contents: Contents, drawn: dict[str, Figure]) -> Iterable[str]:
    if "centiles" in drawn:
        yield "<h2>Reference centiles</h2>"
        yield paragraph(
            "Where one observation of an ordinary subject falls, with the first subjects to look "
            "at."
            + (
                " The lines are for average covariates. Each value is drawn at the centile that it "
                "has for its own subject's, and so not at the number that was measured."
            )
            * ("covariates" in drawn)
        )
        yield image(drawn["centiles"], "Reference centiles")
    if "covariates" in drawn:
        yield "<h2>What the covariates do</h2>"
        yield paragraph(
            "The median curve and the middle 80% of the curves, averaged over time, as one "
            "covariate changes and the others stay average. The thin lines are the 95% confidence "
            "limits of the median's departure from the average. Subjects are ranked, and drawn in "
            "the functional boxplot, as they would be with average covariates."
        )
        yield image(drawn["covariates"], "Effects of the covariates")


def _average(centiles: Centiles) -> Centiles:
    terms = centiles.design.terms and centiles.design.terms.having(TIME, DAY)
    return replace(centiles, design=replace(centiles.design, terms=terms))


def _chart(contents: Contents, centiles: Centiles) -> Figure:
    figure, axes = canvas((WIDE[0], 5))
    grid = contents.grid
    average = _average(centiles)
    lines = average.at(Observations.single(centiles.design.grid), ndtri(_LINES / 100))
    for low, high in zip(lines[:3], lines[:3:-1], strict=True):
        axes.fill_between(grid, low, high, color=BLUE, alpha=0.1, linewidth=0)
    for level, line in zip(_LINES, lines, strict=True):
        axes.plot(grid, line, color=BLUE, linewidth=1.8 if level == 50 else 0.6)
        axes.annotate(f" {level}", (grid[-1], line[-1]), va="center", color=BLUE, fontsize=8)
    subjects = [
        subject for subject in contents.summary.get("to_look_at", ()) if "centile" in subject
    ][:_SHOWN]
    for shown, colour in zip(subjects, _COLOURS, strict=False):
        times, values = np.array(shown["times"]), np.array(shown["values"])
        if centiles.design.has_covariates:
            scores = ndtri(np.clip(np.array(shown["centile"]) / 100, 1e-15, 1 - 1e-15))
            values = np.diag(average.at(Observations.single(times), scores))
        axes.plot(contents.times(times), values, ".-", color=colour, linewidth=0.8)
    if subjects:
        names = [short(subject["id"]) for subject in subjects]
        lines_of = axes.lines[len(_LINES) :]
        legend = figure.legend(
            lines_of, names, loc="outside upper center", ncols=_SHOWN, frameon=False
        )
        for text in legend.get_texts():
            text.set(**AS_TYPED)
    of_values(axes, contents)
    near(axes, lines, widths=1.5)
    over_time(axes, contents, contents.value_label)
    return figure


class _Panel(NamedTuple):
    covariate: Covariate
    rows: Array  # of its table
    # (5, rows): the median curve, its confidence limits, and the 10th and 90th centile of curves.
    heights: Array


def _effects(contents: Contents) -> Figure:
    limits = contents.summary.get("effects", {})
    panels = [
        _panel(contents, term, limits.get(term.covariate.name))
        for term in _curves_model(contents).design.terms.named  # type: ignore[union-attr]
    ]
    panels.sort(key=lambda panel: -np.ptp(panel.heights[0]) if panel.rows.size else 0)
    panels = panels[:_MOST_PANELS]
    columns = min(len(panels), 3)
    lines = -(-len(panels) // 3)
    figure = Figure((max(WIDE[0] * columns / 3, 4), 0.3 + 2.7 * lines), layout="constrained")
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(
            lines, columns, place + 1, sharey=figure.axes[0] if place else None
        )
        axes.spines[["top", "right"]].set_visible(False)
        (_draw_number if panel.covariate.levels is None else _draw_category)(axes, panel)
        axes.set_xlabel(short(panel.covariate.name), **AS_TYPED)
        axes.set_ylabel("" if place % 3 else contents.value_label, **AS_TYPED)
    return figure


def _curves_model(contents: Contents) -> SingleFit:
    assert contents.model is not None
    return contents.model.fpca.own


def _panel(contents: Contents, term: Term, limits: dict[str, Any] | None) -> _Panel:
    """A folder of format 4 or 5 has no limits, and shows the model's own effects."""
    design, fit = _curves_model(contents)
    size = term.covariate.size
    assert design.terms is not None and contents.model is not None
    if limits is None:
        is_number = term.covariate.levels is None
        rows = np.arange(1, size - 2) if is_number else np.arange(size - 1)[:_MOST_LEVELS]
        lower = upper = term.mean[rows, 0]
    else:
        rows, lower, upper = (np.array(limits[name]) for name in ("rows", "lower", "upper"))
    rows = rows.astype(int)
    splines = design.basis.matrix(np.linspace(0.05, 0.95, 10))
    shapes = splines @ design.terms.shapes
    changes = term.mean[rows, 1:] @ shapes[:, 1 : term.mean.shape[1]].T
    log_sd = term.log_sd[rows] @ shapes[:, : term.log_sd.shape[1]].T
    reach = ndtri(0.9) * np.sqrt(curve_variance(design, fit, splines)) * np.exp(log_sd)
    effect = (lower + upper)[:, None] / 2
    levels = effect, lower[:, None], upper[:, None], effect - reach, effect + reach
    curves = np.array([splines @ fit.means[0] + changes + level for level in levels])
    units = units_of(design, contents.model.fpca.centile_bounds)
    heights = units.restore(design.centre + design.scale * curves).mean(axis=2)
    return _Panel(term.covariate, rows, heights)


def _draw_number(axes: Any, panel: _Panel) -> None:
    """The outer knots stand on a subject or two, and are left out."""
    inner = slice(1, -1) if len(panel.rows) > 6 else slice(None)
    knots = panel.covariate.knots[panel.rows][inner]
    heights = panel.heights[:, inner]
    axes.fill_between(knots, *heights[3:], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(knots, heights[0], color=BLUE)
    axes.plot(knots, heights[1:3].T, color=BLUE, linewidth=0.6)
    axes.set_xscale("log" if panel.covariate.logged else "linear")


def _draw_category(axes: Any, panel: _Panel) -> None:
    order = np.argsort(panel.heights[0])
    places = np.arange(len(panel.rows))
    heights = panel.heights[:, order]
    axes.vlines(places, *heights[3:], color=BLUE, alpha=0.25, linewidth=8)
    axes.vlines(places, *heights[1:3], color=BLUE, linewidth=1)
    axes.plot(places, heights[0], "o", color=BLUE, markersize=4)
    names = [short((panel.covariate.levels or ())[row]) for row in panel.rows[order]]
    axes.set_xticks(places, names, rotation=60 * (len(order) > 4), **AS_TYPED)
    axes.set_xlim(-0.7, len(order) - 0.3)
