"""How kernels are compiled. Only the kernels import this, and with it Numba."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from . import precompiled

_njit: Any = numba.njit
_intrinsic: Any = intrinsic
jit = _njit(nogil=True, error_model="numpy")
inline = _njit(error_model="numpy", forceinline=True, _nrt=False)  # no reference counts


@_intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Hints that this place of a flat array is soon to be written. It may lie past the end."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, given[0]).data
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(data, [given[1]]), pointer)
        builder.call(hint, [address, word(1), word(3), word(1)])  # a write, to keep, of data

    return numba.void(array, numba.uint64), build


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """On first use, load it compiled or else compile it, with a disk cache wherever one can be."""
    uncached = jit(function)
    try:
        current = numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except (RuntimeError, OSError, ValueError):  # no folder to cache in
        current = uncached

    is_first = True

    @wraps(function)
    def call(*arrays: Any) -> None:
        nonlocal current, is_first
        if is_first:
            precompiled.load(current, function)
            is_first = False
        try:
            current(*arrays)
        except OSError:  # the folder turned out to be read-only or full
            current = uncached
            current(*arrays)

    return call
