"""The errors of a site that wander from one of its ranges to the next.

A moored beacon swings in x and y. Near echoes, and changes in the water along its path, make its ranges
slowly later or earlier. Each is a Gauss-Markov process: a share is kept, and the rest is drawn afresh.
"""

import math

import numpy as np

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import SWING
from gkcm.tools.solution.problem import SLOW_LASTS_LEVEL, SLOW_LEVEL, TETHER_LEVEL, Problem
from gkcm.tools.solution.sensors import Estimate, Sensors

_LEAST_VAR = 1e-6


def swing_sigma_m(levels: Floats) -> float:
    """Of a beacon's offset from its mooring, on each axis."""
    return float(levels[SWING] * math.sqrt(levels[TETHER_LEVEL] / 2))


def sigmas_m(levels: Floats) -> Floats:
    """Of each column of `Estimate.walks`."""
    return np.array([swing_sigma_m(levels), swing_sigma_m(levels), levels[SLOW_LEVEL]])


class Walks:
    """The arrays have a row for each range, and a column for each of the `active` walks."""

    def __init__(self, problem: Problem, sensors: Sensors) -> None:
        sigmas, self._used = sigmas_m(problem.levels), sensors.used
        self.active = np.flatnonzero(sigmas * len(self._used))
        by_site, times = np.argsort(sensors.site_of, kind="stable"), sensors.rows[:, track.T]
        follows = np.diff(sensors.site_of[by_site]) == 0
        earlier, later = by_site[:-1][follows], by_site[1:][follows]
        self._previous, since_s = self._used.copy(), np.full(len(times), math.inf)
        self._previous[later], since_s[later] = self._used[earlier], times[later] - times[earlier]
        lasts_s = problem.levels[[TETHER_LEVEL, TETHER_LEVEL, SLOW_LASTS_LEVEL]][self.active]
        self.kept = np.exp(-since_s[:, None] / lasts_s)
        self.variances = sigmas[self.active] ** 2 * (1 - self.kept**2) + _LEAST_VAR

    def offsets(self, at: Estimate) -> Floats:
        """What is kept of the walk at the site's range before, less the walk."""
        walks = at.walks[:, self.active]
        return np.asarray(self.kept * walks[self._previous] - walks[self._used])
