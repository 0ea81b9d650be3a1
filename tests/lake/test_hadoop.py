"""HDFS and YARN, by the manual's own command; and the oldest and newest Python."""

import subprocess

import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth

from ..helpers import EXAMPLE, ROOT, same_depths
from .stacks import Stack, documented


@pytest.fixture(scope="module")
def by_default():
    return SparseDepth().fit(pd.read_csv(EXAMPLE)).depth


@pytest.mark.parametrize(("name", "version"), [("oldest", "3.10"), ("newest", "3.14")])
def test_the_example_on_each_python_that_is_claimed(name, version, by_default, tmp_path):
    stack = Stack(name)
    assert stack.run([stack.python, "--version"], tmp_path).startswith(f"Python {version}.")
    command = stack.python, "-m", "sparsedepth_spark"
    stack.run([*command, "run", "--input", EXAMPLE, "--output", "out"], tmp_path)
    stack.run([*command, "report", "--input", "out"], tmp_path)
    same_depths(by_default, tmp_path / "out" / "depth")


@pytest.fixture(scope="module")
def checkout(hadoop, tmp_path_factory):
    """What the command names, and the defaults that a platform would give."""
    folder, stack = tmp_path_factory.mktemp("checkout"), Stack("newest")
    subprocess.run([ROOT / "scripts" / "package", folder / "dist"], check=True, capture_output=True)
    for part in ("conf", "jobs"):
        (folder / part).symlink_to(ROOT / part)
    defaults = {
        "spark.executor.instances": 1,
        "spark.ui.enabled": "false",
        "spark.yarn.jars": f"local:{stack.spark}/jars/*",
    }
    for name in ("PYSPARK_PYTHON", "NUMBA_CACHE_DIR", "SPARK_LOCAL_IP", "JAVA_TOOL_OPTIONS"):
        for where in ("spark.executorEnv", "spark.yarn.appMasterEnv"):
            defaults[f"{where}.{name}"] = stack.environment[name]
    (hadoop / "spark-defaults.conf").write_text("".join(f"{n} {v}\n" for n, v in defaults.items()))
    return folder


@pytest.mark.parametrize("mode", ["client", "cluster"])
def test_the_manuals_command_on_yarn(mode, hadoop, checkout, by_default, tmp_path):
    stack = Stack("newest")
    platform = {"HADOOP_CONF_DIR": str(hadoop), "SPARK_CONF_DIR": str(hadoop), "PYTHONPATH": ""}
    shell = "java", "-cp", f"{hadoop}:{stack.spark}/jars/*", "org.apache.hadoop.fs.FsShell"
    stack.run([*shell, "-put", "-f", EXAMPLE, "hdfs:///visits"], tmp_path)
    command = documented("YARN or Kubernetes")
    assert "--deploy-mode cluster" in command
    command = command.replace("--deploy-mode cluster", f"--deploy-mode {mode}")
    stack.run(["bash", "-c", command], checkout, **platform)
    stack.run([*shell, "-get", "hdfs:///depth/depth", "depth"], tmp_path)
    stack.run([*shell, "-rm", "-r", "hdfs:///depth"], tmp_path)
    same_depths(by_default, tmp_path / "depth")
