"""Decides whether to believe a sensor's time stamp. A leap is believed only when later stamps confirm it."""

from msgspec import Struct

_LEAST_LEAP_S = 1.0
_LEAP_INTERVALS = 3.0  # two messages may be lost without making the next a leap
_FIRST_LEAP_S = 60.0  # before the sensor's rate is known
_LONGEST_GAP_S = 3600.0  # a longer leap, with no other input meanwhile, is a step of the clock
# A step must last for this long and this many messages, which a few that are sent again late do not.
_STEP_S = 5.0
_STEP_MESSAGES = 5


class Timeline(Struct):
    """One sensor's stamps. A Struct, so that a checkpoint carries it as it is."""

    t: float | None = None  # the last that was believed
    interval_s: float | None = None
    strays: int = 0  # how many in a row have not been believed, each later than the one before
    first_stray_t: float = 0.0
    last_stray_t: float = 0.0
    reached_t: float | None = None  # how far other inputs have followed the clock since `t`

    def note_time(self, t: float) -> None:
        """Another input has this time. While those go on, this sensor's silence is a gap, however long."""
        if self.t is not None and 0 < t - (self.reached_t or self.t) <= _LONGEST_GAP_S:
            self.reached_t = t

    def elapsed_s(self, t: float) -> float | None:
        """The time that has passed since the last believed stamp, or None if this one is not believed."""
        if self.t is None:
            self.t = t
            return 0.0
        elapsed_s = interval_s = t - self.t
        if self.interval_s is None:
            leap_s = longest_gap_s = _FIRST_LEAP_S
        else:
            leap_s, longest_gap_s = max(_LEAST_LEAP_S, _LEAP_INTERVALS * self.interval_s), _LONGEST_GAP_S
        if not 0 <= elapsed_s <= leap_s:
            if not self.strays or not 0 < t - self.last_stray_t <= _LONGEST_GAP_S:
                self.strays, self.first_stray_t = 0, t
            self.strays += 1
            interval_s, self.last_stray_t = t - self.last_stray_t, t
            if not 0 < self.first_stray_t - self.t <= longest_gap_s + (self.reached_t or self.t) - self.t:
                elapsed_s = t - self.first_stray_t
                if elapsed_s < _STEP_S or self.strays < _STEP_MESSAGES:
                    return None
            elif self.strays < 2:
                return None
        self.t, self.interval_s, self.strays = t, interval_s or self.interval_s, 0
        self.reached_t = None
        return elapsed_s
