"""Each message goes both to the live bridge and into a bag, and both must make the same of it."""

import math

import pytest
from msgspec.structs import astuple, replace
from pytest import approx
from scipy.spatial.transform import Rotation

from gkcm.core.errors import InputError
from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.core.settings import BeaconSettings
from gkcm.onboard.bridges.ros2.settings import Ros2Settings
from gkcm.onboard.config import Config
from gkcm.tools.logs import ReadOptions, read_log
from support.bags import FIX, ODOMETRY, RANGE, START_S, header, write_bag
from support.logs import said
from support.ros import Offline

T = START_S + 2.5
TOPICS = {"odometry": "/odom", "range": "/r", "fix": "/gps"}
A_POSE = ("odometry", ODOMETRY, header(T) | {"pose": {"pose": {"orientation": {"w": 1}}}})
A_RANGE = ("range", RANGE, header(T) | {"beacon": "a", "range_m": 9})
TWO_DEG = math.radians(2)


class Both:
    def __init__(self, folder):
        self._paths = (folder / f"dive{at}" for at in range(100))

    def _prepare(self, messages, beacons, keys):
        roles = [role for role, *_ in messages]
        messages = [each for each in (A_POSE, A_RANGE) if each[0] not in roles] + list(messages)
        settings = Ros2Settings(**{f"{role}_topic": topic for role, topic in TOPICS.items()} | keys)
        config = Config(bridges={"ros": settings}, beacons=beacons or {})
        live = Offline(config)
        inputs = [each for message in messages for each in live.hear(*message)]
        path = write_bag(next(self._paths), [(TOPICS[role], *rest) for role, *rest in messages], "mcap")
        return live, inputs, path, ReadOptions(config=config, fixes=True)

    def read(self, kind, *messages, beacons=None, **keys):
        """The inputs of that kind, as tuples with their times as stamps."""
        self.live, inputs, path, options = self._prepare(messages, beacons, keys)
        self.log = read_log(path, options=options)
        live = [astuple(replace(each, t=self.live.stamp(each.t))) for each in inputs if type(each) is kind]
        assert live == [near(each) for each, _ in self.log.inputs if type(each) is kind]
        return live

    def refusals(self, *messages, **keys):
        live, _, path, options = self._prepare(messages, None, keys)
        with pytest.raises(InputError) as refused:
            read_log(path, options=options)
        return live.fault, str(refused.value)


@pytest.fixture
def both(tmp_path):
    return Both(tmp_path)


def near(measurement, within=1e-4):
    return approx(astuple(measurement), abs=within)


def of_range(kind, fields, t=T):
    return "range", f"acme/msg/{kind}", header(t) | fields


def tilted(frame, place, yaw_pitch_roll_deg, t=T):
    turn = Rotation.from_euler("ZYX", yaw_pitch_roll_deg, degrees=True).as_quat()
    pose = {
        "position": dict(zip("xyz", place, strict=True)),
        "orientation": dict(zip("xyzw", turn, strict=True)),
    }
    return "odometry", ODOMETRY, header(t, frame) | {"pose": {"pose": pose}}


@pytest.mark.parametrize("frame", ["odom", "planned", "ned", "odom_NED", "/auv/ned"])
def test_a_frame_named_ned_is_north_east_down(both, frame):
    is_ned = frame not in ("odom", "planned")
    pose = tilted(frame, (4, 3, 5), (60, -20, 10)) if is_ned else tilted(frame, (3, 4, -5), (30, 20, 10))
    assert both.read(Odometry, pose) == [near(Odometry(T, 3, 4, math.radians(30), 5))]


def test_a_number_that_is_not_finite_costs_only_what_rests_on_it(both):
    poses = tilted("odom", (math.nan, 4, -5), (0, 0, 0), T - 1), tilted("odom", (3, 4, math.inf), (0, 0, 0))
    assert both.read(Odometry, *poses) == [near(Odometry(T, 3, 4, 0))]


def test_depth_can_be_left_out(both):
    assert both.read(Odometry, tilted("odom", (3, 4, -5), (0, 0, 0)), use_depth=False)[0][4] is None


