"""ROS 2: odometry, ranges and fixes in; the pose, a fix, the accepted ranges and diagnostics out.

ROS stamps by the wall clock, which may be stepped, and the filter needs one that is not. So stamps are moved
onto the monotonic clock, which devices on the same computer use too. Stamps of a simulator or of a bag are
moved by the same constant, and so come back out as they went in.
"""

import math
import time
from collections.abc import Sequence
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gkcm.core.measurements import Odometry, Range
from gkcm.onboard.acoustics import Attitudes, Ranging
from gkcm.onboard.bridges.base import Bridge, Site
from gkcm.onboard.bridges.position import Position
from gkcm.onboard.bridges.ros2 import outputs
from gkcm.onboard.bridges.ros2.inputs import Inputs, as_message
from gkcm.onboard.bridges.ros2.process import NodeProcess
from gkcm.onboard.bridges.ros2.settings import Ros2Settings
from gkcm.onboard.bridges.ros2.twist import Twist
from gkcm.onboard.messages import (
    HEALTH_PERIOD_S,
    Condition,
    Health,
    Inlier,
    Input,
    Pose,
    PublishedVerdict,
    encode,
)
from gkcm.onboard.ros.poses import FramedPose, read_fix

_PATIENCE_S = 3.0
_ODOMETRY_SPACING_S = 0.045  # the filter gains nothing from more than 20 poses a second
_CLOCK_STEP_S = 0.02  # a smaller change between the two clocks is only the time taken to read them
_OTHER_CLOCK_S = 1.0  # stamps that are further from their arrival are a simulator's or a bag's
_RANGES_KEPT = 4096  # for publishing again; as many as the filter may hold undecided
_POSES_KEPT = 200  # for the transform; ten seconds of them, or more
_OTHER_TIME_S = 600.0  # a number that is this far from the stamps' present is a time on some device's clock
_DISCOVERY_S = 1.0  # after the node's start, for subscribers to find it
_DIAGNOSTICS = "/diagnostics"
_TF = "/tf"

_RangeKey = tuple[float, str, float]  # its time, its beacon and its length


def _keep_newest(entries: dict[Any, Any], most: int) -> None:
    while len(entries) > most:
        del entries[next(iter(entries))]


def plan_of(settings: Ros2Settings) -> dict[str, Any]:
    is_local = settings.discovery == "localhost"
    # Humble reads the first, and later distributions the second.
    environment = {
        "ROS_LOCALHOST_ONLY": str(int(is_local)),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": settings.discovery.upper(),
    }
    if settings.domain_id is not None:
        environment["ROS_DOMAIN_ID"] = str(settings.domain_id)
    return {
        "environment": environment,
        "node": settings.namespace.removeprefix("/").replace("/", "_"),
        "subscribe": settings.subscriptions,
        "publish": {
            settings.topic("odometry"): "nav_msgs/Odometry",
            settings.topic("fix"): "sensor_msgs/NavSatFix",
            settings.topic("inlier"): "std_msgs/String",
            settings.topic("verdict"): "std_msgs/String",
            _DIAGNOSTICS: "diagnostic_msgs/DiagnosticArray",
        }
        | ({_TF: "tf2_msgs/TFMessage"} if settings.publish_tf else {}),
        "repeat_topic": settings.topic("ranges"),
        "ranges_kept": _RANGES_KEPT,
    }


