"""The test of a prior against what the ranges have made of it."""

import numpy as np
import pytest
from msgspec.structs import replace

from gkcm.core.estimation.states import PLACE
from gkcm.core.tracking.edits import Doubt
from gkcm.core.tracking.strain import Prior, strain_of
from support.engine import NO_PROPOSERS, SURVEYS, THREE, filtered, sigma_m
from support.sea import dive, lawnmower

UNAUDITED = NO_PROPOSERS | {"audit_ranges": 10**9}


def solved(prior_mean, prior_cov, slopes, measured):
    """The posterior of a linear model with unit noise, and the log likelihood of its measurements."""
    spread, miss = slopes @ prior_cov @ slopes.T + np.eye(len(measured)), measured - slopes @ prior_mean
    gain = prior_cov @ slopes.T @ np.linalg.inv(spread)
    nats = -(miss @ np.linalg.solve(spread, miss) + np.linalg.slogdet(spread)[1]) / 2
    return prior_mean + gain @ miss, prior_cov - gain @ slopes @ prior_cov, nats


@pytest.mark.parametrize("seed", range(5))
def test_a_strain_is_what_solving_again_with_the_loose_prior_gives(seed):
    rng, doubted, place = np.random.default_rng(seed), [3, 4], slice(PLACE, PLACE + 2)
    said, sigmas, slopes = rng.normal(size=6), np.array([9, 9, 1, 2, 2, 3.0]), rng.normal(size=(8, 6))
    measured = slopes @ (said + rng.normal(0, sigmas) + 15 * np.eye(6)[3]) + rng.normal(size=8)
    loose = np.diag(sigmas**2 + 50.0**2 * np.isin(range(6), doubted))
    mean, cov, nats = solved(said, np.diag(sigmas**2), slopes, measured)
    loose_mean, loose_cov, loose_nats = solved(said, loose, slopes, measured)

    strain = strain_of(Prior(Doubt.LOOSE_SURVEY, 0, np.eye(6)[doubted], said[doubted], 2.0, 50.0), mean, cov)
    shift = (loose_mean - mean)[place]
    assert strain.gain_nats == pytest.approx(loose_nats - nats)
    assert strain.position_var == pytest.approx(np.outer(shift, shift) + (loose_cov - cov)[place, place])


def found(range_filter):
    return range_filter._tracker.rivals.strains()


def test_a_right_set_up_is_not_strained():
    for seed in range(4):
        log = dive(lawnmower(3), THREE, seed=seed, outliers=0.1, sigma_m=0.5, depth=lambda t: 30.0)
        assert found(filtered(log.inputs, UNAUDITED, beacons=SURVEYS)[0])[0].nats < -5


def test_a_survey_that_is_a_little_wrong_is_the_likeliest_doubt_and_widens_the_position():
    wrong, named, ratios = SURVEYS | {"b": replace(SURVEYS["b"], x=SURVEYS["b"].x + 25)}, 0, []
    for seed in range(6):
        log = dive(lawnmower(3), THREE, seed=seed, outliers=0.1, sigma_m=0.5, depth=lambda t: 30.0)
        strained, plain = (filtered(log.inputs, UNAUDITED, beacons=each)[0] for each in (wrong, SURVEYS))
        named += found(strained)[0][:2] == (Doubt.LOOSE_SURVEY, strained._tracker.beacons["b"].slot)
        ratios.append(sigma_m(strained) / sigma_m(plain))
    assert named >= 4 and np.median(ratios) > 1.5, (named, ratios)
