import math
import sys

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from msgspec.structs import replace

from gkcm.core.measurements import Fix, Odometry, Outcome, Range, Verdict
from gkcm.core.settings import BeaconSettings, FilterSettings, FrameSettings
from gkcm.onboard.config import load_config
from gkcm.tools.bench.outliers import inject
from gkcm.tools.cli import main
from gkcm.tools.logs import read_log
from gkcm.tools.solution.placement import MIRRORED, TOO_FEW
from gkcm.tools.solution.result import aligned, rms
from gkcm.tools.solution.solve import accepted_ranges, solve
from support.navigation import BEACONS, clean_dive, distance_errors, guided, new_frame, solved, solved_log
from support.sea import lawnmower, legs

DEEP = {name: (x, y, 90.0) for name, (x, y, _) in BEACONS.items()}
KNOWN_START = FrameSettings(start_sigma_m=1, heading_sigma_rad=0.01)


def places(solution):
    return {beacon.name: (beacon.x, beacon.y) for beacon in solution.beacons}


def track_error_m(table, dive):
    truth = np.array(dive.truth)
    return rms(aligned(table[:, 1] + 1j * table[:, 2], truth) - truth)


@pytest.fixture(scope="module")
def plain():
    dive = clean_dive(lawnmower(3, 100))
    return dive, solved(dive)


def test_utm_coordinates_and_unix_times_change_nothing(plain):
    near = plain[1]
    moved = clean_dive(lawnmower(3, 100), odometry=new_frame(0, 5e5 + 6e6j))
    moved.inputs = [replace(each, t=each.t + 1.7e9) for each in moved.inputs]
    far = solved(moved)
    assert far.track[:, 1:3] - (5e5, 6e6) == pytest.approx(near.track[:, 1:3], abs=0.02)
    assert far.beacons[0].sigma_m == pytest.approx(near.beacons[0].sigma_m, rel=0.01)


def test_slant_ranges_through_a_lever_arm_give_the_beacons_depths():
    dive = clean_dive(beacons=DEEP, depth=lambda t: 25 + 20 * math.sin(t / 50), lever=4 - 2j, sigma_m=0.3)
    solution = solved(dive, filter=FilterSettings(transducer_offset_m=(4, 2, 0)))
    assert rms(list(solution.residuals_m.values())) < 0.4
    assert distance_errors(places(solution), DEEP).max() < 1
    assert [beacon.depth for beacon in solution.beacons] == pytest.approx([90] * 3, abs=3)


def test_beacons_are_put_below_a_vehicle_that_holds_its_depth_and_not_in_the_air():
    solution = solved(clean_dive(beacons=DEEP, depth=lambda t: 5 + 0.05 * math.sin(t)))
    assert [beacon.depth for beacon in solution.beacons] == pytest.approx([90] * 3, abs=8)


@pytest.mark.parametrize("dives_m", [0, 25])
def test_a_depths_sigma_allows_for_above_and_below_until_the_vehicle_changes_depth(dives_m):
    shallow = {name: (x, y, 10.0) for name, (x, y, _) in BEACONS.items()}
    dive = clean_dive(beacons=shallow, depth=lambda t: 70 + dives_m * math.sin(t / 50), sigma_m=0.3)
    beacons = solved(dive).beacons
    assert len(beacons) == 3
    for beacon in beacons:
        sigma_m = math.sqrt(beacon.covariance[2, 2])
        assert abs(beacon.depth - 10) < 3 * sigma_m and (sigma_m < 5) == bool(dives_m)


def test_a_given_depth_is_held():
    known = dict.fromkeys(DEEP, BeaconSettings(depth_m=90))
    solution = solved(clean_dive(beacons=DEEP, depth=lambda t: 20.0), beacons=known)
    assert [beacon.depth for beacon in solution.beacons] == pytest.approx([90] * 3, abs=0.1)
    assert distance_errors(places(solution), DEEP).max() < 1


