"""The daily job: small lasting shifts against a plain rule, and a mean for each day."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import t as student

from sparsedepth_spark import SparseDepth

from .real import SHARED, chosen

START = pd.Timestamp("2026-01-01")
_HISTORY, _WATCHED = 40, 8  # days


def fleet(devices: int, days: int, seed: int, often: float = 1.0) -> pd.DataFrame:
    """With a weekly cycle and daily shocks that all share, and noise of sd 1."""
    random = np.random.default_rng([36, seed])
    ids, day = np.nonzero(random.random((devices, days)) < often)
    level, slope = random.normal(size=(2, devices))[:, ids]
    shared = 3.0 * (np.arange(days) % 7 > 4) + random.normal(size=days)
    value = 50 + shared[day] + 5 * level + slope * day / days + random.normal(size=len(ids))
    return pd.DataFrame(
        {"id": ids, "time": START + pd.to_timedelta(day, "D"), "day": day, "value": value}
    )


def _rule(rows: pd.DataFrame) -> pd.Series:
    """The p-value of each value against its device's last eight, less the day's usual level."""
    table = rows.pivot(index="day", columns="id", values="value")
    table = table - table.median()
    table = table.sub(table.median(axis=1), axis=0)
    past = table.shift().rolling(8)
    variance = (7 * past.var() + 8 * np.nanmedian(past.var())) / 15
    sizes = (table - past.mean()).abs() / np.sqrt(variance * 9 / 8)
    return pd.Series(2 * student.sf(sizes[_HISTORY:].max(), 15), table.columns)


def small_shifts(seed: int) -> dict[str, list[float]]:
    """The share of shifts of 2 sds that are named within eight visits, where 0.2% and 1% of the
    other devices are named on any of those days."""
    rows = fleet(2_000, _HISTORY + _WATCHED, seed)
    rows["value"] += 2 * rows.eval(f"id < 100 & day >= {_HISTORY}") * (1 - rows["id"] % 2 * 2)
    model, days = SparseDepth(bootstrap=0).fit(rows[rows["day"] < _HISTORY]), []
    for day in range(_HISTORY, _HISTORY + _WATCHED):
        alerts = model.monitor(rows[rows["day"] <= day], START + pd.Timedelta(days=day))
        days.append(alerts.set_index("id")["p_value"].sort_index())
    least = {"monitor": pd.concat(days, axis=1).min(axis=1), "rule": _rule(rows)}
    return {
        name: [float((p[:100] < p[100:].quantile(rate)).mean()) for rate in (0.002, 0.01)]
        for name, p in least.items()
    }


def daily(bench: Any) -> Iterator[str]:
    """Not a timing: lasting shifts of two noise sds, and riders at 20 stations."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    found = [small_shifts(seed) for seed in range(3)]
    for name in found[0]:
        yield f"{name}: {np.mean([own[name] for own in found], axis=0).round(2)} named"
    if SHARED.exists():
        rows = pd.read_csv(SHARED / "real" / "calendar" / "riders.csv.gz")
        seen, wanted = rows[rows["hidden"] == 0], rows[rows["hidden"] == 1]
        model = SparseDepth(domain=(rows["time"].min(), rows["time"].max())).fit(seen)
        both = wanted.merge(model.predict(seen, wanted, noise=True))
        yield (
            f"riders: error {(both['value'] - both['estimate']).abs().mean():.3f}; limits hold "
            f"{both['value'].between(both['lower'], both['upper']).mean():.0%}; "
            f"{model.observations['suspect'].mean():.1%} are suspect; {chosen(model)}"
        )
