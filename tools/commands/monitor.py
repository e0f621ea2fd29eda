"""`gkcm monitor`: the filter's `health`, live in a terminal."""

import argparse
import math
import shutil
import sys
import textwrap
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.onboard.config import load_config
from gkcm.onboard.messages import BeaconHealth, Health, Pose
from gkcm.onboard.subscriber import Subscriber

_STALE_S = 3.0
_ONCE_WAIT_S = 10.0
_UNAIDED_S = 60.0  # as long as `health` waits before it calls the ranges silent
_GOOD = ("ok", "tracking", "running", "aided")
_HOME, _CLEAR_LINE, _CLEAR_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
_GREEN, _YELLOW, _PLAIN = "\x1b[32m", "\x1b[1;33m", "\x1b[0m"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="take the endpoint and key from this file"
    )
    parser.add_argument("--endpoint", help="the filter's output, as seen from here")
    parser.add_argument("--key-file", type=Path, metavar="FILE", help="this client's .key_secret, for CURVE")
    parser.add_argument("--server-key", metavar="KEY", help="the filter's public key, for CURVE")
    parser.add_argument("--once", action="store_true", help="print one report and exit")


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config, with_cast=False)
    endpoint = args.endpoint or config.bus.output
    key_file = args.key_file or config.bus.key_file
    with Subscriber(endpoint, ["health"], key_file=key_file, server_key=args.server_key) as subscriber:
        if args.once:
            if (health := subscriber.receive(_ONCE_WAIT_S)) is None:
                raise InputError(f"no health from {endpoint} in {_ONCE_WAIT_S:g} s: is the filter running?")
            print("\n".join(render(health)))
            return 0
        heard_at = time.monotonic()
        try:
            while True:
                if subscriber.receive(1.5) is not None:
                    heard_at = time.monotonic()
                _show(subscriber.health, endpoint, time.monotonic() - heard_at)
        except KeyboardInterrupt:
            return 0


def _show(health: Health | None, endpoint: str, silence_s: float) -> None:
    warning = []
    if health is None or silence_s > _STALE_S:
        warning = [f"NO HEALTH from {endpoint} for {silence_s:.0f} s" + ("; the last was:" if health else "")]
    lines = warning + (render(health) if health else [])
    if not sys.stdout.isatty():
        print("\n".join(lines), end="\n\n", flush=True)
        return
    columns, rows = shutil.get_terminal_size()
    for note_lines in (1, 0):  # every row matters more than any row's note
        if health and len(lines) >= rows:
            lines = warning + render(health, note_lines)
    if len(lines) >= rows:
        lines[rows - 2 :] = [f"({len(lines) - rows + 2} more lines: enlarge the window, or use --once)"]
    screen = "".join(f"{_colour(line[: columns - 1])}{_CLEAR_LINE}\n" for line in lines)
    print(_HOME + screen + _CLEAR_BELOW, end="", flush=True)


def _colour(line: str) -> str:
    """Colour a row by its state, which is the second word."""
    words = line.split()
    if len(words) < 2 or line.startswith(" ") or words[1] == "STATE":
        return line
    return f"{_GREEN if words[1].rstrip(',') in _GOOD else _YELLOW}{line}{_PLAIN}"


def render(health: Health, note_lines: int | None = None) -> list[str]:
    """`note_lines` limits the note below each row."""
    lines = [f"filter {health.state}, up {health.uptime_s:.0f} s"]
    if health.utc_s is not None:
        lines[0] += time.strftime(" at %H:%M:%S UTC", time.gmtime(health.utc_s))
    if health.session:
        totals = ", ".join(f"{count} {topic}s" for topic, count in health.next_seq.items())
        lines[0] += f", session {health.session}: {totals}"
    lines += [f"NO {what.upper()}: {fault}" for what, fault in health.faults.items()]
    for sentence in health.advice:
        lines += textwrap.wrap(f"ADVICE: {sentence}", shutil.get_terminal_size().columns - 1)
    if health.pose is not None:
        heads = ("POSITION", "STATE", "AID AGE s", "SIGMA m", "X, Y m", "LAT, LON")
        lines += _table(heads, [_pose_row(health.pose)], note_lines)
    lines += _table(
        ("DEVICE", "STATE", "AGE s", "DRIVER", ""),
        [
            (name, device.state, _number(device.age_s), device.driver, device.detail, _counts(device.counts))
            for name, device in health.devices.items()
        ],
        note_lines,
    )
    lines += _table(
        ("INPUT", "STATE", "AGE s", "RECEIVED", "INVALID", ""),
        [
            (topic, got.state, _number(got.age_s), str(got.received), str(got.invalid), got.detail, "")
            for topic, got in health.inputs.items()
        ],
        note_lines,
    )
    lines += _table(
        ("BEACON", "STATE", "KEPT", "ACCEPTED", "REJECTED", "DEFERRED", "SIGMA m", "POSITION m"),
        [_beacon_row(name, beacon) for name, beacon in health.beacons.items()],
        note_lines,
    )
    if counts := _counts(health.counts):
        lines += ["", *_indented(f"counts: {counts}")]
    # Names and details come from the wire, and must not be able to steer the terminal.
    return ["".join(letter if letter.isprintable() else "?" for letter in line) for line in lines]


def _pose_row(pose: Pose) -> tuple[str, ...]:
    (xx, xy, *_), (_, yy, *_) = pose.covariance[:2]
    sigma_m = math.sqrt((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy))  # along the ellipse's long axis
    age_s = None if pose.aided_t is None else pose.t - pose.aided_t
    state = "unaided" if age_s is None or age_s > _UNAIDED_S else "aided"
    on_earth = "-" if pose.lat is None else f"{_number(pose.lat, 6)}, {_number(pose.lon, 6)}"
    return "vehicle", state, _number(age_s), _number(sigma_m, 2), f"{pose.x:.1f}, {pose.y:.1f}", on_earth, ""


def _beacon_row(name: str, beacon: BeaconHealth) -> tuple[str, ...]:
    position = "-" if beacon.x is None else f"{_number(beacon.x)}, {_number(beacon.y)}"
    notes = _counts({**beacon.rejected_by_reason, "retracted": beacon.retracted})
    if beacon.mirrored:
        notes = f"or at its mirror image; {notes}"
    if beacon.survey_error_m is not None:
        notes = f"SURVEY IS {beacon.survey_error_m:.0f} m OFF; {notes}"
    rate = "-" if beacon.accept_rate is None else f"{beacon.accept_rate:.0%}"
    counts = (str(count) for count in (beacon.accepted, beacon.rejected, beacon.deferred))
    return name, beacon.state, rate, *counts, _number(beacon.sigma_m, 2), position, notes.removesuffix("; ")


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]], note_lines: int | None) -> list[str]:
    """A row has one cell more than `heads`: a note, which goes below it."""
    if not rows:
        return []
    widths = [max(len(row[column]) for row in (heads, *rows)) for column in range(len(heads))]
    lines = [""]
    for *cells, note in ((*heads, ""), *rows):
        lines.append("  ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)).rstrip())
        lines += _indented(note)[:note_lines]
    return lines


def _indented(text: str) -> list[str]:
    return textwrap.wrap(
        text, shutil.get_terminal_size().columns - 1, initial_indent="  ", subsequent_indent="  "
    )


def _number(value: float | None, decimals: int = 1) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"


def _counts(counts: Mapping[str, int]) -> str:
    commonest_first = sorted(counts.items(), key=lambda item: -item[1])
    return "; ".join(f"{cause} {count}" for cause, count in commonest_first if count)