def test_a_pose_of_a_custom_type_is_named_by_its_fields(both):
    pose = ("odometry", "acme/msg/Nav", header(T) | {"north": 4, "east": 3, "depth_cm": 500, "heading": 60})
    fields = {"x": "east", "y": "north", "depth": "depth_cm", "yaw": "heading:compass", "valid": "locked"}
    assert both.read(Odometry, pose, fields=fields) == [near(Odometry(T, 3, 4, math.pi / 6, 5, valid=False))]
    for wrong, cause in [
        ({}, "it holds no standard pose: name x, y and yaw among header.stamp, header.frame_id, north"),
        ({"x": "east", "y": "north"}, "also needs"),
        (fields | {"yaw": "heading"}, "`heading` does not say which way it turns"),
        (fields | {"y": "nroth"}, "it has no number `nroth` for y"),
    ]:
        assert [cause in each for each in both.refusals(pose, fields=wrong)] == [True, True]


def test_a_water_linked_pose_is_forward_starboard_and_clockwise(both):
    fields = header(T, "dvl") | {"position": {"x": 3, "y": 4, "z": 9}, "yaw": 30}
    assert both.read(Odometry, ("odometry", "acme/msg/DVLDR", fields)) == [
        near(Odometry(T, 3, -4, -math.pi / 6))
    ]


def test_a_pose_that_is_already_corrected_is_refused_live_and_noted_in_a_bag(both):
    live, inputs, path, options = both._prepare([tilted("map", (0, 0, 0), (0, 0, 0))], None, {})
    assert "already corrected" in live.fault
    assert Odometry not in map(type, inputs)
    assert "may be corrected already" in said(read_log(path, options=options))


MODEM_REC = {"src_id": 7, "dest_id": 1, "range_valid": True, "range_time": 1_333_333, "range_dist": 1000}
REPLIES = {"owtt_a": 0.1, "owtt_c": 0.2, "owtt_d": math.nan}


@pytest.mark.parametrize(
    ("kind", "fields", "keys", "expected"),
    [
        ("Reply", {"src": 7, "dest": 1, "owtt": 0.1, "cst": {"src": 9, "variance": 4}}, {}, [("7", 150)]),
        ("Reply", {"src": 1, "dest": 7, "owtt": 0.1}, {"beacon_field": "dest"}, [("7", 150)]),
        ("Timed", {"src": 7, "owtt": {"nanosec": 10**8}}, {}, [("7", 150)]),
        ("Travel", {"id": 7, "travel_time": 0.1}, {"travel_time_field": "travel_time"}, [("7", 150)]),
        ("Twtt", {"remote_address": 7, "twtt_ms": 250}, {"turnaround_s": 0.05}, [("7", 150)]),
        (
            "Odd",
            {"who": 7, "how_far": 1500},
            {"beacon_field": "who", "range_field": "how_far:dm"},
            [("7", 150)],
        ),
        ("Odd", {"how_far": 0.15}, {"fields": {"range.north": "how_far:km"}}, [("north", 150)]),
        ("Arrays", {"ids": [4, 5], "ranges": [10, 20]}, {}, [("4", 10), ("5", 20)]),
        ("Cycle", {"replies": [{"id": 1, "range": 5, "variance": 4}]}, {}, [("1", 5, 2)]),
        (
            "Buoy",
            {"id": 1, "range": 5, "sigma": 0.5, "source_x": 3, "source_y": 4},
            {},
            [("1", 5, 0.5, 3, 4, 0)],
        ),
        ("Buoy", {"id": 1, "range": 5}, {}, [("1", 5)]),
        ("ModemRec", MODEM_REC, {}, [("7", 100)]),
        ("ModemRec", MODEM_REC, {"turnaround_s": 0.05}, [("7", 100)]),  # the modem has taken it off
        ("ModemRec", MODEM_REC | {"range_time": 9}, {"range_field": "range_dist"}, [("7", 100)]),
        ("PingTranspondersReply", REPLIES, {}, [("A", 150), ("C", 300)]),
        ("mUSBLFix", {"source_id": 7, "type": 0, "range": 150}, {}, [("7", 150)]),
        ("mUSBLFix", {"source_id": 7, "type": 2, "range": 150, "bearing_raw": 1}, {}, [("7", 150)]),
        (
            "mUSBLFix",
            {"source_id": 7, "type": 3, "relative_position": {"x": 90, "z": -120}},
            {},
            [("7", 150)],
        ),
    ],
)
def test_range_messages_of_every_shape(both, kind, fields, keys, expected):
    assert both.read(Range, of_range(kind, fields), **keys) == [near(Range(T, *each)) for each in expected]


