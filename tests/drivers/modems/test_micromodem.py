import json
from unittest.mock import Mock

import pytest
from acomms import micromodem as whoi
from acomms.messageparser import MessageParser

from gkcm.drivers.events import TravelTime
from gkcm.drivers.modems.micromodem import crc32
from gkcm.drivers.modems.micromodem_clock import parse_arrival
from gkcm.drivers.nmea import sentence
from gkcm.tools.simulation import modems
from support.devices import Pond, Wire, driver_for, listener_for, next_ping, notices, only

NARROWBAND = {"ping": "narrowband", "beacons": ("D", "A"), "receive_hz": (27_000, 24_000)}


def arrival(when="20250101120000.250000", mode=15, source=2, packet_type=5, version=8, status=0):
    fields = [status, when, mode, *[0] * 9, 1, source, 0, 0, packet_type, *[0] * 12]
    return sentence("CACST", *([version, *fields, 0, 0, 0, 0] if version else fields))


def heard(lines, **keys):
    return driver_for("micromodem", ping="one_way", **keys).receive(lines, 7.0)


@pytest.mark.parametrize(
    ("keys", "command"),
    [
        ({}, b"$CCMPC,1,2*5D\r\n"),
        ({"ping": "png", "address": 0, "beacons": (1,)}, b"$CCCMD,PNG,0,1,1,0,*13\r\n"),
        (
            {"ping": "remus", "beacons": (1, 2, "C", "D"), "max_range_m": 1462.5},
            b"$CCPDT,1,1,0,0,2000,1,1,1,1*6E\r\n",
        ),
        (NARROWBAND, sentence("CCPNT", 26_000, 5, 5, 2050, 24_000, 0, 0, 27_000, 1)),
    ],
)
def test_commands_are_those_of_the_protocol(keys, command):
    assert next_ping(driver_for("micromodem", **keys))[1] == command


def test_the_address_and_turnaround_are_set_one_at_a_time_before_the_first_ping():
    wire = Wire(
        driver_for("micromodem", ping="remus", address=9, turnaround_ms=30), modems.Micromodem(Pond())
    )
    wire.run(1)
    assert wire.commands[:2] == [sentence("CCCFG", "SRC", 9), sentence("CCCFG", "TAT", 30)]
    assert wire.commands[2].startswith(b"$CCPDT")


@pytest.mark.parametrize(("firmware", "send"), [("2.0.27087", "v1"), ("3.0.0", "v2"), ("10.1.0", "v2")])
def test_a_png_ping_follows_the_heartbeats_firmware_as_in_acomms(firmware, send):
    driver = driver_for("micromodem", ping="png")
    driver.receive(
        sentence("CAREV", "030303", "AUV", firmware) + sentence("CAREV", 0, "COPROC", "0.30.0.56"), 0
    )
    theirs = Mock(id=1)
    getattr(whoi.Micromodem, f"send_fdp_ping_{send}")(theirs, *((2,) if send == "v1" else (2, 1, 0)))
    (expected,) = theirs.write_nmea.call_args.args
    ours = whoi.Message(next_ping(driver)[1].decode())
    assert (ours["type"], ours["params"]) == (expected["type"], list(map(str, expected["params"])))


@pytest.mark.parametrize("ping", ["mini", "png", "remus", "one_way"])
def test_acomms_reads_the_same_travel_times_from_the_simulated_modem(ping):
    output = []
    world = Pond({"2": 0.1, "3": 0.25, "B": 0.3, "C": 0.4})
    device = modems.OneWayMicromodem(world) if ping == "one_way" else modems.Micromodem(world)
    wire = Wire(
        driver_for("micromodem", ping=ping, beacons=(2, 3)), device, lambda d: output.append(d) or [d]
    )
    ours = [(event.beacon, event.travel_time_s) for event in only(TravelTime, wire.run(20))]
    modem = Mock()
    for line in b"".join(output).decode().splitlines():
        message = whoi.Message(line)
        if message["type"] in ("CAMPR", "CACMR", "SNTTA", "CACST"):
            getattr(MessageParser(modem), message["type"])(message)
    theirs = []
    for name, (found, *_), _ in modem.method_calls:
        if name == "on_campr":
            theirs.append((str(found.src), found.owtt))
        elif name == "on_ping":
            theirs.append((str(found["src"]), found["owtt"]))
        elif name == "on_sntta":
            theirs += [(str(index + 1), time_s) for index, time_s in enumerate(found.travel_times) if time_s]
        elif name == "on_cst":
            theirs.append((str(found["src"]), found["toa"].microsecond / 1e6))
    assert len(ours) >= 5
    assert ours == theirs


