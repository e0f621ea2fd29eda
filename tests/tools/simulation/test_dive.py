import cmath
import math
import statistics

import pytest
from msgspec.structs import replace

from gkcm.tools.logs import ReadOptions, read_log
from gkcm.tools.simulation.catalogue import MISSIONS
from gkcm.tools.simulation.dive import FIX_SIGMA_M, ORIGIN, Dive, csv_log
from gkcm.tools.simulation.mission import Beacon, Mission, Ranging, Spell, Vehicle, Water, Waypoint

# A faultless vehicle goes 1 km east in 1000 s, through still water in which sound has its nominal speed.
PLAIN = Mission(
    route=(Waypoint(0j, 10), Waypoint(1005, 10)),
    vehicle=Vehicle(speed_mps=1, turn_radius_m=5),
    water=Water(depth_m=60, current_mps=0, surface_sound_mps=1500 - 0.017 * 30),
    beacons={"A": Beacon(500 + 300j, 50)},
    ranging=Ranging(cycle_s=2, sigma_m=0.01, shadowed=0, lost=0, false_alarms=0),
)


def plain(part, **changes):
    return Dive(0, replace(PLAIN, **{part: replace(getattr(PLAIN, part), **changes)}))


def misfits_m(dive, pings):
    return [ping.range_m - dive.distance_m(ping.beacon, ping.t) for ping in pings]


def true_pings(dive):
    return [ping for ping in dive.pings if ping.is_true]


def test_without_errors_dead_reckoning_is_the_truth_and_a_range_is_the_distance():
    dive = Dive(0, PLAIN)
    assert dive.duration_s == pytest.approx(1000, abs=2) and dive.astray_m(dive.duration_s) < 1e-9
    for ping in true_pings(dive):
        assert ping.range_m == pytest.approx(math.dist((ping.t, 0, 10), (500, 300, 50)), abs=0.15)


@pytest.mark.parametrize(
    ("error", "astray_m"),
    [
        ({"scale_error": 0.01}, 10),
        ({"misalignment_deg": 1}, 1000 * math.radians(1)),
        ({"gyro_deg_per_h": 36}, 1000 * math.radians(10) / 2),
    ],
)
def test_each_error_of_the_vehicle_leads_it_astray_by_the_textbook_amount(error, astray_m):
    dive = plain("vehicle", **error)
    assert dive.astray_m(dive.duration_s) == pytest.approx(astray_m, rel=0.02)


def test_a_current_is_unseen_only_while_there_is_no_bottom_lock():
    dive = Dive(0, replace(PLAIN, water=replace(PLAIN.water, current_mps=0.2), dropouts=(Spell(300, 100),)))
    assert [pose.t for pose in dive.poses if not pose.valid] == list(range(300, 400))
    assert dive.astray_m(300) < 1e-9
    assert dive.astray_m(dive.duration_s) == pytest.approx(dive.astray_m(400))
    assert dive.astray_m(400) == pytest.approx(0.2 * 100, rel=0.5)


def test_fish_and_iron_lead_the_vehicle_astray_only_while_they_last_and_it_does_not_say_so():
    for trouble in {"false_locks": (Spell(300, 5),)}, {"anomalies": (Spell(300, 100),)}:
        dive = Dive(0, replace(PLAIN, **trouble))
        assert all(pose.valid for pose in dive.poses) and dive.astray_m(300) < 1e-9
        assert (
            dive.astray_m(dive.duration_s) == pytest.approx(dive.astray_m(400)) and dive.astray_m(400) > 0.1
        )


def test_a_burst_of_noise_makes_most_ranges_short_while_it_lasts():
    dive = Dive(0, replace(PLAIN, noise_bursts=(Spell(300, 200),)))
    noise = [ping for ping in dive.pings if ping.path == "noise"]
    assert len(noise) > 80 and all(300 <= ping.t < 500 and ping.error_m < 0 for ping in noise)


def test_the_tide_changes_the_depth_of_a_beacon_on_the_seabed():
    dive = plain("water", tide_m=1.5)
    depths_m = [dive.beacon_truth("A", t)[1] for t in range(0, 45_000, 100)]
    assert (min(depths_m), max(depths_m)) == pytest.approx((48.5, 51.5), abs=1e-3)


def test_a_range_takes_the_refracted_path():
    far = replace(PLAIN, water=replace(PLAIN.water, depth_m=900), beacons={"A": Beacon(500 + 9000j, 50)})
    dive, speeds_mps = Dive(0, far), [PLAIN.water.surface_sound_mps + 0.017 * depth_m for depth_m in (10, 50)]
    for ping in true_pings(dive):
        straight_m = dive.distance_m("A", ping.t)
        arc_s = math.acosh(1 + (0.017 * straight_m) ** 2 / (2 * math.prod(speeds_mps))) / 0.017
        assert ping.range_m == pytest.approx(1500 * arc_s, abs=0.5) and ping.range_m < straight_m - 3


