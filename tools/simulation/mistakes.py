"""The mistakes and faults of an ordinary day at sea. The day's seed draws the size of each."""

import cmath
import math
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from gkcm.core.measurements import Fix
from gkcm.core.settings import FrameSettings
from gkcm.onboard.units import METRES
from gkcm.tools.simulation import acoustics
from gkcm.tools.simulation.channel import SOUND_SPEED_MPS
from gkcm.tools.simulation.day import SURFACE_S, TURNED_S, Day, Mistake
from gkcm.tools.simulation.dive import lat_lon, place_of
from gkcm.tools.simulation.motion import direction, sign

_KNOT_MPS = 1852 / 3600


def _nothing(day: Day) -> None:
    pass


def _move_survey(day: Day, name: str, move: Callable[[complex], complex]) -> None:
    surveyed = day.survey[name]
    lat, lon = lat_lon(move(place_of(surveyed.lat, surveyed.lon)))
    day.survey[name] = replace(surveyed, lat=lat, lon=lon)


def _turn_odometry(day: Day, degrees: float, *, from_s: float = 0.0, with_yaw: bool = True) -> None:
    """Turn the rest of the track about the pose at `from_s`."""
    turn = sign(day.rng) * math.radians(degrees)
    first = next(k for k, pose in enumerate(day.poses) if pose.t >= from_s)
    pivot = complex(day.poses[first].x, day.poses[first].y)
    for k, pose in enumerate(day.poses[first:], first):
        place = pivot + (complex(pose.x, pose.y) - pivot) * cmath.rect(1, turn)
        day.poses[k] = replace(pose, x=place.real, y=place.imag, yaw=pose.yaw + with_yaw * turn)


def _late_first_fix(day: Day) -> None:
    del day.fixes[: day.rng.randint(20, 70)]


def _every_arrival(day: Day) -> None:
    day.ranges += day.dive.later_arrivals(2)


def _wrong_start(day: Day) -> None:
    """The configuration still has yesterday's launch point."""
    lat, lon = lat_lon(day.rng.uniform(300, 900) * direction(day.rng))
    day.frame = FrameSettings(lat=lat, lon=lon)


def _compass_shift(day: Day) -> None:
    """A payload is switched on, and pulls the compass aside, while no beacon is heard."""
    from_s = day.rng.uniform(220, 300)
    day.ranges = [heard for heard in day.ranges if not from_s - 20 < heard.t < TURNED_S - 40]
    _turn_odometry(day, day.rng.uniform(6, 14), from_s=from_s)


def _frozen_receiver(day: Day) -> None:
    """Under water, the receiver repeats its last fix."""
    day.fixes += [replace(day.fixes[-1], t=float(t)) for t in range(SURFACE_S, int(day.dive.duration_s))]


def _bad_last_fixes(day: Day) -> None:
    """Waves wash over the antenna as the vehicle starts down."""
    count, error = day.rng.randint(8, 25), day.rng.uniform(60, 300) * direction(day.rng)
    day.fixes[-count:] = [
        Fix(fix.t, *lat_lon(place_of(fix.lat, fix.lon) + error)) for fix in day.fixes[-count:]
    ]


def _first_fixes_at_zero(day: Day) -> None:
    """A receiver that has no satellites yet reports a latitude and a longitude of 0."""
    count = day.rng.randint(1, 5)
    day.fixes[:count] = [Fix(fix.t, 0.0, 0.0) for fix in day.fixes[:count]]


def _turned_dvl(day: Day) -> None:
    _turn_odometry(day, day.rng.choice((45, 45, 90, 180)), with_yaw=False)


def _forgotten_declination(day: Day) -> None:
    _turn_odometry(day, day.rng.uniform(10, 25))


def _forgotten_turnaround(day: Day) -> None:
    extra_m = day.rng.uniform(0.02, 0.12) * SOUND_SPEED_MPS / 2
    day.ranges = [replace(heard, range_m=heard.range_m + extra_m) for heard in day.ranges]


def _round_trip_not_halved(day: Day) -> None:
    day.ranges = [replace(heard, range_m=2 * heard.range_m) for heard in day.ranges]


def _mistyped_survey(day: Day) -> None:
    error = day.rng.uniform(40, 400) * direction(day.rng)
    _move_survey(day, day.rng.choice(list(day.survey)), lambda place: place + error)


def _dragged_beacon(day: Day) -> None:
    """A trawl moves one beacon in mid-dive."""
    name, from_s = day.rng.choice(list(day.survey)), day.rng.uniform(300, TURNED_S)
    place, depth_m = day.dive.beacon_truth(name, from_s)
    now_at = place + day.rng.uniform(30, 150) * direction(day.rng), depth_m
    for k, heard in enumerate(day.ranges):
        if heard.beacon == name and heard.t > from_s:
            ratio = acoustics.slant_m(day.dive.truth(heard.t), now_at) / day.dive.distance_m(name, heard.t)
            day.ranges[k] = replace(heard, range_m=heard.range_m * ratio)


def _swapped_names(day: Day) -> None:
    one, other = day.rng.sample(list(day.survey), 2)
    day.survey[one], day.survey[other] = day.survey[other], day.survey[one]


def _swapped_survey_axes(day: Day) -> None:
    for name in day.survey:
        _move_survey(day, name, lambda place: complex(place.imag, place.real))


