"""From what a modem measures to the filter's `Range`, for devices, bridges and logs alike. No I/O, no clock.

A travel time needs the sound speed and the beacon's turnaround. A bearing needs the vehicle's attitude.
"""

import bisect
import math
from collections import deque
from collections.abc import Mapping
from operator import itemgetter
from typing import NamedTuple

from msgspec.structs import replace

from gkcm.core.measurements import Odometry, Range
from gkcm.core.settings import BeaconSettings
from gkcm.drivers.events import Bearing, Heading, Tilt, TravelTime
from gkcm.drivers.sensors.mounting import world_from_body, wrap

UNNAMED = "unnamed"  # the beacon of a range that names none

_STALE_S = 1.5  # an attitude that is further from a bearing in time says nothing of it
_SPACING_S = 0.04  # closer attitudes are not kept, so that a fast compass cannot crowd out the old ones
_KEPT = 1500  # attitudes, which span a minute or more: longer than any acoustic exchange
_VAGUEST_RAD = 0.5  # an azimuth with a larger sigma is too far from Gaussian to be of use


class Ranging(NamedTuple):
    sound_speed_mps: float
    beacons: Mapping[str, BeaconSettings]

    def range_m(self, beacon: str, one_way_s: float, turnaround_s: float | None) -> float:
        """`turnaround_s` was taken off the round trip, and the beacon's own `turnaround_ms` replaces it.

        It is None for a signal that only came one way.
        """
        own_ms = self.beacons[beacon].turnaround_ms if beacon in self.beacons else None
        if own_ms is not None and turnaround_s is not None:
            one_way_s += (turnaround_s - own_ms / 1000) / 2
        return one_way_s * self.sound_speed_mps

    def range_of(self, event: TravelTime) -> Range:
        return Range(
            event.t, event.beacon, self.range_m(event.beacon, event.travel_time_s, event.turnaround_s)
        )


class _Series:
    """Angles that are sampled in time order. `most` bounds how many are kept."""

    def __init__(self, most: int | None) -> None:
        self._samples: deque[tuple[float, tuple[float, ...]]] = deque(maxlen=most)

    def add(self, t: float, *angles: float) -> None:
        if not math.isfinite(t + sum(angles)):
            return
        if self._samples and t < self._samples[-1][0] - _STALE_S:
            self._samples.clear()  # the clock has stepped back
        if not self._samples or t >= self._samples[-1][0] + _SPACING_S:
            self._samples.append((t, angles))

    def clear(self) -> None:
        self._samples.clear()

    def at(self, t: float) -> list[float] | None:
        """Interpolated. Past the newest sample the motion goes on for one more interval."""
        if not self._samples:
            return None
        index = min(bisect.bisect(self._samples, t, key=itemgetter(0)), len(self._samples) - 1)
        (start_t, start), (end_t, end) = self._samples[max(index - 1, 0)], self._samples[index]
        if min(abs(t - start_t), abs(t - end_t)) > _STALE_S:
            return None
        share = min((t - start_t) / (end_t - start_t), 2.0) if end_t > start_t else 0.0
        return [a + share * wrap(b - a) for a, b in zip(start, end, strict=True)]


class Attitudes:
    """The vehicle's recent tilt and yaw, by which its bearings are levelled."""

    def __init__(self, *, keep_all: bool = False) -> None:
        self._tilts = _Series(None if keep_all else _KEPT)
        self._yaws = _Series(None if keep_all else _KEPT)
        self._epoch = 0

    def add_tilt(self, t: float, tilt: Tilt) -> None:
        self._tilts.add(t, *tilt)

    def add(self, message: Odometry | Heading) -> None:
        """The yaw is the odometry's, since that is the one to which the filter adds the azimuth."""
        if isinstance(message, Odometry):
            if message.epoch != self._epoch:
                self._yaws.clear()
                self._epoch = message.epoch
            self._yaws.add(message.t, message.yaw)
        elif message.pitch is not None:
            self.add_tilt(message.t, (message.roll or 0.0, message.pitch))

    def with_bearing(self, heard: Range, bearing: Bearing | None, later_s: float = 0.0) -> Range:
        """The range with its azimuth, or as it is if the bearing is of no use.

        The bearing was measured `later_s` after the range's time. The azimuth counts from the bow as it lay
        at the range's time, so the turn between the two is added.
        """
        if bearing is None:
            return heard
        arrived_t = heard.t + later_s
        roll, pitch = (0.0, 0.0) if bearing.is_level else self._tilts.at(arrived_t) or bearing.tilt or (0, 0)
        before, after = self._yaws.at(heard.t), self._yaws.at(arrived_t)
        turn = after[0] - before[0] if before and after else 0.0
        ahead, to_port, _ = world_from_body(bearing.direction, roll, pitch, turn)
        level = math.hypot(ahead, to_port)  # the steeper the arrival, the less it says of the azimuth
        if not bearing.sigma_rad < _VAGUEST_RAD * level:
            return heard
        return replace(
            heard, azimuth_rad=math.atan2(to_port, ahead), azimuth_sigma_rad=bearing.sigma_rad / level
        )
