"""Whether to believe the position."""

import math
from collections.abc import Iterator

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation import states
from gkcm.core.estimation.states import CLOCK, GYRO_BIAS, HEADING, SOUND_SCALE
from gkcm.core.measurements import Integrity
from gkcm.core.tracking import sites
from gkcm.core.tracking.beacon import Life
from gkcm.core.tracking.explanation import Explanation, leading
from gkcm.core.tracking.hypotheses import BeaconTrack, Progress
from gkcm.core.tracking.rivals import faults
from gkcm.core.tracking.rows import DELAYED, FROM_CLIQUE, MIRRORED, SCALED, SWAPPED
from gkcm.core.tracking.tracker import Tracker

_APART_SIGMAS = 5.0  # Two explanations that are this far apart cannot both be near the truth.
_LEAST_FRESH_S = 30.0  # A source checks the position for this long,
_FRESH_PINGS = 8.0  # or for this many pings.
_TURNED_RAD = 0.25  # More than a poor compass errs by.

_LOST = (
    "most ranges disagree with the position: check [beacons] for swapped names, mirrored axes and wrong "
    "depths, and the ranges for a wrong turnaround_ms, sound_speed_mps or unit"
)
_OVERRULED = "the ranges overrule half of the surveys or more: check [beacons] for swapped names and axes"
_FIXES_OR_SURVEYS = (
    "the fixes and the surveys disagree, and either may be wrong: check the receiver, and the datum, lat and "
    "lon in [beacons]"
)
FAR_FIXES = "the fixes are over 200 km from the surveys or [frame]: check the signs and order of lat and lon"


def integrity(tracker: Tracker, t: float) -> Integrity:
    """`t` is the present time on the track's clock."""
    if next(conflicts(tracker, t), None) is not None:
        return Integrity.CONFLICT
    progress = progress_of(tracker.rivals.leader)
    has_fix = progress.fix_support > 0.5 and not wild_fixes(tracker) and t - progress.fix_t < _LEAST_FRESH_S
    agreeing = sum(
        known.misses < tracker.tuning.lost_misses and proven for known, proven in _heard(tracker, t)
    )
    return (
        Integrity.OK if agreeing + has_fix >= 2 and not tracker.frame.state.lost_var else Integrity.UNCHECKED
    )


def progress_of(explanation: Explanation) -> Progress:
    return Progress(*explanation.shown.progress[0].item())


def wild_fixes(tracker: Tracker) -> int:
    beam = tracker.rivals.leader.shown
    return int(beam.hypotheses["wild_fixes"][beam.progress["leader"][0]])


def _heard(tracker: Tracker, t: float) -> list[tuple[BeaconTrack, bool]]:
    """The track of each beacon that has been heard lately, and whether its ranges have borne it out."""
    tracks = [BeaconTrack(*each) for each in tracker.rivals.leader.shown.tracks.tolist()]
    return [
        (tracks[each.slot], each.life is Life.TRACKING)
        for each in tracker.beacons.values()
        if 0 <= each.slot < len(tracks) and tracks[each.slot].origin
        if t - each.last_t < max(_LEAST_FRESH_S, _FRESH_PINGS * each.interval_s)
    ]


def _is_lost(tracker: Tracker, *tracks: BeaconTrack) -> bool:
    """Have these tracks missed more ranges in a row than their clutter so far would explain?"""
    misses = (each.misses * min(2 * (each.hits + 1) / (each.heard - each.misses + 1), 1.0) for each in tracks)
    return sum(misses) >= tracker.tuning.lost_misses


def _is_displaced(tracker: Tracker, tracks: list[BeaconTrack]) -> bool:
    """Do all the beacons miss at once, some early and some late? A shadow would make them all late, and a
    burst of noise all early."""
    if len(tracks) < 2 or not _is_lost(tracker, *tracks):
        return False
    count, end = len(tracks) * min(each.misses for each in tracks), len(tracker.window)
    residuals_m = tracker.rivals.leader.conclusions["residual_m"][max(end - count, 0) : end]
    return bool(min((residuals_m < 0).sum(), (residuals_m > 0).sum()) >= 2)


