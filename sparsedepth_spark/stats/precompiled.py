"""Kernels that come compiled with the package, so that a fresh worker need not compile them.

`scripts/compile_kernels.py` makes them. They are machine code that calls into Numba, so they are
used only with the Python, the Numba and the sources that they were made for, on a CPU that has
their instructions. They are read from this package alone, and never from a model or an output.
"""

import hashlib
import logging
import pickle
import platform
import sys
from functools import cache
from importlib.resources import files
from typing import Any

import llvmlite
import numba
from llvmlite.binding import get_host_cpu_features

FOLDER = "machine_code"
# For each kind of machine, the CPU that is compiled for, and what a host must have to count as one.
CPUS = {
    "x86_64": ("x86-64-v3", "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sse4.2 xsave"),
    "aarch64": ("generic", ""),
    "arm64": ("generic", ""),
}


def sources() -> str:
    """A hash of all that goes into a kernel."""
    stats = files(__package__)
    kernels = sorted((stats / "kernels").iterdir(), key=lambda own: own.name)
    every = *kernels, stats / "depth" / "kernels.py", stats / "compiled.py", stats / "jit.py"
    text = b"".join(own.read_bytes() for own in every if own.name.endswith(".py"))
    return hashlib.sha256(text).hexdigest()[:12]


@cache
def build() -> str:
    """The name of the folder of kernels that fit this process."""
    python = f"{sys.platform}-{platform.machine()}-{sys.implementation.cache_tag}"
    versions = f"numba{numba.__version__}-llvmlite{llvmlite.__version__}"
    return f"{sources()}-{python}{getattr(sys, 'abiflags', '')}-{versions}"


def name_of(function: Any) -> str:
    return f"{function.__module__.removeprefix(f'{__package__}.')}.{function.__name__}"


def _suits_this_cpu() -> bool:
    """Can this CPU run the shipped code? That code is not used where the user has told Numba how to
    compile."""
    told: Any = numba.config
    if told.CPU_NAME or told.BOUNDSCHECK or told.DISABLE_JIT or platform.machine() not in CPUS:
        return False
    needed = CPUS[platform.machine()][1].split()
    return not needed or all(map(get_host_cpu_features().get, needed))


def dumped(dispatcher: Any) -> bytes:
    """What Numba's own cache would hold of a kernel's one signature."""
    from numba.core.serialize import dumps

    (result,) = dispatcher.overloads.values()
    return dumps(result._reduce())


def load(dispatcher: Any, function: Any) -> None:
    """Give the kernel its machine code, if there is any that fits. Else Numba will compile it."""
    try:
        file = files(__package__) / FOLDER / build() / name_of(function)
        if not (_suits_this_cpu() and file.is_file()):
            return
        from numba.core.compiler import CompileResult
        from numba.core.compiler_lock import global_compiler_lock

        with global_compiler_lock:
            if not dispatcher.overloads:  # another thread may have come first
                dispatcher.targetctx.refresh()
                parts = pickle.loads(file.read_bytes())
                dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, *parts))
    except Exception as error:  # a damaged file may fail in any way
        logging.getLogger(__name__).warning(
            "the compiled %s does not load (%r): compiling it", name_of(function), error
        )
