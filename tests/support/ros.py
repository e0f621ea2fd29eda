"""A bridge without its node, and a real ROS 2 node where GKCM_ROS_PYTHON names a Python that has rclpy."""

import json
import os
import subprocess
import threading
import time
from collections import defaultdict
from pathlib import Path

import pytest

from gkcm.onboard.bridges.ros2 import node
from support import bags

PYTHON = os.environ.get("GKCM_ROS_PYTHON", "")
needs_ros = pytest.mark.skipif(not PYTHON, reason="rclpy is not at hand: `make test-ros2` runs this")


def _as_rclpy_has_it(value):
    """From a message of `rosbags`."""
    if isinstance(value, list):
        return list(map(_as_rclpy_has_it, value))
    if not hasattr(value, "__msgtype__"):
        return value
    names = [name for name, _ in bags.store(False).fielddefs[value.__msgtype__][1]]
    fields = {name: _as_rclpy_has_it(getattr(value, name)) for name in names}
    fields["get_fields_and_field_types"] = lambda _: dict.fromkeys(names)
    return type(type(value).__name__.rpartition("__")[2], (), fields)()


class _Packets:
    """In the place of the node's process."""

    fault, outbox, starts = "", (), 1

    def __init__(self):
        self.waiting, self.orders = [], []

    def receive(self, now):
        waiting, self.waiting = self.waiting, []
        return waiting

    def send(self, **order):
        self.orders.append(json.loads(json.dumps(order)))


class Offline:
    """The configuration's bridge `ros`. Messages reach it through the node's own code, but without ROS."""

    def __init__(self, config):
        self.bridge, self.now = config.make_bridge("ros"), time.monotonic()
        self._packets = self.bridge._node = _Packets()
        self._serial = 0

    def hear(self, role, kind, fields):
        """The inputs that the bridge makes of a message, which is given as to `write_bag`."""
        types = bags.store(False)
        message = types.deserialize_cdr(types.serialize_cdr(bags.build(types, kind, fields), kind), kind)
        plain = json.loads(json.dumps(node.to_plain(_as_rclpy_has_it(message))))
        self._serial += role == "range"
        self._packets.waiting.append({"role": role, "serial": self._serial, "fields": plain})
        return self.bridge.turn(self.now)

    def stamp(self, t):
        return t + self.bridge._wall_less_monotonic_s

    def sent(self, topic):
        return [
            each.get("fields", each.get("serial")) for each in self._packets.orders if each["topic"] == topic
        ]

    @property
    def fault(self):
        return self.bridge.condition(self.now)[1]


class RosVehicle:
    """`got[topic]` is what it has heard. `keys` join a bridge to it, on loopback, in a domain of its own."""

    def __init__(self, folder):
        domain = 1 + os.getpid() % 100
        self.got = defaultdict(list)
        self.keys = {
            "python": PYTHON,
            "domain_id": domain,
            "odometry_topic": "/odom",
            "range_topic": "/modem/range",
            "beacon_field": "header.frame_id",
            "fix_topic": "/gps",
        }
        environment = {
            "ROS_DOMAIN_ID": str(domain),
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
            "ROS_LOCALHOST_ONLY": "1",
            "ROS_HOME": str(folder),
        }
        self._process = subprocess.Popen(
            [PYTHON, "-I", Path(__file__).with_name("ros_peer.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | environment,
        )
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def publish(self, role, stamp, *values):
        print(json.dumps([role, stamp, *values]), file=self._process.stdin, flush=True)

    def _read(self):
        for line in self._process.stdout:
            topic, message = json.loads(line)
            self.got[topic].append(message)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._reader.join()
        self._process.__exit__(None, None, None)
