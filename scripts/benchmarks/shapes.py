"""Speed on other shapes of table than one large sample: small fits, a fleet, and many groups."""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.stats import gmean

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.study.generators import Simulation

from .accuracy import fleets, real
from .bench import Bench, by_id, require
from .jobs import against_plain
from .large import checked_out
from .measure import ROOT
from .samples.unusual import clinic_like

TODAY, _DAYS = "2026-03-01", 60
_HALVED = 500  # one device in so many
_GROUPS = 100


def small_tables() -> dict[str, pd.DataFrame]:
    tables = {"200 simulated subjects": Simulation().chunk().observations().to_pandas()}
    if real.SHARED.exists():
        tables["312 patients"] = pd.read_csv(real.SHARED / "real" / "hidden" / "bilirubin.csv.gz")
        days = fleets.table_of("stations")[fleets.FIRST_DAYS["stations"] :]
        tables["144 stations"] = fleets.rows_of(days[:_DAYS])
        for name in ("names", "shares"):
            tables[f"the {name}"] = pd.read_parquet(
                real.SHARED / "real" / "large" / f"{name}.parquet"
            )
    tables["10,000 subjects"] = clinic_like(10_000)
    return {name: rows[["id", "time", "value"]] for name, rows in tables.items()}


def small(bench: Bench) -> Iterator[str]:
    """Default fits of six tables in one process, beside the revision `--against`."""
    tables = small_tables()
    files = [bench.work / f"small-{number}.parquet" for number in range(len(tables))]
    for file, rows in zip(files, tables.values(), strict=True):
        rows.to_parquet(file)

    def timed(root: Path) -> list[list[float]]:
        command = [sys.executable, *map(str, (Path(__file__).with_name("timed_fit.py"), *files))]
        variables = os.environ | {"PYTHONPATH": str(root)}
        return json.loads(subprocess.check_output(command, env=variables))

    roots = checked_out(bench), ROOT
    before, now = np.mean([[timed(root) for root in roots] for _ in range(bench.rounds)], axis=0)
    for name, old, new in zip(tables, before, now, strict=True):
        yield (
            f"{name}: {new[0]:.2f} CPU s against {old[0]:.2f}, {new[0] / old[0]:.2f} times; "
            f"{new[1]:.2f} s by the clock against {old[1]:.2f}"
        )
    yield f"geometric mean: {gmean(now[:, 0] / before[:, 0]):.2f} times {bench.against}"


def _by_mixed_model(seen: pd.DataFrame, wanted: pd.DataFrame) -> np.ndarray:
    """statsmodels' `MixedLM`, with a mean of six cubic splines and a random line."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    times = np.r_[seen["time"], wanted["time"]]
    times = (times - times.min()) / np.ptp(times)
    inner = np.quantile(np.unique(times), [1 / 3, 2 / 3])
    splines = BSpline.design_matrix(times, np.r_[[0] * 4, inner, [1] * 4], 3).toarray()
    lines, size = np.c_[np.ones(len(times)), times - 0.5], len(seen)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns whenever it changes optimiser
        fit = MixedLM(seen["value"].to_numpy(), splines[:size], seen["id"], lines[:size]).fit()
    effects = pd.DataFrame(fit.random_effects).T.reindex(wanted["id"]).fillna(0).to_numpy()
    return splines[size:] @ fit.fe_params + np.sum(lines[size:] * effects, axis=1)


@real.with_shared
def mixedlm(bench: Bench) -> Iterator[str]:
    """Fitting and predicting the hidden visits of real data, beside statsmodels' `MixedLM`."""
    real.hidden("soybean")  # loads the kernels
    ratios = []
    for name in real.ERRORS:
        rows = pd.read_csv(real.SHARED / "real" / "hidden" / f"{name}.csv.gz")
        seen, wanted = rows[rows["hidden"] == 0], rows[rows["hidden"] == 1]
        start = time.process_time()
        ours, middle = real.hidden(name)[0], time.process_time()
        peers = np.abs(wanted["value"] - _by_mixed_model(seen, wanted)).mean()
        seconds = middle - start, time.process_time() - middle
        ratios.append([ours / peers, seconds[0] / seconds[1]])
        yield (
            f"{name}, {seen['id'].nunique():,} subjects: error {ours:.4g} against {peers:.4g}; "
            f"{seconds[0]:.1f} CPU s against {seconds[1]:.1f}"
        )
    yield "geometric means: {:.2f} times the error, {:.2f} times the CPU".format(*gmean(ratios))


