"""`gkcm bridge` as a process, with the test in the places of the navigator and of the filter."""

import contextlib
import time

import pynmea2
import zmq
from pytest import approx

from gkcm.onboard.messages import encode
from gkcm.tools.cli import main
from support.moosdb import MoosDb
from support.stacks import Autopilot, Listener, pose, x_y
from support.vehicle import Running, free_endpoints


def test_it_sends_the_position_while_poses_come_and_says_why_when_they_stop(tmp_path):
    inputs, poses = free_endpoints(2)
    with Listener() as plotter, zmq.Context() as context, context.socket(zmq.PUB) as navigator:
        navigator.bind(poses)
        (tmp_path / "gkcm.toml").write_text(
            f'[bus]\ninput = "{inputs}"\n[navigator]\noutput = "{poses}"\n'
            f'[bridges.plotter]\nkind = "nmea"\nport = "{plotter.port}"\nstale_s = 0.5\nsentences = ["GGA"]'
        )
        arguments = ["bridge", "plotter", "--config", tmp_path / "gkcm.toml"]
        with Running(tmp_path, arguments, zmq.PULL, inputs) as daemon:
            daemon._socket.bind(inputs)
            reports = daemon.messages["device"]

            def feed():
                navigator.send_multipart([b"pose", encode(pose(time.monotonic(), vx=0.0, vy=0.0))])
                navigator.send_multipart([b"pose", encode(pose(time.monotonic(), yaw=float("nan")))])
                return plotter.datagrams()

            gga = pynmea2.parse(daemon.until(feed)[0].decode())
            assert x_y(gga.latitude, gga.longitude) == approx((300, -200), abs=0.02)
            daemon.until(lambda: reports and "s old" in reports[-1]["detail"])
            assert (reports[-1]["device"], reports[-1]["state"]) == ("plotter", "late")
            assert reports[-1]["counts"]["bad_pose"] > 0
        assert daemon.process.returncode == 0


def test_a_bridge_that_is_started_again_remembers_that_its_stack_has_the_worlds_frame(tmp_path):
    """The configuration ties nothing to the world, as when only fixes do."""
    inputs, output, poses = free_endpoints(3)

    def integrity_after(**changes):
        posted = db.got("GKCM_INTEGRITY")
        with Running(tmp_path, ["bridge", "moos", "--config", config], zmq.PULL, inputs) as daemon:
            daemon._socket.bind(inputs)

            def has_judged():
                navigator.send_multipart([b"pose", encode(pose(time.monotonic(), **changes))])
                db.serve()
                counts = daemon.messages["device"][-1]["counts"] if daemon.messages["device"] else {}
                return ("position" in counts or "pose_withheld" in counts) and db.client and posted

            daemon.until(has_judged)
            return db.got("GKCM_INTEGRITY")[-1].value

    with MoosDb() as db, zmq.Context() as context, context.socket(zmq.PUB) as navigator:
        navigator.bind(poses)
        (config := tmp_path / "gkcm.toml").write_text(
            f'[bus]\ninput = "{inputs}"\noutput = "{output}"\n[navigator]\noutput = "{poses}"\n'
            f'[bridges.moos]\nkind = "moos"\nport = "{db.port}"'
        )
        assert integrity_after(frame="a/0") == "unchecked"
        assert integrity_after(frame="b/-1", start_lost=True, x=0.0) == "none"
        assert min(each.value for each in db.got("GKCM_X")) > 299


def test_a_new_cause_is_logged_though_the_state_is_the_same(tmp_path):
    inputs, output, poses = free_endpoints(3)
    (tmp_path / "setup.bash").write_text("sleep 0.5; exit")
    (tmp_path / "gkcm.toml").write_text(
        f'[bus]\ninput = "{inputs}"\noutput = "{output}"\n[navigator]\noutput = "{poses}"\n'
        f'[bridges.ros]\nkind = "ros2"\nsetup = ["{tmp_path}/setup.bash"]'
    )
    with Running(tmp_path, ["bridge", "ros", "--config", tmp_path / "gkcm.toml"], zmq.PULL, inputs) as daemon:
        daemon.until(lambda: "no_port: the node has ended" in daemon.log)


def test_gkcm_check_has_a_line_for_each_bridge_and_sends_no_position(tmp_path, capsys):
    with contextlib.ExitStack() as stack:
        plotter, autopilot = stack.enter_context(Listener()), stack.enter_context(Autopilot())
        (tmp_path / "gkcm.toml").write_text(
            f'[bridges.plotter]\nkind = "nmea"\nport = "{plotter.port}"\n'
            f'[bridges.sub]\nkind = "mavlink"\nport = "{autopilot.port}"\n'
            f'[bridges.ros]\nkind = "ros2"\nsetup = ["{tmp_path}/setup.bash"]\n'
        )
        assert main(["check", "--config", str(tmp_path / "gkcm.toml"), "--seconds", "0.5"]) == 1
        assert not plotter.datagrams() and not autopilot.got("GPS_INPUT")
    said = capsys.readouterr().out
    assert "plotter: ok (nmea bridge)" in said
    assert f"sub: silent: no bytes come on {autopilot.port}" in said
    assert "setup.bash, in `setup`, cannot be read" in said
    assert "Not ready: sub (silent), ros (no_port)." in said
