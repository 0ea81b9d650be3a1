"""The servers of `scripts/test-lake`. All listen on loopback, and end with the test run."""

import json
import os
import socket
from pathlib import Path

import pandas as pd
import pytest
from pyarrow import fs

from sparsedepth_spark import SparseDepth

from ..helpers import EXAMPLE, QUICK
from .stacks import KEYS, Stack, serving

collect_ignore_glob = [] if "SPARSEDEPTH_LAKE" in os.environ else ["test_*.py"]
collect_ignore = ["programs"]


@pytest.fixture(scope="session")
def expected():
    return SparseDepth(**QUICK).fit(pd.read_csv(EXAMPLE))


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """The endpoint of a SeaweedFS with the bucket `lake`, and pyarrow's view of it."""
    folder = tmp_path_factory.mktemp("s3")
    credentials = [{"accessKey": KEYS[0], "secretKey": KEYS[1]}]
    identity = {"name": "test", "credentials": credentials, "actions": ["Admin", "Read", "Write"]}
    (folder / "keys.json").write_text(json.dumps({"identities": [identity]}))
    ports = {
        f"{part}.port{kind}": free_port()
        for part in ("master", "volume", "filer", "s3")
        for kind in ("", ".grpc")
    }
    command = [Stack("newest").home / "bin" / "weed", "server", "-s3", f"-dir={folder}"]
    command += ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    command += ["-s3.port.iceberg=0", f"-s3.config={folder / 'keys.json'}"]
    command += ["-master.volumeSizeLimitMB=64", "-volume.max=32", "-volume.minFreeSpace=0"]
    command += [f"-{name}={port}" for name, port in ports.items()]
    endpoint = f"http://127.0.0.1:{ports['s3.port']}"
    with serving(command, folder, lambda: listens(ports["s3.port"])):
        system = fs.S3FileSystem(
            access_key=KEYS[0],
            secret_key=KEYS[1],
            endpoint_override=endpoint,
            region="us-east-1",
            allow_bucket_creation=True,
        )
        system.create_dir("lake")
        with system.open_output_stream("lake/visits.csv") as file:
            file.write(EXAMPLE.read_bytes())
        yield endpoint, system


@pytest.fixture(scope="session")
def hadoop(tmp_path_factory):
    """The configuration folder of Hadoop's own minicluster: HDFS, and YARN with one node."""
    folder, stack = tmp_path_factory.mktemp("hadoop"), Stack("newest")
    (conf := folder / "conf").mkdir()
    own = stack.jars("minicluster", "junit", "jdk18on", "jaxb", "activation", separator=":")
    jars = f"{stack.spark}/jars/*:{own}"
    program = Path(__file__).with_name("programs") / "MiniCluster.java"
    command = ["java", "--add-opens=java.base/java.lang=ALL-UNNAMED", "-cp", jars, program, conf]
    with serving(command, folder, (conf / "ready").exists, stack.environment):
        yield conf


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listens(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0
