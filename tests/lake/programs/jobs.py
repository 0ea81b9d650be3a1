"""Runs `sparsedepth` for each list of arguments in a JSON list, and prints the exit statuses.

With DIE_AT_RENAME, the driver and its JVM are killed after so many renames.
"""

import itertools
import json
import os
import signal
import sys
from pathlib import Path

from sparsedepth_spark.cli import main
from sparsedepth_spark.engines.spark.files import HadoopFiles

renames, rename = itertools.count(1), HadoopFiles.rename


def mortal(source, target):
    done = rename(source, target)
    if str(next(renames)) == os.environ.get("DIE_AT_RENAME"):
        assert b"SparkSubmit" in Path(f"/proc/{os.getppid()}/cmdline").read_bytes()
        for process in (os.getppid(), os.getpid()):
            os.kill(process, signal.SIGKILL)
    return done


HadoopFiles.rename = mortal
print("statuses", [main(arguments) for arguments in json.loads(sys.argv[1])])
