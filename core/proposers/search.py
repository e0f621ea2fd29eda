"""The search for a beacon among the ranges that no track explains.

Incremental GkCM proposes first: each beacon has a bounded hypergraph of those ranges, and a new largest
clique is taken on to a fit. The graph assumes one noise and one kind of vehicle, and holds few ranges. So
where it has nothing new, sampled triples try other noises and kinds over a longer span.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gkcm.core.consistency.beacon_check import Point, beacon_checks
from gkcm.core.consistency.live_graph import GraphState, LiveGraph
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.states import CLOCK_DRIFT, HEADING, RECKONERS
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table, blank, taken
from gkcm.core.proposers.initiator import Finding, Initiator, Vehicle, likeliest
from gkcm.core.settings import FilterSettings
from gkcm.core.tracking.beacon import Beacon, Candidate, Life
from gkcm.core.tracking.explanation import leading
from gkcm.core.tracking.hypotheses import BeaconTrack
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import DEPTH_SIGN, MIRRORED
from gkcm.core.tracking.window import ACCEPTED

# Searches take turns with these kinds of vehicle, and with these noises over the declared.
_KIND_TURNS = ("as configured", "adrift", "compass", "poor gyro", "adrift")
_NOISE_TURNS = (1.0, 1.0, 3.0, 1.0, 0.3, 1.0, 10.0)
_STIFF_KINDS = ("compass", "poor gyro")  # Their errors are steady, so they take in few false ranges.
_MOST_SPAN = 256  # Ranges in one fit.
_SAME_SHARE = 0.7  # A fit that shares this much of its members with the track is that track.


class Found(NamedTuple):
    indices: Indices  # Of the rows that were searched.
    rows: Table
    finding: Finding

    @property
    def members(self) -> Indices:
        return self.indices[self.finding.members]


class BeaconSearch:
    def __init__(self, settings: FilterSettings, rivals: Rivals, beacons: Mapping[str, Beacon]) -> None:
        self._settings, self._rivals, self._beacons = settings, rivals, beacons
        self._window, self._tuning = rivals.window, rivals.setting.tuning
        self._initiator = Initiator(settings, rivals.setting)
        self._graphs: dict[str, tuple[GraphState, LiveGraph]] = {}

    def search(self, beacon: Beacon, known: BeaconTrack, index: int) -> Found | None:
        """Look for a confirmed fit through the range at this index. `known` is the beacon's present track."""
        state, tuning = beacon.search, self._tuning
        state.rest -= 1
        if state.rest >= 0:
            return None
        is_guided = self._is_guided()
        overdue = (
            beacon.heard / self._settings.window / self._stride(beacon) * (beacon.life is Life.SEARCHING)
        )
        is_sparse = overdue > 1 and is_guided and self._is_cluttered()
        indices = self._unexplained(beacon, known, 1 + (overdue > 1.25 and (is_sparse or not is_guided)))
        if index not in indices:
            return None
        is_lost = beacon.life is not Life.TRACKING or known.misses >= tuning.doubt_misses
        # Among many false ranges, a few misses in a row are no news.
        is_calm = not is_lost or (known.hits > 16 and known.misses * known.hits < 3 * known.heard)
        clique = self._clique(beacon, indices, index) if tuning.beacon_vertices and not is_calm else []
        if len(indices) < tuning.fewest_members:
            return None
        turn, state.turns = state.turns, state.turns + 1
        state.rest = min(turn // (4 if is_calm else 96), tuning.longest_rest)

        rows, finding = self.rows(indices), None
        vehicle, ratio = self._guess(beacon, known, turn, is_guided)
        if is_sparse and turn % 4 < 2:  # It may be hard to find because it is noisier than the others.
            ratio *= tuning.noise_step
        if len(clique) >= tuning.fewest_members:
            finding = self._initiator.from_clique(rows, self._window.among(indices, clique), vehicle, ratio)
        elif tuning.samples_triples:
            pivot, earliest = int(indices.searchsorted(index)), turn % 2 == 1 and turn > 8
            finding = self._initiator.sample(rows, pivot, vehicle, ratio, beacon.heard, earliest)
        found = Found(indices, rows, finding) if finding else None
        if found and found.finding.evidence > 0 and self.is_track(found) and not self.is_wide(known):
            state.rest, state.candidate = 2 * tuning.longest_rest, None
            return None
        self._nominate(beacon, found, turn)
        # Each window that has been searched in vain was another chance for a fit by chance.
        needed = tuning.cluttered_nats if is_sparse else tuning.confirm_nats + math.log(max(overdue, 1.0))
        if not (found and found.finding.evidence >= needed) and turn % 3 == 2 and state.candidate:
            found = self._grow(beacon, known, state.candidate, is_guided)
        if found is None or found.finding.evidence < needed:
            return None
        state.candidate = None
        return self._first_arrival(self._polish(found), beacon.heard)

    def _clique(self, beacon: Beacon, indices: Indices, index: int) -> list[int]:
        """Add a range to the beacon's graph, and give the largest clique if the range is in it."""
        state, tuning, serials = beacon.search.graph, self._tuning, self._window.serials(indices).tolist()
        if beacon.name not in self._graphs or self._graphs[beacon.name][0] is not state:
            self._graphs = {name: each for name, each in self._graphs.items() if name in self._beacons}
            checks = functools.partial(beacon_checks, threshold=self._initiator.threshold)
            self._graphs[beacon.name] = state, LiveGraph(blank(Point, tuning.beacon_vertices), checks, state)
        graph, row = self._graphs[beacon.name][1], self.rows(np.array([index]))
        point = self._initiator.points(row, self._kind(_KIND_TURNS[0]), self._usual_ratio())
        source, place = row["source"][0], complex(*row["track"][0, track.X : track.Y + 1])
        point["place"] = place - (source if source == source else 0)
        point["depth_m"] -= np.nan_to_num(row["source_depth_m"][0])
        graph.keep(set(serials))
        is_best = graph.add([int(self._window.standings["serial"][index])], point)
        return graph.clique() if is_best else []

    def _unexplained(self, beacon: Beacon, known: BeaconTrack, windows: int = 1) -> Indices:
        """The ranges to search. A proven track keeps its own, unless it holds so few that it may only cross
        the true one."""
        tuning, window = self._tuning, self._settings.window
        is_weak = known.misses >= tuning.doubt_misses and known.hits < tuning.cluttered_share * known.heard
        span = min(window * (windows if beacon.life is Life.SEARCHING or is_weak else 1), _MOST_SPAN)
        indices = self._window.of(beacon.number)[:: -self._stride(beacon)][:span][::-1]
        if beacon.life is Life.SEARCHING or beacon.agreed < window // 4 or is_weak or self.is_wide(known):
            return indices
        return indices[self._window.standings["answer"][indices] != ACCEPTED]

    def _stride(self, beacon: Beacon) -> int:
        """A search takes every so many ranges, where they come so fast that a window of them spans little
        track."""
        rows, span = self._window.rows, self._settings.window
        if beacon.life is not Life.SEARCHING or len(own := self._window.of(beacon.number)) <= span:
            return 1
        first, last = rows["track"][own[[-span, -1]], track.X : track.DEPTH + 1].tolist()
        wanted_m = (
            span
            * self._tuning.spacing_sigmas
            * beacon.declared_m
            / 2
            * bool(np.isnan(rows["source"][own[-1]]))
        )
        return max(min(math.ceil(wanted_m / (math.dist(first, last) + 1e-9)), len(own) // span), 1)

    def rows(self, indices: Indices) -> Table:
        rows = taken(self._window.rows, indices)
        if self._mistakes() & DEPTH_SIGN:
            rows["track"][:, track.DEPTH] *= -1
        return rows

    def _mistakes(self) -> int:
        return int(self._rivals.leader.beam.progress["mistakes"][0])

    def _is_guided(self) -> bool:
        """Has the beam learnt the vehicle's errors from a track that it still follows?"""
        misses = self._rivals.leader.beam.tracks["misses"].tolist()
        tracked = (each for each in self._beacons.values() if each.life is Life.TRACKING)
        return (
            any(misses[each.slot] < self._doubt_misses() for each in tracked)
            and not self._mistakes() & MIRRORED
        )

    def _doubt_misses(self) -> int:
        return self._tuning.doubt_misses

    def _is_cluttered(self) -> bool:
        """Do the tracks find few of their latest ranges direct? Nameless ranges are mostly other beacons'."""
        beam = self._rivals.leader.beam
        labels = beam.hypotheses["labels"][beam.progress["leader"][0]]
        return bool((labels >= 0).mean() < self._tuning.cluttered_share) and not self._settings.unlabelled

    def _ratios(self) -> list[float]:
        tracks = self._rivals.leader.beam.tracks
        return [
            ratio
            for ratio, origin in zip(tracks["noise_ratio"].tolist(), tracks["origin"].tolist(), strict=True)
            if origin
        ]

    def _usual_ratio(self) -> float:
        ratios = self._ratios()
        return float(math.prod(ratios) ** (1 / len(ratios))) if ratios else 1.0

    def _sharpest(self) -> float:
        """The least noise ratio of any track, or the declared one."""
        return max(min(self._ratios(), default=1.0), 1.0)

    def is_wide(self, known: BeaconTrack) -> bool:
        """Is a track's noise so much wider than the others' that a sharper clique may lie in what it
        accepts?"""
        wide_ratio = self._tuning.wide_ratio
        return (
            known.noise_ratio > wide_ratio
            and known.origin > 0
            and known.noise_ratio > wide_ratio * self._sharpest()
        )

    def is_track(self, found: Found) -> bool:
        """Has the search only found the beacon's track again?"""
        held = self._rivals.leader.conclusions["chance"][found.members] > 0.5
        return bool(held.sum() > _SAME_SHARE * len(held))

    def _kind(self, name: str) -> Vehicle:
        first, h = self._rivals.setting.first_beam, RECKONERS.index(name)
        vehicle = Vehicle.of(first.means[h], first.covs[h], first.hypotheses["levels"][h])
        vehicle.cov[CLOCK_DRIFT, CLOCK_DRIFT] = vehicle.levels[CLOCK_DRIFT] = 0.0
        vehicle.mean[HEADING] = leading(self._rivals.leader.beam)[0][HEADING]
        return vehicle

    def _guess(self, beacon: Beacon, known: BeaconTrack, turn: int, is_guided: bool) -> tuple[Vehicle, float]:
        """The vehicle and the noise ratio that this turn of the search tries."""
        beam, ratio = self._rivals.leader.beam, _NOISE_TURNS[turn % len(_NOISE_TURNS)]
        if beacon.life is Life.TRACKING or (self._ratios() and (ratio == 1 or self._is_cluttered())):
            ratio = self._usual_ratio()
        if self.is_wide(known) and turn % 4 < 3:
            ratio, is_guided = max(ratio / 6, 1.0), False
        is_learnt = (
            beam.progress["weighed"][0] > 2 * self._tuning.trial_rows
            and known.misses < self._tuning.doubt_misses
        )
        if is_guided and (turn % 3 < 2 or is_learnt):
            return Vehicle.of(*leading(beam)), ratio
        return self._kind(_KIND_TURNS[turn % len(_KIND_TURNS)]), ratio

    def _nominate(self, beacon: Beacon, found: Found | None, turn: int) -> None:
        """Keep the best fit so far, so that later ranges may add to it."""
        best = beacon.search.candidate
        if found and len(found.members) and found.finding.evidence > (best.evidence if best else 0.0):
            finding, members = found.finding, self._window.serials(found.members).tolist()
            offset = complex(finding.offsets[finding.members[0]])
            beacon.search.candidate = Candidate(
                finding.evidence, members, (offset.real, offset.imag), finding.noise_ratio, turn
            )

    def _grow(
        self, beacon: Beacon, known: BeaconTrack, candidate: Candidate, is_guided: bool
    ) -> Found | None:
        beacon.search.candidate, indices = None, self._unexplained(beacon, known, 2)
        first = np.flatnonzero(self._window.standings["serial"][: len(self._window)] == candidate.members[0])
        members = self._window.among(indices, candidate.members)
        if len(members) < self._tuning.fewest_members or not len(first):
            return None
        rows, (vehicle, _) = self.rows(indices), self._guess(beacon, known, candidate.turn, is_guided)
        offset = _carried(complex(*candidate.offset), self._window.rows[first[0]], rows[0]) * vehicle.turn
        found = Found(
            indices,
            rows,
            self._initiator.refine(rows, members, offset, vehicle, _narrowed(candidate.noise_ratio)),
        )
        self._nominate(beacon, found, candidate.turn)
        return found

    def _polish(self, found: Found) -> Found:
        """One search cannot take the noise far from its guess. And among clutter, a loose kind of vehicle
        takes in false ranges that a stiffer kind would leave out."""
        rows, finding = found.rows, found.finding
        finding = likeliest(finding, self.refit(rows, finding.members, 0, finding))
        is_sparse = (
            len(finding.members) < self._tuning.cluttered_share * len(rows) and not self._settings.unlabelled
        )
        for name in _STIFF_KINDS if is_sparse else ():
            like = finding._replace(vehicle=self._kind(name), noise_ratio=_narrowed(finding.noise_ratio))
            finding = likeliest(finding, self.refit(rows, finding.members, 0, like))
        return found._replace(finding=finding)

    def _first_arrival(self, found: Found, seed: int) -> Found | None:
        """An echo can be as steady as the direct path, but the direct path comes first. So a fit gives way to
        one among the earlier arrivals, or waits while that one is still too weak to confirm."""
        for _ in range(2):
            earlier = self._earlier(found.rows, found.finding, seed)
            if earlier is None or earlier.evidence < 0:
                return found
            if earlier.evidence < self._tuning.confirm_nats:
                break
            found = found._replace(finding=earlier)
        return None

    def _earlier(self, rows: Table, finding: Finding, seed: int) -> Finding | None:
        # What passes for a wide noise may be a band of echoes, with the direct path at its early edge.
        is_wide = finding.noise_ratio > self._tuning.wide_ratio
        early = np.flatnonzero(finding.sigmas_off(rows) < (-0.5 if is_wide else -self._tuning.direct_sigmas))
        if len(early) < self._tuning.fewest_members or self._settings.unlabelled:
            return None
        ratio, pivots = (
            1.0 if is_wide else finding.noise_ratio,
            (len(early) - 1, len(early) - 2, len(early) // 2),
        )
        tried = (
            self._initiator.sample(taken(rows, early), pivot, finding.vehicle, ratio, seed)
            for pivot in pivots
        )
        fits = [
            each for each in tried if each and not (is_wide and each.noise_ratio > finding.noise_ratio / 3)
        ]
        if not fits or (best := likeliest(*fits)).evidence < 0:
            return None
        return self.refit(rows, early[best.members], early[0], best)

    def refit(self, rows: Table, members: Indices, at: int, like: Finding) -> Finding:
        """Fit these rows from the members of another fit, whose first row is `rows[at]`."""
        offset = _carried(like.offsets[0], rows[at], rows[0]) * like.vehicle.turn
        return self._initiator.refine(rows, members, offset, like.vehicle, like.noise_ratio)


def _narrowed(ratio: float) -> float:
    """A refit's first noise. One that is only a little wider than declared may come of false members."""
    return min(ratio, 1.0) if ratio < 2 else ratio


def _carried(offset: complex, seen_from: np.void, row: np.void) -> complex:
    """A beacon's offset in the odometry's axes, as it is from another row."""
    return offset + complex(*(seen_from["track"] - row["track"])[track.X : track.Y + 1])