@pytest.mark.parametrize(
    ("kind", "without", "with_one"),
    [
        ("ModemRec", MODEM_REC | {"range_valid": False, "dest_id": 4}, MODEM_REC),
        ("PingTranspondersReply", {}, {"owtt_b": 0.1}),
        ("mUSBLFix", {"source_id": 7, "type": 1, "bearing": 20}, {"source_id": 7, "type": 2, "range": 150}),
        ("Arrays", {}, {"ids": [4], "ranges": [10]}),
        ("Cycle", {}, {"replies": [{"id": 1, "range": 5}]}),
    ],
)
def test_a_message_without_a_range_is_no_fault(both, kind, without, with_one):
    messages = [of_range(kind, fields, T + at) for at, fields in enumerate([without, with_one, without], -1)]
    assert [t for t, *_ in both.read(Range, *messages)] == [approx(T, abs=1e-4)]
    assert (both.live.bridge.counts["range_skipped"], both.live.bridge.counts["range_invalid"]) == (2, 0)
    assert "messages on /r without a range (2)" in said(both.log)


@pytest.mark.parametrize(
    ("kind", "fields", "keys", "beacon"),
    [
        ("Twtt", {"remote_address": 7, "twtt_ms": 270}, {"turnaround_s": 0.02}, "7"),
        ("ModemRec", MODEM_REC | {"range_time": 2_600_000}, {}, "7"),
        ("PingTranspondersReply", {"owtt_b": 0.11}, {}, "B"),
        ("PingTranspondersReply", {"owtt_b": 0.12}, {"turnaround_s": 0.03}, "B"),
        ("Reply", {"src": 7, "owtt": 0.1}, {}, "7"),  # which may have come one way
    ],
)
def test_a_beacons_turnaround_takes_the_place_of_the_usual_one(both, kind, fields, keys, beacon):
    """Each round trip took 270 ms."""
    found = both.read(
        Range, of_range(kind, fields), beacons={beacon: BeaconSettings(turnaround_ms=70)}, **keys
    )
    assert found == [near(Range(T, beacon, 150))]


def in_head(attitude_deg, mount_deg):
    """The clockwise azimuth and the elevation, in degrees, of a beacon 50 degrees to port and 30 below."""
    ned_from_head = Rotation.from_euler("xyz", [attitude_deg, mount_deg], degrees=True)
    to_beacon = Rotation.from_euler("ZY", [attitude_deg[2] - 50, -30], degrees=True).apply([1, 0, 0])
    ahead, starboard, down = (ned_from_head[0] * ned_from_head[1]).inv().apply(to_beacon)
    return math.degrees(math.atan2(starboard, ahead)), -math.degrees(math.asin(down))


LEVELLED = Range(T, "7", 100, azimuth_rad=math.radians(50), azimuth_sigma_rad=TWO_DEG / math.cos(math.pi / 6))


@pytest.mark.parametrize("pose", [("odom", (0, 0, 0), (20, -15, 25)), ("ned", (0, 0, 0), (70, 15, 25))])
def test_a_bearing_is_levelled_by_the_odometry_and_the_mounting(both, pose):
    azimuth, elevation = in_head((25, 15, 70), mount_deg := (180, 10, -40))
    angles = {"usbl_azimuth": round(azimuth % 360 * 10), "usbl_elevation": round(elevation * 10)}
    anticlockwise = {"bearing_raw": -azimuth, "elevation_raw": elevation, "bearing": 9, "elevation": 9}
    for message, fields in [
        (of_range("ModemRec", MODEM_REC | angles | {"usbl_valid": True, "attitude_roll": 5}), {}),
        (of_range("Usbl", {"id": 7, "range": 100, "azimuth_deg": -azimuth, "elevation_deg": elevation}), {}),
        (
            of_range("mUSBLFix", {"source_id": 7, "type": 2, "range": 100} | anticlockwise),
            {"azimuth": "bearing_raw:deg"},
        ),
    ]:
        assert both.read(Range, tilted(*pose), message, mount_deg=mount_deg, fields=fields) == [
            near(LEVELLED, 2e-3)
        ]


