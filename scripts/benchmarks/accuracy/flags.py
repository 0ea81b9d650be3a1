"""How often flags, p-values and suspect visits are right."""

import logging
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.study.generators import Simulation

from ..samples.planted import flag_rates
from .real import SHARED


def clean(schedule: pd.DataFrame, kind: str, seed: int) -> pd.DataFrame:
    """Values with no outliers at these ids and times: a level, a slope and a bend, and noise."""
    random, subject = np.random.default_rng(seed), pd.factorize(schedule["id"])[0]
    level, slope, bend = random.standard_normal((3, subject.max() + 1))[:, subject]
    time = (schedule["time"] - schedule["time"].mean()) / schedule["time"].std()
    signal = level + 0.3 * slope * time + 0.2 * bend * np.cos(time)
    if kind == "Gaussian":
        return schedule.assign(value=130 + 12 * signal + 12 * random.standard_normal(len(time)))
    return schedule.assign(value=np.exp(0.6 * signal + 0.3 * random.standard_t(4, len(time))))


def flagged(depth: pd.DataFrame) -> pd.Series:
    return depth["outlier"] | depth["shape_outlier"]


def by_visits(depth: pd.DataFrame) -> pd.DataFrame:
    """The shares flagged, and with p < 0.01, of subjects with 1, 2-3, 4-9 and more visits."""
    shares = pd.DataFrame({"flagged": flagged(depth), "p < 0.01": depth["p_value"] < 0.01})
    return shares.groupby(pd.cut(depth["n_obs"], [0, 1, 3, 9, np.inf]), observed=True).mean()


def small_samples(subjects: int, datasets: int, **settings: Any) -> float:
    samples = (Simulation(1, 2 + 2 * (s % 2), subjects, s).chunk() for s in range(datasets))
    models = (SparseDepth(**settings).fit(s.observations().to_pandas()) for s in samples)
    return float(np.mean([flagged(model.depth).mean() for model in models]))


def mistyped(rows: pd.DataFrame, mistake: str, seed: int, **settings: Any) -> tuple[float, float]:
    """With one wrong value in each of ten subjects: the shares of those visits, and of the others,
    that are suspect."""
    rows = rows.drop_duplicates(["id", "time"])
    wrong = rows.sample(frac=1, random_state=seed).drop_duplicates("id")[:10]
    signs = np.resize([1, -1], 10)
    changed = {
        "10 cm": wrong["value"] + 10 * signs,
        "a slipped decimal": wrong["value"] * 10.0**signs,
        "a factor of 2.2": wrong["value"] * 2.2,
    }[mistake]
    rows = rows.assign(
        value=changed.combine_first(rows["value"]), wrong=rows.index.isin(wrong.index)
    )
    judged = SparseDepth(**settings).fit(rows).observations.merge(rows, on=["id", "time"])
    shares = judged.groupby("wrong")["suspect"].mean()
    return shares[True], shares[False]


def flags(bench: Any) -> Iterator[str]:
    """Not a timing: how often flags, p-values and suspect visits are right."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    if SHARED.exists():
        yield from _on_real_data()
    for subjects in (5, 8, 15, 30):
        share = small_samples(subjects, 20, bootstrap=20)
        yield f"clean samples of {subjects}: {share:.1%} flagged"
    for flag, setting, subjects in product(("outlier", "shape_outlier"), (2, 4), (2_000, 200_000)):
        found, false = flag_rates(flag, setting, subjects, ranks="sketch")
        rates = f"{found:.1%} of planted, {false:.2%} of others"
        yield f"{flag}, setting {setting}, n = {subjects:,}: {rates}"


def _on_real_data() -> Iterator[str]:
    def series(name: str) -> pd.DataFrame:
        return pd.read_csv(SHARED / "real" / "hidden" / f"{name}.csv.gz")[["id", "time", "value"]]

    for name, kind in product(("blood_pressure", "hdl"), ("Gaussian", "log-normal with t noise")):
        model = SparseDepth().fit(clean(series(name), kind, 0))
        new = model.transform(clean(series(name), kind, 1))
        for verb, depth in (("run", model.depth), ("score", new)):
            rates = [f"{n} " + " ".join(f"{r:.1%}" for r in c) for n, c in by_visits(depth).items()]
            yield f"{name} times, {kind}, {verb}, by visits: {'; '.join(rates)}"
    for name, planted in (("ceiling", 0), ("skewed", 3), ("few_visits", 1), ("seasons", 1)):
        depth = SparseDepth().fit(pd.read_csv(SHARED / "cases" / f"{name}.csv")).depth
        depth = depth.assign(flagged=flagged(depth)).sort_values("id")
        found = depth[:planted][["flagged", "p_value", "reason"]].to_numpy().tolist()
        yield f"{name}: {depth['flagged'][planted:].mean():.1%} of others flagged; planted {found}"
    for mistake in ("10 cm", "a slipped decimal", "a factor of 2.2"):
        found, false = np.mean([mistyped(series("infant_length"), mistake, s) for s in range(5)], 0)
        yield f"infant lengths off by {mistake}: {found:.0%} suspect, {false:.2%} of others"
    model = SparseDepth().fit(series("blood_pressure"))
    impossible = model.observations.query("value > 1000").merge(model.depth)
    yield (
        f"real blood pressures: {flagged(model.depth).mean():.1%} flagged; "
        f"{impossible[['value', 'suspect', 'reason', 'p_value']].to_numpy().tolist()}"
    )
