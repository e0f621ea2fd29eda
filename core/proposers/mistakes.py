"""Turns the latest ranges to surveyed beacons into restarts: from a clique, or under a mistake in the
set-up."""

import cmath
import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gkcm.core.consistency.vehicle_check import Circle
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.states import HEADING, TURNAROUND_SIGMA_M
from gkcm.core.limits import SURVEY_SIGMAS
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table, blank, taken
from gkcm.core.proposers.registration import Guesses, Registration, Sightings, radii_m, register, starts
from gkcm.core.tracking.edits import Birth, Doubt, Restart, mistakes_nats
from gkcm.core.tracking.explanation import leading, vehicle_at
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import (
    DELAYED,
    DEPTH_SIGN,
    DEPTHLESS,
    FROM_LOOSE_SURVEY,
    FROM_SURVEY,
    MIRRORED,
    SCALED,
    SWAPPED,
    Edit,
)

_TURNS = 8  # Headings from which each set-up is fitted.
_TURNED_RAD = 0.3  # A heading that is this far from the leader's is a mistake, and no drift.
_DELAYS_M = (40.0, 150.0, 500.0, -60.0)  # From which a common delay is fitted: 50 ms is 37.5 m.
_SCALES = (2.0, 0.5, 1 / 0.3048, 0.3048)  # One way taken for two, or feet for metres, or the reverse.
_MOST_SUSPECTS = 5  # Beacons that may be swapped, which bounds the work.
_DRIFT_SHARE = 0.01  # Of the way from the middle range, by which the track may not be rigid.
_CLOSE_NATS = 4.0  # A fit that is this near the best is worth a trial too.
_MOST_PROPOSALS = 2
_HEARD_SHARE = 0.3  # A fit speaks for a survey if it explains this share of the beacon's ranges.


class Variant(NamedTuple):
    """A set-up. Beacons are counted as in the scene."""

    mistakes: int
    delay_m: float
    scale: float = 1.0
    swapped: tuple[int, ...] = ()


def survey_birth(rivals: Rivals, index: int, said: int, doubt: Doubt = Doubt.AS_SURVEYED) -> Birth:
    """A track that begins at a row from the survey in the row `said`, loosened where it is doubted."""
    window, loose_var = rivals.window, rivals.setting.tuning.loose_survey_m**2
    row, slot = window.rows[said], window.rows["slot"][index]
    edit = Edit(
        birth=FROM_SURVEY if doubt is Doubt.AS_SURVEYED else FROM_LOOSE_SURVEY,
        slot=slot,
        place=row["survey"],
        place_var=loose_var if doubt is Doubt.LOOSE_SURVEY else row["survey_var"],
        turnaround_var=loose_var * (doubt is Doubt.WRONG_TURNAROUND),
        depth_m=row["beacon_depth_m"],
    )
    return Birth(doubt, index, edit, np.flatnonzero(window.rows["slot"] == slot))


