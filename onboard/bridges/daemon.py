"""`gkcm bridge`: the process around one bridge. It sends the filter inputs, and follows the navigator.

To the filter a bridge is one more device, so `health` and `gkcm monitor` show it among them.
"""

import argparse
import contextlib
import logging
import math
import os
import re
import time
from pathlib import Path
from typing import Any

import zmq

from gkcm.core.errors import InputError
from gkcm.onboard.bridges.position import LatestPose
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.messages import HEALTH_PERIOD_S, Condition, DeviceReport, Pose, Topic
from gkcm.onboard.service.notify import Service
from gkcm.onboard.subscriber import Subscriber
from gkcm.onboard.transport import bus

_TURN_S = 0.1
_BATCH_SIZE = 200  # messages taken from a backlog in one turn
_POSE = Topic("pose", Pose)

_log = logging.getLogger(__name__)


class _Daemon:
    def __init__(self, config: Config, name: str, service: Service, stack: contextlib.ExitStack) -> None:
        settings = config.bridges[name]
        self._name = name
        self._service = service
        self._bridge = config.make_bridge(name)
        stack.callback(self._bridge.close)
        self._sender = stack.enter_context(bus.Sender(config.bus, name))
        self._world_mark = _state_file(config, name, "in-world")  # an empty file, which is there or not
        self._latest = LatestPose(
            stale_s=settings.stale_s,
            max_sigma_m=settings.max_sigma_m,
            on_host_clock=bool(config.devices),
            start_is_known=config.frame.lat is not None,
            is_surveyed=any(each.x is not None or each.lat is not None for each in config.beacons.values()),
            was_in_world=self._world_mark is not None and self._world_mark.exists(),
        )
        self._has_sent_at: float | None = None
        self._why_unsent = self._logged = ""

        context: zmq.Context[Any] = zmq.Context()
        stack.callback(context.destroy)
        keys = bus.load_keys(config.bus.key_file) if config.bus.key_file else None
        self._poses = bus.connect(context, zmq.SUB, config.navigator.output, keys, options=bus.KEEPALIVE)
        self._poses.subscribe(_POSE.frame)
        self._subscriber = None
        if self._bridge.topics:
            self._subscriber = Subscriber(
                config.bus.output,
                self._bridge.topics,
                position_file=_state_file(config, name, "position"),  # so that no range is passed on twice
                key_file=config.bus.key_file or None,
            )
            stack.enter_context(self._subscriber)

    def run(self) -> None:
        period_s = 1 / self._bridge.settings.rate_hz
        position_at = report_at = time.monotonic() + _TURN_S
        self._service.ready()
        while not self._service.stopping:
            now = time.monotonic()
            for measurement in self._bridge.turn(now):
                self._sender.send(measurement)
            self._deliver()
            now = time.monotonic()
            if now >= position_at:
                position_at = max(position_at + period_s, now + period_s / 2)
                self._send_position(now)
            if now >= report_at:
                report_at = now + HEALTH_PERIOD_S
                self._report(now)
            self._service.progress()
            self._wait(min(position_at, now + _TURN_S))

    def _wait(self, until: float) -> None:
        poller = zmq.Poller()
        for source in (self._poses, self._service.fileno(), self._bridge.fileno()):
            if source is not None:
                poller.register(source, zmq.POLLIN)
        poller.poll(max(0, math.ceil((until - time.monotonic()) * 1000)))

    def _deliver(self) -> None:
        for _ in range(_BATCH_SIZE):
            if not self._poses.poll(0):
                break
            topic, *payloads = self._poses.recv_multipart()
            if topic == _POSE.frame and (pose := _sound_pose(b"".join(payloads))):
                self._take(pose)
            else:
                self._bridge.counts["bad_pose"] += 1
        for _ in range(_BATCH_SIZE if self._subscriber else 0):
            if not self._bridge.has_room or not (message := self._subscriber and self._subscriber.receive(0)):
                break
            self._bridge.deliver(message, time.monotonic())

    def _take(self, pose: Pose) -> None:
        was_in_world = self._latest.was_in_world
        self._latest.take(pose, time.monotonic(), self._bridge.time_warp)
        if self._world_mark and self._latest.was_in_world != was_in_world:
            with contextlib.suppress(OSError):  # a full disk must not stop the position
                self._world_mark.unlink() if was_in_world else self._world_mark.touch()
        if self._latest.objection:
            self._bridge.counts["pose_withheld"] += 1
        else:
            self._bridge.deliver(pose, time.monotonic())

    def _send_position(self, now: float) -> None:
        self._why_unsent = self._bridge.follow(self._latest, now)
        self._bridge.counts["no_position" if self._why_unsent else "position"] += 1
        self._has_sent_at = self._has_sent_at if self._why_unsent else now

    def _report(self, now: float) -> None:
        state, detail = self._bridge.condition(now)
        if state is Condition.OK and self._bridge.settings.sends_position and self._why_unsent:
            state, detail = Condition.LATE, f"no position is sent: {self._why_unsent}"
        detail = "; ".join(filter(None, [detail, *self._bridge.mistakes]))
        self._bridge.counts["queue_dropped"] = self._sender.dropped
        self._sender.send(
            DeviceReport(
                device=self._name,
                driver=self._bridge.settings.kind,
                state=state,
                detail=detail,
                age_s=None if self._has_sent_at is None else round(now - self._has_sent_at, 3),
                counts=dict(+self._bridge.counts),
            )
        )
        text = f"{state}: {detail}" if detail else state
        self._service.status(text)
        if (gist := re.sub(r"[\d.]+", "", text)) != self._logged:  # a new cause, and not only a new age
            self._logged = gist
            _log.log(logging.INFO if state is Condition.OK else logging.WARNING, "%s", text)


def _sound_pose(payload: bytes) -> Pose | None:
    """JSON has `null` for a number that is not finite, and an autopilot must never be given one."""
    with contextlib.suppress(ValueError):
        pose = _POSE.decode_strict(payload)
        if [len(row) for row in pose.covariance] == [3, 3, 3]:
            return pose
    return None


def _state_file(config: Config, name: str, suffix: str) -> Path | None:
    """For what a bridge must still know when it is started again."""
    folder = config.checkpoint.folder()
    if config.checkpoint.enabled:
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid():  # by default it is in /tmp, where anyone may have made it
                return folder / f"bridge-{name}.{suffix}"
    return None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="as in [bridges.NAME]")
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the TOML configuration")


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config, with_cast=False)
    if args.name not in config.bridges:
        known = ", ".join(config.bridges) or "none"
        raise InputError(f"{args.config} has no [bridges.{args.name}]; its bridges are: {known}")
    with Service(f"bridge {args.name}") as service, contextlib.ExitStack() as stack:
        _Daemon(config, args.name, service, stack).run()
    return 0