def test_a_log_without_depth_is_flat_unless_its_ranges_say_otherwise(plain):
    assert [beacon.depth for beacon in plain[1].beacons] == [None] * 3
    solution = solved(clean_dive(beacons=DEEP))
    assert [abs(beacon.depth) for beacon in solution.beacons] == pytest.approx([90] * 3, abs=8)


def test_a_survey_settles_the_mirror_of_a_straight_leg():
    dive = clean_dive(legs((300, 1.5, 0)), {"a": (200.0, -150.0, 0.0)})
    assert solved(dive).left_out == {"a": MIRRORED}
    surveyed = solved(dive, beacons={"a": BeaconSettings(x=200, y=-150, depth_m=0)})
    assert places(surveyed)["a"] == pytest.approx((200, -150), abs=2)


def surveys(**shifts):
    return {
        name: BeaconSettings(x=x + shifts.get(name, 0), y=y, depth_m=0, sigma_m=0.5)
        for name, (x, y, _) in BEACONS.items()
    }


def world_errors_m(solution, dive):
    return abs(solution.track[:, 1] + 1j * solution.track[:, 2] - dive.truth)


@pytest.mark.parametrize(("shift", "turn", "notes"), [(24 + 18j, 0.03, 0), (900j, 1.0, 2)])
def test_surveys_that_agree_outvote_the_start(shift, turn, notes):
    dive = clean_dive(odometry=new_frame(0, shift, turn))
    solution = solved(dive, beacons=surveys())
    assert rms(world_errors_m(solution, dive)) < min(1.5, 2 * rms(solution.sigmas_m))
    assert [note.split(" is overruled")[0] for note in solution.notes] == ["the start", "the first heading"][
        :notes
    ]


@pytest.mark.parametrize(("name", "shift_m"), [("a", 100), ("b", 25)])
def test_a_lone_dissenting_survey_is_overruled_and_reported(name, shift_m):
    dive = clean_dive(beacons=BEACONS | {"d": (300.0, 300.0, 0.0)}, odometry=new_frame(0, 24 + 18j))
    solution = solved(
        dive, beacons=surveys(**{name: shift_m}) | {"d": BeaconSettings(x=300, y=300, sigma_m=0.5)}
    )
    assert rms(world_errors_m(solution, dive)) < 1.5
    (note,) = solution.notes
    assert note.startswith(f"beacon '{name}' lies") and float(note.split()[3]) == pytest.approx(
        shift_m, abs=3
    )


def test_a_source_that_reports_its_place_puts_the_track_in_its_frame():
    ship = {"ship": lambda t: (150 + 200 * math.cos(t / 90), 200 * math.sin(t / 90), 0.0)}
    dive = clean_dive(beacons=ship, reports=True, depth=lambda t: 100.0, odometry=new_frame(0, 24 + 18j))
    solution = solved(dive)
    assert rms(world_errors_m(solution, dive)) < min(4, 2 * rms(solution.sigmas_m)) and not solution.beacons


@pytest.mark.parametrize(("lat", "lon"), [(85.0, 20.0), (-17.0, 179.9995)])
def test_fixes_at_both_ends_put_the_track_and_the_beacons_on_the_earth(lat, lon):
    def on_earth(place):
        end = Geodesic.WGS84.Direct(lat, lon, 90 - np.angle(place, deg=True), abs(place))
        return end["lat2"], end["lon2"]

    def off_m(x, y, true):
        return Geodesic.WGS84.Inverse(*solution.origin.to_lat_lon(x, y), *on_earth(true))["s12"]

    dive, rng = (
        clean_dive(lawnmower(6, 100), odometry=new_frame(0, 700 - 300j, 0.04)),
        np.random.default_rng(0),
    )
    for t in (*range(120), *range(720, 840)):
        error = complex(*rng.normal(0, 1, 2)) + (1.5 if t < 120 else -1j) + 80 * (720 <= t < 726)
        dive.inputs.append(Fix(float(t), *on_earth(dive.truth[t] + error), sigma_m=2.0))
    dive.inputs.sort(key=lambda each: each.t)
    solution = solved(dive)
    for t in range(0, 840, 20):
        assert off_m(*solution.track[t, 1:3], dive.truth[t]) < 2 * solution.sigmas_m[t] < 10
    assert len(solution.beacons) == 3 and solution.notes == ["while solving: wild fixes (3)"]
    for beacon in solution.beacons:
        assert off_m(beacon.x, beacon.y, complex(*BEACONS[beacon.name][:2])) < 2 * beacon.sigma_m < 12


