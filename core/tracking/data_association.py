"""Live data association: the beacons that the filter follows, when the ranges name none.

Every range belongs at first to one nameless beacon, and each clique among those that no track claims starts a
real one. From then on the beam weighs a range against all the beacons at once, and its verdict names the one
that it is given to. A real beacon's own rows are the ranges that it has accepted.
"""

import cmath
import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.states import BEACON_SIZE, HEADING, PLACE, SLANT_SQUARED, VEHICLE_SIZE
from gkcm.core.measurements import Range
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table
from gkcm.core.proposers.acquisition import Acquisition
from gkcm.core.proposers.search import BeaconSearch, Found
from gkcm.core.settings import FilterSettings
from gkcm.core.tracking.beacon import Beacon, Life, Search
from gkcm.core.tracking.cadence import is_off_beat
from gkcm.core.tracking.edits import Birth, Doubt, Proposal
from gkcm.core.tracking.explanation import leading
from gkcm.core.tracking.frame import Frame
from gkcm.core.tracking.hypotheses import BeaconTrack
from gkcm.core.tracking.reasons import Reason
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import NAMELESS_RANGE, Conclusion, Row
from gkcm.core.tracking.setup import Setup
from gkcm.core.tracking.tracker import Tracker
from gkcm.core.tracking.verdict_log import Tally
from gkcm.core.tracking.verdicts import Verdicts
from gkcm.core.tracking.window import ACCEPTED, DEFERRED, REJECTED, UNANSWERED
from gkcm.core.tuning import Tuning

NAMELESS = "?"  # The beacon in the verdicts on ranges that were given to none.
_WAIT_RANGES = 48  # After a birth, for a beacon that is not yet found and so cannot contest its ranges.
_UNFOUND_SHARE = 0.3  # Of the ranges, which may be of such a beacon.
_SAME_SIGMAS = 15.0  # A clique that misses a lost beacon by less is that beacon,
# or by this share of the range, which is what a heading that slipped by 12 degrees would do.
_SLIP_SHARE = 0.2
_COMPARED = 8  # Ranges, over which that miss is taken.
_OVERLAP = 16  # Members of a fit that anchor the fit of the ranges before them.


class _Roster:
    """The beacons that have been found, and how the ranges stand to their tracks."""

    def __init__(self, settings: FilterSettings, rivals: Rivals, beacons: Mapping[str, Beacon]) -> None:
        self._rivals, self._window, self._beacons = rivals, rivals.window, beacons
        self.most = settings.max_beacons if settings.unlabelled == "auto" else settings.unlabelled

    @property
    def found(self) -> list[Beacon]:
        """In the order of their slots."""
        return [beacon for beacon in self._beacons.values() if beacon.slot >= 0]

    @property
    def doubt_misses(self) -> int:
        return self._rivals.setting.tuning.doubt_misses * len(self.found)

    @property
    def is_complete(self) -> bool:
        return bool((self._rivals.leader.beam.tracks["misses"] < self.doubt_misses).sum() >= self.most)

    @property
    def is_held(self) -> bool:
        """Do the verdicts wait for more beacons?"""
        nameless, count = self._beacons[NAMELESS], len(self.found)
        return count < self.most and (not count or nameless.heard < nameless.wait_until)

    def claims(self, beacon: Beacon) -> Indices:
        """The rows that the beam gives to a beacon."""
        conclusions = self._rivals.leader.conclusions
        return np.flatnonzero((conclusions["label"] == beacon.slot) & (conclusions["chance"] > 0.5))

    def sigmas_apart(self, beacon: Beacon, indices: Indices) -> float:
        """How far some ranges are from a beacon's track."""
        rows, at = self._window.rows, VEHICLE_SIZE + beacon.slot * BEACON_SIZE
        mean, indices = leading(self._rivals.leader.beam)[0], indices[-_COMPARED:]
        offset = complex(*(mean[at : at + 2] - mean[PLACE : PLACE + 2])) * cmath.rect(1, -mean[HEADING])
        offsets = offset + _places(rows, len(self._window) - 1) - _places(rows, indices)
        slants = np.sqrt(np.maximum(mean[at + SLANT_SQUARED] + abs(offsets) ** 2 - abs(offset) ** 2, 0.0))
        return float(np.median(abs(rows["range_m"][indices] - slants)) / rows["sigma_m"][indices[-1]])

    def sigmas_behind(self, beacon: Beacon, found: Found) -> float:
        """How far a lost beacon's last ranges are from a clique's fit. Its track may have strayed since."""
        rows, own = self._window.rows, self._window.of(beacon.number)[-_COMPARED:]
        if len(own) < _COMPARED:
            return math.inf
        offsets = found.finding.offsets[found.finding.members]
        height_squared = max(np.median(rows["range_m"][found.members] ** 2 - abs(offsets) ** 2), 0.0)
        place = _places(rows, found.members[0]) + offsets[0]
        slants = np.sqrt(abs(_places(rows, own) - place) ** 2 + height_squared)
        return float(np.median(abs(rows["range_m"][own] - slants) / rows["sigma_m"][own]))


