"""`s3a://` on a real S3 server: by spark-submit, and from a Connect client that has no JVM."""

import json
import signal

import pandas as pd
import pytest
from pyarrow import fs

from ..helpers import EXAMPLE, QUICK_FLAGS, same_depths
from .conftest import free_port, listens
from .stacks import KEYS, PROGRAMS, Stack, confs_under, serving

JARS = "aws", "bundle", "analyticsaccelerator"
PARTS = ["curves", "depth", "model", "run.json", "summary.json"]


@pytest.fixture
def confs(s3):
    own = {
        "endpoint": s3[0],
        "endpoint.region": "us-east-1",
        "access.key": KEYS[0],
        "secret.key": KEYS[1],
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    }
    return confs_under("S3") | {f"spark.hadoop.fs.s3a.{name}": own[name] for name in own}


def run(output, *flags):
    places = "--input", "s3a://lake/visits.csv", "--output", f"s3a://lake/{output}"
    return ["run", *places, *map(str, [*QUICK_FLAGS, *flags])]


def score(model):
    return ["score", *run(f"{model}-new")[1:5], "--model", f"s3a://lake/{model}"]


def names(system, folder):
    found = system.get_file_info(fs.FileSelector(f"lake/{folder}", recursive=True))
    return sorted({info.path.split("/")[2] for info in found if info.is_file})


def check(system, folder, expected):
    same_depths(expected.depth, pd.read_parquet(f"lake/{folder}/depth", filesystem=system))
    scored = expected.transform(pd.read_csv(EXAMPLE)).drop(columns=["estimate", "sd"])
    same_depths(scored, pd.read_parquet(f"lake/{folder}-new/depth", filesystem=system))
    assert names(system, folder) == sorted([*PARTS, "report.html"])


def test_a_result_is_replaced_and_outlives_a_driver_killed_meanwhile(s3, confs, expected, tmp_path):
    stack, system = Stack("newest"), s3[1]

    def submit(*jobs, **more):
        command = stack.submit(JARS, confs, PROGRAMS / "jobs.py", json.dumps(jobs))
        return stack.run(command, tmp_path, **more)

    # By then the old result has moved out, and a part of the new one in.
    first, second = run("fit", "--grid-size", 5), run("fit", "--overwrite")
    submit(first, second, status=-signal.SIGKILL, DIE_AT_RENAME="6")
    assert {"_previous", "depth", "run.json"} - set(names(system, "fit")) == {"run.json"}
    old = ["score", *run("old")[1:5], "--model", "s3a://lake/fit"]
    log = submit(old, first, old, second, score("fit"), ["report", "--input", "s3a://lake/fit"])
    assert "statuses [2, 2, 0, 0, 0, 0]" in log
    assert "a job was interrupted" in log and "already holds a result" in log
    assert len(pd.read_parquet("lake/old/curves", filesystem=system)["estimate"][0]) == 5
    check(system, "fit", expected)


def test_a_client_with_no_jvm_shares_a_bucket_with_its_server(s3, confs, expected, tmp_path):
    server, client, port = Stack("newest"), Stack("client"), free_port()
    confs |= {"spark.connect.grpc.binding.address": "127.0.0.1"}
    confs |= {"spark.connect.grpc.binding.port": port}
    main = "--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"
    jobs = run("remote"), score("remote"), ["report", "--input", "s3a://lake/remote"]
    command = server.submit(JARS, confs, *main)
    with serving(command, tmp_path, lambda: listens(port), server.environment):
        log = client.run(
            [client.python, PROGRAMS / "jobs.py", json.dumps(jobs)],
            tmp_path,
            SPARK_REMOTE=f"sc://127.0.0.1:{port}",
            AWS_ENDPOINT_URL=s3[0],
        )
    assert "statuses [0, 0, 0]" in log
    check(s3[1], "remote", expected)
