"""The reference chart, and what each covariate does."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from ..stats import Array
from ..stats.model.coding import DAY, TIME, Covariate
from ..stats.model.terms import Term
from ..stats.observations import Observations
from ..stats.predict.centiles import Centiles
from ..stats.predict.model import units_of
from .canvas import AS_TYPED, BLUE, WIDE, canvas, over_time, short
from .contents import Contents
from .html import image, paragraph

_LINES = np.array([3, 10, 25, 50, 75, 90, 97])
_SHOWN, _MOST_PANELS, _MOST_LEVELS = 5, 12, 12
_COLOURS = "#d9622b", "#c0002a", "#7b3fa0", "#2a8a4a", "#8a6d00"


def figures(contents: Contents) -> dict[str, Figure]:
    """Rates and yes or no have no chart: their centiles depend on the exposure, or are the ends."""
    assert contents.model is not None
    centiles, drawn = contents.model.centiles, {}
    has_exposure = contents.record["settings"].get("exposure_col")
    if not has_exposure and centiles.design.family.name != "binary":
        drawn["centiles"] = _chart(contents, centiles)
    if centiles.design.has_covariates:
        drawn["covariates"] = _effects(contents, centiles)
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
            "covariate changes and the others stay average. Subjects are ranked, and drawn in the "
            "functional boxplot, as they would be with average covariates."
        )
        yield image(drawn["covariates"], "Effects of the covariates")


def _average(centiles: Centiles) -> Centiles:
    terms = centiles.design.terms and centiles.design.terms.having(TIME, DAY)
    return replace(centiles, design=replace(centiles.design, terms=terms))


def _chart(contents: Contents, centiles: Centiles) -> Figure:
    figure, axes = canvas((WIDE[0], 5))
    grid, average = contents.grid, _average(centiles)
    lines = average.at(Observations.single(centiles.design.grid), ndtri(_LINES / 100))
    for low, high in zip(lines[:3], lines[:3:-1], strict=True):
        axes.fill_between(grid, low, high, color=BLUE, alpha=0.1, linewidth=0)
    for level, line in zip(_LINES, lines, strict=True):
        axes.plot(grid, line, color=BLUE, linewidth=1.8 if level == 50 else 0.6)
        axes.annotate(f" {level}", (grid[-1], line[-1]), va="center", color=BLUE, fontsize=8)
    subjects = [own for own in contents.summary.get("to_look_at", ()) if "centile" in own][:_SHOWN]
    for own, colour in zip(subjects, _COLOURS, strict=False):
        times, values = np.array(own["times"]), np.array(own["values"])
        if centiles.design.has_covariates:
            scores = ndtri(np.clip(np.array(own["centile"]) / 100, 1e-15, 1 - 1e-15))
            values = np.diag(average.at(Observations.single(times), scores))
        axes.plot(contents.times(times), values, ".-", color=colour, linewidth=0.8)
    if subjects:
        names = [short(own["id"]) for own in subjects]
        lines_of = axes.lines[len(_LINES) :]
        legend = figure.legend(
            lines_of, names, loc="outside upper center", ncols=_SHOWN, frameon=False
        )
        for text in legend.get_texts():
            text.set(**AS_TYPED)
        # A wild value must not flatten the centiles into a line.
        (bottom, top), reach = axes.get_ylim(), 1.5 * np.ptp(lines) or 1
        axes.set_ylim(max(bottom, lines.min() - reach), min(top, lines.max() + reach))
    over_time(axes, contents, contents.value_label)
    return figure


def _effects(contents: Contents, centiles: Centiles) -> Figure:
    assert centiles.design.terms is not None
    each = [(own.covariate, _spans(centiles, own)) for own in centiles.design.terms.named]
    each = sorted(each, key=lambda pair: -np.ptp(pair[1][1]) if pair[1].size else 0)[:_MOST_PANELS]
    columns, lines = min(len(each), 3), -(-len(each) // 3)
    figure = Figure((max(WIDE[0] * columns / 3, 4), 0.3 + 2.7 * lines), layout="constrained")
    for place, (own, spans) in enumerate(each):
        axes = figure.add_subplot(
            lines, columns, place + 1, sharey=figure.axes[0] if place else None
        )
        axes.spines[["top", "right"]].set_visible(False)
        _draw(axes, own, spans)
        axes.set_xlabel(short(own.name), **AS_TYPED)
        axes.set_ylabel("" if place % 3 else contents.value_label, **AS_TYPED)
    return figure


def _spans(centiles: Centiles, term: Term) -> Array:
    """(3, rows): the 10th, 50th and 90th centile of the curves, for each level or inner knot."""
    design, fit = centiles.design, centiles.fit
    splines = design.basis.matrix(np.linspace(0.05, 0.95, 10))
    assert design.terms is not None
    rows, shapes = (
        slice(1, -2) if term.covariate.levels is None else slice(-1),
        splines @ design.terms.shapes,
    )
    mean, log_sd = (own[rows] @ shapes[:, : own.shape[1]].T for own in (term.mean, term.log_sd))
    sd = np.linalg.norm(splines @ fit.loadings[0], axis=1) * np.exp(log_sd)
    curves = fit.means @ splines.T + mean + ndtri([[[0.1]], [[0.5]], [[0.9]]]) * sd
    modelled = design.centre + design.scale * curves
    return units_of(design, centiles.bounds).restore(modelled).mean(axis=2)


def _draw(axes: Any, covariate: Covariate, spans: Array) -> None:
    if covariate.levels is None:
        # The outer knots stand on a subject or two.
        inner = slice(1, -1) if spans.shape[1] > 6 else slice(None)
        knots, (low, middle, high) = covariate.knots[1:-1][inner], spans[:, inner]
        axes.fill_between(knots, low, high, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(knots, middle, color=BLUE)
        axes.set_xscale("log" if covariate.logged else "linear")
        return
    order = np.argsort(spans[1])
    order = order[np.unique(np.linspace(0, len(order) - 1, _MOST_LEVELS).astype(int))]
    places = np.arange(len(order))
    axes.vlines(places, spans[0, order], spans[2, order], color=BLUE, alpha=0.25, linewidth=8)
    axes.plot(places, spans[1, order], "o", color=BLUE)
    names = [short(covariate.levels[at]) for at in order]
    axes.set_xticks(places, names, rotation=60 * (len(order) > 4), **AS_TYPED)
    axes.set_xlim(-0.7, len(order) - 0.3)
