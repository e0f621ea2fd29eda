"""What a record's `health` messages tell of the vehicle's wall clock."""

from datetime import UTC, datetime

import msgspec
from msgspec import Struct

_STEP_S = 1.0  # between two messages, which is far beyond any slewing
_SAME_CLOCK_S = 10.0  # a pose this near the latest message in time is on the monotonic clock too


class _Reading(Struct):
    t: float
    utc_s: float | None = None


class WallClock:
    def __init__(self) -> None:
        self._t = 0.0
        self._offset_s: float | None = None  # UTC less the monotonic clock
        self._steps = 0
        self._has_poses = False  # on the monotonic clock

    def read(self, health: bytes) -> None:
        reading = msgspec.json.decode(health, type=_Reading)
        if reading.utc_s is not None:
            offset_s = reading.utc_s - reading.t
            self._steps += self._offset_s is not None and abs(offset_s - self._offset_s) > _STEP_S
            self._t, self._offset_s = reading.t, offset_s

    def note_pose(self, t: float) -> None:
        self._has_poses |= self._offset_s is not None and abs(t - self._t) < _SAME_CLOCK_S

    @property
    def utc_offset_s(self) -> float | None:
        """UTC less the poses' time, if they are on the monotonic clock."""
        return self._offset_s if self._has_poses else None

    def notes(self) -> list[str]:
        """The last reading is given, since a vehicle's wall clock is often set some time after it boots."""
        if self._offset_s is None:
            return []
        utc = datetime.fromtimestamp(self._t + self._offset_s, UTC).isoformat(" ", "milliseconds")
        steps = f"; steps of its wall clock before that: {self._steps}" if self._steps else ""
        return [
            f"the vehicle's monotonic clock read {self._t:.3f} s at {utc.removesuffix('+00:00')} UTC{steps}"
        ]
