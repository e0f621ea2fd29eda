"""`gkcm decode`: the messages in bytes that were captured from a serial port, as JSON lines.

It shows what a driver makes of a device, so it prints every kind of measurement, whatever the settings would
use, and replies whose commands are missing. Damage and the closing counts go to standard error.
"""

import argparse
import codecs
import contextlib
import io
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

import msgspec
from msgspec.structs import asdict

from gkcm.core.errors import InputError
from gkcm.drivers.base import DeviceSettings, Driver
from gkcm.drivers.events import INVALID_KINDS, Event, Heading, Notice, TravelTime
from gkcm.drivers.recording import Decoded, decode, listener
from gkcm.drivers.registry import SETTINGS
from gkcm.drivers.sensors.mounting import heading_from_yaw
from gkcm.onboard.acoustics import Attitudes, Ranging
from gkcm.onboard.config import Config, load_config
from gkcm.onboard.recording.record import MAGIC, RecordReader, SerialBytes

_FAULTS_SHOWN = 20
_PIECE_BYTES = 1 << 16  # of a line, so that a file without line ends takes no more memory than this


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="raw bytes, time-stamped lines or a device's record; - for standard input",
    )
    parser.add_argument("--driver", required=True, choices=SETTINGS, metavar="NAME", help=", ".join(SETTINGS))
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="take the sound speed and the device's settings from here"
    )


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config, with_cast=False)
    driver = listener(_settings(config, args.driver), everything=True)
    ranging = Ranging(config.acoustics.sound_speed_mps, config.beacons)
    printed: Counter[str] = Counter()
    faults: Counter[str] = Counter()
    for decoded in _read(args.file, driver):
        event = decoded.event
        if isinstance(event, Notice) and event.kind in INVALID_KINDS:
            faults[event.kind] += 1
            if faults.total() <= _FAULTS_SHOWN:
                place = f"line {decoded.line}" if decoded.line else f"at {event.t:.3f} s"
                if not (decoded.line or decoded.timed):
                    place = "between packets"
                _say(f"{args.file}, {place}: {event.detail}")
            continue
        message = {"line": decoded.line or None, **_fields(event, ranging)}
        if not decoded.timed:
            del message["t"]
        printed[message["type"]] += 1
        print(
            msgspec.json.encode({key: value for key, value in message.items() if value is not None}).decode()
        )
    counts = {"printed": printed, "of no use": driver.ignored, "dropped": faults}
    parts = [f"{title}: {_listed(count)}" for title, count in counts.items() if count]
    _say("; ".join([f"frames: {driver.frames}", *parts]))
    if faults and not driver.frames:
        _say(
            f"nothing here is {args.driver} output: is it another driver's, or captured at a wrong baud rate?"
        )
    return 0


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counts.most_common())


def _settings(config: Config, driver: str) -> DeviceSettings:
    names = [name for name, settings in config.devices.items() if settings.driver == driver]
    if len(names) > 1:
        _say(f"using the settings of [devices.{names[0]}], the first with this driver")
    return config.devices[names[0]] if names else SETTINGS[driver]()


def _fields(event: Event, ranging: Ranging) -> dict[str, Any]:
    fields = {"type": event.__struct_config__.tag, **asdict(event)}
    if isinstance(event, TravelTime):
        del fields["turnaround_s"], fields["bearing"]
        heard = Attitudes().with_bearing(ranging.range_of(event), event.bearing)
        fields |= {name: getattr(heard, name) for name in ("range_m", "azimuth_rad", "azimuth_sigma_rad")}
    elif isinstance(event, Heading) and not event.relative:
        fields["heading_deg"] = heading_from_yaw(event.yaw)
    # Rounding hides the arithmetic's last digits, and adding zero the sign of -0.0.
    return {
        key: round(value, 9) + 0.0 if isinstance(value, float) else value for key, value in fields.items()
    }


def _read(name: str, driver: Driver[Any]) -> Iterator[Decoded]:
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb") as file:
            start = cast(io.BufferedReader, file).peek(len(MAGIC))
            if not start.startswith(MAGIC):
                yield from decode(_pieces(file) if driver.is_binary else _lines(file, start), driver)
            elif name == "-":
                raise InputError("a record cannot be read from standard input: give its path")
            else:
                yield from _decode_record(Path(name), driver)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None


def _pieces(file: BinaryIO) -> Iterator[bytes]:
    return iter(lambda: cast(io.BufferedReader, file).read1(_PIECE_BYTES), b"")


def _lines(file: BinaryIO, start: bytes) -> Iterator[bytes]:
    """The bytes as the device sent them, even if an editor or PowerShell has saved them as Unicode."""
    encoding = "latin-1"  # in which every byte is a character
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif len(start) >= 16 and {start[0:16:2].count(0), start[1:16:2].count(0)} == {0, 8}:
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    text = io.TextIOWrapper(file, encoding, "replace", newline="")
    while line := text.readline(_PIECE_BYTES):
        yield line.encode("latin-1", "replace").removeprefix(codecs.BOM_UTF8)


def _decode_record(path: Path, driver: Driver[Any]) -> Iterator[Decoded]:
    reader = RecordReader(path)
    for entry in reader:
        if reader.daemon == "filter":
            raise InputError(f"{path} is the filter's record, which holds no serial bytes: use gkcm replay")
        if entry.topic == "received":
            try:
                chunk = msgspec.json.decode(entry.payload, type=SerialBytes)
            except msgspec.DecodeError as error:
                raise InputError(f"{path} holds a malformed message: {error}") from None
            yield from (Decoded(0, True, event) for event in driver.receive(chunk.data, chunk.t))
    if reader.cut:
        _say(f"{path} was cut off; it is read up to the cut")
