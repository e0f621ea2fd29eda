"""Gives an input's time in UTC, where its clock is known. No I/O and no clock."""

import math

UNIX_TIMES_S = (1e9, 4e9)  # from 2001 to 2096. No monotonic clock reads this, and no unset wall clock does.
_EARLY_S, _LATE_S = 1.0, 5.0  # by which a stamp on the host's clock may lead or trail its arrival


class UtcTie:
    """Two clocks are known: Unix time, and the host's monotonic clock once its wall clock has been set.

    `on_host_clock` says that the inputs begin on the host's clock, as those of the device daemons do.
    """

    def __init__(self, on_host_clock: bool) -> None:
        self.wall_offset_s = math.nan  # the host's wall clock less its monotonic clock
        self._on_host_clock = on_host_clock
        self._last_t = -math.inf

    def note(self, t: float, now: float) -> None:
        """A pose of time `t` has arrived at `now`. One that has waited in a queue stays on its clock."""
        is_waiting = self._on_host_clock and t >= self._last_t
        self._on_host_clock = now - t > -_EARLY_S and (now - t < _LATE_S or is_waiting)
        self._last_t = t

    def utc_s(self, t: float) -> float | None:
        earliest_s, latest_s = UNIX_TIMES_S
        utc_s = t + self.wall_offset_s if self._on_host_clock else t
        return utc_s if earliest_s < utc_s < latest_s else None
