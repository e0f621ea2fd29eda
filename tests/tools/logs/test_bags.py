import math
import shutil
import sqlite3
import sys
from contextlib import closing

import pytest
from geographiclib.geodesic import Geodesic
from mcap.writer import Writer as McapWriter
from msgspec.structs import astuple
from scipy.spatial.transform import Rotation

from gkcm.core.errors import InputError
from gkcm.core.geodesy import Origin
from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.onboard.units import yaw_of
from gkcm.tools.logs import ReadOptions, read_log
from support import bags
from support.bags import FIX, ODOMETRY, START_S, header, odometry, ranges, write_bag
from support.logs import dive, measurements, said, table

ROWS = [[START_S + t + 0.1, x, y, yaw, 7.5, *rest] for t, x, y, yaw, _, *rest in dive()]
DIVE = odometry(ROWS) + ranges(ROWS)
T = START_S + 2.5


def read(*paths, **options):
    return read_log(*paths, options=ReadOptions(fixes=True, **options))


def refusal(*paths, **options):
    with pytest.raises(InputError) as refused:
        read(*paths, **options)
    return str(refused.value)


def assert_same(found, expected):
    assert [astuple(each) for each in found] == [pytest.approx(astuple(each), abs=1e-9) for each in expected]


def assert_whole(log):
    assert_same([each for each, _ in log.inputs], measurements(ROWS))


@pytest.fixture
def bag(tmp_path):
    names = (tmp_path / f"dive{at}" for at in range(100))
    return lambda *arguments, **options: write_bag(next(names), *arguments, **options)


@pytest.mark.parametrize(
    ("kind", "compression"),
    [("bag", None), ("sqlite3", None), ("mcap", None), ("sqlite3", "FILE"), ("mcap", "MESSAGE")],
)
def test_every_storage_gives_the_dive_by_its_header_stamps(bag, tmp_path, kind, compression):
    path = bag(DIVE, kind, compression)
    assert_whole(log := read(path))
    assert "range: /modem/range (acme/msg/Range), range from `range_m` in the unit m" in said(log)
    if path.is_dir():
        assert_whole(read(path / "metadata.yaml"))
        (path / "metadata.yaml").unlink()
        assert_whole(read(path := path.rename(tmp_path / "dive #2? 100%")))
        assert_whole(read(*path.iterdir()))


def test_a_split_bag_is_one_log(bag):
    first, second = (bag(odometry(rows) + ranges(rows), "bag") for rows in (ROWS[:5], ROWS[5:]))
    assert_whole(read(first, second))
    assert_whole(read(first.parent))