def test_the_sound_speed_and_a_drifting_clock_are_found():
    dive = clean_dive(lawnmower(6, 100), scale=1500 / 1480, sigma_m=0.3)
    dive.inputs = [
        replace(m, range_m=m.range_m + 0.01 * m.t) if isinstance(m, Range) else m for m in dive.inputs
    ]
    solution = solved(dive, beacons=surveys())
    speed_mps, sigma_mps = solution.sound_speed_mps
    assert abs(speed_mps - 1480) < 2 * sigma_mps < 10 and rms(world_errors_m(solution, dive)) < 1


def test_a_wrong_sound_speed_does_not_move_a_deep_beacon(shared):
    log, config = read_log(shared / "faults/sound_speed.csv"), load_config(shared / "faults/sound_speed.toml")
    guide, verdicts, ranges = guided([each for each, _ in log.inputs], beacons=config.beacons)
    (beacon,) = solve(guide, accepted_ranges(ranges, verdicts)).beacons
    assert math.dist((beacon.x, beacon.y), (60, 70)) < beacon.sigma_m < 10


def test_a_survey_that_is_far_wrong_is_overruled():
    solution = solved(clean_dive(), beacons={"a": BeaconSettings(x=60, y=330)}, frame=KNOWN_START)
    assert math.dist(places(solution)["a"], (60, 230)) < 10


@pytest.mark.parametrize("known", [{}, surveys()], ids=["unsurveyed", "surveyed"])
def test_a_dragged_beacon_is_given_for_each_place(known):
    dragged = BEACONS | {"a": lambda t: (60.0, 230.0 if t < 400 else 280.0, 0.0)}
    dive = clean_dive(lawnmower(6, 100), dragged)
    solution = solved(dive, beacons=known)
    before, after = (beacon for beacon in solution.beacons if beacon.name == "a")
    assert math.dist(before[1:3], after[1:3]) == pytest.approx(50, abs=2) and after.first_t == 400
    assert track_error_m(solution.track, dive) < 1


def test_false_ranges_that_were_accepted_do_not_drag_the_track(plain):
    dive, rng = plain[0], np.random.default_rng(0)
    guide, _, ranges = guided(dive.inputs)
    ranges = {id: replace(each, sigma_m=2.0) for id, each in ranges.items()}  # as they make the noise seem
    for id, each in ranges.items():
        if each.beacon == "a" and each.t < 60:
            ranges[id] = replace(each, range_m=each.range_m + 80)
        elif rng.random() < 0.15:
            ranges[id] = replace(each, range_m=each.range_m + rng.uniform(-4, 10))
    solution = solve(guide, ranges)
    assert track_error_m(solution.track, dive) < 1.3 * track_error_m(plain[1].track, dive)
    assert distance_errors(places(solution), BEACONS).max() < 1


def test_the_track_is_unbroken_by_an_odometry_reset():
    dive = clean_dive(odometry=new_frame(400, 900j, 2.0, epoch=1))
    solution = solved(dive)
    assert track_error_m(solution.track, dive) < 1
    assert "odometry resets (1)" in solution.notes[0]


@pytest.mark.parametrize("poses", [0, 1, 2, 5])
@pytest.mark.parametrize("source", [None, 3.0])
def test_a_tiny_log_has_a_solution(poses, source):
    odometry = [Odometry(t, t, 0, 0) for t in range(poses)]
    heard = Range(0, "a", 5, source_x=source, source_y=source and 4)
    guide, _, ranges = guided([*odometry[:1], heard, *odometry[1:]])
    solution = solve(guide, ranges)
    assert solution.track[:, 1] == pytest.approx(range(poses), abs=0.1)
    assert not solution.beacons and solution.summary()
    assert solution.left_out == ({"a": TOO_FEW} if poses > 1 and source is None else {})


