import math

import pytest
from pytest import approx

from gkcm.core.measurements import Odometry, Range
from gkcm.core.settings import BeaconSettings
from gkcm.drivers.events import Bearing, Heading, TravelTime
from gkcm.drivers.nmea import sentence
from gkcm.onboard.acoustics import Attitudes, Ranging
from gkcm.tools.simulation import modems
from support.devices import Pond, Wire, driver_for, listener_for, only

SLOW = BeaconSettings(turnaround_ms=70.0)
AHEAD_AND_BELOW = Bearing((0.6, 0.0, 0.8), 0.03)


@pytest.mark.parametrize(
    ("name", "keys", "device", "taken_off_s"),
    [
        (
            "micromodem",
            {"ping": "remus", "beacons": ("A", "B"), "turnaround_ms": 30},
            modems.Micromodem,
            0.03,
        ),
        ("micromodem", {}, modems.Micromodem, 0),
        ("seatrac", {}, modems.SeaTrac, 0.01),
        ("seatrac", {"turnaround_ms": 100}, modems.SeaTrac, 0.1),
        ("delphis", {}, modems.Delphis, 0),
        ("evologics", {}, modems.EvoLogics, 0),
    ],
)
def test_a_beacons_turnaround_takes_the_place_of_the_modems(name, keys, device, taken_off_s):
    keys = {"beacons": (2, 3)} | keys
    slow, usual = map(str, keys["beacons"])
    world = Pond({slow: (2 * 0.2 + 0.07 - taken_off_s) / 2, usual: 0.2})  # both are 300 m away
    world.step_s = 0.0
    events = only(TravelTime, Wire(driver_for(name, **keys), device(world)).run(10))
    found = {each.beacon: each.range_m for each in map(Ranging(1500, {slow: SLOW}).range_of, events)}
    assert found == approx({slow: 300, usual: 300}, abs=0.1)


def test_the_turnaround_that_another_program_set_is_the_one_replaced():
    lines = sentence("CACFG", "TAT", 20) + sentence("SNTTA", "0.2250", "", "", "", "120000.00")
    (event,) = only(TravelTime, listener_for("micromodem").receive(lines, 0))
    assert Ranging(1500, {"A": SLOW}).range_of(event).range_m == approx(300)


def test_a_signal_that_came_one_way_has_no_turnaround():
    driver = driver_for("micromodem", ping="one_way")
    first, *_ = only(TravelTime, Wire(driver, modems.OneWayMicromodem(Pond())).run(10))
    assert Ranging(1500, {"2": SLOW}).range_of(first).range_m == approx(1500 * first.travel_time_s)


def test_the_azimuth_counts_from_the_bow_at_the_ranges_own_time():
    attitudes = Attitudes()
    for t in range(10):  # a turn to port, through west
        attitudes.add(Odometry(t, 0, 0, math.remainder(2 + 0.15 * t, math.tau)))
    assert attitudes.with_bearing(Range(7.2, "a", 9), AHEAD_AND_BELOW, 2.0).azimuth_rad == approx(0.3)
    attitudes.add(Odometry(9.1, 0, 0, 0, epoch=1))
    assert attitudes.with_bearing(Range(7.2, "a", 9), AHEAD_AND_BELOW, 2.0).azimuth_rad == 0


def test_the_vehicles_tilt_is_used_while_it_is_fresh_and_then_the_heads():
    attitudes, bearing = Attitudes(), Bearing((0.6, 0.0, 0.8), 0.03, tilt=(-math.pi / 2, 0.0))
    attitudes.add(Heading(1e6, 0, 0, 0))  # before the clock stepped back
    attitudes.add(Heading(5, 0, pitch=0, roll=math.pi / 2))  # on its starboard side, so the keel is to port
    attitudes.add(Heading(5.1, 0, math.nan, math.nan))
    assert attitudes.with_bearing(Range(5.5, "a", 9), bearing).azimuth_rad == approx(math.atan2(0.8, 0.6))
    assert attitudes.with_bearing(Range(8.0, "a", 9), bearing).azimuth_rad == approx(-math.atan2(0.8, 0.6))
