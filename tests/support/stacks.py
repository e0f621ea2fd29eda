"""The far ends of the bridges, and poses to send them. Places are by geographiclib, and none by our code."""

import contextlib
import math
import select
import socket
import time
from collections import defaultdict

from geographiclib.geodesic import Geodesic
from pymavlink.dialects.v20 import ardupilotmega

from gkcm.onboard.bridges.position import position_of
from gkcm.onboard.bridges.registry import BRIDGES
from gkcm.onboard.config import Config
from gkcm.onboard.messages import Pose

ORIGIN = -33.9, -71.7  # south and west, so that a lost sign shows
COVARIANCE = [[4.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.01]]  # vaguer to the east


def lat_lon(x, y, origin=ORIGIN):
    line = Geodesic.WGS84.Direct(*origin, math.degrees(math.atan2(x, y)), math.hypot(x, y))
    return line["lat2"], line["lon2"]


def x_y(lat, lon, origin=ORIGIN):
    line = Geodesic.WGS84.Inverse(*origin, lat, lon)
    bearing = math.radians(line["azi1"])
    return line["s12"] * math.sin(bearing), line["s12"] * math.cos(bearing)


def pose(t=0.0, x=300.0, y=-200.0, origin=ORIGIN, **changes):
    """At 12 m, heading 060 and making 2 m/s on that course."""
    lat, lon = lat_lon(x, y, origin)
    fields = {"yaw": math.radians(30), "depth": 12.0, "covariance": COVARIANCE, "aided_t": t, "frame": "a"}
    return Pose(t, x, y, **(fields | {"vx": math.sqrt(3), "vy": 1.0, "lat": lat, "lon": lon} | changes))


def position(**changes):
    return position_of(pose(**changes))


def make_bridge(kind, beacons=None, **keys):
    config = Config(beacons=beacons or {}, bridges={kind: BRIDGES[kind].settings_type(**keys)})
    return contextlib.closing(config.make_bridge(kind))


def turn_until(bridge, condition, limit_s=60):
    """The inputs that came before `condition(inputs)` held."""
    inputs, deadline = [], time.monotonic() + limit_s
    while True:
        inputs += bridge.turn(now := time.monotonic())
        if condition(inputs):
            return inputs
        assert now < deadline, (bridge.condition(now), inputs[-3:])
        time.sleep(0.005)


class Listener:
    """A UDP socket on loopback that answers whoever spoke last."""

    def __init__(self):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.port = f"udp://127.0.0.1:{self.socket.getsockname()[1]}"
        self.peer = None

    def datagrams(self):
        found = []
        while select.select([self.socket], [], [], 0)[0]:
            data, self.peer = self.socket.recvfrom(65536)
            found.append(data)
        return found

    def write(self, data):
        if self.peer:
            self.socket.sendto(data, self.peer)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


class Autopilot(Listener):
    """`mav` speaks as ArduSub 4.7's simulator did, and `dvl` as BlueOS's extension for a DVL.

    It answers whenever `serve` or `got` is called. Its parameters suit `GPS_INPUT`.
    """

    HOME_DEPTH_M = 7.5  # its home was set under water, and its altitudes count from there
    EKF_STARTING, EKF_UNAIDED, EKF_ALIGNED = 1024, 167, 831  # the flags that it goes through

    def __init__(self, **parameters):
        super().__init__()
        self.mav = ardupilotmega.MAVLink(self, 1, 1)
        self.dvl = ardupilotmega.MAVLink(self, 255, 0)
        self.parameters = {
            **{"AHRS_EKF_TYPE": 3, "EK3_SRC1_POSXY": 3, "EK3_SRC1_VELXY": 6, "EK3_SRC1_POSZ": 1},
            **{"EK3_SRC1_YAW": 1, "GPS1_TYPE": 14, "GPS1_DELAY_MS": 0, "VISO_TYPE": 1, "VISO_SCALE": 1},
            **{"VISO_ORIENT": 0, "VISO_POS_X": 0, "VISO_POS_Y": 0, "VISO_POS_Z": 0},
        } | parameters
        self.origin = None
        self.ekf_flags = self.EKF_ALIGNED
        self._got = defaultdict(list)

    def serve(self):
        for data in self.datagrams():
            for message in self.mav.parse_buffer(data):
                self._got[kind := message.get_type()].append(message)
                if kind == "PARAM_REQUEST_READ" and self.parameters.get(message.param_id) is not None:
                    value = self.parameters[message.param_id]
                    self.mav.param_value_send(message.param_id.encode(), value, 9, 1355, 65535)
                elif kind == "SET_GPS_GLOBAL_ORIGIN":
                    self.origin = self.origin or (message.latitude, message.longitude)
                elif (
                    kind == "COMMAND_LONG" and (message.command, message.param1) == (512, 49) and self.origin
                ):
                    self.mav.gps_global_origin_send(*self.origin, 0)  # with none, it does not answer

    def got(self, kind):
        self.serve()
        return self._got[kind]

    def heartbeat(self):
        names = ardupilotmega
        self.mav.heartbeat_send(names.MAV_TYPE_SUBMARINE, names.MAV_AUTOPILOT_ARDUPILOTMEGA, 0, 0, 0)

    def sensors(self, heading_rad, depth_m, roll=0.0, pitch=0.0, boot_ms=9000):
        self.heartbeat()
        self.mav.ekf_status_report_send(self.ekf_flags, 0, 0, 0, 0, 0)
        self.mav.attitude_send(boot_ms, roll, pitch, heading_rad, 0, 0, 0)
        self.mav.scaled_pressure_send(boot_ms, 1020.0, 0, 3000)  # inside the hull
        self.mav.scaled_pressure2_send(boot_ms, 1013.25 + 100.52 * depth_m, 0, 1400)
        self.mav.scaled_pressure3_send(boot_ms, 0.0, 0, 4001)  # only a thermometer
        self.altitude(depth_m, boot_ms)

    def altitude(self, depth_m, boot_ms=9000):
        """Its own position and velocity are nonsense, since they must never be read."""
        above_home_mm = round((self.HOME_DEPTH_M - depth_m) * 1000)
        self.mav.global_position_int_send(boot_ms, 10**8, 10**8, 777_000, above_home_mm, 900, 900, 0, 0)

    def motion(self, x_mps, y_mps=0.0, z_mps=0.0, confidence=90, dt_s=0.1):
        """On the DVL's own axes."""
        step = [each * dt_s for each in (x_mps, y_mps, z_mps)]
        self.dvl.vision_position_delta_send(0, round(dt_s * 1e6), [0] * 3, step, confidence)

    def gps(self, time_usec, lat, lon, satellites=9, fix_type=3, h_acc=2500):
        place = round(lat * 1e7), round(lon * 1e7)
        self.mav.gps_raw_int_send(time_usec, fix_type, *place, 0, 120, 120, 0, 0, satellites, h_acc=h_acc)


def free_udp_address():
    with socket.socket(type=socket.SOCK_DGRAM) as spare:
        spare.bind(("127.0.0.1", 0))
        return spare.getsockname()
