"""p-values under a named estimator, which takes the whole sample to be ordinary."""

import numpy as np

from .. import Array
from ..predict.pseudo_observations import PseudoObservations
from .calibration import SURVIVAL, Calibration, min_tail_shape_for, pareto_fit, strata, stratum_of
from .null import NullDistribution
from .scorer import AnomalyScorer

_SHAPES = np.linspace(1e-6, 1.5, 51)[:, None, None]
_SCALES = np.exp(np.linspace(-2, 5, 141))[:, None]
_UNLIKELY = 0.01  # a value is an outlier if so few of its like are expected in the whole sample
_MOST_ROUNDS = 8


def scorer_for(sample: PseudoObservations) -> AnomalyScorer:
    """A scorer under the fit of the curves, with no search for a reference."""
    null = NullDistribution.of(sample, np.ones(len(sample.data), dtype=bool))
    calibration = calibrate(null.surprise(sample)[0], sample.data.counts)
    return AnomalyScorer(null, calibration, tests_flatness_apart=True)


def calibrate(surprise: Array, visits: Array) -> Calibration:
    """Fits the null distribution without the top values, and then takes back every value that its
    tail could well have given."""
    starts, size = strata(visits), len(surprise)
    stratum = stratum_of(starts, visits)
    tops = [np.quantile(surprise[stratum == s], 0.96) for s in range(len(starts))]
    kept = surprise <= np.array(tops)[stratum]
    for _ in range(_MOST_ROUNDS):
        samples = [surprise[kept & (stratum == s)] for s in range(len(starts))]
        found = Calibration(starts, *_fit(samples), min_tail_shape_for(size))
        returning = ~kept & (found.p_values(surprise, visits) > _UNLIKELY / size)
        if not returning.any():
            break
        kept |= returning
    return found


def _fit(samples: list[Array]) -> tuple[Array, Array, Array]:
    """Each stratum's quantiles, scale and shape."""
    quantiles = np.array([np.quantile(sample, 1 - SURVIVAL) for sample in samples])
    tails = (s[s > q[-1]] - q[-1] for s, q in zip(samples, quantiles, strict=True))
    fit = (
        np.array([pareto_fit(own, _SHAPES, _SCALES) for own in tails]) - np.log(_SCALES.T) ** 2 / 2
    )
    # With little data a stratum's shape stays near that of all, and that near the model's, 0.
    profile, shapes = fit.max(axis=2), _SHAPES.ravel()
    common = shapes[np.argmax(profile.sum(axis=0) - (shapes / 0.15) ** 2 / 2)]
    leeway = 0.15 if len(samples) > 1 else 1e-3
    best = np.argmax(profile - ((shapes - common) / leeway) ** 2 / 2, axis=1)
    return (
        quantiles,
        _SCALES.ravel()[fit[np.arange(len(samples)), best].argmax(axis=1)],
        shapes[best],
    )
