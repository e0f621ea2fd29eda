"""What the operator should change."""

import math
from collections.abc import Iterator

from gkcm.core.estimation import states
from gkcm.core.estimation.states import CLOCK, HEADING, PLACE, SOUND_SCALE, SPEED_SCALE
from gkcm.core.tracking import channel, sites
from gkcm.core.tracking.beacon import Beacon, Life
from gkcm.core.tracking.edits import MISTAKES, Doubt
from gkcm.core.tracking.explanation import leading
from gkcm.core.tracking.integrity import FAR_FIXES, blamed, conflicts, frame_turn_rad, progress_of, wild_fixes
from gkcm.core.tracking.rows import FROM_SURVEY
from gkcm.core.tracking.tracker import Tracker

_RESIDUAL_RATIO = 1.5  # Of a residual to the noise, where the predictions are sharp.
_WRONG_SCALE = 0.2  # More than a propeller's count errs by.
_SOUND_MPS = 1500.0
_WILD_FIXES = "some fixes disagree with all else, and are not used: check that the receiver has not frozen"


def advice(tracker: Tracker, t: float) -> list[str]:
    """Sentences for the operator, the likeliest mistake first."""
    sentences = [*_mistakes(tracker), *conflicts(tracker, t), *_sources(tracker)]
    if tracked := [each for each in tracker.beacons.values() if each.life is Life.TRACKING]:
        sentences += [*_noises(tracker, tracked), *_odometry(tracker)]
    return list(dict.fromkeys(filter(None, sentences)))


def _mistakes(tracker: Tracker) -> Iterator[str]:
    mean, mistakes = leading(tracker.rivals.leader.shown)[0], blamed(tracker)
    surveyed = [
        (name, sites.track_of(tracker, each))
        for name, each in tracker.beacons.items()
        if name in tracker.frame.surveys
    ]
    swapped = [
        name
        for name, known in surveyed
        if known.origin == FROM_SURVEY and known.survey != tracker.frame.survey(name)
    ]
    # One of the two may since have been found by a clique, but the other's track still names its survey.
    taken = [known.survey for name, known in surveyed if name in swapped]
    swapped += [name for name, _ in surveyed if tracker.frame.survey(name) in taken and name not in swapped]
    figures = {
        "delay_m": mean[CLOCK],
        "delay_ms": 2000 * mean[CLOCK] / _SOUND_MPS,
        "scale": 1 + mean[SOUND_SCALE],
        "names": " and ".join(swapped),
    }
    yield from (doubt.advice.format(**figures) for bit, doubt in MISTAKES.items() if mistakes & bit)
    if surveyed and (turn_rad := frame_turn_rad(tracker)):
        yield Doubt.FRAME_TURNED.advice.format(degrees=math.degrees(turn_rad))
    for name, error_m in sites.survey_errors_m(tracker).items():
        if error_m is not None:
            yield Doubt.WRONG_SURVEY.advice.format(name=name, error_m=error_m)
        if (delay_m := sites.turnaround_error_m(tracker, tracker.beacons[name])) is not None:
            yield Doubt.WRONG_TURNAROUND.advice.format(name=name, delay_m=delay_m)


def _sources(tracker: Tracker) -> Iterator[str]:
    progress, frame = progress_of(tracker.rivals.leader), tracker.frame
    if (
        min(progress.fixes_for, progress.fix_support + 1)
        and max(wild_fixes(tracker), progress.fixes_against) > 3 * tracker.tuning.witness_fixes
    ):
        yield _WILD_FIXES
    if frame.has_far_fixes:
        yield FAR_FIXES
    for name in frame.beyond_reach:
        yield f"the survey of beacon {name} is over 200 km away, and is not used: check its lat and lon"
    if tracker.refused_t > tracker.log.now - tracker.settings.pose_wait_s:
        yield f"more than {tracker.settings.max_beacons} beacons are being heard: raise max_beacons"


def _noises(tracker: Tracker, tracked: list[Beacon]) -> Iterator[str]:
    """A sentence for each beacon whose learnt noise sits at its bound."""
    for beacon in tracked:
        # Where the predictions are vague, as of a moving source, a noise may seem narrower than it is. The
        # residuals hold both, so they bound it.
        ratio = sites.track_of(tracker, beacon).noise_ratio or 1.0
        ratio = max(
            ratio, min(math.sqrt(tracker.log.tallies[beacon.name].mean_square) / _RESIDUAL_RATIO, 1.0)
        )
        if abs(math.log(ratio)) > math.log(channel.WIDEST_RATIO / 1.2):
            bound, change = ("at least", "raise") if ratio > 1 else ("at most", "lower")
            noise = f"{bound} {ratio * beacon.declared_m:.2g} m, not the declared {beacon.declared_m:g} m"
            yield f"the range noise of beacon {beacon.name} is {noise}: {change} range_sigma_m"


def _odometry(tracker: Tracker) -> Iterator[str]:
    """A sentence for each error of the odometry that no working one has."""
    mean, cov, levels = leading(tracker.rivals.leader.shown)
    if abs(mean[SPEED_SCALE]) > _WRONG_SCALE + 3 * math.sqrt(cov[SPEED_SCALE, SPEED_SCALE]):
        factor = 1 + mean[SPEED_SCALE]
        yield f"the vehicle moves {factor:.2f} times as far as its odometry says: check the DVL, and its unit"
    elif states.is_blind(levels):
        yield "the ranges do not follow the odometry: unless the current is very strong, check the DVL"
    for at, key in ((PLACE, "position_drift_m"), (HEADING, "yaw_drift_rad")):
        if levels[at] >= states.WIDEST_DRIFT:
            yield f"the odometry drifts at least {levels[at]:g} times as much as configured: raise {key}"
