"""Score new subjects against an earlier run: `spark-submit jobs/score.py --help`."""

import sys

from sparsedepth_spark.cli import main

if __name__ == "__main__" and (status := main(["score", *sys.argv[1:]])):
    sys.exit(status)  # only on failure: Databricks counts any exit as a failed task
