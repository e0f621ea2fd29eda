"""One robot of a PyFG graph as a Log.

Vertices are the truth, so the filter gets only their times and each robot's first pose; the rest of the
track is integrated from the odometry edges.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Range
from gkcm.tools.logs.log import Log, Truth, counted, in_time_order, listed, pick_robot
from gkcm.tools.logs.pyfg import Edge, Graph, Prior, Vertex, parse_pyfg, split_pose_name, square
from gkcm.tools.logs.text import Text

MOVING_SOURCE = "source"
_MOST_FIXED_BEACONS = 16  # more surveyed landmarks than this, each heard once, are no beacon field
_TIE_BREAK_S = 1e-6


def read_pyfg(text: Text, robot: str | None) -> Log:
    graph = parse_pyfg(text)
    robots = graph.robots()
    if not robots:
        raise InputError(f"{text.name} holds no poses")
    robot = pick_robot(text.name, list(robots), robot)
    following = {a.name: b.name for poses in robots.values() for a, b in pairwise(poses)}
    steps: dict[str, Edge] = {}
    for edge in graph.pose_edges:
        if following.get(edge.source) == edge.target:
            steps.setdefault(edge.target, edge)

    track = _dead_reckon(text, robots[robot], steps)
    odometry = list(track.values())
    if gaps := odometry[-1].epoch:
        text.notes.append(f"poses with no odometry edge from the one before, each a frame reset: {gaps:,}")
    reports = _source_reports(graph)
    unused = Counter(
        {
            "poses of other robots": len(graph.poses) - len(track),
            "loop closures": len(graph.pose_edges) - len(steps),
            "pose-to-landmark edges": len(graph.landmark_edges),
            "priors": len(graph.pose_priors) + len(graph.landmark_priors) - len(reports),
        }
    )
    peers: dict[str, dict[str, _Place]] = {}
    ranges = {}
    for id, edge in enumerate(graph.ranges):
        own, other = (edge.source, edge.target) if edge.source in track else (edge.target, edge.source)
        if own not in track or other in track:
            unused[f"ranges that do not link robot {robot} to something else"] += 1
            continue
        beacon, place = other, None
        if other in reports:
            beacon, place = MOVING_SOURCE, _reported_place(reports[other])
        elif other in graph.poses:
            beacon = split_pose_name(other)[0]
            if beacon not in peers:
                peers[beacon] = dict(_reckoned_places(_dead_reckon(text, robots[beacon], steps)))
            if not (place := peers[beacon].get(other)):
                unused["ranges to a robot after a gap in its odometry"] += 1
                continue
        sigma_m = math.sqrt(edge.covariance[0]) or None
        ranges[id] = Range(track[own].t, beacon, edge.value[0], sigma_m, *(place or ()))
    if reports:
        text.notes.append(
            f"each landmark is heard once and has a prior: read as one moving {MOVING_SOURCE!r}"
        )
    if peers:
        text.notes.append(
            f"read as moving sources, at their dead-reckoned positions: {listed(sorted(peers))}"
        )
        unused["poses of other robots"] -= sum(map(len, peers.values()))

    truth = Truth(
        [(track[pose.name].t, pose.value[0], pose.value[1]) for pose in robots[robot]],
        {name: (at.value[0], at.value[1]) for name, at in graph.landmarks.items() if name not in reports},
    )
    notes = list(dict.fromkeys(text.notes)) + counted("unused", unused)
    return Log(text.name, f"PyFG, {graph.dimension}D", in_time_order(odometry, ranges), truth, notes)


def _seconds(text: Text, poses: list[Vertex]) -> list[float]:
    """Strictly increasing times. Their unit is settled by the first two that differ."""
    first = poses[0].t
    step = next((pose.t - first for pose in poses if pose.t != first), 0.0)
    # No dive starts three million years after its clock's zero, or waits eleven days for its second pose.
    scale = 1e9 if first > 1e14 or step >= 1e6 else 1.0
    if scale != 1:
        text.notes.append("times read as nanoseconds")
    if not step and len(poses) > 1:
        text.notes.append("every pose has the same time: taken as one pose a second")
        return [first / scale + index for index in range(len(poses))]
    for earlier, later in pairwise(poses):
        if later.t < earlier.t:
            raise text.error(later.line, f"{later.name}'s time is before {earlier.name}'s")
    times = (pose.t / scale for pose in poses)
    return list(accumulate(times, lambda last, t: t if t > last else last + _TIE_BREAK_S))


def _dead_reckon(text: Text, poses: list[Vertex], steps: dict[str, Edge]) -> dict[str, Odometry]:
    chain = _Chain2D(poses[0].value) if len(poses[0].value) == 3 else _Chain3D(poses[0].value)
    track: dict[str, Odometry] = {}
    var_xy = var_yaw = 0.0
    epoch = 0
    for pose, t in zip(poses, _seconds(text, poses), strict=True):
        if step := steps.get(pose.name):
            step_var_xy, step_var_yaw = chain.move(step)
            var_xy += step_var_xy
            var_yaw += step_var_yaw
        elif track:
            epoch += 1
        track[pose.name] = Odometry(t, *chain.pose(), var_xy, var_yaw, epoch=epoch)
    return track


def _largest_variance(xx: float, xy: float, yy: float) -> float:
    return (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)


class _Chain2D:
    def __init__(self, start: tuple[float, ...]) -> None:
        self._x, self._y, self._yaw = start

    def move(self, step: Edge) -> tuple[float, float]:
        """Returns the step's variances: of position, along its worst horizontal axis, and of yaw."""
        forward, left, turn = step.value
        cos, sin = math.cos(self._yaw), math.sin(self._yaw)
        self._x += forward * cos - left * sin
        self._y += forward * sin + left * cos
        self._yaw = math.remainder(self._yaw, math.tau) + math.remainder(turn, math.tau)
        xx, xy, _, yy, _, var_yaw = step.covariance
        return _largest_variance(xx, xy, yy), var_yaw

    def pose(self) -> tuple[float, float, float, float | None]:
        return self._x, self._y, math.remainder(self._yaw, math.tau), None


