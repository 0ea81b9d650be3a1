"""Real clusters on loopback, each in its own process. All must give the memory engine's depths."""

import contextlib
import os
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import psutil
import pyspark

from ..helpers import CD4_FLAGS, ROOT, same_depths, shared

LOOPBACK = {**os.environ, "SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}


def executors_of(driver):
    found = []
    for child in psutil.Process(driver).children():
        # The driver also starts helpers, such as chmod, that may end before they are looked at.
        with contextlib.suppress(psutil.NoSuchProcess):
            if "CoarseGrainedExecutor" in " ".join(child.cmdline()):
                found.append(child)
    return found


def test_connect_without_a_cache_runs_the_job_and_the_notebook(cd4_model, tmp_path):
    notebook = ROOT / "jobs" / "databricks_notebook.py"
    program = Path(__file__).with_name("connect_driver.py")
    command = [sys.executable, program, shared("data/cd4.csv"), notebook, tmp_path]
    done = subprocess.run(
        command, cwd=tmp_path, env=LOOPBACK, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr[-5000:]
    assert "give a scratch folder" in done.stdout
    assert done.stdout.splitlines()[-3:] == ["page True", "shown 20", "shown 366"]
    for name in ("job", "result"):
        same_depths(tmp_path / name / "depth", cd4_model.depth)
    assert sorted(os.listdir(tmp_path / "job")) == [
        "curves",
        "depth",
        "model",
        "run.json",
        "summary.json",
    ]
    assert os.listdir(tmp_path / "scratch") == []


def test_submit_with_py_files_survives_a_killed_executor(cd4_model, tmp_path):
    subprocess.run([ROOT / "scripts" / "package", tmp_path], check=True, capture_output=True)
    # With -S this Python finds the libraries, but not the editable install of the project.
    python = tmp_path / "python"
    libraries = sysconfig.get_path("purelib")
    python.write_text(
        f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{libraries}" exec "{sys.executable}" -S "$@"\n'
    )
    python.chmod(0o755)
    assert subprocess.run(
        [python, "-c", "import sparsedepth_spark"], cwd=tmp_path, capture_output=True
    ).returncode

    # A Spark home of links, since a cluster keeps its work folders there.
    (home := tmp_path / "spark").mkdir()
    for part in ("bin", "jars", "python"):
        (home / part).symlink_to(Path(pyspark.__file__).parent / part)
    (home / "RELEASE").touch()
    unwritable = str(python / "cache")  # below a file, so even root cannot make it
    environment = LOOPBACK | {
        "PYSPARK_PYTHON": str(python),
        "SPARK_HOME": str(home),
        "SPARK_SCALA_VERSION": "2.13",
        "XDG_CACHE_HOME": unwritable,
        "NUMBA_CACHE_DIR": unwritable,
    }
    command = [
        *(home / "bin" / "spark-submit", "--master", "local-cluster[2,1,2048]"),
        *("--conf", "spark.ui.enabled=false", "--conf", "spark.executor.memory=2g"),
        *("--py-files", tmp_path / "sparsedepth_spark.zip", ROOT / "jobs" / "run.py"),
        *("--input", shared("data/cd4.csv"), *CD4_FLAGS, "--partitions", "4", "--output", "out"),
    ]
    log = []
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as job:
        for line in job.stdout:
            log.append(line)
            if "] rank ..." in line:
                time.sleep(0.5)
                executors_of(job.pid)[0].kill()
    text = "".join(log)
    assert job.returncode == 0, text[-5000:]
    assert "Lost executor" in text
    same_depths(tmp_path / "out" / "depth", cd4_model.depth)
