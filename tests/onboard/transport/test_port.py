import contextlib
import os
import select
import socket
import subprocess
import termios
import threading

import pytest

from gkcm.onboard.transport import port as port_module
from gkcm.onboard.transport.port import PortError, network_address, open_port
from support.stacks import Listener, free_udp_address
from support.stand_ins import StandIn
from support.vehicle import eventually


@pytest.fixture
def device(tmp_path):
    with StandIn(tmp_path / "port", termios.B9600) as device:
        yield device


@pytest.fixture
def port(device):
    port = open_port(str(device.link), 9600, 1)
    yield port
    port.close()


def test_every_byte_value_crosses_unchanged_both_ways(device, port):
    device.say(bytes(range(256)))
    assert select.select([port], [], [], 10)[0]
    assert port.read() == bytes(range(256))
    assert port.write(bytes(range(128))) == 128
    eventually(lambda: device.heard == bytes(range(128)))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "does not exist"), ("file", "is not a serial port"), (".", "cannot be opened")],
)
def test_what_cannot_be_opened_is_named_with_its_cause(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(PortError, match=f"{tmp_path / name} {cause}"):
        open_port(str(tmp_path / name), 9600, 1)


def test_a_second_reader_is_refused(device, port):
    with pytest.raises(PortError, match="in use by another program"):
        open_port(str(device.link), 9600, 1)


@contextlib.contextmanager
def held(device, flags=os.O_RDWR):
    """By a program that takes no lock."""
    descriptor = os.open(device.link, flags | os.O_NOCTTY)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[descriptor]) as holder:
        os.close(descriptor)
        yield holder


def test_a_port_that_another_program_reads_is_refused_by_its_name_and_left_as_it_is(device):
    before = termios.tcgetattr(device._hosts)
    with held(device) as holder, pytest.raises(PortError, match=rf"in use .*: cat \(pid {holder.pid}\)"):
        open_port(str(device.link), 4800)
    assert termios.tcgetattr(device._hosts) == before
    with held(device, os.O_WRONLY):
        open_port(str(device.link)).close()


def test_a_program_that_comes_later_is_noticed(device, port, monkeypatch):
    monkeypatch.setattr(port_module, "_READERS_PERIOD_S", 0)
    with held(device), pytest.raises(PortError, match=r"in use .*: cat"):
        port.check()


def test_a_reader_that_cannot_be_seen_is_given_the_port_when_it_takes_bytes(device, port):
    device.say(b"theirs")
    assert select.select([port], [], [], 10)[0]
    assert os.read(device._hosts, 100) == b"theirs"
    with pytest.raises(PortError, match="in use by another program") as caught:
        port.read()
    assert caught.value.retry_s >= 10


def test_an_unplugged_port_raises_one_kind_of_error(device, port):
    device.unplug()
    with pytest.raises(PortError, match="has gone"):
        port.read()
    with pytest.raises(PortError, match="has gone"):
        port.write(b"ping")


def test_a_device_that_takes_no_bytes_does_not_block_the_writer(device, port):
    termios.tcflow(port, termios.TCOOFF)
    assert port.write(b"ping") == 0


def test_a_link_that_moves_to_another_device_is_noticed(device, port):
    port.check()
    device.link.unlink()
    with StandIn(device.link), pytest.raises(PortError, match="now names another device"):
        port.check()


def opened(name):
    """A busy computer may need a second call to collect the attempt."""
    for _ in range(50):
        try:
            return contextlib.closing(open_port(name))
        except PortError as error:
            if "does not answer" not in str(error):
                raise
    raise AssertionError(f"{name} never opened")


def heard(port):
    assert select.select([port], [], [], 10)[0]
    return port.read()


@pytest.fixture
def udp_peer():
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        peer.settimeout(10)
        yield peer


def test_tcp_carries_bytes_both_ways_and_says_when_the_peer_has_left():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        opened(f"tcp://127.0.0.1:{server.getsockname()[1]}") as port,
    ):
        with server.accept()[0] as peer:
            assert port.read() == b""
            assert port.write(b"ping") == 4
            assert peer.recv(10) == b"ping"
            peer.sendall(b"pong")
            assert heard(port) == b"pong"
        with pytest.raises(PortError, match="has closed the connection"):
            heard(port)


def test_a_tcp_port_that_nobody_serves_is_named():
    with socket.socket() as unserved:
        unserved.bind(("127.0.0.1", 0))
        with pytest.raises(PortError, match="refuses the connection"):
            opened(f"tcp://127.0.0.1:{unserved.getsockname()[1]}")


def test_udp_sends_to_its_address_and_hears_the_answer(udp_peer):
    with opened(f"udp://127.0.0.1:{udp_peer.getsockname()[1]}") as port:
        assert port.write(b"ping") == 4
        data, sender = udp_peer.recvfrom(10)
        udp_peer.sendto(data * 2000, sender)
        assert heard(port) == b"ping" * 2000


def test_udpin_answers_whoever_has_spoken_and_refuses_a_second_listener(udp_peer):
    with socket.socket(type=socket.SOCK_DGRAM) as spare:
        spare.bind(("127.0.0.1", 0))
        place = spare.getsockname()
    with opened(f"udpin://127.0.0.1:{place[1]}") as port:
        assert port.write(b"to nobody") == 0
        udp_peer.sendto(b"ping", place)
        assert heard(port) == b"ping"
        assert port.write(b"pong") == 4
        assert udp_peer.recv(10) == b"pong"
        with pytest.raises(PortError, match="in use by another program"):
            opened(port.name)


def test_udpin_keeps_answering_the_first_however_many_speak_and_then_only_the_device():
    with contextlib.ExitStack() as stack:
        peers = [stack.enter_context(Listener()) for _ in range(40)]
        place = free_udp_address()
        port = stack.enter_context(opened(f"udpin://127.0.0.1:{place[1]}"))

        def answered(*speakers):
            for peer in speakers:
                peer.socket.sendto(b"ping", place)
                heard(port)
            port.write(b"pong")
            return [number for number, peer in enumerate(peers) if peer.datagrams()]

        assert answered(*peers) == [*range(8), *range(32, 40)]
        port.answer_only(port.sender)
        assert answered(*peers[:20]) == [39]


def test_a_stalled_name_server_does_not_hold_the_caller(monkeypatch, udp_peer):
    answer, look_up = threading.Event(), socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda *a, **k: answer.wait(30) and look_up(*a, **k))
    name = f"udp://127.0.0.1:{udp_peer.getsockname()[1]}"
    with pytest.raises(PortError, match="does not answer"):
        open_port(name)
    answer.set()
    with opened(name) as port:
        assert port.write(b"ping") == 4


@pytest.mark.parametrize(
    "name", ["tcp://dvl", "tcp://:1", "tcp://dvl:70000", "udpin:0.0.0.0:1", "http://dvl:80", "udp://a..b:1"]
)
def test_a_malformed_address_is_refused_with_the_right_forms(name):
    with pytest.raises(ValueError, match="udpin://HOST:PORT"):
        network_address(name)


def test_an_address_is_told_from_a_path():
    assert network_address("/dev/serial/by-path/pci-0000:00:14.0-usb-0:1:1.0") is None
    assert network_address("tcp://[::1]:16171") == ("tcp", "::1", 16171)