def test_beside_planar_odometry_a_seatracs_own_tilt_levels_its_bearing(both):
    azimuth, elevation = in_head((25, 15, 70), (0, 0, 0))
    fields = {
        "usbl_azimuth": round(azimuth * 10),
        "usbl_elevation": round(elevation * 10),
        "usbl_valid": True,
    }
    fields |= {"attitude_roll": 250, "attitude_pitch": 150, "attitude_yaw": 1234}
    assert both.read(Range, of_range("ModemRec", MODEM_REC | fields)) == [near(LEVELLED, 2e-3)]


def test_an_azimuth_without_an_elevation_is_level_already(both):
    message = of_range("Flat", {"id": 7, "range": 100, "azimuth": -1.0, "azimuth_variance": 0.01})
    found = both.read(Range, tilted("odom", (0, 0, 0), (20, -15, 25)), message)
    assert found == [near(Range(T, "7", 100, azimuth_rad=-1, azimuth_sigma_rad=0.1))]


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("ModemRec", MODEM_REC | {"usbl_azimuth": 300}),
        ("ModemRec", MODEM_REC | {"usbl_valid": True, "usbl_azimuth": 30_000}),
        ("ModemRec", MODEM_REC | {"usbl_valid": True, "usbl_elevation": -900}),
        ("Usbl", {"id": 7, "range": 100}),
        ("Usbl", {"id": 7, "range": 100, "azimuth_deg": math.nan}),
        ("Usbl", {"id": 7, "range": 100, "azimuth_deg": 10, "elevation_deg": math.inf}),
        ("Flat", {"id": 7, "range": 100, "azimuth": -999}),
    ],
)
def test_a_bad_bearing_does_not_cost_its_range(both, kind, fields):
    assert both.read(Range, of_range(kind, fields)) == [near(Range(T, "7", 100))]


@pytest.mark.parametrize(
    ("kind", "keys", "cause", "key"),
    [
        (
            "Odd",
            {},
            "no range field among header.stamp, header.frame_id, who, how_far",
            'fields.range = "FIELD"',
        ),
        ("Odd", {"range_field": "how_far"}, "no beacon field", 'fields.beacon = "FIELD"'),
        ("Odd", {"beacon_field": "whom"}, "has no field `whom` for beacon", "how_far"),
        (
            "Odd",
            {"range_field": "header.frame_id"},
            "cannot use the field `header.frame_id` for range",
            "who",
        ),
        ("Travel", {}, "of which kind", 'fields.range = "travel_time:UNIT"'),
        ("DVL", {}, "no range field", "beams.distance"),
    ],
)
def test_a_range_that_cannot_be_read_names_the_cause(both, kind, keys, cause, key):
    live, bag = both.refusals(of_range(kind, {"beams": [{"id": 1, "distance": 4}]}), **keys)
    assert [cause in live, key in live, cause in bag] == [True] * 3


def test_a_fix_has_a_sigma_only_if_its_covariance_is_known(both):
    place = {"latitude": 60, "longitude": 5, "position_covariance": [3, 0, 0, 0, 5, 0, 0, 0, 99]}
    changes = [
        {"position_covariance_type": 2},
        {},
        {"status": {"status": -1}},
        {"latitude": math.nan},
        {"latitude": 91},
        {"latitude": 0, "longitude": 0},
        {"status": {"status": -2}},
    ]
    fixes = [("fix", FIX, header(T + at) | place | each) for at, each in enumerate(changes)]
    assert both.read(Fix, *fixes) == [near(Fix(T, 60, 5, sigma_m=2)), near(Fix(T + 1, 60, 5))]
    assert ["its status is not set" in each for each in (both.live.fault, said(both.log))] == [True, True]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"fields": {"rnage": "r"}}, "fields.rnage: the roles are range, beacon"),
        ({"range_field": "r:deg"}, "range_field: the unit is m or km"),
        ({"range_field": "r", "fields": {"range": "r"}}, "fields.range is given by another key too"),
        ({"publish_tf": True}, "publish_tf needs an odometry_topic"),
    ],
)
def test_wrong_keys_are_refused_by_name(keys, cause):
    with pytest.raises(InputError, match=cause):
        Ros2Settings(**keys)
