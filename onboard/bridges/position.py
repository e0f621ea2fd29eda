"""Turns the navigator's poses into a position on the Earth that is true now, or says why there is none.

No I/O and no clock. A pose lies on the plane at the frame's origin, whose y is north only on the origin's
meridian, so directions are turned to true north here. The few metres by which a pose is carried forward need
no geodesy library, which would load numpy.
"""

import cmath
import math
from typing import NamedTuple

from msgspec.structs import replace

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
    north_mps: float | None  # None unless it is measured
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
        return _ellipse(self.var_north, self.var_east, self.cov_north_east)

    @property
    def hdop(self) -> float:
        return hdop_of(self.var_north, self.var_east)


def hdop_of(var_north: float, var_east: float) -> float:
    """That of a satellite receiver with the same error."""
    return min(max(math.sqrt(var_north + var_east) / RANGE_ERROR_M, 0.5), 99.9)


def major_sigma_m(pose: Pose) -> float:
    return _ellipse(pose.covariance[0][0], pose.covariance[1][1], pose.covariance[0][1])[0]


def _ellipse(var_a: float, var_b: float, covariance: float) -> tuple[float, float, float]:
    mean, half_gap = (var_a + var_b) / 2, (var_a - var_b) / 2
    radius = math.hypot(half_gap, covariance)
    angle = math.atan2(covariance, half_gap) / 2 % math.pi
    return math.sqrt(mean + radius), math.sqrt(max(mean - radius, 0.0)), angle


def _radii_m(lat: float) -> tuple[float, float]:
    """Of the meridian's curve there, and of the parallel."""
    squeeze = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(lat)) ** 2
    meridian_m = _EQUATOR_RADIUS_M * (1 - _ECCENTRICITY_SQUARED) / squeeze**1.5
    return meridian_m, _EQUATOR_RADIUS_M / math.sqrt(squeeze) * math.cos(math.radians(lat))


def _east(x: float, lat: float) -> complex:
    """True east, as a unit vector on the plane's axes. True north is that times 1j."""
    # x is the distance from the plane of the origin's meridian, which gives the longitude from it.
    sin_lon = min(max(x / _radii_m(lat)[1], -1.0), 1.0)
    return cmath.rect(1, math.atan2(math.sin(math.radians(lat)) * sin_lon, math.sqrt(1 - sin_lon**2)))


def carried(pose: Pose, ahead_s: float) -> Pose:
    """Where the pose's velocity takes the vehicle in `ahead_s`, which may be negative."""
    move = complex(pose.vx or 0.0, pose.vy or 0.0) * ahead_s
    covariance = [list(row) for row in pose.covariance]
    for axis in (0, 1):
        covariance[axis][axis] += (_CARRY_SIGMA_MPS * ahead_s) ** 2
    lat, lon = pose.lat, pose.lon
    if lat is not None and lon is not None:
        true_move, (meridian_m, parallel_m) = move / _east(pose.x, lat), _radii_m(lat)
        lat = min(max(lat + math.degrees(true_move.imag / meridian_m), -90.0), 90.0)
        lon = math.remainder(lon + math.degrees(true_move.real / parallel_m), 360)
    x, y = pose.x + move.real, pose.y + move.imag
    return replace(pose, t=pose.t + ahead_s, x=x, y=y, lat=lat, lon=lon, covariance=covariance)


