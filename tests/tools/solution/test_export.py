import csv
import json
import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from scipy.spatial.transform import Rotation

from gkcm.core.errors import InputError
from gkcm.core.geodesy import Origin
from gkcm.onboard.config import load_config
from gkcm.tools.solution.export import (
    write_beacons_csv,
    write_geojson,
    write_navigation_csv,
    write_survey,
    write_track_csv,
    write_tum,
)
from gkcm.tools.solution.result import Beacon, Solution

TRACK = np.array([(t, 10.0 * t, t * t, t / 3 - 3, 20 + t) for t in range(18)])
BEACON = Beacon("a", 300.0, -400.0, None, np.diag([4.0, 9.0, 1.0]), 12, 1.0, 9.0)
FIJI = Origin(-17.0, 179.9995)


def on_earth(x, y):
    end = Geodesic.WGS84.Direct(FIJI.lat, FIJI.lon, math.degrees(math.atan2(x, y)), math.hypot(x, y))
    return pytest.approx([end["lat2"], end["lon2"]], abs=1e-7)


def test_the_exported_tracks_read_back(tmp_path):
    solution = Solution(TRACK, TRACK)
    write_tum(tmp_path / "tum", solution)
    write_track_csv(tmp_path / "csv", solution)
    tum = np.loadtxt(tmp_path / "tum")
    assert tum[:, :4] == pytest.approx(solution.track[:, [0, 1, 2, 4]] * (1, 1, 1, -1), abs=1e-4)
    forward = Rotation.from_quat(tum[:, 4:]).apply([1, 0, 0])
    assert forward[:, 0] + 1j * forward[:, 1] == pytest.approx(np.exp(1j * solution.track[:, 3]), abs=1e-6)
    assert np.loadtxt(tmp_path / "csv", delimiter=",", skiprows=1) == pytest.approx(solution.track, abs=1e-4)


def test_the_navigation_file_has_utc_a_compass_heading_and_sigmas(tmp_path):
    start = datetime(2026, 12, 31, 23, 59, 50, 250_000, UTC)
    solution = Solution(TRACK, TRACK, origin=FIJI, utc_offset_s=start.timestamp())
    solution.axis_sigmas_m, solution.aid_ages_s = np.tile([1.0, 2.0], (18, 1)), np.r_[math.nan, :17]
    write_navigation_csv(tmp_path / "csv", solution)
    header, *rows = csv.reader((tmp_path / "csv").read_text().splitlines())
    assert ",".join(header) == "utc,t,lat,lon,depth,heading_deg,sigma_east_m,sigma_north_m,aid_age_s"
    assert rows[0][0] == "2026-12-31T23:59:50.250Z" and [row[-1] for row in rows[:3]] == [
        "",
        "0.000",
        "1.000",
    ]
    for (utc, *cells, _), (t, x, y, yaw, depth) in zip(rows, TRACK, strict=True):
        time, lat, lon, *others, heading, east, north = map(float, cells)
        assert datetime.fromisoformat(utc) == start + timedelta(seconds=t) and [lat, lon] == on_earth(x, y)
        assert (time, *others, east, north) == (t, depth, 1, 2) and 0 <= heading < 360
        assert math.sin(math.radians(heading)) == pytest.approx(math.cos(yaw), abs=1e-4)
        assert math.cos(math.radians(heading)) == pytest.approx(math.sin(yaw), abs=1e-4)


def test_a_beacons_name_is_never_a_formula(tmp_path):
    names = ["=1+1", " @SUM(A1)", "-2", "+2", "\t=1", "a\r\n=1", "a;=1", 'a;"=1', "\uff1d1", 'n,"ö"']
    beacons = [BEACON._replace(name=name) for name in names]
    write_beacons_csv(tmp_path / "csv", Solution(TRACK, TRACK, beacons))
    lines = (tmp_path / "csv").read_text(encoding="utf-8").splitlines()
    rows = list(csv.DictReader(lines))
    assert [rows[0]["beacon"], rows[-1]["beacon"]] == ["'=1+1", names[-1]] and len(rows) == len(names)
    assert float(rows[0]["x"]) == pytest.approx(beacons[0].x, abs=1e-4) and rows[0]["depth"] == ""
    texts = [row["beacon"] for row in rows] + [
        cell for row in csv.reader(lines, delimiter=";") for cell in row
    ]
    assert not any(text.lstrip().startswith(tuple("=+-@\uff1d")) for text in texts)


def test_latitude_and_longitude_are_the_last_columns(tmp_path):
    for write in (write_track_csv, write_beacons_csv):
        write(tmp_path / "csv", Solution(TRACK, TRACK, [BEACON], origin=FIJI))
        for row in csv.DictReader((tmp_path / "csv").read_text().splitlines()):
            assert list(row)[-2:] == ["lat", "lon"]
            assert [float(row["lat"]), float(row["lon"])] == on_earth(float(row["x"]), float(row["y"]))


def test_geojson_cuts_the_track_at_the_date_line(tmp_path):
    write_geojson(
        tmp_path / "json",
        Solution(TRACK, TRACK, [BEACON], sigmas_m=np.ones(18), origin=FIJI, utc_offset_s=86_400),
    )
    track, beacon = json.loads((tmp_path / "json").read_text())["features"]
    west, east = track["geometry"]["coordinates"]
    assert (west[-1][0], east[0][0]) == (180, -180) and west[-2][1] < west[-1][1] == east[0][1] < east[1][1]
    assert [point[::-1] for point in west[:-1] + east[1:]] == [on_earth(x, y) for x, y in TRACK[:, 1:3]]
    assert (
        beacon["geometry"]["coordinates"][::-1] == on_earth(300, -400) and beacon["properties"]["name"] == "a"
    )
    times = track["properties"]["coordinateProperties"]["times"]
    assert list(map(len, times)) == [len(west), len(east)] and times[0][-1] == times[1][0]
    assert times[1][-1] == track["properties"]["last_utc"] == "1970-01-02T00:00:17.000Z"
    assert (
        beacon["properties"]["first_utc"] == "1970-01-02T00:00:01.000Z"
        and beacon["properties"]["sigma_m"] == 3
    )
    with pytest.raises(InputError, match=r"not on the Earth.*\[frame\]"):
        write_geojson(tmp_path / "json", Solution(TRACK, TRACK))


@pytest.mark.parametrize("origin", [None, FIJI])
def test_the_survey_opens_as_a_configuration(tmp_path, origin):
    odd = BEACON._replace(name='n."ö"\n\x7f\U0001f41f', depth=90.0)
    vague = BEACON._replace(name="vague", depth=90.0, covariance=np.eye(3) * 100)
    write_survey(
        tmp_path / "toml", Solution(TRACK, TRACK, [BEACON._replace(x=0), BEACON, odd, vague], origin=origin)
    )
    known = load_config(tmp_path / "toml").beacons
    assert {name: each.depth_m for name, each in known.items()} == {"a": None, odd.name: 90, "vague": None}
    last = known["a"]
    assert last.sigma_m == 3
    assert [last.lat, last.lon] == on_earth(300, -400) if origin else (last.x, last.y) == (300, -400)
