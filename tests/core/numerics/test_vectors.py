"""The hand-vectorised loops against NumPy, bit for bit, at every length of remainder."""

import numba
import numpy as np
import pytest

from gkcm.core.numerics.vectors import add_scaled, aligned, copy


@numba.njit
def compiled(target, duplicate, first, second):
    add_scaled(target, (0.3, -1.7), (first, second))
    copy(duplicate, target)


@pytest.mark.parametrize("size", range(20))
def test_sums_and_copies_are_numpys_and_stop_at_the_end(size):
    table = np.random.default_rng(size).normal(size=(4, 24))
    expected = table.copy()
    expected[:2, :size] = table[0, :size] + 0.3 * table[2, :size] - 1.7 * table[3, :size]
    compiled(table[0, :size], table[1, :size], table[2], table[3])
    np.testing.assert_array_equal(table, expected)


@pytest.mark.parametrize("shape", [(1,), (3, 29), (64, 56, 56)])
def test_aligned_zeros_begin_on_a_cache_line(shape):
    for table in [aligned(*shape) for _ in range(8)]:
        assert (table.shape, table.ctypes.data % 64, table.any()) == (shape, 0, False)
