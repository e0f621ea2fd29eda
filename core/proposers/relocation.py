"""Proposes that the vehicle is elsewhere, or that its set-up has a mistake.

A bounded hypergraph of groups of three, across the surveyed beacons, finds the vehicle at rest or under way.
A fit of the latest ranges under each usual mistake finds a set-up that is wrong. Wild fixes propose their own
place.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
from msgspec import Struct, field

from gkcm.core.consistency.live_graph import GraphState, LiveGraph
from gkcm.core.consistency.range_check import chi_squared_threshold
from gkcm.core.consistency.vehicle_check import Circle, vehicle_checks
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.states import is_blind
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import blank
from gkcm.core.proposers.mistakes import Scene, survey_birth
from gkcm.core.tracking.beacon import Beacon, Life
from gkcm.core.tracking.edits import MISTAKES, Doubt, Proposal, Restart
from gkcm.core.tracking.explanation import leading, vehicle_at
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import (
    DELAYED,
    DEPTH_SIGN,
    DEPTHLESS,
    FIX,
    FROM_LOOSE_SURVEY,
    FROM_SURVEY,
    SCALED,
)
from gkcm.core.tracking.setup import Setup

_LOOSENED = DELAYED | SCALED | DEPTHLESS  # The mistakes that only widen a prior.
_FEWEST_RANGES = 4
_WILD_RUN = 3  # Wild fixes in a row that propose their place.
_FIX_SIGMAS = 3.0  # The sigma of that place, in the fix's own.


class Pace(Struct):
    """Spaces out a proposer's turns, ever more widely while they change nothing."""

    wait: int = 0
    rest: int = 0

    def is_due(self) -> bool:
        self.wait -= 1
        return self.wait < 0

    def back_off(self, least: int, most: int) -> None:
        self.wait = self.rest = min(max(2 * self.rest, least), most)


class RelocationState(Struct):
    heard: int = 0  # Ranges to surveyed beacons.
    graph: GraphState = field(default_factory=GraphState)
    cliques: Pace = field(default_factory=Pace)
    mistakes: Pace = field(default_factory=Pace)
    audits: Pace = field(default_factory=Pace)
    audited: int = 0  # Doubts that have been tried since the audits last rested.
    depths: Pace = field(default_factory=Pace)
    fixes: Pace = field(default_factory=Pace)


