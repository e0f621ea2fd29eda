"""The noise of accepted ranges, and how it is learnt with hindsight.

Most are direct. Some are near echoes, a few sigmas late. Others are false ranges that fell near enough to
pass, and a few are anywhere, from a track that the filter later gave up. The noise is a mixture of these
four, and each log shows its own shares. Every part peaks at zero, so reweighted least squares can fit it.
"""

import math

import numpy as np

from gkcm.core.estimation.kalman import Floats
from gkcm.core.numerics.bitset import Indices

USUAL_SHARES = np.array([0.9, 0.04, 0.04, 0.02])
_SIGMAS = np.array([[1.0, 1.0], [1.0, 3.0], [3.0, 3.0]])  # of the first three parts: early, then late
_STRAY_SIGMAS = 5.0  # the last is Cauchy's, of this scale
_PRIOR_RANGES = 30.0  # the weight of the usual shares
_FACTORS = 1.08 ** np.arange(-14, 15)  # by which a site's noise may change at once
_CHANGE_NATS = 3.0  # the prior odds against a change by a factor of e
_ROUNDS = 8
_MOST_RANGES = 5000
_MOST_SQUARE = 400.0  # of a miss in sigmas; a Gaussian is nothing there, and slow to compute far beyond
_CAUCHY_SIGMAS = 4.0
HUBER_SIGMAS = 2.0
LEAST_RATIO = 1 / 16  # of a site's noise to the declared
_WILD_DENSITY = 1e-3  # of bearings, for each sigma: a tenth of them, spread round the circle


def _parts(misses: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Each part's density and precision, along a new first axis."""
    densities, precisions = np.empty((2, len(shares), *misses.shape))
    squares, is_late = misses**2, misses > 0
    for part, (early, late) in enumerate(_SIGMAS):
        precisions[part] = np.where(is_late, late**-2, early**-2)
        peak = shares[part] * math.sqrt(2 / math.pi) / (early + late)
        densities[part] = peak * np.exp(-np.minimum(squares * precisions[part], _MOST_SQUARE) / 2)
    precisions[-1] = 2 / (_STRAY_SIGMAS**2 + squares)
    densities[-1] = shares[-1] * _STRAY_SIGMAS / math.tau * precisions[-1]
    return densities, precisions


def loss(misses: Floats, shares: Floats) -> tuple[float, Floats]:
    """The cost of some ranges' misses, in sigmas, and the root of each one's weight."""
    densities, precisions = _parts(misses, shares)
    totals, peak = densities.sum(axis=0), _parts(np.zeros(1), shares)[0].sum()
    return -np.log(totals / peak).sum(), np.sqrt((densities * precisions).sum(axis=0) / totals)


def cauchy(misses: Floats) -> tuple[float, Floats]:
    """Likewise for other measurements, each of which is a row of misses."""
    ratio = np.square(misses).sum(axis=1) / _CAUCHY_SIGMAS**2
    return _CAUCHY_SIGMAS**2 * np.log1p(ratio).sum() / 2, (1 + ratio) ** -0.5


def huber(misses: Floats) -> tuple[float, Floats]:
    """Likewise, but convex."""
    size = np.sqrt(np.square(misses).sum(axis=1))
    clipped = np.minimum(size, HUBER_SIGMAS)
    return (clipped * (size - clipped / 2)).sum(), np.sqrt(HUBER_SIGMAS / np.maximum(size, HUBER_SIGMAS))


def left_out(misses: Floats, roots: Floats, fit_vars: Floats) -> tuple[Floats, Floats]:
    """Each miss from a fit without its own measurement, and the variance of that fit. A fit hides some of the
    noise, so these are what to learn from. `fit_vars` are of the rows as `roots` weighted them."""
    unfitted = np.maximum(1 - fit_vars, 1e-6)
    return misses / unfitted, fit_vars / roots**2 / unfitted


def learn_bearings(misses: Floats, fit_vars: Floats) -> float:
    """The likeliest factor on the bearings' noise. Some are wild, and are spread far wider than the rest."""
    sigmas = np.sqrt(_FACTORS[:, None] ** 4 + fit_vars)
    densities = np.exp(-np.minimum((misses / sigmas) ** 2, _MOST_SQUARE) / 2) / sigmas / math.sqrt(math.tau)
    scores = np.log(densities + _WILD_DENSITY).sum(axis=1) - _CHANGE_NATS * abs(np.log(_FACTORS**2))
    return float(_FACTORS[scores.argmax()] ** 2)


def learn(misses: Floats, own_vars: Floats, other_vars: Floats, site_of: Indices) -> tuple[Floats, Floats]:
    """The likeliest factor on each site's noise, and the shares, by expectation and maximisation.

    The misses are those of `left_out`. The variance of one is the range's own and that of all else."""
    sites, every = site_of.max() + 1, slice(None, None, math.ceil(len(misses) / _MOST_RANGES))
    misses, site_of = misses[every, None], site_of[every]
    sigmas = np.sqrt(own_vars[every, None] * _FACTORS**2 + other_vars[every, None])
    densities, shares = np.moveaxis(_parts(misses / sigmas, np.ones(4))[0] / sigmas, 0, -1), USUAL_SHARES
    for _ in range(_ROUNDS):
        scores = np.tile(-_CHANGE_NATS * abs(np.log(_FACTORS)), (sites, 1))
        np.add.at(scores, site_of, np.log(densities @ shares))
        best = scores.argmax(axis=1)
        own = densities[np.arange(len(misses)), best[site_of]] * shares
        counts = (own / own.sum(axis=1, keepdims=True)).sum(axis=0) + _PRIOR_RANGES * USUAL_SHARES
        shares = counts / counts.sum()
    return _FACTORS[best], shares
