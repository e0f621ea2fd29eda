"""Kalman steps on one scalar at a time, in place, for compiled code.

The caller writes the slopes of a scalar into the Gaussian's third array, and then projects or assigns it. A
transition is a run of assignments, so it costs only the rows that change.
"""

import numpy as np
from numpy.typing import NDArray

from gkcm.core.numerics.bitset import lowest, nonzero_bits, subroutine
from gkcm.core.numerics.vectors import add_scaled

Floats = NDArray[np.float64]
Index = int | np.signedinteger
# The mean, the covariance, the slopes of a scalar, and that scalar's covariance with each state.
Gaussian = tuple[Floats, Floats, Floats, Floats]


@subroutine
def project(state: Gaussian) -> float:
    """The variance of the scalar. Its covariances are left in the fourth array, and its slopes cleared."""
    _, cov, slopes, cross = state
    for j in range(len(slopes)):
        cross[j] = 0.0
    variance = 0.0
    for start in range(0, len(slopes), 64):
        left = nonzero_bits(slopes[start : start + 64])
        while left:
            i, left = start + lowest(left), left & left - 1
            variance += slopes[i] * (2 * cross[i] + slopes[i] * cov[i, i])
            add_scaled(cross, (slopes[i],), (cov[i],))
            slopes[i] = 0.0
    return max(variance, 0.0)


@subroutine
def assign(state: Gaussian, index: Index, value: float, noise_var: float) -> None:
    """Replace one state with the scalar, which has this value and some noise of its own."""
    variance = project(state)
    mean, cov, _, cross = state
    for j in range(len(mean)):
        cov[index, j] = cross[j]
        cov[j, index] = cross[j]
    mean[index], cov[index, index] = value, variance + noise_var


@subroutine
def add_share(state: Gaussian, index: Index, other: Index, gain: float) -> None:
    """Add to one state `gain` times another. It is the commonest assignment, and needs no projection."""
    mean, cov, _, _ = state
    add_scaled(cov[index], (gain,), (cov[other],))
    mean[index], cov[index, index] = (
        mean[index] + gain * mean[other],
        cov[index, index] + gain * cov[index, other],
    )
    for j in range(len(mean)):
        cov[j, index] = cov[index, j]


@subroutine
def update(state: Gaussian, innovation: float, innovation_var: float) -> None:
    """Condition on the scalar that was last projected. The fourth array is left holding the correction."""
    mean, cov, _, cross = state
    size, root = len(mean), innovation_var**-0.5
    for i in range(size):
        cross[i] *= root
    for i in range(size):
        add_scaled(cov[i], (-cross[i],), (cross,))
    for i in range(size):
        cross[i] *= root * innovation
        mean[i] += cross[i]


@subroutine
def fade(state: Gaussian, index: Index, kept: float, sigma: float) -> None:
    """Keep this share of a state, and renew the rest, as a Gauss-Markov process with this sigma does."""
    mean, cov, _, _ = state
    for j in range(len(mean)):
        cov[j, index] = cov[index, j] = kept * cov[index, j]
    mean[index], cov[index, index] = kept * mean[index], kept * cov[index, index] + sigma**2 * (1 - kept**2)


@subroutine
def wander(state: Gaussian, index: Index, share: float, sigma: float) -> None:
    """Forget this share of what has been learnt of a state, which leaves it no vaguer than its prior."""
    cov = state[1]
    cov[index, index] += max(sigma**2 - cov[index, index], 0.0) * min(share, 1.0)
