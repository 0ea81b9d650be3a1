"""What is counted and said of covariates and exposure."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...engines.base import Blocks
from ...errors import InputError
from ...io.columns import cells
from ...io.columns.covariates import check_categories
from ...settings import Settings
from ...stats import Array
from ...stats.diagnostics import sampling
from ...stats.fit.terms.columns import Columns
from ...stats.fit.terms.learning import Learner
from ...stats.model.coding import SUBJECT, TRUTH, VISIT, Covariate
from ...stats.model.design import Design
from ...stats.model.terms import Term
from ...stats.observations import Observations
from ..block import Observed
from .tally import Tally

_OUTCOMES = {
    "missing": "have none, and are compared with others that have none, or with everyone if those"
    " are few",
    "changing": "have more than one, of which the earliest is used: --visit-covariates uses each",
    "unseen": "have a category that the fit did not see, and are compared with everyone",
    "outside": "are far outside the fitted range, and are taken to be at its edge",
}


class CovariateWarning(NamedTuple):
    name: str
    kind: str  # a key of `_OUTCOMES`
    size: int
    noun: str  # what is counted

    def __str__(self) -> str:
        return f"the covariate {self.name!r}: {self.size:,} {self.noun} {_OUTCOMES[self.kind]}"


def learner_for(pilot: Observations, tally: Tally, settings: Settings) -> Learner:
    """Categories and ranges are the whole table's. The knots of a number are the pilot's."""
    check_categories(tally.covariates)
    covariates = []
    for role, names in ((SUBJECT, settings.covariates), (VISIT, settings.visit_covariates)):
        for column, name in enumerate(names or ()):
            census = tally.covariates[name]
            place = {"role": role, "column": column}
            covariate = Covariate.of_categories(name, census.texts)
            if census.word is None:
                numbers = replace(covariate, levels=None, **place).values(pilot)  # type: ignore[arg-type]
                covariate = Covariate.of_numbers(name, numbers, census.ends)
            covariates.append(replace(covariate, **place))  # type: ignore[arg-type]
    has_noise = settings.estimator != "moments" and not settings.is_papers_model
    return Learner(Columns.of(covariates, pilot), has_noise=has_noise)


def _terms(
    design: Design, given: Collection[str], settings: Settings
) -> Iterator[tuple[str, Term]]:
    """The covariates' terms, by the names that this input gives them."""
    names = {SUBJECT: settings.covariates or (), VISIT: settings.visit_covariates or ()}
    for term in design.terms.named if design.terms else ():
        name = (of_role := names[term.covariate.role]) and of_role[term.covariate.column]
        if name in given:
            yield str(name), term


def check(tally: Tally, design: Design, settings: Settings) -> None:
    """Refuses new data whose covariates are not of the fitted kinds."""
    for name, term in _terms(design, tally.covariates, settings):
        word = tally.covariates[name].word
        _check_word(name, term.covariate, word)


def _check_word(name: str, fitted: Covariate, word: str | None) -> None:
    if (
        fitted.levels is None
        and word is not None
        and not cells.is_number(word)
        and word.lower() not in TRUTH
    ):
        raise InputError(
            f"the covariate {name!r} was fitted as a number, but holds {word!r}: give "
            "--missing if that is a code"
        )


def of_wanted(
    wanted: Observations,
    words: dict[str, str | None],
    design: Design,
    settings: Settings,
    with_missing: bool,
) -> Counter[tuple[str, str]]:
    """What is odd about the covariates of rows that are asked for, by the name and the outcome."""
    counts = Counter[tuple[str, str]]()
    for name, term in _terms(design, words, settings):
        covariate = term.covariate
        _check_word(name, covariate, words[name])
        values = covariate.values(wanted)
        counts[name, "outside" if covariate.levels is None else "unseen"] = int(
            covariate.unknown(values).sum()
        )
        counts[name, "missing"] = int(np.isnan(values).sum()) * with_missing
    return +counts


def warnings_of(counts: Mapping[tuple[str, str], int], noun: str) -> Iterator[str]:
    for (name, kind), count in counts.items():
        yield str(CovariateWarning(name, kind, count, noun))


def described(
    subjects: Blocks[Observed], tally: Tally, design: Design, settings: Settings
) -> tuple[dict[str, Any], list[CovariateWarning]]:
    """The covariates' counts for `run.json`, and the warnings."""
    covariates = {name: term.covariate for name, term in _terms(design, tally.covariates, settings)}
    if not covariates:
        return {}, []

    def count_unknown(block: Observed) -> Array:
        data = block.data.take(block.data.counts > 0)
        return np.array([one.unknown(one.values(data)).sum() for one in covariates.values()])

    unknown = dict(zip(covariates, subjects.map(count_unknown).sum().tolist(), strict=True))
    facts = {}
    warnings = []
    for name, covariate in covariates.items():
        is_number = covariate.levels is None
        counts = {kind: tally.covariates[name].counts[kind] for kind in _OUTCOMES}
        counts["outside" if is_number else "unseen"] = unknown[name]
        facts[name] = {"kind": "number" if is_number else "category", **counts}
        for kind, count in counts.items():
            if count:
                warnings.append(CovariateWarning(name, kind, count, f"{covariate.role}s"))
    return {"covariates": facts}, warnings


def of_stray_words(tally: Tally, settings: Settings) -> Iterator[str]:
    """A few words among many numbers make a category, whose levels then have no order."""
    for name, census in tally.covariates.items():
        words = sorted(text for text in census.texts.values() if not cells.is_number(text))
        numbers = len(census.texts) - len(words)
        if census.word and 0 < 3 * len(words) <= numbers and not settings.is_category(name):
            yield (
                f"the covariate {name!r} holds {numbers:,} different numbers, but also "
                f"{words[0]!r}, so it is fitted as a category and its order is lost. To fit a "
                "number, replace the words or give them to --missing; or else give --categories"
            )


def of_gaps(pilot: Observations, design: Design) -> Iterator[str]:
    if design.family.counted and pilot.exposure is None and (size := sampling.with_gaps(pilot)):
        yield (
            f"counts go with the time since the last visit (a correlation of {size:.2f}). If they "
            "are of events since then, give --exposure-col a column of that time"
        )
