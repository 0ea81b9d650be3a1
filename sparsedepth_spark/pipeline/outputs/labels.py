"""With `--label-col`: one pass gives the sums that compare the classes, and a sample of each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Engine
from ...io.columns.labels import Labels
from ...stats import Array, hashing
from ...stats.classify.classifier import Classifier, Record
from ...stats.classify.comparison import COVARIANCE, TESTS, ClassSums, Comparer, Profile
from ...stats.fit.terms.learning import read_as
from ...stats.model.design import MOST_FITTED
from ...stats.observations import Observations
from ...stats.predict.model import FpcaModel
from ..block import Block, Observed
from ..fit.learn import WholeTable

FEWEST = 10  # subjects in a class that is compared
_TRAINING, _FEWEST_TRAINING = 4_000, 200  # subjects in all, and in a class that has them
_FEWEST_CLUSTERS = 3
_SIGNIFICANT = 0.01
_PLOTTED = 1_500  # subjects
_CURVE = ("time", "difference", "lower", "upper")


class Compared(NamedTuple):
    labels: pa.Array  # of the classes that are large enough
    classifier: Classifier | None
    facts: dict[str, Any]  # for run.json
    curves: dict[str, Any]  # for summary.json
    tables: dict[str, pa.Table]
    warnings: list[str]


@dataclass(frozen=True)
class _Gathered:
    sums: dict[int, ClassSums]
    samples: list[tuple[int, Observations]]

    def __add__(self, other: _Gathered) -> _Gathered:
        both = {
            code: of_class + other.sums[code]
            for code, of_class in self.sums.items()
            if code in other.sums
        }
        return _Gathered(self.sums | other.sums | both, self.samples + other.samples)


def coded(subjects: Blocks[Observed], labels: Labels | None) -> Blocks[Observed]:
    """The subjects, with codes in the column `label`."""
    if labels is None:
        return subjects
    return subjects.map(lambda block: block.plus(label=labels.codes(block.columns["label"])))


def compare(
    engine: Engine,
    subjects: Blocks[Observed],
    sample: Block,
    fpca: FpcaModel,
    everyone: WholeTable,
    labels: Labels,
    heading: str,
) -> Compared:
    """`subjects` are coded, and `sample` has the curves of some."""
    sizes = labels.sizes[labels.sizes >= FEWEST]
    names = list(map(str, labels.values.to_pylist()))
    facts: dict[str, Any] = {
        "labels": dict(zip(names, labels.sizes.tolist(), strict=True)),
        "unlabelled": labels.counts[None],
        "tests": {},
        "differences": [],
        "classifier": None,
    }
    if len(sizes) < 2:
        tables = tables_of(labels.values, heading, fpca.design.grid, {}, [])
        return Compared(labels.values[:0], None, facts, {}, tables, list(_warnings(facts)))

    comparer = Comparer.of(fpca, everyone.pilot)
    if fpca.design.has_covariates:
        comparer = _at_equal_covariates(fpca, replace(everyone, subjects=subjects), sizes)
    gathered = subjects.map(lambda block: _gather(block, comparer, sizes)).sum()
    sums = [gathered.sums[code] for code in range(len(sizes))]
    counts = [
        None if of_class.mean.clusters is None else of_class.mean.clusters.any(axis=1).sum()
        for of_class in sums
    ]
    tests = comparer.tests(sums)
    profiles = list(map(comparer.profile, sums))
    differ = tests["any"][1] < _SIGNIFICANT, tests.pop(COVARIANCE)[1] < _SIGNIFICANT
    train = partial(_train, fpca=fpca, sizes=sizes, differ=differ)
    ((classifier, record),) = engine.each(train, [gathered.samples])
    facts |= {
        "tests": {name: {"statistic": s, "p_value": p} for name, (s, p) in tests.items()},
        "differences": [
            {"label": name, "from": names[0], **_sizes(profile, profiles[0])}
            for name, profile in zip(names[1:], profiles[1:], strict=False)
        ],
        "classifier": record._asdict(),
    }
    differences = [profile.mean.less(profiles[0].mean).with_limits() for profile in profiles[1:]]
    curves = {
        "names": names[: len(sizes)],
        "medians": [profile.median.tolist() for profile in profiles],
        "central": [profile.central.tolist() for profile in profiles],
        "differences": [
            {name: difference[name].tolist() for name in difference} for difference in differences
        ],
        "depths": _depth_in_each(sample, fpca, len(sizes)),
    }
    tables = tables_of(labels.values, heading, fpca.design.grid, tests, differences)
    warnings = [*_warnings(facts), *_of_clusters(dict(zip(names, counts, strict=False)))]
    return Compared(labels.values[: len(sizes)], classifier, facts, curves, tables, warnings)


def _samples(block: Observed, sizes: Array) -> Iterator[tuple[int, Observations]]:
    codes = block.columns["label"]
    wanted = max(_TRAINING // len(sizes), _FEWEST_TRAINING)
    for code in np.intersect1d(codes, range(len(sizes))).tolist():
        chosen = (codes == code) & hashing.in_sample(block.keys, wanted, int(sizes[code]))
        yield code, block.data.take(chosen, MOST_FITTED)


def _gather(block: Observed, comparer: Comparer, sizes: Array) -> _Gathered:
    samples = list(_samples(block, sizes))
    sums = {}
    for code, _ in samples:
        members = block.take(block.columns["label"] == code)
        sums[code] = comparer.sums(members.data, members.buckets)
    return _Gathered(sums, samples)


def _joined(samples: list[tuple[int, Observations]]) -> tuple[Observations, Array]:
    data = Observations.join([sample for _, sample in samples])
    classes = np.concatenate([np.full(len(sample), code) for code, sample in samples])
    order = np.argsort(data.keys)
    return data.take(order), classes[order]


def _at_equal_covariates(fpca: FpcaModel, everyone: WholeTable, sizes: Array) -> Comparer:
    """The ranking's effects take up whatever of the classes goes with the covariates. These are
    fitted within classes, of which all the other subjects make one more."""
    others = everyone.total - sizes.sum()
    shares = np.r_[sizes, [others] * bool(others)] / everyone.total

    def classed(block: Observed) -> Observed:
        codes = block.columns["label"]
        return block.plus(
            **{"class": np.where((codes < 0) | (codes >= len(sizes)), len(sizes), codes)}
        )

    everyone = replace(everyone, subjects=everyone.subjects.map(classed))
    within = everyone.learned(fpca.own, classes=shares)
    design = read_as(within.model.design, in_sample=False)
    return Comparer.of(replace(fpca, design=design), everyone.pilot, within.inflation)


def _train(
    samples: list[tuple[int, Observations]],
    fpca: FpcaModel,
    sizes: Array,
    differ: tuple[bool, bool],
) -> tuple[Classifier, Record]:
    data, classes = _joined(samples)
    return Classifier.train(fpca.read(data), classes, sizes, differ)


def _sizes(profile: Profile, reference: Profile) -> dict[str, dict[str, float]]:
    both = {
        "mean": profile.level.less(reference.level),
        "spread": profile.spread.less(reference.spread),
    }
    return {
        name: {k: float(v) for k, v in size.with_limits().items()} for name, size in both.items()
    }


def _depth_in_each(sample: Block, fpca: FpcaModel, classes: int) -> dict[str, Any]:
    """For the DD-plot: the MBD of some subjects' curves among those of each class."""
    curves = fpca.estimate(sample["curve"])
    codes = sample["label"]
    shown = np.flatnonzero((codes >= 0) & (codes < classes))[:_PLOTTED]
    depths = np.zeros((classes, len(shown)))
    for code in np.intersect1d(codes, range(classes)):
        for row, among in zip(curves[:, shown], np.sort(curves[:, codes == code]), strict=True):
            share = (among.searchsorted(row) + among.searchsorted(row, "right")) / (2 * len(among))
            depths[code] += 2 * share * (1 - share) / len(curves)
    return {"codes": codes[shown].tolist(), "in_each": depths.round(4).tolist()}


