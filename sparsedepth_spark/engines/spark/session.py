"""Joining the session that a job was submitted to, or starting one that fits this machine."""

import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import Lock
from typing import Any

import pyspark
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from ...errors import InputError
from ..threads import cores

OWN_WORKERS = "SPARSEDEPTH_OWN_WORKERS"  # is set in Python workers that serve only our job
_LOGGING = Path(__file__).absolute().with_name("log4j2.properties").as_uri()


def local_properties() -> dict[str, str]:
    """Properties for a session on this machine alone. `conf/laptop.properties` explains them."""
    return {
        "spark.master": f"local[{cores()}]",
        "spark.driver.memory": f"{_heap_megabytes()}m",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": f"{_collector()} -Dlog4j2.configurationFile={_LOGGING}",
        "spark.python.unix.domain.socket.enabled": str(_has_unix_sockets()).lower(),
        "spark.sql.execution.arrow.maxBytesPerBatch": "4m",
        "spark.sql.shuffle.partitions": str(2 * cores()),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }


def _java_options() -> str:
    names = "JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS"
    return " ".join(os.environ.get(name, "") for name in names)


def _collector() -> str:
    """None if the environment names one, as a JVM does not start with two."""
    return "" if re.search(r"\+Use\w+GC\b", _java_options()) else "-XX:+UseParallelGC"


def _has_unix_sockets() -> bool:
    """They are made in Java's temporary folder, and a long path is refused."""
    return sys.platform == "linux" and "java.io.tmpdir" not in _java_options()


def _heap_megabytes() -> int:
    """A gigabyte for each core and one more, within a third of the machine or its container."""
    memory = 8 << 30
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            memory = min(memory, int(limit.read()))
    except (OSError, ValueError):
        pass
    return max(1024, min(1024 * (cores() + 1), memory // 3 >> 20))


def is_classic(spark: Any) -> bool:
    return "connect" not in type(spark).__module__


def existing() -> SparkSession | None:
    """This thread's session, or else the process's."""
    for name in ("pyspark.sql.session", "pyspark.sql.connect.session"):
        if name in sys.modules:
            with suppress(PySparkRuntimeError):
                return sys.modules[name].SparkSession.active()
    if getattr(getattr(pyspark, "SparkContext", None), "_active_spark_context", None):
        return SparkSession.builder.getOrCreate()  # of a program that has only made its context
    return None


def current(catalog: bool = False, properties: dict[str, Any] | None = None) -> SparkSession | None:
    """The session that this process has, or was submitted to. `properties` are for one that is made
    here."""
    if (active := existing()) is not None:
        return active
    if "SPARK_REMOTE" in os.environ or "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return SparkSession.builder.getOrCreate()
    if "PYSPARK_GATEWAY_PORT" not in os.environ:
        return None
    builder = _with_catalog() if catalog else SparkSession.builder
    return builder.config(map=properties or {}).getOrCreate()


def _with_catalog() -> SparkSession.Builder:
    """spark-submit, unlike Spark's shells, leaves Hive off, and its catalog dies with the job."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()  # only then does a SparkConf hold what was submitted
    conf, classes = SparkConf(), SparkContext._jvm.org.apache.hadoop.hive.conf.HiveConf  # type: ignore[union-attr]
    has_hive = type(classes).__name__ == "JavaClass"
    if conf.get("spark.sql.catalogImplementation", "hive") == "hive" and has_hive:
        return SparkSession.builder.enableHiveSupport()
    if not any(key.startswith("spark.sql.catalog.") for key, _ in conf.getAll()):
        raise InputError(
            "this Spark's catalog is in memory, so it has no tables and would forget a new one: "
            "submit with Hive support or a spark.sql.catalog.*, or use paths"
        )
    return SparkSession.builder


def start_local(properties: dict[str, str] | None = None) -> SparkSession:
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise InputError(
            "Spark needs Java 17 or later, and there is none; --engine memory needs none"
        )
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    builder = SparkSession.builder.appName("sparsedepth")
    for name, value in (local_properties() | (properties or {})).items():
        builder = builder.config(name, value)
    return builder.getOrCreate()


class _Jobs:
    """The jobs that are under way, in any thread. What the first of them set up ends with the
    last."""

    lock = Lock()
    count = 0
    set_up = ExitStack()


@contextmanager
def session(catalog: bool = False) -> Iterator[SparkSession]:
    """A session for one job. One that the program had before is left as it is.

    With `catalog`, a new session gets one that outlives the job.
    """
    with _Jobs.lock:
        marking = {f"spark.executorEnv.{OWN_WORKERS}": "1"}
        spark = current(catalog, marking)
        if spark is None:
            hive = {"spark.sql.catalogImplementation": "hive"} if catalog else {}
            spark = _Jobs.set_up.enter_context(start_local(marking | hive))
        _Jobs.count += 1
    try:
        yield spark
    finally:
        with _Jobs.lock:
            _Jobs.count -= 1
            if not _Jobs.count:
                _Jobs.set_up.close()