class Relocation:
    def __init__(self, setup: Setup, rivals: Rivals, beacons: Mapping[str, Beacon]) -> None:
        self._setup, self._rivals, self._beacons = setup, rivals, beacons
        self._window, self._tuning = rivals.window, rivals.setting.tuning
        self.load(RelocationState())

    def load(self, state: RelocationState) -> None:
        self.state = state
        self._graph: LiveGraph | None = None

    def wake(self) -> None:
        """The leader has changed, so what was tried in vain may be worth trying again."""
        for pace in (self.state.cliques, self.state.mistakes, self.state.fixes):
            pace.wait, pace.rest = min(pace.wait, 2 * self._tuning.restart_rest), 0

    def from_ranges(self, index: int) -> Iterator[Proposal]:
        state, tuning = self.state, self._tuning
        if not self._window.rows["survey_var"][index]:
            return
        state.heard += 1
        cliques_due, mistakes_due = state.cliques.is_due(), state.mistakes.is_due()
        if state.heard < _FEWEST_RANGES:
            return
        is_young = state.heard < tuning.setup_ranges
        is_troubled = (cliques_due or mistakes_due) and (is_young or self._is_lost())
        if cliques_due and is_troubled and tuning.vehicle_vertices and (scene := self._scene()):
            proposals = scene.from_clique(self._clique(scene))
            most = tuning.longest_restart_rest if proposals else tuning.restart_rest * (2 - is_young)
            state.cliques.back_off(tuning.restart_rest if proposals else 1, most)
            yield from proposals
        elif cliques_due:
            state.cliques = Pace(2, state.cliques.rest * 3 // 4)
        if mistakes_due and state.heard >= 2 * tuning.restart_rest and tuning.setup_ranges:
            state.mistakes.wait = tuning.restart_rest
            if (is_troubled or self._is_strained()) and (scene := self._scene()):
                state.mistakes.back_off(2 * tuning.restart_rest, tuning.longest_restart_rest)
                yield from scene.from_mistakes()
        if state.heard % tuning.audit_ranges == 0:
            yield from self._audit()
            yield from self._other_depth_sign(index)

    def _audit(self) -> Iterator[Restart]:
        """Take the whole window again with one thing loosened at a time, in place of what the leader blames.

        That is done while the ranges strain the set-up, and also while the leader blames something that was
        only loosened, since any of those can pass for another. Each audit tries the next few doubts. None
        of them could take the place of a gross mistake, such as a mirror image or a wrong unit."""
        state, tuning, beam, firsts = self.state, self._tuning, self._rivals.leader.beam, self._first_rows()
        progress = beam.progress[0]
        is_loosened = progress["mistakes"] & _LOOSENED or (beam.tracks["origin"] == FROM_LOOSE_SURVEY).any()
        is_gross = progress["mistakes"] & ~_LOOSENED or abs(progress["scale"] - 1) > 2 * tuning.loose_scale
        # A track that has begun to miss may have been bent to its survey. The window still holds its hits.
        misses = beam.tracks["misses"]
        failing = [slot for slot in firsts if tuning.lost_misses <= misses[slot] < tuning.shadow_ranges]
        if is_gross or not (is_loosened or failing or self._is_strained()):
            state.audits, state.audited = Pace(), 0
        elif len(firsts) + bool(progress["fixes_for"]) >= 2 and state.audits.is_due():
            nats = {(each.doubt, each.slot): each.nats for each in self._rivals.strains()}
            nats |= {(Doubt.LOOSE_SURVEY, slot): math.inf for slot in failing}
            trials = [(doubt, -1) for bit, doubt in MISTAKES.items() if bit & _LOOSENED]
            trials += product((Doubt.LOOSE_SURVEY, Doubt.WRONG_TURNAROUND), firsts)
            trials.sort(key=lambda trial: -nats.get(trial, -math.inf))
            for doubt, slot in trials[state.audited :][: tuning.audit_trials]:
                yield self._afresh(firsts, doubt, slot)
            state.audited += tuning.audit_trials
            if state.audited >= len(trials):
                state.audited = 0
                state.audits.back_off(1, tuning.longest_restart_rest)

    def _is_strained(self) -> bool:
        return any(each.gain_nats > self._tuning.strain_nats for each in self._rivals.strains())

    def _other_depth_sign(self, index: int) -> Iterator[Restart]:
        """Take the whole window again with the depth's sign changed, if the surface lies between the vehicle
        and a beacon. At a steady depth that mistake passes for other errors, so it takes the descent to show
        it."""
        row, mistakes = self._window.rows[index], int(self._rivals.leader.beam.progress["mistakes"][0])
        longer_m = -2 * row["track"][track.DEPTH] * row["beacon_depth_m"] / row["range_m"]
        if longer_m > row["sigma_m"] and not mistakes & DEPTH_SIGN and self.state.depths.is_due():
            self.state.depths.back_off(1, self._tuning.longest_restart_rest)
            if firsts := self._first_rows():
                yield self._afresh(firsts, Doubt.DEPTH_NEGATIVE)

    def _first_rows(self) -> dict[int, int]:
        """By its slot, the index in the window of the first range to each surveyed beacon that lies still."""
        rows = self._window.rows
        is_moored = (rows["survey_var"] > 0) & np.isnan(rows["source"])
        owns = {each.slot: self._window.of(each.number) for each in self._surveyed()}
        return {slot: int(own[is_moored[own].argmax()]) for slot, own in owns.items() if is_moored[own].any()}

    def _afresh(self, firsts: dict[int, int], doubt: Doubt, suspect: int = -1) -> Restart:
        """A restart near the leader's place, with each beacon from its survey. The doubt is of the beacon in
        the slot `suspect`, or else of the whole set-up.

        So vague a start could follow an echo, so it is told what the leader calls each beacon's first ranges.
        One direct range alone shows nothing, since any range fits a vague start."""
        beam, start = self._rivals.leader.beam, min(firsts.values())
        mean, cov = vehicle_at(beam, self._window.rows["track"][start])
        births = []
        for slot, first in firsts.items():
            birth = survey_birth(self._rivals, first, first, doubt if slot == suspect else Doubt.AS_SURVEYED)
            own = birth.rows[birth.rows >= first][: self._tuning.shadow_ranges]
            hints = 2 * self._rivals.leader.conclusions["chance"][own] - 1
            direct = np.flatnonzero(hints > 0)[: self._tuning.hinted_ranges]
            count = direct[-1] + 1 if len(direct) > 1 else 0
            births.append(birth._replace(hinted=own[:count], hints=hints[:count]))
        variance = cov[:2, :2].trace() + self._tuning.loose_survey_m**2
        restart = Restart.at(start, complex(*mean[:2]), variance, beam.progress, *births)
        edit, tried = restart.edit, sum(bit for bit, each in MISTAKES.items() if each is doubt)
        edit.mistakes = edit.mistakes & ~_LOOSENED | tried
        edit.delay_m, edit.scale, edit.heading_var = 0.0, 1.0, self._tuning.audit_heading_rad**2
        return restart

    def _scene(self) -> Scene | None:
        """The latest ranges to surveyed beacons, unless they are all of one that lies still."""
        rows, tuning = self._window.rows, self._tuning
        indices = np.flatnonzero(rows["survey_var"])[-max(tuning.setup_ranges, tuning.vehicle_vertices) :]
        if (rows["survey"][indices] == rows["survey"][indices[0]]).all():
            return None
        is_start = self.state.heard <= len(indices)
        return Scene(self._rivals, indices, self._setup.frame.heading_sigma_rad, is_start)

    def _surveyed(self) -> list[Beacon]:
        slots = set(
            self._window.rows["slot"][self._window.rows["survey_var"] > 0][
                -self._tuning.setup_ranges :
            ].tolist()
        )
        return [each for each in self._beacons.values() if each.slot in slots]

    def _is_lost(self) -> bool:
        """Does a surveyed beacon miss its ranges, or lie away from its survey? Odometry that seems to have
        failed may only be turned or mirrored, so that counts too."""
        tracks = [(each.life, self._rivals.leader.track(each.slot)) for each in self._surveyed()]
        return is_blind(leading(self._rivals.leader.beam)[2]) or any(
            life is not Life.TRACKING or known.origin != FROM_SURVEY or known.misses >= self._tuning.patience
            for life, known in tracks
        )

    def _clique(self, scene: Scene) -> Indices:
        """Bring the graph up to the latest ranges, and give where in the scene its largest clique is."""
        count = self._tuning.vehicle_vertices
        if self._graph is None:
            checks = functools.partial(
                vehicle_checks, threshold=chi_squared_threshold(self._setup.settings.confidence)
            )
            self._graph = LiveGraph(blank(Circle, count), checks, self.state.graph)
        serials = self._window.serials(scene.indices[-count:]).tolist()
        self._graph.keep(serials)
        new = [k for k, serial in enumerate(serials) if serial not in self._graph.serials.values()]
        if new:
            self._graph.add([serials[k] for k in new], scene.circles()[-count:][new])
        return self._window.among(scene.indices, self._graph.clique())

    def from_fixes(self, index: int) -> Iterator[Restart]:
        """The vehicle has been where the fixes say since they turned wild."""
        leader, rows, tuning = self._rivals.leader, self._window.rows, self._tuning
        progress = leader.beam.progress[0]
        run = leader.beam.hypotheses["wild_fixes"][progress["leader"]]
        if not run:
            self.state.fixes = Pace()
        elif run >= _WILD_RUN and self.state.fixes.is_due():
            self.state.fixes.back_off(tuning.restart_rest, tuning.longest_restart_rest)
            start = int(np.flatnonzero(rows["kind"][: index + 1] == FIX)[-min(run, tuning.rival_rows) :][0])
            variance = (_FIX_SIGMAS * rows["sigma_m"][start]) ** 2
            yield Restart.at(start, rows["fix"][start], variance, leader.beam.progress)