def test_a_bearing_is_anticlockwise_from_the_bow_and_has_the_heads_errors():
    north = replace(PLAIN, route=(Waypoint(0j, 10), Waypoint(1005j, 10)))
    dive = Dive(0, north, bearings=True)
    errors_deg = [
        math.degrees(
            math.remainder(heard.azimuth_rad - cmath.phase((500 + 300j - 1j * heard.t) / 1j), math.tau)
        )
        for heard in dive.ranges
    ]
    tame_deg = [error for error in errors_deg if abs(error) < 10]
    assert 0.9 < len(tame_deg) / len(errors_deg) < 1
    assert (abs(statistics.fmean(tame_deg)), statistics.stdev(tame_deg)) == pytest.approx((1, 2), abs=0.3)
    assert {heard.azimuth_rad for heard in Dive(0, north).ranges} == {None}


def test_a_drifting_clock_adds_to_every_range_in_proportion_to_the_time():
    dive = plain("ranging", one_way=True, clock_drift=1e-5)
    pings = true_pings(dive)
    slope, _ = statistics.linear_regression([ping.t for ping in pings], misfits_m(dive, pings))
    assert abs(slope) == pytest.approx(1e-5 * 1500, rel=0.01)


def test_slow_sound_lengthens_every_range_in_proportion():
    dive = plain("water", surface_sound_mps=PLAIN.water.surface_sound_mps - 30)
    for ping in true_pings(dive):
        assert ping.range_m / dive.distance_m("A", ping.t) == pytest.approx(1500 / 1470, abs=5e-4)


def test_the_noise_has_the_declared_size():
    dive = plain("ranging", sigma_m=2)
    assert statistics.stdev(misfits_m(dive, true_pings(dive))) == pytest.approx(2, rel=0.1)


def test_echoes_are_late_and_come_in_runs():
    dive = plain("ranging", shadowed=0.3, shadow_cycles=10)
    echoes = [ping for ping in dive.pings if ping.path == "echo"]
    assert misfits_m(dive, echoes) == pytest.approx([ping.error_m for ping in echoes], abs=0.1)
    assert min(ping.error_m for ping in echoes) > 0
    after_an_echo = [b for a, b in zip(dive.pings, dive.pings[1:], strict=False) if a.path == "echo"]
    assert len(echoes) / len(dive.pings) < 0.5 < 0.75 < statistics.fmean(not b.is_true for b in after_an_echo)


@pytest.mark.parametrize("name", MISSIONS)
def test_every_mission_has_true_and_false_ranges_to_every_beacon(name):
    dive = Dive(3, MISSIONS[name])
    for beacon in dive.mission.beacons:
        pings = [ping for ping in dive.pings if ping.beacon == beacon]
        assert sum(ping.is_true for ping in pings) > 30 and sum(ping.is_false for ping in pings) > 3
    assert not any(ping.is_true and ping.is_false for ping in dive.pings)


def test_a_dive_depends_on_its_seed_and_not_on_what_was_asked_of_it_before():
    asked = Dive(1)
    asked.ping("2", 100)
    assert asked.inputs == Dive(1).inputs != Dive(2).inputs


def test_an_offset_start_moves_the_odometry_and_nothing_else():
    dive, offset = Dive(), Dive(start_offset=30 - 40j)
    assert offset.pings == dive.pings and offset.truth(500) == dive.truth(500)
    for pose, moved in zip(dive.poses, offset.poses, strict=True):
        assert (moved.x - pose.x, moved.y - pose.y, moved.yaw) == pytest.approx((30, -40, pose.yaw))


def test_fixes_are_taken_on_the_surface_and_a_few_after_surfacing_are_wild():
    dive, errors_m = Dive(fixes=True, start_offset=100), []
    for fix in dive.fixes:
        place, depth_m = dive.truth(fix.t)
        assert depth_m == 0
        errors_m.append(abs(complex(*ORIGIN.to_xy(fix.lat, fix.lon)) - place))
    assert [k for k, error_m in enumerate(errors_m) if error_m > 5 * FIX_SIGMA_M] == [60, 61, 62, 63]
    assert all(dive.truth(ping.t)[1] > 0 for ping in dive.pings)


def test_the_log_reads_back_as_the_dive(tmp_path):
    dive = Dive(0, replace(PLAIN, beacons={"ship": Beacon(0j, 5, patrol=200j)}, dropouts=(Spell(10, 5),)))
    (tmp_path / "dive.csv").write_text(csv_log(dive))
    log = read_log(tmp_path / "dive.csv")
    for read, pose in zip(log.odometry, dive.poses, strict=True):
        assert (read.t, read.x, read.y, read.valid) == pytest.approx(
            (pose.t, pose.x, pose.y, pose.valid), abs=1e-3
        )
    for read, ping in zip(log.ranges.values(), dive.pings, strict=True):
        assert (read.t, read.range_m) == pytest.approx((ping.t, ping.range_m), abs=1e-3)
        assert abs(complex(read.source_x, read.source_y) - dive.beacon_truth("ship", ping.t)[0]) < 3


def test_the_log_carries_the_fixes_and_the_true_track(tmp_path):
    dive = Dive(0, PLAIN, start_offset=30 - 40j, fixes=True)
    (tmp_path / "dive.csv").write_text(csv_log(dive))
    log = read_log(tmp_path / "dive.csv", options=ReadOptions(fixes=True))
    assert [fix.t for fix in log.fixes] == [fix.t for fix in dive.fixes]
    for (t, x, y), pose in zip(log.truth.track, dive.poses, strict=True):
        assert (t, x + 30, y - 40) == pytest.approx((pose.t, pose.x, pose.y), abs=2e-3)