def _north_east_odometry(day: Day) -> None:
    day.poses = [replace(pose, x=pose.y, y=pose.x, yaw=math.pi / 2 - pose.yaw) for pose in day.poses]


def _height_for_depth(day: Day) -> None:
    day.poses = [replace(pose, depth=-(pose.depth or 0)) for pose in day.poses]


def _wrong_hemisphere(day: Day) -> None:
    """The survey's latitudes, or its longitudes, have the wrong sign."""
    key = day.rng.choice(("lat", "lon"))
    day.survey = {name: replace(each, **{key: -getattr(each, key)}) for name, each in day.survey.items()}


def _depths_in_feet(day: Day) -> None:
    day.survey = {
        name: replace(each, depth_m=(each.depth_m or 0) / METRES["ft"]) for name, each in day.survey.items()
    }


def _depths_at_zero(day: Day) -> None:
    """The survey has the depth of the boat that made it."""
    day.survey = {name: replace(each, depth_m=0.0) for name, each in day.survey.items()}


def _wrong_sound_speed(day: Day) -> None:
    """It is still set for a cold lake, or for a warm sea."""
    factor = 1 + sign(day.rng) * day.rng.uniform(0.03, 0.06)
    day.ranges = [replace(heard, range_m=factor * heard.range_m) for heard in day.ranges]


def _one_wrong_turnaround(day: Day) -> None:
    name, extra_m = day.rng.choice(list(day.survey)), day.rng.uniform(0.04, 0.12) * SOUND_SPEED_MPS / 2
    day.ranges = [
        replace(each, range_m=each.range_m + extra_m * (each.beacon == name)) for each in day.ranges
    ]


def _speeds_in_knots(day: Day) -> None:
    factor = _KNOT_MPS ** sign(day.rng)
    day.poses = [replace(pose, x=factor * pose.x, y=factor * pose.y) for pose in day.poses]


def _stuck_dvl(day: Day, share: float) -> None:
    """From some time on, the odometry repeats a share of its last step, and still says that it is valid."""
    from_s = day.rng.uniform(300, TURNED_S)
    first = next(k for k, pose in enumerate(day.poses) if pose.t >= from_s)
    before, last = day.poses[first - 1 : first + 1]
    step_x, step_y = share * (last.x - before.x), share * (last.y - before.y)
    for k, pose in enumerate(day.poses[first:]):
        day.poses[first + k] = replace(pose, x=last.x + k * step_x, y=last.y + k * step_y)


def _late_ranges(day: Day) -> None:
    """The modem's clock is ahead of the odometry's."""
    late_s = day.rng.uniform(2, 8)
    day.ranges = [replace(heard, t=heard.t + late_s) for heard in day.ranges]


_MIRRORED = "swap|mirror"

MISTAKES = {
    "none": Mistake(_nothing, ends_right=True, is_control=True),
    "none-with-fixes": Mistake(_nothing, with_fixes=True, ends_right=True, is_control=True),
    "late-first-fix": Mistake(_late_first_fix, with_fixes=True, ends_right=True, is_control=True),
    "every-arrival": Mistake(_every_arrival, ends_right=True),
    "wrong-start": Mistake(_wrong_start, ends_right=True),
    "compass-shift": Mistake(_compass_shift, ends_right=True),
    "forgotten-declination": Mistake(_forgotten_declination, with_fixes=True, ends_right=True),
    "frozen-receiver": Mistake(_frozen_receiver, with_fixes=True, ends_right=True, cause="fix"),
    "bad-last-fixes": Mistake(_bad_last_fixes, with_fixes=True, ends_right=True),
    "first-fixes-at-zero": Mistake(_first_fixes_at_zero, with_fixes=True, ends_right=True),
    "turned-dvl": Mistake(_turned_dvl, with_fixes=True, ends_right=True, cause="mount|heading"),
    "forgotten-turnaround": Mistake(_forgotten_turnaround, ends_right=True, cause="turnaround"),
    "round-trip-not-halved": Mistake(_round_trip_not_halved, with_fixes=True),
    "mistyped-survey": Mistake(_mistyped_survey, with_fixes=True, ends_right=True, cause="survey"),
    "dragged-beacon": Mistake(_dragged_beacon, ends_right=True),
    "swapped-names": Mistake(_swapped_names, cause=_MIRRORED),
    "swapped-survey-axes": Mistake(_swapped_survey_axes, cause=_MIRRORED),
    "north-east-odometry": Mistake(_north_east_odometry, cause=_MIRRORED),
    "north-east-with-fixes": Mistake(_north_east_odometry, with_fixes=True, cause=_MIRRORED),
    "height-for-depth": Mistake(_height_for_depth, cause="depth"),
    "wrong-hemisphere": Mistake(_wrong_hemisphere, with_fixes=True, cause="survey|lat|lon"),
    "depths-in-feet": Mistake(_depths_in_feet, cause="depth"),
    "depths-at-zero": Mistake(_depths_at_zero),
    "wrong-sound-speed": Mistake(_wrong_sound_speed, ends_right=True),
    "one-wrong-turnaround": Mistake(_one_wrong_turnaround),
    "speeds-in-knots": Mistake(_speeds_in_knots, cause="DVL"),
    "frozen-dvl": Mistake(partial(_stuck_dvl, share=1.0)),
    "dead-dvl": Mistake(partial(_stuck_dvl, share=0.0), cause="DVL"),
    "late-ranges": Mistake(_late_ranges),
}
