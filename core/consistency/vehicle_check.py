"""The live filter's group-3 check of ranges to surveyed beacons: two place the vehicle, and a third checks
it.

Each range is a circle on which the vehicle lay at one common time, whose centre is its beacon less the
odometry's way since that time. So the check works at rest as well as under way.
"""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from gkcm.core.consistency.hypergraph import Check, Consistency
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table

_WAY_ERROR = 0.08  # The share by which the way between two ranges may be wrong, in length or direction.
_LEAST_SINE = 0.1  # Circles that cross at a smaller angle hardly place the vehicle.


class Circle(Struct):
    survey: complex
    place: complex  # The odometry's.
    turn: complex  # From the odometry's axes to the survey's, as it was believed when the range was added.
    radius_m: float  # The horizontal range.
    variance: float


def crossings(a: NDArray[np.complex128], b: NDArray[np.complex128], a_m: Table, b_m: Table) -> Table:
    """Both points at which circles about a and b cross, or else come nearest, along a new first axis."""
    apart = np.maximum(abs(b - a), 1e-9)
    along = np.clip((apart**2 + a_m**2 - b_m**2) / (2 * apart), -a_m, a_m)
    aside = 1j * np.sqrt(a_m**2 - along**2)
    points: Table = a + np.array([along + aside, along - aside]) * np.where(b == a, 1.0, (b - a) / apart)
    return points


def vehicle_checks(circles: Table, threshold: float) -> dict[int, Check]:
    """The checks for groups of 2 and 3 of a table of circles, which is not copied."""

    def seen_from_first(groups: Indices) -> tuple[Table, Table, Table]:
        """The centres, radii and variances, with the members along the first axis."""
        members = groups.T
        way = (circles["place"][members] - circles["place"][members[0]]) * circles["turn"][members[0]]
        variances = circles["variance"][members] + (_WAY_ERROR * abs(way)) ** 2
        return circles["survey"][members] - way, circles["radius_m"][members], variances

    def meet(groups: Indices) -> NDArray[np.bool_]:
        (a, b), (a_m, b_m), variances = seen_from_first(groups)
        gap_m = np.maximum(abs(b - a) - a_m - b_m, abs(a_m - b_m) - abs(b - a))
        passed: NDArray[np.bool_] = gap_m < np.sqrt(threshold * variances.sum(axis=0))
        return passed

    def agree(groups: Indices) -> Table:
        centres, radii, variances = seen_from_first(groups)
        # The two circles whose centres are furthest apart place the vehicle.
        checked = abs(centres[[1, 2, 0]] - centres[[2, 0, 1]]).argmax(axis=0)
        order = (checked + np.arange(1, 4)[:, None]) % 3, np.arange(len(groups))
        centres, radii, variances = centres[order], radii[order], variances[order]
        offsets = crossings(centres[0], centres[1], radii[0], radii[1])[:, None] - centres
        units = offsets / np.maximum(abs(offsets), 1e-9)
        sines = abs((units[:, [1, 2, 0]] * units[:, [2, 0, 1]].conj()).imag)
        gains = sines[:, :2] / np.maximum(sines[:, 2:], _LEAST_SINE)
        variance = variances[2] + (gains**2 * variances[:2]).sum(axis=1)
        fits = ((abs(offsets[:, 2]) - radii[2]) ** 2 < threshold * variance).any(axis=0)
        return fits * np.where(sines[0, 2] < _LEAST_SINE, Consistency.DEGENERATE, Consistency.PASSED)

    return {2: meet, 3: agree}
