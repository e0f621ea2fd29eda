import json
import os
import re
import subprocess

import pytest

from gkcm.onboard.service.notify import spawn
from gkcm.onboard.service.supervisor import GKCM
from gkcm.tools.cli import main
from gkcm.tools.simulation.dive import Dive
from support.vehicle import COLD_START_S, descendants, eventually, is_alive


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The demo's home, temporary folder and working directory."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    for name in ("TMPDIR", "XDG_STATE_HOME"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.chdir(folder)
    return folder


def test_the_demo_keeps_true_ranges_and_no_false_one_and_its_log_replays_alike(tmp_path, scratch):
    log, verdicts = tmp_path / "dive.csv", tmp_path / "verdicts.jsonl"
    result = subprocess.run(
        [*GKCM, "demo", "--save-log", log], capture_output=True, text=True, timeout=COLD_START_S
    )
    assert (result.returncode, result.stderr) == (0, "")
    summary = re.search(r"Kept (\d+) of (\d+) true ranges and (\d+) of (\d+) false ones", result.stdout)
    true_kept, true, false_kept, false = map(int, summary.groups())
    assert true_kept >= 0.85 * true > 100
    assert false_kept == 0 < 50 < false
    assert len(re.findall(r"(?m) true +kept$", result.stdout)) == true_kept
    assert int(re.search(r"Dead reckoning ended (\d+) m from the truth", result.stdout)[1]) > 20
    assert not os.listdir(scratch)

    assert main(["replay", str(log), "--verdicts", str(verdicts)]) == 0
    dive, lines = Dive(), map(json.loads, verdicts.read_text().splitlines())
    kept = [line for line in lines if line["verdict"] == "accepted"]
    # A busy computer slows the demo's dive but not its modem, so the log may have fewer pings.
    assert len(kept) >= 0.85 * sum(ping.is_true for ping in dive.pings)
    for each in kept:  # A near miss may be accepted, but only with a sigma that allows for it.
        assert abs(each["range_m"] - dive.distance_m(each["beacon"], each["t"])) < max(3, 3 * each["sigma_m"])


def test_a_demo_that_is_stopped_leaves_no_process_and_no_file(scratch):
    with spawn([*GKCM, "demo"], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as demo:
        eventually(lambda: len(descendants(demo.pid)) >= 4)
        daemons = descendants(demo.pid)
        demo.terminate()
        assert (demo.wait(30), demo.stderr.read()) == (130, b"")
    eventually(lambda: not any(map(is_alive, daemons)))
    assert not os.listdir(scratch)


def test_the_log_never_overwrites_another_file(tmp_path, capsys):
    (tmp_path / "dive.csv").write_text("a real dive")
    assert main(["demo", "--save-log", str(tmp_path / "dive.csv")]) == 2
    assert "exists and is not this dive" in capsys.readouterr().err
    assert (tmp_path / "dive.csv").read_text() == "a real dive"
