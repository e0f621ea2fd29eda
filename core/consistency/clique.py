"""Maximum cliques of a k-uniform hypergraph (Forsgren et al., Algorithms 1 and 2).

Both searches hold a clique and its candidates, the vertices that could each join it. When one joins, the
candidates are intersected with the row of every group of k - 1 that it completes. The paper's test that R
lies within E(q) is thus a run of ANDs.

We depart from the paper in how a branch is chosen and cut. Two candidates are linked if both can join
together. The heuristic takes the candidate with the most links among those left, where the paper ranks them
once for each start. The exact search colours the links greedily, as Tomita's does for graphs: a clique has
at most one vertex of each colour, which bounds it far better than degrees do.

A start's result does not depend on the size to beat, unless it cannot beat it, and ties go to the earliest
start. So threads need share nothing, and any number of them gives the same clique.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gkcm.core.consistency.hypergraph import Hypergraph, in_threads, row_of
from gkcm.core.numerics.bitset import (
    NONE,
    Bits,
    Indices,
    after,
    assign,
    count,
    discard,
    integer,
    intersect,
    subroutine,
)
from gkcm.core.numerics.jit import kernel

Stored = tuple[Bits, int, int, Bits]  # a graph's table, capacity and k, and a bitset to work in

_BREADTH = 4  # second vertices that the heuristic tries from each start; the paper tries one
_WAVE = 16  # starts that the exact search shares among threads at a time


def greedy(choose: Callable[..., int], narrow: Callable[..., bool]) -> Callable[..., int]:
    """The greedy search, for a graph that is stored or one that checks groups only when asked.

    `choose(graph, members, size, candidates)` names the candidate to try next, or NONE to stop.
    `narrow(graph, members, size, a, b, c, candidates)` drops the candidates that disagree with a, b and c, of
    which c is the one being tried and a and b may be NONE. It returns False if c cannot join after all.
    """

    @subroutine
    def grow(
        graph: Any, k: int, members: Indices, size: int, candidates: Bits, kept: Bits, floor: int
    ) -> int:
        """Extend members[:size] until it is maximal, fills `members` or cannot exceed `floor`."""
        while size < len(members) and size + count(candidates) > floor:
            vertex = choose(graph, members, size, candidates)
            if vertex < 0:
                break
            discard(candidates, vertex)
            assign(kept, candidates)
            partners = min(k - 2, size)
            joins = True
            for i in range(size if partners > 0 else 1):
                a = members[i] if partners > 0 else NONE
                for j in range(i if partners > 1 else 1):
                    b = members[j] if partners > 1 else NONE
                    joins = joins and narrow(graph, members, size, a, b, vertex, kept)
            if joins:
                assign(candidates, kept)
                members[size] = vertex
                size += 1
        return size

    return grow


@subroutine
def _cut_links(graph: Stored, members: Indices, size: int, vertex: int, links: Bits) -> None:
    """Keep in `links` what agrees with every group that holds `vertex` and the newest member."""
    table, capacity, k, _ = graph
    if k == 2 or size == 0:
        intersect(links, table[vertex])
    elif k == 3 or size == 1:
        intersect(links, table[row_of(capacity, members[size - 1], vertex, NONE)])
    else:
        for i in range(size - 1):
            intersect(links, table[row_of(capacity, members[i], members[size - 1], vertex)])


@subroutine
def _most_linked(graph: Stored, members: Indices, size: int, candidates: Bits) -> int:
    table, capacity, k, links = graph
    best, most = NONE, -1
    vertex = after(candidates, NONE)
    while vertex >= 0:
        assign(links, candidates)
        _cut_links(graph, members, size, vertex, links)
        if k == 3:
            for i in range(size - 1):
                intersect(links, table[row_of(capacity, members[i], vertex, NONE)])
        if count(links) > most:
            best, most = vertex, count(links)
        vertex = after(candidates, vertex)
    return best


@subroutine
def _look_up(graph: Stored, _members: Indices, _size: int, a: int, b: int, c: int, candidates: Bits) -> bool:
    intersect(candidates, graph[0][row_of(graph[1], a, b, c)])
    return True


_grow = greedy(_most_linked, _look_up)


@kernel
def _heuristic(
    table: Bits, capacity: int, k: int, among: Bits, starts: Indices, floor: int, best: Indices, breadth: int
) -> tuple[int, int]:
    """Write the largest clique found above `floor` to `best`. Give its size and the index of its start."""
    graph = (table, capacity, k, among.copy())
    untried, candidates, kept = among.copy(), among.copy(), among.copy()
    members = np.empty(capacity, np.int64)
    one, two = integer(1), integer(2)
    winner = -1
    for index in range(len(starts)):
        start = members[0] = starts[index]
        assign(untried, among)
        intersect(untried, table[start])
        for _ in range(breadth):
            if 1 + count(untried) <= floor:
                break
            second = members[1] = _most_linked(graph, members, one, untried)
            discard(untried, second)
            assign(candidates, untried)
            _cut_links(graph, members, one, second, candidates)
            size = _grow(graph, k, members, two, candidates, kept, floor)
            if size > floor:
                floor, winner = size, index
                assign(best[:size], members)
    return floor, winner


@subroutine
def _branches(links: Bits, candidates: Bits, free_colours: int, branches: Bits, colour: Bits) -> None:
    """The candidates left once that many colours are used. A larger clique must hold one of them."""
    assign(branches, candidates)
    for _ in range(free_colours):
        assign(colour, branches)
        vertex = after(colour, NONE)
        while vertex >= 0:
            discard(branches, vertex)
            for word in range(len(colour)):
                colour[word] &= ~links[vertex, word]
            vertex = after(colour, vertex)


@kernel
def _exact(table: Bits, capacity: int, k: int, candidates_of_start: Bits, start: int, floor: int) -> Indices:
    """The largest clique of `start` and its candidates, if one is larger than `floor`."""
    words, deepest = len(candidates_of_start), count(candidates_of_start) + 2
    scratch = candidates_of_start.copy()
    graph = (table, capacity, k, scratch)
    # Entry s of each of these belongs to the clique members[:s].
    candidates, branches = np.empty((deepest, words), np.int64), np.empty((deepest, words), np.int64)
    links = np.empty((deepest if k > 2 else 0, capacity, words), np.int64)
    members, best = np.empty(deepest, np.int64), np.empty(deepest, np.int64)
    found = 0
    members[0] = start
    assign(candidates[1], candidates_of_start)
    size, entered = integer(1), True
    while size > 0:
        if entered:
            if size > floor:
                floor = found = size
                assign(best, members)
            if size + count(candidates[size]) <= floor:
                size, entered = size - 1, False
                continue
            vertex = after(candidates[size], NONE)
            while k > 2 and vertex >= 0:
                assign(links[size, vertex], links[size - 1, vertex] if size > 1 else table[vertex])
                _cut_links(graph, members, size, vertex, links[size, vertex])
                vertex = after(candidates[size], vertex)
            linked = links[size] if k > 2 else table
            _branches(linked, candidates[size], floor - size, branches[size], scratch)
        vertex = after(branches[size], NONE)
        entered = vertex >= 0 and size + count(candidates[size]) > floor
        if entered:
            discard(branches[size], vertex)
            discard(candidates[size], vertex)
            assign(candidates[size + 1], candidates[size])
            intersect(candidates[size + 1], links[size, vertex] if k > 2 else table[vertex])
            members[size] = vertex
        size += 1 if entered else -1
    return best[:found]


def _search(
    graph: Hypergraph, among: Bits, starts: Indices, floor: int, exact: bool, threads: int
) -> Indices:
    """The best clique above `floor` that holds one of `starts`, or none."""
    table, capacity, k = graph.table, graph.capacity, graph.k
    floor = max(floor, k - 1)

    def guess(first: int) -> tuple[int, int, Indices]:
        share, best = starts[first::threads].copy(), np.empty(capacity, np.int64)
        breadth = _BREADTH if len(starts) > 1 else _BREADTH**2
        size, index = _heuristic(table, capacity, k, among, share, floor, best, breadth)
        return -size, first + index * threads, best[: size if index >= 0 else 0]

    clique = min(in_threads(guess, range(threads), threads), key=lambda result: result[:2])[2]
    if exact:
        # The fewest links first, so that the long searches are over a set that the others have thinned.
        order = sorted(starts.tolist(), key=lambda start: np.unpackbits(table[start].view(np.uint8)).sum())
        left, branches = among.copy(), []
        for start in order:
            left.view(np.uint64)[start >> 6] &= ~np.uint64(1 << (start & 63))
            branches.append((left & table[start], start))
        # The size to beat is raised only between waves of a fixed length, whatever the threads.
        for first in range(0, len(branches), _WAVE):
            size = max(floor, len(clique))
            wave = [(table, capacity, k, *branch, size) for branch in branches[first : first + _WAVE]]
            clique = max(clique, *in_threads(lambda arguments: _exact(*arguments), wave, threads), key=len)
    return np.sort(clique)


def max_clique(
    graph: Hypergraph, *, exact: bool = False, threads: int = 1, among: Iterable[int] | None = None
) -> Indices:
    """The vertices of the largest clique, ascending; empty if the graph has no edge.

    The heuristic always gives a clique, but can miss the largest. The exact search can take exponential time
    on a dense graph. `among` confines the search to those vertices.
    """
    vertices = graph.vertices if among is None else np.unique(np.fromiter(among, np.int64))
    return _search(graph, graph.bits(vertices), vertices, 0, exact, threads)


class IncrementalClique:
    """The largest clique of a graph, kept up to date as vertices come and go.

    A new vertex can only better the clique by being in the new one, so only it is searched from (Chang et
    al.). With `exact`, the size is always that of the batch search.
    """

    def __init__(self, graph: Hypergraph, *, exact: bool = False) -> None:
        self.graph = graph
        self._exact = exact
        self.clique = max_clique(graph, exact=exact)

    def add(self, vertex: int, *others: int) -> Indices:
        graph = self.graph
        graph.add(vertex, *others)
        start = np.array([vertex, *others], np.int64)
        if others:
            found = _search(graph, graph.bits(graph.vertices), start, len(self.clique), self._exact, 1)
            self.clique = max(self.clique, found, key=len)
            return self.clique
        options = [self.clique]
        if len(self.clique) and not self._exact:  # the greedy search might wander off the present clique
            options.append(_search(graph, graph.bits(self.clique), start, len(self.clique), False, 1))
        if len(options[-1]) == len(self.clique):
            options.append(_search(graph, graph.table[vertex], start, len(self.clique), self._exact, 1))
        self.clique = max(options, key=len)
        return self.clique

    def remove(self, vertex: int, *others: int) -> Indices:
        graph = self.graph
        graph.remove(vertex, *others)
        rest = np.array([each for each in self.clique.tolist() if each in graph], np.int64)
        if len(rest) < len(self.clique):
            other = _search(graph, graph.bits(graph.vertices), graph.vertices, len(rest), self._exact, 1)
            self.clique = other if len(other) or len(rest) < graph.k else rest
        return self.clique
