"""The generalised consistency graph (Forsgren et al., "Building the Generalized Consistency Graph").

A vertex is a measurement, known only by its number, and an edge is a group of k that passed a check. The
graph is one table of bitsets. The row of a set of fewer than k vertices holds every vertex that makes a
consistent group with that set, so there are rows for single vertices, for pairs and for triples: the
paper's hierarchy. Invariant: a group is in the table only if all its subgroups are, and then it is in the
row of each subgroup that lacks one member.

Checks are plain Python callables that answer for an array of groups at once. They can use numpy or a cached
kernel of their own, and no compiled function is ever passed as an argument, which numba cannot cache.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum
from itertools import combinations, islice, pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gkcm.core.errors import InputError
from gkcm.core.numerics.bitset import (
    NONE,
    Bits,
    Indices,
    assign,
    count,
    discard,
    insert,
    integer,
    intersect,
    pop,
    subroutine,
    words_for,
)
from gkcm.core.numerics.jit import kernel

Item = TypeVar("Item")
Result = TypeVar("Result")

Check = Callable[[Indices], ArrayLike]
"""Takes groups (m, size), each in ascending order. Gives m booleans, or m values of `Consistency`."""

MAX_CAPACITY = {2: 32768, 3: 1024, 4: 256}  # the table then takes 134, 67 and 89 MB
_BATCH_GROUPS = 2048  # about as many go to a check at once: fewer, and threads mostly wait for the GIL


class Consistency(IntEnum):
    FAILED = 0
    PASSED = 1
    DEGENERATE = 2  # could not have failed: an edge, so as not to break a clique, but no evidence for one


@kernel
def row_of(capacity: int, a: int, b: int, c: int) -> int:
    """The table's row for up to three vertices in any order, with NONE in place of those absent."""
    low, high = min(a, b, c), max(a, b, c)
    middle = a + b + c - low - high
    if middle < 0:
        return high
    if low < 0:
        return capacity + high * (high - 1) // 2 + middle
    first = capacity + capacity * (capacity - 1) // 2
    return first + high * (high - 1) * (high - 2) // 6 + middle * (middle - 1) // 2 + low


@subroutine
def _put(groups: Indices, at: int, vertex: int, a: int, b: int, c: int) -> None:
    """Write `vertex` in its place among a < b < c, leaving out those that are NONE."""
    if at < len(groups):
        column = 0
        for member in (a, b, c):
            if 0 <= vertex < member:
                groups[at, column] = vertex
                column += 1
                vertex = -1
            if member >= 0:
                groups[at, column] = member
                column += 1
        if vertex >= 0:
            groups[at, column] = vertex


@kernel
def _list_groups(table: Bits, capacity: int, vertex: int, others: Bits, groups: Indices) -> int:
    """Count the groups of `vertex` and `others` whose subgroups all passed, and write those that fit."""
    size, found = groups.shape[1], integer(0)
    firsts, seconds, thirds = others.copy(), others.copy(), others.copy()
    if size > 2:
        intersect(firsts, table[vertex])
    for _ in range(count(firsts)):
        a = pop(firsts)
        if size == 2:
            _put(groups, found, vertex, a, NONE, NONE)
            found += 1
            continue
        assign(seconds, firsts)
        intersect(seconds, table[a if size == 3 else row_of(capacity, vertex, a, NONE)])
        for _ in range(count(seconds)):
            b = pop(seconds)
            if size == 3:
                _put(groups, found, vertex, a, b, NONE)
                found += 1
                continue
            assign(thirds, seconds)
            intersect(thirds, table[row_of(capacity, vertex, b, NONE)])
            intersect(thirds, table[row_of(capacity, a, b, NONE)])
            if not len(groups):
                found += count(thirds)
                continue
            for _ in range(count(thirds)):
                _put(groups, found, vertex, a, b, pop(thirds))
                found += 1
    return int(found)


