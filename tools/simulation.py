"""A simulated dive: an AUV mows a survey box among three beacons, with drifting odometry and multipath.

Everything is a function of the dive's own time and of a seed. `gkcm demo` plays it through simulated devices.
"""

import csv
import itertools
import math
import random
from pathlib import Path
from typing import NamedTuple

from gkcm.tools.devices.base import VehicleState

BEACONS = {"2": (-70.0, -50.0, 26.0), "3": (210.0, 10.0, 28.0), "4": (40.0, 220.0, 25.0)}  # x, y, depth
DURATION_S = 720.0
PING_INTERVAL_S = 3.0
RANGE_SIGMA_M = 0.5

_STEP_S = 0.5
_SPEED_MPS = 1.2
_DEPTH_M = 20.0
_LEG_M = 110.0
_TURN_RADIUS_M = 16.0
_SCALE_ERROR = 0.002  # of the DVL
_YAW_WALK_RAD = 5e-4  # after one second

_LOST_SHARE = 0.04
_ECHO_SHARE = 0.30  # the direct path is missed, and a longer one is timed
_NOISE_SHARE = 0.05  # the receiver is triggered by something else
_ECHO_DELAY_M = (8.0, 120.0)
_NOISE_ERROR_M = (10.0, 300.0)


class Ping(NamedTuple):
    t: float
    beacon: str
    range_m: float  # as measured
    error_m: float
    path: str  # "direct", "echo" or "noise"

    @property
    def is_true(self) -> bool:
        return self.path == "direct"


class _Pose(NamedTuple):
    x: float
    y: float
    yaw: float  # not wrapped, so that it can be interpolated


def _curvature(distance_m: float) -> float:
    """Straight legs, joined by half circles to port and to starboard in turn."""
    lap, along_m = divmod(distance_m, _LEG_M + math.pi * _TURN_RADIUS_M)
    return 0.0 if along_m < _LEG_M else (-1) ** int(lap) / _TURN_RADIUS_M


def _advance(pose: _Pose, step_m: float, turn: float) -> _Pose:
    course = pose.yaw + turn / 2
    return _Pose(pose.x + step_m * math.cos(course), pose.y + step_m * math.sin(course), pose.yaw + turn)


def _pose_at(track: list[_Pose], t: float) -> _Pose:
    steps = min(max(t, 0.0), DURATION_S) / _STEP_S
    index = min(int(steps), len(track) - 2)
    return _Pose(
        *(a + (steps - index) * (b - a) for a, b in zip(track[index], track[index + 1], strict=True))
    )


class Dive:
    """Before time 0 and after `DURATION_S` the vehicle is at rest."""

    def __init__(self, seed: int = 0) -> None:
        self._random = random.Random(seed)
        self._truth = [_Pose(0.0, 0.0, 0.0)]
        self._believed = [_Pose(0.0, 0.0, 0.0)]
        step_m = _SPEED_MPS * _STEP_S
        for index in range(round(DURATION_S / _STEP_S)):
            turn = step_m * _curvature(index * step_m)
            drift = self._random.gauss(0, _YAW_WALK_RAD * math.sqrt(_STEP_S))
            self._truth.append(_advance(self._truth[-1], step_m, turn))
            self._believed.append(_advance(self._believed[-1], step_m * (1 + _SCALE_ERROR), turn + drift))

    def vehicle(self, t: float) -> VehicleState:
        """What the vehicle's dead reckoning believes."""
        x, y, yaw = _pose_at(self._believed, t)
        speed_mps = _SPEED_MPS * (1 + _SCALE_ERROR) if 0 < t < DURATION_S else 0.0
        return VehicleState(
            x=x, y=y, yaw=math.remainder(yaw, math.tau), depth=_DEPTH_M, forward_mps=speed_mps
        )

    def distance_m(self, beacon: str, t: float) -> float:
        x, y, _ = _pose_at(self._truth, t)
        return math.dist((x, y, _DEPTH_M), BEACONS[beacon])

    def ping(self, beacon: str, t: float) -> Ping | None:
        """The next measurement, or None for a ping that is lost."""
        distance_m, draw = self.distance_m(beacon, t), self._random.random()
        if draw < _LOST_SHARE:
            return None
        if draw < _LOST_SHARE + _ECHO_SHARE:
            path, error_m = "echo", self._random.uniform(*_ECHO_DELAY_M)
        elif draw < _LOST_SHARE + _ECHO_SHARE + _NOISE_SHARE:
            path, error_m = "noise", self._random.uniform(*_NOISE_ERROR_M)
            if error_m < distance_m - 1:
                error_m = -error_m
        else:
            path, error_m = "direct", self._random.gauss(0, RANGE_SIGMA_M)
        return Ping(t, beacon, distance_m + error_m, error_m, path)


def write_log(dive: Dive, path: Path) -> None:
    """The dive as a CSV log: a pose each second, and the beacons pinged in turn."""
    turns = itertools.cycle(BEACONS)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["t", "x", "y", "yaw", "depth", "beacon", "range"])
        for t in range(round(DURATION_S) + 1):
            at = dive.vehicle(t)
            ping = dive.ping(next(turns), t) if t % PING_INTERVAL_S == 0 else None
            heard = (ping.beacon, f"{ping.range_m:.2f}") if ping else ("", "")
            writer.writerow([t, f"{at.x:.3f}", f"{at.y:.3f}", f"{at.yaw:.5f}", f"{at.depth:.1f}", *heard])
