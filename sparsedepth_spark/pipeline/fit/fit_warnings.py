"""Warnings about a fit: what is wrong with it, and what to try."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtr

from ...settings import Settings
from ...stats.anomaly.calibration import MOST_UNUSUAL
from ...stats.anomaly.scorer import AnomalyScorer
from ...stats.depth.presence import masked
from ...stats.diagnostics import sampling
from ...stats.diagnostics.bimodality import Modes, two_kinds
from ...stats.fit.validation import Check
from ...stats.model.design import Design
from ...stats.model.schedule import few_visits
from ...stats.observations import Observations
from ...stats.predict.model import FpcaModel
from ..block import Block
from ..ingest.repeats import distances
from ..ingest.tally import Tally
from .pooling import Pooled

LEAST_COVERAGE = 0.85
MOST_PATTERN = 0.15
MOST_WRONG = 0.02
MOST_PVE_COST = 1.1
MOST_RULE_RATIO = 1.05
_FOR_KINDS, _FEWEST_FOR_KINDS = 2_000, 50  # subjects
_FOR_DROPOUT = 5_000  # subjects
MOST_MEAN_RATIO, MOST_CENTILE_SHIFT = 1.15, 5.0
# The share of the rows that is much to lose for each reason, and the remedy. Long tables that were
# made from wide ones have many empty values by their nature.
_LOSSES = {
    "missing_id": (0.1, "have no id: fill it in on every row, or check --id-col"),
    "missing_time": (0.1, "have no time: check --time-col and --missing"),
    "missing_measure": (0.1, "name no measure: check --measure-col"),
    "missing_value": (0.9, "have no value: check --value-col and --missing"),
    "infinite": (0.1, "have an infinite time or value: look for a logarithm of zero"),
    "no_exposure": (0.1, "have no exposure above zero: check --exposure-col"),
    "no_trials": (0.1, "have no trials: check --trials-col"),
    "no_weight": (0.1, "have no weight above zero: check --weight-col"),
    "outside_span": (0.0, "lie before --start-col or after --end-col: check those and the times"),
    "beyond_limit": (0.1, "are values such as <0.5: --limits censor would use them"),
    "outside_domain": (
        0.0,
        "lie outside the fitted range of time: fit again with a wider --domain",
    ),
}


def of_losses(dropped: Mapping[str, int], used: int, is_fitted_range: bool) -> Iterator[str]:
    """A range that the user gave to this very job is meant to leave rows out."""
    rows = used + sum(dropped.values())
    for reason, (much, remedy) in _LOSSES.items():
        lost = dropped.get(reason, 0)
        if lost > much * rows and (is_fitted_range or reason != "outside_domain"):
            yield f"{lost:,} of {rows:,} rows were dropped, as they {remedy}"


def of_visits(pilot: Observations, tally: Tally, by_moments: bool) -> Iterator[str]:
    if (visits := few_visits(pilot)) is not None:
        meaning = "Limits of a visit hold, but the curves' own bands say little"
        if by_moments:
            meaning = "Curves may smooth real changes away; --estimator auto keeps them"
        yield (
            f"subjects are seen at only {len(visits)} common visits, near "
            f"{' and '.join(map(tally.when, visits))}, so noise can hardly be told from signal. "
            + meaning
        )


def of_habits(pilot: Observations, fpca: FpcaModel, settings: Settings) -> Iterator[str]:
    """Warns where visits seem to depend on values. Those who leave early have fewer visits too, so
    one warning says both."""
    if settings.end_col is not None:
        return
    some = fpca.design.for_fit(pilot.take(slice(_FOR_DROPOUT)), 25)
    late = sampling.late_level(some, fpca.read(some).marginal_z)
    correlations = sampling.informative_visits(pilot)
    # More visits put the last one later too, so the clearer of the two is taken for the cause.
    last = correlations.get("last", 0)
    if abs(last) < abs(correlations.get("number", 0)):
        last = 0
    if side := -np.sign(late or last):
        seen = (
            f"late visits lie at about centile {100 * ndtr(late):.0f}, and not 50"
            if late
            else "the others are followed for longer"
        )
        yield (
            f"subjects with {'high' if side > 0 else 'low'} values seem to drop out: {seen}. "
            "Curves, depths and centiles are as if nobody had left. To rank subjects among those "
            "who are still there, give --end-col"
        )
    elif size := correlations.get("number"):
        yield (
            f"subjects with {'high' if size > 0 else 'low'} values are seen more often (a "
            f"correlation of {abs(size):.2f}). That does no harm if earlier values set the visits. "
            "If the present state does, the mean curve leans their way: fit on scheduled visits "
            "alone, if there are any"
        )


def of_modes(modes: Modes | None, pilot: Observations) -> Iterator[str]:
    if (period := sampling.period(pilot)) is not None:
        yield (
            f"the values seem to wrap around at {period:g}, as hours or angles do, and are "
            f"modelled as if the two ends were far apart: add {period:g} to those below a value "
            "that hardly occurs"
        )
    elif modes is not None:
        small, large = sorted((abs(modes.usual), abs(modes.other)))
        ratio = f", a ratio of {large / small:.3g}" if modes.usual * modes.other > 0 else ""
        yield (
            f"the values fall in two heaps: {modes.share:.0%} lie near {modes.other:.4g} where the "
            f"others lie near {modes.usual:.4g}{ratio}. If they are in another unit, convert them; "
            "if they are a code, give --missing; if they are another kind of subject, give --by or "
            "--kinds"
        )


def of_family(design: Design) -> Iterator[str]:
    if design.family.wrong > MOST_WRONG:
        yield (
            f"about {design.family.wrong:.0%} of the values do not fit their subjects' others. "
            "They are taken to be wrong, and kept out of the fit and the curves: --observations "
            "names them"
        )


def of_check(check: Check | None, settings: Settings) -> Iterator[str]:
    """Each limit is widened by what chance does to a sample of this size."""
    if check is None:
        yield "too few subjects are seen twice to check the fit on held-out ones"
        return
    if check.pve_cost > MOST_PVE_COST:
        yield (
            f"--pve {settings.pve:g} cuts components that matter: held-out visits are predicted "
            f"with {check.pve_cost:.3g} times the error that they have with all. Give a larger "
            "--pve, or none under --estimator auto"
        )
    faults = []
    standard_error = 1 / np.sqrt(check.n_observations)
    if check.clearly_worse and check.error > 1.05 * check.own_mean_error:
        faults.append(
            f"it predicts a visit worse than the subject's own mean does (error {check.error:.3g} "
            f"against {check.own_mean_error:.3g})"
        )
    if check.dots_ratio > MOST_RULE_RATIO:
        faults.append(f"it has {check.dots_ratio:.3g} times the error of joining the dots")
    if check.last_value_ratio > MOST_RULE_RATIO:
        faults.append(
            f"it predicts a last visit with {check.last_value_ratio:.3g} times the error of the "
            "value before it"
        )
    if check.coverage < LEAST_COVERAGE - standard_error:
        faults.append(f"its 95% limits hold {check.coverage:.0%} of visits")
    elif check.least_coverage < LEAST_COVERAGE - 2 * standard_error:
        faults.append(
            f"its 95% limits hold {check.least_coverage:.0%} of visits in one stretch of time, "
            "where the noise may be larger than elsewhere"
        )
    if abs(np.log(max(check.mean_ratio, 1e-9))) > np.log(MOST_MEAN_RATIO):
        faults.append(f"its predictions are on average {check.mean_ratio:.2g} times the values")
    elif abs(check.centile - 50) > MOST_CENTILE_SHIFT:
        faults.append(
            f"its predictions are too {'low' if check.centile > 50 else 'high'} on average: a "
            f"value's mean centile in them is {check.centile:.0f}, and not 50"
        )
    if check.off_covariate is not None:
        faults.append(
            f"for some values of {check.off_covariate!r}, in some stretch of time, visits lie at "
            f"centile {check.off_centile:.0f} on average, and not 50 (--by fits each apart)"
        )
    if check.pattern > MOST_PATTERN + 2 * standard_error:
        faults.append(
            f"it misses a pattern in time that subjects share ({check.pattern:.0%} of its errors' "
            "variance)"
        )
    if faults:
        yield f"the fit is poor on held-out subjects: {', and '.join(faults)}. {_advice(settings)}"


def of_repeats(tally: Tally, fpca: FpcaModel, screen: AnomalyScorer) -> Iterator[str]:
    """The fit sees means of rows, whose noise is the less the more rows they have."""
    _, least, greatest, rows = tally.repeats.T
    gaps, observation_variance = distances(
        least, greatest, np.full(len(rows), fpca.design.grid[0]), fpca
    )
    spread = gaps / np.sqrt(rows)
    rows_a_visit = 1 + tally.averaged / tally.observations
    design, fit = fpca.own if fpca.design.family.wrong else screen.reference or fpca.own
    noise = np.sqrt(
        fit.noise_variances[0] * design.family.noise_factor * rows_a_visit + observation_variance
    )
    apart = spread > 1.6 * noise  # as noise alone makes one in nine
    if apart.sum() >= 6 and apart.mean() > 0.4:
        widest = int(np.argmax(apart))
        yield (
            f"rows of one subject and time disagree far beyond the noise, as {least[widest]:.6g} "
            f"and {greatest[widest]:.6g} do, and {tally.averaged:,} rows repeat a time. If the "
            "table mixes quantities, give --by the column that tells them apart"
        )


def of_curves(sample: Block, fpca: FpcaModel, tally: Tally, settings: Settings) -> Iterator[str]:
    """Warns if a sample's curves run far outside the data. A gross value would make any range wide
    enough."""
    curves = masked(fpca.estimate(sample["curve"]), sample.span)[:, ~sample["gross"]]
    least, most = fpca.units.restore(np.array([np.nanmin(curves), np.nanmax(curves)]))
    low, high = np.clip(tally.value_range, *fpca.design.plausible)
    if max(low - least, most - high) > high - low and settings.out_of is None:
        yield (
            f"curves run from {least:.4g} to {most:.4g}, far outside the data's {low:.4g} to "
            f"{high:.4g}. {_advice(settings)}"
        )


def of_kinds(sample: Block, fpca: FpcaModel) -> Iterator[str]:
    """Curves that are held at a bound, or are of events, fall in heaps by their nature."""
    family = fpca.design.family
    plain = np.flatnonzero(~sample["gross"])[:_FOR_KINDS]
    if not family.wrong or fpca.units.latent or len(plain) < _FEWEST_FOR_KINDS:
        return
    curves = fpca.units.restore(fpca.estimate(sample["curve"][:, plain]))
    share = two_kinds(curves / np.abs(curves).max())
    if share is not None and share > MOST_UNUSUAL:
        yield (
            f"there are two kinds of subject, and {share:.0%} are of the rarer. Both count as "
            "ordinary, so that neither is listed. --kinds auto sorts them; if a column tells them "
            "apart, give it to --by or --covariates, to find who is unusual for their kind"
        )


def _advice(settings: Settings) -> str:
    choices = settings.family, settings.transform, settings.knots, settings.basis_size
    if {settings.estimator, *choices} != {"auto"} or settings.pve is not None:
        return (
            "Try --estimator auto, with --family, --transform, --knots, --basis-size and --pve "
            "left to it"
        )
    return (
        "Try a shorter --domain, --align first if subjects start at different times, or a "
        "separate fit for each kind of subject or measurement"
    )


def of_data(pooled: Pooled, design: Design, tally: Tally) -> list[str]:
    def when(share: float) -> str:
        time = design.grid[0] + share * (design.grid[-1] - design.grid[0])
        return tally.when(time)

    warnings = []
    if empty := pooled.support.empty_stretches(design.unit_grid, tally.subjects):
        stretches = ", nor ".join(
            f"between {when(start)} and {when(stop)}" for start, stop in empty
        )
        warnings.append(
            f"no observation falls {stretches}: curves there are extrapolated (--domain sets the "
            "range)"
        )
    if unpaired := pooled.support.unpaired(tally.subjects):
        warnings.append(
            f"no subject is seen both near {when(unpaired[0][0])} and near {when(unpaired[0][1])}: "
            f"the covariance is extrapolated for {len(unpaired)} of the 45 pairs of tenths of the "
            "domain"
        )
    if pooled.gross:
        low, high = design.plausible
        warnings.append(
            f"subjects with a gross value, outside {low:.6g} to {high:.6g}: {pooled.gross:,}. They "
            "are kept out of the fit, and are ranked and flagged (--keep-gross lets them in)"
        )
    return warnings
