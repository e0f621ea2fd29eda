"""ROS 2: odometry, ranges and fixes in; the pose, a fix, the accepted ranges and diagnostics out.

ROS stamps by the wall clock, which may be stepped, and the filter needs one that is not. So stamps are moved
onto the monotonic clock, which devices on the same computer use too. Stamps of a simulator or of a bag are
moved by the same constant, and so come back out as they went in.
"""

import math
import time
from typing import Any

from msgspec import Struct

from gkcm.core.errors import InputError
from gkcm.onboard.bridges.base import Bridge, Site
from gkcm.onboard.bridges.position import Position
from gkcm.onboard.bridges.ros2 import convert
from gkcm.onboard.bridges.ros2.process import NodeProcess
from gkcm.onboard.bridges.ros2.settings import Ros2Settings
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

_PATIENCE_S = 3.0
_ODOMETRY_SPACING_S = 0.045  # the filter gains nothing from more than 20 poses a second
_CLOCK_STEP_S = 0.02  # a smaller change between the two clocks is only the time taken to read them
_OTHER_CLOCK_S = 1.0  # stamps that are further from their arrival are a simulator's or a bag's
_RANGES_KEPT = 4096  # for publishing again; as many as the filter may hold undecided
_DISCOVERY_S = 1.0  # after the node's start, for subscribers to find it
_DIAGNOSTICS = "/diagnostics"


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
        },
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
        self._odometry_t = self._health_at = self._diagnostics_at = -math.inf
        self._ready_for_s, self._ready_at = 0.0, math.inf
        self._health: Health | None = None
        self._serials: dict[tuple[float, str, float], int] = {}  # the node's number for each range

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
        inputs = []
        for packet in self._node.receive(now):
            role = packet["role"]
            self._heard_at[role] = now
            try:
                measurement = self._read(role, packet, now)
                self._faults.pop(role, None)
            except (InputError, LookupError, TypeError, AttributeError) as error:
                cause = error if isinstance(error, InputError) else f"it is not laid out as a {role}"
                self._faults[role] = f"{self.settings.subscriptions[role][0]} cannot be read: {cause}"
                self.counts[f"{role}_invalid"] += 1
            else:
                self.counts[role if measurement else f"{role}_skipped"] += 1
                inputs += [measurement] if measurement else []
        self.counts["node_restarts"] = max(self._node.starts - 1, 0)
        if self._node.fault:
            self._ready_for_s, self._ready_at = 0.0, math.inf
            self._serials.clear()
        else:
            self._ready_at = min(self._ready_at, now)
            self._ready_for_s = now - self._ready_at
        return inputs

    def condition(self, now: float) -> tuple[Condition, str]:
        if self._node.fault:
            return Condition.NO_PORT, self._node.fault
        if self._faults:
            return Condition.INVALID, next(iter(self._faults.values()))
        # Ranges and fixes may rightly be absent for long; the filter's `health` has their age.
        if self.settings.odometry_topic and now - self._heard_at.get("odometry", -math.inf) > _PATIENCE_S:
            hint = "" if "odometry" in self._heard_at else ": are domain_id and discovery those of its node?"
            return Condition.SILENT, f"nothing comes on {self.settings.odometry_topic}{hint}"
        return Condition.OK, ""

    def deliver(self, message: Struct, now: float) -> None:
        topic = self.settings.topic
        if isinstance(message, Pose):
            stamp = message.t + self._wall_less_monotonic_s
            self._offer(topic("odometry"), convert.odometry_fields(message, stamp, self.settings))
        elif isinstance(message, Health):
            self._health, self._health_at = message, now
        elif isinstance(message, PublishedVerdict):
            self._node.send(topic=topic("verdict"), fields={"data": encode(message).decode()})
        elif isinstance(message, Inlier):
            self._node.send(topic=topic("inlier"), fields={"data": encode(message).decode()})
            if serial := self._serials.pop((message.t, message.beacon, message.range_m), None):
                self._node.send(topic=topic("ranges"), serial=serial)

    def send_position(self, position: Position | None, now: float) -> None:
        stamp_now = now + self._stamp_less_arrival_s + self._wall_less_monotonic_s
        stamp = position.t + self._wall_less_monotonic_s if position else stamp_now
        self._offer(self.settings.topic("fix"), convert.fix_fields(position, stamp, self.settings))
        if now >= self._diagnostics_at:
            self._diagnostics_at = max(self._diagnostics_at, now - HEALTH_PERIOD_S / 2) + HEALTH_PERIOD_S
            health = self._health if now - self._health_at <= _PATIENCE_S else None
            self._offer(_DIAGNOSTICS, convert.diagnostics_fields(health, stamp_now))

    def close(self) -> None:
        self._node.close()

    def _offer(self, topic: str, fields: convert.Fields) -> None:
        """For a state, which the next one replaces, and so is not worth a wait."""
        if self._node.fault or self._node.outbox:
            self.counts["unsent"] += 1
        else:
            self._node.send(topic=topic, fields=fields)

    def _read(self, role: str, packet: dict[str, Any], now: float) -> Input | None:
        fields = packet["fields"]
        stamp = convert.stamp_of(fields)
        t = now + self._stamp_less_arrival_s if stamp is None else stamp - self._wall_less_monotonic_s
        if role == "fix":
            return convert.read_fix(fields, t)
        if role == "range":
            heard = convert.read_range(fields, t, self.settings, self.site.sound_speed_mps)
            self._serials[heard.t, heard.beacon, heard.range_m] = packet["serial"]
            if len(self._serials) > _RANGES_KEPT:
                del self._serials[next(iter(self._serials))]
            return heard
        odometry = convert.read_odometry(fields, t, self.settings)
        self._stamp_less_arrival_s = t - now if abs(t - now) > _OTHER_CLOCK_S else 0.0
        if 0 <= t - self._odometry_t < _ODOMETRY_SPACING_S:
            return None
        self._odometry_t = t
        return odometry
