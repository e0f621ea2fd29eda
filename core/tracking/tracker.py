"""The step for each input: it gets a row in the window, cliques propose edits, and one likelihood decides."""

import bisect
import math
from collections.abc import Callable, Iterator

import numpy as np

from gkcm.core import limits
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.states import PLACE
from gkcm.core.measurements import Fix, Outcome, Range
from gkcm.core.proposers.acquisition import Acquisition
from gkcm.core.proposers.relocation import Relocation
from gkcm.core.tracking.beacon import Beacon, Life, weakest
from gkcm.core.tracking.edits import Proposal
from gkcm.core.tracking.explanation import Explanation, Setting, leading, vehicle_at
from gkcm.core.tracking.frame import Frame
from gkcm.core.tracking.reasons import Reason
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import FIX, Row
from gkcm.core.tracking.setup import Setup, Water
from gkcm.core.tracking.verdict_log import Tally, VerdictLog
from gkcm.core.tracking.verdicts import Verdicts
from gkcm.core.tracking.window import (
    ACCEPTED,
    DEFERRED,
    MARK_ROWS,
    MOST_ROWS,
    REJECTED,
    UNANSWERED,
    Heard,
    Standing,
)
from gkcm.core.tuning import Tuning

_FOUND_SHARE = 0.1  # A vehicle whose start was not known is found once its sigma is this share of that one's.
_LEAP_SIGMAS = 5.0  # A new leader that is this far from the old one begins a new frame.


