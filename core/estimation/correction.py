"""The update that every measurement ends with.

No range can show that the whole scene is turned, or that it is stretched along with the sound speed. Moving
the estimates would seem to show both, so the covariance is carried along with them, as in an invariant Kalman
filter. That filter takes the heading's error for the scene's turn. Among surveyed beacons the scene cannot
turn, and doing so would make the heading seem far better known than it is. So the turn is read from whichever
is known best: the heading, or the direction of a beacon.
"""

import cmath

from gkcm.core.estimation.kalman import Floats, Gaussian, assign, update
from gkcm.core.estimation.plane import add_slope, dot, vector, vector_at, vector_count
from gkcm.core.estimation.states import (
    BEACON_SIZE,
    HEADING,
    PLACE,
    POWERS,
    SOUND_SCALE,
    STEP,
    VEHICLE_SIZE,
)
from gkcm.core.numerics.bitset import NONE, subroutine
from gkcm.core.numerics.vectors import add_scaled

LARGEST_STEP_SIGMAS = 3.0  # No update moves a state by more than an innovation of this many sigmas would.


@subroutine
def correct(state: Gaussian, innovation: float, innovation_var: float) -> None:
    """Condition on the scalar that was last projected. `innovation_var` includes the prediction's."""
    update(state, innovation, max(innovation_var, (innovation / LARGEST_STEP_SIGMAS) ** 2))
    mean, cov, slopes, change = state
    end, bend = len(mean), cmath.exp(0.5j * _scene_turn(state))
    for k in range(vector_count(end)):
        at = vector_at(k)
        straight = vector(change, at)
        add_slope(mean, at, straight * (bend - 1))
        add_slope(slopes, at, 1j * straight * bend)
    # Likewise the sound speed's error stays a stretch of the whole scene, or the scene would shrink.
    shrink = -1 / (1 + mean[SOUND_SCALE])
    for i in range(VEHICLE_SIZE):
        change[i] *= POWERS[i] * shrink
    for first in range(VEHICLE_SIZE, end, BEACON_SIZE):
        for i in range(BEACON_SIZE):
            change[first + i] *= POWERS[VEHICLE_SIZE + i] * shrink
    _shear(cov, slopes, change)
    for k in range(end):
        slopes[k] = 0.0


@subroutine
def _scene_turn(state: Gaussian) -> float:
    """Put the error of the scene's turn in the spare state, and give the turn that the correction made."""
    mean, cov, slopes, change = state
    least_var, best, lever = cov[HEADING, HEADING], NONE, 0j
    for at in range(VEHICLE_SIZE, len(mean), BEACON_SIZE):
        offset, offset_var = vector(mean, at) - vector(mean, PLACE), 0.0
        for axis in range(2):
            own, vehicle = at + axis, PLACE + axis
            offset_var += cov[own, own] + cov[vehicle, vehicle] - 2 * cov[own, vehicle]
        if cov[at, at] > 0 and 0 < offset_var < least_var * dot(offset, offset):
            least_var, best, lever = offset_var / dot(offset, offset), at, 1j * offset / dot(offset, offset)
    if best == NONE:
        slopes[HEADING], turn = 1.0, change[HEADING]
    else:
        add_slope(slopes, best, lever)
        add_slope(slopes, PLACE, -lever)
        turn = dot(lever, vector(change, best) - vector(change, PLACE))
    assign((mean, cov, slopes, cov[STEP]), STEP, 0.0, 0.0)
    return float(turn)


@subroutine
def _shear(cov: Floats, turns: Floats, stretches: Floats) -> None:
    """Add to each state's error its levers times the errors of the scene's turn and the sound speed, which
    have no levers themselves. Their two rows are first made halfway to what they become."""
    turn, sound = cov[STEP], cov[SOUND_SCALE]
    of_turn, of_sound = (turn[STEP] / 2, turn[SOUND_SCALE] / 2), (sound[STEP] / 2, sound[SOUND_SCALE] / 2)
    add_scaled(turn, of_turn, (turns, stretches))
    add_scaled(sound, of_sound, (turns, stretches))
    for i in range(len(turns)):
        if i != STEP and i != SOUND_SCALE:
            factors = (turns[i], turn[i], stretches[i], sound[i])
            add_scaled(cov[i], factors, (turn, turns, sound, stretches))
    add_scaled(turn, of_turn, (turns, stretches))
    add_scaled(sound, of_sound, (turns, stretches))
