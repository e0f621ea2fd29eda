"""Writes ROS bags with `rosbags`, from messages given as nested dictionaries."""

import math
from functools import cache

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

START_S = 1_700_000_000
ODOMETRY, FIX = "nav_msgs/msg/Odometry", "sensor_msgs/msg/NavSatFix"
RANGE = "acme/msg/Range"
HEADER = "std_msgs/Header header\n"


def _floats(names):
    return "\n".join(f"float64 {name}" for name in names.split())


CUSTOM = {
    RANGE: HEADER + "string beacon\nfloat64 range_m",
    "acme/msg/Stats": "int16 src\nfloat32 variance\nuint32 time",
    "acme/msg/Reply": HEADER + "int16 src\nint16 dest\nfloat32 owtt\nuint32 timestamp\nacme/Stats cst",
    "acme/msg/Travel": HEADER + "uint8 id\nfloat64 travel_time",
    "acme/msg/Timed": HEADER + "uint8 src\nbuiltin_interfaces/Duration owtt",
    "acme/msg/Bare": "uint8 id\nfloat64 range\nfloat64 variance",
    "acme/msg/Cycle": HEADER + "acme/Bare[] replies",
    "acme/msg/Arrays": HEADER + "int32[] ids\nfloat64[] ranges",
    "acme/msg/Odd": HEADER + "int32 who\nfloat64 how_far",
    "acme/msg/Twtt": HEADER + "uint8 remote_address\nfloat64 twtt_ms",
    "acme/msg/Uptime": "uint8 id\nfloat64 range\nfloat64 time",
    "acme/msg/Buoy": HEADER + "uint8 id\n" + _floats("range sigma source_x source_y source_depth"),
    "acme/msg/Usbl": HEADER + "uint8 id\n" + _floats("range azimuth_deg elevation_deg"),
    "acme/msg/Flat": HEADER + "uint8 id\n" + _floats("range azimuth azimuth_variance"),
    "acme/msg/Nav": HEADER + _floats("north east depth_cm heading") + "\nbool locked",
    # The rest have the fields of real drivers' types, less some that nothing reads.
    "acme/msg/ModemRec": HEADER
    + "uint8 dest_id\nuint8 src_id\nuint8[31] packet_data\nint16 attitude_yaw\nint16 attitude_pitch\n"
    + "int16 attitude_roll\nbool range_valid\nuint32 range_count\nint32 range_time\nuint16 range_dist\n"
    + "bool usbl_valid\nint16[4] usbl_rssi\nint16 usbl_azimuth\nint16 usbl_elevation\nint16 usbl_fit_error",
    "acme/msg/PingTranspondersReply": HEADER
    + "bool[] transponder_dest_mask\nbuiltin_interfaces/Time time_of_ping\n"
    + _floats("owtt_a owtt_b owtt_c owtt_d"),
    "acme/msg/mUSBLFix": HEADER
    + "int32 source_id\nstring source_name\nint32 type\ngeometry_msgs/Point relative_position\n"
    + _floats("range bearing elevation sound_speed bearing_raw elevation_raw"),
    "acme/msg/DVLBeam": "int64 id\nbool valid\n" + _floats("velocity distance"),
    "acme/msg/DVL": HEADER + "float64 altitude\nacme/DVLBeam[] beams",
    "acme/msg/DVLDR": HEADER
    + "geometry_msgs/Vector3 position\nint64 status\n"
    + _floats("time pos_std roll pitch yaw"),
}


@cache
def store(is_ros1):
    types = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for name, definition in CUSTOM.items():
        types.register(get_types_from_msg(definition, name))
    return types


def build(types, name, given):
    """A message, with zeros for the fields that are not given."""

    def value(node, detail, given):
        if node == Nodetype.NAME:
            return build(types, detail, given or {})
        if node == Nodetype.BASE:
            return given if given is not None else "" if detail[0] == "string" else 0
        (inner, inner_detail), length = detail
        items = [value(inner, inner_detail, each) for each in given or [None] * length]
        return np.array(items, inner_detail[0]) if inner == Nodetype.BASE else items

    return types.types[name](*(value(*kind, given.get(field)) for field, kind in types.fielddefs[name][1]))


def header(t, frame="odom"):
    sec, nanosec = divmod(round(t * 1000) * 10**6, 10**9)
    return {"header": {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}}


def pose(x, y, yaw, z):
    return {
        "position": {"x": x, "y": y, "z": z},
        "orientation": {"z": math.sin(yaw / 2), "w": math.cos(yaw / 2)},
    }


def odometry(rows, topic="/odom"):
    """From rows under `support.logs.HEADER`."""
    return [
        (
            topic,
            ODOMETRY,
            header(t) | {"child_frame_id": "base_link", "pose": {"pose": pose(x, y, yaw, -depth)}},
        )
        for t, x, y, yaw, depth, _, _ in rows
    ]


def ranges(rows, topic="/modem/range"):
    return [(topic, RANGE, header(row[0]) | {"beacon": row[5], "range_m": row[6]}) for row in rows if row[5]]


def write_bag(path, messages, kind="sqlite3", compression=None):
    """Each message is a topic, a type and its fields or bytes. They are received 10 ms apart."""
    types = store(kind == "bag")
    if kind == "bag":
        writer, serialise = rosbag1.Writer(path), types.serialize_ros1
    else:
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[kind.upper()])
        serialise = types.serialize_cdr
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for at, (topic, name, fields) in enumerate(messages):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=types)
            data = fields if isinstance(fields, bytes) else serialise(build(types, name, fields), name)
            writer.write(connections[topic], START_S * 10**9 + at * 10**7, data)
    return path