def conflicts(tracker: Tracker, t: float) -> Iterator[str]:
    """The advice for each way in which the sources disagree and the filter cannot tell which is right."""
    tuning, frame, weights = tracker.tuning, tracker.frame, tracker.rivals.weights()
    heard = _heard(tracker, t)
    lost = [_is_lost(tracker, known) for known, _ in heard]
    # Until its ranges have borne a survey out, a few misses are enough.
    unproven = [not proven and known.misses >= tuning.doubt_misses for known, proven in heard]
    if len(lost) > 1 and (2 * sum(lost) > len(lost) or 2 * sum(unproven) >= len(lost)):
        yield _LOST
    if _is_displaced(tracker, [known for known, _ in heard]):
        yield _LOST
    if not frame.state.placed:
        return
    likely = [each for each, weight in weights if weight > tuning.conflict_share]
    if any(_blames_otherwise(tracker, each) for each in likely[1:]):
        yield ""
    progress = progress_of(tracker.rivals.leader)
    if progress.fixes_for >= tuning.witness_fixes:
        return
    # With no fix to bear the surveys out, a wrong survey looks just like wrong odometry or a wrong receiver.
    for bit in (MIRRORED, SWAPPED):
        if any(progress_of(each).mistakes & bit for each in likely):
            yield "" if progress.mistakes & bit else _LOST
    errors_m = sites.survey_errors_m(tracker)
    beacons = [tracker.beacons[name] for name in errors_m]
    tracks = [sites.track_of(tracker, each) for each in beacons]
    overruled = [
        errors_m[each.name] is not None
        or known.origin == FROM_CLIQUE
        or sites.turnaround_error_m(tracker, each) is not None
        for each, known in zip(beacons, tracks, strict=True)
    ]
    doubted = sum(is_so or _is_lost(tracker, known) for is_so, known in zip(overruled, tracks, strict=True))
    if any(overruled) and 2 * doubted >= len(tracks):
        yield _OVERRULED
    # Enough mistakes together can explain anything, and two on one day are rare.
    is_blind = states.is_blind(leading(tracker.rivals.leader.shown)[2])
    mistakes = blamed(tracker).bit_count() + is_blind + bool(frame_turn_rad(tracker))
    if mistakes and mistakes + doubted > 1:
        yield _LOST
    if frame.has_far_fixes:
        yield FAR_FIXES
    if errors_m and progress.fixes_against >= tuning.witness_fixes:
        yield _FIXES_OR_SURVEYS


def _blames_otherwise(tracker: Tracker, rival: Explanation) -> bool:
    """Does a rival put the vehicle far from the leader, by blaming another fault? One that only takes the
    other side of two beacons is covered by the covariance."""
    leader = tracker.rivals.leader
    (mean, cov, _), (other, other_cov, _) = leading(leader.shown), leading(rival.shown)
    is_apart = math.dist(mean[:2], other[:2]) ** 2 > _APART_SIGMAS**2 * min(
        cov[:2, :2].trace(), other_cov[:2, :2].trace()
    )
    is_other = (
        faults(leader) != faults(rival) or progress_of(leader).fixes_for != progress_of(rival).fixes_for
    )
    return bool(is_apart and is_other)


def blamed(tracker: Tracker) -> int:
    """The leader's mistakes. A trial of a common delay or scale can win by its other changes and find no more
    than the usual error, and that is none."""
    mean, mistakes = leading(tracker.rivals.leader.shown)[0], progress_of(tracker.rivals.leader).mistakes
    if abs(mean[CLOCK]) < 2 * states.TURNAROUND_SIGMA_M:
        mistakes &= ~DELAYED
    if abs(mean[SOUND_SCALE]) < 2 * tracker.water.sound_sigma:
        mistakes &= ~SCALED
    return mistakes


def frame_turn_rad(tracker: Tracker) -> float:
    """The angle by which the leader turns the odometry, or 0 if that is no mistake. A gyro's drift is none,
    and a mirror image may be turned any way."""
    mean, progress = leading(tracker.rivals.leader.shown)[0], progress_of(tracker.rivals.leader)
    drift_rad = mean[GYRO_BIAS] * progress.track[track.T]
    turn_rad = min(abs(math.remainder(mean[HEADING] - each, math.tau)) for each in (0.0, drift_rad))
    is_turned = turn_rad > max(_TURNED_RAD, 3 * tracker.setup.frame.heading_sigma_rad)
    return turn_rad if is_turned and not progress.mistakes & MIRRORED else 0.0