def tables_of(
    values: pa.Array,
    heading: str,
    grid: Array,
    tests: dict[str, tuple[float, float]],
    differences: list[dict[str, Array]],
) -> dict[str, pa.Table]:
    results = zip(*(tests.get(name, (None, None)) for name in TESTS), strict=True)
    numbers = [pa.array(column, pa.float64()) for column in results]
    labels = values.take(np.repeat(np.arange(len(differences)) + 1, len(grid)))
    curves = [
        np.ravel([(difference | {"time": grid})[name] for difference in differences])
        for name in _CURVE
    ]
    return {
        "comparison": pa.table([list(TESTS), *numbers], ["test", "statistic", "p_value"]),
        "differences": pa.table([labels, *curves], [heading, *_CURVE]),
    }


def _of_clusters(counts: dict[str, Any]) -> Iterator[str]:
    few = [
        f"{name!r} has {n}" for name, n in counts.items() if n is not None and n < _FEWEST_CLUSTERS
    ]
    if few:
        yield (
            f"these classes have too few clusters to be compared: {', '.join(few)}. A difference "
            "between classes cannot be told from one between clusters, so trust neither the tests "
            "nor the limits"
        )


def _warnings(facts: dict[str, Any]) -> Iterator[str]:
    if few := [f"{name!r} has {n}" for name, n in facts["labels"].items() if n < FEWEST]:
        yield (
            f"a label needs {FEWEST} subjects to be compared or predicted, and these have too few: "
            + ", ".join(few)
        )
    if not facts["tests"]:
        yield f"nothing is compared or predicted, which takes two labels of {FEWEST} subjects each"
    elif not (record := facts["classifier"])["is_better"]:
        yield (
            f"the curves tell a subject's label no better than guessing does: the ROC area is "
            f"{record['roc_area']:.2f}, against 0.5"
        )
