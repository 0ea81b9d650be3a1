"""The Pythons and Sparks that `scripts/test-lake` fetched, and how to run things on them."""

import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ..helpers import ROOT

KEYS = "test-access", "test-secret"
PROGRAMS = Path(__file__).with_name("programs")


class Stack:
    def __init__(self, name):
        self.home = Path(os.environ["SPARSEDEPTH_LAKE"]) / name
        self.python = self.home / "bin" / "python"
        self.spark = next(self.home.glob("lib/python3.*/site-packages/pyspark"))
        self.environment = os.environ | {
            "JAVA_HOME": os.environ.get("JAVA_HOME")
            or str(Path(shutil.which("java")).resolve().parents[1]),
            "PATH": f"{self.spark}/bin:{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "PYSPARK_PYTHON": str(self.python),
            "SPARK_HOME": str(self.spark),
            "SPARK_LOCAL_IP": "127.0.0.1",
            "NUMBA_CACHE_DIR": str(self.home / "numba"),
            "AWS_ACCESS_KEY_ID": KEYS[0],
            "AWS_SECRET_ACCESS_KEY": KEYS[1],
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def jars(self, *words, separator=","):
        found = (jar for jar in (self.home / "jars").iterdir() if any(w in jar.name for w in words))
        return separator.join(map(str, found))

    def submit(self, jars, confs, *arguments):
        """The command."""
        confs = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": 2} | confs
        options = [word for pair in confs.items() for word in ("--conf", "{}={}".format(*pair))]
        options += ["--jars", self.jars(*jars)] if jars else []
        return ["spark-submit", "--master", "local[2]", *options, *arguments]

    def run(self, command, folder, status=0, **environment):
        done = subprocess.run(
            list(map(str, command)),
            cwd=folder,
            env=self.environment | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=600,
        )
        (Path(folder) / "log").write_text(done.stdout)
        assert done.returncode == status, done.stdout[-6000:]
        return done.stdout


def documented(heading):
    """The first command under a heading of the manual's page on deployment."""
    page = (ROOT / "docs" / "deploy.md").read_text()
    return re.search(r"```sh\n(.*?)```", page.partition(f"# {heading}\n")[2], re.DOTALL)[1]


def confs_under(heading):
    return dict(re.findall(r"--conf (\S+?)=(\S+)", documented(heading)))


@contextmanager
def serving(command, folder, is_ready, environment=None):
    log = Path(folder) / "server.log"
    with log.open("w") as output:
        server = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env=environment,
            stdout=output,
            stderr=output,
        )
    try:
        deadline = time.monotonic() + 180
        while not is_ready():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()[-6000:]
            time.sleep(0.2)
        yield
    finally:
        children = psutil.Process(server.pid).children(True) if server.poll() is None else []
        for process in (server, *children):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        server.wait()
