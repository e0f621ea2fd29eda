"""Tells whether the filter keeps up with its inputs. No I/O and no clock."""

from gkcm.core.settings import FilterSettings

_WINDOW_S = 10.0
_MOST_LOAD = 0.8  # beyond which a burst of work is caught up with only slowly, or never


class Pace:
    """The load is the time spent on the inputs over the time that they span, by their own stamps.

    So a log that is played fast, or a backlog that is being caught up with, is no overload.
    """

    def __init__(self, now: float) -> None:
        self._since = now
        self._since_t: float | None = None
        self._busy_s = self._load = 0.0

    def add_work(self, busy_s: float) -> None:
        self._busy_s += busy_s

    def update(self, now: float, t: float | None) -> None:
        """`t` is the time of the newest pose."""
        if self._since_t is not None and now - self._since < _WINDOW_S:
            return
        is_busy = self._busy_s > _MOST_LOAD * (now - self._since)
        if is_busy and t is not None and self._since_t is not None and t > self._since_t:
            self._load = self._busy_s / (t - self._since_t)
        elif not is_busy:
            self._load = 0.0
        self._since, self._since_t, self._busy_s = now, t, 0.0

    def advice(self, settings: FilterSettings, beacons: int) -> list[str]:
        if self._load <= _MOST_LOAD:
            return []
        return [
            f"the filter {'cannot keep' if self._load > 1 else 'barely keeps'} up: its inputs take "
            f"{self._load:.2g} times as long to filter as to arrive. It follows {beacons} beacons: lower "
            f"filter.max_beacons from {settings.max_beacons}, survey the beacons, ping less often, "
            "send fewer poses, or leave it more of the processor"
        ]
