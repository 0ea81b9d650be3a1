"""The daily job on real fleets, beside a rule of ten lines."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth

from .real import SHARED, with_shared

FIRST_DAYS = {"stations": "2013-09-16", "cash_machines": "1996-09-02", "meters": "2018-11-19"}
_WINDOW, _DAYS, _RULES_Z = 35, 28, 5


def table_of(name: str) -> pd.DataFrame:
    rows = pd.read_csv(SHARED / "real" / "fleets" / f"{name}.csv.gz", parse_dates=["time"])
    return rows.pivot(index="time", columns="id", values="value").asfreq("D")


def rows_of(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index().melt("time").dropna()


def rule(table: pd.DataFrame) -> pd.DataFrame:
    """Who is five robust sds from its last four of that weekday, less the fleet's change."""
    logs = np.log(table + 0.05 * table.mean() + 1e-3)
    weeks = np.array([logs.shift(7 * back) for back in range(1, 5)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # the first week has no past
        changes = logs - np.nanmedian(weeks, axis=0)
    changes = changes.sub(changes.median(axis=1), axis=0)
    sd = 1.48 * changes.abs().shift().rolling(28, min_periods=10).median()
    return changes.abs() > _RULES_Z * sd.clip(lower=sd.where(sd > 0).median(axis=1) / 2, axis=0)


def _any_model(rows: pd.DataFrame) -> SparseDepth:
    """Subjects with many readings are judged by those alone, so any fit serves all the days."""
    return SparseDepth(estimator="moments", bootstrap=0, alpha=0.3).fit(rows)


def shares() -> str:
    """Eleven days of share prices, which wander, and among which ten split."""
    rows = pd.read_parquet(SHARED / "real" / "large" / "shares.parquet")
    rows = rows.assign(time=pd.to_datetime(rows["time"]))
    rows["change"] = rows.groupby("id")["value"].pct_change()
    days = np.sort(rows.query("time >= '2024-10-24'")["time"].unique())[:11]
    model, alerts = _any_model(rows[rows["time"] < days[0]]), None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for day in days:
            today = model.monitor(rows[rows["time"] <= day], day, previous=alerts)
            alerts = pd.concat([alerts, today])
    assert alerts is not None
    pages = alerts.query("status == 'new' and reason in ('up', 'down')").merge(rows)
    falls = rows[rows["time"].isin(days)].query("change < -0.4")
    return (
        f"shares, 11 days: {len(pages)} pages up or down, with {len(pages.merge(falls))} of the "
        f"{len(falls)} falls of over 40%; {(pages['change'].abs() < 0.03).sum()} moved under 3%"
    )


def replayed(name: str, first: str | None = None) -> pd.DataFrame:
    """For each day: the shares that are paged, whether there is a warning, and the shares of a
    twentieth of the subjects that are paged when they fall by 40% on that day."""
    table, random, found = table_of(name), np.random.default_rng(0), []
    days = pd.date_range(first or FIRST_DAYS[name], periods=_DAYS + 1)
    table = table[days[0] - pd.Timedelta(days=_WINDOW) : days[-1]]
    model, earlier = _any_model(rows_of(table)), None
    for day in days.intersection(table.index):
        known = table[day - pd.Timedelta(days=_WINDOW) : day]
        fallen = known.copy()
        chosen = random.choice(known.columns[known.iloc[-1] > 0], known.shape[1] // 20, False)
        fallen.loc[day, chosen] *= 0.6
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            alerts = model.monitor(rows_of(known), day, previous=earlier)
            is_told = bool(said)
            planted = model.monitor(rows_of(fallen), day).dropna(subset="value")
        named, by_rule = rule(known), rule(fallen).iloc[-1]
        first = planted.sort_values("p_value")["id"][: by_rule.sum()]
        found.append(
            {
                "paged": (alerts["status"] == "new").sum() / known.shape[1],
                "rule_paged": (named.iloc[-1] & ~named.iloc[-2]).mean(),
                "is_told": is_told,
                "found": np.isin(chosen, planted.dropna(subset="status")["id"]).mean(),
                "first_found": np.isin(chosen, first).mean(),
                "rule_found": by_rule[chosen].mean(),
            }
        )
        earlier = pd.concat([earlier, alerts])
    return pd.DataFrame(found[1:])


@with_shared
def fleets(bench: Any) -> Iterator[str]:
    """Not a timing: pages on 28 untouched days of three real fleets, and planted falls of 40%."""
    for name in FIRST_DAYS:
        days = replayed(name)
        yield (
            f"{name}, {len(days)} days: pages {days['paged'].median():.1%} on a median day "
            f"(the rule {days['rule_paged'].median():.1%}), and at most "
            f"{days.query('~is_told')['paged'].max():.1%} with no warning; {days['is_told'].sum()} "
            f"days have a warning; finds {days['found'].mean():.0%} of the falls (the rule "
            f"{days['rule_found'].mean():.1%}), and {days['first_found'].mean():.1%} among as many "
            "least p-values as the rule pages"
        )
    yield shares()
