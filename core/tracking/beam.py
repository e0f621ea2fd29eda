"""The joint tracker: a beam of Kalman filters over the vehicle and all its beacons.

Each row splits every hypothesis, and the likeliest children are kept. A beam is a pure function of the rows
and edits that it has taken, and its evidence is their likelihood.
"""

import math

import numpy as np

from gkcm.core.estimation import motion
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import VEHICLE_SIZE
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.jit import kernel, outermost_kernel
from gkcm.core.numerics.records import Table
from gkcm.core.tracking import fixing, hearing, jumps, selection, stepping
from gkcm.core.tracking.hypotheses import LAG, Beam
from gkcm.core.tracking.rows import DEPTH_SIGN, FIX, NAMELESS_RANGE, TICK, TRACK_SIZE

_LEAST_SHARE = 1e-3  # A hypothesis that weighs less is left out of the position.


@outermost_kernel
def advance(
    means: Floats,
    covs: Floats,
    hypotheses: Table,
    spells: Table,
    tracks: Table,
    channels: Table,
    progresses: Table,
    work: Floats,
    scratch: Floats,
    children: Table,
    ranks: Indices,
    trees: Table,
    jump_table: Table,
    tunings: Table,
    rows: Table,
    edits: Table,
    conclusions: Table,
    first: int,
    start: int,
    stop: int,
) -> None:
    """Take rows[start:stop]. `first` is the number of rows[0]. The beam's tables come first, and then scratch
    space: as a tuple they would take longer to pass than most rows take."""
    progress, tuning, step = progresses[0], tunings[0], scratch[0, :TRACK_SIZE]
    beam = Beam(means, covs, hypotheses, spells, tracks, channels, progress, work, tuning)
    for index in range(start, stop):
        row, edit, conclusion = rows[index], edits[index], conclusions[index]
        slot = edit.slot if edit.birth else row.slot
        conclusion.chance, conclusion.label = 0.0, -1
        conclusion.residual_m = conclusion.prediction_sigma_m = conclusion.noise_sigma_m = 0.0

        # The vehicle moves to the row, and the row's edit is made.
        stepping.step_between(progress.track[:], row.track[:], progress.mistakes, step)
        for i in range(TRACK_SIZE):
            progress.track[i] = row.track[i]
        if step[track.SPELL_VAR] > 0:
            jumps.make(beam, jump_table, jumps.AT_COASTING, 0.0, math.sqrt(step[track.SPELL_VAR]))
            step[track.SPELL_VAR] *= tuning.coasting_share**2
        step[track.JUMP_VAR] += progress.jolts_var * step[track.T]
        stepping.travel(beam, row, step)
        progress.evidence -= edit.cost_nats
        if edit.restarts:
            stepping.restart(beam, row, edit)
            jumps.make(beam, jump_table, jumps.AT_RESTART, 0.0, 0.0)
        if edit.birth or (slot >= 0 and not tracks[slot].origin and row.survey_var > 0):
            stepping.begin_track(beam, slot, row, edit)
        if row.kind == TICK and progress.weighed and not progress.is_silent:
            jumps.make(beam, jump_table, jumps.AT_SILENCE, 0.0, tuning.silence_jolt_m)
        progress.is_silent = row.kind == TICK
        if row.kind == TICK:
            continue

        # The row splits each hypothesis.
        progress.is_nameless |= row.kind == NAMELESS_RANGE
        slots = (0, len(tracks)) if row.kind == NAMELESS_RANGE and slot < 0 else (max(slot, 0), slot + 1)
        tracked = 0
        for each in range(slots[0], slots[1]):
            if tracks[each].origin:
                hearing.age(beam, each, row)
                tracked += 1
        if row.kind == FIX:
            count = fixing.split(beam, row, children)
        elif tracked:
            # Only an early miss suggests that the vehicle was jolted, since a late one may be an echo.
            jolt_m = hearing.jolt_m(beam, slot, row) if slot >= 0 else 0.0
            if jolt_m > 0:
                jumps.make(beam, jump_table, jumps.AT_STUMBLE, row.sigma_m * tracks[slot].noise_ratio, jolt_m)
            count = hearing.split(beam, slots, row, edit.hint, children)
        else:
            progress.evidence += math.log(hearing.untracked_density(row))
            continue

        # The likeliest children are kept, and updated.
        order, is_cluttered = (
            ranks[: selection.rank(children, count, ranks, tuning.tree_nats)],
            jumps.is_cluttered(beam),
        )
        selection.select(beam, children, order, trees, row.sigma_m, is_cluttered)
        leader, heard = children[order[0]], -1
        for i in range(count if tracked else 0):
            is_direct = children[i].parent == leader.parent and children[i].label >= 0
            if is_direct and (heard < 0 or children[i].weight > children[heard].weight):
                heard = i
        if tracked:
            hearing.learn(beam, row, children, order, children[heard], conclusion)
        selection.blend(beam, children, order)
        selection.adopt(beam, children, order)
        now, kept = progress.weighed % LAG, 1 - 1 / tuning.memory_ranges
        for i in order:
            child = children[i]
            if child.home == i:
                hypothesis = hypotheses[child.parent]
                hypothesis.labels[now], hypothesis.chances[now] = child.label, child.harmless
                hypothesis.sharpness, hypothesis.least_ratio = (
                    kept * hypothesis.sharpness,
                    kept * hypothesis.least_ratio,
                )
                if row.kind == FIX:
                    fixing.hear(beam, child, row)
                elif max(child.label, slot) >= 0:
                    hearing.hear(beam, child, max(child.label, slot), row)
        progress.lagged[now], progress.leader = first + index, leader.parent
        progress.weighed += 1
        selection.report(beam, conclusions, first, scratch[1])
        if row.kind == FIX:
            fixing.tally(beam, row, leader, conclusion)
        else:
            hearing.tally(beam, slots, row, conclusion)

        jolt_m = 0.0 if is_cluttered else tuning.slip_jolt_m
        jumps.make(beam, jump_table, jumps.IN_TURN, conclusion.noise_sigma_m, jolt_m)


