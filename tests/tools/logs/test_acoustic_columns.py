"""Bearings, validity flags and each beacon's turnaround, in the logs that are text."""

import cmath
import math

import pytest
from pytest import approx

from gkcm.core.settings import BeaconSettings
from gkcm.drivers.registry import SETTINGS
from gkcm.onboard.config import Config
from gkcm.tools.simulation import modems, sensors
from gkcm.tools.simulation.device import VehicleState
from support.devices import Pond, Wire, driver_for
from support.logs import said

POSES = "t,x,y,yaw\n0,0,0,0\n9,5,0,0\n"
SLOW = Config(beacons={"A": BeaconSettings(turnaround_ms=70)})


def bearings(log):
    return [(each.range_m, each.azimuth_rad, each.azimuth_sigma_rad) for each in log.ranges.values()]


@pytest.mark.parametrize(
    ("headers", "cells", "columns"),
    [
        ("azimuth,azimuth_sigma", "-1.5708,0.0349", []),
        ("azimuth_rad,azimuth_sigma_rad", "4.7124,0.0349", []),
        ("Azimuth (deg),Azimuth sigma", "270,2", []),
        ("brg,err", "90,2", ["azimuth=brg:clockwise-deg", "azimuth_sigma=err"]),
        ("brg,azimuth_sigma_deg", "900,2", ["azimuth=brg:clockwise-ddeg"]),
    ],
)
def test_a_beacon_to_starboard_in_every_unit(files, headers, cells, columns):
    log = files.read(POSES, f"t,beacon,range,{headers}\n1,A,100,{cells}\n", columns=columns)
    assert bearings(log) == [approx((100, -math.pi / 2, math.radians(2)), abs=1e-4)]


def test_a_bad_bearing_does_not_cost_its_range(files):
    cells = ["1,-3,1"] * 5 + [",,", "NaN,0.1,1", "-999,0.1,1", "none heard,,", "inf,,", "1,0.1,0"]
    rows = "".join(f"{t},A,100,{each}\n" for t, each in enumerate(cells))
    log = files.read(POSES, f"t,beacon,range,azimuth,azimuth_sigma,azimuth_valid\n{rows}")
    assert bearings(log) == [(100, 1, None)] * 5 + [(100, None, None)] * 6
    assert "left out of their ranges: 3, the first on line 9" in said(log)


def test_degrees_without_a_unit_are_not_taken_for_radians(files):
    log = files.read(POSES, "t,beacon,range,azimuth\n1,A,100,3\n2,A,100,40\n3,A,100,350\n")
    assert bearings(log) == [(100, None, None)] * 3
    assert "--column 'azimuth=azimuth:UNIT'" in said(log)


def test_a_range_that_is_marked_as_not_valid_is_left_out(files):
    log = files.read(POSES, "t,beacon,range,range_valid\n1,A,100,true\n2,A,0,false\n")
    assert [each.t for each in log.ranges.values()] == [1]


@pytest.mark.parametrize(
    ("contents", "columns"),
    [
        ([POSES, "t,beacon,TWTT (ms)\n1,A,270\n2,B,220\n"], []),
        ([POSES, "t,a,b\n1,270,220\n"], ["range.A=a:two-way-ms", "range.B=b:two-way-ms"]),
        ([POSES, "t,beacon,OWTT (ms)\n1,A,100\n2,B,100\n"], []),
        (
            [
                "0.0 NAV_X p 0\n0.0 NAV_Y p 0\n0.0 NAV_HEADING p 0\n"
                "1.0 PING p id=A,range=270\n2.0 PING p id=B,range=220\n"
            ],
            ["range=PING:two-way-ms"],
        ),
        ([POSES, "%time,field.owtt_a,field.owtt_b,field.owtt_c,field.owtt_d\n1,0.125,0.1,0.0,0.0\n"], []),
        (
            ["0 $HEHDT,60.00,T\n0.1 :BS,+1000,0,0,A\n0.5 $CACFG,TAT,20\n1 $SNTTA,0.1250,0.1000,,\n"],
            [],
        ),
    ],
    ids=["named", "columns", "one way", "alog", "rostopic", "serial"],
)
def test_a_beacons_turnaround_takes_the_place_of_the_logs(files, contents, columns):
    log = files.read(*contents, columns=columns, turnaround_s=0.02, config=SLOW)
    assert {each.beacon: each.range_m for each in log.ranges.values()} == approx({"A": 150, "B": 150})


def test_rostopic_s_table_of_a_seatrac_is_read_as_its_bag_is(files):
    names = "src_id dest_id range_valid range_time range_dist usbl_valid usbl_azimuth usbl_elevation"
    header = ",".join(["%time", *(f"field.{each}" for each in names.split())])
    content = f"{header}\n1,7,1,1,2000000,1500,1,900,-600\n2,7,1,0,0,0,0,0,0\n"
    for columns in ([], ["range=field.range_dist"]):
        log = files.read(POSES, content, columns=columns)
        assert bearings(log) == [approx((150, -math.pi / 2, math.radians(4)))]


@pytest.mark.parametrize(("name", "kind"), [("seatrac", modems.SeaTrac), ("evologics", modems.EvoLogics)])
def test_a_serial_logs_bearings_are_levelled_by_its_compass_through_a_turn(files, name, kind):
    """The vehicle lies rolled and turns on the spot, 1.2 km from the beacon."""

    def state(now):
        return VehicleState(yaw=0.15 * (now - 1000), pitch=0.2, roll=-0.4)

    mount_deg, to_beacon, lines = (0.0, 0.0, 45.0), (-600.0, 800.0, 663.0), []
    head = modems.UsblHead(lambda *_: to_beacon, mount_deg, senses_tilt=False)
    keys = {"ping": "usbl"} if name == "seatrac" else {}
    wire = Wire(driver_for(name, **keys), kind(Pond({"2": 0.8}, state), head=head))
    wire.cut = lambda data: lines.append((wire.now, data)) or [data]
    wire.run(20)
    others = sensors.VectorNav(None), sensors.Pd6(None)
    lines += [(t / 5, each.report(state(t / 5), t / 5)) for t in range(5000, 5100) for each in others]
    text = "".join(f"{t:.3f} {line}\n" for t, data in sorted(lines) for line in data.decode().splitlines())
    devices = {each: SETTINGS[each]() for each in ("vectornav", "pd6")}
    log = files.read(text, config=Config(devices=devices | {"usbl": SETTINGS[name](mount_deg=mount_deg)}))
    assert len(log.ranges) == 5
    for heard in list(log.ranges.values())[1:]:  # an EvoLogics has shown by then that it is a USBL head
        error = heard.azimuth_rad + state(heard.t).yaw - cmath.phase(complex(*to_beacon[:2]))
        assert math.remainder(error, math.tau) == approx(0, abs=0.06)  # the turn meanwhile is twice that
