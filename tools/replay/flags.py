"""The flags of `gkcm replay`."""

import argparse
import codecs
import math
from pathlib import Path
from typing import Literal

from gkcm.core.errors import InputError
from gkcm.core.limits import FIX_SIGMA_M
from gkcm.tools.logs.cells import parse_date, unix_seconds

OUTPUTS = {
    "verdicts": ("OUT.jsonl", "every verdict, as JSON lines in the order decided"),
    "report": ("OUT.html", "a self-contained HTML report"),
    "tum": ("OUT.tum", "the solved track, in TUM format"),
    "track": ("OUT.csv", "the solved track, as CSV"),
    "navigation": (
        "OUT.csv",
        "the solved track with its UTC and sigmas, to merge with other instruments' data",
    ),
    "beacons": ("OUT.csv", "the solved beacons, as CSV"),
    "geojson": ("OUT.geojson", "the solved track and beacons, for a chart"),
    "survey": ("OUT.toml", "the solved beacons, as [beacons] tables for the next dive"),
    "poses": ("OUT.jsonl", "the poses that the navigator would have published"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", nargs="+", type=Path, metavar="LOG", help="the log: one file, or those that make it up")
    add("--config", type=Path, metavar="FILE", help="the configuration (default: every key's default)")
    add("--unlabelled", type=_beacon_count, metavar="N", help="ignore beacon names and find N, or `auto`")

    add = parser.add_argument_group("outputs").add_argument
    for name, (metavar, what) in OUTPUTS.items():
        add(f"--{name}", type=Path, metavar=metavar, help=what)

    add = parser.add_argument_group("what a log may not say itself").add_argument
    add("--robot", metavar="NAME", help="the robot to filter, in a log of several")
    add("--session", metavar="NAME", help="the run of the filter, in records of several")
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=[FILE#]HEADER[:UNIT]",
        help="what a column holds, as in yaw=Hdg:compass, lat=GPS_1 or range.north=TT1:two-way-ms",
    )
    add(
        "--topic",
        action="append",
        default=[],
        metavar="ROLE=TOPIC",
        help="a bag's topic for odometry, range, range.BEACON, fix or truth",
    )
    add("--msg", action="append", default=[], metavar="PATH", help="the .msg files that a bag does not hold")
    add(
        "--satellite-track",
        action="store_true",
        help="the poses are a satellite receiver's, and do not drift",
    )
    add(
        "--satellite-sigma",
        type=_sigma,
        metavar="M",
        help=f"that receiver's sigma on each axis (default: {FIX_SIGMA_M:g}; about 0.03 for RTK)",
    )
    add("--start-utc", type=_utc, metavar="TIME", help="of the first pose, as in 2026-06-15T08:00:00Z")
    add("--turnaround", type=_seconds, default=0.0, metavar="S", help="taken off two-way travel times")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where 1,234 could be either")
    add("--encoding", type=_encoding, metavar="NAME", help="the code page (default: UTF-8, else cp1252)")

    add = parser.add_argument_group("on the bus").add_argument
    add("--publish", action="store_true", help="send the log to a running `gkcm filter` instead")
    add("--speed", type=_speed, metavar="X", help="times real time, or `max` (default: 1)")


def _beacon_count(text: str) -> int | Literal["auto"]:
    if text == "auto":
        return "auto"
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"takes a number of beacons from 1 up, or auto, not {text!r}")
    return int(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _seconds(text: str) -> float:
    if not 0 <= _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"takes seconds from 0 up, not {text!r}")
    return float(text)


def _sigma(text: str) -> float:
    if not 0.001 <= _number(text) <= 1000:
        raise argparse.ArgumentTypeError(f"takes metres from 0.001 to 1000, not {text!r}")
    return float(text)


def _utc(text: str) -> float:
    """In seconds since 1970."""
    try:
        return unix_seconds(parse_date(text))
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"takes a date and time such as 2026-06-15T08:00:00Z, not {text!r}"
        ) from None


def _speed(text: str) -> float:
    if text != "max" and not _number(text) > 0:
        raise argparse.ArgumentTypeError(f"takes a number above 0, or max, not {text!r}")
    return math.inf if text == "max" else float(text)


def _encoding(name: str) -> str:
    try:
        "".encode(name)  # refuses the codecs that are not for text
        return codecs.lookup(name).name
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(
            f"{name!r} is no encoding; try cp1252, cp1251 or shift_jis"
        ) from None


def check_flags(args: argparse.Namespace, outputs: list[str]) -> None:
    if args.speed and not args.publish:
        raise InputError("--speed goes with --publish; without it a replay runs as fast as it can")
    if args.satellite_sigma and not args.satellite_track:
        raise InputError("--satellite-sigma goes with --satellite-track")
    flags = outputs + ["--unlabelled"] * bool(args.unlabelled) + ["--satellite-track"] * args.satellite_track
    if args.publish and flags:
        raise InputError(f"{flags[0]} cannot go with --publish, which leaves the filtering to the daemon")
