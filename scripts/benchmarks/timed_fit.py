"""`timed_fit.py FILE…` prints the CPU and wall seconds of a default fit to each Parquet file.

It runs as a process of its own, on whichever revision of the package is first on the path.
"""

import json
import logging
import sys
import time

import pandas as pd

from sparsedepth_spark import SparseDepth


def seconds(rows: pd.DataFrame) -> tuple[float, float]:
    cpu, wall = time.process_time(), time.perf_counter()
    SparseDepth().fit(rows)
    return time.process_time() - cpu, time.perf_counter() - wall


if __name__ == "__main__":
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    tables = [pd.read_parquet(path) for path in sys.argv[1:]]
    seconds(tables[0])  # loads the kernels
    print(json.dumps([seconds(rows) for rows in tables]))