class _Chain3D:
    def __init__(self, start: tuple[float, ...]) -> None:
        self._position = np.array(start[:3])
        self._world_from_body = _rotation(start[3:])

    def move(self, step: Edge) -> tuple[float, float]:
        self._position += self._world_from_body @ step.value[:3]
        self._world_from_body = turned = self._world_from_body @ _rotation(step.value[3:])
        covariance = np.array(square(step.covariance))
        (xx, xy), (_, yy) = (turned[:2] @ covariance[:3, :3] @ turned[:2].T).tolist()
        return _largest_variance(xx, xy, yy), max(0.0, float(turned[2] @ covariance[3:, 3:] @ turned[2]))

    def pose(self) -> tuple[float, float, float, float | None]:
        x, y, z = self._position.tolist()
        return x, y, math.atan2(self._world_from_body[1, 0], self._world_from_body[0, 0]), 0.0 - z


def _rotation(quaternion: tuple[float, ...]) -> np.ndarray:
    from scipy.spatial.transform import Rotation  # slow to load, and most logs are 2D

    return np.asarray(Rotation.from_quat(quaternion).as_matrix())


_Place = tuple[float, float, float | None, float]  # a moving source's x, y, depth and sigma


def _source_reports(graph: Graph) -> dict[str, Prior]:
    """The landmarks' priors, if they are the successive position reports of one moving source."""
    priors = {prior.name: prior for prior in graph.landmark_priors}
    heard = [
        (name, edge.t)
        for edge in graph.ranges
        for name in (edge.source, edge.target)
        if name in graph.landmarks
    ]
    if not heard or len(dict(heard)) < len(heard) or any(name not in priors for name, _ in heard):
        return {}
    stamped_alike = all(t and priors[name].t == t for name, t in heard)
    return priors if stamped_alike or len(priors) > _MOST_FIXED_BEACONS else {}


def _reported_place(prior: Prior) -> _Place:
    covariance = square(prior.covariance)
    sigma_m = math.sqrt(_largest_variance(covariance[0][0], covariance[0][1], covariance[1][1]))
    return prior.value[0], prior.value[1], -prior.value[2] if len(prior.value) == 3 else None, sigma_m


def _reckoned_places(track: dict[str, Odometry]) -> Iterator[tuple[str, _Place]]:
    """Another robot's positions, with the drift that its steps' noise adds up to, as far as its first gap."""
    covariance = np.zeros((3, 3))
    last = next(iter(track.values()))
    for name, pose in track.items():
        if pose.epoch:
            return
        swing = np.array([[1, 0, last.y - pose.y], [0, 1, pose.x - last.x], [0, 0, 1]])
        var_xy, var_yaw = (pose.var_xy or 0) - (last.var_xy or 0), (pose.var_yaw or 0) - (last.var_yaw or 0)
        covariance = swing @ covariance @ swing.T + np.diag([var_xy, var_xy, var_yaw])
        sigma_m = math.sqrt(_largest_variance(covariance[0, 0], covariance[0, 1], covariance[1, 1]))
        yield name, (pose.x, pose.y, pose.depth, sigma_m)
        last = pose
