"""With `--kinds`: the mixture is found on the pilot, and then fitted to everyone."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from ...engines.base import Engine
from ...errors import Unfittable
from ...settings import MOST_KINDS
from ...stats import Array
from ...stats.kinds.likelihoods import Likelihoods, directions_of
from ...stats.kinds.mixture import Mixture, relative_entropy
from ...stats.kinds.search import FEWEST_MEMBERS, Searched, search
from ...stats.observations import Observations
from ...stats.predict.model import SingleFit
from ...stats.sums import NamedSums
from .learn import WholeTable

_MOST_PASSES = 10
_TOLERANCE = 2e-4  # on twice the gain in log likelihood, for each subject
_LEAST_ENTROPY = 0.6


class FittedKinds(NamedTuple):
    mixture: Mixture
    covariances: Array  # (K, D, D): of the kinds' means
    facts: dict[str, Any]  # for run.json


def fit_kinds(
    engine: Engine, everyone: WholeTable, model: SingleFit, wanted: int | str
) -> FittedKinds:
    pilot = model.design.for_fit(everyone.pilot)
    if isinstance(wanted, int) and wanted > 1 and wanted * FEWEST_MEMBERS > len(pilot):
        raise Unfittable(
            f"--kinds {wanted} needs {wanted * FEWEST_MEMBERS} subjects, and there are "
            f"{len(pilot):,}: give a smaller number, or auto"
        )
    pilot = pilot if len(pilot) else everyone.pilot
    ((result, sums),) = engine.each(partial(_on_pilot, model, wanted), [pilot])
    mixture = result.mixture
    passes = 0
    while not everyone.is_in_pilot and passes < _MOST_PASSES:
        sums = everyone.over(partial(_sums, model, mixture), passes == 0)
        passes += 1
        remaining = mixture.remaining_gain(sums) / sums["members"].sum()
        mixture = mixture.stepped(sums)
        if sums["is_whole"] and remaining < _TOLERANCE:
            break
    order = mixture.order
    facts = {
        "count": len(mixture),
        "shares": mixture.shares[order].tolist(),
        "entropy": relative_entropy(sums),
        "are_apart": result.are_apart,
        "bic": {str(count): bic for count, bic in result.bic.items()},
        "bic_subjects": len(pilot),
        "passes": passes,
    }
    return FittedKinds(mixture.largest_first(), mixture.of_means(sums)[order], facts)


def _on_pilot(
    model: SingleFit, wanted: int | str, pilot: Observations
) -> tuple[Searched, NamedSums]:
    directions = directions_of(model)
    subjects = Likelihoods.of(model.read(pilot), directions)
    most = wanted if isinstance(wanted, int) else MOST_KINDS
    result = search(subjects, directions, most, is_given=isinstance(wanted, int))
    return result, result.mixture.sums(subjects)


def _sums(model: SingleFit, mixture: Mixture, data: Observations) -> NamedSums:
    if not len(data := model.design.for_fit(data)):
        return NamedSums()
    return mixture.sums(Likelihoods.of(model.read(data), mixture.directions))


def warnings_of(facts: dict[str, Any]) -> Iterator[str]:
    if facts["entropy"] < _LEAST_ENTROPY:
        yield (
            f"the data can hardly tell the kinds apart (an entropy of {facts['entropy']:.2f}, "
            "where 1 is certainty), so many subjects' `kind` is a guess: read `kind_probability`"
        )
    elif not facts["are_apart"]:
        yield (
            "the data can hardly tell some kinds apart: they shade into each other, with no gap "
            "between them. They may be slices of one population, and --kinds auto would find fewer"
        )
