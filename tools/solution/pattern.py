"""Says when the track's pattern leaves a beacon poorly placed, and where to run next."""

import cmath
import math

import numpy as np

from gkcm.core.estimation.states import PLACE
from gkcm.tools.solution.graph import Graph
from gkcm.tools.solution.result import widest_sigma

_POINTS = ("east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east")
_WIDEST_GAP_RAD = math.radians(135)  # between two directions from which a beacon was ranged
_POOR = 2.0  # times what one range and one fix can measure; a good pattern gives well under one
_OVERHEAD = 0.25  # of the slant range: a range from nearer the vertical says little of the beacon's place


def to_place(graph: Graph, index: int) -> str:
    """For a beacon that is left out, since the track is too short or too straight."""
    offsets = graph.geometry().offsets[graph.site_of == index, :2]
    across = complex(*np.linalg.eigh(np.cov(offsets.T))[1][:, 0])
    leg_m = _round(np.median(graph.problem.ranges.lengths_m[graph.sites[index].ranges]) / 2)
    return (
        f"to place beacon {graph.sites[index].name!r}, range it along a leg of about {leg_m:g} m "
        f"towards the {_point(across)} or the {_point(-across)}"
    )


def to_sharpen(graph: Graph, index: int) -> str:
    """For a beacon of a boat's survey. Empty unless it is poorly placed. The shift that all the fixes
    share does not count towards that, as no pattern removes it."""
    own, (offsets, sigmas_m, slants_m, *_) = graph.site_of == index, graph.geometry()
    joint = graph.smoother.covariance()
    slopes = np.zeros((2, len(joint)))
    slopes[:, graph.columns()[1][index, :2]] = np.eye(2)
    slopes[:, graph.problem.column(PLACE) + np.arange(2)] = -np.eye(2)
    sigma_m = float(widest_sigma(slopes @ joint @ slopes.T))
    if sigma_m < _POOR * math.hypot(np.median(sigmas_m[own]), graph.problem.satellite_sigma_m or 0.0):
        return ""
    stations = -offsets[own, 0] - 1j * offsets[own, 1]
    # At a distance equal to the depth, a range is as sensitive to the place as to the depth.
    reach_m = _round(max(abs(offsets[own, 2].mean()), np.median(abs(stations)) / 2))
    directions = np.sort(np.angle(stations[abs(stations) > _OVERHEAD * slants_m[own]]))
    gaps = np.diff(directions, append=directions[:1] + math.tau)
    if len(gaps) and gaps.max() > _WIDEST_GAP_RAD:
        side = _point(cmath.rect(1, directions[gaps.argmax()] + gaps.max() / 2))
        action = f"range it next from about {reach_m:g} m to its {side}"
    else:
        action = f"circle it at about {reach_m:g} m in both directions, and cross over it"
    return f"the pattern places beacon {graph.sites[index].name!r} poorly: {action}"


def _point(direction: complex) -> str:
    return _POINTS[round(cmath.phase(direction) / math.tau * len(_POINTS)) % len(_POINTS)]


def _round(length_m: float) -> float:
    return float(f"{length_m:.2g}")