@pytest.mark.parametrize("kind", ["bag", "mcap", "big-endian"])
@pytest.mark.parametrize("type", ["Odometry", "PoseStamped", "PoseWithCovarianceStamped"])
def test_a_tilted_pose_under_frame_names_of_every_length(bag, type, kind):
    quaternion = dict(zip("xyzw", Rotation.from_euler("ZYX", [2.5, 0.4, -0.3]).as_quat(), strict=True))
    pose = {"position": {"x": 1, "y": 2, "z": -3}, "orientation": quaternion}
    body = {"pose": pose if type == "PoseStamped" else {"pose": pose}}
    name = ODOMETRY if type == "Odometry" else f"geometry_msgs/msg/{type}"
    poses = [header(T + n, "f" * (n % 8)) | body | {"child_frame_id": "c" * (n // 8)} for n in range(64)]
    if kind == "big-endian":
        types, kind = bags.store(False), "mcap"
        poses = [
            bytes(types.serialize_cdr(bags.build(types, name, p), name, little_endian=False)) for p in poses
        ]
    log = read(bag([("/pose", name, each) for each in poses] + ranges(ROWS), kind))
    assert_same(log.odometry, [Odometry(T + n, 1, 2, 2.5, 3) for n in range(64)])


def test_a_frame_named_ned_is_north_east_down(bag):
    poses = [
        (
            "/odom",
            ODOMETRY,
            header(t, "world_ned") | {"pose": {"pose": bags.pose(y, x, math.pi / 2 - yaw, depth)}},
        )
        for t, x, y, yaw, depth, _, _ in ROWS
    ]
    assert_whole(read(bag(poses + ranges(ROWS))))


@pytest.mark.parametrize(
    ("type", "fields", "options", "expected"),
    [
        ("Reply", {"src": 3, "dest": 1, "owtt": 0.25, "cst": {"src": 9, "variance": 4}}, {}, [("3", 375)]),
        ("Reply", {"src": 3, "dest": 1, "owtt": 0.25}, {"columns": ["beacon=dest"]}, [("1", 375)]),
        (
            "Cycle",
            {"replies": [{"id": 1, "range": 5, "variance": 4}, {"id": 2}]},
            {},
            [("1", 5, 2), ("2", 0)],
        ),
        ("Timed", {"src": 3, "owtt": {"sec": 1, "nanosec": 10**8}}, {}, [("3", 1650)]),
        ("Arrays", {"ids": [4, 5], "ranges": [10, 20]}, {}, [("4", 10), ("5", 20)]),
        ("Odd", {"who": 2, "how_far": 10}, {"columns": ["range=how_far:ft", "beacon=who"]}, [("2", 3.048)]),
        ("Odd", {"how_far": 10}, {"columns": ["range=how_far"], "topics": ["range.a=r"]}, [("a", 10)]),
        (
            "Travel",
            {"id": 7, "travel_time": 300},
            {"columns": ["range=travel_time:two-way-ms"], "turnaround_s": 0.1},
            [("7", 150)],
        ),
    ],
)
def test_range_messages_of_other_shapes(bag, type, fields, options, expected):
    log = read(bag([*odometry(ROWS), ("/r", f"acme/msg/{type}", header(T) | fields)]), **options)
    assert_same(log.ranges.values(), [Range(T, *each) for each in expected])


def test_one_source_with_several_destinations_is_not_taken_for_one_beacon(bag):
    pings = [("/r", "acme/msg/Reply", header(T) | {"src": 1, "dest": to, "owtt": 0.1}) for to in (2, 3)]
    path = bag([*odometry(ROWS), *pings])
    assert refusal(path).endswith("say which is the beacon, with --column beacon=dest or --column beacon=src")
    for field, names in [("dest", ["2", "3"]), ("src", ["1", "1"])]:
        assert [each.beacon for each in read(path, columns=[f"beacon={field}"]).ranges.values()] == names


def test_topics_that_only_look_like_inputs_are_left_alone(bag):
    shifted = [[t, x + 50, *rest] for t, x, *rest in ROWS]
    others = [
        ("/altimeter", "sensor_msgs/msg/Range", header(T) | {"range": 3}),
        ("/dvl/data", "acme/msg/DVL", header(T) | {"beams": [{"id": 1, "distance": 4, "valid": True}]}),
        ("/dvl/position", "acme/msg/DVLDR", header(T)),
        ("/camera/pose", "geometry_msgs/msg/PoseStamped", header(T)),
        ("/gkcm/fix", FIX, header(T) | {"latitude": 5}),
        *odometry(shifted, "/gkcm/odometry"),
        *odometry(shifted, "/ground_truth/odom"),
    ]
    assert_whole(log := read(bag(DIVE + others)))
    assert log.truth.track == [tuple(row[:3]) for row in shifted]
    assert "unused topics: /altimeter (1), /dvl/data (1), /dvl/position (1), /camera" in said(log)


def test_the_topic_of_a_custom_pose_is_found_by_its_fields(bag):
    poses = [
        ("/nav", "acme/msg/Nav", header(t) | {"east": x, "north": y, "heading": yaw, "depth_cm": 750})
        for t, x, y, yaw, *_ in ROWS
    ]
    columns = ["x=east", "y=north", "yaw=heading:rad", "depth=depth_cm"]
    assert_whole(read(bag(poses + ranges(ROWS) + odometry(ROWS[:1])), columns=columns))
    dvl = ("/dvl/position", "acme/msg/DVLDR", header(T) | {"position": {"y": 2}, "status": 1})
    assert read(bag([dvl, *ranges(ROWS)])).odometry == [Odometry(T, 0, -2, 0, valid=False)]


def test_a_choice_between_topics_is_the_user_s(bag):
    path = bag(
        odometry(ROWS, "/a/odom")
        + odometry(ROWS[:3], "/b/odom")
        + ranges(ROWS, "/a/r")
        + ranges(ROWS[:3], "/b/r")
    )
    assert refusal(path).endswith(
        "/a/odom (nav_msgs/msg/Odometry, 12), /b/odom (nav_msgs/msg/Odometry, 3). "
        "Pick one, as in --topic odometry=/a/odom"
    )
    assert "/b/r (acme/msg/Range, 2). Pick one, as in --topic range=/a/r" in refusal(
        path, topics=["odometry=/a/odom"]
    )
    assert_whole(read(path, topics=["odometry=/a/odom", "range=a/r"]))
    assert_whole(read(path, robot="a"))
    assert len(read(path, topics=["odometry=/a/odom", "range=/a/r", "range=/b/r"]).ranges) == 10


def test_what_cannot_be_read_is_explained(bag, files):
    path = bag([*odometry(ROWS), ("/odd", "acme/msg/Odd", header(T))])
    for options, cause in [
        (
            {},
            "--topic range=TOPIC --column range=FIELD --column beacon=FIELD. It holds /odd (acme/msg/Odd, 1)",
        ),
        (
            {"topics": ["range=/odd"]},
            "the range: it has no range field among header.stamp, header.frame_id, who, how_far",
        ),
        ({"topics": ["range=/absent"]}, "no messages on '/absent'; it holds /odd"),
        ({"topics": ["odometry=/odd", "range=none"]}, "/odd (acme/msg/Odd) cannot be the odometry"),
        ({"topics": ["fix=/odd"]}, "/odd is a acme/msg/Odd, not sensor_msgs/msg/NavSatFix"),
        ({"topics": ["/odd"]}, "--topic takes ROLE=TOPIC"),
        ({"columns": ["lat=who"]}, "--column lat: in a bag it names only"),
        ({"msg_paths": ["absent"]}, "--msg absent is neither"),
    ]:
        assert cause in refusal(path, **options)
    assert "of which kind" in refusal(bag([*odometry(ROWS), ("/r", "acme/msg/Travel", header(T))]))
    assert "--topic odometry=TOPIC" in refusal(bag(ranges(ROWS)))
    assert "not on one clock" in refusal(bag(odometry(ROWS) + ranges(dive())))
    assert "cannot be joined" in refusal(path, files.write("t,range\n"))
    assert "--topic is for ROS bags" in files.refusal("t,range\n", topics=["fix=none"])


def test_without_rosbags_the_message_has_the_command(bag, monkeypatch):
    path = bag(DIVE)
    monkeypatch.setitem(sys.modules, "rosbags.serde", None)
    monkeypatch.delitem(sys.modules, "gkcm.tools.logs.bags.log", raising=False)
    assert "-m pip install rosbags" in refusal(path)


def test_satellite_fixes(bag):
    place = {"latitude": 60, "longitude": 5, "position_covariance": [3, 0, 0, 0, 5, 0, 0, 0, 99]}
    east = Geodesic.WGS84.Direct(60, 5, 90, 700)
    fixes = [
        ("/gps", FIX, header(T) | place | {"position_covariance_type": 2}),
        ("/gps", FIX, header(T + 1) | place | {"status": {"status": -1}}),
        ("/gps", FIX, header(T + 2) | place | {"latitude": math.nan}),
        ("/gps", FIX, header(T + 3) | place | {"latitude": east["lat2"], "longitude": east["lon2"]}),
    ]
    log = read(path := bag(DIVE + fixes))
    assert log.fixes == [Fix(T, 60, 5, sigma_m=2), Fix(T + 3, east["lat2"], east["lon2"])]
    assert "/gps without a position (2)" in said(log)
    assert_whole(read(path, topics=["fix=none"]))
    assert_whole(read_log(path))
    ship = read(bag(fixes + ranges(ROWS)))
    assert (ship.origin, ship.fixes) == (Origin(60, 5), [])
    assert (ship.odometry[1].x, ship.odometry[1].y) == pytest.approx((700, 0), abs=1e-3)


def test_stamps_that_are_absent_or_zero(bag):
    log = read(bag([*odometry(ROWS), ("/r", "acme/msg/Bare", {"id": 1, "range": 5})]))
    assert log.ranges == {0: Range(START_S + 0.12, "1", 5)}
    assert "/r has no time stamps" in said(log)
    assert_whole(log := read(bag(odometry(dive(1)) + DIVE)))
    assert "/odom whose stamp is not set (1)" in said(log)
    assert read(bag(odometry(dive()) + ranges(dive()))).odometry[0].t == 0


def test_a_damaged_message_costs_that_message(bag):
    assert_whole(
        log := read(
            bag([*DIVE, ("/odom", ODOMETRY, b"\0\1\0\0"), ("/modem/range", bags.RANGE, b"\0\1\0\0\7")])
        )
    )
    assert "/modem/range that are damaged or do not fit their definition (1)" in said(log)


def test_a_bag_from_humble_needs_the_msg_file_of_a_custom_type(bag, tmp_path):
    path = bag([*DIVE, ("/gps", FIX, header(T) | {"status": {"status": -1}})])
    with closing(sqlite3.connect(next(path.glob("*.db3")))) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")
    assert "does not define acme/msg/Range (on /modem/range); give the .msg files" in refusal(path)
    (folder := tmp_path / "src/acme/msg").mkdir(parents=True)
    (folder / "Range.msg").write_bytes(
        f"# From the modem\n{bags.CUSTOM[bags.RANGE]}".replace("\n", "\r\n").encode()
    )
    assert_whole(read(path, msg_paths=[tmp_path / "src"]))
    shutil.copy(folder / "Range.msg", path)
    assert_whole(read(path))


def test_messages_that_a_power_cut_left_in_the_write_ahead_log(bag, tmp_path):
    path = bag(DIVE)
    with closing(sqlite3.connect(next(path.glob("*.db3")), isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages").fetchall()
        database.executescript("DELETE FROM messages; PRAGMA journal_mode = WAL")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        shutil.copytree(path, tmp_path / "cut")
    assert_whole(read(tmp_path / "cut"))


@pytest.mark.parametrize("is_ros1", [False, True])
def test_an_mcap_file_of_another_writer_whole_and_cut_off(tmp_path, is_ros1):
    types, path, channels = bags.store(is_ros1), tmp_path / "dive", {}
    profile, encoding = ("ros1", "ros1") if is_ros1 else ("ros2", "cdr")
    with path.open("wb") as file:
        writer = McapWriter(file, chunk_size=500)
        writer.start(profile)
        for topic, name, fields in (each for row in ROWS for each in odometry([row]) + ranges([row])):
            if topic not in channels:
                definition = types.generate_msgdef(name, ros_version=2 - is_ros1)[0].encode()
                spelt = name.replace("/msg/", "/") if is_ros1 else name
                schema = writer.register_schema(spelt, f"{profile}msg", definition)
                channels[topic] = writer.register_channel(topic, encoding, schema)
            data = getattr(types, f"serialize_{encoding}")(bags.build(types, name, fields), name)
            writer.add_message(channels[topic], 5, bytes(data), 5)
        size = file.tell()
        writer.finish()
    assert_whole(read(path))
    path.write_bytes(path.read_bytes()[: size - 300])
    log = read(path)
    assert 14 <= len(log.inputs) < 20
    assert_same([each for each, _ in log.inputs], measurements(ROWS)[: len(log.inputs)])
    assert "is cut off or damaged" in said(log)


@pytest.mark.parametrize(
    ("kind", "cause"), [("bag", "rosbag reindex"), ("sqlite3", "cannot be read as a ROS bag")]
)
def test_other_bags_that_are_cut_off_are_refused_by_name(bag, kind, cause):
    path = bag(DIVE, kind)
    file = next(path.glob("*.db3")) if path.is_dir() else path
    file.write_bytes(file.read_bytes()[:6000])
    assert cause in (message := refusal(path))
    assert message.startswith(str(file))


def test_replay_gives_a_bag_the_verdicts_of_the_same_dive_as_a_table(bag, files):
    rows = [[START_S + t, *rest] for t, *rest in dive(120)]
    found = files.replay(bag(odometry(rows) + ranges(rows)))
    for row in rows:  # a quaternion may change a yaw's last bit, and a verdict repeats the yaw exactly
        row[3] = yaw_of(0.0, 0.0, math.sin(row[3] / 2), math.cos(row[3] / 2), is_ned=False)
    assert found == files.replay(files.write(table(rows)))
    assert sum(each["verdict"] == "accepted" for each in found) > 40
