"""What a large table teaches that a sample of it would not, and what learning from it costs."""

import logging
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.stats.depth.ranks import spearman

from .bench import Bench, by_id, require
from .clinic import clinic_rows
from .jobs import against_plain
from .measure import ROOT

TIMES = np.linspace(0, 1, 21)


def _mean(times: Any) -> Any:
    return np.sin(3 * times)


def _loadings(times: Any) -> Any:
    return np.stack([1 + 0 * times, times - 0.5, 0.4 * np.cos(2 * np.pi * times)], axis=-1)


def known(subjects: int, seed: int, skewed: bool = False) -> tuple[pd.DataFrame, Any]:
    """Rows, and the true curves at `TIMES`. Skewed values are exponentials with Student t noise."""
    random = np.random.default_rng([38, seed])
    ids = np.arange(subjects).repeat(random.integers(2, 7, subjects))
    times, scores = random.random(len(ids)), random.normal(size=(subjects, 3))
    noise = random.standard_t(4, len(ids)) / 2**0.5 if skewed else random.normal(size=len(ids))
    values = _mean(times) + np.sum(_loadings(times) * scores[ids], axis=1) + 0.3 * noise
    curves, scale = _mean(TIMES) + scores @ _loadings(TIMES).T, np.exp if skewed else np.array
    return pd.DataFrame({"id": ids, "time": times, "value": scale(values)}), scale(curves)


def errors(subjects: int, seed: int, skewed: bool) -> tuple[float, float, float]:
    """The root mean square errors of the mean and the covariance, and what the 95% bands hold."""
    rows, truth = known(subjects, seed, skewed)
    model = SparseDepth(domain=(0, 1), grid_size=len(TIMES), bands=True).fit(rows)
    require(model.info["fit"]["transform"] == ("log" if skewed else "none"), "the scale is found")
    parts, curves = model.components, model.curves.sort_values("id")
    functions = parts.filter(like="component").to_numpy()
    covariance = functions * model.info["eigenvalues"] @ functions.T
    off = parts["mean"] - _mean(TIMES), covariance - _loadings(TIMES) @ _loadings(TIMES).T
    held = (np.stack(curves["lower"]) <= truth) & (truth <= np.stack(curves["upper"]))
    first, second = (float(np.sqrt(np.mean(own**2))) for own in off)
    return first, second, float(held.mean())


def with_sites(subjects: int, sites: int, seed: int = 0) -> pd.DataFrame:
    """Clean data. Most sites are small, and their `level` varies more than subjects do."""
    rows, random = known(subjects, seed)[0], np.random.default_rng([39, seed])
    shares, levels = 1 / np.arange(1, sites + 1), random.normal(0, 1.5, sites)
    site = random.choice(sites, subjects, p=shares / shares.sum())[rows["id"]]
    names = pd.Categorical.from_codes(site, [f"s{number}" for number in range(sites)])
    return rows.assign(site=names, level=levels[site], value=rows["value"] + levels[site])


def with_skewed_covariate(subjects: int, seed: int = 0) -> pd.DataFrame:
    rows = known(subjects, seed)[0]
    dose = np.random.default_rng([40, seed]).lognormal(size=subjects)[rows["id"]]
    return rows.assign(dose=dose, value=rows["value"] + dose)


