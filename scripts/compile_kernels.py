"""Compiles the kernels into the package, for the Python and the Numba that run this.

It needs no other library. Builds for other versions stay, so one wheel can serve several clusters.
"""

import os
import platform
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from types import ModuleType
from typing import Any

PACKAGE = Path(__file__).resolve().parents[1] / "sparsedepth_spark"


def module(name: str) -> Any:
    """Of `stats`, without the package's own imports."""
    bare = ModuleType(PACKAGE.name)
    bare.__path__ = [str(PACKAGE)]
    sys.modules.setdefault(PACKAGE.name, bare)
    return import_module(f"{PACKAGE.name}.stats.{name}")


def signatures() -> dict[str, tuple[Any, ...]]:
    """The types that each kernel is called with; the slowest to compile first."""
    from numba import boolean, f8, i4, i8, types, u2, u4, u8

    def array(kind: Any, axes: int = 1) -> Any:
        return types.Array(kind, axes, "C")

    def group(*kinds: Any) -> Any:
        return types.BaseTuple.from_types(kinds)

    d1, d2, d3, d4 = (array(f8, axes) for axes in (1, 2, 3, 4))
    places, family = array(i8), group(i8, f8, f8)
    visits = group(places, places, d2, d1, d1, d1, d2, d1)
    wanted, fits = group(places, places, places, d2, d1), group(d4, d2, f8, f8)
    rows = group(places, places, d2, d1)
    return {
        "kernels.smoother.solve": (d2, d2, d2, places, places, d1, group(i8, family)),
        "kernels.widths.nudged": (d2, d2, d2, places, places, d1, d2, d3),
        "kernels.curves.combine": (visits, wanted, fits, d2, d1, d1),
        "kernels.courses.follow": (places, d2, group(d1, f8, f8, f8, i8, d1, f8), d2, d2),
        "kernels.curves.describe": (visits, wanted, fits, d4),
        "depth.kernels.sort": (d2, array(u8, 2), array(u8), d1),
        "kernels.moments.moments": (rows, array(boolean), array(i4, 2), places, d3),
        "kernels.precision.between": (places, d2, d2, group(places, places, d1), d3),
        "kernels.precision.times": (places, d2, d2, d2, d2),
        "kernels.precision.whiten_rows": (places, d2, d2),
        "kernels.gradients.of_splines": (
            *(places, group(i8, array(i4), d1)),
            *(group(d1, d2, d2, d1), d2, d2),
        ),
        "kernels.precision.filter_gains": (places, d2, d2, d1),
        "kernels.tilted.likelihoods": (d2, family, d2),
        "depth.kernels.locate": (d2, d2, array(u2, 2)),
        "depth.kernels.rank": (d2, array(u8, 2), array(u4, 3), array(u4, 3)),
        "depth.kernels.look_up": (array(u2, 3), d3, d2),
        "depth.kernels.tally": (array(u2, 3), array(i8, 3)),
        "depth.kernels.deal": (d1, array(u2), array(i8), d1),
        "depth.kernels.take_back": (
            *(array(u4, 2), array(u2), array(i8), array(i8, 2)),
            *(array(i8), array(i8)),
        ),
    }


def compile_to(file: Path) -> None:
    home, name = file.name.rsplit(".", 1)
    dispatcher = module("jit").jit(getattr(module(home), name).__wrapped__)
    dispatcher.compile(signatures()[file.name])
    partial = file.with_name(f".{file.name}.{os.getpid()}")
    partial.write_bytes(module("precompiled").dumped(dispatcher))
    partial.replace(file)


def main() -> None:
    precompiled = module("precompiled")
    if platform.machine() not in precompiled.CPUS:
        print(f"No kernels are shipped for {platform.machine()}: they compile on first use.")
        return
    folder = PACKAGE / "stats" / precompiled.FOLDER / precompiled.build()
    folder.mkdir(parents=True, exist_ok=True)
    for other in folder.parent.iterdir():
        if not other.name.startswith(precompiled.sources()):
            shutil.rmtree(other)
    # The new processes read these as they import Numba.
    for name in [name for name in os.environ if name.startswith("NUMBA_")]:
        del os.environ[name]
    os.environ["NUMBA_CPU_NAME"] = precompiled.CPUS[platform.machine()][0]
    os.environ |= {"NUMBA_CPU_FEATURES": "", "NUMBA_DISABLE_INTEL_SVML": "1"}
    missing = [folder / name for name in signatures() if not (folder / name).exists()]
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 6), get_context("spawn")) as pool:
        list(pool.map(compile_to, missing))


if __name__ == "__main__":
    main()
