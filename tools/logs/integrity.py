"""How long the live position had each integrity."""

from collections import defaultdict
from collections.abc import Callable

from gkcm.core.measurements import Integrity, Position
from gkcm.core.tuning import LEAP_S
from gkcm.onboard.messages import Pose

# Looking at the position for each pose of a long log would cost more than judging its ranges does.
_LEAST_INTERVAL_S = 1.0
_INTERVAL_SHARE = 0.003  # of the time so far


class IntegrityTally:
    def __init__(self) -> None:
        self.seconds: dict[Integrity, float] = defaultdict(float)
        self._last: tuple[float, Integrity] | None = None
        self._interval_s = _LEAST_INTERVAL_S

    def add(self, t: float, look: Callable[[], Position | Pose | None]) -> None:
        """The filter has just been given a pose of this time. `look` gives its position."""
        if (self._last and 0 <= t - self._last[0] < self._interval_s) or not (position := look()):
            return
        if self._last and 0 < position.t - self._last[0] < LEAP_S:
            self.seconds[self._last[1]] += position.t - self._last[0]
        self._last = position.t, position.integrity
        self._interval_s = max(_LEAST_INTERVAL_S, _INTERVAL_SHARE * sum(self.seconds.values()))
