"""What is kept of each beacon beside its states in the beam, and which beacons are kept at all."""

import math
import zlib
from collections.abc import Collection
from enum import StrEnum

from msgspec import Struct, field

from gkcm.core.consistency.live_graph import GraphState

_SILENT_PINGS = 8.0  # A beacon's claim to its place falls by e for each this many pings that it has missed.
_FIRST_INTERVAL_S = 60.0  # Between the pings of a beacon that has been heard only once.


class Life(StrEnum):
    SEARCHING = "searching"  # It has no track.
    SURVEYED = "surveyed"  # Its track comes from a survey, which its ranges have not yet borne out.
    TRACKING = "tracking"


class Candidate(Struct):
    """The best fit so far, which is too weak to be a track but may grow."""

    evidence: float
    members: list[int]  # Serial numbers.
    offset: tuple[float, float]  # From the vehicle at the first of them to the beacon.
    noise_ratio: float
    turn: int  # Of the search that found it.


class Search(Struct):
    """How the search for a beacon stands. It begins anew with each track."""

    turns: int = 0  # So far.
    rest: int = 0  # Chances to search that are still to be passed over.
    candidate: Candidate | None = None
    graph: GraphState = field(default_factory=GraphState)


class Beacon(Struct):
    name: str
    number: int  # By which its rows name it.
    first_t: float  # Of its first range,
    last_t: float  # and of its latest, on the track's clock.
    life: Life = Life.SEARCHING
    slot: int = -1
    born_t: float = -math.inf  # Of the leader's track, when that was last looked at.
    heard: int = 0
    waiting: int = 0  # Ranges that have had no last word.
    agreed: int = 0  # Ranges that the present track has accepted.
    has_backlog: bool = False  # Some ranges came before its track, and wait for hindsight.
    wait_until: int = 0  # Of nameless ranges: until this many are heard, verdicts wait for more beacons.
    declared_m: float = 0.0  # The noise of its latest range.
    search: Search = field(default_factory=Search)

    @property
    def interval_s(self) -> float:
        """The mean time between its ranges."""
        return (self.last_t - self.first_t) / max(self.heard - 1, 1) or _FIRST_INTERVAL_S

    def claim(self, t: float) -> float:
        """To its place in a full table: its count of ranges, which fades once it falls silent."""
        silent_pings = max(t - self.last_t, 0.0) / self.interval_s
        return self.heard * math.exp(-max(silent_pings / _SILENT_PINGS - 1, 0.0))


def weakest(beacons: Collection[Beacon], t: float, seed: int) -> Beacon | None:
    """The beacon that a newcomer displaces: one that has fallen silent, or else the least heard of those with
    no track. Ties are broken at random, so that a flood of false names cannot keep a true one out."""
    idle = [each for each in beacons if each.life is Life.SEARCHING or each.claim(t) < 1]
    return min(
        idle,
        key=lambda each: (each.claim(t), zlib.crc32(f"{seed}{each.name}".encode(errors="replace"))),
        default=None,
    )
