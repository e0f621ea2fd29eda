"""`gkcm device`: the process that owns one port, records it, and sends its measurements to the filter.

It never waits for anything but its port. A filter that is away fills a queue, a full disk costs the record,
and what either loses is counted in the report that goes to the filter once a second.
"""

import argparse
import logging
import math
import os
import time
from contextlib import closing
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.drivers.events import Depth, Event, Heading, Notice, TravelTime
from gkcm.drivers.modems.modem import Modem
from gkcm.onboard.acoustics import Attitudes, Ranging
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.device import vehicle_watch
from gkcm.onboard.device.inputs import as_input
from gkcm.onboard.device.link import DeviceLink
from gkcm.onboard.device.memory import MemoryFile
from gkcm.onboard.messages import HEALTH_PERIOD_S, Condition, Input
from gkcm.onboard.recording.record import SERIAL_TOPICS, Recorder, SerialBytes
from gkcm.onboard.service.notify import Service
from gkcm.onboard.transport.bus import Sender

_LOG_SPACING_S = 60.0  # between two lines on one subject; the counts in `health` miss nothing

# Most of a message's cost is waking up, so a fast compass or depth sensor sends a few at a time.
# Each keeps its own `t`. If no later one comes to take it along, it waits twice this long.
_BUNDLE_S = 0.07
_RECORD_EVERY_S = 0.25  # for the same reason, raw bytes are handed to the record together

_log = logging.getLogger(__name__)


class _Daemon:
    def __init__(
        self,
        config: Config,
        name: str,
        service: Service,
        sender: Sender,
        recorder: Recorder,
        memory: MemoryFile,
    ) -> None:
        self._config = config
        self._service = service
        self._sender = sender
        self._recorder = recorder
        self._link = DeviceLink(name, config.devices[name], self._record, memory)
        driver = self._link.driver
        self._ranging = Ranging(config.acoustics.sound_speed_mps, config.beacons)
        self._attitudes = Attitudes()
        self._watch = (
            vehicle_watch.VehicleWatch(config.bus, driver, self._attitudes)
            if isinstance(driver, Modem) and (driver.settings.transmits or driver.settings.gives_bearings)
            else None
        )
        self._counts = self._link.health.counts
        self._state: tuple[Condition, str] | None = None
        self._logged_at: dict[str, float] = {}
        self._bundle: list[Input] = []
        self._unrecorded: list[tuple[str, SerialBytes]] = []
        self._sent_at = self._recorded_at = -math.inf

    def run(self) -> None:
        report_at = time.monotonic() + HEALTH_PERIOD_S
        self._recorder.maintain(time.monotonic())
        self._link.turn(-math.inf)  # so that a port which is there is open by READY
        self._service.ready()
        while not self._service.stopping:
            until = min(report_at, self._sent_at + 2 * _BUNDLE_S) if self._bundle else report_at
            if self._watch:
                self._watch.update()
                until = min(until, time.monotonic() + vehicle_watch.PERIOD_S)
            events = self._link.turn(until, [self._service])
            if self._watch and any(isinstance(event, TravelTime) and event.bearing for event in events):
                self._watch.update()  # for the attitude at the reply's arrival
            for event in events:
                self._take(event)
            now = time.monotonic()
            if self._bundle and not (
                now < self._sent_at + _BUNDLE_S and isinstance(self._bundle[-1], Heading | Depth)
            ):
                self._send_bundle(now)
            if now >= self._recorded_at + _RECORD_EVERY_S:
                self._write_record(now)
            if now >= report_at:
                report_at = now + HEALTH_PERIOD_S
                self._report(now)
            self._service.progress()
        self._send_bundle(time.monotonic())
        self._write_record(time.monotonic())
        self._report(time.monotonic())
        self._link.stop()
        if self._watch:
            self._watch.close()
        counts = [f"{kind} {n}" for kind, n in sorted((+self._counts).items())]
        _log.info("%s", ", ".join(["stopped", *counts]))

    def _record(self, direction: str, data: bytes, now: float) -> None:
        self._unrecorded.append((direction, SerialBytes(now, data)))

    def _write_record(self, now: float) -> None:
        for entry in self._unrecorded:
            self._recorder.write(*entry)
        self._unrecorded, self._recorded_at = [], now
        self._recorder.maintain(now)

    def _take(self, event: Event) -> None:
        if isinstance(event, Notice):
            if self._may_log(event.kind, event.t):
                _log.info("%s (%d so far): %s", event.kind, self._counts[event.kind], event.detail)
        else:
            self._bundle.append(as_input(event, self._ranging, self._attitudes))

    def _send_bundle(self, now: float) -> None:
        bundle, self._bundle, self._sent_at = self._bundle, [], now
        if dropped := sum(not self._sender.send(message) for message in bundle):
            self._counts["queue_dropped"] += dropped
            if self._may_log("queue_dropped", now):
                limit = self._config.bus.sender_queue
                _log.warning("the filter is away and %d messages wait for it: dropping newer ones", limit)

    def _report(self, now: float) -> None:
        self._counts["record_lost"] = self._recorder.lost
        self._counts["record_files_deleted"] = self._recorder.files_deleted
        report = self._link.report(now)
        self._sender.send(report)
        if (state := (report.state, self._link.inhibition)) != self._state:
            self._state = state
            text = f"{report.state}: {report.detail}" if report.detail else report.state
            _log.log(logging.INFO if report.state is Condition.OK else logging.WARNING, "%s", text)
            self._service.status(text)

    def _may_log(self, subject: str, now: float) -> bool:
        if now - self._logged_at.get(subject, -math.inf) < _LOG_SPACING_S:
            return False
        self._logged_at[subject] = now
        return True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="as in [devices.NAME]")
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the TOML configuration")


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config, with_cast=False)
    if args.name not in config.devices:
        known = ", ".join(config.devices) or "none"
        raise InputError(f"{args.config} has no [devices.{args.name}]; its devices are: {known}")
    settings = config.devices[args.name]
    instance = os.path.realpath(args.config), args.name, settings.driver, settings.port
    with (
        Service(f"device {args.name}") as service,
        Sender(config.bus, args.name) as sender,
        Recorder(config.record, args.name, SERIAL_TOPICS) as recorder,
        closing(MemoryFile(config.checkpoint, instance)) as memory,
    ):
        _Daemon(config, args.name, service, sender, recorder, memory).run()
    return 0
