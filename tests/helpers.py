"""Independent definitions, and small conveniences, that several test files use."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata

from sparsedepth_spark.cli import main
from sparsedepth_spark.pipeline.record import RunRecord
from sparsedepth_spark.stats import hashing
from sparsedepth_spark.stats.observations import Observations, offsets_of
from sparsedepth_spark.study.generators import Simulation

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "conf" / "example.csv"
CD4_COLUMNS = {"time_col": "month", "value_col": "cd4"}
CD4_FLAGS = ["--time-col", "month", "--value-col", "cd4"]
QUICK = {"estimator": "moments", "bootstrap": 3, "alpha": 0.3}
QUICK_AUTO = {"bootstrap": 3, "alpha": 0.3}
BY_FOLDS = ("p_value", "q_value", "reason", "when")
QUICK_FLAGS = ["--estimator", "moments", "--bootstrap", 3, "--alpha", 0.3]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the project")
    return path


def mbd_by_pairs(curves, ties):
    """The definition, a pair of curves at a time. Curves are rows.

    `midrank` is defined by average ranks, which scipy supplies.
    """
    size = len(curves)
    if ties == "midrank" and any(len(set(column)) < size for column in curves.T):
        return mbd_by_ranks(curves, ties)
    inside = [
        (np.minimum(one, other) <= curves) & (curves <= np.maximum(one, other))
        for one, other in combinations(curves, 2)
    ]
    return np.mean(inside, axis=(0, 2))


def mbd_by_ranks(curves, ties="midrank"):
    size = len(curves)
    if ties == "midrank":
        rank = rankdata(curves, axis=0)
        bands = (rank - 1) * (size - rank) + size - 1
    else:
        below, above = (rankdata(c, "min", axis=0) - 1.0 for c in (curves, -curves))
        bands = (size * (size - 1) - below * (below - 1) - above * (above - 1)) / 2
    return bands.mean(axis=1) / (size * (size - 1) / 2)


def mbd_u_of(estimate, sd, alpha, ties="midrank", lower=-np.inf, mbd=mbd_by_ranks):
    reach = norm.ppf(1 - alpha / 2) * sd
    pooled = np.maximum(np.vstack([estimate - reach, estimate, estimate + reach]), lower)
    return mbd(pooled, ties).reshape(3, -1).mean(axis=0)


def simulated(subjects=200, setting=4, seed=0):
    simulation = Simulation(1, setting, subjects, seed)
    chunks = [simulation.chunk(i).observations().to_pandas() for i in range(simulation.chunks)]
    return pd.concat(chunks, ignore_index=True)


def observations(counts, seed=0):
    """Random standardised observations, so many for each subject."""
    random, offsets = np.random.default_rng(seed), offsets_of(counts)
    keys = hashing.mix(np.arange(len(counts), dtype=np.uint64))
    return Observations(keys, offsets, random.random(offsets[-1]), random.normal(size=offsets[-1]))


def by_id(frame):
    if hasattr(frame, "toPandas"):
        frame = frame.toPandas()
    elif not isinstance(frame, pd.DataFrame):
        frame = pd.read_parquet(frame)
    return frame.sort_values("id", ignore_index=True)


def matrices(curves):
    ordered = by_id(curves)
    return np.stack(ordered["estimate"]), np.stack(ordered["sd"])


def same_depths(one, other, ids=True):
    one, other = by_id(one), by_id(other)
    # Other ids are dealt into other folds, which the p-values' own fit is checked on.
    columns = list(one.columns if ids else one.columns.drop(["id", *BY_FOLDS], errors="ignore"))
    if "when" in columns and one["when"].dtype != other["when"].dtype:  # it is like the times
        one, other = (own.assign(when=own["when"].isna()) for own in (one, other))
    pd.testing.assert_frame_equal(one[columns], other[columns], rtol=0, atol=1e-12)


def cli(*arguments):
    return main([str(argument) for argument in arguments])


def job(verb, source, output, *flags, engine="memory"):
    """Run a job that must succeed, and return its run.json."""
    assert cli(verb, "--input", source, "--output", output, "--engine", engine, *flags) == 0
    record = json.loads((Path(output) / "run.json").read_text())
    assert record.keys() - {"tool", "format_version"} <= RunRecord.__annotations__.keys()
    return record


def refusal(capsys, *arguments):
    """The message of a command that must exit 2."""
    capsys.readouterr()
    assert cli(*arguments) == 2
    captured = capsys.readouterr()
    assert "Traceback" not in captured.err and not captured.out
    return captured.err.splitlines()[-1]


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