class Tracker:
    verdicts_type = Verdicts
    acquisition_type = Acquisition

    def __init__(self, setup: Setup, tuning: Tuning) -> None:
        self.setup, self.settings, self.tuning = setup, setup.settings, tuning
        self.water, self.frame = Water(setup, tuning), Frame(setup.frame, setup.beacons)
        has_surveys = any(each.x is not None or each.lat is not None for each in setup.beacons.values())
        self.rivals = Rivals(
            Setting(tuning, self.water.sound_sigma, setup.settings.position_drift_m, has_surveys)
        )
        self.window = self.rivals.window
        self.beacons: dict[str, Beacon] = {}
        self.verdicts = self.verdicts_type(self.settings, self.rivals, self.beacons)
        self.acquisition = self.acquisition_type(self.settings, self.frame, self.rivals, self.beacons)
        self.relocation = Relocation(setup, self.rivals, self.beacons)
        self.refused_t = -math.inf  # When a range was last refused for want of room, on the inputs' clock.
        self._expires_t = -math.inf  # No waiting range is older than this.

    @property
    def log(self) -> VerdictLog:
        return self.verdicts.log

    @property
    def doubt_misses(self) -> int:
        """After this many in a row, a track is doubted."""
        return self.tuning.doubt_misses

    def judge(self, id: int, heard: Range, place: list[float], answered: bool) -> None:
        """The step for one range. `place` is the track's row at its time, and `answered` says that it has
        been deferred already."""
        beacon = self._admit(heard.beacon, place)
        repeat = self._repeats_its_ping(heard, place) if beacon else None
        if repeat or beacon is None:
            self.log.on_range(id, heard, Outcome.REJECTED, repeat or Reason.TOO_MANY_BEACONS)
            return
        index = self._insert(beacon, id, heard, place, answered)
        if self.rivals.leader.is_current:
            self.verdicts.follow(beacon)
            self._decide(self._propose(beacon, index))
        self.verdicts.defer(beacon, index)
        if beacon.has_backlog and beacon.agreed >= self.tuning.proven_ranges:
            self.verdicts.look_back(beacon)
        if beacon.waiting > self.settings.max_deferred:
            self.verdicts.close(beacon, self.window.waiting(beacon.number)[:1], Reason.BUFFER_FULL)
        self._trim()

    def _propose(self, beacon: Beacon, index: int) -> Iterator[Proposal]:
        yield from self.acquisition.propose(beacon, index)
        if self.frame.state.placed:
            yield from self.relocation.from_ranges(index)

    def _decide(self, proposals: Iterator[Proposal], has_changed: bool = False) -> None:
        """Try each proposal, let the likeliest explanation lead, and give the verdicts that are due."""
        rivals, before = self.rivals, self.rivals.leader
        for proposal in list(proposals):
            rivals.try_out(proposal)
            has_changed = True
        if not rivals.leader.is_current:
            return
        if rivals.settle() or has_changed:
            for beacon in self.beacons.values():
                self.verdicts.follow(beacon)
            self.verdicts.retract()
        if rivals.leader is not before or self.frame.state.lost_var:
            self._follow_vehicle(before)
        self.verdicts.issue()

    def _follow_vehicle(self, before: Explanation) -> None:
        state, place = self.frame.state, self.window.rows["track"][len(self.window) - 1]
        if state.lost_var and self._is_place_checked():
            moments = [(weight, *vehicle_at(each.beam, place)) for each, weight in self.rivals.weights()]
            spread = sum(
                w * (cov[:2, :2].trace() + math.dist(mean[:2], moments[0][1][:2]) ** 2)
                for w, mean, cov in moments
            )
            state.lost_var *= bool(spread > _FOUND_SHARE**2 * state.lost_var)
        if self.rivals.leader is not before:
            (mean, cov, _), (old_mean, old_cov, _) = leading(self.rivals.leader.beam), leading(before.beam)
            spread = max(cov[:2, :2].trace(), old_cov[:2, :2].trace())
            leap_m = math.dist(mean[PLACE : PLACE + 2], old_mean[PLACE : PLACE + 2])
            state.moves += leap_m > _LEAP_SIGMAS * math.sqrt(spread)
            self.relocation.wake()

    def _is_place_checked(self) -> bool:
        """A few false ranges can agree on a wrong place. So it takes a fix, or ranges that bear out every
        survey, or so many that the wrong place would have been left behind."""
        lives = [each.life for name, each in self.beacons.items() if name in self.frame.surveys]
        return bool(
            self.rivals.leader.beam.progress["fixes_for"][0]
            or (lives and all(life is Life.TRACKING for life in lives))
            or self.relocation.state.heard >= self.tuning.found_ranges
        )

    def start(self, place: list[float], x: float, y: float) -> None:
        """The odometry's first pose."""
        row = Row(place)
        self.frame.start(row, x, y)
        self._tick(row)

    def tick(self, place: list[float]) -> None:
        """Move time on, so that no step of the model is too long."""
        self._tick(Row(place))

    def _tick(self, row: Row) -> None:
        self.rivals.insert(row, Standing(answer=REJECTED))
        self._trim()

    def catch_up(self, fully: bool = False) -> None:
        """Spend an input that has no row of its own on the explanations that lag."""
        if not self.rivals.is_current:
            self.rivals.catch_up(fully)
            self._decide(iter(()), has_changed=True)

    def weigh(self, fix: Fix, place: list[float], arm: Callable[[float], complex]) -> None:
        """The step for one fix. `arm` leads to the transducer at a yaw."""
        state, leader = self.frame.state, self.rivals.leader
        if state.fix_t is not None and abs(place[track.T] - state.fix_t) < limits.FIX_INTERVAL_S:
            return
        state.fix_t, row, progress = place[track.T], Row(place, FIX), leader.beam.progress[0]
        is_misplaced = progress["fixes_for"] < self.tuning.witness_fixes <= progress["fixes_against"]
        mean, _ = vehicle_at(leader.beam, place)
        if not self.frame.add_fix(
            fix, row, mean, arm(place[track.YAW]), is_misplaced and bool(self.frame.surveys)
        ):
            self.log.count("fix rejected")
            return
        index = self.rivals.insert(row, Standing())
        if leader.is_current:
            self._decide(self.relocation.from_fixes(index))
        if self.window.standings["answer"][index] == ACCEPTED:
            state.fixed, self.log.aided_t = True, fix.t
        self._trim()

    def expire(self, before_t: float) -> None:
        """Reject the ranges that have waited since before this time on the track's clock."""
        if before_t > self._expires_t:
            self._close_before(bisect.bisect_left(self.window.times, before_t), Reason.TIMED_OUT)
            waiting = np.flatnonzero(self.window.standings["answer"][: len(self.window)] <= DEFERRED)
            self._expires_t = self.window.times[waiting[0]] if len(waiting) else math.inf

    def settle(self, reason: Reason) -> None:
        """Give every waiting range its last word."""
        self.catch_up(fully=True)
        self._close_before(len(self.window), reason)

    def _close_before(self, index: int, reason: Reason) -> None:
        for beacon in self.beacons.values():
            if beacon.waiting:
                waiting = self.window.waiting(beacon.number)
                self.verdicts.close(beacon, waiting[waiting < index], reason)

    def _admit(self, name: str, place: list[float]) -> Beacon | None:
        """The beacon of this name, which is made if there is room for it."""
        beacons, t, slot = self.beacons, place[track.T], -1
        if name in beacons and beacons[name].heard:
            return beacons[name]
        if not self.frame.state.placed and self.frame.state.anchor is None:
            self.frame.drop_anchor(place, vehicle_at(self.rivals.leader.beam, place)[1])
            self.rivals.begin_again()
        if name in beacons:
            return beacons[name]
        if len(beacons) >= self.settings.max_beacons:
            if (gone := weakest(beacons.values(), t, self.log.seq)) is None:
                self.refused_t = self.log.now
                return None
            slot = self._evict(gone, place)
        beacons[name], self.log.tallies[name] = (
            Beacon(name, self.window.next_serial, t, t, slot=slot),
            Tally(),
        )
        return beacons[name]

    def _evict(self, beacon: Beacon, place: list[float]) -> int:
        """Forget a beacon, and give its slot."""
        standings, indices = self.window.standings, self.window.of(beacon.number)
        self.verdicts.close(beacon, indices, Reason.TOO_MANY_BEACONS)
        standings["beacon"][indices], standings["answer"][indices] = -1, REJECTED
        self.log.forget(beacon.name)
        del self.beacons[beacon.name]
        if beacon.slot >= 0:
            self.rivals.insert(Row(place, vacated=beacon.slot), Standing(answer=REJECTED))
        return beacon.slot

    def _repeats_its_ping(self, heard: Range, place: list[float]) -> Reason | None:
        """Why a range needs no row, given the others of its ping. A ping has only one direct path, and the
        model takes each row for a ping of its own."""
        window, index, leader = self.window, len(self.window), self.rivals.leader
        while index and window.times[index - 1] >= place[track.T]:
            index -= 1
            other = window.heard[index]
            is_own = other and (other.name == heard.beacon or self.settings.unlabelled)
            if not (other and is_own and other.t == heard.t):
                continue
            if other.range_m == heard.range_m:
                return Reason.DUPLICATE
            found = leader.conclusions[index]
            is_direct = window.standings["answer"][index] == ACCEPTED and found["label"] >= 0
            is_later = heard.range_m - other.range_m > self.tuning.direct_sigmas * found["noise_sigma_m"]
            if is_direct and is_later and not self.settings.unlabelled:
                return Reason.LATER_ARRIVAL
        return None

    def _insert(self, beacon: Beacon, id: int, heard: Range, place: list[float], answered: bool) -> int:
        row, t = self._row(beacon, heard, place), place[track.T]
        self.log.tallies[beacon.name].last_heard_t, self._expires_t = heard.t, min(self._expires_t, t)
        beacon.heard, beacon.waiting, beacon.last_t = (
            beacon.heard + 1,
            beacon.waiting + 1,
            max(beacon.last_t, t),
        )
        beacon.declared_m, beacon.first_t = row.sigma_m, beacon.first_t if beacon.heard > 1 else t
        standing = Standing(
            0, beacon.number, DEFERRED if answered else UNANSWERED, self.verdicts.holds(beacon)
        )
        return self.rivals.insert(
            row, standing, Heard.at(place, id, heard.t, beacon.name, heard.range_m, row.sigma_m)
        )

    def _row(self, beacon: Beacon, heard: Range, place: list[float]) -> Row:
        row = self.water.row(heard, place)
        if heard.source_x is not None and heard.source_y is not None:
            row.source, row.source_var = (
                self.frame.local(heard.source_x, heard.source_y),
                (heard.source_sigma_m or 0.0) ** 2,
            )
        self.frame.add_survey(beacon.name, row)
        if row.survey_var and beacon.slot < 0:
            self.acquisition.give_slot(beacon)
        row.slot = beacon.slot
        return row

    def _trim(self) -> None:
        if self.window.end % MARK_ROWS == 1 or len(self.window) > MOST_ROWS:
            while self.rivals.may_retire() and self._is_spare():
                self._close_before(MARK_ROWS, Reason.BUFFER_FULL)
                self.rivals.retire()

    def _is_spare(self) -> bool:
        """May the oldest rows go? Each beacon that is still heard keeps enough of them for a search."""
        window, settings = self.window, self.settings
        if len(window) > MOST_ROWS or window.times[MARK_ROWS] < window.times[-1] - settings.max_age_s:
            return True
        if (window.standings["answer"][:MARK_ROWS] <= DEFERRED).any():
            return False
        latest = (window.of(each.number)[-settings.window :] for each in self.beacons.values())
        return not any(
            len(each) and each[0] < MARK_ROWS and each[-1] >= len(window) - 2 * MARK_ROWS for each in latest
        )
