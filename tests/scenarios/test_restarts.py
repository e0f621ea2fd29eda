"""A start is known only once: the filter's real process through restarts, upgrades and new dives."""

import shutil
from pathlib import Path

import pytest

from gkcm.onboard.config import load_config
from gkcm.onboard.filter.pipeline import filter_settings
from gkcm.onboard.recording import checkpoint
from gkcm.onboard.recording.dive_mark import DiveMark
from gkcm.onboard.recording.playback import Playback
from gkcm.onboard.service import supervisor
from gkcm.tools.cli import main
from support import bus
from support.bus import circling

rig = bus.rig

START = "[frame]\nlat = 41.5\nlon = -70.7\nstart_sigma_m = 3.0\n"
A_BOOT = """
from gkcm.onboard.recording import checkpoint
checkpoint.boot_id = lambda: "a boot"
"""


def health_after(client, messages):
    client.send(messages)
    return client.health(lambda health: health["pose"] and health["pose"]["t"] == messages[-1][1]["t"])


def is_lost(health):
    pose, advice = health["pose"], " ".join(health["advice"])
    return "lat" not in pose and pose["covariance"][0][0] > 1e6 and "gkcm new-dive" in advice


def test_the_start_holds_once_and_again_only_for_a_new_dive(rig, capsys):
    (rig.folder / "cast.vel").write_text("FTP NEW 2\n0 1520\n20 1510\n")
    daemon, client = rig.running(f'{START}[acoustics]\nsound_profile = "cast.vel"\n')
    first = health_after(client, [(topic, fields | {"depth": 60}) for topic, fields in circling(5, 1.79e9)])
    assert (first["pose"]["lat"], first["pose"]["utc_s"]) == (pytest.approx(41.5, abs=1e-3), 1.79e9 + 4)
    assert "ends at 20 m, and the vehicle reaches 60 m" in " ".join(first["advice"])
    assert daemon.stop() == 0

    shutil.rmtree(rig.folder / "tmp")  # as a reboot does
    (rig.folder / "tmp").mkdir()
    daemon.config.write_text(daemon.config.read_text() + "range_sigma_m = 2.0\n")
    daemon.start()
    assert is_lost(health_after(client, circling(3, 100)))
    fix = ("fix", {"t": 102, "x": 700.0, "y": 0.0, "sigma_m": 1.0})
    placed = health_after(client, [fix, *circling(60, 100)[6:]])
    assert placed["pose"]["x"] > 500 and not is_lost(placed)

    assert main(["new-dive", "--config", str(daemon.config)]) == 0
    again = health_after(client, circling(3, 200))
    assert again["session"] in capsys.readouterr().out and again["pose"]["x"] == pytest.approx(50, abs=1)
    assert "lat" in again["pose"] and not again["advice"]
    assert daemon.stop() == 0

    (rig.folder / "cast.vel").unlink()
    playback = Playback(daemon.records)
    lost = dict.fromkeys((playback.session, playback.start_lost) for _ in playback)
    assert [is_lost for _, is_lost in lost] == [False, True, False]
    assert playback.repeated > 68 and not playback.differing
    assert playback.config.sound_profile == ((0, 1520), (20, 1510))


def test_an_upgrade_in_mid_dive_keeps_the_beacons_and_the_place_on_the_earth(rig):
    """Engine 2 left this checkpoint after `circling(100)`. Never write it again."""
    daemon = rig.filter(f'{START}[checkpoint]\ndirectory = "."\nmax_age_s = 1e7\n')
    (rig.folder / "sitecustomize.py").write_text(A_BOOT)
    daemon.environment["PYTHONPATH"] = str(rig.folder)
    config = load_config(daemon.config)
    instance = checkpoint.instance_of(daemon.config, config.bus)
    path = checkpoint.Checkpoint(config.checkpoint, instance, filter_settings(config)).path
    shutil.copy(Path(__file__).with_name("engine_2.checkpoint"), path)
    client, messages = rig.client(daemon.start()), circling(110)
    health, last = health_after(client, messages[200:]), messages[-2][1]
    assert health["counts"] == {"resumes": 1} and health["beacons"]["north"]["accepted"] >= 85
    assert (health["pose"]["x"], health["pose"]["y"]) == pytest.approx((last["x"], last["y"]), abs=3)
    assert health["pose"]["lat"] == pytest.approx(41.5, abs=1e-3)

    daemon.kill()
    path.write_bytes(b"damaged")
    DiveMark(config.checkpoint, daemon.config).path.unlink()  # as an earlier release made none
    daemon.start()
    assert is_lost(health_after(client, circling(3, 200)))


def test_run_forgets_the_dive_before_only_when_it_is_told_to(tmp_path, monkeypatch):
    path, commands = tmp_path / "gkcm.toml", []
    path.write_text('[checkpoint]\ndirectory = "."')
    config = load_config(path)
    killed = checkpoint.Checkpoint(config.checkpoint, checkpoint.instance_of(path, config.bus), None)
    killed.path.touch()
    DiveMark(config.checkpoint, path).make()
    monkeypatch.setattr(supervisor, "supervise", lambda daemons: commands.extend(daemons[0].command))
    assert main(["run", "--config", str(path)]) == 0 and len(list(tmp_path.iterdir())) == 3
    assert main(["run", "--config", str(path), "--new-dive"]) == 0 and list(tmp_path.iterdir()) == [path]
    assert "filter" in commands and "--new-dive" not in commands
