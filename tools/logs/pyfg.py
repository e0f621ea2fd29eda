"""PyFG, the text format of PyFactorGraph, as a graph. Vertices hold the truth, edges the measurements."""

import re
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from gkcm.tools.logs.text import Text, number, quoted


class Vertex(NamedTuple):
    line: int
    t: float  # as written: seconds, nanoseconds, or 0 for none
    name: str
    value: tuple[float, ...]  # x y yaw | x y z qx qy qz qw | x y | x y z


class Prior(NamedTuple):
    line: int
    t: float
    name: str
    value: tuple[float, ...]
    covariance: tuple[float, ...]  # the upper triangle row by row, translation first


class Edge(NamedTuple):
    line: int
    t: float
    source: str
    target: str
    value: tuple[float, ...]  # the target in the source's frame, or a range
    covariance: tuple[float, ...]


@dataclass
class Graph:
    """Everything is in file order, and every name that a prior or an edge uses has its vertex."""

    dimension: int = 0
    poses: dict[str, Vertex] = field(default_factory=dict)
    landmarks: dict[str, Vertex] = field(default_factory=dict)
    pose_priors: list[Prior] = field(default_factory=list)
    landmark_priors: list[Prior] = field(default_factory=list)
    pose_edges: list[Edge] = field(default_factory=list)  # odometry and loop closures
    landmark_edges: list[Edge] = field(default_factory=list)
    ranges: list[Edge] = field(default_factory=list)

    def robots(self) -> dict[str, list[Vertex]]:
        """Each robot's poses, by index."""
        robots: dict[str, list[Vertex]] = {}
        for name in sorted(self.poses, key=split_pose_name):
            robots.setdefault(split_pose_name(name)[0], []).append(self.poses[name])
        return robots


class _Layout(NamedTuple):
    table: str  # the Graph's field
    dimension: int  # 0 for either
    times: int
    names: int
    values: int
    freedom: int  # the covariance's side


_LAYOUTS = {
    "VERTEX_SE2": _Layout("poses", 2, 1, 1, 3, 0),
    "VERTEX_SE3:QUAT": _Layout("poses", 3, 1, 1, 7, 0),
    "VERTEX_XY": _Layout("landmarks", 2, 0, 1, 2, 0),
    "VERTEX_XYZ": _Layout("landmarks", 3, 0, 1, 3, 0),
    "VERTEX_SE2:PRIOR": _Layout("pose_priors", 2, 1, 1, 3, 3),
    "VERTEX_SE3:QUAT:PRIOR": _Layout("pose_priors", 3, 1, 1, 7, 6),
    "VERTEX_XY:PRIOR": _Layout("landmark_priors", 2, 1, 1, 2, 2),
    "VERTEX_XYZ:PRIOR": _Layout("landmark_priors", 3, 1, 1, 3, 3),
    "EDGE_SE2": _Layout("pose_edges", 2, 1, 2, 3, 3),
    "EDGE_SE3:QUAT": _Layout("pose_edges", 3, 1, 2, 7, 6),
    "EDGE_SE2_XY": _Layout("landmark_edges", 2, 1, 2, 2, 2),
    "EDGE_SE3_XYZ": _Layout("landmark_edges", 3, 1, 2, 3, 3),
    "EDGE_RANGE": _Layout("ranges", 0, 1, 2, 1, 1),
}
_POSE_NAME = re.compile(r"([A-Za-z]+)([0-9]{1,18})")


def split_pose_name(name: str) -> tuple[str, int]:
    """ "B12" is robot B's pose 12."""
    if not (found := _POSE_NAME.fullmatch(name)):
        raise ValueError(f"a pose's name is a robot letter and an index, as in A0, not {quoted(name)}")
    return found[1], int(found[2])


def is_pyfg(text: Text) -> bool:
    """True for g2o as well, which shares the tags: the parser tells the two apart and says so."""
    return any(content.split(None, 1)[0] in _LAYOUTS for _, content in islice(text.numbered(), 200))


