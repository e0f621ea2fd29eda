"""How long the live position had each integrity, and the looks at it from which that is known."""

from collections import defaultdict
from collections.abc import Callable

from gkcm.core.limits import LEAP_S
from gkcm.core.measurements import Integrity, Position
from gkcm.onboard.messages import Pose

# Looking at the position for each pose of a long log would cost more than judging its ranges does.
_LEAST_INTERVAL_S = 1.0
_INTERVAL_SHARE = 0.003  # of the time so far


class IntegrityTally:
    def __init__(self) -> None:
        self.seconds: dict[Integrity, float] = defaultdict(float)
        self.looks: list[Position | Pose] = []
        self._interval_s = _LEAST_INTERVAL_S

    def add(self, t: float, look: Callable[[], Position | Pose | None]) -> None:
        """The filter has just been given a pose of this time. `look` gives its position."""
        last = self.looks[-1] if self.looks else None
        if (last and 0 <= t - last.t < self._interval_s) or not (position := look()):
            return
        if last and 0 < position.t - last.t < LEAP_S:
            self.seconds[last.integrity] += position.t - last.t
        self.looks.append(position)
        self._interval_s = max(_LEAST_INTERVAL_S, _INTERVAL_SHARE * sum(self.seconds.values()))
