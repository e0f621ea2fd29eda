"""Gathers a pose from its parts, which MOOS posts as separate variables. No I/O and no clock."""

import math

from gkcm.core.measurements import Odometry
from gkcm.drivers.sensors.mounting import yaw_from_heading
from gkcm.onboard.bridges.moos.reports import BURST_S

_PLACE = {"x", "y"}
_WAIT_S = 0.05  # on the host's clock, for the heading and the depth that go with a place
_SPACING_S = 0.045  # the filter gains nothing from more than 20 poses a second


class PoseParts:
    """The parts are `x`, `y`, `heading` and `depth`. One that is not posted again keeps its value."""

    def __init__(self) -> None:
        self._values: dict[str, float] = {}
        self._times: dict[str, float] = {}
        self._moved: set[str] = set()  # the coordinates that no pose has used yet
        self._moved_at = -math.inf
        self._pose_t = -math.inf

    def hold(self, part: str, t: float, value: float) -> None:
        """Keeps a value without making a pose of it."""
        self._values[part], self._times[part] = value, t

    def take(self, part: str, t: float, value: float, now: float) -> list[Odometry]:
        poses = self._close() if self._begins_another(part, t) else []
        self.hold(part, t, value)
        if part in _PLACE:
            self._moved.add(part)
            self._moved_at = now
        return poses + self.finish(now)

    def finish(self, now: float) -> list[Odometry]:
        """The pose whose parts have all come, or have been waited for long enough."""
        if self._moved != _PLACE:
            return []
        begun_t = min(self._times["x"], self._times["y"])
        is_whole = "heading" in self._times and min(self._times.values()) >= begun_t - BURST_S
        return self._close() if is_whole or now - self._moved_at > _WAIT_S else []

    def _begins_another(self, part: str, t: float) -> bool:
        """A place goes with whichever posting of each other part is nearest to it in time."""
        if part in self._moved:
            return True
        if not _PLACE.issubset([*self._moved, part]):
            return False
        place_t = max(self._times[each] for each in self._moved)
        return abs(t - place_t) > abs(place_t - self._times.get(part, -math.inf))

    def _close(self) -> list[Odometry]:
        values, t = self._values, max(self._times[part] for part in self._moved)
        self._moved.clear()
        if not values.keys() >= {"x", "y", "heading"} or 0 <= t - self._pose_t < _SPACING_S:
            return []
        self._pose_t = t
        return [
            Odometry(t, values["x"], values["y"], yaw_from_heading(values["heading"]), values.get("depth"))
        ]
