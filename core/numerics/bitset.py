"""Sets of vertices as arrays of 64-bit words, for compiled code. Vertex v is bit v % 64 of word v // 64."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Bits = NDArray[np.int64]
Indices = NDArray[np.int64]


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing.

    It is cached as part of its callers. Without Python wrappers it compiles faster, and without reference
    counts a call costs no atomic operations, which would otherwise outweigh a group check.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


@intrinsic
def _ones(_context: Any, word: Any) -> Any:
    return word(word), lambda _c, builder, _s, args: builder.ctpop(args[0])


@intrinsic
def _trailing_zeros(_context: Any, word: Any) -> Any:
    return word(word), lambda c, builder, _s, args: builder.cttz(
        args[0], c.get_constant(numba.boolean, False)
    )


def lowest(word: int) -> int:
    """The lowest bit that is set in a word."""
    return (word & -word).bit_length() - 1


@overload(lowest, jit_options={"_nrt": False, "forceinline": True})
def _compiled_lowest(word):  # type: ignore[no-untyped-def]  # numba compares the annotations
    return lambda word: _trailing_zeros(word)


def words_for(capacity: int) -> int:
    return (capacity + 63) // 64


@subroutine
def nonzero_bits(values: NDArray[np.float64]) -> int:
    """One word with a bit for each of up to 64 values that is not zero. This loop has no branch, so it runs
    in vector instructions."""
    word = 0
    for k in range(len(values)):
        word |= int(values[k] != 0) << k
    return word


@subroutine
def insert(bits: Bits, vertex: int) -> None:
    bits[vertex >> 6] |= 1 << (vertex & 63)


@subroutine
def discard(bits: Bits, vertex: int) -> None:
    bits[vertex >> 6] &= ~(1 << (vertex & 63))


@subroutine
def contains(bits: Bits, vertex: int) -> bool:
    return bool(bits[vertex >> 6] >> (vertex & 63) & 1)


@subroutine
def assign(bits: Bits, other: Bits) -> None:
    for word in range(len(bits)):
        bits[word] = other[word]


@subroutine
def intersect(bits: Bits, other: Bits) -> None:
    for word in range(len(bits)):
        bits[word] &= other[word]


@subroutine
def count(bits: Bits) -> int:
    total = 0
    for word in range(len(bits)):
        total += _ones(bits[word])
    return total


@subroutine
def after(bits: Bits, vertex: int) -> int:
    """The lowest member above `vertex`, or -1. So `after(bits, NONE)` is the first."""
    start = vertex + 1
    mask = -1 << (start & 63)
    for word in range(start >> 6, len(bits)):
        if bits[word] & mask:
            return int(64 * word + lowest(bits[word] & mask))
        mask = -1
    return -1


@subroutine
def pop(bits: Bits) -> int:
    """Take out the lowest member."""
    for word in range(len(bits)):
        if bits[word]:
            vertex = 64 * word + lowest(bits[word])
            bits[word] &= bits[word] - 1
            return int(vertex)
    return -1


# numba compiles a function again for each literal int that it is passed. This hides that a value is literal.
integer = cast(Callable[[int], int], np.int64)
NONE = integer(-1)  # no vertex


def integers(values: Iterable[int]) -> list[int]:
    """Constants for kernels, which likewise compile nothing twice."""
    return [integer(each) for each in values]
