"""Joins velocity, heading and depth from separate ports into odometry. No I/O and no clock.

Each velocity gives one pose. It is turned into the world by the heading at its own time, which is
interpolated because a DVL reports late, and integrated by the trapezoid rule. What is integrated is the DVL's
own position; its offset is taken off at the end, which removes the velocity that turning gives it without
needing a rate of turn.

Without bottom lock the vehicle is taken to keep its last velocity in its own frame. That error is one and the
same throughout the outage, so its variance grows with the square of the outage's length. So does that of a
heading that has stopped coming. A DVL's gyro stands in for a compass that has stopped, turned by the angle
that last lay between the two, so that the frame stays as it is.

Poses from elsewhere (a DVL's own, an inertial system's) only gain the depth. While they keep coming, velocity
is not integrated: two sources of odometry would be two frames. Every change of frame is a new epoch.
"""

import bisect
import copy
import math

from msgspec import Struct
from msgspec.structs import astuple, fields, replace

from gkcm.core.measurements import Odometry
from gkcm.core.settings import require_within
from gkcm.drivers.events import Depth, Heading, Pose, Vector, Velocity
from gkcm.drivers.sensors.mounting import ZERO, world_from_body, wrap
from gkcm.onboard.filter.timeline import Timeline

Reading = Odometry | Pose | Velocity | Heading | Depth

_HEADINGS_KEPT = 32
_HEADING_SPACING_S = 0.05  # so that they span 1.6 s, more than any DVL's delay, however fast they come
_VELOCITY_ERROR_LASTS_S = 1.0
_MAX_MAGNITUDE = 1e12  # no time or measurement is larger, and squares of it stay finite
_POSES_ABSENT_S = 30.0  # after which velocity takes over from them


class DeadReckoningSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[dead_reckoning]` table."""

    velocity_sigma_mps: float = 0.02  # the least that is assumed of a valid velocity
    yaw_walk_rad: float = 0.001  # the heading's drift, as a sigma after one second
    coast_sigma_mps: float = 0.5  # velocity error without bottom lock
    coast_sigma_radps: float = 0.1  # unseen rate of turn without a heading
    stale_s: float = 2.0  # a velocity or heading is not trusted for longer
    depth_stale_s: float = 10.0

    def __post_init__(self) -> None:
        require_within("velocity_sigma_mps", self.velocity_sigma_mps, 0, 10)
        require_within("yaw_walk_rad", self.yaw_walk_rad, 0, 1)
        require_within("coast_sigma_mps", self.coast_sigma_mps, 0, 100)
        require_within("coast_sigma_radps", self.coast_sigma_radps, 0, 10)
        require_within("stale_s", self.stale_s, 0.01, 3600)
        require_within("depth_stale_s", self.depth_stale_s, 0.01, 86_400)


class DeadReckoningState(Struct, kw_only=True):
    """All that a DeadReckoner remembers."""

    t: float | None = None  # of the last velocity used
    x: float = 0.0  # of the velocity sensor
    y: float = 0.0
    var_xy: float = 0.0
    var_yaw: float = 0.0
    epoch: int = 0
    epoch_is_used: bool = False
    body_mps: Vector = ZERO  # the last valid velocity
    world_mps: tuple[float, float] = (0.0, 0.0)  # at `t`
    coasted_s: float = 0.0  # length of the present outage
    unsteered_s: float = 0.0  # for how long the heading has been stale
    headings: list[Heading] = []
    compass_t: float | None = None  # of the last heading that was not relative
    gyro: list[Heading] = []  # its last two, on a vehicle that has a compass
    gyro_offset: float | None = None  # the compass's yaw less the gyro's
    depth: Depth | None = None
    pose_epoch: int | None = None  # the source's own, while poses are followed
    poses_absent_since: float | None = None  # on the velocity's clock, which may not be theirs
    timelines: dict[str, Timeline] = {}  # by sensor
    dropped: dict[str, int] = {}  # inputs that went unused, by cause


class DeadReckoner:
    def __init__(
        self, settings: DeadReckoningSettings | None = None, state: DeadReckoningState | None = None
    ) -> None:
        self._settings = settings or DeadReckoningSettings()
        self._state = copy.deepcopy(state) if state else DeadReckoningState()

    @property
    def dropped(self) -> dict[str, int]:
        return dict(self._state.dropped)

    def snapshot(self) -> DeadReckoningState:
        """A DeadReckoner made with this continues exactly as this one does."""
        return copy.deepcopy(self._state)

    def add(self, message: Reading) -> Odometry | None:
        """Takes any values without raising. A pose or a velocity gives odometry."""
        message = _without_unknowns(message)
        if isinstance(message, Odometry | Pose):
            return self._add_pose(message)
        if not isinstance(message, Velocity):
            self.note_time(message.t)
        if not _is_sane(astuple(message)):
            self._drop("not_finite")
        elif isinstance(message, Depth):
            self._state.depth = message
        elif (elapsed_s := self._timeline_of(message).elapsed_s(message.t)) is None:
            self._drop("out_of_order")
        elif isinstance(message, Velocity):
            return self._add_velocity(message, elapsed_s)
        elif message.relative:
            self._add_gyro(message)
        else:
            self._add_compass(message)
        return None

    def note_time(self, t: float) -> None:
        """Any input's time, which tells a long silence of the velocity from a step of the clock."""
        if (timeline := self._state.timelines.get("velocity")) and not timeline.strays:
            timeline.note_time(t)

    def _timeline_of(self, message: Velocity | Heading) -> Timeline:
        sensor = "velocity" if isinstance(message, Velocity) else "gyro" if message.relative else "compass"
        return self._state.timelines.setdefault(sensor, Timeline())

    def _drop(self, cause: str) -> None:
        self._state.dropped[cause] = self._state.dropped.get(cause, 0) + 1

    def _add_pose(self, pose: Odometry | Pose) -> Odometry:
        state = self._state
        if isinstance(pose, Pose):
            pose = Odometry(
                pose.t, pose.x, pose.y, pose.yaw, pose.depth, pose.var_xy, None, pose.valid, pose.epoch
            )
        if not _is_sane((pose.t, pose.x, pose.y, pose.yaw)):
            return pose  # for the filter to count
        pose_epoch = pose.epoch % 2**63  # so that a snapshot can hold it
        if pose_epoch != state.pose_epoch:
            self._change_frame()
        state.pose_epoch, state.poses_absent_since, state.epoch_is_used = pose_epoch, None, True
        depth = self._depth_at(pose.t) if pose.depth is None else pose.depth
        return replace(pose, depth=depth, epoch=state.epoch)

    def _change_frame(self) -> None:
        state = self._state
        state.epoch += state.epoch_is_used
        state.t, state.pose_epoch, state.epoch_is_used = None, None, False
        state.x = state.y = state.var_xy = state.var_yaw = state.coasted_s = state.unsteered_s = 0.0

    def _add_compass(self, heading: Heading) -> None:
        state = self._state
        state.compass_t = heading.t
        if state.gyro:
            _, _, gyro_yaw, age_s = _interpolate(state.gyro, heading.t)
            if age_s <= self._settings.stale_s:
                state.gyro_offset = heading.yaw - gyro_yaw
        self._add_heading(heading)

    def _add_gyro(self, gyro: Heading) -> None:
        state = self._state
        if not state.headings or state.headings[-1].relative:
            return self._add_heading(gyro)
        last = state.headings[-1]
        if state.gyro and (gyro.epoch != state.gyro[-1].epoch or gyro.t < state.gyro[-1].t):
            state.gyro, state.gyro_offset = [], None
        state.gyro = [*state.gyro[-1:], gyro]
        if gyro.t - (last.t if state.compass_t is None else state.compass_t) > self._settings.stale_s:
            if state.gyro_offset is None:
                state.gyro_offset = last.yaw - gyro.yaw
            self._add_heading(Heading(gyro.t, wrap(gyro.yaw + state.gyro_offset), epoch=last.epoch))

    def _add_heading(self, heading: Heading) -> None:
        state = self._state
        headings = state.headings
        if headings:
            last = headings[-1]
            if (heading.relative, heading.epoch) != (last.relative, last.epoch):
                headings.clear()
                if state.pose_epoch is None:
                    self._change_frame()
            elif heading.t < last.t:  # the clock has stepped back
                headings.clear()
        if len(headings) >= 2 and headings[-1].t - headings[-2].t < _HEADING_SPACING_S:
            headings.pop()
        headings.append(heading)
        del headings[:-_HEADINGS_KEPT]

    def _depth_at(self, t: float) -> float | None:
        depth, headings = self._state.depth, self._state.headings
        if depth is None or abs(t - depth.t) > self._settings.depth_stale_s:
            return None
        roll, pitch, _, age_s = _interpolate(headings, t) if headings else (0.0, 0.0, 0.0, 0.0)
        if age_s > self._settings.stale_s:
            roll = pitch = 0.0
        return depth.depth - world_from_body(depth.offset_m or ZERO, roll, pitch, 0.0)[2]

    def _add_velocity(self, velocity: Velocity, elapsed_s: float) -> Odometry | None:
        state, settings, t = self._state, self._settings, velocity.t
        if not state.headings:
            self._drop("no_heading")
            return None
        if state.pose_epoch is not None:
            if state.poses_absent_since is None:
                state.poses_absent_since = t
            if abs(t - state.poses_absent_since) < _POSES_ABSENT_S:
                self._drop("velocity_beside_poses")
                return None
            self._change_frame()
        if t == state.t:
            self._drop("out_of_order")
            return None
        dt_s = 0.0 if state.t is None else elapsed_s
        if state.t is not None and t < min(state.t, state.headings[-1].t - settings.stale_s):
            del state.headings[:-1]  # the clock has stepped back, to times that older headings had
        roll, pitch, yaw, heading_age_s = _interpolate(state.headings, t)
        if velocity.valid or velocity.inertial:
            state.body_mps = velocity.forward_mps, velocity.starboard_mps, velocity.down_mps
        x_mps, y_mps, _ = world_from_body(
            state.body_mps, *((0.0, 0.0) if velocity.level else (roll, pitch)), yaw
        )
        state.x += dt_s * (state.world_mps[0] + x_mps) / 2
        state.y += dt_s * (state.world_mps[1] + y_mps) / 2
        state.t, state.world_mps, state.epoch_is_used = t, (x_mps, y_mps), True
        steered = heading_age_s <= settings.stale_s
        valid = velocity.valid and steered and dt_s <= settings.stale_s
        self._grow_variances(dt_s, velocity, valid, steered)
        arm_x, arm_y, _ = world_from_body(velocity.offset_m or ZERO, roll, pitch, yaw)
        x, y = state.x - arm_x, state.y - arm_y
        return Odometry(t, x, y, yaw, self._depth_at(t), state.var_xy, state.var_yaw, valid, state.epoch)

    def _grow_variances(self, dt_s: float, velocity: Velocity, valid: bool, steered: bool) -> None:
        state, settings = self._state, self._settings
        sigma_mps = velocity.sigma_mps if velocity.valid or velocity.inertial else None
        noise_mps = max(sigma_mps or 0.0, settings.velocity_sigma_mps)
        state.var_xy += noise_mps**2 * _VELOCITY_ERROR_LASTS_S * dt_s
        state.var_yaw += settings.yaw_walk_rad**2 * dt_s
        coasted_s = 0.0 if valid else state.coasted_s + dt_s
        # After a gap the first velocity may come just before the first heading, which spoils no later yaw.
        unsteered_s = 0.0 if steered else state.unsteered_s + min(dt_s, settings.stale_s)
        if not valid:
            is_estimated = velocity.inertial and sigma_mps is not None and dt_s <= settings.stale_s
            coast_mps = noise_mps if is_estimated else settings.coast_sigma_mps
            # With no heading the velocity may point anywhere.
            sigma = max(coast_mps, 0.0 if steered else math.hypot(*state.body_mps))
            state.var_xy += sigma**2 * (coasted_s**2 - state.coasted_s**2)
        if not steered:
            was, now = (
                min(settings.coast_sigma_radps * s, math.pi) for s in (state.unsteered_s, unsteered_s)
            )
            state.var_yaw += now**2 - was**2
        state.coasted_s, state.unsteered_s = coasted_s, unsteered_s


def _interpolate(headings: list[Heading], t: float) -> tuple[float, float, float, float]:
    """Roll, pitch and yaw, and how far in time the nearest heading is."""
    index = min(bisect.bisect_right(headings, t, key=lambda heading: heading.t), len(headings) - 1)
    before, after = headings[max(index - 1, 0)], headings[index]
    # Past the newest heading the turn goes on for one more interval, or a slow compass would lag.
    share = min((t - before.t) / (after.t - before.t), 2.0) if after.t > before.t else 0.0
    nearest = after if share > 0.5 else before
    yaw = wrap(before.yaw + share * wrap(after.yaw - before.yaw))
    return nearest.roll or 0.0, nearest.pitch or 0.0, yaw, abs(t - nearest.t)


def _without_unknowns(message: Reading) -> Reading:
    """An optional value that is not finite is absent."""
    if _is_sane(astuple(message)):
        return message
    optional = (field.name for field in fields(message) if field.default is None)
    return replace(message, **{name: None for name in optional if not _is_sane((getattr(message, name),))})


def _is_sane(values: tuple[object, ...]) -> bool:
    return all(
        _is_sane(value) if isinstance(value, tuple) else abs(value) <= _MAX_MAGNITUDE
        for value in values
        if isinstance(value, tuple | float | int)
    )
