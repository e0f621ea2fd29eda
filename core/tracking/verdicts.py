"""Issues the verdicts on the window's ranges: which of them wait, for what, and for how long."""

import bisect
import math

import numpy as np

from gkcm.core.estimation import odometry as track
from gkcm.core.measurements import Outcome
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table, copied
from gkcm.core.settings import FilterSettings
from gkcm.core.tracking import rule
from gkcm.core.tracking.beacon import Beacon, Life
from gkcm.core.tracking.reasons import Reason
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import FROM_CLIQUE, Conclusion
from gkcm.core.tracking.verdict_log import VerdictLog
from gkcm.core.tracking.window import ACCEPTED, DEFERRED, REJECTED, RETRACTED, UNANSWERED

OUTCOMES = {
    DEFERRED: Outcome.DEFERRED,
    ACCEPTED: Outcome.ACCEPTED,
    REJECTED: Outcome.REJECTED,
    RETRACTED: Outcome.RETRACTED,
}
_HINDSIGHT_SLOTS = 4  # Hindsight hears this many beacons, which bounds its work.


class Verdicts:
    def __init__(self, settings: FilterSettings, rivals: Rivals, beacons: dict[str, Beacon]) -> None:
        self.log = VerdictLog()
        self._settings, self._rivals, self._beacons = settings, rivals, beacons
        self._window, self._tuning = rivals.window, rivals.setting.tuning
        self._rulings = np.zeros((0, 3), np.int64)

    def holds(self, beacon: Beacon) -> bool:
        """Must its new ranges wait, whatever their chances?"""
        return beacon.life is not Life.TRACKING

    def follow(self, beacon: Beacon) -> None:
        """Take a beacon through its life cycle, as the leader's track of it begins, proves itself or ends."""
        window, found = self._window, self._rivals.leader.track(beacon.slot)
        born_t = found.born_t if found.origin else -math.inf
        if born_t != beacon.born_t:
            is_found = found.origin == FROM_CLIQUE
            beacon.life = Life.TRACKING if is_found else Life.SURVEYED if found.origin else Life.SEARCHING
            beacon.born_t, beacon.agreed, beacon.search, beacon.has_backlog = (
                born_t,
                0,
                type(beacon.search)(),
                True,
            )
            window.standings["is_held"][window.of(beacon.number)] = True
            if not self.holds(beacon):
                self._release(window.of(beacon.number)[-1:])
        if beacon.life is Life.SURVEYED and self._is_borne_out(beacon):
            beacon.life = Life.TRACKING
            self._release(self._since(beacon, born_t))

    def _since(self, beacon: Beacon, t: float) -> Indices:
        indices = self._window.of(beacon.number)
        return indices[indices >= bisect.bisect_left(self._window.times, t)]

    def _release(self, indices: Indices) -> None:
        self._window.standings["is_held"][indices] = False

    def _is_borne_out(self, beacon: Beacon) -> bool:
        """A vague start lets any one range fit a survey. So it takes several, or one fewer with as many to
        others."""
        chances, needed = self._rivals.conclusions()["chance"], self._tuning.borne_out_ranges

        def agreeing(each: Beacon) -> int:
            recent = self._since(each, each.born_t)[-2 * needed :]
            return int((chances[recent] >= self._settings.min_probability).sum())

        own, tracked = (
            agreeing(beacon),
            (each for each in self._beacons.values() if each.life is not Life.SEARCHING),
        )
        return own >= needed or (own >= needed - 1 and sum(map(agreeing, tracked)) >= 2 * needed - 1)

    def issue(self) -> None:
        """Give every verdict that is due."""
        conclusions = self._rivals.conclusions()
        for index, ruling in self._due(self._window.standings, conclusions):
            self.answer(index, conclusions, *rule.RULINGS[ruling])

    def _due(self, standings: Table, conclusions: Table) -> list[list[int]]:
        window, leader = self._window, self._rivals.leader
        if len(self._rulings) < len(standings) + window.slots:
            self._rulings = np.zeros((len(standings) + window.slots, 3), np.int64)
        tables = window.rows, standings, conclusions, leader.beam.tracks, self._rivals.setting.tunings
        count = rule.due(*tables, self._settings.min_probability, len(window), self._rulings)
        rulings: list[list[int]] = self._rulings[:count, :2].tolist()
        return rulings[::-1]

    def defer(self, beacon: Beacon, index: int) -> None:
        """Say why a new range waits, if it has had no verdict."""
        window = self._window
        if window.standings["answer"][index] == UNANSWERED:
            reason = Reason.VAGUE if beacon.life is Life.SURVEYED else Reason.BORDERLINE
            if beacon.life is Life.SEARCHING:
                reason = self._why_unfound(beacon, index)
            self.answer(index, self._rivals.leader.conclusions, DEFERRED, reason)

    def _why_unfound(self, beacon: Beacon, index: int) -> Reason:
        first, row = self._window.rows[self._window.of(beacon.number)[0]], self._window.rows[index]
        moved_m = math.dist(
            first["track"][track.X : track.DEPTH + 1], row["track"][track.X : track.DEPTH + 1]
        )
        is_still = moved_m < self._tuning.vague_sigmas * row["sigma_m"] and np.isnan(row["source"])
        return Reason.DEGENERATE if is_still else Reason.NO_CLIQUE_YET

    def look_back(self, beacon: Beacon) -> None:
        """Judge the ranges that came before a beacon's track, once that has more than them to rest on."""
        if not beacon.has_backlog or self.holds(beacon) or not self._rivals.leader.is_current:
            return
        window, leader, beacon.has_backlog = self._window, self._rivals.leader, False
        held = window.waiting(beacon.number)
        held = held[window.standings["is_held"][held]]
        if not len(held):
            return
        others = [
            each for each in self._beacons.values() if each.life is Life.TRACKING and each is not beacon
        ]
        slots = [each.slot for each in [beacon, *sorted(others, key=lambda each: -each.agreed)]]
        conclusions, standings = copied(leader.conclusions), copied(window.standings)
        conclusions[held[0] : len(window)] = leader.look_back(held[0], slots[:_HINDSIGHT_SLOTS])
        standings["answer"] = REJECTED
        standings["answer"][held], standings["is_held"] = UNANSWERED, False
        for index, ruling in self._due(standings, conclusions):
            self.answer(
                index, conclusions, *rule.RULINGS[ruling if ruling >= rule.AGREES else rule.BEFORE_TRACK]
            )

    def retract(self) -> None:
        """Take back each accepted range that the explanations now call clearly false."""
        conclusions = self._rivals.conclusions()
        is_false = (conclusions["chance"] < self._tuning.clearly_false) & (conclusions["noise_sigma_m"] > 0)
        is_false &= self._rivals.leader.edits["hint"] <= 0
        for index in np.flatnonzero(is_false & (self._window.standings["answer"] == ACCEPTED)).tolist():
            self.answer(index, conclusions, RETRACTED, Reason.OVERRULED)

    def close(self, beacon: Beacon, indices: Indices, reason: Reason) -> None:
        """Give these waiting ranges of a beacon their last word."""
        if len(indices):
            self.look_back(beacon)
        for index in indices[self._window.standings["answer"][indices] <= DEFERRED].tolist():
            self.answer(index, self._rivals.leader.conclusions, REJECTED, reason)

    def answer(self, index: int, conclusions: Table, answer: int, reason: Reason) -> None:
        window, log = self._window, self.log
        heard, window.standings["answer"][index] = window.heard[index], answer
        if heard is None:
            log.count("fix used" if answer == ACCEPTED else "fix rejected")
            return
        log.on_row(heard, Conclusion(*conclusions[index].item()), OUTCOMES[answer], reason)
        if answer in (ACCEPTED, REJECTED):
            self._count(heard.name, answer)

    def _count(self, name: str, answer: int) -> None:
        beacon = self._beacons[name]
        beacon.waiting -= 1
        if answer == ACCEPTED:
            beacon.agreed += 1
            self.log.aided_t = self.log.tallies[name].last_heard_t
