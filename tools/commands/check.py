"""`gkcm check`: the pre-dive check. It validates a configuration, opens each port, and says what it hears."""

import argparse
import math
import os
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.core.settings import require_within
from gkcm.drivers.base import DeviceSettings
from gkcm.drivers.events import Depth, Event, Fix, Heading, Notice, Pose, TravelTime, Velocity
from gkcm.drivers.modems.modem import ModemSettings
from gkcm.drivers.sensors.mounting import heading_from_yaw
from gkcm.onboard.acoustics import Ranging
from gkcm.onboard.bridges.check import BridgeCheck, check_bridges
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.device.health import kind_of, patience_s
from gkcm.onboard.device.link import DeviceLink
from gkcm.onboard.messages import Condition, DeviceReport
from gkcm.onboard.transport.bus import load_keys
from gkcm.onboard.transport.port import CONNECT_TIMEOUT_S, network_address

_LEAST_S = 1.5  # to hear every kind of report from a sensor, and to tell its rate
_TURN_S = 0.1


@dataclass
class _Heard:
    """What one device said. Ranges are kept apart by beacon."""

    report: DeviceReport
    seconds: float = 0.0
    counts: Counter[str] = field(default_factory=Counter)
    latest: dict[str, Event] = field(default_factory=dict)
    is_inhibited: bool = False  # a modem that was not asked to ping


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the TOML configuration")
    parser.add_argument(
        "--seconds",
        type=float,
        metavar="S",
        help="listen for this long; 0 opens no port (default: until each device is heard or overdue)",
    )


def run(args: argparse.Namespace) -> int:
    if args.seconds is not None:
        require_within("--seconds", args.seconds, 0, 86_400)
    config = load_config(args.config)
    if config.bus.key_file:
        load_keys(config.bus.key_file)
    _check_ports_differ(config, args.config)
    print(f"{args.config} is valid. Inputs go to {config.bus.input}, outputs to {config.bus.output}.")
    daemons = [*config.devices, *config.bridges]
    if not daemons:
        print("It has no devices, so ranges and odometry must come over ZeroMQ.")
    if not daemons or args.seconds == 0:
        return 0
    print(f"Listening to {', '.join(daemons)}...", flush=True)
    heard = _listen_to_all(config, args.seconds) if config.devices else {}
    bridges = check_bridges(config, args.seconds)
    for name, settings in config.devices.items():
        print(
            "",
            *_describe(heard[name], settings, Ranging(config.acoustics.sound_speed_mps, config.beacons)),
            sep="\n",
        )
    problems = [
        f"{name} ({each.report.state})"
        for name, each in heard.items()
        if each.report.state is not Condition.OK
    ]
    problems += [f"{each.name} ({each.state})" for each in bridges if each.state is not Condition.OK]
    print(*(f"\n{each.line}\n" for each in bridges), sep="")
    if problems:
        print(f"Not ready: {', '.join(problems)}.")
        return 1
    return _judge_together(heard, bridges)


def _check_ports_differ(config: Config, path: Path) -> None:
    """Two names can lead to one port, which only the vehicle can tell."""
    ports = {f"[devices.{name}]": settings.port for name, settings in config.devices.items()}
    ports |= {f"[bridges.{name}]": getattr(each, "port", "") for name, each in config.bridges.items()}
    owners: dict[object, str] = {}
    for table, port in ports.items():
        address = network_address(port)
        if not port or (address and address.scheme != "udpin"):  # a server may have many clients
            continue
        if (owner := owners.setdefault(address or os.path.realpath(port), table)) != table:
            raise InputError(f"{path}: {owner} and {table} both have {port}")


def _listen_to_all(config: Config, seconds: float | None) -> dict[str, _Heard]:
    interrupted = threading.Event()
    with ThreadPoolExecutor(len(config.devices)) as pool:
        try:
            jobs = {
                name: pool.submit(_listen, name, settings, seconds, interrupted)
                for name, settings in config.devices.items()
            }
            return {name: job.result() for name, job in jobs.items()}
        finally:
            interrupted.set()


def _listen(
    name: str, settings: DeviceSettings, seconds: float | None, interrupted: threading.Event
) -> _Heard:
    link = DeviceLink(name, settings)
    started = time.monotonic()
    heard = _Heard(link.report(started), is_inhibited=bool(link.inhibition))
    try:
        while heard.seconds < (seconds or patience_s(settings)) and not interrupted.is_set():
            for event in link.turn(time.monotonic() + _TURN_S):
                subject = f"range to {event.beacon}" if isinstance(event, TravelTime) else kind_of(event)
                heard.counts[subject] += 1
                heard.latest[subject] = event
            now = time.monotonic()
            heard.report, heard.seconds = link.report(now), now - started
            if seconds is None and _is_settled(heard, settings):
                break
    finally:
        link.close()
    return heard


