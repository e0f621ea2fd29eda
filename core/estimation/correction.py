"""The update that every measurement ends with.

It keeps the heading's error a turn of the whole scene, as an invariant Kalman filter does. Otherwise moving
the estimates would seem to tell which way north is.
"""

import cmath

from gkcm.core.estimation.kalman import Floats, Gaussian, update
from gkcm.core.estimation.plane import add_slope, vector, vector_at, vector_count
from gkcm.core.estimation.states import (
    BEACON_SIZE,
    HEADING,
    POWERS,
    SOUND_SCALE,
    VEHICLE_SIZE,
)
from gkcm.core.numerics.bitset import subroutine
from gkcm.core.numerics.vectors import add_scaled

LARGEST_STEP_SIGMAS = 3.0  # No update moves a state by more than an innovation of this many sigmas would.


@subroutine
def correct(state: Gaussian, innovation: float, innovation_var: float) -> None:
    """Condition on the scalar that was last projected. `innovation_var` includes the prediction's."""
    update(state, innovation, max(innovation_var, (innovation / LARGEST_STEP_SIGMAS) ** 2))
    mean, cov, slopes, change = state
    end, bend = len(mean), cmath.exp(0.5j * change[HEADING])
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
def _shear(cov: Floats, turns: Floats, stretches: Floats) -> None:
    """Add to each state's error its levers times the errors of the heading and the sound speed, which have no
    levers themselves. Their two rows are first made halfway to what they become."""
    heading, sound = cov[HEADING], cov[SOUND_SCALE]
    of_heading, of_sound = (
        (heading[HEADING] / 2, heading[SOUND_SCALE] / 2),
        (sound[HEADING] / 2, sound[SOUND_SCALE] / 2),
    )
    add_scaled(heading, of_heading, (turns, stretches))
    add_scaled(sound, of_sound, (turns, stretches))
    for i in range(len(turns)):
        if i != HEADING and i != SOUND_SCALE:
            factors = (turns[i], heading[i], stretches[i], sound[i])
            add_scaled(cov[i], factors, (heading, turns, sound, stretches))
    add_scaled(heading, of_heading, (turns, stretches))
    add_scaled(sound, of_sound, (turns, stretches))