def parse_pyfg(text: Text) -> Graph:
    """Raises InputError at the first malformed line. A half-written last line goes to `text.notes`."""
    graph = Graph()
    for line, content in text.numbered():
        if content.startswith("#"):
            continue
        fields = content.partition(" #")[0].split()
        try:
            layout, record = _parse_line(line, fields)
            if text.may_be_cut(line):
                alike = (each.split()[-1] for each in text.lines[:-1] if each.split()[:1] == fields[:1])
                text.check_last_value(line, fields[-1], alike)
            _add(graph, layout, record)
        except ValueError as cause:
            text.refuse(line, cause)
    _check_names(graph, text)
    return graph


def _parse_line(line: int, fields: list[str]) -> tuple[_Layout, Vertex | Prior | Edge]:
    tag = fields[0]
    if not (layout := _LAYOUTS.get(tag)):
        raise ValueError(f"{quoted(tag)} is not a PyFG line type")
    first_value = 1 + layout.times + layout.names
    expected = first_value + layout.values + layout.freedom * (layout.freedom + 1) // 2
    if len(fields) != expected:
        g2o = (
            len(fields) == expected - 1
            and layout.times
            and fields[1].isdigit()
            and fields[2][0] in "+-.0123456789"
        )
        hint = "; without times and robot letters this looks like g2o, not PyFG" if g2o else ""
        raise ValueError(f"{tag} takes {expected - 1} fields, not {len(fields) - 1}{hint}")
    t = number(fields[1], "the time") if layout.times else 0.0
    names = fields[1 + layout.times : first_value]
    # A range may be NaN or infinite: that is for the filter to reject.
    value = tuple(
        number(each, f"a value of {tag}", finite=tag != "EDGE_RANGE")
        for each in fields[first_value : first_value + layout.values]
    )
    covariance = tuple(number(each, "the covariance") for each in fields[first_value + layout.values :])
    diagonal = 0
    for row in range(layout.freedom):
        if covariance[diagonal] < 0:
            raise ValueError(f"a variance cannot be negative: {covariance[diagonal]:g}")
        diagonal += layout.freedom - row
    if layout.values == 7 and not 0.98 < sum(each * each for each in value[3:]) < 1.02:
        raise ValueError("the quaternion does not have unit length")
    if layout.names == 2:
        return layout, Edge(line, t, names[0], names[1], value, covariance)
    return layout, Prior(line, t, names[0], value, covariance) if covariance else Vertex(
        line, t, names[0], value
    )


def _add(graph: Graph, layout: _Layout, record: Vertex | Prior | Edge) -> None:
    graph.dimension = graph.dimension or layout.dimension
    if layout.dimension not in (0, graph.dimension):
        raise ValueError(f"a {layout.dimension}D line in a {graph.dimension}D graph")
    if isinstance(record, Vertex):
        if layout.table == "poses":
            split_pose_name(record.name)
        if earlier := graph.poses.get(record.name) or graph.landmarks.get(record.name):
            raise ValueError(f"{quoted(record.name)} is already on line {earlier.line}")
        getattr(graph, layout.table)[record.name] = record
    else:
        getattr(graph, layout.table).append(record)


def _check_names(graph: Graph, text: Text) -> None:
    pose, landmark = ("pose", graph.poses), ("landmark", graph.landmarks)
    either = ("pose or landmark", graph.poses | graph.landmarks)
    uses = [(prior.line, prior.name, pose) for prior in graph.pose_priors]
    uses += [(prior.line, prior.name, landmark) for prior in graph.landmark_priors]
    for edges, source, target in (
        (graph.pose_edges, pose, pose),
        (graph.landmark_edges, pose, landmark),
        (graph.ranges, either, either),
    ):
        uses += [(edge.line, edge.source, source) for edge in edges]
        uses += [(edge.line, edge.target, target) for edge in edges]
    for line, name, (kind, vertices) in uses:
        if name not in vertices:
            raise text.error(line, f"no vertex declares a {kind} named {quoted(name)}")


def square(covariance: tuple[float, ...]) -> list[list[float]]:
    """The full symmetric matrix of an upper triangle."""
    side = int((2 * len(covariance)) ** 0.5)
    matrix = [[0.0] * side for _ in range(side)]
    values = iter(covariance)
    for row in range(side):
        for column in range(row, side):
            matrix[row][column] = matrix[column][row] = next(values)
    return matrix
