import os

import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth

from .helpers import CD4_COLUMNS, shared

# No JVM here works long enough to repay its optimising compiler.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")
# The tests of what the stages need of Spark, and of each verb on it. The others on Spark repeat a
# test in memory, or try an option, and are extended.
SPARK_CONTRACT = {"engines", "docs", "test_main_job", "test_pipeline", "test_scoring"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out Spark and the slow tests")


def is_on_spark(item):
    given = item.callspec.params if hasattr(item, "callspec") else {}
    return "spark" in item.fixturenames or given.get("engine") == "spark"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Under xdist, the tests of the Spark session are one group that starts first. The others go by
    file, so that a file's fixtures are made once."""
    for item in items:
        if is_on_spark(item) and not SPARK_CONTRACT & {item.path.stem, item.path.parent.name}:
            item.add_marker("extended")
    if config.getoption("--quick"):
        items[:] = [
            item for item in items if not (is_on_spark(item) or item.get_closest_marker("slow"))
        ]
    if not config.pluginmanager.hasplugin("xdist"):
        return
    items.sort(key=lambda item: not is_on_spark(item))
    for item in items:
        item.add_marker(pytest.mark.xdist_group("spark" if is_on_spark(item) else item.path.stem))


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """The one session of the test run, bound to loopback."""
    from sparsedepth_spark.engines.spark.session import start_local

    mounted = tmp_path_factory.mktemp("mounted")
    properties = {
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.sql.session.timeZone": "Asia/Kathmandu",  # no result may depend on it
        # A file system that only Hadoop can reach.
        "spark.hadoop.fs.viewfs.mounttable.lake.link./data": mounted.as_uri(),
        "spark.test.mounted": str(mounted),
    }
    session = start_local(properties)
    yield session
    session.stop()


@pytest.fixture(params=["memory", "spark"])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture(scope="session")
def cd4():
    return pd.read_csv(shared("data/cd4.csv"))


@pytest.fixture(scope="session")
def cd4_model(cd4):
    return SparseDepth(**CD4_COLUMNS).fit(cd4)
