"""Catches a table whose bare numbers are in other units than the default ones.

These checks see the whole track, so they only refuse or remark: they never change what the filter gets.
"""

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from gkcm.core.measurements import Odometry
from gkcm.tools.logs.table_rows import RowReader

_FASTEST_MPS = 50.0  # a torpedo; times in minutes or days give a survey vehicle more
_SLOWEST_PERIOD_S = 50.0  # milliseconds, read as seconds, give a 20 Hz sensor this period
_FARTHEST_TIE_M = 5.0  # between two poses that share a time stamp
_SMALLEST_TRACK = 0.05  # in metres no track at all, in degrees 5 km
_CLEARLY_BETTER = 0.2  # of a coherence, which runs from 0 to 1


class Placed(NamedTuple):
    pose: Odometry
    line: int
    reader: RowReader

    def bare_header(self, role: str) -> str | None:
        """The column's header, if nothing states its unit."""
        column = self.reader.columns.get(role)
        return column.header if column and column.unit is None else None

    def error(self, cause: str) -> Exception:
        return self.reader.text.error(self.line, cause)


def check_track(track: Sequence[Placed]) -> list[str]:
    """`track` is in time order. Raises InputError for what cannot be, and returns notes on what is odd."""
    if len(track) < 2:
        return []
    return _check_times(track) + _check_yaw(track) + _check_extent(track)


def _step(earlier: Placed, later: Placed) -> complex:
    return complex(later.pose.x - earlier.pose.x, later.pose.y - earlier.pose.y)


def _check_times(track: Sequence[Placed]) -> list[str]:
    periods_s, speeds_mps = [], []
    for earlier, later in pairwise(track):
        distance_m = math.hypot(later.pose.x - earlier.pose.x, later.pose.y - earlier.pose.y)
        if period_s := later.pose.t - earlier.pose.t:
            periods_s.append(period_s)
            speeds_mps.append(distance_m / period_s)
        elif distance_m > _FARTHEST_TIE_M and earlier.pose.epoch == later.pose.epoch:
            raise later.error(
                f"this pose has the time of line {earlier.line}'s, yet lies {distance_m:.0f} m from it: the "
                "times have lost digits, or there are several vehicles (--column robot=HEADER)"
            )
    if not periods_s or (header := track[0].bare_header("t")) is None:
        return []
    fix = f"give the time's unit with --column 't={header}:UNIT'"
    if (speed_mps := median(speeds_mps)) > _FASTEST_MPS:
        raise track[1].error(
            f"in seconds and metres the vehicle makes {speed_mps:,.0f} m/s: {fix} (s, min, h or days), "
            "and those of x and y in the same way"
        )
    if (period_s := median(periods_s)) >= _SLOWEST_PERIOD_S:
        return [f"the poses are {period_s:,.0f} s apart: if the times are in ms, us or ns, {fix}"]
    return []


def _check_yaw(track: Sequence[Placed]) -> list[str]:
    """A bare yaw is in radians, wrapped or not. Degrees show by where they wrap, or by the course."""
    header = track[0].bare_header("yaw")
    if header is None or not math.tau < max(abs(each.pose.yaw) for each in track) <= 360:
        return []
    fix = f"add --column 'yaw={header}:UNIT', with rad, deg or compass"
    for earlier, later in pairwise(track):
        if abs(later.pose.yaw - earlier.pose.yaw) > 1.1 * math.tau:
            step = f"from {earlier.pose.yaw:g} to {later.pose.yaw:g}"
            raise later.error(f"yaw steps {step}, which looks like degrees: {fix}")
    as_degrees = max(_coherence(track, sign * math.pi / 180) for sign in (1, -1))
    as_radians = _coherence(track, 1.0)
    if as_radians > as_degrees + _CLEARLY_BETTER:
        return []
    if as_degrees > as_radians + _CLEARLY_BETTER:
        first = next(each for each in track if abs(each.pose.yaw) > math.tau)
        raise first.error(f"yaw is {first.pose.yaw:g}, and follows the track only if read as degrees: {fix}")
    return [f"yaw goes beyond a full turn and was read as radians: if it is in degrees, {fix}"]


def _coherence(track: Sequence[Placed], radians_per_unit: float) -> float:
    """1 if the vehicle always moves the same way in its own frame, and near 0 if yaw says nothing of it."""
    steps = [_step(a, b) * cmath.rect(1, -radians_per_unit * a.pose.yaw) for a, b in pairwise(track)]
    total, length_m = sum(steps), sum(math.hypot(step.real, step.imag) for step in steps)
    return math.hypot(total.real, total.imag) / length_m if length_m else 0.0


def _check_extent(track: Sequence[Placed]) -> list[str]:
    start, header = track[0].pose, track[0].bare_header("x")
    extent = max(math.hypot(each.pose.x - start.x, each.pose.y - start.y) for each in track)
    if header is None or not 0 < extent < _SMALLEST_TRACK or not 1 < max(abs(start.x), abs(start.y)) <= 360:
        return []
    return [f"the whole track spans {extent:.2g} m: if x and y are degrees, use --column lon=... and lat=..."]
