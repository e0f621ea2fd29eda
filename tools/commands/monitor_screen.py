"""The lines that `gkcm monitor` shows for one `health`, laid out to fit a terminal.

A line that is too wide is wrapped and never cut. When there are too many lines, what is well gives way to
what is not: first the counts go, then the healthy devices and inputs share a line, and then the beacons that
are tracking are left out, one at a time.
"""

import math
import textwrap
import time
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from gkcm.core.measurements import BeaconState, Integrity
from gkcm.onboard.messages import BeaconHealth, Condition, Health, Pose

_UNAIDED_S = 60.0  # as long as `health` waits before it calls the ranges silent


class Tone(Enum):
    PLAIN = "0"  # the values are a terminal's codes for colours
    GOOD = "32"
    WARNING = "1;33"
    ALARM = "1;31"


class Line(NamedTuple):
    text: str
    tone: Tone = Tone.PLAIN


class _Row(NamedTuple):
    cells: tuple[str, ...]
    is_well: bool
    warning: str = ""  # shown below the row, like the counts, but never left out
    counts: str = ""


class _Layout(NamedTuple):
    roomy: bool = True  # with counts and blank lines
    folded: bool = False  # the healthy devices share one line, and so do the healthy inputs
    hidden: int = 0  # how many healthy beacons are left out


def render(health: Health, columns: int, rows: float = math.inf) -> list[Line]:
    layouts = [_Layout(), _Layout(roomy=False)]
    layouts += [_Layout(False, True, hidden) for hidden in range(len(health.beacons) + 1)]
    for layout in layouts:
        lines = [part for line in _lines(health, layout) for part in wrapped(line, columns)]
        if len(lines) <= rows:
            return lines
    shown = max(int(rows) - 1, 0)
    return [*lines[:shown], Line(f"({len(lines) - shown} more lines: enlarge the window)"[:columns])]


def wrapped(line: Line, columns: int) -> list[Line]:
    # Names and details come from the wire, and must not be able to steer the terminal.
    text = "".join(letter if letter.isprintable() else "?" for letter in line.text)
    parts = textwrap.wrap(text, max(columns, 3), subsequent_indent="  ") or [""]
    return [Line(part, line.tone) for part in parts]


def _lines(health: Health, layout: _Layout) -> Iterator[Line]:
    yield _heading(health)
    yield from _position(health.pose)
    yield from (Line(f"NO {what.upper()}: {fault}", Tone.WARNING) for what, fault in health.faults.items())
    yield from (Line(f"ADVICE: {sentence}", Tone.WARNING) for sentence in health.advice)
    devices = [
        _Row(
            (name, d.state, _number(d.age_s), d.driver), d.state is Condition.OK, d.detail, _counts(d.counts)
        )
        for name, d in health.devices.items()
    ]
    yield from _foldable("devices", ("DEVICE", "STATE", "AGE s", "DRIVER"), devices, layout)
    inputs = [
        _Row(
            (topic, i.state, _number(i.age_s), str(i.received), str(i.invalid)),
            i.state is Condition.OK,
            i.detail,
        )
        for topic, i in health.inputs.items()
    ]
    yield from _foldable("inputs", ("INPUT", "STATE", "AGE s", "RECEIVED", "INVALID"), inputs, layout)
    yield from _beacons(health.beacons, layout)
    if layout.roomy and (
        notes := _joined(health.session and f"session {health.session}", _counts(health.counts))
    ):
        yield from (Line(""), Line(notes))


def _heading(health: Health) -> Line:
    text = f"filter {health.state}, up {health.uptime_s:.0f} s"
    if health.utc_s is not None:
        text += time.strftime(" at %H:%M:%S UTC", time.gmtime(health.utc_s))
    if health.next_seq:
        text += ": " + ", ".join(f"{count} {topic}s" for topic, count in health.next_seq.items())
    return Line(text, Tone.GOOD if health.state == "running" else Tone.WARNING)


