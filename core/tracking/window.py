"""The recent rows, in order of time, with what has been said of each.

A row has an index into the tables, a number that is its index plus the count of retired rows, and a serial
number that counts arrivals. Only the last stays the same when a late row is put in before it.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from gkcm.core.estimation.odometry import GIVEN_DEPTH, GIVEN_X, GIVEN_Y, GIVEN_YAW, T
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table, blank, overwrite
from gkcm.core.tracking.rows import Row

MARK_ROWS = 96  # Between two copies of a beam along the window. Rows retire this many at a time.
MOST_ROWS = 1536  # This bounds the memory.

# The latest verdict on a row. One that is UNANSWERED or DEFERRED is waiting.
UNANSWERED, DEFERRED, ACCEPTED, REJECTED, RETRACTED = range(5)


class Standing(Struct):
    serial: int = 0
    beacon: int = -1  # The number of the beacon that it names.
    answer: int = UNANSWERED
    is_held: bool = False  # It waits for a track, or for hindsight, whatever its chance.


class Heard(NamedTuple):
    """A range as it was given, for its verdicts."""

    id: int
    t: float
    name: str
    range_m: float
    sigma_m: float
    pose: tuple[float, float, float, float | None]  # The odometry's x, y, yaw and depth.

    @classmethod
    def at(cls, place: list[float], id: int, t: float, name: str, range_m: float, sigma_m: float) -> "Heard":
        yaw, depth = math.remainder(place[GIVEN_YAW], math.tau), place[GIVEN_DEPTH]
        pose = place[GIVEN_X], place[GIVEN_Y], yaw, None if math.isnan(depth) else depth
        return cls(id, t, name, range_m, sigma_m, pose)


def make_room(table: Table, record: type[Struct], index: int, count: int) -> Table:
    """The table, or a longer one, with a blank record put in at `index` among the first `count`."""
    if count == len(table):
        longer = blank(record, count + MARK_ROWS)
        overwrite(longer[:count], table)
        table = longer
    if index < count:
        overwrite(table[index + 1 : count + 1], table[index:count])
        overwrite(table[index : index + 1], blank(record, 1))
    return table


def drop_first(table: Table, record: type[Struct], gone: int, count: int) -> None:
    overwrite(table[: count - gone], table[gone:count])
    overwrite(table[count - gone : count], blank(record, gone))


class Window:
    def __init__(self) -> None:
        self.rows, self.standings = blank(Row, 0), blank(Standing, 0)
        self.heard: list[Heard | None] = []
        self.times: list[float] = []  # On the track's clock.
        self.first = 0  # The number of rows[0].
        self.next_serial = 0
        self.slots = 0

    def __len__(self) -> int:
        return len(self.times)

    @property
    def end(self) -> int:
        return self.first + len(self.times)

    def insert(self, row: Row, standing: Standing, heard: Heard | None) -> int:
        """Put a row in its place in time, and give its index."""
        index = count = len(self.times)
        while index and self.times[index - 1] > row.track[T]:
            index -= 1
        self.rows = make_room(self.rows, Row, index, count)
        self.standings = make_room(self.standings, Standing, index, count)
        standing.serial, self.next_serial = self.next_serial, self.next_serial + 1
        self.rows[index], self.standings[index] = astuple(row), astuple(standing)
        self.heard.insert(index, heard)
        self.times.insert(index, row.track[T])
        return index

    def load(self, rows: Table, standings: Table, heard: list[Heard | None]) -> None:
        self.rows, self.standings, self.heard, self.times = (
            rows,
            standings,
            heard,
            rows["track"][:, T].tolist(),
        )

    def retire(self, gone: int) -> None:
        drop_first(self.rows, Row, gone, len(self))
        drop_first(self.standings, Standing, gone, len(self))
        del self.heard[:gone], self.times[:gone]
        self.first += gone

    def range_at(self, index: int) -> Heard:
        heard = self.heard[index]
        assert heard is not None
        return heard

    def of(self, beacon: int) -> Indices:
        """The indices of a beacon's ranges."""
        return (self.standings["beacon"] == beacon).nonzero()[0]

    def waiting(self, beacon: int) -> Indices:
        return ((self.standings["beacon"] == beacon) & (self.standings["answer"] <= DEFERRED)).nonzero()[0]

    def serials(self, indices: Indices) -> Indices:
        serials: Indices = self.standings["serial"][indices]
        return serials

    def among(self, indices: Indices, serials: list[int]) -> Indices:
        """Where in `indices` the rows with these serial numbers are."""
        wanted = set(serials)
        return np.array(
            [k for k, each in enumerate(self.serials(indices).tolist()) if each in wanted], np.int64
        )
