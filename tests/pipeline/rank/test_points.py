"""Exact ranks of a sample that a task cannot hold."""

from contextlib import closing

import numpy as np
import pytest

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.engines import spool
from sparsedepth_spark.engines.memory import MemoryEngine
from sparsedepth_spark.engines.spark.engine import SparkEngine
from sparsedepth_spark.pipeline.rank import points
from sparsedepth_spark.stats.depth import sketch
from sparsedepth_spark.stats.depth.depth import DepthScorer
from sparsedepth_spark.stats.depth.ranges import Ranges

from ...helpers import QUICK, by_id, matrices, mbd_by_ranks, mbd_u_of, simulated

SHAPES = {
    "distinct": lambda values: values,
    "tied at a floor and between": lambda values: np.maximum(values.round(1), -0.3),
    "constant": lambda values: 0 * values,
    "bands apart": lambda values: values + 99 * np.arange(values.shape[1])[:, None],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("layers", [1, 3])
@pytest.mark.parametrize(("size", "memory"), [(45, 0), (45, 900), (30_000, 1e6), (30_000, np.inf)])
def test_an_external_sort_gives_the_sums_of_a_whole_one(shape, layers, size, memory, monkeypatch):
    monkeypatch.setattr(points, "WHOLE", 0)
    monkeypatch.setattr(points, "_PIECE", 2 if size < 100 else 4_000)
    curves = SHAPES[shape](np.random.default_rng(0).normal(size=(3, layers, size)))
    blocks = np.split(curves, [1, size // 3, size // 2, size - 2], axis=2)
    scorer = DepthScorer(size, np.array([1, 0.3, 2]), "inclusive", ("half_region", "extremal"))
    cuts = sketch.choose_cuts(curves[..., :5])  # which leaves values beyond both ends
    counts = np.zeros_like(expected := sketch.count(cuts, curves))

    def layers_at(some, at):
        return np.concatenate([block[at] for block in blocks[some]], axis=2)

    with closing(spool.Spool(memory)) as room:
        lengths = [block.shape[2] for block in blocks]
        found = [*points.sums_by_block(scorer, layers, lengths, layers_at, cuts, counts, room)]
    assert np.array_equal(counts, expected)
    for name, whole in scorer.sums_within(curves.__getitem__).items():
        assert np.array_equal(np.concatenate([own[name] for own in found], axis=-1), whole), name


def test_no_tie_makes_a_range_large():
    values = np.maximum(np.random.default_rng(0).normal(size=(1, 1, 50_000)), 0.3)
    cuts = sketch.choose_cuts(values[..., :10_000])
    sizes = Ranges.of(cuts[0], 20).sizes(sketch.count(cuts, values)[0, 0])
    assert sizes.sum() == 50_000 and sizes[1] > 30_000 and sizes[::2].max() < 1.2 * 50_000 / 20


def test_sums_that_would_round_do_not_depend_on_how_the_grid_is_shared():
    random, size = np.random.default_rng(0), 80_000_000
    plain, pooled = (random.integers(0, n * size, (40, n * 500)) * 1.0 for n in (1, 3))
    rounding = DepthScorer(size, np.ones(40), "midrank", ("fraiman_muniz",))

    def summed(scorer, runs):
        def of(run):
            pairs = ((own[run], n * size - 1 - own[run]) for n, own in ((1, plain), (3, pooled)))
            return scorer.at(run).sums(lambda _: [scorer.terms(*pairs)], 500)

        found = scorer.scores(
            scorer.merged([of(slice(at, at + runs)) for at in range(0, 40, runs)])
        )
        return np.stack([*found[:3], *found.others.values()])

    assert not np.array_equal(summed(rounding, 40), summed(rounding, 8))
    assert np.array_equal(*(summed(rounding.in_any_order(), runs) for runs in (40, 8)))
    assert np.abs(summed(rounding.in_any_order(), 8) - summed(rounding, 40)).max() < 1e-14


def test_a_job_whose_tasks_keep_everything_on_disk_ranks_exactly(engine, request, monkeypatch):
    for kind in (MemoryEngine, SparkEngine):
        monkeypatch.setattr(kind, "task_bytes", 0)
    rows = simulated(size := 25_000)[["id", "time", "value"]]
    frame = request.getfixturevalue("spark").createDataFrame(rows) if engine == "spark" else rows
    model = SparseDepth(**QUICK, grid_size=3, lower_bound=-0.3).fit(frame)
    (estimate, sd), depth = matrices(model.curves), by_id(model.depth)
    model.close()
    assert len(depth) == size
    assert np.abs(depth["mbd"] - mbd_by_ranks(estimate)).max() < 1e-12
    assert np.abs(depth["mbd_u"] - mbd_u_of(estimate, sd, 0.3, lower=-0.3)).max() < 1e-12


def test_a_spool_leaves_no_file_and_does_without_a_folder_that_is_closed(tmp_path, monkeypatch):
    array = np.arange(12.0).reshape(4, 3)
    for folder in (tmp_path, tmp_path / "absent"):
        monkeypatch.setenv("SPARK_LOCAL_DIRS", f"{folder},{folder}")
        with closing(spool.Spool(array.nbytes)) as room:
            assert room.kept(array) is array
            kept = room.kept(array.T)
            assert isinstance(kept, spool.OnDisk) and room.kept(array.T, kept) is kept
            assert np.array_equal(kept.take(np.array([2, 0]), axis=0), array.T[[2, 0]])
            assert not list(tmp_path.iterdir())
