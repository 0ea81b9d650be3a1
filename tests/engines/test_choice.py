"""`--engine auto`, and what the engines do at their edges."""

import os
import subprocess
import sys

import pytest

from sparsedepth_spark.engines import choice
from sparsedepth_spark.engines.spark.cluster import Cluster
from sparsedepth_spark.settings import Settings

from ..helpers import EXAMPLE, QUICK_FLAGS, ROOT


@pytest.fixture
def chosen(monkeypatch):
    """As in a program that has no Spark."""
    monkeypatch.setattr("sparsedepth_spark.engines.spark.session.existing", lambda: None)
    return lambda **given: choice.engine_for(
        Settings(**{"input": EXAMPLE, "output": "out"} | given)
    )


@pytest.mark.parametrize(
    "given",
    [
        {"engine": "spark"},
        {"input": "s3a://bucket/rows"},
        {"output": "hdfs:/out"},
        {"previous": "dbfs:/earlier"},
        {"input": None, "input_table": "visits"},
        {"depth_table": "depths"},
        {"input_format": "orc"},
        {"where": "id > 3"},
        {"partitions": 4},
    ],
)
def test_what_needs_spark_gets_it(chosen, given):
    assert chosen() == chosen(input=EXAMPLE.as_uri()) == "memory" and chosen(**given) == "spark"


def test_a_large_folder_a_delta_table_and_a_submitted_job_get_spark(chosen, tmp_path, monkeypatch):
    for name in ("a.csv", "b.csv"):
        with open(tmp_path / name, "wb") as file:
            file.truncate(choice.SMALL // 2)
    assert chosen(input=tmp_path) == "memory"
    (tmp_path / "c.csv").write_text("1")
    assert chosen(input=tmp_path) == "spark"
    (tmp_path / "table" / "_delta_log").mkdir(parents=True)
    assert chosen(input=tmp_path / "table") == "spark"
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "1")
    assert chosen() == "spark" and chosen(engine="memory") == "memory"


def test_a_program_with_a_session_keeps_it(spark):
    assert choice.engine_for(Settings(input=EXAMPLE, output="out")) == "spark"


@pytest.mark.slow
def test_a_first_run_needs_no_java(tmp_path):
    command = [sys.executable, "-m", "sparsedepth_spark", "run", *map(str, QUICK_FLAGS)]
    command += ["--input", str(EXAMPLE), "--output", str(tmp_path / "out")]
    printed = subprocess.check_output(command, env={"PATH": "", "PYTHONPATH": str(ROOT)}, text=True)
    assert "engine: memory" in printed


@pytest.mark.parametrize(("most", "is_padded"), [("16m", False), ("17MB", True), (None, True)])
def test_batches_are_bounded_unless_spark_is_known_to_do_it(spark, most, is_padded):
    if spark.version < "4":
        pytest.skip("Spark 3 has no bound on a batch's bytes")
    session = spark.newSession()
    key = "spark.sql.execution.arrow.maxBytesPerBatch"
    session.conf.unset(key) if most is None else session.conf.set(key, most)
    assert (Cluster(session).bytes_a_row is not None) == is_padded


STOPPING_SLOWLY = """
import os, signal, time
from sparsedepth_spark.engines.spark import session
from sparsedepth_spark.pipeline.job import open_engine

def task(seconds):
    time.sleep(seconds)
    if seconds:
        os.kill(os.getppid(), signal.SIGSTOP)
    return os.getppid()

usual = session.local_properties()
session.local_properties = lambda: usual | {"spark.python.factory.idleWorkerMaxPoolSize": "1"}
with open_engine("spark") as engine:
    daemon = engine.each(task, [0, 4])[0]
    time.sleep(1)
    os.kill(daemon, signal.SIGCONT)
"""


@pytest.mark.deployment
def test_a_worker_that_spark_stops_prints_no_traceback(tmp_path):
    """Spark closes an idle worker's socket, while the daemon that would kill it is held up."""
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", STOPPING_SLOWLY]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
