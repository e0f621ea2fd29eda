"""States that are vectors in the plane, which are handled as complex numbers x + iy."""

from gkcm.core.estimation.kalman import Floats, Index
from gkcm.core.estimation.states import BEACON_SIZE, CURRENT, HEADING, PLACE, VEHICLE_SIZE
from gkcm.core.numerics.bitset import subroutine


@subroutine
def vector(values: Floats, at: Index) -> complex:
    return complex(values[at], values[at + 1])


@subroutine
def dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@subroutine
def add_slope(slopes: Floats, at: Index, slope: complex) -> None:
    slopes[at] += slope.real
    slopes[at + 1] += slope.imag


@subroutine
def spread_of(cov: Floats, at: Index, less: Index) -> tuple[float, float, float]:
    """The xx, xy and yy covariance of a vector, less another if given, when the heading error is known.
    Turning everything together changes no product of two vectors."""
    xx, xy, yy = cov[at, at], cov[at, at + 1], cov[at + 1, at + 1]
    x, y = cov[at, HEADING], cov[at + 1, HEADING]
    if less >= 0:
        xx += cov[less, less] - 2 * cov[at, less]
        xy += cov[less, less + 1] - cov[at, less + 1] - cov[at + 1, less]
        yy += cov[less + 1, less + 1] - 2 * cov[at + 1, less + 1]
        x, y = x - cov[less, HEADING], y - cov[less + 1, HEADING]
    heading_var = cov[HEADING, HEADING] + 1e-30
    return max(xx - x * x / heading_var, 0.0), xy - x * y / heading_var, max(yy - y * y / heading_var, 0.0)


@subroutine
def product_var(a: tuple[float, float, float], b: tuple[float, float, float]) -> float:
    """Of the dot product of two independent errors."""
    return max(a[0] * b[0] + 2 * a[1] * b[1] + a[2] * b[2], 0.0)


@subroutine
def vector_count(end: Index) -> int:
    """The number of vectors that turn with the scene, when the beacons' states end here."""
    return int(2 + (end - VEHICLE_SIZE) // BEACON_SIZE)


@subroutine
def vector_at(k: int) -> int:
    """Where each of those is: the vehicle's place, the current, and then each beacon's place."""
    return int(PLACE if k == 0 else CURRENT if k == 1 else VEHICLE_SIZE + (k - 2) * BEACON_SIZE)
