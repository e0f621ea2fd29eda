"""Turns the navigator's poses into a position on the Earth that is true now, or says why there is none.

No I/O and no clock. A pose lies on the plane at the frame's origin, whose y is north only on the origin's
meridian, so directions are turned to true north here. The few metres by which a pose is carried forward need
no geodesy library, which would load numpy.
"""

import math
from typing import NamedTuple

from gkcm.core.measurements import Integrity
from gkcm.onboard.messages import Pose

_EQUATOR_RADIUS_M = 6_378_137.0  # WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_CARRY_SIGMA_MPS = 0.2  # error of the velocity that carries a pose forward, as in a slow turn
_AIDED_S = 60.0  # with no range or fix for longer, the position is dead reckoning
_NEW_LAG_S = 30.0  # poses that trail by as much for this long are on a clock that was paused
RANGE_ERROR_M = 2.0  # of a satellite receiver, which relates its HDOP to its error

# What we claim, since receivers want a healthy count. No sky holds as many, so the number also marks our own
# position when an autopilot repeats it.
SATELLITES = 99


class Position(NamedTuple):
    t: float  # on the poses' clock
    lat: float
    lon: float
    depth: float | None
    heading_rad: float  # clockwise from true north
    north_mps: float | None
    east_mps: float | None
    var_north: float
    var_east: float
    cov_north_east: float
    var_heading: float
    is_aided: bool
    frame: str  # changes when positions no longer join the earlier ones

    @property
    def ellipse(self) -> tuple[float, float, float]:
        """The major and the minor sigma, and the major axis's bearing from true north in radians."""
        mean, half_gap = (self.var_north + self.var_east) / 2, (self.var_north - self.var_east) / 2
        radius = math.hypot(half_gap, self.cov_north_east)
        bearing = math.atan2(self.cov_north_east, half_gap) / 2 % math.pi
        return math.sqrt(mean + radius), math.sqrt(max(mean - radius, 0.0)), bearing

    @property
    def hdop(self) -> float:
        """That of a satellite receiver with the same error."""
        return min(max(math.sqrt(self.var_north + self.var_east) / RANGE_ERROR_M, 0.5), 99.9)


def position_of(pose: Pose, ahead_s: float = 0.0) -> Position:
    """Where a pose that has a latitude and a longitude puts the vehicle, `ahead_s` later."""
    assert pose.lat is not None and pose.lon is not None
    sin_lat, cos_lat = math.sin(math.radians(pose.lat)), math.cos(math.radians(pose.lat))
    squeeze = 1 - _ECCENTRICITY_SQUARED * sin_lat**2
    parallel_radius_m = _EQUATOR_RADIUS_M / math.sqrt(squeeze) * cos_lat
    meridian_radius_m = _EQUATOR_RADIUS_M * (1 - _ECCENTRICITY_SQUARED) / squeeze**1.5

    # x is the distance from the plane of the origin's meridian, which gives the longitude from it.
    sin_lon = min(max(pose.x / parallel_radius_m, -1.0), 1.0)
    convergence = math.atan2(sin_lat * sin_lon, math.sqrt(1 - sin_lon**2))
    east = math.cos(convergence), math.sin(convergence)  # on the plane's axes
    north = -east[1], east[0]

    def covariance(a: tuple[float, float], b: tuple[float, float]) -> float:
        return sum(a[i] * pose.covariance[i][j] * b[j] for i in (0, 1) for j in (0, 1))

    lat, lon, north_mps, east_mps = pose.lat, pose.lon, None, None
    if pose.vx is not None and pose.vy is not None:
        north_mps, east_mps = (axis[0] * pose.vx + axis[1] * pose.vy for axis in (north, east))
        lat += math.degrees(north_mps * ahead_s / meridian_radius_m)
        lon += math.degrees(east_mps * ahead_s / parallel_radius_m)
    var_carried = (_CARRY_SIGMA_MPS * ahead_s) ** 2
    return Position(
        t=pose.t + ahead_s,
        lat=min(max(lat, -90.0), 90.0),
        lon=math.remainder(lon, 360),
        depth=pose.depth,
        heading_rad=(math.pi / 2 - pose.yaw + convergence) % math.tau,
        north_mps=north_mps,
        east_mps=east_mps,
        var_north=covariance(north, north) + var_carried,
        var_east=covariance(east, east) + var_carried,
        cov_north_east=covariance(north, east),
        var_heading=pose.covariance[2][2],
        is_aided=pose.aided_t is not None and pose.t - pose.aided_t < _AIDED_S,
        frame=pose.frame,
    )


