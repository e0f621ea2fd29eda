"""The far ends of the bridges, and poses to send them. Places are by geographiclib, and none by our code."""

import contextlib
import math
import select
import socket
import time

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


def make_bridge(kind, **keys):
    config = Config(bridges={kind: BRIDGES[kind].settings_type(**keys)})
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
    """`mav` speaks as ArduSub, and `dvl` as BlueOS's extension for a DVL."""

    def __init__(self):
        super().__init__()
        self.mav = ardupilotmega.MAVLink(self, 1, 1)
        self.dvl = ardupilotmega.MAVLink(self, 255, 0)
        self._got = []

    def got(self, kind):
        for data in self.datagrams():
            self._got += self.mav.parse_buffer(data)
        return [message for message in self._got if message.get_type() == kind]

    def heartbeat(self):
        names = ardupilotmega
        self.mav.heartbeat_send(names.MAV_TYPE_SUBMARINE, names.MAV_AUTOPILOT_ARDUPILOTMEGA, 0, 0, 0)

    def sensors(
        self, heading_rad, depth_m, forward_mps, starboard_mps=0.0, roll=0.0, pitch=0.0, boot_ms=9000
    ):
        self.heartbeat()
        self.mav.attitude_send(boot_ms, roll, pitch, heading_rad, 0, 0, 0)
        # Its own position and velocity are nonsense, since they must never be read.
        self.mav.global_position_int_send(
            boot_ms, 10**8, 10**8, 777_000, round(-depth_m * 1000), 900, 900, 0, 0
        )
        self.dvl.vision_position_delta_send(
            0, 100_000, [0] * 3, [forward_mps / 10, starboard_mps / 10, 0], 90
        )

    def gps(self, time_usec, lat, lon, satellites=9, fix_type=3, h_acc=2500):
        place = round(lat * 1e7), round(lon * 1e7)
        self.mav.gps_raw_int_send(time_usec, fix_type, *place, 0, 120, 120, 0, 0, satellites, h_acc=h_acc)
