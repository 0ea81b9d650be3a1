"""`--label-col`: the tests' level and power, the classifier's accuracy, and what they cost."""

import logging
import shutil
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pyarrow as pa

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.engines.threads import cores
from sparsedepth_spark.study.generators import Simulation

from ..bench import Bench, require
from ..jobs import against_plain
from ..samples.labelled import ALIKE, DIFFERENT, HARD, alike_classes, two_classes
from .real import SHARED

_SAMPLES = dict.fromkeys(ALIKE, 400) | dict.fromkeys((*DIFFERENT, *HARD), 50)
_SUBJECTS = dict(zip(HARD, (30_000, 1_000, 1_000), strict=True))


def _quiet() -> None:
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)


def _p_values(case: str, seed: int) -> list[float]:
    """The tests use only the sample's own fit, so the bootstrap and α* are left out."""
    model = SparseDepth(label_col="label", bootstrap=0, alpha=0.3, grid_size=11)
    rows = alike_classes(case, seed, _SUBJECTS[case]) if case in HARD else two_classes(case, seed)
    return model.fit(rows).comparison["p_value"].tolist()


def _classified(rows: pd.DataFrame, fold: int) -> pd.DataFrame:
    domain, held = (rows["time"].min(), rows["time"].max()), rows[rows["fold"] == fold]
    model = SparseDepth(label_col="label", domain=domain).fit(rows[rows["fold"] != fold])
    return model.transform(held).merge(held[["id", "label"]].drop_duplicates())


def _whole_curves_held(subjects: int, seed: int) -> float:
    simulation = Simulation(subjects=subjects, seed=seed)
    chunks = [simulation.chunk(index) for index in range(simulation.chunks)]
    rows = pa.concat_tables(chunk.observations() for chunk in chunks).to_pandas()
    curves = SparseDepth(band_kind="simultaneous").fit(rows).curves.sort_values("id")
    truth = np.vstack([chunk.truth for chunk in chunks])
    inside = (np.stack(curves["lower"]) <= truth) & (truth <= np.stack(curves["upper"]))
    return float(inside.all(axis=1).mean())


def labels(bench: Bench) -> Iterator[str]:
    """Not a timing: the comparison of classes, the classifier, and simultaneous bands."""
    with ProcessPoolExecutor(cores(), get_context("spawn"), _quiet) as pool:
        for name in ("power_demand", "hand_motion", "liver_outcome") if SHARED.exists() else ():
            rows = pd.read_csv(SHARED / "real" / "labelled" / f"{name}.csv.gz")
            found = pd.concat(pool.map(partial(_classified, rows), range(5)))
            accuracy = (found["predicted"] == found["label"]).mean()
            sure = found["probability"].mean()
            yield f"{name}: accuracy {accuracy:.3f}, mean probability {sure:.3f}"
        for subjects, samples in ((200, 20), (2_000, 4), (50_000, 2)):
            held = np.mean(list(pool.map(partial(_whole_curves_held, subjects), range(samples))))
            yield f"simultaneous bands hold {held:.1%} of the curves of {subjects:,} subjects"
        for case, samples in _SAMPLES.items():
            p_values = np.array(list(pool.map(partial(_p_values, case), range(samples))))
            mean, depth, either = np.mean(p_values < 0.05, axis=0)
            yield (
                f"{case}, {samples} samples: mean {mean:.1%}, depth {depth:.1%}, any {either:.1%}; "
                f"least p {p_values.min():.1g}"
            )


def labelled(bench: Bench) -> Iterator[str]:
    """What two labels add to `run`, by spark-submit; and the driver's memory at two sizes."""
    sources = {n: bench.work / f"labelled-{n}" for n in (bench.subjects // 4, bench.subjects)}
    for subjects, source in sources.items():
        source.mkdir()
        for file in bench.data(subjects).iterdir():
            rows = pd.read_parquet(file)
            rows["arm"] = np.where(rows["id"] % 2, "treated", "control")
            rows.to_parquet(source / file.name)
    flags, measured = ("--label-col", "arm"), defaultdict(list)
    plain = [bench.submit("exact")[0]]
    for _ in range(bench.rounds):
        measured["labels"].append(bench.submit("labels", *flags, source=source))
        require(bench.gap("exact", "labels") < 1e-12, "labels change no depth")
        plain.append(bench.submit("exact")[0])
    yield from against_plain(plain, measured)
    bench.submit("few-labels", *flags, source=sources[bench.subjects // 4])
    small, large = (bench.peaks[name].driver_mb for name in ("few-labels", "labels"))
    yield f"driver: {small:.0f} MB with a quarter of the subjects, and {large:.0f} MB with all"
    shutil.rmtree(bench.work / "labels")
