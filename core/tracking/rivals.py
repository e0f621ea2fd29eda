"""The explanations that are alive, and the one way in which the filter changes its mind.

A proposal is tried on a copy of the leader, which takes the window again with it. That rival's weight is its
prior odds times the likelihood of the same rows. It lives beside the others until the evidence leaves it far
behind, and the verdicts and the position's covariance come from them all.
"""

import math

import numpy as np

from gkcm.core.numerics.records import Table, copied
from gkcm.core.tracking.edits import Doubt, Proposal
from gkcm.core.tracking.explanation import Explanation, Setting, leading
from gkcm.core.tracking.rows import Row
from gkcm.core.tracking.strain import Strain, strains
from gkcm.core.tracking.window import MARK_ROWS, Heard, Standing, Window

_COMPARED_ROWS = 16  # Two explanations that label these alike, in the same place, have become one.
_VAGUE_RATIO = 50.0  # Of the variances of two explanations' places.
_NEGLIGIBLE_NATS = 14.0


class Rivals:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.window = setting, Window()
        self.explanations = [Explanation(self.window, setting)]  # The leader is first.
        self._budget = 0  # Rows that the present input may still take again.
        self._strains: tuple[tuple[int, float], list[Strain]] = (-1, 0.0), []

    @property
    def leader(self) -> Explanation:
        return self.explanations[0]

    @property
    def is_current(self) -> bool:
        return all(each.is_current for each in self.explanations)

    def strains(self) -> list[Strain]:
        """The leader's. They are kept until it changes, since each pose asks for them."""
        if (key := (self.leader.taken, self.leader.evidence)) != self._strains[0]:
            self._strains = key, strains(self.leader.shown, self.setting.tuning)
        return self._strains[1]

    def begin_again(self) -> None:
        """Drop every row, and start the beam anew at the next."""
        self.window.retire(len(self.window))
        self.window.first = 0
        self.explanations = [Explanation(self.window, self.setting)]

    def add_slot(self) -> int:
        self.window.slots += 1
        for each in self.explanations:
            each.widen()
        return self.window.slots - 1

    def insert(self, row: Row, standing: Standing, heard: Heard | None = None) -> int:
        """Put a row in the window, have every explanation take it, and give its index."""
        index = self.window.insert(row, standing, heard)
        for each in self.explanations:
            each.make_room(index)
            each.take(1)
        self.catch_up()
        return index

    def catch_up(self, fully: bool = False) -> None:
        """Spend one input's work on the explanations that lag."""
        if fully:
            self._budget = len(self.explanations) * len(self.window)
        else:
            self._budget = self.setting.rows_per_input(self.window.slots)
        for each in self.explanations:
            if not each.is_current:
                self._budget -= each.take(self._budget)

    def try_out(self, proposal: Proposal) -> None:
        """This is the only writer of edits. A new beacon is new to every explanation."""
        if proposal.doubt is Doubt.NEW_BEACON:
            edited = self.explanations
        else:
            edited = [self.leader.branch()]
            self.explanations += edited
        for each in edited:
            proposal.write(each.edits)
            each.rewind(proposal.start)
            self._budget -= each.take(self._budget)

    def settle(self) -> bool:
        """Let the likeliest explanation lead, and drop those that are settled. Say whether any of that
        happened."""
        if len(self.explanations) == 1:
            return False
        before, tuning = self.explanations, self.setting.tuning
        kept: list[Explanation] = []
        current = sorted((each for each in before if each.is_current), key=lambda each: -each.evidence)
        for each in [each for each in current if not any(self._sharpens(other, each) for other in current)]:
            is_on_trial = self.window.next_serial - each.born < tuning.rival_rows
            is_near = kept and self._is_near(each, kept[0], tuning.near_sigmas)
            most_nats = (
                tuning.rival_nats if is_on_trial else tuning.near_nats if is_near else tuning.settled_nats
            )
            is_close = not kept or kept[0].evidence - each.evidence < most_nats
            if (
                is_close
                and len(kept) <= tuning.rivals
                and not any(self._is_same(each, other) for other in kept)
            ):
                kept.append(each)
        self.explanations = kept + [each for each in before if not each.is_current][-tuning.rivals :]
        if kept[0] is not before[0]:
            before[0].born = self.window.next_serial
        return kept[0] is not before[0] or len(self.explanations) < len(before)

    def _sharpens(self, sharp: Explanation, vague: Explanation) -> bool:
        """A beam that knows too little of the place to linearise cannot tell that its ranges place the
        vehicle. So it gives way to one within it that does, unless that one is well behind."""
        (mean, cov, _), (vague_mean, vague_cov, _) = leading(sharp.beam), leading(vague.beam)
        spread = vague_cov[0, 0] + vague_cov[1, 1]
        is_within = (
            _VAGUE_RATIO * (cov[0, 0] + cov[1, 1]) < spread
            and math.dist(mean[:2], vague_mean[:2]) ** 2 < 9 * spread
        )
        return bool(
            is_within
            and sharp.evidence > vague.evidence - self.setting.tuning.leaf_nats
            and faults(sharp) == faults(vague)
        )

    def _is_same(self, rival: Explanation, other: Explanation) -> bool:
        if faults(rival) != faults(other):
            return False
        recent = slice(max(len(self.window) - _COMPARED_ROWS, 0), len(self.window))
        if (abs(rival.conclusions["chance"][recent] - other.conclusions["chance"][recent]) > 0.5).any():
            return False
        return self._is_near(rival, other, self.setting.tuning.same_place_sigmas)

    def _is_near(self, rival: Explanation, other: Explanation, sigmas: float) -> bool:
        """Is each one's position within this many sigmas of the other's?"""
        (mean, cov, _), (other_mean, other_cov, _) = leading(rival.beam), leading(other.beam)
        x, y = (mean[:2] - other_mean[:2]).tolist()
        spreads = (each[:2, :2].ravel().tolist() for each in (cov, other_cov))
        return all(
            x * x * yy - 2 * x * y * xy + y * y * xx <= sigmas**2 * (xx * yy - xy * xy)
            for xx, xy, _, yy in spreads
        )

    def weights(self) -> list[tuple[Explanation, float]]:
        """The probability of each explanation that matters, with the leader first."""
        leader = self.leader
        if len(self.explanations) == 1 or not leader.is_current:
            return [(leader, 1.0)]
        odds = [(each, each.evidence - leader.evidence) for each in self.explanations if each.is_current]
        shares = [
            (each, math.exp(min(nats, _NEGLIGIBLE_NATS))) for each, nats in odds if nats > -_NEGLIGIBLE_NATS
        ]
        total = sum(share for _, share in shares)
        return [(each, share / total) for each, share in shares]

    def conclusions(self) -> Table:
        """The leader's, but with the chances of the whole mixture."""
        weights = self.weights()
        if len(weights) == 1:
            return self.leader.conclusions
        mixed = copied(self.leader.conclusions)
        mixed["chance"] = np.sum([weight * each.conclusions["chance"] for each, weight in weights], axis=0)
        return mixed

    def may_retire(self) -> bool:
        return all(len(each.marks) > 2 for each in self.explanations)

    def retire(self) -> None:
        for each in self.explanations:
            each.retire()
        self.window.retire(MARK_ROWS)


def faults(explanation: Explanation) -> tuple[int, bytes]:
    """What it blames: the mistakes in the set-up, and where each track comes from."""
    return int(explanation.beam.progress["mistakes"][0]), explanation.beam.tracks["origin"].tobytes()