def position_of(pose: Pose) -> Position:
    """Where a pose that has a latitude and a longitude puts the vehicle."""
    assert pose.lat is not None and pose.lon is not None
    east = _east(pose.x, pose.lat)
    north = 1j * east

    def covariance(a: complex, b: complex) -> float:
        left, right = (a.real, a.imag), (b.real, b.imag)
        return sum(left[i] * pose.covariance[i][j] * right[j] for i in (0, 1) for j in (0, 1))

    north_mps = east_mps = None
    if pose.vx is not None and pose.vy is not None and not pose.coasting:
        velocity = complex(pose.vx, pose.vy) / east
        north_mps, east_mps = velocity.imag, velocity.real
    return Position(
        t=pose.t,
        lat=pose.lat,
        lon=pose.lon,
        depth=pose.depth,
        heading_rad=(cmath.phase(north) - pose.yaw) % math.tau,
        north_mps=north_mps,
        east_mps=east_mps,
        var_north=covariance(north, north),
        var_east=covariance(east, east),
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
    `was_in_world` says that an earlier run of the bridge gave its stack a frame that was tied to the world.

    A stack knows one frame only. Every frame that is tied to the world is that frame, but the odometry's own
    frame starts wherever the odometry does. So a pose in it is passed on only if the stack cannot have been
    given another frame, either by this run of the bridge or by an earlier one.
    """

    def __init__(
        self,
        *,
        stale_s: float,
        max_sigma_m: float,
        on_host_clock: bool,
        start_is_known: bool,
        is_surveyed: bool,
        was_in_world: bool = False,
    ) -> None:
        self._stale_s = stale_s
        self._max_sigma_m = max_sigma_m
        self._on_host_clock = on_host_clock
        self._start_is_known = start_is_known
        self.was_in_world = was_in_world
        self._needs_world = start_is_known or is_surveyed
        self._pose: Pose | None = None
        self._arrived_at = -math.inf
        self._time_warp = 1.0
        self._least_lag_s = math.inf  # from a pose's `t` to its arrival
        self._late_since: float | None = None

    def take(self, pose: Pose, now: float, time_warp: float = 1.0) -> None:
        """`time_warp` is how much faster the poses' clock runs than the host's."""
        self._needs_world |= self._pose is not None and pose.frame != self._pose.frame
        self.was_in_world = not _is_in_own_frame(pose) or (self.was_in_world and pose.start_lost)
        lag_s = now - pose.t / time_warp
        if self._pose is None or pose.frame != self._pose.frame or lag_s < self._least_lag_s:
            self._least_lag_s = lag_s
        if lag_s <= self._least_lag_s + self._stale_s:
            self._late_since = None
        elif self._late_since is None:
            self._late_since = now
        elif now - self._late_since > _NEW_LAG_S:
            self._least_lag_s, self._late_since = lag_s, None
        self._pose, self._arrived_at, self._time_warp = pose, now, time_warp

    @property
    def is_in_conflict(self) -> bool:
        return self._pose is not None and self._pose.integrity is Integrity.CONFLICT

    @property
    def objection(self) -> str:
        """Why the newest pose must not reach a stack in any form, or nothing if it may."""
        if self._pose is None:
            return "no pose has come from the navigator: is there odometry?"
        if self.is_in_conflict:
            return "the sources of the position are in conflict: see the filter's advice"
        if (self._needs_world or self.was_in_world) and _is_in_own_frame(self._pose):
            return "the vehicle's place is not known until a fix or surveyed beacons give it"
        return ""

    def pose(self, now: float, before_s: float = 0.0) -> tuple[Pose | None, str]:
        """The pose at `before_s` before `now`, or None and the reason. It need not be on the Earth."""
        pose = self._pose
        if pose is None or self.objection:
            return None, self.objection
        on_host_clock = self._on_host_clock or 0 <= self._least_lag_s <= self._stale_s
        made_at = min(pose.t / self._time_warp, self._arrived_at) if on_host_clock else self._arrived_at
        if (age_s := now - made_at) > self._stale_s:
            return None, f"the newest pose is {age_s:.0f} s old"
        if self._late_since is not None:
            return None, "the poses come late"
        pose = carried(pose, (age_s - before_s) * self._time_warp)
        if not (sigma_m := major_sigma_m(pose)) <= self._max_sigma_m:
            return None, f"its sigma of {sigma_m:.1f} m is over max_sigma_m"
        return pose, ""

    def position(self, now: float, before_s: float = 0.0) -> tuple[Position | None, str]:
        """That pose's place on the Earth, or None and the reason."""
        pose, reason = self.pose(now, before_s)
        if pose is None:
            return None, reason
        if pose.lat is None or pose.lon is None:
            return None, "the frame is not on the Earth: it needs a fix, or lat and lon in the configuration"
        if pose.aided_t is None and not self._start_is_known:
            return None, "no range or fix has placed the vehicle yet"
        return position_of(pose), ""
