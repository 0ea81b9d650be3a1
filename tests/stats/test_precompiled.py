"""The kernels that are shipped compiled."""

import os
import shutil
import subprocess
import sys

import compile_kernels
import pytest

from ..helpers import ROOT

PACKAGE = ROOT / "sparsedepth_spark"
JOBS = """
from sparsedepth_spark import SparseDepth
from sparsedepth_spark.pipeline.rank import points
from tests.helpers import simulated

points.WHOLE, rows = 0, simulated(4_000)
quick = {"bootstrap": 2, "alpha": 0.3, "grid_size": 9, "basis_size": 8}
SparseDepth(estimator="moments", intervals=True, **quick).fit(rows).transform(rows)
SparseDepth(**quick).fit(rows[rows["id"] < 60].eval("value = value ** 3"))
SparseDepth(**quick).fit(rows[rows["id"] < 60].eval("value = 1 * (value > 0)"))
SparseDepth(**quick, since=0.9).fit(rows[rows["id"] < 60])
SparseDepth(**quick).fit(simulated(11_000))
"""
TALLY = """
import numpy as np
from sparsedepth_spark.stats.depth import sketch

slots = (np.arange(10**6) % 5).astype(np.uint16).reshape(1, 1, -1)
assert (sketch.tally(slots, np.zeros((1, 2))) == 200_000).all()
"""


@pytest.fixture
def copy(tmp_path):
    subprocess.run([sys.executable, compile_kernels.__file__], check=True)
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, tmp_path / "code" / PACKAGE.name, ignore=ignored)


def compiled_by(script, code, tmp_path):
    """The kernels that a new process compiles, and what it prints."""
    cache = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(tmp_path / "cache"))
    environment = os.environ | cache | {"PYTHONPATH": f"{code}:{ROOT}"}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return [own.name.split("-")[0] for own in tmp_path.glob("cache/**/*.nbc")], done


@pytest.mark.extended
def test_jobs_from_an_archive_use_every_kernel_and_compile_none(copy, tmp_path):
    archive = shutil.make_archive(tmp_path / "archive", "zip", copy.parent)
    spy = (
        "from sparsedepth_spark.stats import precompiled as p; load = p.load; assert '.zip' in "
        "p.__file__; p.load = lambda d, f: (load(d, f), print(end=f'{p.name_of(f)} '"
        "f'{len(d.overloads)}\\n'))"
    )
    compiled, done = compiled_by(spy + JOBS, archive, tmp_path)
    assert compiled == []
    assert set(done.stdout.splitlines()) == {f"{name} 1" for name in compile_kernels.signatures()}
    declared = sum(own.read_text().count("\n@kernel\n") for own in PACKAGE.rglob("*.py"))
    assert declared == len(compile_kernels.signatures())


@pytest.mark.extended
@pytest.mark.parametrize("fault", ["numba", "cpu", "source", "damage"])
def test_what_does_not_fit_is_compiled(fault, copy, tmp_path):
    before = "import numba; from sparsedepth_spark.stats import precompiled"
    if fault == "numba":
        before += "; numba.__version__ = '0.1'"
    elif fault == "cpu":
        before += "; precompiled.CPUS = dict.fromkeys(precompiled.CPUS, ('', 'no-such-feature'))"
    elif fault == "source":
        with open(copy / "stats" / "kernels" / "constants.py", "a") as file:
            file.write("\n")
    else:
        for file in copy.glob("stats/machine_code/*/*"):
            file.write_bytes(file.read_bytes()[:999])
    compiled, done = compiled_by(before + TALLY, copy.parent, tmp_path)
    assert compiled == ["kernels.tally"]
    assert ("does not load" in done.stderr) == (fault == "damage")
