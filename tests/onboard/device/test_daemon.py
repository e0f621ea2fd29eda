"""`gkcm device` as a real process, with the test in the filter's place."""

import itertools
import re
import resource
import termios
import time
from pathlib import Path

import msgspec

from gkcm.onboard.recording.record import RecordReader, SerialBytes, record_files
from gkcm.onboard.subscriber import Subscriber
from gkcm.tools.cli import main
from gkcm.tools.simulation import modems
from gkcm.tools.simulation.device import VehicleState
from gkcm.tools.simulation.terminal import Terminal
from support import bus
from support.devices import Pond
from support.stand_ins import Dvl, Modem
from support.vehicle import DeviceDaemon

rig = bus.rig


def dvl_keys(folder):
    return f'driver = "waterlinked"\nport = "{folder}/port"'


def counting_dvl(folder):
    """Its x is 100, 101, 102 and so on, so that a missing report shows."""
    xs = itertools.count(100)
    return Dvl(folder / "port", lambda: (next(xs), 0.0, 0.0), period_s=0.01)


def test_a_port_that_is_missing_garbled_and_unplugged_is_reported_and_recovered(tmp_path):
    dvl = counting_dvl(tmp_path)
    with DeviceDaemon(tmp_path, dvl_keys(tmp_path)).bind() as daemon:
        assert daemon.reports("no_port")["detail"] == f"{tmp_path}/port does not exist"
        dvl.baud = termios.B9600
        with dvl:
            report = daemon.reports("invalid")
            assert "wrong baud rate" in report["detail"]
            assert report["counts"]["bytes_received"] > 0
            assert not daemon.messages["odometry"]
            dvl.baud = termios.B115200
            daemon.reports("ok")
        assert daemon.reports("no_port")["counts"]["port_lost"] == 1
        before = len(daemon.messages["odometry"])
        with dvl:
            counts = daemon.reports("ok")["counts"]
        assert counts["port_opened"] == 2
        assert len(daemon.messages["odometry"]) >= counts["pose"] > before
    assert daemon.process.returncode == 0


def test_a_modem_is_silent_then_late_then_ok_and_its_bytes_are_recorded(tmp_path):
    keys = f'driver = "micromodem"\nport = "{tmp_path}/port"\ninterval_s = 0.05\ntimeout_s = 0.5'
    with Modem(tmp_path / "port", lambda _: None) as modem, DeviceDaemon(tmp_path, keys).bind() as daemon:
        daemon.until(lambda: "lost_ping" in daemon.reports("silent")["counts"])
        modem.measure = lambda _: 0
        daemon.reports("late")
        modem.measure = lambda _: 300.0
        daemon.reports("ok")
        libraries = Path(f"/proc/{daemon.process.pid}/maps").read_text()
    assert {(each["beacon"], each["range_m"]) for each in daemon.messages["range"]} == {("2", 300.0)}
    assert "zmq" in libraries
    assert not re.search("/(numpy|numba|llvmlite|scipy|gtsam)/", libraries)

    (path,) = record_files(tmp_path / "gkcm/records", "probe")
    recorded = {"received": b"", "sent": b""}
    for entry in RecordReader(path):
        recorded[entry.topic] += msgspec.json.decode(entry.payload, type=SerialBytes).data
    # The last exchange may have been under way at the stop.
    for ours, theirs in ((recorded["received"], modem.said), (recorded["sent"], modem.heard)):
        assert ours[: len(theirs)] == theirs[: len(ours)]
        assert abs(len(ours) - len(theirs)) < 30 < len(ours)


