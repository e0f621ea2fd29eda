import csv
import json
import math
from datetime import datetime

import pytest
from geographiclib.geodesic import Geodesic

from gkcm.onboard.config import load_config
from gkcm.tools.cli import main
from support.logs import dive, table


def test_a_ships_survey_comes_out_on_the_earth_in_every_form(tmp_path, capsys):
    lines = ["t,lat,lon,depth,range_a"]
    for t in range(0, 900, 10):
        at = Geodesic.WGS84.Direct(60, 5, t / 2, 200 + t / 5)
        lines.append(
            f"{t},{at['lat2']:.8f},{at['lon2']:.8f},0,{math.hypot(200 + t / 5, 150) + 0.3 * math.sin(t):.2f}"
        )
    (tmp_path / "log.csv").write_text("\n".join(lines))
    flags = [
        each
        for name in ("beacons", "geojson", "survey", "poses", "report")
        for each in (f"--{name}", tmp_path / name)
    ]
    assert main(["replay", *map(str, [tmp_path / "log.csv", "--satellite-track", *flags])]) == 0

    (row,) = csv.DictReader((tmp_path / "beacons").read_text().splitlines())
    lat, lon, known = float(row["lat"]), float(row["lon"]), load_config(tmp_path / "survey").beacons["a"]
    assert Geodesic.WGS84.Inverse(60, 5, lat, lon)["s12"] < 2 and (known.lat, known.lon) == (lat, lon)
    assert f"(sigma {known.sigma_m:.2f} m)" in capsys.readouterr().out
    assert 3 <= known.sigma_m < 5 and float(row["depth"]) == pytest.approx(150, abs=8)
    assert json.loads((tmp_path / "geojson").read_text())["features"][1]["geometry"]["coordinates"] == [
        lon,
        lat,
    ]
    assert f"{lat:.8f}"[:-2] in (tmp_path / "report").read_text()
    poses = [json.loads(line) for line in (tmp_path / "poses").read_text().splitlines()]
    assert [pose["t"] for pose in poses] == list(range(0, 900, 10))
    assert Geodesic.WGS84.Inverse(poses[-1]["lat"], poses[-1]["lon"], at["lat2"], at["lon2"])["s12"] < 10


@pytest.mark.parametrize(
    ("first_t", "flags", "first_utc"),
    [
        (50, [], ""),
        (50, ["--start-utc", "2026-06-15T10:00:00+02:00"], "2026-06-15T08:00:00.000Z"),
        (1.7e9, [], "2023-11-14T22:13:20.000Z"),
    ],
)
def test_utc_comes_from_the_log_or_the_user_or_else_is_asked_for(tmp_path, capsys, first_t, flags, first_utc):
    (tmp_path / "log.csv").write_text(table([(t + first_t, *rest) for t, *rest in dive(20)]))
    outputs = ["--navigation", tmp_path / "csv", "--poses", tmp_path / "poses"]
    assert main(["replay", *map(str, [tmp_path / "log.csv", *outputs, *flags])]) == 0
    first = next(csv.DictReader((tmp_path / "csv").read_text().splitlines()))
    assert (first["utc"], float(first["t"]), first["lat"]) == (first_utc, first_t, "")
    said, pose = capsys.readouterr().out, json.loads((tmp_path / "poses").read_text().splitlines()[0])
    assert ("--start-utc" in said) == (not first_utc) and "has no lat or lon" in said
    assert pose.get("utc_s") == (datetime.fromisoformat(first_utc).timestamp() if first_utc else None)


@pytest.mark.parametrize(
    "flags", [["--start-utc", "noon"], ["--satellite-sigma", "0"], ["--satellite-sigma", "nan"]]
)
def test_a_bad_time_or_sigma_is_refused_by_its_flag(capsys, flags):
    with pytest.raises(SystemExit):
        main(["replay", "log.csv", *flags])
    assert f"{flags[0]}: takes" in capsys.readouterr().err


def test_the_bar_starts_only_once_the_kernels_are_compiled(tmp_path, monkeypatch):
    events = []
    monkeypatch.setattr("gkcm.core.stream.compile_kernels", lambda: events.append("compiled"))
    monkeypatch.setattr("gkcm.tools.replay.command.progress", lambda items, _: events.append("bar") or items)
    (tmp_path / "log.csv").write_text(table(dive(5)))
    assert main(["replay", str(tmp_path / "log.csv")]) == 0 and events == ["compiled", "bar"]
