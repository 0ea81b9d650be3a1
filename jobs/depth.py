"""Rank dense curves: `spark-submit jobs/depth.py --help`."""

import sys

from sparsedepth_spark.cli import main

if __name__ == "__main__" and (status := main(["depth", *sys.argv[1:]])):
    sys.exit(status)  # only on failure: Databricks counts any exit as a failed task
