import functools
import math
import os
import re
import select
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from gkcm.tools.cli import main
from gkcm.tools.commands import monitor
from support import bus
from support.bus import DEADLINE_S

rig, lossy = bus.rig, bus.lossy


def test_it_shows_the_position_of_a_running_vehicle(rig, capsys):
    daemon, client = rig.running()
    config, done = ["--config", str(daemon.config)], threading.Event()

    def stand_still():
        while not done.wait(0.05):
            client.send([("odometry", {"t": time.monotonic(), "x": 12, "y": -3, "yaw": 0})])

    def shown():
        assert main(["monitor", "--once", *config]) == 0
        return re.search(r"position unchecked: .* never aided\n  x 12.0 m, y -3.0 m", capsys.readouterr().out)

    with ThreadPoolExecutor() as pool:
        pool.submit(stand_still)
        try:
            assert bus.wait_until(shown, "a position")
        finally:
            done.set()


def test_it_shows_a_beacon_in_the_vehicles_frame_and_not_the_odometrys(rig, capsys):
    daemon, client = rig.running()
    for t in range(120):  # a circle, whose fixes put the odometry's 0, 0 at 30, -20
        x, y = 50 * math.cos(t / 20), 50 * math.sin(t / 20)
        pose = {"t": t, "x": x, "y": y, "yaw": t / 20 + math.pi / 2}
        heard = {"t": t, "beacon": "north", "range_m": math.dist((x, y), (10, 150))}
        client.send([("odometry", pose), ("fix", {"t": t, "x": x + 30, "y": y - 20}), ("range", heard)])

    def place():
        assert main(["monitor", "--once", "--config", str(daemon.config)]) == 0
        return re.search(r"north +tracking +120 .* (\S+), (\S+)\n", capsys.readouterr().out)

    assert [*map(float, bus.wait_until(place, "a beacon").groups())] == pytest.approx([40, 130], abs=5)


def test_it_redraws_on_a_terminal_until_interrupted(lossy):
    ours, its = os.openpty()
    command = [sys.executable, "-m", "gkcm.tools.cli", "monitor", "--endpoint", lossy.output]
    # A shell ignores SIGINT for a job in the background, and its children would inherit that.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    with (
        open(ours, "rb", buffering=0) as screen,
        subprocess.Popen(command, stdout=its, preexec_fn=heed) as process,
    ):
        try:
            for count in (0, 3):
                lossy.inliers(count)
                seen = b""
                while b"%d inliers" % count not in seen:
                    assert select.select([screen], [], [], DEADLINE_S)[0]
                    seen += screen.read(4096)
            assert b"\x1b[H" in seen
            process.send_signal(signal.SIGINT)
            assert process.wait(DEADLINE_S) == 0
        finally:
            process.kill()
            os.close(its)


def test_once_says_when_no_filter_answers(rig, capsys, monkeypatch):
    monkeypatch.setattr(monitor, "_ONCE_WAIT_S", 0.05)
    assert main(["monitor", "--once", "--endpoint", f"ipc://{rig.sockets}/nobody"]) == 2
    assert "is the filter running?" in capsys.readouterr().err
