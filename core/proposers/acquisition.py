"""Proposes that a beacon exists, or is elsewhere, when a search confirms a fit of its ranges."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import HEADING
from gkcm.core.numerics.bitset import Indices
from gkcm.core.proposers.search import BeaconSearch, Found
from gkcm.core.settings import FilterSettings
from gkcm.core.tracking.beacon import Beacon, Life
from gkcm.core.tracking.edits import Birth, Doubt, Proposal, Restart
from gkcm.core.tracking.explanation import vehicle_at
from gkcm.core.tracking.frame import Frame
from gkcm.core.tracking.hypotheses import BeaconTrack
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import FROM_CLIQUE, FROM_SURVEY, MIRRORED, Edit
from gkcm.core.tracking.window import ACCEPTED

_SHARED = 0.6  # The share of a track's ranges that a better fit of the same path holds too.
# An echo's delay stays above this share of its longest. A fit that comes nearer shows a track that is bent.
_ECHO_EVENNESS = 0.1
_VAGUE_HINT = 0.4  # Of a member that the others cannot check sharply.


class Acquisition:
    search_type = BeaconSearch

    def __init__(
        self, settings: FilterSettings, frame: Frame, rivals: Rivals, beacons: dict[str, Beacon]
    ) -> None:
        self._frame = frame
        self._settings, self._rivals, self._beacons = settings, rivals, beacons
        self._window, self._tuning = rivals.window, rivals.setting.tuning
        self._search = self.search_type(settings, rivals, beacons)

    def give_slot(self, beacon: Beacon) -> None:
        if beacon.slot < 0:
            beacon.slot = self._rivals.add_slot()
            self._window.rows["slot"][self._window.of(beacon.number)] = beacon.slot

    def propose(self, beacon: Beacon, index: int) -> Iterator[Proposal]:
        """A range that its track explains, as direct or as an echo, sets off no search."""
        leader = self._rivals.leader
        known = leader.track(beacon.slot)
        if not known.origin:
            is_suspect = True
        elif known.misses:
            is_lost = beacon.life is not Life.TRACKING or known.misses >= self._tuning.doubt_misses
            is_suspect = is_lost or leader.conclusions["residual_m"][index] < 0
        else:
            is_suspect = self._search.is_wide(known)
        if is_suspect and (found := self._search.search(beacon, known, index)):
            yield from self._proposals(beacon, known, found)

    def _proposals(self, beacon: Beacon, known: BeaconTrack, found: Found) -> Iterator[Proposal]:
        self.give_slot(beacon)
        doubt = self._doubt(beacon, known, found)
        if doubt is None:
            return
        beacon.search.rest = self._tuning.longest_rest * (doubt is not Doubt.NEW_BEACON)
        birth = self.birth(doubt, beacon, found, self._end_of_track(beacon, found.members))
        if known.origin != FROM_SURVEY:
            yield birth
            return
        # The survey may be right after all, and its track have begun on an echo or from a wrong start.
        if known.born_t >= self._window.times[found.indices[0]]:
            yield birth._replace(doubt=Doubt.WRONG_LABELS, edit=Edit())
        # A beacon that was found from a measured start says where the vehicle is as well as a surveyed one
        # does.
        is_measured = self._frame.has_measured_start
        others = [each for each in self._others(beacon) if each.origin == FROM_SURVEY or is_measured]
        if not any(each.hits > self._tuning.patience > each.misses for each in others):
            yield self._restart(birth, known, found)
        is_checked = (
            others or self._rivals.leader.beam.progress["fixes_for"][0] or known.hits > self._settings.window
        )
        if is_checked:  # A lone survey cannot tell its own error from the start's.
            yield birth._replace(doubt=Doubt.WRONG_SURVEY)

    def _others(self, beacon: Beacon) -> list[BeaconTrack]:
        tracks = (
            self._rivals.leader.track(each.slot) for each in self._beacons.values() if each is not beacon
        )
        return [each for each in tracks if each.origin]

    def _doubt(self, beacon: Beacon, known: BeaconTrack, found: Found) -> Doubt | None:
        """What a fit says of the beacon's present track, or None if that is nothing new."""
        if not known.origin:
            return Doubt.NEW_BEACON
        conclusions, finding = self._rivals.leader.conclusions, found.finding
        held = conclusions["chance"][found.indices] > 0.5
        is_fuller = (
            held[finding.members].sum() >= max(_SHARED * held.sum(), 2)
            and _SHARED * len(finding.members) >= held.sum()
        )
        is_sharper = (
            self._search.is_wide(known) and self._tuning.wide_ratio * finding.noise_ratio < known.noise_ratio
        )
        if (is_fuller and not self._is_late(found)) or is_sharper:
            return Doubt.WRONG_LABELS
        if self._search.is_track(found):
            return None
        late_m = conclusions["residual_m"][found.members]
        if np.median(late_m) < 0:
            return Doubt.EARLIER_PATH
        if beacon.life is Life.SURVEYED or self._outlasts_shadow(beacon, known, found, late_m):
            return Doubt.BEACON_MOVED
        return Doubt.WRONG_LABELS if late_m.min() < _ECHO_EVENNESS * late_m.max() else None

    def _is_late(self, found: Found) -> bool:
        """Does the fit lie beyond the track, as an echo would? In a long shadow the track holds so few ranges
        that an echo's fit may share most of them by chance."""
        members = self._rivals.leader.conclusions[found.members]
        sigmas = np.hypot(members["prediction_sigma_m"], found.rows["sigma_m"][-1])
        return bool(np.median(members["residual_m"] / sigmas) > self._tuning.least_echo_sigmas)

    def _outlasts_shadow(self, beacon: Beacon, known: BeaconTrack, found: Found, late_m: Floats) -> bool:
        """An echo in a shadow predicts its ranges as well as a beacon that has moved does, so only its length
        tells. The track must have all but fallen silent, while the fit is heard about as often as it was."""
        tuning, window, others = self._tuning, self._window, self._others(beacon)
        # If all are lost, the odometry is to blame. If the vehicle is not lost, the beacon is likely shaded,
        # unless the delay varies so much that the track must be bent.
        is_followed = any(each.misses < tuning.doubt_misses for each in others)
        is_shaded = is_followed and self._is_late(found) and late_m.min() > late_m.max() / 3
        silence = tuning.shadow_ranges * (3 if is_shaded else 0.5 if others and not is_followed else 1)
        span = min(int(silence), max(beacon.agreed, tuning.fewest_members))
        recent = window.of(beacon.number)[-span:]
        hits, kept = (
            (found.members >= recent[0]).sum(),
            (window.standings["answer"][recent] == ACCEPTED).sum(),
        )
        share = min(beacon.agreed / max(known.heard, 1), 0.8)
        return bool(hits > 8 * kept and hits >= min(span, self._settings.window) * share / 2)

    def _end_of_track(self, beacon: Beacon, members: Indices) -> int:
        """The last range that the old track accepted, if the new one takes over from it, and else -1. A few
        members among the old track's ranges are there by chance."""
        own = self._window.of(beacon.number)
        kept = own[(own >= members[0]) & (self._window.standings["answer"][own] == ACCEPTED)]
        return (
            int(kept[-1])
            if len(kept) and 2 * (members <= kept[-1]).sum() < min(len(kept), len(members))
            else -1
        )

    def birth(self, doubt: Doubt, beacon: Beacon, found: Found, since: int) -> Birth:
        """A track that begins at the first member, after the row `since`, that the others can check."""
        tuning, (indices, rows, finding) = self._tuning, found
        table, off, sigmas = (
            finding.table,
            abs(finding.sigmas_off(rows)),
            finding.noise_ratio * rows["sigma_m"],
        )
        is_sharp = table["prediction_var"] < (2 * sigmas) ** 2
        hints = np.where(is_sharp & (off < 3), 1.0, np.where(off > 1.5 * tuning.direct_sigmas, -1.0, 0.0))
        hints[(hints == 0) & table["is_member"]] = _VAGUE_HINT
        hints[indices <= since] = 0.0
        most_m = np.maximum(tuning.direct_sigmas * sigmas, tuning.vague_share / 2 * rows["range_m"])
        is_checked = (hints > 0) & (table["prediction_var"] < most_m**2)
        first = int(np.argmax(is_checked if is_checked.any() else hints > 0))
        row, offset, own = rows[first], finding.offsets[first], found.members[found.members > since]
        # A fit cannot show a noise to be narrower than its own predictions.
        spread_m = math.sqrt(np.median(table["prediction_var"][finding.members]))
        least_ratio = min(max(spread_m / row["sigma_m"], 0.7 * row["has_own_sigma"]), 1.0)
        edit = Edit(
            birth=FROM_CLIQUE,
            slot=beacon.slot,
            place=offset * min(1.0, row["range_m"] / (abs(offset) + 1e-9)),
            place_var=min(row["range_m"] ** 2, finding.offset_var),
            noise_ratio=max(finding.noise_ratio, least_ratio),
            direct_share=len(own) / (indices >= own[0]).sum(),
        )
        hinted = hints != 0
        return Birth(
            doubt, int(indices[first]), edit, self._window.of(beacon.number), indices[hinted], hints[hinted]
        )

    def _restart(self, birth: Birth, known: BeaconTrack, found: Found) -> Restart:
        """The vehicle is where a beacon's fit and its survey put it. If the fit is still a ring, the vehicle
        has only been jolted from the leader's place, by about as much as the ranges miss."""
        leader, row = self._rivals.leader, self._window.rows[birth.at]
        (mean, cov), progress = vehicle_at(leader.beam, row["track"]), leader.beam.progress[0]
        offset = birth.edit.place.conjugate() if progress["mistakes"] & MIRRORED else birth.edit.place
        survey = known.survey if np.isnan(row["source"]) else row["source"]
        fitted_var = birth.edit.place_var + cov[HEADING, HEADING] * abs(offset) ** 2
        jolted_var = cov[:2, :2].trace() + 4 * np.median(leader.conclusions["residual_m"][found.members] ** 2)
        place = (
            complex(*mean[:2]) if jolted_var < fitted_var else survey - offset * cmath.rect(1, mean[HEADING])
        )
        variance = min(jolted_var, fitted_var) + self._tuning.restart_sigma_m**2
        hinted = birth.hinted >= birth.at
        labels = birth._replace(edit=Edit(), hinted=birth.hinted[hinted], hints=birth.hints[hinted])
        return Restart.at(birth.at, place, variance, leader.beam.progress, labels)
