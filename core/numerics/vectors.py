"""The one inner loop of the Kalman steps, in vector instructions.

LLVM's own vectoriser checks for overlap at each row and leaves a long remainder, which on rows of a few dozen
numbers costs more than the sums do. No product is fused with its sum, so every processor gives the same bits.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

_WIDTHS = (8, 2, 1)  # numbers at a time: for most of a row, and then for what is left


def aligned(*shape: int) -> NDArray[np.float64]:
    """Zeros that begin on a cache line. A vector that straddles two lines costs twice as much to store."""
    count = math.prod(shape)
    room = np.zeros(count + _WIDTHS[0])
    skipped = -room.ctypes.data // room.itemsize % _WIDTHS[0]
    return room[skipped : skipped + count].reshape(shape)


def add_scaled(
    target: NDArray[np.float64], factors: tuple[float, ...], sources: tuple[NDArray[np.float64], ...]
) -> None:
    """Add each source times its factor. All are contiguous, and no source is shorter than the target."""
    for factor, source in zip(factors, sources, strict=True):
        target += factor * source[: len(target)]


@intrinsic
def _add_scaled(_typing: Any, target: Any, factors: Any, sources: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        rows = [arguments[0], *cgutils.unpack_tuple(builder, arguments[2])]
        arrays = [context.make_array(target)(context, builder, row) for row in rows]
        size = arrays[0].nitems
        start, lane = size.type(0), ir.IntType(32)
        for width in _WIDTHS:
            vector, stop = ir.VectorType(ir.DoubleType(), width), builder.and_(size, size.type(-width))
            firsts = [
                builder.insert_element(vector(None), factor, lane(0))
                for factor in cgutils.unpack_tuple(builder, arguments[1])
            ]
            scales = [builder.shuffle_vector(each, each, ir.VectorType(lane, width)(None)) for each in firsts]
            with cgutils.for_range_slice(builder, start, stop, size.type(width)) as (index, _):
                into, *others = (
                    builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer()) for array in arrays
                )
                total = builder.load(into, align=8)
                for scale, other in zip(scales, others, strict=True):
                    total = builder.fadd(total, builder.fmul(scale, builder.load(other, align=8)))
                builder.store(total, into, align=8)
            start = stop

    row = types.float64[::1]
    if target == row and all(each == row for each in sources):
        return types.none(row, types.UniTuple(types.float64, len(sources)), sources), generate
    return None


@overload(add_scaled, inline="never", jit_options={"_nrt": False, "forceinline": True})
def _compiled_add(target, factors, sources):  # type: ignore[no-untyped-def]  # numba compares the annotations
    return lambda target, factors, sources: _add_scaled(target, factors, sources)


def copy(target: NDArray[np.float64], source: NDArray[np.float64]) -> None:
    """Of contiguous arrays of one shape."""
    target[...] = source


@intrinsic
def _copy(_typing: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        into, other = (context.make_array(target)(context, builder, each) for each in arguments)
        cgutils.raw_memmove(builder, into.data, other.data, into.nitems, into.itemsize)

    return (types.none(target, source), generate) if target == source and target.layout == "C" else None


@overload(copy, inline="never", jit_options={"_nrt": False, "forceinline": True})
def _compiled_copy(target, source):  # type: ignore[no-untyped-def]
    return lambda target, source: _copy(target, source)