class Scene:
    def __init__(self, rivals: Rivals, indices: Indices, heading_sigma_rad: float, is_start: bool) -> None:
        """`is_start` says that no range to a surveyed beacon came before these."""
        self.indices, self._rivals, self._tuning = indices, rivals, rivals.setting.tuning
        self._heading_sigma_rad, self._is_start = heading_sigma_rad, is_start
        self._rows = rows = taken(rivals.window.rows, indices)
        self._slots, beacons = np.unique(rows["slot"], return_inverse=True)
        self._tracks = [rivals.leader.track(slot) for slot in self._slots.tolist()]
        self._latest = [int(np.flatnonzero(beacons == b)[-1]) for b in range(len(self._slots))]
        since = rows["track"] - rows["track"][len(rows) // 2]
        self._way = since[:, track.X] + 1j * since[:, track.Y]
        variance = (
            rows["sigma_m"] ** 2
            + rows["survey_var"]
            + TURNAROUND_SIGMA_M**2
            + (rows["path_sigma"] * rows["range_m"]) ** 2
        )
        self._own_var = variance + rows["track"][:, track.STRAY_VAR]
        drift_var = (_DRIFT_SHARE * abs(self._way)) ** 2 + abs(since[:, track.JUMP_VAR])
        self._seen = Sightings(rows["range_m"], self._own_var + drift_var, since[:, track.T], beacons)
        progress, self._heading = (
            rivals.leader.beam.progress[0],
            float(leading(rivals.leader.beam)[0][HEADING]),
        )
        moved = [
            b
            for b, known in enumerate(self._tracks)
            if known.origin == FROM_SURVEY and known.survey != self._survey(b)
        ]
        swapped = tuple(moved) if progress["mistakes"] & SWAPPED and len(moved) == 2 else ()
        self._held = Variant(
            int(progress["mistakes"]) & ~(0 if swapped else SWAPPED),
            float(progress["delay_m"]),
            float(progress["scale"]),
            swapped,
        )

    def _survey(self, beacon: int) -> complex:
        return complex(self._rows["survey"][self._latest[beacon]])

    def _guesses(self, variants: list[Variant], turns: list[float], turn_sigma: float) -> Guesses:
        """A guess for each variant, with the turn beside it."""
        rows, beacons, parts = self._rows, self._seen.beacon, []
        for each, turn in zip(variants, turns, strict=True):
            named = np.arange(len(rows))
            for ours, theirs in zip(each.swapped, each.swapped[::-1], strict=True):
                named[beacons == ours] = self._latest[theirs]
            depths_m = rows["track"][:, track.DEPTH] * (-1 if each.mistakes & DEPTH_SIGN else 1)
            depths_m *= math.nan if each.mistakes & DEPTHLESS else 1.0
            way = self._way.conj() if each.mistakes & MIRRORED else self._way
            delay_sigma_m = max(abs(each.delay_m), 1e-3)
            places = (
                way,
                rows["survey"][named],
                rows["beacon_depth_m"][named] - depths_m,
            )
            parts.append((*places, turn, turn_sigma, each.delay_m, delay_sigma_m, each.scale))
        return Guesses(*map(np.array, zip(*parts, strict=True)))

    def circles(self) -> Table:
        """The ranges as the group-3 check reads them, with the leader's set-up."""
        guess, circles, tracks = (
            self._guesses([self._held], [0.0], 0.0),
            blank(Circle, len(self._rows)),
            self._rows["track"],
        )
        circles["survey"], circles["turn"] = guess.survey[0], cmath.rect(1, self._heading)
        circles["place"] = (
            tracks[:, track.X] + (-1j if self._held.mistakes & MIRRORED else 1j) * tracks[:, track.Y]
        )
        circles["radius_m"] = radii = radii_m(
            (self._seen.range_m - self._held.delay_m) / self._held.scale, guess.height_m[0]
        )
        slant_var = self._own_var + (self._tuning.restart_share * self._seen.range_m / 2) ** 2
        circles["variance"] = slant_var * np.minimum(self._seen.range_m / radii, 10.0) ** 2
        return circles

    def from_clique(self, members: Indices) -> list[Restart]:
        """Restarts at the places that a clique gives, unless the leader explains as many of its ranges."""
        beacons = self._seen.beacon[members]
        pairs = [
            pair for pair in combinations(range(len(members)), 2) if beacons[pair[0]] != beacons[pair[1]]
        ]
        pairs = pairs or list(combinations(range(len(members)), 2))
        is_held = self._rivals.leader.conclusions["chance"][self.indices] > 0.5
        recent = is_held[-self._tuning.vehicle_vertices :]
        is_news = (~is_held[members]).sum() >= 2 and len(members) >= recent.sum()
        if len(members) < 4 or not (is_news or self._is_vague() or self._is_overruled()):
            return []
        guesses = self._guesses([self._held], [self._heading], max(self._heading_sigma_rad, 0.01))
        places = starts(self._seen, guesses, members[np.array(pairs).T])[:, 0]
        fits = register(self._seen, guesses.only(np.zeros(2, int)), places)
        return self._choose([self._held] * 2, fits, fits.score, keeps_heading=True)

    def _is_vague(self) -> bool:
        return bool(leading(self._rivals.leader.beam)[1][:2, :2].trace() > 25 * self._place_var())

    def _is_overruled(self) -> bool:
        return any(each.origin != FROM_SURVEY for each in self._tracks)

    def _place_var(self) -> float:
        return float(
            (self._tuning.restart_sigma_m + self._tuning.restart_share * np.median(self._seen.range_m)) ** 2
        )

    def from_mistakes(self) -> list[Restart]:
        """Restarts under the set-ups that fit the ranges best, given their prior odds."""
        # Only an odometry that is turned or mirrored may have any heading.
        any_way = (self._heading + np.arange(_TURNS) * math.tau / _TURNS).tolist()
        usual = [self._heading, 0.0] if abs(self._heading) > _TURNED_RAD else [self._heading]
        # The leader may blame the wrong mistake, so each is tried both beside its own and in their place.
        setups = dict.fromkeys([self._held, Variant(0, 0.0)])
        tried = [
            (each, turn)
            for setup in setups
            for k, each in enumerate(self._variants(setup))
            for turn in (any_way if k < 2 else usual)
        ]
        variants, turns = [each for each, _ in tried], [turn for _, turn in tried]
        guesses = self._guesses(variants, turns, math.tau / _TURNS / 2)
        places = starts(self._seen, guesses)
        fits = register(self._seen, guesses.only(np.tile(np.arange(len(turns)), 2)), places.ravel())
        each_fit = variants * 2
        odds = [self._nats(variant, turn) for variant, turn in zip(each_fit, fits.turn.tolist(), strict=True)]
        return self._choose(each_fit, fits, fits.score - odds, keeps_heading=False)

    def _variants(self, held: Variant) -> Iterator[Variant]:
        """A set-up, its mirror image, and each other that differs from it in one way."""
        rows = self._rows
        yield held
        yield held._replace(mistakes=held.mistakes ^ MIRRORED)
        if rows["track"][:, track.DEPTH].any() and not np.isnan(rows["beacon_depth_m"]).all():
            yield held._replace(mistakes=held.mistakes ^ DEPTH_SIGN)
        if len(self._slots) < 2:
            return
        if not np.isnan(rows["beacon_depth_m"]).all():
            yield held._replace(mistakes=held.mistakes | DEPTHLESS)
        for delay_m in _DELAYS_M:
            yield held._replace(mistakes=held.mistakes | DELAYED, delay_m=delay_m)
        for scale in _SCALES:
            yield held._replace(mistakes=held.mistakes | SCALED, scale=scale)
        lying_still = [b for b, row in enumerate(self._latest) if np.isnan(rows["source"][row])]
        suspects = sorted(lying_still, key=lambda b: self._tracks[b].hits / (self._tracks[b].heard + 1))[
            :_MOST_SUSPECTS
        ]
        if len(self._slots) > 2:
            for pair in combinations(suspects, 2):
                yield held._replace(mistakes=held.mistakes | SWAPPED, swapped=pair)

    def _nats(self, variant: Variant, turn: float) -> float:
        """The prior odds against a set-up. A heading that is near neither the leader's nor the odometry's is
        one."""
        off_rad = min(abs(math.remainder(turn - each, math.tau)) for each in (self._heading, 0.0))
        is_turned = (
            off_rad > max(_TURNED_RAD, 2 * self._heading_sigma_rad) and not variant.mistakes & MIRRORED
        )
        return mistakes_nats(variant.mistakes) + Doubt.FRAME_TURNED.nats * is_turned

    def _choose(
        self, variants: list[Variant], fits: Registration, scores: Table, keeps_heading: bool
    ) -> list[Restart]:
        """Restarts from the best fits, less those that repeat an explanation or one another."""
        last_row, reach_m = self._rows["track"][-1], math.sqrt(self._place_var())
        known = []
        for each in self._rivals.explanations:
            if each.is_current and not (self._is_vague() and each is self._rivals.leader):
                mean, cov = vehicle_at(each.beam, last_row)
                origins = each.beam.tracks["origin"][self._slots] == FROM_SURVEY
                mistakes = int(each.beam.progress["mistakes"][0])
                known.append(
                    (
                        complex(mean[0], mean[1]),
                        mistakes,
                        origins,
                        min(reach_m, 3 * math.sqrt(cov[:2, :2].trace()) + 1),
                    )
                )
        proposals: list[Restart] = []
        for k in np.argsort(-scores, kind="stable").tolist():
            if len(proposals) == _MOST_PROPOSALS or not scores[k] > max(
                scores.max() - _CLOSE_NATS, -math.inf
            ):
                break
            variant, place = variants[k], complex(fits.track[k, -1])
            mistakes = variant.mistakes
            direct = np.bincount(self._seen.beacon, fits.is_direct[k])
            holds = direct >= np.maximum(_HEARD_SHARE * np.bincount(self._seen.beacon), 1)
            # The model allows for a small delay anyway.
            is_slight = mistakes & DELAYED and abs(fits.delay_m[k]) < SURVEY_SIGMAS * TURNAROUND_SIGMA_M
            if direct.sum() < 4 or is_slight:
                continue
            is_new = all(
                abs(place - other) > near_m or mistakes != theirs or (holds & ~origins).any()
                for other, theirs, origins, near_m in known
            )
            if is_new:
                known.append((place, mistakes, holds, reach_m))
                proposals.append(self._restart(variant, fits, k, holds, keeps_heading))
        return proposals

    def _restart(
        self, variant: Variant, fits: Registration, k: int, holds: Table, keeps_heading: bool
    ) -> Restart:
        first, births = 0 if self._is_start else int(fits.is_direct[k].argmax()), []
        partners = dict(zip(variant.swapped, variant.swapped[::-1], strict=True))
        for beacon in range(len(self._slots)):
            own = first + np.flatnonzero(self._seen.beacon[first:] == beacon)
            if len(own) and (holds[beacon] or beacon in partners):
                said = self.indices[self._latest[partners[beacon]] if beacon in partners else own[0]]
                births.append(survey_birth(self._rivals, int(self.indices[own[0]]), said))
        heading_var = self._heading_sigma_rad**2
        edit = Edit(
            vehicle=fits.track[k, first],
            vehicle_var=self._place_var() + (5 * _DRIFT_SHARE * abs(self._way[first])) ** 2,
            heading=math.nan if keeps_heading else math.remainder(fits.turn[k], math.tau),
            heading_var=heading_var
            if keeps_heading
            else max(
                min(2 * fits.turn_var[k], heading_var + _TURNED_RAD**2 * abs(fits.turn[k] - self._heading)),
                1e-3,
            ),
            delay_m=fits.delay_m[k] * bool(variant.mistakes & DELAYED),
            scale=variant.scale,
            mistakes=variant.mistakes,
        )
        return Restart(Doubt.VEHICLE_ELSEWHERE, int(self.indices[first]), edit, tuple(births))
