"""The live navigator: the filter's estimates in, `pose` and `beacons` out. No I/O and no clock.

The filter does the estimating. Until something ties it to the world, its frame is the odometry's own, and
breaks when the odometry is reset or the filter begins a new session. The navigator joins those pieces, so
that the pose carries on in one frame. In the same way it carries a place in the world across a restart of the
filter, by dead reckoning, until the new session has placed the vehicle for itself.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from gkcm.core import limits
from gkcm.core.geodesy import Origin
from gkcm.core.measurements import BeaconState, Integrity, Place
from gkcm.onboard.messages import Estimate, Health, Places, Pose
from gkcm.onboard.navigation.settings import NavigatorSettings
from gkcm.onboard.navigation.slew import Slew

_UNSEEN_MPS = 1.0  # sigma of how the velocity has changed while no filter was running
_LONGEST_SLEW_M = 100.0  # a vehicle that is placed anew further away than this is published there at once

_COUNTS = {
    "odometry reset": "odometry_resets",
    "odometry jump": "odometry_jumps",
    "odometry clock step": "clock_changes",
    "odometry out of order": "odometry_out_of_order",
    "odometry not a usable number": "invalid_odometry",
}


class Beacons(Struct, frozen=True):
    t: float | None  # of the newest pose
    frame: str
    placed: dict[str, Place]
    waiting: dict[str, str]  # why, by name
    counts: dict[str, int]  # drops and events, by cause


class _Join(NamedTuple):
    """From the filter's frame to the navigator's. The doubt is of a shift at `pivot`, and a turn about it."""

    turn: float = 0.0
    shift: complex = 0j
    pivot: complex = 0j
    doubt: np.ndarray = np.zeros((3, 3))

    def place(self, x: float, y: float) -> complex:
        return complex(x, y) * cmath.rect(1, self.turn) + self.shift

    def covariance(self, own: list[list[float]], place: complex, is_pose: bool) -> list[list[float]]:
        """The third axis is a pose's yaw, or a beacon's depth."""
        cos, sin, arm = math.cos(self.turn), math.sin(self.turn), place - self.pivot
        turned = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        carried = np.array([[1, 0, -arm.imag], [0, 1, arm.real], [0, 0, is_pose]])
        total = turned @ own @ turned.T + carried @ self.doubt @ carried.T
        rows: list[list[float]] = ((total + total.T) / 2).tolist()
        return rows


class Navigator:
    def __init__(self, settings: NavigatorSettings) -> None:
        self._settings = settings
        self._join = _Join()
        self._slew = Slew(settings.slew_mps)
        self._origin: Origin | None = None  # of the navigator's frame
        self._last: tuple[Estimate, Pose] | None = None  # the pose is in that frame, but not slewed
        self._places = Places("", {})
        self._health: Health | None = None
        self._restarts = 0

    def add_estimate(self, estimate: Estimate) -> Pose:
        before, last = self._last or (None, None)
        if before is None or last is None or before.pose.frame == estimate.pose.frame:
            pose = self._go_on(estimate, last)
        elif self._can_join(estimate, before, last):
            self._join = self._joined(estimate, before, last)
            pose = self._in_frame(estimate.pose, last)
        elif self._can_slew_to(estimate, last):
            self._join = _Join()
            pose = self._go_on(estimate, last)
        else:
            pose = self._go_on(estimate, None)
        self._last = estimate, pose
        self._origin = estimate.origin or self._origin
        published = replace(self._slew.published(pose), start_lost=estimate.start_lost and _is_own(pose))
        if self._origin and (estimate.origin is None or self._slew.owed):
            lat, lon = map(float, self._origin.to_lat_lon(published.x, published.y))
            published = replace(published, lat=lat, lon=lon)
        return published.as_lost() if estimate.is_lost and _is_own(pose) else published

    def _go_on(self, estimate: Estimate, last: Pose | None) -> Pose:
        """The next pose in the frame of `last`, or with None the first in the filter's own."""
        if last is None:
            self._join, self._origin, self._slew.owed = _Join(), None, 0j
        pose = self._in_frame(estimate.pose, last)
        if last and self._settings.slew_mps and self._is_soon_after(pose, last):
            self._slew.add(last, pose)
        return pose

    def _in_frame(self, given: Pose, last: Pose | None) -> Pose:
        join = self._join
        place, velocity = join.place(given.x, given.y), _velocity(given) * cmath.rect(1, join.turn)
        pose = replace(
            given,
            x=place.real,
            y=place.imag,
            yaw=math.remainder(given.yaw + join.turn, math.tau),
            covariance=join.covariance(given.covariance, place, is_pose=True),
            frame=(last or given).frame,
            vx=velocity.real,
            vy=velocity.imag,
        )
        if last and _is_own(given) and not _is_own(last):
            # The place in the world is carried over. The new session's ranges neither aid nor check it.
            integrity = Integrity.UNCHECKED if given.integrity is Integrity.OK else given.integrity
            return replace(pose, aided_t=last.aided_t, integrity=integrity)
        return pose

    def _is_soon_after(self, pose: Pose, last: Pose) -> bool:
        return 0 <= pose.t - last.t <= self._settings.lag_s

    def _can_join(self, estimate: Estimate, before: Estimate, last: Pose) -> bool:
        """A place in the world is not carried into a new dive, or out of a conflict."""
        if not (_is_own(estimate.pose) and self._is_soon_after(estimate.pose, last)):
            return False
        if _session(estimate.pose) == _session(before.pose):
            return _is_own(before.pose)
        return _is_own(last) or (estimate.start_lost and last.integrity is not Integrity.CONFLICT)

    def _can_slew_to(self, estimate: Estimate, last: Pose) -> bool:
        """Whether the filter has only moved the vehicle a little, in the world's frame as before."""
        given = estimate.pose
        if not self._settings.slew_mps or _is_own(given) or _is_own(last) or estimate.origin != self._origin:
            return False
        is_near = math.dist((given.x, given.y), (last.x, last.y)) <= _LONGEST_SLEW_M
        return is_near and self._is_soon_after(given, last)

    def _joined(self, estimate: Estimate, before: Estimate, last: Pose) -> _Join:
        """Carry the last pose across a break: by the odometry if that has gone on, or else by coasting."""
        given, now, then = estimate.pose, estimate.odometry, before.odometry
        dt, is_same_session = given.t - last.t, _session(given) == _session(before.pose)
        move, swing = complex(now.x - then.x, now.y - then.y), math.remainder(now.yaw - then.yaw, math.tau)
        reach_m = max(abs(_velocity(last)), limits.CREEP_MPS) * dt
        if now.epoch == then.epoch and not is_same_session and abs(move) <= reach_m + limits.BRISK_MPS * dt:
            move *= cmath.rect(1, last.yaw - then.yaw)
        else:
            move, swing = _velocity(last) * dt, swing * (abs(swing) <= limits.BRISK_TURN_RADPS * dt)
        place, turn = complex(last.x, last.y) + move, last.yaw + swing - given.yaw
        shift = place - complex(given.x, given.y) * cmath.rect(1, turn)
        if is_same_session:  # whose covariance allows for the break
            return self._join._replace(turn=turn, shift=shift)
        unseen_m = math.hypot(reach_m, _UNSEEN_MPS * dt)
        unseen = np.diag([unseen_m, unseen_m, min(abs(swing), limits.BRISK_TURN_RADPS * dt)]) ** 2
        return _Join(turn, shift, complex(last.x, last.y), last.covariance + unseen)

    def add_places(self, places: Places) -> None:
        self._places = places

    def add_health(self, health: Health) -> None:
        self._restarts += self._health is not None and health.session != self._health.session
        self._health = health

    def beacons(self) -> Beacons:
        placed = {}
        if self._last is not None and self._last[0].pose.frame == self._places.frame:
            for name, each in self._places.placed.items():
                place = self._join.place(each.x, each.y)
                covariance = self._join.covariance(each.covariance, place, is_pose=False)
                placed[name] = replace(each, x=place.real, y=place.imag, covariance=covariance)
        heard, events = (self._health.beacons, self._health.counts) if self._health else ({}, {})
        waiting = {}
        for name, beacon in heard.items():
            if beacon.state is BeaconState.SEARCHING:
                waiting[name] = "too few of its ranges agree"
            elif beacon.mirrored and name not in placed:
                waiting[name] = "the track is too straight to tell it from its mirror image"
        counts = {ours: events.get(theirs, 0) for theirs, ours in _COUNTS.items()}
        counts["retractions"] = sum(each.retracted for each in heard.values())
        counts["filter_restarts"] = self._restarts
        t, frame = (self._last[1].t, self._last[1].frame) if self._last else (None, "")
        return Beacons(t, frame, placed, waiting, {cause: n for cause, n in counts.items() if n})


def _velocity(pose: Pose) -> complex:
    return complex(pose.vx or 0.0, pose.vy or 0.0)


def _session(pose: Pose) -> str:
    return pose.frame.rpartition("/")[0]


def _is_own(pose: Pose) -> bool:
    """Whether its frame is the odometry's own, whose number is negative."""
    return "/-" in pose.frame