def test_a_solver_failure_leaves_dead_reckoning_and_says_so(plain, monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("Singular\nmatrix")

    monkeypatch.setattr(np.linalg, "inv", fail)
    solution = solved(plain[0])
    assert np.array_equal(solution.track, solution.dead_reckoning, equal_nan=True)
    assert "the solver failed: Singular matrix" in solution.summary()


def test_only_a_last_verdict_of_accepted_counts():
    ranges = {id: Range(id, "unnamed", 9) for id in range(3)}
    said = [(0, Outcome.DEFERRED), (1, Outcome.ACCEPTED), (2, Outcome.REJECTED)]
    said += [(0, Outcome.ACCEPTED), (1, Outcome.RETRACTED)]
    verdicts = [Verdict(0, id, id, "found", 9, outcome, "", 5, sigma_m=0.4) for id, outcome in said]
    assert accepted_ranges(ranges, verdicts) == {0: Range(0, "found", 9, 0.4)}


def test_goats_beacons_are_within_2_m_under_80_percent_outliers(shared):
    log = read_log(shared / "data/goats_14.pyfg")
    spoilt = inject(log, "paper", 0.8, 0).log
    found = places(solved_log(spoilt))
    ours, survey = (
        np.array([complex(*each[n]) for n in log.truth.beacons]) for each in (found, log.truth.beacons)
    )
    assert np.abs(aligned(ours, survey) - survey).mean() < 2


@pytest.mark.parametrize(
    ("name", "share", "seed", "most_m"),
    [("plaza2", 0.5, 0, 0.36), ("plaza2", 0.5, 1, 0.36), ("plaza2", 0.8, 2, 0.74), ("goats_14", 0.8, 3, 5.0)],
)
def test_a_real_track_is_found_among_outliers(shared, name, share, seed, most_m):
    log = read_log(shared / f"data/{name}.pyfg")
    spoilt = inject(log, "paper", share, seed).log
    t, x, y = np.array(log.truth.track).T
    ours = solved_log(spoilt).positions_at(t)
    assert rms(aligned(ours, x + 1j * y) - (x + 1j * y)) < most_m


@pytest.mark.skipif(sys.platform != "linux", reason="it reads its memory from /proc")
def test_the_day_benchmark_runs(capsys):
    assert main(["bench", "navigator-day", "--quick"]) == 0
    last_row = [row for row in capsys.readouterr().out.splitlines() if "|" in row][-1]
    assert float(last_row.split("|")[4]) < 2


def test_the_batch_benchmark_counts_what_was_solved(capsys):
    assert main(["bench", "batch", "--quick", "--method", "fixes"]) == 0
    cells = [row for row in capsys.readouterr().out.splitlines() if "|" in row][-1].split("|")
    assert int(cells[4]) == 61 and float(cells[8]) > 0


def test_the_log_benchmark_scores_against_the_logs_truth(plain, tmp_path, capsys):
    dive, rows = plain[0], ["t,x,y,yaw,true_x,true_y,beacon,range"]
    for each in dive.inputs:
        if isinstance(each, Odometry):
            true = dive.truth[round(each.t)]
            rows.append(f"{each.t},{each.x},{each.y},{each.yaw},{true.real},{true.imag},,")
        else:
            rows.append(f"{each.t},,,,,,{each.beacon},{each.range_m}")
    (tmp_path / "log.csv").write_text("\n".join(rows))
    assert main(["bench", "navigation", "--quick", "--log", str(tmp_path / "log.csv")]) == 0
    cells = next(row for row in capsys.readouterr().out.splitlines() if "50%" in row).split("|")
    assert 0 < float(cells[3].split()[0]) < 1 and cells[2].strip() == "-"
