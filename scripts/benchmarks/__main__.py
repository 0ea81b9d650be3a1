import argparse
import platform
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

import psutil

from sparsedepth_spark.engines.threads import cores

from .bench import Bench
from .sections import SECTIONS


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        description="\n".join(f"{name:11}{own.__doc__}" for name, own in SECTIONS.items()),
    )
    parser.add_argument("sections", nargs="*", help="which to run (default: all)")
    parser.add_argument("--subjects", type=int, default=1_000_000)
    parser.add_argument(
        "--patience",
        type=float,
        default=float("inf"),
        help="in `depth`, stop scikit-fda after this many times our time on Spark",
    )
    parser.add_argument("--rounds", type=int, default=3, help="of each job by spark-submit")
    parser.add_argument("--against", default="HEAD", help="the git revision to compare with")
    parser.add_argument("--work", help="where the temporary data goes")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    chosen = options.sections or list(SECTIONS)

    with tempfile.TemporaryDirectory(dir=options.work) as work:
        needed = options.subjects * (25_000 if "scale" in chosen else 12_000)
        if shutil.disk_usage(work).free < needed:
            parser.error(f"{needed / 1e9:.0f} GB of free disk are needed in {work}")
        memory = psutil.virtual_memory().total / 2**30
        libraries = ", ".join(f"{name} {version(name)}" for name in ("pyspark", "numpy", "numba"))
        print(f"{cores()} cores, {memory:.0f} GiB, {platform.machine()}; {libraries}")
        bench = Bench(
            Path(work), options.subjects, options.patience, options.rounds, options.against
        )
        for name in chosen:
            print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
            for line in SECTIONS[name](bench):
                print(f"  {line}", flush=True)


main()
