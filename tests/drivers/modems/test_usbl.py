"""Bearings, from a head's bytes to the filter's `Range`, against the direction in which the beacon lies."""

import cmath
import json
import math
import struct

import pytest
from msgspec.structs import replace
from pytest import approx

from gkcm.drivers.events import Heading, TravelTime
from gkcm.drivers.modems.seatrac import crc16
from gkcm.onboard.acoustics import Attitudes, Ranging
from gkcm.onboard.device.inputs import as_input
from gkcm.tools.simulation import modems
from support.devices import CRUISING, Pond, Wire, driver_for, listener_for, notices, only

TILTED = replace(CRUISING, pitch=0.35, roll=-0.4)
TO_BEACONS = {"2": (-60.0, 100.0, 70.0), "3": (250.0, -200.0, -15.0)}  # east, north, down
HEADS = {"seatrac": (modems.SeaTrac, {"ping": "usbl"}), "evologics": (modems.EvoLogics, {})}
USBLLONG = "USBLLONG,1.3,1.0,2,{},0,0,0,0,0,0,100000,-50,150,{}\r\n"


def wired(name, mount_deg=(0, 0, 0), senses_tilt=True, **keys):
    kind, usual = HEADS[name]
    head = modems.UsblHead(lambda beacon, _: TO_BEACONS[beacon], mount_deg, senses_tilt=senses_tilt)
    driver = driver_for(name, beacons=(2, 3), mount_deg=mount_deg, **usual | keys)
    return Wire(driver, kind(Pond(state=TILTED), head=head))


def ranges(events, attitudes=None):
    return [as_input(each, Ranging(1500, {}), attitudes or Attitudes()) for each in only(TravelTime, events)]


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("mount_deg", [(0, 0, 0), (180, 0, 0), (20, -35, 130)])
@pytest.mark.parametrize("senses_tilt", [False, True])
def test_the_azimuth_is_level_and_anticlockwise_from_the_bow(name, mount_deg, senses_tilt):
    attitudes = Attitudes()
    for t in () if senses_tilt else range(1000, 1030):
        attitudes.add(Heading(t, TILTED.yaw, TILTED.pitch, TILTED.roll))
    found = ranges(wired(name, mount_deg, senses_tilt).run(23), attitudes)
    assert len(found) == 6
    for heard in found[1:]:  # an EvoLogics has shown by then that it is a USBL head
        east, north, down = TO_BEACONS[heard.beacon]
        assert heard.azimuth_rad == approx(cmath.phase(complex(east, north)) - TILTED.yaw, abs=0.004)
        steepness = math.hypot(east, north, down) / math.hypot(east, north)
        assert heard.azimuth_sigma_rad == approx(math.radians(2) * steepness, rel=0.01)


@pytest.mark.parametrize("name", HEADS)
def test_bearings_can_be_left_unused(name):
    assert [each.azimuth_rad for each in ranges(wired(name, bearings=False).run(23))] == [None] * 6


def test_real_seatrac_angles_agree_with_the_beacons_own_easting_and_northing(shared):
    cases = json.loads((shared / "captures/seatrac_expected.json").read_text())
    cases = [case for case in cases if "azimuth" in case]
    assert len(cases) == 3
    for case in cases:
        (heard,) = ranges(listener_for("seatrac").receive(case["line"].encode() + b"\r\n", 0))
        from_east = math.atan2(case["northing"], case["easting"])  # in whole decimetres, under 2 m away
        yaw = math.radians(90 - case["yaw"] / 10)
        assert math.remainder(heard.azimuth_rad + yaw - from_east, math.tau) == approx(0, abs=0.1)
        assert heard.azimuth_sigma_rad > math.radians(6), "their fits are poor"


def test_real_evologics_positions_agree_with_the_heads_own_east_and_north(shared):
    lines = [
        each for each in (shared / "captures/evologics_lines.txt").read_bytes().split() if b"LONG" in each
    ]
    failed, *found = ranges(listener_for("evologics").receive(b"\r\n".join([*lines, b""]), 0))
    assert (failed.range_m, failed.azimuth_rad) == (approx(1.2375), None)
    for line, heard in zip(lines[1:], found, strict=True):
        east, north, *_, yaw = map(float, line.split(b",")[7:13])
        error = heard.azimuth_rad + yaw - math.atan2(north, east)
        assert math.remainder(error, math.tau) == approx(0, abs=1e-3)


@pytest.mark.parametrize(
    "block",
    [
        b"",
        struct.pack("<B5h", 4, 0, 0, 0, 0, 300),
        struct.pack("<B3h", 0, 0, 0, 0),  # as from an X110
        struct.pack("<B7h", 4, 0, 0, 0, 0, 20_000, 0, 50),
        struct.pack("<B7h", 4, 0, 0, 0, 0, 300, -895, 50),  # from straight below
        struct.pack("<B7h", 4, 0, 0, 0, 0, 300, 0, 9000),
    ],
)
def test_a_bad_seatrac_bearing_does_not_cost_its_range(block):
    body = bytes.fromhex("4201028305" + "00" * 16) + struct.pack("<iH", 2_000_000, 1500) + block
    frame = b"$%s\r\n" % (body + crc16(body).to_bytes(2, "little")).hex().encode()
    (heard,) = ranges(listener_for("seatrac").receive(frame, 0))
    assert (heard.range_m, heard.azimuth_rad, heard.azimuth_sigma_rad) == (150, None, None)


@pytest.mark.parametrize(
    ("xyz", "accuracy"), [("0,0,0", 0), ("nan,1,1", 0.1), ("150,0,0", 150), ("150,0,0", "")]
)
def test_a_bad_evologics_bearing_does_not_cost_its_range(xyz, accuracy):
    (heard,) = ranges(listener_for("evologics").receive(USBLLONG.format(xyz, accuracy).encode(), 0))
    assert (heard.range_m, heard.azimuth_rad) == (150, None)


def test_an_evologics_head_that_stops_giving_positions_still_gives_every_range():
    wire = wired("evologics")
    wire.run(10)
    wire.device._head = None
    events = wire.run(20)
    assert [each.azimuth_rad for each in ranges(events)] == [None] * 5
    assert not notices(events)


def test_a_recording_joins_the_answer_to_a_query_with_the_position_that_follows():
    exchange = "DELIVEREDIM,2\r\n+++AT?T:6:100000\r\n"
    position, angles = USBLLONG.format("0,150,0", 0.1), "USBLANGLES,1.3,1.0,2,0,0,0,0,0,0,0,-50,150,0.1\r\n"
    text = position + exchange + position + exchange + angles + exchange + "RECVEND,1,2,-36,77\r\n"
    found = ranges(listener_for("evologics").receive(text.encode(), 0))
    assert [(each.range_m, each.azimuth_rad) for each in found] == [(150, math.pi / 2)] * 2 + [
        (150, None)
    ] * 2
