"""One beacon's ranges in time order, with every fit to them kept row for row.

It holds `window` decided ranges and `max_deferred` pending ones. The newest half window stays whatever its
fate, as the evidence from which a rival clique could form. Of the rest, rejected ranges go first, then ranges
that add no geometry, so an hour of hovering cannot flush out the spread of places that fixes the beacon.
"""

import math

import numpy as np

from gkcm.core.hypothesis import Hypothesis
from gkcm.core.jit import kernel
from gkcm.core.rows import ACCEPTED, ID, PENDING, RANGE, ROW_COLUMNS, STATUS, T, Table, X, Y, shift_origin
from gkcm.core.settings import FilterSettings
from gkcm.core.smoother import BEACON_X, BEACON_Y, MEMBER, SURVEY_X, SURVEY_Y

_NEW_GEOMETRY = 0.02  # two places nearer than this share of the range see the beacon alike


@kernel
def _least_useful(rows: Table, n: int, protected: int, oldest_t: float) -> int:
    """The decided row to drop, or -1 if `protected` decided rows are all there is and none is too old."""
    end = n
    while end > 0 and protected > 0:
        end -= 1
        protected -= rows[end, STATUS] != PENDING
    first, previous, redundant = -1, -1, -1
    for i in range(n):
        if rows[i, STATUS] == PENDING:
            continue
        if rows[i, T] < oldest_t or (i < end and rows[i, STATUS] != ACCEPTED):
            return i
        if i >= end:
            break
        if first < 0:
            first = i
        elif redundant < 0:
            apart = math.hypot(rows[i, X] - rows[previous, X], rows[i, Y] - rows[previous, Y])
            if apart < _NEW_GEOMETRY * rows[i, RANGE]:
                redundant = i
        previous = i
    return first if redundant < 0 else redundant


class Window:
    def __init__(self, settings: FilterSettings) -> None:
        self._settings = settings
        self.rows = np.full((settings.window + settings.max_deferred + 2, ROW_COLUMNS), 0.0)
        self.n = 0
        self.pending = 0
        self.trusted: list[Hypothesis] = []  # none, or the fit that judges and perhaps its mirror image
        self.candidates: list[Hypothesis] = []

    def insert(self, row: list[float]) -> int:
        """Add a pending range. The caller sees to it that no more than `max_deferred` were pending."""
        rows, n = self.rows, self.n
        i = n
        if n and row[T] < rows[n - 1, T]:
            i = int(np.searchsorted(rows[:n, T], row[T], side="right"))
            rows[i + 1 : n + 1] = rows[i:n]
        rows[i] = row
        source = max(i - 1, 0)  # the new row starts from its neighbour's estimate
        for hypothesis in self.trusted + self.candidates:
            hypothesis.fit[source + 1 : n + 1] = hypothesis.fit[source:n]
            hypothesis.fit[i, MEMBER] = 0
        self.n += 1
        self.pending += 1
        return i

    def decide(self, i: int, status: float) -> None:
        self.pending -= bool(self.rows[i, STATUS] == PENDING)
        self.rows[i, STATUS] = status
        for hypothesis in self.trusted:
            hypothesis.fit[i, MEMBER] = status == ACCEPTED

    def remove(self, i: int) -> None:
        self.pending -= bool(self.rows[i, STATUS] == PENDING)
        self.n = n = self.n - 1
        self.rows[i:n] = self.rows[i + 1 : n + 1]
        for hypothesis in self.trusted + self.candidates:
            hypothesis.fit[i:n] = hypothesis.fit[i + 1 : n + 1]

    def trim(self, now: float) -> None:
        """Drop the decided ranges that are too old or too many."""
        size, oldest_t = self._settings.window, now - self._settings.max_age_s
        while self.n - self.pending > size:
            self.remove(_least_useful(self.rows, self.n, size // 2, oldest_t))
        while self.n and self.rows[0, T] < oldest_t and self.rows[0, STATUS] != PENDING:
            self.remove(0)

    def find(self, id: int) -> int | None:
        """The newest row with that id."""
        found = np.flatnonzero(self.rows[: self.n, ID] == id)
        return int(found[-1]) if len(found) else None

    def with_status(self, status: float) -> list[int]:
        return np.flatnonzero(self.rows[: self.n, STATUS] == status).tolist()

    def shift_origin(self, pose: Table) -> None:
        shift_origin(self.rows[: self.n], pose)
        for hypothesis in self.trusted + self.candidates:
            hypothesis.fit[: self.n, BEACON_X : BEACON_Y + 1] -= pose[X : Y + 1]
            hypothesis.model[SURVEY_X : SURVEY_Y + 1] -= pose[X : Y + 1]
