"""A bounded hypergraph over the latest ranges, with its largest clique kept up to date.

This is the paper's incremental GkCM. A new range adds its edges through the hierarchy of checks, and the
heuristic search runs through it. When the graph is full, the oldest range makes room.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from msgspec import Struct, field

from gkcm.core.consistency.clique import IncrementalClique
from gkcm.core.consistency.hypergraph import Check, Hypergraph
from gkcm.core.numerics.records import Table


class GraphState(Struct):
    """What is stored of a live graph. Its edges follow from its vertices."""

    serials: dict[int, int] = field(default_factory=dict)  # Of the range at each vertex, the oldest first.
    records: bytes = b""  # The table that the checks read.
    clique: list[int] = field(default_factory=list)


class LiveGraph:
    def __init__(
        self, records: Table, make_checks: Callable[[Table], Mapping[int, Check]], state: GraphState
    ) -> None:
        """`records` is a blank table with a record for each vertex. `state` is kept up to date."""
        self.records, self._state = records, state
        if len(state.records) != records.nbytes:
            state.serials, state.clique = {}, []
        else:
            records.view(np.uint8)[:] = np.frombuffer(state.records, np.uint8)
        self._graph = Hypergraph(make_checks(records), len(records))
        if state.serials:
            self._graph.add(*state.serials)
        self._search = IncrementalClique(self._graph)
        self._search.clique = np.array(state.clique, np.int64)

    @property
    def serials(self) -> Mapping[int, int]:
        return self._state.serials

    def keep(self, serials: Collection[int]) -> None:
        """Remove every range but these."""
        for vertex in [vertex for vertex, serial in self.serials.items() if serial not in serials]:
            self._remove(vertex)

    def add(self, serial: int, record: np.void) -> bool:
        """Add a range, and say whether it is in the largest clique."""
        state = self._state
        if len(state.serials) == len(self.records):
            self._remove(next(iter(state.serials)))
        vertex = min(set(range(len(self.records))) - state.serials.keys())
        self.records[vertex], state.serials[vertex] = record, serial
        state.clique, state.records = self._search.add(vertex).tolist(), self.records.tobytes()
        return vertex in state.clique

    def clique(self) -> list[int]:
        """The ranges of the largest clique. One that is only in degenerate groups is deferred, and left
        out."""
        return [self.serials[vertex] for vertex in self._graph.confirmed(self._state.clique).tolist()]

    def _remove(self, vertex: int) -> None:
        del self._state.serials[vertex]
        self._state.clique = self._search.remove(vertex).tolist()
