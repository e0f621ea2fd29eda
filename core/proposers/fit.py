"""The joint fit that takes a clique on: one beacon, the vehicle's errors, and which ranges agree with them.

The model is run along the rows with no update, and each predicted range is kept as one more state. That gives
their joint prior. Ranges then join one at a time, the likeliest first, in any order of time.
"""

import math

import numpy as np
from msgspec import Struct

from gkcm.core.estimation import motion, products
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats, Gaussian, assign, project, update
from gkcm.core.estimation.plane import vector
from gkcm.core.estimation.sensors import range as ranging
from gkcm.core.estimation.states import ADRIFT, BEACON_SIZE, CURRENT, GYRO_BIAS, HEADING, VEHICLE_SIZE
from gkcm.core.numerics.bitset import integer
from gkcm.core.numerics.jit import kernel
from gkcm.core.numerics.records import Table
from gkcm.core.tracking.rows import TRACK_SIZE
from gkcm.core.tracking.stepping import depth_prior, follow_source, step_between

END = VEHICLE_SIZE + BEACON_SIZE


class Fitted(Struct):
    """What a fit makes of one range."""

    is_member: bool = False
    is_invited: bool = False  # It joins before the others if it agrees, however vague its check.
    miss_m: float = 0.0  # Given the other members,
    prediction_var: float = 0.0  # and the variance of that without its own noise.
    joined: float = 0.0  # The log density with which it joined.


@kernel
def reckon(rows: Table, mean: Floats, levels: Floats, points: Table) -> None:
    """Write the vehicle's place at each row less the source's, corrected by the errors in `mean`."""
    slopes, step, place = np.zeros(len(mean)), np.zeros(TRACK_SIZE), 0j
    for i in range(len(rows)):
        step_between(rows[max(i - 1, 0)].track[:], rows[i].track[:], integer(0), step)
        for axis in (1 + 0j, 1j):
            place += axis * motion.displacement(mean, step, slopes, axis)
        place += vector(mean, CURRENT) * (step[track.T] if levels[ADRIFT] else step[track.UNAIDED_S])
        mean[HEADING] += mean[GYRO_BIAS] * step[track.T]
        moved, sunk = rows[i].source - rows[0].source, rows[i].source_depth_m - rows[0].source_depth_m
        points[i].place = place if math.isnan(moved.real) else place - moved
        points[i].depth_m = rows[i].track[track.DEPTH] - (0.0 if math.isnan(sunk) else sunk)


@kernel
def predict_all(
    state: Gaussian, rows: Table, levels: Floats, birth: tuple[complex, float, float], spell_var: float
) -> None:
    """Make the prior, given the vehicle's states. `birth` is the beacon's offset from the first row, the
    variance of that, and a direct range. A range's state is its prediction less its measurement."""
    step, first = np.zeros(TRACK_SIZE), rows[0]
    depth = depth_prior(first.beacon_depth_m, birth[2], first.track[track.DEPTH])
    products.place_beacon(state, VEHICLE_SIZE, birth[0], birth[1], depth, first.range_m)
    for i in range(len(rows)):
        row, last, depth_m = rows[i], rows[max(i - 1, 0)], rows[i].track[track.DEPTH]
        step_between(last.track[:], row.track[:], integer(0), step)
        step[track.SPELL_VAR] += spell_var * (i == 0)
        motion.predict(state, END, levels, step, depth_m)
        motion.swing(state, VEHICLE_SIZE, levels, step[track.T], (0j, math.inf))
        follow_source(state, VEHICLE_SIZE, row, (last.source, last.source_depth_m), depth_m)
        miss = ranging.innovation(state, VEHICLE_SIZE, row.range_m, row.sigma_m)
        assign(state, END + i, -miss, row.source_var + row.track[track.STRAY_VAR])


@kernel
def gather(state: Gaussian, noise_vars: Floats, vague_var: float, table: Table, threshold: float) -> None:
    """Condition the prior on the members in `table` that agree, and on each other row that then does."""
    mean, cov, slopes, _ = state
    for i in range(len(table)):
        table[i].is_invited, table[i].is_member = table[i].is_member, False
    while True:
        best, lowest = -1, math.inf
        for i in range(len(table)):
            variance = max(cov[END + i, END + i], 0.0) + noise_vars[i]
            misfit = mean[END + i] ** 2 / variance
            if (
                not table[i].is_member
                and misfit < threshold
                and (variance < vague_var or table[i].is_invited)
            ):
                cost = misfit + math.log(variance) - 1e3 * table[i].is_invited
                if cost < lowest:
                    best, lowest = i, cost
        if best < 0:
            break
        slopes[END + best] = 1.0
        miss, variance = -mean[END + best], project(state) + noise_vars[best]
        table[best].is_member, table[best].joined = (
            True,
            -(miss**2 / variance + math.log(math.tau * variance)) / 2,
        )
        update(state, miss, variance)
    for i in range(len(table)):
        miss, variance = -mean[END + i], max(cov[END + i, END + i], 0.0)
        left_out = 1 / max(1 - variance / noise_vars[i], 1e-6) if table[i].is_member else 1.0
        table[i].miss_m, table[i].prediction_var = miss * left_out, variance * left_out
