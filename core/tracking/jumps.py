"""Jumps: variants of the beam's leader, each put on trial as a new tree, so that no mistake is for ever.

`jump_table.py` lists them, with their rates. This module makes them.
"""

import math
from typing import Annotated

from msgspec import Struct

from gkcm.core.estimation import changes, products
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.plane import vector
from gkcm.core.estimation.states import ADRIFT, CURRENT, TURNAROUND
from gkcm.core.numerics.bitset import NONE, integers, subroutine
from gkcm.core.numerics.records import Table
from gkcm.core.tracking.channel import usual_noise
from gkcm.core.tracking.hypotheses import LAG, LEVELS, Beam, duplicate, first_state, gaussian

# What sets a jump off: the count of rows, a range that is a little early, a restart, the loss of bottom lock,
# or a minute with no range or fix.
IN_TURN, AT_STUMBLE, AT_RESTART, AT_COASTING, AT_SILENCE = integers(range(5))


class Jump(Struct):
    # Each level of the leader's kind is multiplied by its factor, and then kept within these bounds.
    factors: Annotated[Floats, "f8", LEVELS]
    least: Annotated[Floats, "f8", LEVELS]
    most: Annotated[Floats, "f8", LEVELS]
    trigger: int
    nats: float  # It starts this far behind the leader.
    period: int = 1  # It is made at the rows whose count leaves `phase` when divided by this.
    phase: int = 0
    reckoner: int = -1  # That the new kind descends from, if not the leader's.
    forgets: bool = False  # The odometry's errors go back to the new kind's priors.
    # The heading is loosened, and so is each beacon that is free to move, and the vehicle by the trigger's
    # size.
    slips: bool = False
    noise_factor: float = 1.0  # The noise is this many times the learnt one.


@subroutine
def is_cluttered(beam: Beam) -> bool:
    """Does the leader call few of the recent rows direct? Nameless ranges are mostly other beacons'."""
    direct = 0
    for k in range(LAG):
        direct += beam.hypotheses[beam.progress.leader].labels[k] >= 0
    return direct < beam.tuning.cluttered_share * LAG and not beam.progress.is_nameless


@subroutine
def make(beam: Beam, jumps: Table, trigger: int, noise_m: float, size: float) -> None:
    """Make each jump that this trigger sets off, and that is due."""
    progress, tuning, end = beam.progress, beam.tuning, beam.means.shape[1]
    for j in range(len(jumps)):
        jump = jumps[j]
        if jump.trigger != trigger or progress.weighed % jump.period != jump.phase:
            continue
        h = duplicate(beam, progress.leader)
        state, hypothesis, before = gaussian(beam, h), beam.hypotheses[h], beam.hypotheses[progress.leader]
        hypothesis.weight -= jump.nats
        hypothesis.born, hypothesis.tree = progress.weighed, progress.trees
        progress.trees += 1
        if jump.reckoner >= 0:
            hypothesis.reckoner = jump.reckoner
        for i in range(LEVELS):
            hypothesis.levels[i] = min(max(before.levels[i] * jump.factors[i], jump.least[i]), jump.most[i])
        # A current that is really the vehicle's own motion seems steady until the next turn. So its level is
        # not lowered below the size that it has been found to have.
        found_mps = tuning.found_current_ratio * abs(vector(state[0], CURRENT)) * hypothesis.levels[ADRIFT]
        for i in range(CURRENT, CURRENT + 2):
            hypothesis.levels[i] = max(hypothesis.levels[i], min(before.levels[i], found_mps))
        changes.change_kind(state, end, before.levels[:], hypothesis.levels[:], tuning.kind_lead_s)
        if jump.forgets:
            changes.forget(state, end, hypothesis.levels[:])
        if jump.slips:
            changes.slip(state, end, tuning.slip_rad, size)
            for slot in range(len(beam.tracks)):
                slip_m = tuning.slip_sigmas * noise_m * beam.tracks[slot].freedom
                products.move_beacon(state, first_state(slot), 0j, slip_m**2)
                at = first_state(slot) + TURNAROUND
                state[1][at, at] += tuning.slip_turnaround_m**2
        if jump.noise_factor != 1:
            ratio = jump.noise_factor * math.exp(usual_noise(beam.tracks, NONE))
            hypothesis.sharpness = 1 / ratio if jump.noise_factor < 1 else 0.0
            hypothesis.least_ratio = ratio if jump.noise_factor > 1 else 0.0
        gust_mps = jump.slips * hypothesis.levels[ADRIFT] * tuning.slip_current * hypothesis.levels[CURRENT]
        if gust_mps or trigger == AT_COASTING:
            products.stir_current(state, end, (gust_mps or size) ** 2)
