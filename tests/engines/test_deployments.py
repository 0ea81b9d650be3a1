"""Real clusters on loopback, each in its own process. All must give the memory engine's depths."""

import contextlib
import os
import re
import subprocess
import sys
import sysconfig
import time
import zipfile
from pathlib import Path

import pandas as pd
import psutil
import pyspark
import pytest
from deltalake import write_deltalake

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.engines.spark.session import local_properties

from ..helpers import EXAMPLE, QUICK, QUICK_FLAGS, ROOT, same_depths

pytestmark = pytest.mark.deployment

LOOPBACK = {**os.environ, "SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}


def executors_of(driver):
    found = []
    for child in psutil.Process(driver).children():
        # The driver also starts helpers, such as chmod, that may end before they are looked at.
        with contextlib.suppress(psutil.NoSuchProcess):
            if "CoarseGrainedExecutor" in " ".join(child.cmdline()):
                found.append(child)
    return found


@pytest.fixture(scope="module")
def expected():
    return SparseDepth().fit(pd.read_csv(EXAMPLE)).depth


def test_connect_runs_the_jobs_and_the_notebook_with_a_cache_and_without(expected, tmp_path):
    notebook = ROOT / "jobs" / "databricks_notebook.py"
    program = Path(__file__).with_name("connect_driver.py")
    write_deltalake(tmp_path / "delta", pd.read_csv(EXAMPLE).assign(day="a"), partition_by="day")
    command = [sys.executable, program, EXAMPLE, notebook, tmp_path, tmp_path / "delta"]
    done = subprocess.run(
        command, cwd=tmp_path, env=LOOPBACK, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr[-5000:]
    assert "give a scratch folder" in done.stdout and "belong to the delta table" in done.stderr
    assert "page True\nshown 20\nshown 300" in done.stdout
    assert (tmp_path / "marks").read_text() == "x"
    for name in ("job", "result"):
        same_depths(expected, tmp_path / name / "depth")
    assert sorted(os.listdir(tmp_path / "job")) == [
        "curves",
        "depth",
        "model",
        "run.json",
        "summary.json",
    ]
    assert os.listdir(tmp_path / "scratch") == []


def test_submit_with_py_files_survives_a_killed_executor(tmp_path):
    subprocess.run([ROOT / "scripts" / "package", tmp_path], check=True, capture_output=True)
    for wheels, needs_it in ((tmp_path, True), (tmp_path / "without-pyspark", False)):
        with zipfile.ZipFile(next(wheels.glob("*.whl"))) as wheel:
            about = wheel.read(next(name for name in wheel.namelist() if name.endswith("METADATA")))
            assert any(name.endswith("kernels.smoother.solve") for name in wheel.namelist())
        assert (b"Requires-Dist: pyspark[sql]>=" in about) == needs_it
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
        *("--input", EXAMPLE, "--partitions", "4", "--output", "out", *map(str, QUICK_FLAGS)),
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
    same_depths(tmp_path / "out" / "depth", SparseDepth(**QUICK).fit(pd.read_csv(EXAMPLE)).depth)


def test_submit_keeps_tables_between_jobs_and_local_files_local(tmp_path):
    """The default file system is another, and a sketch for each partition would pass the driver's
    limit."""
    (tmp_path / "lake").mkdir()
    settings = {
        "spark.ui.enabled": "false",
        "spark.driver.maxResultSize": "12m",
        "spark.hadoop.fs.defaultFS": "viewfs://lake/",
        "spark.hadoop.fs.viewfs.mounttable.lake.linkFallback": (tmp_path / "lake").as_uri(),
        "spark.sql.warehouse.dir": (tmp_path / "warehouse").as_uri(),
    }

    def submit(verb, *flags):
        confs = [word for pair in settings.items() for word in ("--conf", "=".join(pair))]
        command = [Path(pyspark.__file__).parent / "bin" / "spark-submit", "--master", "local[2]"]
        command += [*confs, ROOT / "jobs" / f"{verb}.py", *map(str, flags)]
        done = subprocess.run(command, cwd=tmp_path, env=LOOPBACK, capture_output=True, text=True)
        assert done.returncode == 0, (done.stdout + done.stderr)[-5000:]

    output = tmp_path / "a 100%"
    places = "--input", EXAMPLE.as_uri(), "--output", output.as_uri(), "--curves-table", "curves"
    submit("run", *places, *QUICK_FLAGS, "--grid-size", 150, "--partitions", 5)
    dense = "--layout", "array", "--value-col", "estimate", "--partitions", 2
    submit("depth", "--input-table", "curves", *dense, "--output", (tmp_path / "dense").as_uri())
    same_depths(pd.read_parquet(output / "depth")[["id", "mbd"]], tmp_path / "dense" / "depth")
    assert not list((tmp_path / "lake").rglob("*.parquet"))


@pytest.mark.parametrize(("given", "used"), [("", "Parallel"), ("-XX:+UseSerialGC", "Serial")])
def test_a_local_jvm_starts_with_the_users_collector_or_else_ours(given, used, monkeypatch):
    monkeypatch.setenv("JAVA_TOOL_OPTIONS", given)
    options = local_properties()["spark.driver.extraJavaOptions"].split()
    java = Path(os.environ["JAVA_HOME"], "bin", "java") if os.environ.get("JAVA_HOME") else "java"
    command = [java, *options, "-Xlog:gc", "-version"]
    assert f"Using {used}" in subprocess.check_output(command, text=True)


def test_the_manuals_unix_sockets_work_under_a_folder_as_long_as_yarns(tmp_path):
    (folder := tmp_path / ("container_" + "0" * 80)).mkdir()
    advice = re.findall(r"`(spark.python.unix\S+=\S+)`", (ROOT / "docs" / "deploy.md").read_text())
    program = "from pyspark import SparkContext; assert SparkContext().range(3).sum() == 3"
    (tmp_path / "job.py").write_text(program)
    command = [Path(pyspark.__file__).parent / "bin" / "spark-submit", "--master", "local[1]"]
    command += ["--driver-java-options", f"-Djava.io.tmpdir={folder}"]
    command += [word for own in (*advice, "spark.ui.enabled=false") for word in ("--conf", own)]
    done = subprocess.run([*command, tmp_path / "job.py"], env=LOOPBACK, capture_output=True)
    assert advice and done.returncode == 0, done.stderr[-2000:]
