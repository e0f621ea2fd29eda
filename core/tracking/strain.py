"""Tests each thing that the set-up declares against what the ranges have made of it.

A mistake that is small still passes the ranges, but pulls some states from their priors and bends the
position. How far they were pulled, beside how much the ranges have taught of them, gives the odds that their
prior was wrong. It also gives how far the position would move without that prior. Surveyors know this as
Baarda's data snooping. It is exact for a linear model, and takes no second pass over the window.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import (
    BEACON_SIZE,
    DEPTH,
    PLACE,
    SOUND_SCALE,
    TURNAROUND,
    TURNAROUND_SIGMA_M,
    VEHICLE_SIZE,
)
from gkcm.core.limits import DEPTH_SIGMA_M
from gkcm.core.tracking.edits import Doubt
from gkcm.core.tracking.explanation import leading
from gkcm.core.tracking.hypotheses import BeamState
from gkcm.core.tracking.rows import FROM_SURVEY, SCALED
from gkcm.core.tuning import Tuning


class Strain(NamedTuple):
    doubt: Doubt
    slot: int  # Of the beacon that it doubts, or -1 if it doubts them all.
    gain_nats: float  # The log likelihood of all the ranges so far with the doubt, less that without.
    position_var: Floats  # (2, 2): what the doubt would add to the position's mean square error.

    @property
    def nats(self) -> float:
        """The log odds that the doubt is right."""
        return self.gain_nats - self.doubt.nats


class Prior(NamedTuple):
    """Of some sums of states, which are independent and have one sigma."""

    doubt: Doubt
    slot: int
    sums: Floats  # (sums, states)
    means: Floats
    sigma: float
    loose_sigma: float  # Of their errors, if the doubt is right.
    least_taught: float = 0.0  # The least share of that variance that the ranges are taken to have removed.


def strains(beam: BeamState, tuning: Tuning) -> list[Strain]:
    """Each doubt about the surveyed beacons, the likeliest first."""
    mean, cov, _ = leading(beam)
    return sorted(
        (strain_of(prior, mean, cov) for prior in _priors(beam, tuning)), key=lambda each: -each.nats
    )


def position_var(found: list[Strain]) -> Floats:
    """What the doubts that the ranges speak for add to the position's covariance."""
    likely = [each for each in found if each.gain_nats > 0]
    top = max([0.0, *(each.nats for each in likely)])
    odds = [math.exp(each.nats - top) for each in likely]
    total = sum((odd * each.position_var for odd, each in zip(odds, likely, strict=True)), np.zeros((2, 2)))
    return total / (math.exp(-top) + sum(odds))


def _priors(beam: BeamState, tuning: Tuning) -> Iterator[Prior]:
    tracks = beam.tracks
    slots = np.flatnonzero((tracks["origin"] == FROM_SURVEY) & (tracks["survey_var"] < math.inf))
    if not len(slots):
        return
    states, firsts, zero = np.eye(beam.means.shape[1]), VEHICLE_SIZE + slots * BEACON_SIZE, np.zeros(1)
    loose_m, taught = tuning.loose_survey_m, tuning.least_taught
    for slot, at in zip(slots.tolist(), firsts.tolist(), strict=True):
        survey, sigma_m = tracks["survey"][slot], math.sqrt(tracks["survey_var"][slot])
        place, delay = np.array([survey.real, survey.imag]), states[[at + TURNAROUND]]
        yield Prior(Doubt.LOOSE_SURVEY, slot, states[at : at + 2], place, sigma_m, loose_m, taught)
        yield Prior(Doubt.WRONG_TURNAROUND, slot, delay, zero, TURNAROUND_SIGMA_M, loose_m, taught)
    common = states[firsts + TURNAROUND].mean(axis=0, keepdims=True)
    sigma_m = TURNAROUND_SIGMA_M / math.sqrt(len(slots))
    yield Prior(Doubt.COMMON_DELAY, -1, common, zero, sigma_m, tuning.loose_delay_m, taught)
    if not beam.progress["mistakes"][0] & SCALED:
        sigma = leading(beam)[2][SOUND_SCALE]
        yield Prior(Doubt.WRONG_UNIT, -1, states[[SOUND_SCALE]], zero, sigma, tuning.loose_scale, taught)
    if (is_given := ~np.isnan(tracks["depth_m"][slots])).any():
        depths, said_m = states[firsts[is_given] + DEPTH], tracks["depth_m"][slots[is_given]]
        yield Prior(Doubt.WRONG_DEPTHS, -1, depths, said_m, DEPTH_SIGMA_M, loose_m, tuning.least_taught_depth)


def strain_of(prior: Prior, mean: Floats, cov: Floats) -> Strain:
    """All is counted in the prior's sigmas, along the axes on which the sums are still independent."""
    sums = prior.sums / prior.sigma
    left, axes = np.linalg.eigh(sums @ cov @ sums.T)
    pulls = (sums @ mean - prior.means / prior.sigma) @ axes
    loose_var = (prior.loose_sigma / prior.sigma) ** 2
    # The mistake's variance, given the ranges. Its mean is that times the pull.
    variances = 1 / (1 / loose_var + np.maximum(1 - left, prior.least_taught))
    gain_nats = float((variances * pulls**2 + np.log(variances / loose_var)).sum() / 2)
    slopes = cov[PLACE : PLACE + 2] @ sums.T @ axes
    shift = slopes @ (variances * pulls)
    return Strain(prior.doubt, prior.slot, gain_nats, np.outer(shift, shift) + slopes * variances @ slopes.T)
