"""What ties the live position to the world: fixes, surveys, and a source that reports its place."""

import itertools
import math

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic

from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.core.settings import BeaconSettings
from gkcm.core.stream import RangeFilter
from support import sea
from support.navigation import BEACONS, new_frame

FOUR = BEACONS | {"d": (300.0, 300.0, 0.0)}
SURVEYS = {name: BeaconSettings(x=x, y=y, depth_m=0, sigma_m=0.5) for name, (x, y, _) in FOUR.items()}


def dive(beacons=FOUR, lanes=4, **options):
    return sea.dive(sea.lawnmower(lanes, 100), beacons, **{"outliers": 0.2} | options)


def follow(inputs, **setup):
    """The filter at the end, and its position after each second's inputs."""
    range_filter, positions = RangeFilter(**setup), {}
    adders = {Odometry: range_filter.add_odometry, Range: range_filter.add_range, Fix: range_filter.add_fix}
    for message in sorted(inputs, key=lambda each: each.t):
        adders[type(message)](message)
        positions[message.t] = range_filter.position()
    return range_filter, list(positions.values())


def assert_close_and_honest(positions, truth, most_m):
    misses = np.array([complex(each.x, each.y) - truth[int(each.t)] for each in positions])
    assert np.sqrt(np.mean(abs(misses) ** 2)) < most_m
    off, covariances = np.c_[misses.real, misses.imag], np.array([each.covariance for each in positions])
    assert np.mean(np.einsum("ni,nij,nj->n", off, np.linalg.inv(covariances[:, :2, :2]), off) < 5.99) > 0.85


def dissent(range_filter):
    beacons = range_filter.status().beacons
    return {name: each.survey_error_m for name, each in beacons.items() if each.survey_error_m is not None}


def fixes(truth, times, error=0j):
    return [Fix(float(t), x=(truth[t] + error).real, y=(truth[t] + error).imag, sigma_m=2.0) for t in times]


@pytest.mark.parametrize(("shift", "turn", "by_t"), [(24 + 18j, 0.03, 30), (900j, 0, 250), (900j, 2.0, 250)])
def test_surveys_that_agree_outvote_the_start(shift, turn, by_t):
    log = dive(odometry=new_frame(0, shift, turn))
    range_filter, positions = follow(log.inputs, beacons=SURVEYS)
    assert_close_and_honest(positions[by_t:], log.truth, 1.5)
    assert not dissent(range_filter)


@pytest.mark.parametrize("name", FOUR)
@pytest.mark.parametrize("error", [100, 25j])
def test_a_lone_dissenting_survey_is_overruled_and_reported(name, error):
    log, said = dive(odometry=new_frame(0, 24 + 18j)), complex(*FOUR[name][:2]) + error
    wrong = BeaconSettings(x=said.real, y=said.imag, depth_m=0, sigma_m=0.5)
    range_filter, positions = follow(log.inputs, beacons=SURVEYS | {name: wrong})
    assert dissent(range_filter) == {name: pytest.approx(abs(error), abs=4)}
    assert_close_and_honest(positions[350:], log.truth, 2)


def test_a_survey_that_is_25_m_wrong_is_named_whichever_way_it_is_wrong():
    """Along the line of sight, such an error can pass for a delay that all the beacons share."""
    named = []
    for seed, (name, way) in enumerate(itertools.product(FOUR, (1, -1, -1j))):
        log, said = dive(seed=seed), complex(*FOUR[name][:2]) + 25 * way
        wrong = BeaconSettings(x=said.real, y=said.imag, depth_m=0, sigma_m=0.5)
        named.append(set(dissent(follow(log.inputs, beacons=SURVEYS | {name: wrong})[0])) == {name})
    assert sum(named) >= len(named) - 1, named


@pytest.mark.parametrize(("t", "epoch"), [(200, 0), (200, 1), (250, 1)])
def test_surveys_survive_an_odometry_reset(t, epoch):
    log = dive(odometry=new_frame(t, -500 + 70j, 1.0, epoch))
    _, positions = follow(log.inputs, beacons=SURVEYS)
    assert_close_and_honest(positions[30:], log.truth, 1.5)
    assert positions[30].frame == positions[-1].frame


@pytest.mark.parametrize(("shift", "turn"), [(24 + 18j, 0.03), (900j, 2.0)])
def test_a_source_that_reports_its_place_puts_the_vehicle_in_its_frame(shift, turn):
    ship = {"ship": lambda t: (150 + 200 * math.cos(t / 90), 200 * math.sin(t / 90), 0.0)}
    log = dive(ship, reports=True, depth=lambda t: 100.0, odometry=new_frame(0, shift, turn))
    range_filter, positions = follow(log.inputs, beacons={"ship": BeaconSettings(depth_m=0)})
    assert_close_and_honest(positions[350:], log.truth, 5)
    assert not range_filter.places() and not dissent(range_filter)


@pytest.mark.parametrize(("lat", "lon"), [(85.0, 20.0), (-17.0, 179.9995)])
def test_fixes_at_the_surface_put_the_vehicle_and_unsurveyed_beacons_on_the_earth(lat, lon):
    def on_earth(place):
        end = Geodesic.WGS84.Direct(lat, lon, 90 - np.angle(place, deg=True), abs(place))
        return end["lat2"], end["lon2"]

    log, rng = dive(odometry=new_frame(0, 700 - 300j, 0.04)), np.random.default_rng(0)
    heard = [Fix(t, *on_earth(log.truth[t] + complex(*rng.normal(1, 1, 2))), sigma_m=2.0) for t in range(120)]
    range_filter, positions = follow(log.inputs + heard)
    found = [(each, log.truth[int(each.t)]) for each in positions[10::20]]
    found += [(range_filter.places()[name], complex(x, y)) for name, (x, y, _) in FOUR.items()]
    for each, true in found:
        off_m = Geodesic.WGS84.Inverse(*positions[-1].origin.to_lat_lon(each.x, each.y), *on_earth(true))
        assert off_m["s12"] < 2 * math.sqrt(each.covariance[0][0] + each.covariance[1][1]) < 20


def test_wild_fixes_after_surfacing_are_rejected():
    log = dive({}, odometry=new_frame(0, 24 + 18j))
    heard = fixes(log.truth, [*range(120), *range(406, 560)]) + fixes(log.truth, range(400, 406), 150)
    range_filter, positions = follow(log.inputs + heard)
    assert_close_and_honest(positions[400:406], log.truth, 15)
    assert_close_and_honest(positions[420:], log.truth, 1)
    assert range_filter.status().counts["fix rejected"] == 3 and positions[-1].aided_t >= 558


@pytest.mark.parametrize("error", [60, 3000j])
def test_steady_fixes_outvote_a_wild_first_one(error):
    log = dive({}, lanes=1)
    _, positions = follow(log.inputs + fixes(log.truth, [0], error) + fixes(log.truth, range(2, 140)))
    assert_close_and_honest(positions[30:], log.truth, 1.5)


def test_odometry_that_jumps_to_a_fix_is_not_corrected_twice():
    def reckoned(pose):
        return pose if pose.t >= 300 else new_frame(0, 24 + 18j)(pose)

    log = dive(odometry=reckoned)
    _, positions = follow(log.inputs + fixes(log.truth, range(300, 400)))
    assert_close_and_honest(positions[305:], log.truth, 4)


def test_a_position_holds_only_plain_numbers_after_a_rival_has_taken_the_lead():
    _, positions = follow(dive(lanes=1, odometry=new_frame(0, 900j)).inputs, beacons=SURVEYS)
    assert positions[-1].frame != positions[1].frame and type(positions[-1].frame) is int