def _is_settled(heard: _Heard, settings: DeviceSettings) -> bool:
    if heard.report.state is Condition.NO_PORT:  # on a network, the connection may still be under way
        return not settings.is_networked or heard.seconds > CONNECT_TIMEOUT_S
    return heard.report.state is Condition.OK and heard.seconds >= _LEAST_S and not _unheard(heard, settings)


def _unheard(heard: _Heard, settings: DeviceSettings) -> list[str]:
    if not isinstance(settings, ModemSettings) or settings.only_listens or heard.is_inhibited:
        return []
    ranges = [event for event in heard.latest.values() if isinstance(event, TravelTime)]
    answered = {settings.beacon_number(event.beacon) for event in ranges}
    return [str(beacon) for beacon in settings.beacons if settings.beacon_number(beacon) not in answered]


def _describe(heard: _Heard, settings: DeviceSettings, ranging: Ranging) -> list[str]:
    report = heard.report
    lines = [
        f"{report.device}: {report.state}" + (f": {report.detail}" if report.detail else ""),
        f"  {settings.driver} on {settings.port or 'no port'}"
        + ("" if settings.is_networked else f" at {settings.baud} baud"),
    ]
    if report.state is Condition.NO_PORT:
        if "in use" in report.detail:
            lines.append("  if the daemons are running, stop them or use `gkcm monitor`")
        return lines
    size, frames = report.counts.get("bytes_received", 0), report.counts.get("frames", 0)
    lines.append(f"  {size:,} bytes and {frames:,} frames in {heard.seconds:.1f} s")
    for subject, event in sorted(
        heard.latest.items(), key=lambda item: (isinstance(item[1], Notice), item[0])
    ):
        lines.append(f"  {heard.counts[subject]:>4} x {subject}, last: {_reading(event, ranging)}")
    if heard.is_inhibited:
        lines.append("  only its port was opened: nothing was sent, so the modem is untested")
    if frames and (unheard := _unheard(heard, settings)):
        lines.append(f"  no range to beacon {', '.join(unheard)}")
    return lines


def _reading(event: Event, ranging: Ranging) -> str:
    validity = "" if getattr(event, "valid", True) else " (not valid)"
    match event:
        case TravelTime():
            return f"{ranging.range_of(event).range_m:.1f} m"
        case Pose():
            return f"x {event.x:.2f} m, y {event.y:.2f} m, yaw {math.degrees(event.yaw):.1f} deg{validity}"
        case Velocity():
            return (
                f"{event.forward_mps:.2f} m/s forward, {event.starboard_mps:.2f} m/s to starboard{validity}"
            )
        case Heading(relative=True):
            return f"{-math.degrees(event.yaw) % 360:.1f} deg clockwise since the device's reset"
        case Heading():
            return f"{heading_from_yaw(event.yaw):.1f} deg from north"
        case Depth():
            return f"{event.depth:.2f} m"
        case Fix():
            return f"{event.lat:.6f}, {event.lon:.6f}, sigma {event.sigma_m:.1f} m"
        case Notice():
            return event.detail


def _judge_together(heard: dict[str, _Heard], bridges: list[BridgeCheck]) -> int:
    """Each device works. Says whether between them they give the filter what it needs."""

    def givers(kind: type) -> list[str]:
        return [
            name for name, each in heard.items() if any(isinstance(e, kind) for e in each.latest.values())
        ] + [each.name for each in bridges if kind in each.gives]

    if len(givers(Pose)) > 1:
        print(f"Not ready: {' and '.join(givers(Pose))} each give a pose, in frames of their own. Keep one.")
        return 1
    untested = [name for name, each in heard.items() if each.is_inhibited]
    if not givers(TravelTime) and not untested:
        print("No device gives ranges, so they must come over ZeroMQ.")
    if not givers(Pose) and not (givers(Velocity) and givers(Heading)):
        missing = "a heading" if givers(Velocity) else "a velocity" if givers(Heading) else "odometry"
        print(f"No device gives {missing}, so it must come over ZeroMQ.")
    print(
        f"Nothing is at fault, but {', '.join(untested)} sent no ping." if untested else "Every device is ok."
    )
    return 0