@kernel
def _list_for_each(table: Bits, capacity: int, vertices: Indices, others: Bits, groups: Indices) -> Indices:
    """`_list_groups` for each vertex with its row of `others`, one after another. Give the counts."""
    counts, at = np.empty(len(vertices), np.int64), 0
    for index in range(len(vertices)):
        counts[index] = _list_groups(table, capacity, vertices[index], others[index], groups[at:])
        at += counts[index]
    return counts


@kernel
def _mark(table: Bits, capacity: int, groups: Indices, chosen: NDArray[np.bool_], present: bool) -> None:
    size = groups.shape[1]
    for group in range(len(groups)):
        if chosen[group]:
            a, b = groups[group, 0], groups[group, 1]
            c = groups[group, 2] if size > 2 else NONE
            d = groups[group, 3] if size > 3 else NONE
            for _ in range(4):
                if a >= 0 and present:
                    insert(table[row_of(capacity, b, c, d)], a)
                elif a >= 0:
                    discard(table[row_of(capacity, b, c, d)], a)
                a, b, c, d = b, c, d, a


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """`map`, in order, on several threads."""
    if threads < 1:
        raise InputError(f"threads must be 1 or more, not {threads}")
    if threads == 1:
        yield from map(function, items)
        return
    items = iter(items)
    with ThreadPoolExecutor(threads) as pool:
        while wave := list(islice(items, 8 * threads)):  # so that few results wait in memory
            yield from pool.map(function, wave)