def test_the_long_checksum_is_the_modems_own():
    body = "CAMPR,2,1,0.0101"
    assert crc32(b"123456789") == 0x78C32C47
    assert f"{crc32(body.encode()):08X}".startswith(whoi.nmeaChecksum32(body))  # which loses its last digit
    driver = listener_for("micromodem")
    assert only(TravelTime, driver.receive(f"${body}*{crc32(body.encode()):08X}\n".encode(), 0))
    assert notices(driver.receive(f"${body}*00000000\n".encode(), 0)) == {"bad_checksum": 1}


def test_real_lines_give_what_the_vendors_library_decoded(shared):
    for case in json.loads((shared / "captures/micromodem_expected.json").read_text()):
        vendor = case["vendor_decoded"] or {}
        driver = listener_for("micromodem")
        found = [
            (e.beacon, e.travel_time_s)
            for e in only(TravelTime, driver.receive(case["line"].encode() + b"\n", 0))
        ]
        assert driver.frames == 1
        assert found == ([(str(vendor["src"]), vendor["owtt"])] if "owtt" in vendor else [])
        if "toa" in vendor:
            ours = parse_arrival(case["fields"], None)
            hours, minutes, seconds = map(float, vendor["toa"].split()[-1].split(":"))
            assert (ours.source, ours.packet_type) == (vendor["src"], vendor["packet_type"])
            assert ours.second_of_day == pytest.approx(3600 * hours + 60 * minutes + seconds, abs=1e-7)


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ((2, 5, 0.1), "overheard"),
        ((1, 2, 0.1), "overheard"),
        ((2, 1), "no_travel_time"),
        ((2, 1, ""), "no_travel_time"),
        ((2, 1, 0), "no_travel_time"),
        ((2, 1, -0.1), "no_travel_time"),
        ((2, 1, "nan"), "malformed"),
        ((2, 1, "0.1\x000"), "malformed"),
        ((2, 1, "1e9"), "malformed"),
        ((2, 1, 0.1, 0.2), "malformed"),
    ],
)
def test_replies_that_hold_no_range_of_ours(fields, kind):
    driver = driver_for("micromodem")
    sent, _ = next_ping(driver)
    assert [event.kind for event in driver.receive(sentence("CAMPR", *fields), sent + 1)] == [kind]


def test_a_png_reply_needs_nothing_after_its_travel_time():
    driver = driver_for("micromodem", ping="png")
    sent, _ = next_ping(driver)
    assert driver.receive(sentence("CACMR", "PNR", "", 2, 1, 0.25), sent) == [TravelTime(sent, "2", 0.25)]


def test_a_recording_leaves_out_replies_to_other_modems_once_it_shows_its_own_address():
    lines = sentence("CAMPR", 2, 7, 0.1) + sentence("CAMPC", 7, 2)
    lines += sentence("CAMPR", 2, 1, 0.2) + sentence("CAMPR", 2, 7, 0.3)
    events = listener_for("micromodem", everything=False).receive(lines, 0)
    assert [event.travel_time_s for event in only(TravelTime, events)] == [0.1, 0.3]


def test_each_transponder_is_dated_at_its_own_turnaround_and_unheard_ones_are_counted():
    driver = driver_for("micromodem", ping="remus", beacons=("A", "B", "C"))
    sent, _ = next_ping(driver)
    events = driver.receive(b"$SNTTA,0.1234,,0.5678,,120000.50*50\r\n" * 2, sent + 2.05)
    assert only(TravelTime, events) == [
        TravelTime(sent + 0.1234, "A", 0.1234, 0.05),
        TravelTime(sent + 0.5678, "C", 0.5678, 0.05),
    ]
    assert notices(events) == {"no_travel_time": 2, "unexpected_reply": 1}


def test_transponders_are_not_interrogated_while_the_modem_still_listens():
    world = Pond({"A": 0.01})
    driver = driver_for("micromodem", ping="remus", beacons=("A", "B"), interval_s=0.5, max_range_m=3000)
    assert len(only(TravelTime, Wire(driver, modems.Micromodem(world)).run(41))) == 10
    assert len(world.answered) == 11


