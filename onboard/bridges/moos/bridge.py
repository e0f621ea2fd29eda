"""MOOS-IvP: the vehicle's dead reckoning and its ranges in; our pose and the accepted ranges out.

A MOOS variable keeps its last value for ever, so withholding a position does not remove the earlier one. The
`_INTEGRITY` variable is therefore posted at every turn, and says whether the others hold.
"""

import math
import time
from collections import deque

from msgspec import Struct

from gkcm.core.measurements import Integrity, Odometry, Range
from gkcm.drivers.sensors.mounting import heading_from_yaw
from gkcm.onboard.bridges.base import Site
from gkcm.onboard.bridges.link import PortBridge
from gkcm.onboard.bridges.moos.client import Client
from gkcm.onboard.bridges.moos.poses import PoseParts
from gkcm.onboard.bridges.moos.reports import is_on_clock, read_range_report
from gkcm.onboard.bridges.moos.settings import POSE_PARTS, MoosSettings
from gkcm.onboard.bridges.moos.wire import Message
from gkcm.onboard.bridges.position import LatestPose, Position, major_sigma_m
from gkcm.onboard.messages import Condition, Inlier, Input

_NO_POSITION = "none"  # in `_INTEGRITY`
_PATIENCE_S = 3.0
_PLACES_KEPT = 256  # to recognise one of ours that comes back


