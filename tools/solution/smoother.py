"""Linear least squares along a chain of nodes, in time and memory proportional to its length.

The unknowns are of three sorts. Each node has the same few *states*. *Walks* are scalars that wander from one
measurement of them to the next. *Constants* hold throughout, and begin with the first node's states.

A Kalman filter carries the nodes either side of the present link, and the walks. It takes the constants as
given, so its mean is a linear function of them, and so is each innovation. Those innovations are independent,
and least squares on them gives the constants. A pass backwards then gives everything else. This is the
augmented filter and the disturbance smoother of Durbin and Koopman, "Time Series Analysis by State Space
Methods".

After a long transit the whole map is uncertain by kilometres and its parts by millimetres. The normal
equations would square that ratio. So all that is vague beforehand is a constant, for which QR can be used.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gkcm.core.estimation.kalman import Floats
from gkcm.core.numerics.bitset import Indices, subroutine
from gkcm.core.numerics.jit import kernel
from gkcm.core.numerics.vectors import add_scaled

_LEAST_PIVOT = 1e-9  # of a column's sum of squares. With more, Cholesky's method keeps six digits.


class Links(NamedTuple):
    """A node is the transition times the node before, plus the offset, plus noise."""

    transitions: Floats  # (links, states, states)
    offsets: Floats  # (links, states)
    noises: Floats  # (links, states, states)


class Rows(NamedTuple):
    """Scalar measurements in time order, each with a noise of 1. Just before one, each walk that it sees
    becomes `kept` times itself, plus its offset, plus noise."""

    link: Indices
    table: Floats  # the slopes by the link's two nodes, by all walks and by the constants; then the value
    walks: Indices  # (rows, walks that a row sees), as columns of the table
    kept: Floats  # these three are shaped as `walks`
    offsets: Floats
    variances: Floats


class Smoothed(NamedTuple):
    nodes: Floats
    walks: Floats  # shaped as `Rows.walks`
    residuals: Floats  # of the rows


class Smoother:
    """`prior` has whitened rows of slopes by the constants, each followed by its value."""

    def __init__(self, prior: Floats, links: Links, rows: Rows) -> None:
        self._links, self._rows, (count, states) = links, rows, links.offsets.shape
        self._size = size = rows.table.shape[1] - prior.shape[1]
        self._gains, self._sigmas = np.empty((len(rows.link), size)), np.empty(len(rows.link))
        self._node_rows = np.empty((count, states, size))
        stacked = np.empty((len(rows.link) + len(prior), prior.shape[1]))
        _filter(links, rows, self._gains, stacked, self._sigmas, self._node_rows)
        stacked[len(rows.link) :], self._innovations = prior, stacked[: len(rows.link)]
        root = _triangle(stacked)
        self._spread = np.linalg.inv(root[: prior.shape[1] - 1, :-1])
        self.constants: Floats = self._spread @ root[: len(self._spread), -1]
        # The log likelihood is the volume less the cost, but for the prior's scale and a constant.
        self.log_volume = float(np.log(abs(self._spread.diagonal())).sum() - np.log(self._sigmas).sum())
        self.cost = float(np.square(root[len(self._spread) :, -1]).sum() / 2)

    def solve(self) -> Smoothed:
        return self._given(self.constants)

    def covariance(self) -> Floats:
        """Of the constants."""
        return np.asarray(self._spread @ self._spread.T)

    def doubts(self) -> tuple[Floats, Floats]:
        """The covariance of each node, and the variance of what the solution predicts for each row."""
        (nodes, fits), best = self._doubts_given_constants(), self.solve()
        for column in self._spread.T:
            moved = self._given(self.constants + column)
            change = moved.nodes - best.nodes
            nodes += change[:, :, None] * change[:, None]
            fits += (moved.residuals - best.residuals) ** 2
        return nodes, np.maximum(fits, 0.0)

    def _given(self, constants: Floats) -> Smoothed:
        count, states = self._links.offsets.shape
        residuals = self._innovations @ np.r_[-constants, 1.0]
        smoothed = Smoothed(np.empty((count + 1, states)), np.empty(self._rows.walks.shape), residuals)
        smoothed.nodes[0] = constants[:states]
        _smooth(self._links, self._rows, self._gains, self._sigmas, smoothed)
        return smoothed

    def _doubts_given_constants(self) -> tuple[Floats, Floats]:
        """`later` is what the later rows tell of the filter's state, which the book calls N."""
        (count, states), size = self._links.offsets.shape, self._size
        first, second = slice(states), slice(states, 2 * states)
        nodes, fits = np.zeros((count + 1, states, states)), np.empty(len(self._sigmas))
        later, step = np.zeros((size, size)), np.eye(size)
        step[first, first], step[first, second] = 0.0, np.eye(states)
        starts = np.searchsorted(self._rows.link, np.arange(count + 1))
        for link in reversed(range(count)):
            filtered = self._node_rows[link]
            nodes[link + 1] = filtered[:, second] - filtered @ later @ filtered.T
            _inform(self._rows, self._gains, self._sigmas, starts[link], starts[link + 1], later, fits)
            step[second, second] = self._links.transitions[link]
            later = step.T @ later @ step
        return nodes, fits


def _triangle(rows: Floats) -> Floats:
    """The R of their QR factorisation. Cholesky's method is several times quicker, where it is accurate."""
    squares = rows.T @ rows
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(squares).T
        if (root.diagonal() ** 2 > _LEAST_PIVOT * squares.diagonal()).all():
            return np.asarray(root, float)
    return np.asarray(np.linalg.qr(rows, mode="r"))