class Hypergraph:
    """A k-uniform hypergraph whose vertices are numbers below `capacity`.

    `checks` maps a group size to its check, and the largest size, 2, 3 or 4, is k. The smaller ones are
    optional: a group that fails one is never offered, as part of a larger group, to the others.
    """

    def __init__(self, checks: Mapping[int, Check], capacity: int) -> None:
        if not checks or not set(checks) <= set(MAX_CAPACITY):
            raise InputError(f"checks must be for groups of 2, 3 or 4, not {sorted(checks)}")
        self.k = max(checks)
        if not 0 <= capacity <= MAX_CAPACITY[self.k]:
            raise InputError(
                f"a graph with groups of {self.k} holds up to {MAX_CAPACITY[self.k]} vertices, not {capacity}"
            )
        self.capacity = operator.index(capacity)
        self.checked = dict.fromkeys(sorted(checks), 0)  # how many groups of each size have been checked
        self._checks = dict(checks)
        rows = sum(math.comb(capacity, size) for size in range(1, self.k))
        self.table: Bits = np.zeros((rows, words_for(capacity)), np.int64)
        self._present = np.zeros(64 * words_for(capacity), bool)

    @classmethod
    def build(cls, checks: Mapping[int, Check], vertices: int, *, threads: int = 1) -> "Hypergraph":
        """The graph of vertices 0 to `vertices` - 1."""
        graph = cls(checks, vertices)
        graph.add(*range(vertices), threads=threads)
        return graph

    def __len__(self) -> int:
        return int(self._present.sum())

    def __contains__(self, vertex: int) -> bool:
        return 0 <= vertex < self.capacity and bool(self._present[vertex])

    @property
    def vertices(self) -> Indices:
        return np.flatnonzero(self._present)

    def bits(self, vertices: Iterable[int]) -> Bits:
        """Some of the graph's vertices as a bitset."""
        chosen = np.zeros_like(self._present)
        for vertex in vertices:
            if vertex not in self:
                raise InputError(f"vertex {vertex} is not in the graph")
            chosen[vertex] = True
        return _packed(chosen)

    def add(self, *vertices: int, threads: int = 1) -> None:
        """Add vertices, and check every group that holds one. If a check raises, nothing is added."""
        present = self._present.copy()
        # For each new vertex, those before it, so that every group comes up once.
        earlier = np.empty((len(vertices), self.table.shape[1]), np.int64)
        for index, vertex in enumerate(map(operator.index, vertices)):
            if not 0 <= vertex < self.capacity:
                raise InputError(f"vertex {vertex} is outside the graph's capacity of {self.capacity}")
            if present[vertex]:
                raise InputError(f"vertex {vertex} is in the graph already")
            earlier[index] = _packed(present)
            present[vertex] = True
        self._present = present
        try:
            for size in range(2, self.k + 1):
                self._add_groups(size, np.array(vertices, np.int64), earlier, threads)
        except BaseException:
            self.remove(*vertices)
            raise

    def remove(self, *vertices: int) -> None:
        """Remove vertices with their edges. Their numbers are then free for other measurements."""
        self.bits(vertices)
        for vertex in set(map(operator.index, vertices)):
            self._present[vertex] = False
            for size in range(self.k, 1, -1):
                groups = self._groups(size, vertex, _packed(self._present))
                _mark(self.table, self.capacity, groups, np.ones(len(groups), bool), False)

    def edges(self) -> Indices:
        """Every edge, (m, k), each in ascending order."""
        found = [np.empty((0, self.k), np.int64)]
        for vertex in self.vertices:
            earlier = self._present & (np.arange(len(self._present)) < vertex)
            groups = self._groups(self.k, int(vertex), _packed(earlier))
            found.append(groups[_linked(self.table, self.capacity, groups)])
        return np.concatenate(found)

    def confirmed(self, clique: Iterable[int]) -> Indices:
        """The members of a clique that share with others of it at least one group that is not degenerate."""
        members = sorted(map(int, clique))
        doubted = set(members)
        groups = combinations(members, self.k)
        while doubted and (some := list(islice((g for g in groups if not doubted.isdisjoint(g)), 256))):
            array = np.array(some, np.int64)
            doubted -= set(array[self._ask(array) == Consistency.PASSED].flat)
        return np.array([member for member in members if member not in doubted], np.int64)

    def _add_groups(self, size: int, vertices: Indices, earlier: Bits, threads: int) -> None:
        def judge(batch: tuple[int, int]) -> tuple[Indices, NDArray[np.bool_]]:
            first, last = batch
            groups = np.empty((counts[first:last].sum(), size), np.int64)
            # This reads only the rows of smaller groups, which nothing marks meanwhile.
            _list_for_each(self.table, self.capacity, vertices[first:last], earlier[first:last], groups)
            return groups, self._ask(groups).astype(bool)

        counts = _list_for_each(self.table, self.capacity, vertices, earlier, np.empty((0, size), np.int64))
        cuts = np.flatnonzero(np.diff(counts.cumsum() // _BATCH_GROUPS)) + 1 if len(counts) > 1 else ()
        for groups, passed in in_threads(judge, pairwise([0, *cuts, len(vertices)]), threads):
            _mark(self.table, self.capacity, groups, passed, True)
            if size in self.checked:
                self.checked[size] += len(groups)

    def _groups(self, size: int, vertex: int, others: Bits) -> Indices:
        found = _list_groups(self.table, self.capacity, vertex, others, np.empty((0, size), np.int64))
        groups = np.empty((found, size), np.int64)
        _list_groups(self.table, self.capacity, vertex, others, groups)
        return groups

    def _ask(self, groups: Indices) -> NDArray[Any]:
        asked, size = groups.shape
        if size not in self._checks or not asked:
            return np.ones(asked, bool)
        answers = np.asarray(self._checks[size](groups))
        if answers.shape != (asked,) or answers.dtype.kind not in "biu":
            raise InputError(
                f"the check for groups of {size} must give one boolean or Consistency for each of its "
                f"{asked} groups, not {answers.dtype} of shape {answers.shape}"
            )
        return answers


@kernel
def _linked(table: Bits, capacity: int, groups: Indices) -> NDArray[np.bool_]:
    size = groups.shape[1]
    linked = np.empty(len(groups), np.bool_)
    for group in range(len(groups)):
        a, b = groups[group, 0], groups[group, 1]
        c = groups[group, 2] if size > 2 else NONE
        d = groups[group, 3] if size > 3 else NONE
        linked[group] = table[row_of(capacity, b, c, d), a >> 6] >> (a & 63) & 1
    return linked


def _packed(flags: NDArray[np.bool_]) -> Bits:
    return np.packbits(flags, bitorder="little").view("<i8")