class MoosBridge(PortBridge[MoosSettings]):
    settings_type = MoosSettings
    topics = ("inlier",)

    def __init__(self, settings: MoosSettings, site: Site) -> None:
        super().__init__(settings, site)
        self._roles = {variable: role for role, variable in settings.variables.items()}
        self._client = Client(self.link, settings.client_name, self._roles)
        self._parts = PoseParts()
        self._heard_at: dict[str, float] = {}  # by role, and "pose" and "echo"
        self._faults: dict[str, str] = {}  # of each role's last message
        self._robot = settings.vehicle.lower()  # whose ranges are read
        self._places_read: deque[tuple[float, float]] = deque(maxlen=_PLACES_KEPT)
        self._places_posted: deque[tuple[float, float]] = deque(maxlen=_PLACES_KEPT)

    @property
    def has_room(self) -> bool:
        return self._client.is_connected

    @property
    def unheard(self) -> list[str]:
        return [variable for variable, role in self._roles.items() if role not in self._heard_at]

    @property
    def cautions(self) -> list[str]:
        if self.site.frame.lat is None and any(each.lat is not None for each in self.site.beacons.values()):
            return [
                f"{self.settings.posted('X')} and {self.settings.posted('Y')} count from the first surveyed "
                "beacon: set lat and lon in [frame] to the mission's LatOrigin and LongOrigin"
            ]
        return []

    def turn(self, now: float) -> list[Input]:
        found: list[Input] = []
        for message, is_held in self._client.receive(now):
            if role := self._roles.get(message.key):
                try:
                    found += self._read(role, message, is_held, now)
                    self._faults.pop(role, None)
                except ValueError as cause:
                    self._faults[role] = str(cause)
                    self.counts[f"{role}_invalid"] += 1
        found += self._parts.finish(now)
        self.time_warp = self._client.clock.warp
        inputs = [each for each in found if not isinstance(each, Odometry) or self._is_odometry(each, now)]
        self.counts.update(type(each).__name__.lower() for each in inputs)
        return inputs

    def condition(self, now: float) -> tuple[Condition, str]:
        settings = self.settings
        if not self._client.is_connected:
            if complaint := self._client.complaint(now):
                return Condition.INVALID, complaint
            if self.link.fault:
                return Condition.NO_PORT, self.link.fault
            return Condition.SILENT, f"no MOOSDB has welcomed us on {settings.port}"
        if self._faults:
            return Condition.INVALID, next(iter(self._faults.values()))
        if now - self._heard_at.get("echo", -math.inf) <= _PATIENCE_S:
            return Condition.INVALID, (
                f"{settings.x_variable} repeats our own {settings.posted('X')}, so it is not odometry: "
                "read the dead-reckoned variables"
            )
        if settings.x_variable and now - self._heard_at.get("pose", -math.inf) > _PATIENCE_S:
            silent = [settings.variables[part] for part in POSE_PARTS if part not in self._heard_at]
            return Condition.SILENT, f"nobody posts {' or '.join(silent) or settings.x_variable}"
        return Condition.OK, ""

    def follow(self, latest: LatestPose, now: float) -> str:
        pose, reason = latest.pose(now)
        if pose is None:
            self._post_integrity(Integrity.CONFLICT if latest.is_in_conflict else _NO_POSITION, now)
            return reason
        self.send_position(latest.position(now)[0], now)
        self._places_posted.append((pose.x, pose.y))
        heading, sigma_m = heading_from_yaw(pose.yaw), major_sigma_m(pose)
        self._post(pose.t, X=pose.x, Y=pose.y, HEADING=heading, SIGMA=sigma_m, INTEGRITY=pose.integrity)
        return ""

    def send_position(self, position: Position | None, now: float) -> None:
        if position:
            self._post(position.t, LAT=position.lat, LONG=position.lon)

    def deliver(self, message: Struct, now: float) -> None:
        if isinstance(message, Inlier):
            mission_s = self._client.clock.mission_time(message.t)
            report = (
                f"vname={self._robot or self._client.community},range={message.range_m:.4f},"
                f"id={message.beacon},time={mission_s:.3f},sigma={message.sigma_m:.3f}"
            )
            # Applications drop mail that is old, so the range's own time goes only in the report.
            self._client.post(self._client.clock.mission_now(now), {self.settings.posted("RANGE"): report})

    def close(self) -> None:
        if self._places_posted:
            self._post_integrity(_NO_POSITION, time.monotonic())
        super().close()

    def _post(self, t: float, **values: float | str) -> None:
        named = {self.settings.posted(post): value for post, value in values.items()}
        self._client.post(self._client.clock.mission_time(t), named)

    def _post_integrity(self, integrity: str, now: float) -> None:
        self._client.post(self._client.clock.mission_now(now), {self.settings.posted("INTEGRITY"): integrity})

    def _read(self, role: str, message: Message, is_held: bool, now: float) -> list[Odometry] | list[Range]:
        """Raises ValueError with the cause."""
        self._heard_at[role] = now
        if not math.isfinite(message.time):
            raise ValueError(f"{message.key} has no time")
        if role == "range":  # one that was held may have been read before a restart
            return [] if is_held else self._read_range(message)
        t = self._client.clock.filter_time(message.time)
        if isinstance(message.value, str) or not math.isfinite(message.value):
            raise ValueError(f"{message.key} is not a finite number, but {str(message.value)[:60]!r}")
        if is_held:
            self._parts.hold(role, t, message.value)
            return []
        return self._parts.take(role, t, message.value, now)

    def _read_range(self, message: Message) -> list[Range]:
        report = read_range_report(message.key, str(message.value), needs_beacon=not self.site.unlabelled)
        if not self._is_ours(report.robot):
            self.counts["other_vehicles_range"] += 1
            return []
        mission_s = message.time
        if report.time is not None and is_on_clock(report.time, message.time):
            mission_s = report.time
        return [Range(self._client.clock.filter_time(mission_s), report.beacon, report.range)]

    def _is_ours(self, robot: str) -> bool:
        """Without `vehicle`, we are the one that the community is named after, or else the only one."""
        community = self._client.community.lower()
        if not robot or self.settings.vehicle:
            return robot in ("", self._robot)
        if robot == community or not self._robot:
            self._robot = robot
        if robot != self._robot != community:
            self._faults["vehicle"] = (
                f"ranges come for {self._robot[:60]!r} and {robot[:60]!r}: set `vehicle`"
            )
        elif self._robot == community:
            self._faults.pop("vehicle", None)
        return robot == self._robot and "vehicle" not in self._faults

    def _is_odometry(self, pose: Odometry, now: float) -> bool:
        """It is not if another application has copied our own place into it."""
        place = pose.x, pose.y
        if place in self._places_posted and place not in self._places_read:
            self._heard_at["echo"] = now
            self.counts["own_position_ignored"] += 1
            return False
        self._places_read.append(place)
        self._heard_at["pose"] = now
        return True
