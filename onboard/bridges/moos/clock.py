"""Between the mission's clock and the filter's. No I/O.

A MOOS time is the Unix time of the database's computer, multiplied by the mission's time warp. Vehicles move
by that clock, so the filter is given its seconds: the host's monotonic clock, multiplied by the warp. That
never steps, is the same after a restart of the bridge, and without a warp is also the clock of the devices.
"""

import math
import statistics
from collections import deque

_MOST_WARP = 1000.0
_WARP_PLACES = 2
_NO_WARP = 0.2  # a ratio of the clocks that is this near to 1 is a wrong date, or a late answer
_STEP_S = 0.05  # a smaller change of the database's clock is not followed
_RATES = 3  # whose median a step cannot move


class MissionClock:
    def __init__(self) -> None:
        self.warp = 1.0
        self._offset_s: float | None = None  # the mission's time less the filter's
        self._told: tuple[float, float] | None = None  # the database's last time, and the host's then
        self._rates: deque[float] = deque(maxlen=_RATES)

    def filter_time(self, mission_s: float) -> float:
        return mission_s - (self._offset_s or 0.0)

    def mission_time(self, t: float) -> float:
        return t + (self._offset_s or 0.0)

    def mission_now(self, now: float) -> float:
        mission_s, told_at = self._told or (0.0, now)
        return mission_s + self.warp * (now - told_at)

    def connect(self, mission_s: float, now: float, unix_s: float) -> None:
        """The database's time at its welcome. The warp is taken from it, so that no input has to wait."""
        warp = round(mission_s / max(unix_s, 1.0), _WARP_PLACES)
        if abs(warp - 1) < _NO_WARP or not 0 < warp <= _MOST_WARP:
            warp = 1.0
        if self._offset_s is None or warp != self.warp:
            self.warp, self._offset_s = warp, mission_s - warp * now
        self._told = mission_s, now
        self._rates.clear()

    def tell(self, mission_s: float, asked_at: float, now: float) -> None:
        """The database's time at some moment between the host's `asked_at` and `now`."""
        if not math.isfinite(mission_s) or self._told is None or now <= self._told[1]:
            return
        self._rates.append((mission_s - self._told[0]) / (now - self._told[1]))
        self._told = mission_s, now
        is_unwarped = len(self._rates) == _RATES and abs(statistics.median(self._rates) - 1) < _NO_WARP
        if is_unwarped and not asked_at - _STEP_S <= self.filter_time(mission_s) <= now + _STEP_S:
            self.warp, self._offset_s = 1.0, mission_s - now  # its computer's clock has been set
