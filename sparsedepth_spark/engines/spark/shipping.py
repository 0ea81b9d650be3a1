"""How a function, with the arrays that it holds, gets to the tasks."""

import pickle
import tempfile
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyspark import cloudpickle

from .cluster import Cluster
from .session import is_classic

# A Connect message takes 128 MB, and a plan holds the functions of all the steps that led to it.
MOST_IN_PLAN = 4 << 20


@dataclass(frozen=True)
class _Shipped:
    name: str  # Spark matches cached data by plan: this keeps a later job from matching this one
    content: bytes | None  # None where it is the session's file of that name

    def __call__(self, *arguments: Any) -> Any:
        if self.content is not None:
            return pickle.loads(self.content)(*arguments)
        from pyspark import SparkFiles

        return pickle.loads(Path(SparkFiles.get(self.name)).read_bytes())(*arguments)


def ship(cluster: Cluster, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as it is now. Connect pickles a UDF again for each action, and were a cached
    property filled in between, the plan would no longer match what was cached under it."""
    name = f"sparsedepth-{uuid.uuid4().hex}"
    content = cloudpickle.dumps(function, protocol=5)
    if is_classic(cluster.spark) or len(content) <= MOST_IN_PLAN:  # classic Spark broadcasts it
        return _Shipped(name, content)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content)
        cluster.spark.addArtifact(str(Path(folder, name)), file=True)
    return _Shipped(name, None)