def _position(pose: Pose | None) -> Iterator[Line]:
    if pose is None:
        yield Line("no position, as no odometry has come", Tone.WARNING)
        return
    (xx, xy, *_), (_, yy, *_) = pose.covariance[:2]
    sigma_m = math.sqrt((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy))  # along the ellipse's long axis
    age_s = math.inf if pose.aided_t is None else pose.t - pose.aided_t
    aid = "never aided" if pose.aided_t is None else f"last aided {age_s:.0f} s ago"
    if pose.integrity is Integrity.CONFLICT:
        yield Line(f"position in CONFLICT, do not use it: sigma {sigma_m:.2f} m, {aid}", Tone.ALARM)
    else:
        is_well = pose.integrity is Integrity.OK and age_s <= _UNAIDED_S
        tone = Tone.GOOD if is_well else Tone.WARNING
        yield Line(f"position {pose.integrity}: sigma {sigma_m:.2f} m, {aid}", tone)
    depth = "" if pose.depth is None else f", depth {pose.depth:.1f} m"
    on_earth = "" if pose.lat is None else f", lat {_number(pose.lat, 6)}, lon {_number(pose.lon, 6)}"
    yield Line(f"  x {pose.x:.1f} m, y {pose.y:.1f} m{depth}{on_earth}")


def _foldable(what: str, heads: Sequence[str], rows: list[_Row], layout: _Layout) -> Iterator[Line]:
    if layout.folded and (well := [row.cells[0] for row in rows if row.is_well]):
        yield Line(f"{what} ok: {', '.join(well)}", Tone.GOOD)
        rows = [row for row in rows if not row.is_well]
    yield from _table(heads, rows, layout)


def _beacons(beacons: Mapping[str, BeaconHealth], layout: _Layout) -> Iterator[Line]:
    rows = [_beacon_row(name, beacon) for name, beacon in beacons.items()]
    hidden = [row for row in reversed(rows) if row.is_well][: layout.hidden]
    heads = ("BEACON", "STATE", "RANGES", "KEPT", "DEFERRED", "NOISE m", "X, Y m")
    yield from _table(heads, [row for row in rows if row not in hidden], layout)
    if hidden:
        yield Line(f"{len(hidden)} more beacons are tracking: enlarge the window, or use --once", Tone.GOOD)


def _beacon_row(name: str, beacon: BeaconHealth) -> _Row:
    place = "mirrored" if beacon.mirrored else "-"
    if beacon.place:
        place = ", ".join(map(_number, beacon.place))
    ranges = beacon.accepted + beacon.rejected + beacon.deferred
    kept = "-" if beacon.accept_rate is None else f"{beacon.accept_rate:.0%}"
    warning = "" if beacon.survey_error_m is None else f"SURVEY IS {beacon.survey_error_m:.0f} m OFF"
    return _Row(
        (name, beacon.state, str(ranges), kept, str(beacon.deferred), _number(beacon.sigma_m, 2), place),
        beacon.state is BeaconState.TRACKING and not warning,
        warning,
        _counts({**beacon.rejected_by_reason, "retracted": beacon.retracted}),
    )


def _table(heads: Sequence[str], rows: Sequence[_Row], layout: _Layout) -> Iterator[Line]:
    if not rows:
        return
    widths = [max(map(len, column)) for column in zip(heads, *(row.cells for row in rows), strict=True)]
    if layout.roomy:
        yield Line("")
    yield Line("  ".join(map(str.ljust, heads, widths)))
    for row in rows:
        yield Line("  ".join(map(str.ljust, row.cells, widths)), Tone.GOOD if row.is_well else Tone.WARNING)
        if note := _joined(row.warning, row.counts if layout.roomy else ""):
            yield Line(f"  {note}")


def _number(value: float | None, decimals: int = 1) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"


def _joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def _counts(counts: Mapping[str, int]) -> str:
    commonest_first = sorted(counts.items(), key=lambda item: -item[1])
    return _joined(*(f"{cause} {count}" for cause, count in commonest_first if count))