@kernel
def _filter(
    links: Links, rows: Rows, gains: Floats, innovations: Floats, sigmas: Floats, node_rows: Floats
) -> None:
    """A row of `belief` is one state's covariances, its slopes by the constants, and its mean negated, so one
    outer product updates all three. `gains` and `innovations` come out divided by `sigmas`."""
    (count, states, size), width = node_rows.shape, rows.table.shape[1]
    belief, cross, row = np.zeros((size, width)), np.zeros(width), 0
    for i in range(states):
        belief[states + i, size + i] = 1.0
    for link in range(count):
        _advance(belief, links.transitions[link], links.offsets[link], links.noises[link])
        while row < len(sigmas) and rows.link[row] == link:
            for k in range(rows.walks.shape[1]):
                walk = rows.walks[row, k]
                _fade(belief, walk, rows.kept[row, k])
                belief[walk, walk] += rows.variances[row, k]
                belief[walk, -1] -= rows.offsets[row, k]
            slopes, variance = rows.table[row], 1.0
            for i in range(width):
                cross[i] = slopes[i] if i >= size else 0.0
            for i in range(size):
                if slopes[i] != 0:
                    add_scaled(cross, (slopes[i],), (belief[i],))
            for i in range(size):
                variance += slopes[i] * cross[i]
            sigmas[row] = math.sqrt(max(variance, 1.0))
            scale = 1 / sigmas[row]
            for i in range(width):
                cross[i] *= scale
            for i in range(size):
                gains[row, i] = cross[i]
                add_scaled(belief[i], (-cross[i],), (cross,))
            for i in range(width - size):
                innovations[row, i] = cross[size + i]
            row += 1
        for i in range(states):
            for j in range(size):
                node_rows[link, i, j] = belief[states + i, j]


@subroutine
def _advance(belief: Floats, transition: Floats, offset: Floats, noise: Floats) -> None:
    """The second node becomes the first, and the link gives a new second. Rows change, and then columns."""
    states, (size, width) = len(offset), belief.shape
    for i in range(states):
        for j in range(width):
            belief[i, j], belief[states + i, j] = belief[states + i, j], 0.0
    for i in range(states):
        for j in range(states):
            if transition[i, j] != 0:
                add_scaled(belief[states + i], (transition[i, j],), (belief[j],))
        belief[states + i, -1] -= offset[i]
    for i in range(size):
        for j in range(states):
            belief[i, j] = belief[i, states + j]
    for i in range(states):
        for j in range(i + 1):
            total = noise[i, j]
            for k in range(states):
                total += belief[states + i, k] * transition[j, k]
            belief[states + i, states + j] = belief[states + j, states + i] = total
        for j in range(size):
            if not states <= j < 2 * states:
                belief[j, states + i] = belief[states + i, j]


@subroutine
def _fade(matrix: Floats, at: int, kept: float) -> None:
    for j in range(matrix.shape[1]):
        matrix[at, j] *= kept
    for i in range(len(matrix)):
        matrix[i, at] *= kept


@kernel
def _smooth(links: Links, rows: Rows, gains: Floats, sigmas: Floats, smoothed: Smoothed) -> None:
    """Backwards to find each noise, and then forwards to add them up. `smoothed` comes with the first node,
    and with the innovations in place of the residuals. `pull` is what the book calls r."""
    nodes, walks, residuals = smoothed
    (count, states), size, row = links.offsets.shape, gains.shape[1], len(sigmas) - 1
    pull, latest = np.zeros(size), np.zeros(size)
    for link in range(count - 1, -1, -1):
        while row >= 0 and rows.link[row] == link:
            residual = residuals[row]
            for i in range(size):
                residual -= gains[row, i] * pull[i]
            residuals[row] = residual / sigmas[row]
            add_scaled(pull, (residuals[row],), (rows.table[row],))
            for k in range(walks.shape[1]):
                walks[row, k] = rows.offsets[row, k] + rows.variances[row, k] * pull[rows.walks[row, k]]
                pull[rows.walks[row, k]] *= rows.kept[row, k]
            row -= 1
        for i in range(states):
            nodes[link + 1, i] = links.offsets[link, i]
            for j in range(states):
                nodes[link + 1, i] += links.noises[link, i, j] * pull[states + j]
                pull[i] += links.transitions[link, j, i] * pull[states + j]
        for i in range(states):
            pull[i], pull[states + i] = 0.0, pull[i]
    for link in range(count):
        for i in range(states):
            for j in range(states):
                nodes[link + 1, i] += links.transitions[link, i, j] * nodes[link, j]
    for row in range(len(sigmas)):
        for k in range(walks.shape[1]):
            walks[row, k] += rows.kept[row, k] * latest[rows.walks[row, k]]
            latest[rows.walks[row, k]] = walks[row, k]


@kernel
def _inform(
    rows: Rows, gains: Floats, sigmas: Floats, start: int, stop: int, later: Floats, fits: Floats
) -> None:
    """Take `later` back over some rows, and set the variance of each one's fit."""
    size = len(later)
    lever = np.zeros(size)
    for row in range(stop - 1, start - 1, -1):
        slopes, residual_var = rows.table[row], sigmas[row] ** -2
        for i in range(size):
            lever[i] = 0.0
        for i in range(size):
            add_scaled(lever, (gains[row, i] / sigmas[row],), (later[i],))
        for i in range(size):
            residual_var += lever[i] * gains[row, i] / sigmas[row]
        fits[row] = 1 - residual_var
        add_scaled(lever, (-residual_var / 2,), (slopes,))
        for i in range(size):
            add_scaled(later[i], (-slopes[i], -lever[i]), (lever, slopes))
        for k in range(rows.walks.shape[1]):
            _fade(later, rows.walks[row, k], rows.kept[row, k])
