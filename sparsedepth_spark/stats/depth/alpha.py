"""The paper's rule for the level of the bands that enter MBD_U."""

import numpy as np

from .. import Array
from ..predict.bands import Bounds, clip, with_bands
from .depth import DepthScorer, Map, band_count, sum_layers
from .presence import ABSENT, masked
from .ranks import rank_rows, spearman

ALPHAS = tuple(step / 100 for step in range(5, 100))
THRESHOLD = 0.95
_HAIRLINE = 0.9  # the α of a band too narrow to say anything of uncertainty
_MANY = 0.1  # of the subjects


def correlations(
    estimate: Array,
    sd: Array,
    bounds: Bounds,
    ties: str,
    each: Map = map,
    spans: Array | None = None,
    stride: int = 1,
) -> list[float]:
    """ρ(α), the rank correlation of MBD with MBD_U, at each of `ALPHAS`. Curves are (G, n),
    and `spans` their first and last points.

    ρ is smooth. So it is taken at one α in `stride`, then at all that follow the last of those to
    qualify, and elsewhere it is interpolated."""
    points, size = estimate.shape
    scorer = DepthScorer(size, np.ones(points), ties)
    plain = scorer.within(masked(clip(estimate.copy(), bounds)[:, None], spans, ABSENT)).mbd
    step = max(1, 10_000 // size)

    def correlation(alpha: float) -> float:
        if spans is not None:
            layers = masked(with_bands(estimate, sd, alpha, bounds), spans, ABSENT)
            return spearman(plain, scorer.within(layers).depth)
        total = np.zeros(size)
        for start in range(0, points, step):
            layers = with_bands(
                estimate[start : start + step], sd[start : start + step], alpha, bounds
            )
            counts = rank_rows(layers.reshape(len(layers), -1)).counts(3 * size)
            total += sum_layers(band_count(*counts, 3 * size, ties)).sum(axis=0)
        return spearman(plain, total)

    coarse = sorted({*ALPHAS[::stride], ALPHAS[-1]})
    taken = dict(zip(coarse, each(correlation, coarse), strict=True))
    last = max((alpha for alpha in coarse if taken[alpha] <= THRESHOLD), default=ALPHAS[0])
    near = [alpha for alpha in ALPHAS[ALPHAS.index(last) :][:stride] if alpha not in taken]
    taken |= zip(near, map(correlation, near), strict=True)
    alphas, rho = zip(*sorted(taken.items()), strict=True)
    return np.interp(ALPHAS, alphas, rho).tolist()


def only_splits_ties(alpha: float | None, estimate: Array) -> bool:
    """Any band at all parts a curve that many share into three, which costs it depth. Where that is
    why ρ stays low, or where most share it, MBD_U would call the commonest record less typical
    than a rarer one."""
    if alpha is None:
        return False
    sharing = np.unique(estimate, axis=1, return_counts=True)[1]
    return bool(sharing.max() >= (_MANY if alpha >= _HAIRLINE else 0.5) * estimate.shape[1])


def alpha_star(rho: list[float]) -> float | None:
    """The largest α with ρ(α) ≤ 0.95, or None. ρ is not quite monotone, so all are looked at."""
    qualifying = [alpha for alpha, value in zip(ALPHAS, rho, strict=True) if value <= THRESHOLD]
    return max(qualifying, default=None)
