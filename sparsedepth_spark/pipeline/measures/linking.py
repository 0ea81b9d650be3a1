"""Between the fits and the curves: what each measure borrows, and which subjects are mismatched."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...engines.base import Blocks, Engine, Keyed, Partial
from ...stats import Array, hashing
from ...stats.multivariate.borrowing import MeasureScores, evidence_of, fit_coupling
from ...stats.multivariate.combination import DepthPooling
from ...stats.multivariate.coupling import Coupling, components_for
from ...stats.observations import Observations, offsets_of
from ...stats.predict.model import FpcaModel
from ..block import Block, Observed
from ..fit.pooling import PILOT
from .splitting import Several, subjects_of

EVERYONE = -1  # the key of the blocks that have each subject once; a measure's key is its place
_SAMPLED_SCORES = 160_000  # subjects times their leading scores
_MOST_VISITS = 20  # of a sampled subject, in a measure

Methods = dict[str, FpcaModel]  # of the measures that were fitted


def couple(
    engine: Engine, blocks: Blocks[Several], fpcas: Methods, total: int
) -> tuple[Coupling, DepthPooling]:
    """Estimates the measures' correlations from a hash sample of the subjects."""
    size = min(_SAMPLED_SCORES // (components_for(len(fpcas)) * len(fpcas)), PILOT)

    def sampled(several: Several) -> Iterator[tuple[str, Observations]]:
        for name in fpcas:
            for observed in several.get(name, ()):
                yield (
                    name,
                    observed.data.take(hashing.in_sample(observed.keys, size, total), _MOST_VISITS),
                )

    samples = blocks.flat_map(sampled).collect()
    sample = []
    for name in fpcas:
        whole = Observations.join([data for measure, data in samples if measure == name])
        sample.append(whole.take(np.argsort(whole.keys)))
    return engine.each(partial(fit_coupling, list(fpcas.values())), [sample])[0]


@dataclass(frozen=True)
class Linker:
    """Gives each measure's blocks under its key, and the number of subjects that can be ranked."""

    fpcas: Methods
    coupling: Coupling | None  # None if no measure was fitted
    lacking: bool = False  # also give, with no observations, the subjects that lack a measure

    def __call__(self, several: Several) -> Iterator[Keyed | Partial]:
        everyone = subjects_of(several)
        keys = everyone.keys
        home = everyone.name
        fitted = np.zeros(len(everyone), dtype=np.int8)
        borrowed, mismatch, blame = self._borrowed(several, keys)
        for place, name in enumerate(self.fpcas):
            blocks = several.get(name, [])
            if self.lacking:
                blocks = [*blocks, _unobserved(everyone, blocks)]
            for block in blocks:
                places = keys.searchsorted(block.keys)
                fitted[places] += block.data.counts > 0
                rows = borrowed[place][places] if place in borrowed else None
                block = replace(block, data=replace(block.data, borrowed=rows))
                yield Keyed(place, block.plus(home=np.full(len(places), home)))
        yield Keyed(EVERYONE, everyone.plus(mismatch=mismatch, measure=blame, fitted=fitted))
        yield Partial(np.count_nonzero(fitted))

    def _borrowed(self, several: Several, keys: Array) -> tuple[dict[int, Array], Array, Array]:
        if self.coupling is None or not self.coupling.excess.any():
            return {}, np.full(len(keys), np.nan), np.zeros(len(keys), dtype=int)
        apart = [
            MeasureScores.of(fpca, [observed.data for observed in several.get(name, ())], keys)
            for name, fpca in self.fpcas.items()
        ]
        coupled = self.coupling(evidence_of(apart, len(self.coupling.excess) // len(apart)))
        usable = np.sum([scores.usable for scores in apart], axis=0)
        borrowed = {}
        for place, (measure_scores, borrows) in enumerate(
            zip(apart, self.coupling.borrows, strict=True)
        ):
            # One that lacks the measure has nothing else to go by.
            takers = (usable > measure_scores.usable) & (borrows | ~measure_scores.mean.any(axis=1))
            if borrows or self.lacking:
                borrowed[place] = measure_scores.borrowing(coupled, place, takers)
        return borrowed, self.coupling.p_values(coupled.surprise), coupled.blame


def _unobserved(everyone: Block, blocks: list[Observed]) -> Observed:
    seen = np.concatenate([everyone.keys[:0], *(block.keys for block in blocks)])
    others = everyone.take(np.flatnonzero(~np.isin(everyone.keys, seen)))
    data = Observations(others.keys, offsets_of([0] * len(others)), np.empty(0), np.empty(0))
    return Observed(others.ids, data).plus(origin=np.full(len(others), np.nan))