def test_a_modem_pings_only_at_depth_and_with_leave(tmp_path):
    keys = f'driver = "micromodem"\nport = "{tmp_path}/port"\ninterval_s = 0.05\nmin_depth_m = 1.0'
    with Modem(tmp_path / "port", lambda _: 300.0) as modem, DeviceDaemon(tmp_path, keys).bind() as daemon:

        def settles(detail, depth, inhibited):
            def has_settled():
                daemon.publish("health", t=0, state="running", inhibited=inhibited)
                daemon.publish("odometry", t=0, x=0, y=0, yaw=0, depth=depth)
                return reports and reports[-1]["state"] == "ok" and reports[-1]["detail"] == detail

            reports = daemon.messages["device"]
            daemon.until(has_settled)

        settles("pings wait for a depth of 1 m (min_depth_m)", 0.2, None)
        assert not modem.heard
        settles("", 1.5, None)
        assert daemon.messages["range"]
        settles("pings wait for an `inhibit` message to allow them", 1.5, True)
        heard = len(modem.heard)
        daemon.reports("ok")
        assert len(modem.heard) == heard


def test_a_bearing_is_levelled_by_the_headings_that_the_filter_passes_on(tmp_path):
    rolled = Pond({"2": 0.01}, VehicleState(roll=0.7))  # it heads east, and the beacon is ahead and below
    head = modems.UsblHead(lambda *_: (9.0, 0.0, 12.0), senses_tilt=False)
    with Terminal(modems.SeaTrac(rolled, speed=20, head=head), tmp_path / "port"):
        keys = f'driver = "seatrac"\nport = "{tmp_path}/port"\nping = "usbl"\ninterval_s = 0.1'
        with DeviceDaemon(tmp_path, keys).bind() as daemon:

            def is_ahead():
                daemon.publish("heading", t=time.monotonic(), yaw=0, pitch=0, roll=0.7)
                return abs(ranges[-1]["azimuth_rad"]) < 0.01

            ranges = daemon.until(lambda: daemon.messages["range"])
            assert ranges[0]["azimuth_rad"] < -0.5
            daemon.until(is_ahead)


def test_the_filter_passes_headings_on_to_whoever_subscribes(rig):
    daemon, client = rig.running()
    with Subscriber(daemon.output, "heading") as subscriber:

        def passed_on():
            client.send([("heading", {"t": time.monotonic(), "yaw": 1.0, "pitch": 0.2, "roll": -0.3})])
            return subscriber.receive(0.05)

        heading = client.until(passed_on)
    assert (heading.yaw, heading.pitch, heading.roll) == (1.0, 0.2, -0.3)


def test_measurements_queue_while_the_filter_is_away_and_the_overflow_is_counted(tmp_path):
    with counting_dvl(tmp_path), DeviceDaemon(tmp_path, dvl_keys(tmp_path), "sender_queue = 50") as daemon:
        daemon.until(lambda: "50 messages wait" in daemon.log)
        daemon.bind()
        poses, reports = daemon.messages["odometry"], daemon.messages["device"]
        daemon.until(lambda: reports and "queue_dropped" in reports[-1]["counts"])
        daemon.process.terminate()
        daemon.process.wait(30)
        counts = daemon.log.splitlines()[-1]
        heard, dropped = (int(re.search(rf" {kind} (\d+)", counts)[1]) for kind in ("pose", "queue_dropped"))
        daemon.until(lambda: len(poses) + dropped == heard)
    xs = [pose["x"] for pose in poses]
    assert xs[:45] == [xs[0] + n for n in range(45)]  # reports take a few of the places
    assert xs == sorted(set(xs))


def test_a_full_disk_costs_the_record_and_no_measurement(tmp_path):
    with counting_dvl(tmp_path), DeviceDaemon(tmp_path, dvl_keys(tmp_path)).bind() as daemon:
        poses, reports = daemon.messages["odometry"], daemon.messages["device"]
        daemon.until(lambda: poses)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, 0))
        daemon.until(lambda: reports and "record_lost" in reports[-1]["counts"])
    assert reports[-1]["state"] == "ok"
    assert poses[-1]["x"] - poses[0]["x"] + 1 == len(poses)
    assert daemon.process.returncode == 0


def test_an_unknown_device_is_refused_with_those_that_there_are(tmp_path, capsys):
    (tmp_path / "gkcm.toml").write_text('[devices.dvl]\ndriver = "pd6"')
    assert main(["device", "dlv", "--config", str(tmp_path / "gkcm.toml")]) == 2
    assert "has no [devices.dlv]; its devices are: dvl" in capsys.readouterr().err
