"""The commands of the manual's page "A sea trial", with their results held against the simulator's truth."""

import csv
import json
import math
import re
import shlex
import statistics
import subprocess
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from gkcm.onboard.config import load_config
from gkcm.tools.cli import main
from gkcm.tools.simulation.dive import place_of
from gkcm.tools.simulation.looks import MISLED_SIGMAS
from gkcm.tools.simulation.sea_trial import BEACONS, DIVE_UTC, SeaTrial
from gkcm.tools.solution.result import widest_sigma

PAGE = (Path(__file__).parents[2] / "docs" / "sea-trial.md").read_text(encoding="utf-8")
COMMAND = re.compile(r"^.*<<'END'\n(?:.*\n)*?END$|^.+$", re.MULTILINE)


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def run_the_page(monkeypatch, capsys):
    """What each replay printed. `gkcm` runs in this process, which saves loading the filter each time."""
    printed = []
    for command in COMMAND.findall("".join(blocks("sh")).replace("\\\n", "")):
        if command.startswith("gkcm "):
            assert main(shlex.split(command)[1:]) == 0, command
            printed += [capsys.readouterr().out] * command.startswith("gkcm replay")
        elif command.startswith("cd "):
            monkeypatch.chdir(command.removeprefix("cd "))
        else:
            subprocess.run(["sh", "-ec", command], check=True)
    return printed


def test_a_new_user_can_follow_the_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    surveying, diving, swapped, handing_over = run_the_page(monkeypatch, capsys)
    dive = SeaTrial().dive
    assert "advice" not in surveying + diving + handing_over
    assert re.search("advice: .*swap", swapped)

    survey = load_config(Path("vehicle.toml")).beacons
    assert survey.keys() == BEACONS.keys()
    for name, found in survey.items():
        assert abs(place_of(found.lat, found.lon) - BEACONS[name].place) < 3 * found.sigma_m < 3
        assert found.depth_m == pytest.approx(BEACONS[name].depth_m, abs=2)

    poses = [json.loads(line) for line in Path("poses.jsonl").read_text().splitlines()]
    at_depth = [pose for pose in poses if pose["depth"] > 90]
    sigmas_m = widest_sigma(np.array([pose["covariance"] for pose in at_depth]))
    for pose, sigma_m in zip(at_depth, sigmas_m, strict=True):
        true = dive.truth(pose["utc_s"] - DIVE_UTC.timestamp())[0]
        assert abs(place_of(pose["lat"], pose["lon"]) - true) < MISLED_SIGMAS * sigma_m
    assert np.median(sigmas_m) < 3
    assert statistics.fmean(pose.get("integrity") == "ok" for pose in at_depth) > 0.8

    rows = list(csv.DictReader(Path("navigation.csv").read_text().splitlines()))
    assert len(rows) == len(dive.poses)
    for row in rows:
        true = dive.truth((datetime.fromisoformat(row["utc"]) - DIVE_UTC).total_seconds())[0]
        sigma_m = math.hypot(float(row["sigma_east_m"]), float(row["sigma_north_m"]))
        assert abs(place_of(float(row["lat"]), float(row["lon"])) - true) < 4 * sigma_m < 20
    assert len(json.loads(Path("dive.geojson").read_text())["features"]) == 1 + len(BEACONS)

    pytest.importorskip("pandas")
    (code,), names = blocks("python"), {}
    exec(code, names)
    assert list(names["placed"]["depth"]) == [95, 95]
