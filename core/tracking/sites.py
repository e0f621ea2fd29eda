"""Where the leading explanation puts each beacon, in the beam's own frame."""

import math
from typing import NamedTuple

from gkcm.core.estimation.states import (
    BEACON_SIZE,
    HEADING,
    PLACE,
    SLANT_SQUARED,
    TURNAROUND,
    TURNAROUND_SIGMA_M,
    VEHICLE_SIZE,
)
from gkcm.core.limits import SURVEY_SIGMAS
from gkcm.core.tracking.beacon import Beacon
from gkcm.core.tracking.explanation import leading
from gkcm.core.tracking.hypotheses import BeaconTrack
from gkcm.core.tracking.rows import FROM_SURVEY
from gkcm.core.tracking.tracker import Tracker

_POINT_SHARE, _POINT_SIGMAS = (
    0.05,
    3.0,
)  # A place that is known to this share of its range, plus this, is a point.


class Site(NamedTuple):
    at: int  # Where its states begin.
    place: complex
    variance: float  # The sum of the two axes'.
    is_located: bool  # It is a point, and no longer a ring or two mirror images.


def track_of(tracker: Tracker, beacon: Beacon) -> BeaconTrack:
    tracks = tracker.rivals.leader.shown.tracks
    return BeaconTrack(*tracks[beacon.slot].item()) if 0 <= beacon.slot < len(tracks) else BeaconTrack()


def site_of(tracker: Tracker, beacon: Beacon) -> Site:
    """The beacon must have a track."""
    (mean, cov, _), at = leading(tracker.rivals.leader.shown), int(VEHICLE_SIZE + beacon.slot * BEACON_SIZE)
    own = seen = 0.0  # The second is its variance as seen from the vehicle, given the heading.
    for ours, theirs in ((at, PLACE), (at + 1, PLACE + 1)):
        own += cov[ours, ours]
        seen += cov[ours, ours] + cov[theirs, theirs] - 2 * cov[ours, theirs]
        seen -= (cov[ours, HEADING] - cov[theirs, HEADING]) ** 2 / (cov[HEADING, HEADING] + 1e-30)
    point_m = _POINT_SHARE * math.sqrt(max(mean[at + SLANT_SQUARED], 0.0)) + _POINT_SIGMAS * beacon.declared_m
    return Site(at, complex(mean[at], mean[at + 1]), float(own), bool(seen < point_m**2))


def survey_errors_m(tracker: Tracker) -> dict[str, float | None]:
    """For each surveyed beacon that has a track, how far the ranges put it from its survey if they overrule
    that."""
    errors_m: dict[str, float | None] = {}
    for name, beacon in tracker.beacons.items():
        if (survey := tracker.frame.survey(name)) is not None and (
            origin := track_of(tracker, beacon).origin
        ):
            errors_m[name] = None
            if origin != FROM_SURVEY and (site := site_of(tracker, beacon)).is_located:
                variance = site.variance / 2 + tracker.setup.beacons[name].sigma_m ** 2
                if abs(site.place - survey) ** 2 > SURVEY_SIGMAS**2 * variance:
                    errors_m[name] = abs(site.place - survey)
    return errors_m


def turnaround_error_m(tracker: Tracker, beacon: Beacon) -> float | None:
    """By how much a tracked beacon's turnaround makes its ranges too long, if that is clearly a mistake."""
    (mean, cov, _), at = leading(tracker.rivals.leader.shown), site_of(tracker, beacon).at + TURNAROUND
    is_clear = mean[at] ** 2 > SURVEY_SIGMAS**2 * (cov[at, at] + TURNAROUND_SIGMA_M**2)
    return float(mean[at]) if is_clear else None
