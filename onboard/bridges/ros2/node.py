"""The ROS 2 node: a program of its own, for the ROS installation's Python. No daemon imports it.

That Python is 3.10 on Humble and has none of our libraries, so this file uses only rclpy and the standard
library. It knows nothing of navigation. Over the socket that it inherits, each packet is a JSON object:

    from the node    {"ready": true}, {"fault": TEXT}, or {"role": ROLE, "serial": N, "fields": {...}}
    to the node      {"topic": NAME, "fields": {...}}, or {"topic": NAME, "serial": N} to
                     publish again the range that came with that number

Its arguments are the socket's descriptor and a JSON object; see `plan_of` in bridge.py.
"""

import contextlib
import functools
import importlib
import json
import os
import socket
import sys
import threading
from typing import Any

_PACKET_BYTES = 1 << 18
_LONGEST_ARRAY = 100  # more than a covariance, or the beacons of any array. Longer ones are left out.
_QUEUE_DEPTH = 500  # holds the ranges that are accepted together when a beacon is found


def message_type(name: str) -> Any:
    package, *_, kind = name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError):
        raise LookupError(f"the type {name} is unknown: is its workspace's setup.bash in `setup`?") from None


def to_plain(value: Any) -> Any:
    if hasattr(value, "get_fields_and_field_types"):
        fields = {name: to_plain(getattr(value, name)) for name in value.get_fields_and_field_types()}
        # Its fields are those of a Time.
        return fields | {"is_duration": True} if type(value).__name__ == "Duration" else fields
    if isinstance(value, bytes):  # an octet
        return int.from_bytes(value[:8], "big")
    if isinstance(value, str | int | float):
        return value
    if hasattr(value, "__len__"):
        return [to_plain(each) for each in value] if len(value) <= _LONGEST_ARRAY else None
    return value.item()  # one of numpy's numbers


def fill(message: Any, fields: dict[str, Any]) -> Any:
    for name, value in fields.items():
        old = getattr(message, name)
        if isinstance(value, dict):
            fill(old, value)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            element = message_type(message.get_fields_and_field_types()[name].removeprefix("sequence<")[:-1])
            setattr(message, name, [fill(element(), each) for each in value])
        else:
            setattr(message, name, bytes([value]) if isinstance(old, bytes) else value)
    return message


class Relay:
    def __init__(self, node: Any, link: socket.socket, plan: dict[str, Any]) -> None:
        self._node = node
        self._link = link
        self._unsubscribed: dict[str, list[str]] = plan["subscribe"]
        self._publishers: dict[str, Any] = {}
        self._ranges: dict[int, Any] = {}
        self._ranges_kept: int = plan["ranges_kept"]
        self._repeat_topic: str = plan["repeat_topic"]
        self._serial = 0
        # Publishers are made early, since what is published before a subscriber has found one is lost.
        for topic, kind in plan["publish"].items():
            self._advertise(topic, kind)

    def subscribe(self) -> None:
        """A topic whose type is not configured waits until a publisher shows it."""
        from rclpy.qos import QoSProfile, ReliabilityPolicy

        for role, (topic, kind) in list(self._unsubscribed.items()):
            publishers = self._node.get_publishers_info_by_topic(topic)
            if not publishers and not kind:
                continue
            kind = kind or publishers[0].topic_type
            # Reliable loses no range, but hears nothing from a publisher that is not.
            reliable = publishers and all(
                each.qos_profile.reliability == ReliabilityPolicy.RELIABLE for each in publishers
            )
            policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
            qos = QoSProfile(depth=_QUEUE_DEPTH, reliability=policy)
            self._node.create_subscription(
                message_type(kind), topic, functools.partial(self._take, role), qos
            )
            if role == "range":
                self._advertise(self._repeat_topic, kind)
            del self._unsubscribed[role]

    def publish_until_closed(self) -> None:
        while packet := self._link.recv(_PACKET_BYTES):
            order = json.loads(packet)
            publisher = self._publishers[order["topic"]]
            if "fields" in order:
                publisher.publish(fill(publisher.msg_type(), order["fields"]))
            elif (original := self._ranges.get(order["serial"])) is not None:
                publisher.publish(original)

    def _advertise(self, topic: str, kind: str) -> None:
        self._publishers[topic] = self._node.create_publisher(message_type(kind), topic, _QUEUE_DEPTH)

    def _take(self, role: str, message: Any) -> None:
        if role == "range":
            self._serial += 1
            self._ranges[self._serial] = message
            self._ranges.pop(self._serial - self._ranges_kept, None)
        tell(self._link, role=role, serial=self._serial, fields=to_plain(message))


def tell(link: socket.socket, **fields: Any) -> None:
    link.send(json.dumps(fields).encode())


def end_after(link: socket.socket, work: Any) -> None:
    """Whichever thread ends takes the process with it, and the bridge starts another."""
    try:
        work()
    except Exception as error:
        with contextlib.suppress(OSError):
            tell(link, fault=str(error) or repr(error))
    os._exit(0)


def spin(link: socket.socket, plan: dict[str, Any]) -> None:
    os.environ.update(plan["environment"])  # after the setup scripts, which have their own defaults
    try:
        import rclpy
    except ImportError as error:
        raise LookupError(
            f"{sys.executable} cannot import rclpy ({error}): name ROS's setup.bash in `setup`, "
            'as in setup = ["/opt/ros/humble/setup.bash"], or its Python in `python`'
        ) from None
    rclpy.init(args=["--ros-args", "--disable-external-lib-logs"])
    node = rclpy.create_node(plan["node"])
    relay = Relay(node, link, plan)
    relay.subscribe()
    node.create_timer(0.2, relay.subscribe)
    tell(link, ready=True)

    def publish() -> None:
        relay.publish_until_closed()
        rclpy.try_shutdown()  # tells the other nodes that we have left

    threading.Thread(target=end_after, args=(link, publish), daemon=True).start()
    rclpy.spin(node)


if __name__ == "__main__":
    inherited = socket.socket(fileno=int(sys.argv[1]))
    end_after(inherited, lambda: spin(inherited, json.loads(sys.argv[2])))