def _is_in_own_frame(pose: Pose) -> bool:
    """The number of a frame that is the odometry's own is negative."""
    return "/-" in pose.frame


class LatestPose:
    """Judges the newest pose. `now` is the host's monotonic clock.

    If the poses' `t` is on that clock too, their age is known. `on_host_clock` says so, as does a `t` that is
    just past on arrival. Otherwise a pose is as old as its arrival, unless it trails the earlier ones, as
    when the filter works off a backlog. `start_is_known` says that the configuration gives the origin, so
    that a pose means something before any range or fix. `is_surveyed` says that it has a surveyed beacon.

    A stack knows one frame only. Every frame that is tied to the world is that frame, but the odometry's own
    frame starts wherever the odometry does. So a pose in it is passed on only if the stack cannot have been
    given another frame, either by this bridge or by one that ran before it with this configuration.
    """

    def __init__(
        self,
        *,
        stale_s: float,
        max_sigma_m: float,
        on_host_clock: bool,
        start_is_known: bool,
        is_surveyed: bool,
    ) -> None:
        self._stale_s = stale_s
        self._max_sigma_m = max_sigma_m
        self._on_host_clock = on_host_clock
        self._start_is_known = start_is_known
        self._needs_world = start_is_known or is_surveyed
        self._pose: Pose | None = None
        self._arrived_at = -math.inf
        self._least_lag_s = math.inf  # from a pose's `t` to its arrival
        self._late_since: float | None = None

    def take(self, pose: Pose, now: float) -> None:
        self._needs_world |= self._pose is not None and pose.frame != self._pose.frame
        lag_s = now - pose.t
        if self._pose is None or pose.frame != self._pose.frame or lag_s < self._least_lag_s:
            self._least_lag_s = lag_s
        if lag_s <= self._least_lag_s + self._stale_s:
            self._late_since = None
        elif self._late_since is None:
            self._late_since = now
        elif now - self._late_since > _NEW_LAG_S:
            self._least_lag_s, self._late_since = lag_s, None
        self._pose, self._arrived_at = pose, now

    @property
    def objection(self) -> str:
        """Why the newest pose must not reach a stack in any form, or nothing if it may."""
        if self._pose is None:
            return "no pose has come from the navigator: is there odometry?"
        if self._pose.integrity is Integrity.CONFLICT:
            return "the sources of the position are in conflict: see the filter's advice"
        if self._needs_world and _is_in_own_frame(self._pose):
            return "the vehicle's place is not known until a fix or surveyed beacons give it"
        return ""

    def position(self, now: float) -> tuple[Position | None, str]:
        """The position at `now`, or None and the reason."""
        pose = self._pose
        if pose is None or self.objection:
            return None, self.objection
        on_host_clock = self._on_host_clock or 0 <= self._least_lag_s <= self._stale_s
        age_s = now - (min(pose.t, self._arrived_at) if on_host_clock else self._arrived_at)
        if age_s > self._stale_s:
            return None, f"the newest pose is {age_s:.0f} s old"
        if self._late_since is not None:
            return None, "the poses come late"
        if pose.lat is None or pose.lon is None:
            return None, "the frame is not on the Earth: it needs a fix, or lat and lon in the configuration"
        if pose.aided_t is None and not self._start_is_known:
            return None, "no range or fix has placed the vehicle yet"
        position = position_of(pose, age_s)
        if not (sigma_m := position.ellipse[0]) <= self._max_sigma_m:
            return None, f"its sigma of {sigma_m:.1f} m is over max_sigma_m"
        return position, ""