def _places(rows: Table, indices: Indices | int) -> NDArray[np.complex128]:
    places: NDArray[np.complex128] = rows["track"][indices, track.X] + 1j * rows["track"][indices, track.Y]
    return places


class _NamelessSearch(BeaconSearch):
    def _unexplained(self, beacon: Beacon, known: BeaconTrack, windows: int = 1) -> Indices:
        span, leader = min(self._settings.window * windows, 256), self._rivals.leader
        indices = self._window.of(beacon.number)
        indices = indices[indices >= len(self._window) - 4 * span]
        found = leader.conclusions[indices]
        is_near = abs(found["residual_m"]) + found["prediction_sigma_m"] < 3 * found["noise_sigma_m"]
        unclaimed: Indices = indices[
            (found["chance"] <= 0.5) & (leader.edits["birth"][indices] == 0) & ~is_near
        ]
        return unclaimed[-span:]

    def _doubt_misses(self) -> int:
        return self._tuning.doubt_misses * self._window.slots


class _NamelessAcquisition(Acquisition):
    search_type = _NamelessSearch

    def __init__(
        self, settings: FilterSettings, frame: Frame, rivals: Rivals, beacons: dict[str, Beacon]
    ) -> None:
        super().__init__(settings, frame, rivals, beacons)
        self._roster = _Roster(settings, rivals, beacons)

    def propose(self, beacon: Beacon, index: int) -> Iterator[Proposal]:
        if self._rivals.leader.conclusions["chance"][index] > 0.5 or self._roster.is_complete:
            return
        found = self._search.search(beacon, BeaconTrack(), index)
        if found is not None and (owner := self._owner(found)) is not None:
            beacon.search, beacon.wait_until = Search(), beacon.heard + _WAIT_RANGES
            yield self._birth_from_earliest(beacon, owner, found)

    def _owner(self, found: Found) -> Beacon | None:
        """The lost beacon that a clique carries on, or a new one, or else the likeliest of the lost."""
        roster, members = self._roster, found.members
        since, rows = members[len(members) // 2], self._window.rows
        lost = [each for each in roster.found if 4 * (roster.claims(each) >= since).sum() < len(members)]
        nearest = min(lost, key=lambda each: roster.sigmas_apart(each, members), default=None)
        for each in lost:
            if roster.sigmas_behind(each, found) < _SAME_SIGMAS:
                return each
        slip_sigmas = _SLIP_SHARE * rows["range_m"][members].max() / rows["sigma_m"][members[-1]]
        if nearest is not None and roster.sigmas_apart(nearest, members) < max(_SAME_SIGMAS, slip_sigmas):
            return nearest
        if unproven := [each for each in lost if each.heard < self._settings.window // 4]:
            return unproven[0]
        if len(roster.found) >= roster.most:
            return nearest
        if any(roster.sigmas_apart(each, members) < _SAME_SIGMAS / 2 for each in roster.found):
            return None  # These are the stragglers of a beacon that is heard.
        # A long dive has many echoes, so a beacon beyond the first ones has more to prove.
        is_late = self._settings.unlabelled == "auto" and not roster.is_held
        if is_late and found.finding.evidence < 2 * self._tuning.confirm_nats:
            return None
        name, t = f"B{len(roster.found) + 1}", self._window.times[members[0]]
        self._beacons[name] = Beacon(
            name, -3 - len(roster.found), t, t, Life.TRACKING, self._rivals.add_slot()
        )
        return self._beacons[name]

    def _birth_from_earliest(self, nameless: Beacon, owner: Beacon, found: Found) -> Birth:
        """The fit is carried back through the older ranges that still wait, for as long as they agree."""
        leader, own = self._rivals.leader, self._window.of(owner.number)
        older = self._window.waiting(nameless.number)
        older = older[(leader.conclusions["chance"][older] <= 0.5) & (leader.edits["birth"][older] == 0)]
        older, since = older[older > own.max(initial=-1)], self._end_of_track(owner, found.members)
        first = birth = self.birth(Doubt.NEW_BEACON, owner, found, since)
        hints = dict(zip(birth.hinted.tolist(), birth.hints.tolist(), strict=True))
        while len(chunk := older[older < found.indices[0]][-3 * _OVERLAP :]):
            anchors = found.finding.members[:_OVERLAP]
            longer = np.r_[chunk, found.indices[: anchors[-1] + 1]]
            rows = self._search.rows(longer)
            found = Found(
                longer, rows, self._search.refit(rows, anchors + len(chunk), len(chunk), found.finding)
            )
            if found.finding.table["is_member"][: len(chunk)].mean() < first.edit.direct_share / 3:
                break
            birth = self.birth(Doubt.NEW_BEACON, owner, found, since)
            hints |= dict(zip(birth.hinted.tolist(), birth.hints.tolist(), strict=True))
        birth.edit.noise_ratio, birth.edit.direct_share = first.edit.noise_ratio, first.edit.direct_share
        # What is not this beacon's may be another's, so no range is hinted to be false.
        hinted = np.array(sorted(index for index, hint in hints.items() if hint > 0))
        births = np.flatnonzero((leader.edits["birth"] > 0) & (leader.edits["slot"] == owner.slot))
        return birth._replace(rows=births, hinted=hinted, hints=np.array([hints[index] for index in hinted]))


class _NamelessVerdicts(Verdicts):
    def __init__(self, settings: FilterSettings, rivals: Rivals, beacons: dict[str, Beacon]) -> None:
        super().__init__(settings, rivals, beacons)
        self._roster = _Roster(settings, rivals, beacons)

    def follow(self, beacon: Beacon) -> None:
        beacon.declared_m = self._beacons[NAMELESS].declared_m
        self.log.tallies.setdefault(beacon.name, Tally())

    def retract(self) -> None:
        """A range that has been given to a beacon stays with it."""

    def issue(self) -> None:
        super().issue()  # This counts the fixes, since every range is held.
        if not self._roster.is_held:
            for index in self._window.waiting(self._beacons[NAMELESS].number).tolist():
                answer, reason = self._rule(index)
                if answer != DEFERRED or self._window.standings["answer"][index] == UNANSWERED:
                    self.answer(index, self._rivals.leader.conclusions, answer, reason)

    def close(self, beacon: Beacon, indices: Indices, reason: Reason) -> None:
        """A range that only waited for more beacons to be found is accepted."""
        conclusions = self._rivals.leader.conclusions
        for index in indices.tolist():
            ruling = self._rule(index)
            is_unfit = reason is Reason.BUFFER_FULL and conclusions["noise_sigma_m"][index]
            undecided = REJECTED, Reason.NO_BEACON if is_unfit else reason
            self.answer(index, conclusions, *(undecided if ruling[0] == DEFERRED else ruling))

    def _rule(self, index: int) -> tuple[int, Reason]:
        found, tuning = Conclusion(*self._rivals.leader.conclusions[index].item()), self._tuning
        later, needed = len(self._window) - index, self._settings.min_probability
        is_overdue = later > 2 * tuning.patience * len(self._roster.found)
        if is_overdue:
            needed = 1 - tuning.late_risk * (1 - needed)
        if is_overdue and 0.5 < found.chance < needed and self._is_uncontested(index, found):
            needed = 0.5
        if found.chance >= needed and not self._is_intruder(index, found):
            return ACCEPTED, Reason.AGREES
        is_final = (is_overdue or found.chance < tuning.clearly_false) and self._roster.is_complete
        answer = REJECTED if is_final else DEFERRED
        if tuning.clearly_false < found.chance < needed and abs(found.residual_m) < 3 * found.noise_sigma_m:
            return REJECTED if is_overdue else answer, Reason.CONTESTED
        if found.chance >= needed and later > _WAIT_RANGES:
            return REJECTED, Reason.NO_BEACON
        return answer, Reason.NO_BEACON if is_final else Reason.NO_CLIQUE_YET

    def _is_uncontested(self, index: int, found: Conclusion) -> bool:
        """Is the range close to its likeliest beacon, and far from the others? Then it can do no harm."""
        others = (each for each in self._roster.found if each.slot != found.label)
        return abs(found.residual_m) < self._tuning.direct_sigmas * self._window.rows["sigma_m"][
            index
        ] and all(self._roster.sigmas_apart(each, np.array([index])) > _SAME_SIGMAS / 2 for each in others)

    def _is_intruder(self, index: int, found: Conclusion) -> bool:
        """A beacon answers a ping once. So a range that fits it at another time is another's, or an echo."""
        claims, times = (
            self._roster.claims(self._roster.found[found.label]),
            self._window.rows["track"][:, track.T],
        )
        others = claims[claims != index]
        twins_m = self._rivals.leader.conclusions["residual_m"][others[times[others] == times[index]]]
        return bool((abs(twins_m) <= abs(found.residual_m)).any()) or is_off_beat(times[index], times[others])

    def answer(self, index: int, conclusions: Table, answer: int, reason: Reason) -> None:
        window = self._window
        if answer == ACCEPTED and (heard := window.heard[index]):
            owner = self._roster.found[conclusions["label"][index]]
            window.heard[index], window.standings["beacon"][index] = (
                heard._replace(name=owner.name),
                owner.number,
            )
            tally = self.log.tallies[owner.name]
            tally.last_heard_t = max(tally.last_heard_t, heard.t) if tally.accepted else heard.t
            owner.heard, owner.last_t = owner.heard + 1, max(owner.last_t, window.times[index])
            self._beacons[NAMELESS].waiting, owner.waiting = self._beacons[NAMELESS].waiting - 1, 1
        super().answer(index, conclusions, answer, reason)


class UnlabelledTracker(Tracker):
    verdicts_type = _NamelessVerdicts
    acquisition_type = _NamelessAcquisition

    def __init__(self, setup: Setup, tuning: Tuning) -> None:
        super().__init__(setup, tuning)
        self._roster = _Roster(self.settings, self.rivals, self.beacons)
        self.beacons[NAMELESS], self.log.tallies[NAMELESS] = Beacon(NAMELESS, -2, 0.0, 0.0), Tally()

    @property
    def doubt_misses(self) -> int:
        return self._roster.doubt_misses

    def _row(self, beacon: Beacon, heard: Range, place: list[float]) -> Row:
        row = self.water.row(heard, place)
        row.kind, row.beacon_depth_m, row.source_depth_m = NAMELESS_RANGE, math.nan, math.nan
        # A beacon that is held to a narrow noise leaves stragglers, which pass for another beacon.
        row.has_own_sigma, row.unfound_share = True, 0.0 if self._roster.is_complete else _UNFOUND_SHARE
        return row