class Ros2Bridge(Bridge[Ros2Settings]):
    settings_type = Ros2Settings
    topics = ("inlier", "verdict", "health")
    start_s = 15.0

    def __init__(self, settings: Ros2Settings, site: Site) -> None:
        super().__init__(settings, site)
        self._node = NodeProcess(settings, plan_of(settings))
        self._wall_less_monotonic_s = time.time() - time.monotonic()
        self._stamp_less_arrival_s = 0.0  # of the odometry, if it is on another clock
        self._heard_at: dict[str, float] = {}
        self._faults: dict[str, str] = {}  # of each input's last message
        self._odometry_t = self._pose_at = self._health_at = self._diagnostics_at = -math.inf
        self._ready_for_s, self._ready_at = 0.0, math.inf
        self._health: Health | None = None
        # For each range, the node's number for its message, and that message's ranges that are not accepted.
        self._unaccepted: dict[_RangeKey, tuple[int, set[_RangeKey]]] = {}
        self._given: dict[float, FramedPose] = {}  # the odometry, by its time
        ranging = Ranging(site.sound_speed_mps, site.beacons)
        self._inputs = Inputs(settings, ranging, unlabelled=site.unlabelled)
        self._attitudes, self._twist = Attitudes(), Twist()

    @property
    def has_room(self) -> bool:
        return self._ready_for_s >= _DISCOVERY_S and not self._node.outbox

    @property
    def unheard(self) -> list[str]:
        topics = self.settings.subscriptions.items()
        return [topic for role, (topic, _) in topics if role not in self._heard_at]

    def fileno(self) -> int | None:
        return self._node.link.fileno() if self._node.link else None

    def turn(self, now: float) -> list[Input]:
        if abs((gap_s := time.time() - time.monotonic()) - self._wall_less_monotonic_s) > _CLOCK_STEP_S:
            self._wall_less_monotonic_s = gap_s
        inputs: list[Input] = []
        for packet in self._node.receive(now):
            role = packet["role"]
            self._heard_at[role] = now
            try:
                found = self._read(role, packet, now)
                self._faults.pop(role, None)
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                cause = error if isinstance(error, ValueError) else f"it is not laid out as a {role}"
                self._faults[role] = f"{self.settings.subscriptions[role][0]} cannot be read: {cause}"
                self.counts[f"{role}_invalid"] += 1
            else:
                self.counts[role if found else f"{role}_skipped"] += len(found) or 1
                inputs += found
        self.counts["node_restarts"] = max(self._node.starts - 1, 0)
        if self._node.fault:
            self._ready_for_s, self._ready_at = 0.0, math.inf
            self._unaccepted.clear()
            self._inputs.forget_types()
        else:
            self._ready_at = min(self._ready_at, now)
            self._ready_for_s = now - self._ready_at
        return inputs

    def condition(self, now: float) -> tuple[Condition, str]:
        if self._node.fault:
            return Condition.NO_PORT, self._node.fault
        if self._faults:
            return Condition.INVALID, next(iter(self._faults.values()))
        if doubt := self._inputs.doubt:
            return Condition.INVALID, f"on {self.settings.range_topic}, {doubt}"
        # Ranges and fixes may rightly be absent for long; the filter's `health` has their age.
        if self.settings.odometry_topic and now - self._heard_at.get("odometry", -math.inf) > _PATIENCE_S:
            hint = "" if "odometry" in self._heard_at else ": are domain_id and discovery those of its node?"
            return Condition.SILENT, f"nothing comes on {self.settings.odometry_topic}{hint}"
        return Condition.OK, ""

    def deliver(self, message: Struct, now: float) -> None:
        topic = self.settings.topic
        if isinstance(message, Pose):
            self._pose_at = now
            self._send_pose(message)
        elif isinstance(message, Health):
            self._health, self._health_at = message, now
        elif isinstance(message, PublishedVerdict):
            self._node.send(topic=topic("verdict"), fields={"data": encode(message).decode()})
        elif isinstance(message, Inlier):
            self._node.send(topic=topic("inlier"), fields={"data": encode(message).decode()})
            self._repeat((message.t, message.beacon, message.range_m))

    def send_position(self, position: Position | None, now: float) -> None:
        stamp_now = now + self._stamp_less_arrival_s + self._wall_less_monotonic_s
        stamp = position.t + self._wall_less_monotonic_s if position else stamp_now
        self._offer(self.settings.topic("fix"), outputs.fix_fields(position, stamp, self.settings))
        if now >= self._diagnostics_at:
            self._diagnostics_at = max(self._diagnostics_at, now - HEALTH_PERIOD_S / 2) + HEALTH_PERIOD_S
            health = self._health if now - self._health_at <= _PATIENCE_S else None
            self._offer(
                _DIAGNOSTICS,
                outputs.diagnostics_fields(health, now - self._pose_at <= _PATIENCE_S, stamp_now),
            )

    def close(self) -> None:
        self._node.close()

    def _send_pose(self, pose: Pose) -> None:
        settings, stamp = self.settings, pose.t + self._wall_less_monotonic_s
        fields = outputs.odometry_fields(pose, self._twist.follow(pose), stamp, settings)
        self._offer(settings.topic("odometry"), fields)
        if given := self._given.get(pose.t):
            self._offer(_TF, outputs.transform_fields(pose, given, stamp, settings))

    def _repeat(self, accepted: _RangeKey) -> None:
        """A message goes out unchanged, and so only if every range in it is accepted."""
        serial, others = self._unaccepted.pop(accepted, (0, {accepted}))
        others.discard(accepted)
        if serial and not others:
            self._node.send(topic=self.settings.topic("ranges"), serial=serial)

    def _offer(self, topic: str, fields: outputs.Fields) -> None:
        """For a state, which the next one replaces, and so is not worth a wait."""
        if self._node.fault or self._node.outbox:
            self.counts["unsent"] += 1
        else:
            self._node.send(topic=topic, fields=fields)

    def _read(self, role: str, packet: dict[str, Any], now: float) -> Sequence[Input]:
        message = as_message(packet["fields"])
        if role == "range":
            return self._read_ranges(message, packet["serial"], now)
        if role == "odometry":
            return self._read_odometry(message, now)
        fix = read_fix(message)
        return [replace(fix, t=self._time(fix.t, now))] if fix else []

    def _time(self, stamp: float, now: float) -> float:
        """On the monotonic clock. A stamp of 0 is none, and the arrival stands in."""
        return stamp - self._wall_less_monotonic_s if stamp else now + self._stamp_less_arrival_s

    def _read_ranges(self, message: Any, serial: int, now: float) -> list[Range]:
        found = []
        for heard, bearing in self._inputs.ranges(message):
            t, arrival_t = self._time(heard.t, now), self._time(0.0, now)
            if not self._inputs.ranges_have_stamps and abs(t - arrival_t) > _OTHER_TIME_S:
                t = arrival_t
            found.append(self._attitudes.with_bearing(replace(heard, t=t), bearing))
        keys = {(each.t, each.beacon, each.range_m) for each in found}
        self._unaccepted |= dict.fromkeys(keys, (serial, keys))
        _keep_newest(self._unaccepted, _RANGES_KEPT)
        return found

    def _read_odometry(self, message: Any, now: float) -> list[Odometry]:
        if not (pose := self._inputs.pose(message)):
            return []
        t = self._time(pose.odometry.t, now)
        self._stamp_less_arrival_s = t - now if abs(t - now) > _OTHER_CLOCK_S else 0.0
        if tilt := pose.tilt:
            self._attitudes.add_tilt(t, tilt)
        if 0 <= t - self._odometry_t < _ODOMETRY_SPACING_S:
            return []
        self._odometry_t = t
        if self.settings.publish_tf and pose.is_standard and pose.frame:
            self._given[t] = pose
            _keep_newest(self._given, _POSES_KEPT)
        elif self.settings.publish_tf:
            self.counts["tf_without_a_frame"] += 1
        return [replace(pose.odometry, t=t, depth=pose.odometry.depth if self.settings.use_depth else None)]
