"""Opens a filter state of version 1, whose engine kept a window of ranges for each beacon.

Its fits mean nothing to this engine, so its poses and ranges are heard again, and the verdicts on them are
kept back. Only a range that was still deferred may get one. The ids, counts and tallies carry on.
"""

import math
from collections import Counter
from itertools import product
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from gkcm.core import limits
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.odometry import Step, T, Track
from gkcm.core.intake import SAME_TIME_S, Intake
from gkcm.core.measurements import Odometry, Outcome, Range, Verdict
from gkcm.core.settings import BeaconSettings, FilterSettings
from gkcm.core.storage.envelope import require_same
from gkcm.core.tracking.beacon import Beacon, Life
from gkcm.core.tracking.data_association import NAMELESS
from gkcm.core.tracking.reasons import Reason
from gkcm.core.tracking.setup import Setup
from gkcm.core.tracking.tracker import Tracker
from gkcm.core.tracking.verdict_log import Tally, VerdictLog
from gkcm.core.tracking.window import ACCEPTED, DEFERRED, REJECTED

# The tables are little-endian float64. A range's row begins with a pose's, whose variances are running sums.
_T, _X, _Y, _YAW, _DEPTH, _STEP_VAR, _DOUBT_VAR, _YAW_VAR = range(8)
_RANGE, _NOISE_VAR, _SOURCE_X, _SOURCE_Y, _STATUS, _ID = 13, 14, 16, 17, 18, 19
_GIVEN_X, _GIVEN_Y, _GIVEN_DEPTH = 20, 21, 22
_POSE_COLUMNS, _ROW_COLUMNS = 13, 25
_OUTCOMES = (Outcome.DEFERRED, Outcome.ACCEPTED, Outcome.REJECTED)  # by status


class _Track(Struct):
    origin_x: float
    origin_y: float
    last: Odometry | None
    has_depth: bool
    unaided_s: float


class _Memory(Struct):
    depth_known: bool
    source: tuple[float, float] | None  # a moving source's first report, from which the rows count


class _Beacon(Struct):
    memory: _Memory
    rows: bytes


class _OpenRange(Struct):
    row: list[float]


class _Arbitration(Struct):
    open: dict[int, _OpenRange] = field(default_factory=dict)  # the nameless ranges that have no last word


class _State(Struct):
    setup: tuple[FilterSettings, float, dict[str, BeaconSettings]]
    intake: Intake
    track: _Track
    poses: bytes
    ledger: VerdictLog
    beacons: dict[str, _Beacon]
    arbitration: _Arbitration | None


class _Heard(NamedTuple):
    id: int
    range: Range
    outcome: Outcome
    row: list[float]


# Ids alone do not tell ranges apart: a caller may repeat them, and version 1 rounded the large ones.
_Key = tuple[int, float, float]


def migrate(data: bytes, track: Track, tracker: Tracker) -> Intake:
    """Fill a blank track and tracker. Verdicts that are due at once come with the next input's."""
    state, setup = msgspec.msgpack.decode(data, type=_State), tracker.setup
    require_same(state.setup, setup[:3])
    ranges, log = _ranges(state, setup), state.ledger
    outcomes = {(each.id, each.range.t, each.range.range_m): each.outcome for each in ranges}
    for k, name in enumerate(() if setup.settings.unlabelled else log.tallies):
        tracker.beacons[name], tracker.log.tallies[name] = Beacon(name, -2 - k, 0.0, 0.0), Tally()
    tracker.log.now = log.now
    if (last := state.track.last) is not None:
        _hear_again(state, last, ranges, outcomes, track, tracker)
        track.state.last, track.state.unaided_s = last, state.track.unaided_s
    _keep_last_words(tracker, outcomes)
    names = _keep_names(tracker, ranges) if setup.settings.unlabelled else {}
    for name, tally in tracker.log.tallies.items():
        log.tallies.setdefault(names.get(name, name), Tally(tally.last_heard_t))
    withheld = [replace(each, beacon=names.get(each.beacon, each.beacon)) for each in tracker.log.take()]
    log.aided_t, tracker.verdicts.log = tracker.log.aided_t, log
    _answer_deferred(withheld, outcomes, log)
    return replace(state.intake, now=None if last is None else log.now, first_stray_t=state.intake.stray_t)


def _table(data: bytes, columns: int) -> Floats:
    return np.frombuffer(data, "<f8").reshape(-1, columns)


def _ranges(state: _State, setup: Setup) -> list[_Heard]:
    """In order of time. Every beacon's window had a copy of a nameless range, and one at most accepted it."""
    ranges = [
        _Heard(int(row[_ID]), _range(name, row, beacon.memory, setup), _OUTCOMES[int(row[_STATUS])], row)
        for name, beacon in state.beacons.items()
        for row in _table(beacon.rows, _ROW_COLUMNS).tolist()
    ]
    if state.arbitration is not None:
        once: dict[tuple[int, float], _Heard] = {}
        for each in ranges:
            if each.outcome is Outcome.ACCEPTED:
                once[each.id, each.range.t] = each
            else:
                refused = each._replace(range=replace(each.range, beacon=NAMELESS), outcome=Outcome.REJECTED)
                once.setdefault((each.id, each.range.t), refused)
        for id, entry in state.arbitration.open.items():
            heard = _range(NAMELESS, entry.row, _Memory(False, None), setup)
            once[id, heard.t] = _Heard(id, heard, Outcome.DEFERRED, entry.row)
        ranges = list(once.values())
    return sorted(ranges, key=lambda each: (each.range.t, each.id))