@kernel
def look_ahead(
    means: Floats, covs: Floats, hypotheses: Table, progresses: Table, place: Floats, moments: Floats
) -> None:
    """Add to `moments` the mean of the vehicle's states at a row of the track, over all the hypotheses, and
    their covariance in the rows below."""
    progress, step, total = progresses[0], np.empty(TRACK_SIZE), 0.0
    stepping.step_between(progress.track[:], place, progress.mistakes, step)
    depth_m = -place[track.DEPTH] if progress.mistakes & DEPTH_SIGN else place[track.DEPTH]
    mean, cov = np.empty(VEHICLE_SIZE), np.empty((VEHICLE_SIZE, VEHICLE_SIZE))
    state, centre = (mean, cov, np.zeros(VEHICLE_SIZE), np.zeros(VEHICLE_SIZE)), means[progress.leader]
    for h in range(len(hypotheses)):
        weight = math.exp(hypotheses[h].weight)
        if weight < _LEAST_SHARE:
            continue
        for i in range(VEHICLE_SIZE):
            mean[i] = means[h, i]
            for j in range(VEHICLE_SIZE):
                cov[i, j] = covs[h, i, j]
        motion.predict(state, VEHICLE_SIZE, hypotheses[h].levels[:], step, depth_m)
        total += weight
        for i in range(VEHICLE_SIZE):
            moments[0, i] += weight * (mean[i] - centre[i])
            for j in range(VEHICLE_SIZE):
                moments[1 + i, j] += weight * (cov[i, j] + (mean[i] - centre[i]) * (mean[j] - centre[j]))
    for i in range(VEHICLE_SIZE):
        for j in range(VEHICLE_SIZE):
            moments[1 + i, j] = moments[1 + i, j] / total - moments[0, i] * moments[0, j] / total**2
    for i in range(VEHICLE_SIZE):
        moments[0, i] = moments[0, i] / total + centre[i]
