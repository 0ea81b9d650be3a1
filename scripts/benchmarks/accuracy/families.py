"""The default on values that are not Gaussian, and on worlds that are drawn at random."""

import runpy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import mannwhitneyu, spearmanr

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.stats import Array

from .real import SHARED, chosen, with_shared

DISCRETE = ("doctor_visits", "medical_spending", "wheeze")
Random = np.random.Generator


def _alike(scale: Callable[[Array], Array], seen: Callable[[Array], Array] = np.copy) -> Any:
    return lambda random, true, noisy: (scale(true), seen(scale(noisy)))


def _by_chance(scale: Callable[[Array], Array], draw: Callable[[Random, Array], Array]) -> Any:
    return lambda random, true, noisy: (scale(true), draw(random, scale(true)))


# Kinds of value that the shared generator lacks, from standard values without and with noise.
MORE_SCALES = {
    "percentages": _alike(lambda x: 100 * expit(1 + 1.5 * x)),
    "whole_percentages": _alike(lambda x: 100 * expit(2 + 2 * x), np.rint),
    "negative_skew": _alike(lambda x: 100 - 10 * np.exp(-0.8 * x)),
    "two_kinds": _alike(lambda x: 50 + 10 * x),
    "yes_or_no": _by_chance(lambda x: ndtr(1.5 * x - 0.5), lambda r, p: r.binomial(1, p)),
    "overdispersed": _by_chance(
        lambda x: 5 * np.exp(x), lambda r, rate: r.negative_binomial(2, 2 / (2 + rate))
    ),
    "scale_to_ten": _alike(lambda x: np.clip(8 + 2.5 * x, 0, 10), np.rint),
    "detection_limit": _alike(lambda x: np.maximum(np.exp(1.5 * x), 0.5)),
}


def _in_two_kinds(change: Callable[[Random, int], Array]) -> Callable[[Random, int], Array]:
    """Some subjects change the other way, and may lie apart too."""

    def curves(random: Random, size: int) -> Array:
        moves = change(random, size)
        other = random.random((size, 1)) < random.choice([0.15, 0.5])
        return np.where(other, random.choice([0, 8]) * moves.std() - moves, moves)

    return curves


@cache
def _generator(more: bool, two_kinds: bool = False) -> dict[str, Any]:
    names = runpy.run_path(str(SHARED / "trials" / "worlds.py"))
    if more:
        names["SCALES"].clear()
        names["SCALES"].update(MORE_SCALES)
    if two_kinds:
        names["CHANGES"].update({name: _in_two_kinds(f) for name, f in names["CHANGES"].items()})
    return names


def world_faults(seed: int, more: bool = False) -> tuple[dict[str, str], list[str]]:
    """The checks that the default fails in one world, and its warnings."""
    world = _generator(more)["draw"](seed)
    if "two_kinds" in world.name:
        world = _generator(more, two_kinds=True)["draw"](seed)
    return _generator(more)["faults"](world)


def _trial(seeds: Iterable[int], more: bool) -> str:
    found = [world_faults(seed, more) for seed in seeds]
    right, silent = (sum(not f for f, _ in found), sum(bool(f and not w) for f, w in found))
    failed = Counter(check for faults, _ in found for check in faults)
    return f"{right} of {len(found)} right, {silent} wrong with no warning; failed {dict(failed)}"


@with_shared
def worlds(bench: Any) -> Iterator[str]:
    """Not a timing: the default in worlds of random schedules, curves, noise and scales."""
    for first, more in ((0, False), (200, False), (2_000, True)):
        kinds = "other kinds of value, " * more
        yield f"{kinds}seeds {first} to {first + 119}: {_trial(range(first, first + 120), more)}"


class Hidden(NamedTuple):
    model: SparseDepth
    rows: pd.DataFrame  # the hidden ones, with `estimate`, `lower`, `upper` and `own` mean

    def order(self, column: str) -> float:
        return float(spearmanr(self.rows[column], self.rows["value"])[0])

    def area(self, column: str) -> float:
        """Under the ROC curve for a value above zero. Ties neither gain nor lose by it."""
        some, none = (
            self.rows.loc[(self.rows["value"] > 0) == yes, column] for yes in (True, False)
        )
        return float(mannwhitneyu(some, none)[0] / len(some) / len(none))

    @property
    def held(self) -> float:
        return float(self.rows["value"].between(self.rows["lower"], self.rows["upper"]).mean())


def hidden_discrete(name: str, **settings: Any) -> Hidden:
    rows = pd.read_csv(SHARED / "real" / "discrete" / f"{name}.csv.gz")
    seen, wanted = rows[rows["hidden"] == 0], rows[rows["hidden"] == 1]
    model = SparseDepth(bands=True, **settings).fit(seen)
    found = wanted.merge(model.predict(seen, wanted, noise=True), on=["id", "time"])
    return Hidden(model, found.assign(own=found["id"].map(seen.groupby("id")["value"].mean())))


def weight_change(**settings: Any) -> tuple[float, SparseDepth]:
    """The correlation of the curves' change with the true one."""
    rows = pd.read_csv(SHARED / "trials" / "weight_change.csv")
    model = SparseDepth(**settings).fit(rows)
    curves = np.stack(model.curves.sort_values("id")["estimate"])
    true = rows.groupby("id")["true_change"].first()
    return float(np.corrcoef(curves[:, -1] - curves[:, 0], true)[0, 1]), model


@with_shared
def discrete(bench: Any) -> Iterator[str]:
    """Not a timing: real counts, spending and yes or no; and small changes beside large levels."""
    for name in DISCRETE:
        found = hidden_discrete(name)
        ends = np.r_[
            found.rows["lower"],
            found.rows["upper"],
            np.concatenate(list(found.model.curves["lower"])),
        ]
        ends = np.r_[ends, np.concatenate(list(found.model.curves["upper"]))]
        yield (
            f"{name}: Spearman {found.order('estimate'):.3f}, own mean {found.order('own'):.3f}; "
            f"ROC area {found.area('estimate'):.3f}, own mean {found.area('own'):.3f}; limits hold "
            f"{found.held:.1%}, and run from {ends.min():.3g} to {ends.max():.3g}; "
            f"{chosen(found.model)}"
        )
    yield f"weight change: correlation {weight_change()[0]:.3f}"