def _range(name: str, row: list[float], memory: _Memory, setup: Setup) -> Range:
    heard = Range(row[_T], name, row[_RANGE], math.sqrt(row[_NOISE_VAR]))
    if memory.source is not None:
        heard = replace(
            heard, source_x=memory.source[0] + row[_SOURCE_X], source_y=memory.source[1] + row[_SOURCE_Y]
        )
    # The row's depth counts from the beacon's, which came with the range or from the settings.
    depth_m = float(np.nan_to_num(row[_GIVEN_DEPTH])) + setup.settings.transducer_offset_m[2] - row[_DEPTH]
    configured_m = setup.beacons.get(name, BeaconSettings()).depth_m
    if abs(depth_m - (configured_m or 0.0)) > 1e-6 or (memory.depth_known and configured_m is None):
        heard = replace(heard, source_depth=depth_m)
    return heard


def _pose(row: list[float], x: float, y: float, depth_m: float, last: Odometry) -> Odometry:
    depth, var_xy = None if math.isnan(depth_m) else depth_m, row[_STEP_VAR] + row[_DOUBT_VAR]
    return Odometry(row[_T], x, y, row[_YAW], depth, var_xy, row[_YAW_VAR], epoch=last.epoch)


def _poses(state: _State, last: Odometry, ranges: list[_Heard]) -> tuple[list[Odometry], list[Odometry]]:
    """Those at the ranges that are older than the pose history, and that history."""
    x, y, has_depth = state.track.origin_x, state.track.origin_y, state.track.has_depth
    history = [
        _pose(row, row[_X] + x, row[_Y] + y, row[_DEPTH] if has_depth else math.nan, last)
        for row in _table(state.poses, _POSE_COLUMNS).tolist()
    ]
    if not history:
        raise ValueError("its pose history is empty")
    older: list[Odometry] = []
    for *_, row in ranges:
        if (older[-1].t if older else -math.inf) + SAME_TIME_S < row[_T] < history[0].t - SAME_TIME_S:
            older.append(_pose(row, row[_GIVEN_X], row[_GIVEN_Y], row[_GIVEN_DEPTH], last))
    return older, history


def _hear_again(
    state: _State,
    last: Odometry,
    ranges: list[_Heard],
    outcomes: dict[_Key, Outcome],
    track: Track,
    tracker: Tracker,
) -> None:
    (older, history), due = _poses(state, last, ranges), ranges[::-1]
    for count, pose in enumerate(older + history):
        # The older poses are too far apart to show a jump. Their variances allow for any.
        track.append(pose, track.classify(pose) if count > len(older) else Step.USUAL)
        if not count:
            tracker.start(track.newest, pose.x, pose.y)
        while due and (due[-1].range.t <= pose.t + SAME_TIME_S or pose is history[-1]):
            id, heard, *_ = due.pop()
            if any(each.waiting >= tracker.settings.max_deferred for each in tracker.beacons.values()):
                _keep_last_words(tracker, outcomes)
            if tracker.settings.unlabelled:
                heard = replace(heard, beacon=NAMELESS)
            tracker.judge(id, heard, track.at(heard.t) or track.newest, True)
            tracker.catch_up(fully=True)
        if track.newest[T] - tracker.window.times[-1] > limits.TICK_S:
            tracker.tick(track.newest)


def _keep_last_words(tracker: Tracker, outcomes: dict[_Key, Outcome]) -> None:
    """No range that has had its last word waits for another, and only an accepted one may be retracted."""
    window = tracker.window
    for beacon in tracker.beacons.values():
        for index in window.of(beacon.number).tolist():
            outcome = outcomes[(heard := window.range_at(index)).id, heard.t, heard.range_m]
            if outcome is not Outcome.DEFERRED:
                beacon.waiting -= bool(window.standings["answer"][index] <= DEFERRED)
                # A search passes over accepted ranges, and a beacon with no track needs them.
                is_kept = outcome is Outcome.ACCEPTED and beacon.life is not Life.SEARCHING
                window.standings["answer"][index] = ACCEPTED if is_kept else REJECTED


def _keep_names(tracker: Tracker, ranges: list[_Heard]) -> dict[str, str]:
    """Nameless beacons may be found again in another order. Each takes the name that its ranges had."""
    had = {(each.id, each.range.t): each.range.beacon for each in ranges}
    found = {beacon.slot: name for name, beacon in tracker.beacons.items() if name != NAMELESS}
    votes = Counter(dict.fromkeys(product(found.values(), repeat=2), 0))
    window = tracker.window
    for heard, (chance, label) in zip(
        window.heard, tracker.rivals.leader.conclusions[["chance", "label"]].tolist(), strict=False
    ):
        if heard and chance > 0.5 and (pair := (found[label], had[heard.id, heard.t])) in votes:
            votes[pair] += 1
    names: dict[str, str] = {}
    for (new, old), _ in votes.most_common():
        if new not in names and old not in names.values():
            names[new] = old
    window.heard = [each and each._replace(name=names.get(each.name, each.name)) for each in window.heard]
    beacons = [replace(each, name=names.get(each.name, each.name)) for each in tracker.beacons.values()]
    tracker.beacons.clear()
    tracker.beacons.update({each.name: each for each in beacons})
    return names


def _answer_deferred(withheld: list[Verdict], outcomes: dict[_Key, Outcome], log: VerdictLog) -> None:
    for key, verdict in {(each.id, each.t, each.range_m): each for each in withheld}.items():
        if outcomes[key] is not Outcome.DEFERRED or verdict.verdict is Outcome.DEFERRED:
            continue
        if verdict.verdict is Outcome.RETRACTED:  # nobody has seen it accepted
            heard = Range(verdict.t, verdict.beacon, verdict.range_m)
            log.on_range(verdict.id, heard, Outcome.REJECTED, Reason.OVERRULED)
        else:
            log.issue(replace(verdict, seq=log.seq))
