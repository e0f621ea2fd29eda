"""The engine's model of the vehicle's motion, run over many rows of the track at once."""

import numpy as np

from gkcm.core.estimation import motion
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats, Index
from gkcm.core.estimation.sensors import fix
from gkcm.core.estimation.states import CURRENT, DEVIATION, HEADING, PLACE
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.jit import kernel


def yaw_slopes(yaws: Floats) -> list[tuple[Index, Floats]]:
    """The error of the odometry's yaw is the sum of these states, each times its slope."""
    waves = np.sin(yaws), np.cos(yaws), np.sin(2 * yaws), np.cos(2 * yaws)
    return [(HEADING, np.ones(len(yaws))), *((DEVIATION + k, wave) for k, wave in enumerate(waves))]


class Carried:
    """The vehicle at some rows of the track, from the nodes either side of each."""

    def __init__(
        self, states: Floats, nodes: Floats, levels: Floats, active: Indices, rows: Floats, before: Indices
    ) -> None:
        """`active` are the states for which slopes are wanted, and may be none."""
        self._states, self._before, self._active = states, before, active.tolist()
        found, self.slopes = np.empty((4, len(rows))), np.empty((len(rows), 2, 2 * len(active)))
        _carry(states, nodes, levels, active, rows, before, found, self.slopes)
        self.places, self.variances, self._later = found[0] + 1j * found[1], found[2], found[3]

    def state(self, index: Index) -> Floats:
        values = self._states[:, index]
        return np.asarray(values[self._before] + self._later * np.diff(values)[self._before])

    def spread(
        self, by_nodes: Floats, index: Index, slopes: Floats | float, own: Indices | slice = slice(None)
    ) -> None:
        """Share some slopes by a state between the two nodes' columns for it, if it is active."""
        if index in self._active:
            column, later = self._active.index(index), self._later[own] * slopes
            by_nodes[:, column] += slopes - later
            by_nodes[:, column + len(self._active)] += later

    def add_slopes(self, index: Index, slopes: np.ndarray | complex) -> None:
        """To those of the places, as x + iy."""
        self.spread(self.slopes[:, 0], index, slopes.real)
        self.spread(self.slopes[:, 1], index, slopes.imag)


@kernel
def transitions(
    states: Floats,
    nodes: Floats,
    levels: Floats,
    active: Indices,
    ahead: Floats,
    noises: Floats,
    jacobians: Floats,
) -> None:
    """From each node to the next, the predicted states, and the active ones' noise Q and Jacobian F.

    The model carries covariances. States that are known, with an identity for their covariance with a copy of
    themselves, come out with Q for their own covariance and F for that with the copy."""
    size = states.shape[1]
    mean, cov, step = np.zeros(2 * size), np.zeros((2 * size, 2 * size)), np.zeros(nodes.shape[1])
    state = (mean, cov, np.zeros(2 * size), np.zeros(2 * size))
    for k in range(len(nodes) - 1):
        for i in range(len(step)):
            step[i] = nodes[k + 1, i] - nodes[k, i]
        for i in range(size):
            mean[i] = states[k, i]
            for j in range(2 * size):
                cov[i, j] = cov[j, i] = j == size + i
        motion.predict(state, size, levels, step, 0.0)
        fix.age(state, levels, step[track.T])
        for i in range(size):
            ahead[k, i] = mean[i]
        for i in range(len(active)):
            for j in range(len(active)):
                noises[k, i, j] = cov[active[i], active[j]]
                jacobians[k, i, j] = cov[active[i], size + active[j]]


@kernel
def _carry(
    states: Floats,
    nodes: Floats,
    levels: Floats,
    active: Indices,
    rows: Floats,
    before: Indices,
    found: Floats,
    slopes: Floats,
) -> None:
    """The place at each row: what the nodes either side make of it, weighted by the noise that parts them
    from it.

    The rows of `found` are x, y, the variance of each, and the later node's share. `slopes` is (rows, axis,
    the two nodes' active states)."""
    steps, variances, adrift_s = np.zeros((2, nodes.shape[1])), np.zeros(2), np.zeros(2)
    slope = np.zeros(states.shape[1])
    for r in range(len(rows)):
        for side in range(2):
            for i in range(nodes.shape[1]):
                steps[side, i] = rows[r, i] - nodes[before[r] + side, i]
            place_var, _, _, adrift_s[side] = motion.step_noise(levels, steps[side])
            variances[side] = place_var + 1e-12
        later = variances[0] / (variances[0] + variances[1])
        found[0, r], found[1, r], found[2, r], found[3, r] = 0.0, 0.0, later * variances[1], later
        for side in range(2):
            mean, share = states[before[r] + side], later if side else 1 - later
            for axis in range(2):
                moved = motion.displacement(mean, steps[side], slope, 1j if axis else 1 + 0j)
                found[axis, r] += share * (mean[PLACE + axis] + moved + adrift_s[side] * mean[CURRENT + axis])
                slope[PLACE + axis], slope[CURRENT + axis] = 1.0, adrift_s[side]
                for i in range(len(active)):
                    slopes[r, axis, side * len(active) + i] = share * slope[active[i]]
                slope[PLACE + axis] = slope[CURRENT + axis] = 0.0