def learning(bench: Bench) -> Iterator[str]:
    """Not a timing: errors at 10,000 and 200,000 subjects, and who is listed in clean data."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    for skewed in (False, True):
        found = [
            np.array([errors(n, seed, skewed) for seed in range(4)]) for n in (10_000, 200_000)
        ]
        small, large = (np.sqrt(np.mean(own**2, axis=0)) for own in found)
        yield (
            f"{'skewed' if skewed else 'Gaussian'}: mean {small[0]:.4f} to {large[0]:.4f} "
            f"({large[0] / small[0]:.2f}), covariance {small[1]:.4f} to {large[1]:.4f} "
            f"({large[1] / small[1]:.2f}); bands hold {small[2]:.1%} and {large[2]:.1%}"
        )
    for size in (10_000, 100_000):
        model = SparseDepth(covariates="site").fit(with_sites(size, 900))
        yield f"900 sites, {size:,} subjects: {model.info['discoveries']} listed"
    with_sites(bench.subjects, 900).to_parquet(source := bench.work / "sites.parquet")
    bench.submit("sites", "--covariates", "site", "--no-curves", source=source)
    yield f"900 sites, {bench.subjects:,} on Spark: {bench.record('sites')['discoveries']} listed"
    model = SparseDepth(covariates="dose").fit(with_skewed_covariate(20_000))
    yield f"a log-normal covariate, 20,000 subjects: {model.info['discoveries']} listed"


def checked_out(bench: Bench) -> Path:
    """The revision of `--against`, with its kernels compiled."""
    if not (folder := bench.work / "against").exists():
        folder.mkdir()
        git = ["git", "-C", str(ROOT), "archive", bench.against]
        archive = subprocess.run(git, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        script = [sys.executable, "scripts/compile_kernels.py"]
        subprocess.run(script, cwd=folder, env={"PYTHONPATH": str(folder)}, check=True)
    return folder


def sites(bench: Bench) -> Iterator[str]:
    """`run` with a covariate of 50,000 sites, beside a plain run."""
    source, sited = clinic_rows(bench, bench.subjects), bench.work / "sited"
    sited.mkdir()
    random = np.random.default_rng(0)
    site, levels = random.integers(50_000, size=bench.subjects), random.normal(0, 0.2, 50_000)
    for file in source.iterdir():
        rows = pd.read_parquet(file)
        own = site[rows["id"]]
        rows = rows.assign(
            site=np.char.add("s", own.astype(str)), value=rows["value"] * np.exp(levels[own])
        )
        rows.to_parquet(sited / file.name)
    grid = "--grid-size", 75
    plain, measured = [bench.submit("plain", *grid, source=source)[0]], []
    for _ in range(bench.rounds):
        measured.append(bench.submit("sites", *grid, "--covariates", "site", source=sited))
        plain.append(bench.submit("plain", *grid, source=source)[0])
    effects = pd.read_parquet(bench.work / "sites" / "effects")
    true = levels[effects["category"].str[1:].astype(int)]
    require(spearman(effects["effect"].to_numpy(), true) > 0.5, "the effects follow the true ones")
    shutil.rmtree(sited)
    yield from against_plain(plain, {"sites": measured}, "plain")
    passes, peak = bench.record("sites")["fit"]["passes"], bench.peaks["sites"].worker_mb
    yield f"{passes} passes; largest worker {peak:.0f} MB"


def against(bench: Bench) -> Iterator[str]:
    """`run`, plain and with ends, beside the revision `--against`."""
    source = clinic_rows(bench, bench.subjects)
    (ended := bench.work / "ended").mkdir()
    last = pd.read_parquet(source, columns=["id", "time"]).groupby("id")["time"].max().to_numpy()
    ends = last + np.random.default_rng(0).random(len(last)) * (last.max() - last)
    for file in source.iterdir():
        rows = pd.read_parquet(file)
        rows.assign(end=ends[rows["id"]]).to_parquet(ended / file.name)
    grid, root = ("--grid-size", 75), checked_out(bench)
    before, measured = (
        [bench.submit("before", *grid, source=source, root=root)[0]],
        defaultdict(list),
    )
    for _ in range(bench.rounds):
        measured["run"].append(bench.submit("run", *grid, source=source))
        measured["ends"].append(bench.submit("ends", *grid, "--end-col", "end", source=ended))
        before.append(bench.submit("before", *grid, source=source, root=root)[0])
    # Two fits may differ on whether a borderline visit is wrong, so single depths can be far apart.
    depths = (by_id(bench.work / name / "depth")["depth"].to_numpy() for name in ("run", "before"))
    require(spearman(*depths) > 0.999, "the two revisions rank alike")
    shutil.rmtree(ended)
    yield from against_plain(before, measured, bench.against)
    plain, with_ends = (mean(own for own, _ in measured[name]) for name in ("run", "ends"))
    yield f"ends take {with_ends / plain:.2f} times a plain run"
    for name in measured:
        passes, peak = bench.record(name)["fit"]["passes"], bench.peaks[name].worker_mb
        yield f"{name}: {passes} passes; largest worker {peak:.0f} MB"


def kinds(bench: Bench) -> Iterator[str]:
    """`run --kinds auto` on three kinds, one of them 1% of the subjects, beside a plain run."""
    rows, shares = known(bench.subjects, 0)[0], np.array([0.6, 0.39, 0.01])
    kind = np.random.default_rng(41).choice(3, bench.subjects, p=shares)
    courses = 0, 7 * rows["time"] ** 2, 6 * np.sin(np.pi * rows["time"])
    rows["value"] += np.choose(kind[rows["id"]], courses)
    rows.to_parquet(source := bench.work / "kinds.parquet", row_group_size=500_000)
    plain, measured = [bench.submit("plain", source=source)[0]], []
    for _ in range(bench.rounds):
        measured.append(bench.submit("kinds", "--kinds", "auto", source=source))
        plain.append(bench.submit("plain", source=source)[0])
    found = bench.record("kinds")["kinds"]["shares"]
    require(len(found) == 3 and np.allclose(found, shares, rtol=0.1), "the three kinds are found")
    yield from against_plain(plain, {"kinds": measured}, "a plain run")
    yield f"shares {np.round(found, 4)}; largest worker {bench.peaks['kinds'].worker_mb:.0f} MB"


def widths(bench: Bench) -> Iterator[str]:
    """Ten times the covariates, and the categories, on a fifth of the subjects in memory."""
    rows, seconds = with_sites(bench.subjects // 5, 5_000), defaultdict(list)
    numbers = np.random.default_rng(0).normal(size=(bench.subjects // 5, 50))[rows["id"]]
    names = [f"x{number}" for number in range(50)]
    wide = rows.join(pd.DataFrame(numbers, columns=names))
    wide = wide.assign(value=rows["value"] - rows["level"] + numbers.sum(axis=1) / 5)
    jobs = {"5 covariates": (wide, names[:5]), "50 covariates": (wide, names)}
    jobs |= {
        f"{n:,} sites": (with_sites(bench.subjects // 5, n), ["site"]) for n in (5_000, 50_000)
    }
    for _ in range(bench.rounds):
        for name, (given, covariates) in jobs.items():
            timings = SparseDepth(covariates=covariates).fit(given).info["timings"]
            seconds[name].append(sum(timings.values()))
    for few, many in (list(seconds)[:2], list(seconds)[2:]):
        one, other = mean(seconds[few]), mean(seconds[many])
        yield f"{few} {one:.1f} s, {many} {other:.1f} s: {other / one:.1f} times"
