"""A bounded hypergraph over the latest ranges, with its largest clique kept up to date.

This is the paper's incremental GkCM. A new range adds its edges through the hierarchy of checks, and the
heuristic search runs through it. When the graph is full, the oldest range makes room.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from msgspec import Struct, field

from gkcm.core.consistency.clique import IncrementalClique, max_clique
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
        self._remove([vertex for vertex, serial in self.serials.items() if serial not in serials])

    def add(self, serials: Sequence[int], records: Table) -> bool:
        """Add some ranges, and say whether the last is in the largest clique."""
        state = self._state
        self._remove(list(state.serials)[: max(len(state.serials) + len(serials) - len(self.records), 0)])
        vertices = [vertex for vertex in range(len(self.records)) if vertex not in state.serials][
            : len(serials)
        ]
        self.records[vertices] = records
        state.serials.update(zip(vertices, serials, strict=True))
        if vertices[-1] not in self._search.add(*vertices):
            # A search from the new range alone can be led off by chance edges, so the others try too.
            self._search.clique = max(self._search.clique, max_clique(self._graph), key=len)
        state.clique, state.records = self._search.clique.tolist(), self.records.tobytes()
        return vertices[-1] in state.clique

    def clique(self) -> list[int]:
        """The ranges of the largest clique. One that is only in degenerate groups is deferred, and left
        out."""
        return [self.serials[vertex] for vertex in self._graph.confirmed(self._state.clique).tolist()]

    def _remove(self, vertices: list[int]) -> None:
        if vertices:
            self._state.clique = self._search.remove(*vertices).tolist()
        for vertex in vertices:
            del self._state.serials[vertex]
