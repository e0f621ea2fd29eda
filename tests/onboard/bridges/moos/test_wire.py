import contextlib
import socket
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from gkcm.core.measurements import Range
from gkcm.onboard.bridges.moos.wire import GREETING, Message, Reader, WireError, packet
from support import moosdb
from support.stacks import make_bridge, turn_until

MAIL = [Message("N", "NAV_X", 5.0, 12.5, "peer", "auv"), Message("N", "NOTE", 6.0, "55° north", "peer")]


@pytest.fixture(scope="module")
def capture(shared):
    """What a client wrote, and what a real MOOSDB answered."""
    lines = (shared / "captures/moosdb.hex").read_text().splitlines()
    return [
        [data for line in lines if line[0] == side and (data := bytes.fromhex(line[1:].partition("#")[0]))]
        for side in "><"
    ]


def read(*pieces):
    reader, messages = Reader(), []
    for piece in pieces:
        reader.feed(piece)
        while (found := reader.next_packet()) is not None:
            messages += found
    return messages


def test_what_a_real_database_accepted_is_written_byte_for_byte(capture):
    greeting, *packets = capture[0][:5]
    assert greeting == GREETING
    for data in packets:
        assert packet(*read(data)) == data == moosdb.pack(*moosdb.unpack(data))
    assert [(each.kind, each.key, each.value) for each in read(*packets)] == [
        ("i", "asynchronous", "gkcm"),
        *[("R", key, 0) for key in ("NAV_X", "BRS_RANGE_REPORT", "GKCM_X")],
        ("N", "GKCM_X", 13.25),
        ("T", "_async_timing", 0),
    ]


def test_the_bridge_follows_a_real_databases_answers(capture):
    welcome, mail, _, _, refusal = capture[1]
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        with make_bridge("moos", port=f"tcp://127.0.0.1:{server.getsockname()[1]}") as bridge:
            turn_until(bridge, lambda _: bridge.fileno())
            with server.accept()[0] as peer:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                said, accepted = peer.recv(115, socket.MSG_WAITALL), b"".join(capture[0][:2])
                assert (said[:83], said[91:]) == (accepted[:83], accepted[91:])  # all but the time
                peer.sendall(welcome)
                bridge.turn(1000.0)
                peer.sendall(mail)
                # The report's own time is an hour from its posting, which came 1.9 s after the welcome.
                assert bridge.turn(1002.0) == [Range(approx(1001.9, abs=0.05), "north", 182.4)]
                peer.sendall(refusal)
                bridge.turn(1002.0)
            assert 'A client of this name ("gkcm") already exists' in bridge.condition(1002.0)[1]


def test_packets_are_read_whole_or_a_byte_at_a_time():
    data = moosdb.pack(*MAIL) + moosdb.pack() + moosdb.pack(MAIL[0])
    assert read(data) == read(*(bytes([byte]) for byte in data)) == [*MAIL, MAIL[0]]


@pytest.mark.parametrize(
    ("at", "value", "cause"),
    [(0, 2**31 - 1, "the most is 1,048,576"), (0, -1, "claims -1"), (4, 10**9, "beyond"), (19, -5, "beyond")],
)
def test_a_length_that_cannot_be_is_refused_at_once(at, value, cause):
    data = bytearray(packet(*MAIL))
    struct.pack_into("<i", data, at, value)
    with pytest.raises(WireError, match=cause):
        read(data)


@given(st.integers(0, len(packet(*MAIL)) - 1), st.binary(min_size=1, max_size=4))
def test_damage_raises_nothing_else(at, junk):
    data = packet(*MAIL)
    with contextlib.suppress(WireError):
        assert len(read(data[:at] + junk + data[at + len(junk) :])) <= len(MAIL)
