import math
import re

import gtsam
import numpy as np
import pytest

from gkcm.core.measurements import Odometry, Range
from gkcm.onboard.config import Config
from gkcm.tools.logs import ReadOptions, read_log
from support.logs import said

GRAPH = """\
VERTEX_SE2 10 A0 100 200 1.5707963267948966
VERTEX_SE2 11 A1 7 7 7
VERTEX_SE2 12 A2 8 8 8
VERTEX_XY L0 50 60
VERTEX_XY L1 70 80
VERTEX_SE2:PRIOR 10 A0 0 0 0 1 0 0 1 0 1
VERTEX_XY:PRIOR 0 L0 50 60 1 0 1
EDGE_SE2 0 A0 A1 2 0 -1.5707963267948966 0.25 0 0 0.125 0 0.5
EDGE_SE2 0 A1 A2 3 1 0 0.125 0 0 0.5 0 0.25
EDGE_SE2 0 A0 A2 9 9 9 1 0 0 1 0 1
EDGE_SE2_XY 0 A1 L0 1 1 1 0 1
EDGE_RANGE 0 A2 L0 30 4
EDGE_RANGE 0 L1 A1 40 9
EDGE_RANGE 0 L0 L1 28 1
EDGE_RANGE 0 A0 L0 nan 4
"""


def test_odometry_adds_up_from_the_first_pose_and_comes_before_its_ranges(files):
    log = files.read(GRAPH)
    assert [id for _, id in log.inputs] == [None, 3, None, 1, None, 0]
    assert log.odometry == [
        Odometry(10, 100, 200, math.pi / 2, None, 0, 0),
        Odometry(11, 100, 202, 0, None, 0.25, 0.5),
        Odometry(12, 103, 203, 0, None, 0.75, 0.75),
    ]
    assert (log.ranges[0], log.ranges[1]) == (Range(12, "L0", 30, 2), Range(11, "L1", 40, 3))
    assert math.isnan(log.ranges[3].range_m)
    assert log.truth.beacons == {"L0": (50, 60), "L1": (70, 80)}
    assert log.truth.track[1] == (11, 7, 7)
    assert said(log) == (
        "unused: loop closures (1), pose-to-landmark edges (1), priors (2), "
        "ranges that do not link robot A to something else (1)"
    )


def test_no_truth_reaches_the_filter(files):
    other = GRAPH.replace("7 7 7", "1 2 3").replace("50 60", "0 0").replace("70 80", "5 5")
    assert repr(files.read(other).inputs) == repr(files.read(GRAPH).inputs)


@pytest.mark.parametrize(
    "content",
    [
        GRAPH.replace("\n", "\r\n").encode("utf-16"),
        "\ufeff# a comment\n\n" + GRAPH.replace(" ", " \t"),
        re.sub(r"VERTEX_SE2 (\d+)", r"VERTEX_SE2 \g<1>000000000", GRAPH),
        "".join(sorted(GRAPH.splitlines(keepends=True), key=lambda line: line.startswith("VERTEX"))),
    ],
    ids=["UTF-16", "white space", "nanoseconds", "vertices last"],
)
def test_other_spellings_give_the_same_inputs(files, content):
    assert repr(files.read(content).inputs) == repr(files.read(GRAPH).inputs)


def test_poses_without_times_are_a_second_apart(files):
    log = files.read(re.sub(r"VERTEX_SE2 \d+", "VERTEX_SE2 0", GRAPH))
    assert [pose.t for pose in log.odometry] == [0, 1, 2]


def test_a_missing_odometry_edge_resets_the_frame(files):
    log = files.read(re.sub(r"EDGE_SE2 0 A1 A2.*\n", "", GRAPH))
    assert [pose.epoch for pose in log.odometry] == [0, 0, 1]
    assert (log.odometry[2].x, log.odometry[2].y) != (8, 8)


def test_a_configured_sigma_replaces_the_declared_one(files):
    assert files.read(GRAPH, config=Config(range_sigma_given=True)).ranges[0].sigma_m is None


def test_a_3d_chain_agrees_with_gtsam(files):
    rng = np.random.default_rng(0)
    steps = [gtsam.Pose3.Expmap(rng.normal(0, 0.5, 6)) for _ in range(6)]
    noise = " ".join(map(str, np.diag([4.0, 4, 4, 1, 1, 1])[np.triu_indices(6)]))

    def fields(pose):
        return " ".join(map(str, [*pose.translation(), *pose.rotation().toQuaternion().coeffs()]))

    lines = [f"VERTEX_SE3:QUAT {at} A{at} {fields(step)}" for at, step in enumerate(steps)]
    lines += [f"EDGE_SE3:QUAT 0 A{at - 1} A{at} {fields(steps[at])} {noise}" for at in range(1, 6)]
    log = files.read("\n".join([*lines, "VERTEX_XYZ L0 1 2 3", "EDGE_RANGE 0 A1 L0 5 1", ""]))
    pose = gtsam.Pose3()
    for at, (step, found) in enumerate(zip(steps, log.odometry, strict=True)):
        pose = pose.compose(step)
        assert (found.x, found.y, -found.depth) == pytest.approx(tuple(pose.translation()))
        assert (found.yaw, found.var_xy, found.var_yaw) == pytest.approx((pose.rotation().yaw(), 4 * at, at))


