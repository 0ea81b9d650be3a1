"""Publishing to S3, against a server on loopback."""

import pytest
from moto.server import ThreadedMotoServer

from sparsedepth_spark import load
from sparsedepth_spark.io.files import ArrowFiles

from ..helpers import EXAMPLE, QUICK_FLAGS, cli, refusal


@pytest.fixture
def bucket(monkeypatch):
    """A function from a path to its URI, which names the endpoint and so reaches nothing else."""
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"):
        monkeypatch.setenv(f"AWS_{name}", "dummy")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    options = f"endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1"
    ArrowFiles.at(f"s3://lake?{options}&allow_bucket_creation=true").make()
    yield lambda path: f"s3://{path}?{options}"
    server.stop()


@pytest.mark.slow
def test_a_new_result_is_written_once_and_an_old_one_replaced(bucket, monkeypatch, capsys):
    moved, rename = [], ArrowFiles.rename
    monkeypatch.setattr(
        ArrowFiles, "rename", lambda *pair: rename(*pair) and not moved.append(pair)
    )
    run = "run", "--engine", "memory", "--input", EXAMPLE, *QUICK_FLAGS, "--output"
    assert cli(*run, bucket("lake/out"), "--grid-size", 5) == 0
    assert not moved
    assert cli(*run, bucket("lake/out"), "--grid-size", 7, "--overwrite") == 0
    assert len(moved) == 12
    model = load(bucket("lake/out"), engine="memory")
    assert len(model.grid) == 7 and len(model.depth) == 300
    parts = ["curves", "depth", "model", "run.json", "summary.json"]
    assert ArrowFiles.at(bucket("lake/out")).names() == parts
    assert "cannot write to" in refusal(capsys, *run, bucket("absent/out"))


def test_a_volume_is_found_under_either_name():
    assert str(ArrowFiles.at("dbfs:/Volumes/a/b")) == "/Volumes/a/b"