@pytest.mark.parametrize(
    ("line", "keys", "is_synchronised"),
    [
        (arrival(mode=15), {}, True),
        (arrival(mode=12), {}, True),
        (arrival(mode=12), {"transmit_period_s": 2}, False),  # the whole seconds are unknown
        (arrival(mode="06"), {}, False),  # pulses from its own clock
        (arrival(mode=18), {}, False),  # the external pulses have stopped
        (arrival(mode=3), {}, False),
        (arrival(mode=3), {"firmware": "2.0.14000"}, True),
        (arrival("120000.2500", 3, version=None), {}, True),
        (arrival("120000.2500", 3, version=None), {"firmware": "2.0.27087"}, False),
        (arrival("120000.2500", 1, version=None), {}, False),
    ],
)
def test_one_way_ranging_is_refused_without_a_valid_pps(line, keys, is_synchronised):
    (event,) = heard(line, **keys)
    assert event == TravelTime(7.0, "2", 0.25, None) if is_synchronised else event.kind == "no_pps"


def test_one_way_ranging_stops_and_resumes_with_the_pps():
    device = modems.OneWayMicromodem(Pond())
    wire = Wire(driver_for("micromodem", ping="one_way"), device)
    assert len(only(TravelTime, wire.run(10))) == 4
    device.has_pps = False
    assert [event.kind for event in wire.run(10)] == ["no_pps"] * 5
    device.has_pps = True
    device.reboot(wire.now)
    assert len(only(TravelTime, wire.run(20))) >= 8
    assert all(command.startswith(b"$CCCF") for command in wire.commands)


def test_a_longer_transmit_period_resolves_ranges_beyond_a_second():
    assert heard(arrival("20250101120006.250000"), transmit_period_s=4)[0].travel_time_s == 2.25


def test_arrivals_that_are_no_one_way_range():
    assert notices(heard(arrival(status=1) + arrival(source=9))) == {"bad_packet": 1, "overheard": 1}
    lacking_a_comma = sentence(arrival()[1:-5].decode().replace(",0,0,", ",00,", 1))
    assert notices(heard(arrival("20250101129900.25") + lacking_a_comma)) == {"malformed": 2}
    assert not only(TravelTime, heard(sentence("CAMPR", 2, 5, "") + arrival()))  # a reply is not synchronous


def test_one_transmission_that_is_reported_twice_is_one_range():
    fsk = arrival(packet_type=2) + arrival("20250101120001.700000", packet_type=1)
    assert heard(fsk) == heard(arrival() * 2) == [TravelTime(7.0, "2", 0.25, None)]


@pytest.mark.parametrize("ping", ["mini", "png"])
def test_without_an_address_the_modem_is_asked_for_its_own(ping):
    wire = Wire(driver_for("micromodem", ping=ping), modems.Micromodem(Pond()))
    wire.device.config["SRC"] = "9"
    assert len(only(TravelTime, wire.run(11))) == 3
    assert wire.device.config == {"SRC": "9"}
    (notice,) = wire.driver.receive(sentence("CACFG", "SRC", 2), wire.now)
    assert "the modem's own address" in notice.detail


@pytest.mark.parametrize("keys", [{"address": 7}, {}])
def test_a_modem_that_is_only_overheard_leaves_out_replies_to_others(keys):
    lines = (
        (b"" if keys else sentence("CAMPC", 7, 2))
        + sentence("CAMPR", 2, 1, 0.2)
        + sentence("CAMPR", 2, 7, 0.3)
    )
    events = driver_for("micromodem", ping="none", **keys).receive(lines, 0)
    assert [event.travel_time_s for event in only(TravelTime, events)] == [0.3]


def test_a_one_way_range_is_dated_at_its_arrival_however_long_its_packet():
    world = Pond()
    device = modems.OneWayMicromodem(world, period_s=4)
    device.packets_s = (3.0, 0.3, 1.5, 3.4)
    ranges = only(TravelTime, Wire(driver_for("micromodem", ping="one_way", latency_s=0.3), device).run(80))
    arrivals = {round(time_s, 6): sent + time_s for sent, _, time_s in world.answered}
    assert len(ranges) == 19
    assert [e.t for e in ranges] == pytest.approx([arrivals[e.travel_time_s] for e in ranges], abs=0.002)


def test_arrivals_are_dated_across_midnight_and_a_setting_of_the_modems_clock():
    driver = driver_for("micromodem", ping="one_way")
    printed = {"235950.4": 100.0, "000020.4": 133.0, "180000.4": 160.0, "180030.4": 192.0}
    times = [driver.receive(arrival(when), now)[0].t for when, now in printed.items()]
    assert times == pytest.approx([100, 130, 160, 190], abs=0.01)
