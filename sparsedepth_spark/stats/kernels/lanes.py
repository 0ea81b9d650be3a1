"""A Numba type for a short vector of doubles, held in SIMD registers.

With it a kernel reads as scalar code for one replicate and runs `LANES` replicates at once. Left to
vectorise a loop over replicates by itself, the compiler stores every intermediate result to memory.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from .. import Array
from ..compiled import LANES, aligned
from ..jit import inline

_intrinsic: Any = intrinsic  # its own annotations keep the first parameter, which callers omit
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
zeros = register_jitable(aligned)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Of `array[index]`, a run of `LANES` doubles along the last axis. Nothing is checked."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    ]
    shape = cgutils.unpack_tuple(builder, array.shape)
    offset = index[0]
    for extent, position in zip(shape[1:-1], index[1:], strict=True):
        offset = builder.add(builder.mul(offset, extent), position)
    first = builder.gep(array.data, [builder.mul(offset, offset.type(LANES))])
    return builder.bitcast(first, _VECTOR.as_pointer())


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]` of a C-contiguous array whose last axis is the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=8)

    return (_LANES(array, index), generate) if array.layout == "C" else None


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature.args, values), align=8)

    return (types.void(array, index, _LANES), generate) if array.layout == "C" else None


@_intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, values[0], ir.IntType(32)(lane))
        return vector

    return _LANES(types.float64), generate


@_intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, in one fixed order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], ir.IntType(32)(i)) for i in range(LANES)]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(terms[0], terms[1])]
        return terms[0]

    return types.float64(_LANES), generate


@_intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return builder.call(function, values)

    return _LANES(_LANES), generate


@_intrinsic
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if left < right else otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return _LANES(*[_LANES] * 4), generate


def _define(instruction: str, *operators: Any) -> None:
    @_intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values)

        return _LANES(_LANES, _LANES), generate

    def implement(left, right):  # type: ignore[no-untyped-def]  # Numba compares annotations
        if left == right == _LANES:
            return lambda left, right: apply(left, right)
        return None

    for function in operators:
        overload(function)(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


@inline
def greater(left: Any, right: Any) -> Any:
    return if_less(left, right, right, left)


@inline
def factorise(system: Array, prior: Any) -> None:
    """From the upper triangle of A in `system` (K, K + 1), and b in its last column: U with
    U'U = A + prior·I, its diagonal inverted, and U'⁻¹b."""
    rank = len(system)
    for k in range(rank):
        for other in range(k, rank + 1):
            entry = load(system, (k, other))
            for p in range(k):
                entry -= load(system, (p, k)) * load(system, (p, other))
            if other == k:
                entry = splat(1.0) / sqrt(greater(entry, splat(0.0)) + prior)
            else:
                entry = entry * load(system, (k, k))
            store(system, (k, other), entry)


@inline
def whiten(system: Array, row: Array) -> tuple[Any, Any]:
    """Replace the x in `row` by U'⁻¹x. Returns x'(U'U)⁻¹x and x'(U'U)⁻¹b."""
    rank = len(system)
    squares = product = splat(0.0)
    for k in range(rank):
        entry = load(row, (k,))
        for p in range(k):
            entry -= load(system, (p, k)) * load(row, (p,))
        entry = entry * load(system, (k, k))
        store(row, (k,), entry)
        squares += entry * entry
        product += entry * load(system, (k, rank))
    return squares, product


@inline
def add_products(system: Array, row: Array, weight: Any) -> None:
    """Add a weighted row's outer product with itself, as `factorise` reads it."""
    rank = len(system)
    for k in range(rank):
        weighted = weight * load(row, (k,))
        for other in range(k, rank + 1):
            store(system, (k, other), load(system, (k, other)) + weighted * load(row, (other,)))


@inline
def clear(rows: Array) -> None:
    for k in range(len(rows)):
        store(rows, (k,), splat(0.0))
