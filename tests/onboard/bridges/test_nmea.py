import os
import pty
import socket
from datetime import UTC, datetime

import pynmea2
import pytest
from pytest import approx

from gkcm.onboard.bridges.nmea import sentences
from support.stacks import Listener, free_udp_address, lat_lon, make_bridge, position

NOON = datetime(2031, 2, 3, 12, 4, 5, 678_000, UTC)


def parsed(found):
    lines = sentences(found, NOON).values()
    assert all(len(line) <= 82 for line in lines)
    return [pynmea2.parse(line.decode(), check=True) for line in lines]


def test_pynmea2_reads_the_place_the_motion_and_the_ellipse():
    gga, rmc, gst = parsed(position())
    for each in (gga, rmc):
        assert (each.latitude, each.longitude) == approx(lat_lon(300, -200), abs=2e-7)
    assert (gga.gps_qual, gga.altitude, rmc.status) == (1, -12, "A")
    assert (rmc.true_course, rmc.spd_over_grnd) == (60, 3.89)
    assert rmc.datetime == NOON.replace(microsecond=670_000)
    assert (gst.std_dev_major, gst.std_dev_minor, gst.orientation) == (2, 1, 90)
    assert (gst.std_dev_latitude, gst.std_dev_longitude) == (1, 2)


def test_minutes_never_round_up_to_sixty_and_the_longest_sentence_fits():
    far = {"lat": 9.9999999999, "lon": -179.9999999999, "depth": 10900.0, "var_east": 1e4}
    gga, _, _ = parsed(position()._replace(**far))
    assert (gga.lat, gga.lon, gga.lon_dir) == ("1000.00000", "18000.00000", "W")


def test_dead_reckoning_and_no_position_are_marked():
    gga, rmc, _ = parsed(position(aided_t=-100.0, vx=None, vy=None))
    assert (gga.gps_qual, rmc.data[11], rmc.spd_over_grnd) == (6, "E", None)
    gga, rmc, _ = parsed(None)
    assert not gga.is_valid and not rmc.is_valid
    assert (len(gga.data), rmc.datestamp) == (14, NOON.date())


@pytest.mark.parametrize(("choice", "count"), [("withhold", 3), ("mark", 6)])
def test_each_sentence_has_a_datagram_of_its_own(choice, count):
    with Listener() as plotter, make_bridge("nmea", port=plotter.port, without_position=choice) as bridge:
        open_link(bridge, 0)
        bridge.send_position(position(), 0)
        bridge.send_position(None, 0)
        assert [data.count(b"$") for data in plotter.datagrams()] == [1] * count


def open_link(bridge, now):
    """A busy computer may take more than one turn over it."""
    for later in range(now, now + 100):
        bridge.turn(later)
        if bridge.fileno():
            return later


def test_it_connects_again_after_its_peer_has_hung_up():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        with make_bridge("nmea", port=f"tcp://127.0.0.1:{server.getsockname()[1]}") as bridge:
            now = open_link(bridge, 0)
            server.accept()[0].close()
            bridge.turn(now)
            assert bridge.condition(now) == ("no_port", f"{bridge.settings.port} has closed the connection")
            now = open_link(bridge, now + 1)
            bridge.send_position(position(), now)
            with server.accept()[0] as peer:
                assert peer.recv(6) == b"$GPGGA"


def test_a_serial_port_that_nobody_reads_neither_blocks_nor_cuts_a_sentence():
    master, slave = pty.openpty()
    with make_bridge("nmea", port=os.ttyname(slave)) as bridge, open(master, "rb", 0) as far, open(slave):
        bridge.turn(0)
        for _ in range(1000):
            bridge.send_position(position(), 0)
        assert bridge.condition(0)[0] == "silent"
        data = b""
        while len(data) < 100_000:
            data += far.read(4096)
            bridge.send_position(position(), 0)
    assert all(pynmea2.parse(line, check=True) for line in data.decode().split("\r\n")[:-1])


def test_a_coasted_velocity_is_left_out():
    gga, rmc, _ = parsed(position(coasting=True))
    assert gga.is_valid and (rmc.spd_over_grnd, rmc.true_course) == (None, None)


def test_a_second_sender_on_udpin_does_not_take_the_position_from_the_first():
    place = free_udp_address()
    with Listener() as plotter, Listener() as other:
        with make_bridge("nmea", port=f"udpin://127.0.0.1:{place[1]}") as bridge:
            now = open_link(bridge, 0)
            for peer in plotter, other:
                peer.socket.sendto(b"hello", place)
            bridge.turn(now)
            bridge.send_position(position(), now)
        assert len(plotter.datagrams()) == 3


@pytest.mark.parametrize(("keys", "count"), [({}, 1), ({"sentences": ("GGA",)}, 0)])
def test_rmc_to_blueoss_port_is_cautioned_against(keys, count):
    with make_bridge("nmea", port="udp://127.0.0.1:27000", **keys) as bridge:  # which is never opened
        assert len(bridge.cautions) == count
