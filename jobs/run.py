"""Reconstruct and rank sparse curves: `spark-submit jobs/run.py --help`."""

import sys

from sparsedepth_spark.cli import main

if __name__ == "__main__" and (status := main(["run", *sys.argv[1:]])):
    sys.exit(status)  # only on failure: Databricks counts any exit as a failed task