def test_another_robot_is_a_moving_source_at_its_dead_reckoned_place(files):
    content = GRAPH + "VERTEX_SE2 10 B0 1 2 0\nVERTEX_SE2 11 B1 99 99 0\n"
    content += "EDGE_SE2 0 B0 B1 3 0 0 4 0 0 4 0 0\nEDGE_RANGE 0 B1 A1 12 1\n"
    assert "several robots (A, B): pick one with --robot" in files.refusal(content)
    assert "no robot 'C'" in files.refusal(content, robot="C")
    assert files.read(content, robot="A").ranges[4] == Range(11, "B", 12, 1, 4, 2, None, 2)
    assert list(files.read(content, robot="B").ranges) == [4]


def test_landmarks_that_are_reported_with_their_one_range_are_one_moving_source(files):
    content = GRAPH[: GRAPH.index("EDGE_RANGE")].replace("PRIOR 0 L0 50 60", "PRIOR 11 L0 51 61")
    content += "VERTEX_XY:PRIOR 12 L1 71 81 4 0 4\nEDGE_RANGE 11 A1 L0 30 1\nEDGE_RANGE 12 A2 L1 40 1\n"
    expected = {
        0: Range(11, "source", 30, 1, 51, 61, None, 1),
        1: Range(12, "source", 40, 1, 71, 81, None, 2),
    }
    assert files.read(content).ranges == expected
    assert files.read(content + "EDGE_RANGE 12 A2 L0 30 1\n").ranges[0] == Range(11, "L0", 30, 1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_RANGE 0 A0 L0 5", "EDGE_RANGE takes 5 fields, not 4"),
        ("EDGE_RANGE 0 A0 L0 5,5 1", "a value of EDGE_RANGE is not a number: '5,5'"),
        ("EDGE_RANGE 0 A0 L0 5 -1", "a variance cannot be negative"),
        ("EDGE_RANGE 0 A9 L0 5 1", "no vertex declares a pose or landmark named 'A9'"),
        ("EDGE_BEARING 0 A0 L0 5 1", "'EDGE_BEARING' is not a PyFG line type"),
        ("VERTEX_SE2 13 A1 0 0 0", "'A1' is already on line 2"),
        ("VERTEX_SE2 5 A3 0 0 0", "A3's time is before A2's"),
        ("VERTEX_XYZ L2 0 0 0", "a 3D line in a 2D graph"),
        ("VERTEX_SE2 3 0.0 0.0 0.0", "VERTEX_SE2 takes 5 fields, not 4; without times and robot letters"),
    ],
)
def test_a_bad_line_is_refused_by_its_number(files, line, cause):
    assert files.refusal(f"{GRAPH}{line}\n").startswith(f"log, line 16: {cause}")


def test_a_half_written_last_line_is_left_out_and_said(files):
    log = files.read(GRAPH + "EDGE_RANGE 0 A0 L")
    assert len(log.ranges) == 3
    assert "line 16: left out" in said(log)


@pytest.mark.parametrize(
    ("name", "poses", "beacons"),
    [
        ("goats_14", 679, 4),
        ("goats_16", 201, 4),
        ("plaza2", 4091, 4),
        ("marine", 1000, 1),
        ("single_drone", 1754, 1),
        ("format_se2", 9, 2),
        ("format_se3", 9, 2),
    ],
)
def test_real_logs_keep_each_range_under_its_index(shared, name, poses, beacons):
    path = shared / "data" / f"{name}.pyfg"
    edges = [line.split() for line in path.read_text().splitlines() if line.startswith("EDGE_RANGE")]
    log = read_log(path)
    expected = {id: float(edge[4]) for id, edge in enumerate(edges) if edge[2][0] == "A"}
    assert {id: each.range_m for id, each in log.ranges.items()} == expected
    assert (len(log.odometry), len({each.beacon for each in log.ranges.values()})) == (poses, beacons)


def test_five_real_robots_share_out_the_ranges_each_to_two(shared):
    path = shared / "data/mrclam5a.pyfg"
    ids = [id for robot in "ABCDE" for id in read_log(path, options=ReadOptions(robot=robot)).ranges]
    assert sorted(ids) == sorted(2 * list(range(path.read_text().count("EDGE_RANGE"))))


@pytest.mark.parametrize("name", ["goats_16", "marine"])
def test_a_real_log_that_ends_sooner_gives_the_same_first_inputs(shared, files, name):
    path = shared / "data" / f"{name}.pyfg"
    lines = path.read_text().splitlines(keepends=True)
    kept = [line for line in lines if not re.search(r" A\d{3,} ", line)]
    short, whole = files.measurements("".join(kept)), [each for each, _ in read_log(path).inputs]
    assert sum(isinstance(each, Range) for each in short) >= 4
    assert short == whole[: len(short)]