def fleet_readings(devices: int, seed: int = 0) -> pd.DataFrame:
    """Daily skewed readings with quiet weekends, shared shocks, unequal heavy-tailed noise, and a
    tenth of the rows missing. Devices whose id divides by `_HALVED` halve on the last day."""
    random, days = np.random.default_rng([42, seed]), pd.date_range(end=TODAY, periods=_DAYS)
    logs = random.normal(3, 0.6, (devices, 1)) + random.normal(0, 0.05, _DAYS)
    logs += random.normal(0, 0.15, (devices, 1)) * np.linspace(0, 1, _DAYS)
    logs -= 0.3 * (days.dayofweek.to_numpy() > 4)
    logs += random.lognormal(np.log(0.05), 0.3, (devices, 1)) * random.standard_t(6, logs.shape)
    logs[::_HALVED, -1] -= np.log(2)
    day, ids = np.nonzero(random.random(logs.T.shape) > 0.1)
    return pd.DataFrame({"id": ids, "time": days[day], "value": np.exp(logs[ids, day]).round(2)})


def fleet(bench: Bench) -> Iterator[str]:
    """The daily job on a fifth as many devices as `--subjects`, against the floor."""
    devices, source = bench.subjects // 5, bench.work / "readings.parquet"
    rows = fleet_readings(devices)
    rows.to_parquet(source, index=False, row_group_size=500_000, coerce_timestamps="us")
    halved = rows.loc[(rows["time"] == TODAY) & (rows["id"] % _HALVED == 0), "id"]
    floors, measured = [bench.floor(source, devices)], []
    for _ in range(bench.rounds):
        measured.append(bench.submit("fleet", "--window", _DAYS, "--since", TODAY, source=source))
        floors.append(bench.floor(source, devices))
    yield from against_plain(floors, {"fleet": measured}, "the floor")
    paged = by_id(bench.work / "fleet" / "alerts").query("status == 'new'")["id"]
    yield (
        f"pages {halved.isin(paged).mean():.1%} of the {len(halved)} halved devices; "
        f"{1 - paged.isin(halved).mean():.1%} of its pages are others; largest worker "
        f"{bench.peaks['fleet'].worker_mb:.0f} MB"
    )


def quarter_hours(bench: Bench) -> Iterator[str]:
    """A week of readings every 15 minutes at 200 sites of two meters, with alerts and without."""
    random, times = np.random.default_rng(0), pd.date_range(end=TODAY, periods=672, freq="15min")
    ids, cycle = np.arange(400), np.sin(2 * np.pi * np.arange(len(times)) / 96)
    values = random.normal(50, 5, (len(ids), 1)) + 10 * cycle + random.normal(size=(len(ids), 672))
    values[3, -8:] = 0
    rows = pd.DataFrame({"id": ids.repeat(len(times)), "time": np.tile(times, len(ids))})
    rows = rows.assign(value=values.ravel(), site="s" + (rows["id"] // 2).astype(str))
    seconds: dict[bool, list[float]] = {False: [], True: []}
    for has_alerts in (False, True) * bench.rounds:
        start = time.perf_counter()
        model = SparseDepth(covariates="site", since=times[-96] if has_alerts else None).fit(rows)
        seconds[has_alerts].append(time.perf_counter() - start)
    require(3 in set(model.alerts.query("status == 'new'")["id"]), "the failure is paged")
    plain, with_alerts = map(np.mean, seconds.values())
    yield f"{with_alerts:.1f} s against {plain:.1f} s: {with_alerts / plain:.2f} times"


def clinics(bench: Bench) -> Iterator[str]:
    """A tenth of `--subjects`, like a clinic's and in 100 groups, against the floor."""
    subjects, source = bench.subjects // 10, bench.work / "clinics.parquet"
    rows = clinic_like(subjects).drop(columns="planted")
    rows = rows.assign(clinic=rows["id"] % _GROUPS)
    rows.to_parquet(source, index=False)
    floors, measured = [bench.floor(source, subjects)], []
    for _ in range(bench.rounds):
        measured.append(bench.submit("clinics", "--by", "clinic", source=source))
        floors.append(bench.floor(source, subjects))
    found = by_id(bench.work / "clinics" / "depth")
    for clinic in range(0, _GROUPS, 20):
        alone = SparseDepth().fit(rows[rows["clinic"] == clinic]).depth.sort_values("id")
        gaps = found[found["clinic"] == clinic]["depth"].to_numpy() - alone["depth"].to_numpy()
        require(np.abs(gaps).max() < 1e-8, "a group has the depths of its own run")
    yield from against_plain(floors, {"clinics": measured}, "the floor")
    yield f"largest worker {bench.peaks['clinics'].worker_mb:.0f} MB"
