"""How strongly a fit's members speak for a beacon, against the chance that they are clutter.

Chance is measured from the ranges beside the fit: were the members clutter too, they would be spread over the
same band as those. False ranges also have habits, which earn a fit little: they repeat one value.
"""

import cmath
import math
from typing import TYPE_CHECKING

import numpy as np

from gkcm.core.estimation.kalman import Floats, Gaussian
from gkcm.core.estimation.plane import dot
from gkcm.core.estimation.products import height_squared
from gkcm.core.estimation.states import VEHICLE_SIZE
from gkcm.core.numerics.bitset import subroutine
from gkcm.core.numerics.jit import kernel
from gkcm.core.numerics.records import Table
from gkcm.core.proposers import repeats
from gkcm.core.tracking.channel import CLUMP_ROWS

if TYPE_CHECKING:
    from gkcm.core.tuning import Tuning

# Clutter is counted in each of these bands, from one clear of the echoes to one with them all.
_BANDS_SIGMAS = 16.0, 36.0, 100.0
_FITTED_MARGIN = 1.2  # A fit must beat a constant by this factor, since it chose its own members.


@subroutine
def _unstuck(table: Table, points: Table, sigma_m: float, tuning: "Tuning") -> float:
    """The log odds against a detector that is stuck on one value: how much better the fit predicts its
    members than a constant does. Only a vehicle that circles its beacon hears a true range that never
    changes."""
    count = total = misfit = fitted = turn = 0.0
    course = last = 0j
    for i in range(len(table)):
        if table[i].is_member:
            count, total = count + 1, total + points[i].range_m
            fitted += (table[i].miss_m / sigma_m) ** 2
        step = points[i].place - last
        if abs(step) > sigma_m:  # the odometry of a vehicle at rest jitters every way
            turn += cmath.phase(step * course.conjugate()) * (abs(course) > 0 and count > 0)
            course, last = step, last + step
    centre_m = total / max(count, 1.0)
    for _ in range(3):  # a stray member neither moves the value far nor frees it
        total = misfit = 0.0
        for i in range(len(table)):
            off = table[i].is_member * min(max((points[i].range_m - centre_m) / sigma_m, -5.0), 5.0)
            total, misfit = total + off, misfit + off**2
        centre_m += sigma_m * total / max(count, 1.0)
    gain = max(misfit - min(_FITTED_MARGIN * fitted, 2 * count), 0.0) / 2
    return gain + tuning.confirm_nats * abs(turn) / tuning.circling_rad


@subroutine
def _weigh(
    table: Table, points: Table, sigma_m: float, ratio: float, worth: Floats, tuning: "Tuning"
) -> None:
    """Write what each range counts for as a coincidence. Members from one place are little more than one,
    and the less for a noise that is `ratio` times the declared, which may be a band of echoes."""
    for i in range(len(table)):
        worth[i] = 1.0
        for j in range(i * table[i].is_member):
            way, down = points[i].place - points[j].place, points[i].depth_m - points[j].depth_m
            is_near = dot(way, way) + down**2 < (tuning.spacing_sigmas * sigma_m) ** 2
            if is_near and table[j].is_member and worth[j] == 1:
                worth[i] = tuning.same_place_worth / max(ratio, 1.0) ** 2


@subroutine
def _variety(table: Table, points: Table, sigma_m: float, tuning: "Tuning") -> float:
    """Log odds for each distinct range value that the fit predicted, from the third to the fifth. Among much
    clutter, a fit by chance predicts hardly any ranges but repeats of its members."""
    distinct = others = 0.0
    for i in range(len(table)):
        alike = 0.0
        for j in range(max(i - CLUMP_ROWS, 0), min(i + CLUMP_ROWS + 1, len(table))):
            alike += table[j].is_member * (abs(points[i].range_m - points[j].range_m) < 3 * sigma_m)
        foreseen = table[i].is_member * (table[i].joined + math.log(sigma_m) > -3.5)  # within some ten sigmas
        distinct, others = distinct + foreseen / max(alike, 1.0), others + 1 - table[i].is_member
    nats = tuning.distinct_nats * min(distinct - 2, 3.0)
    return nats * min(others / (2 * CLUMP_ROWS), 1.0)


@subroutine
def _against_band(table: Table, worth: Floats, band_m: float, spent: int) -> float:
    """The log odds against the members' being spread over a band, like the other ranges in it."""
    gain = members = others = 0.0
    for i in range(len(table)):
        if table[i].is_member:
            sharpness = table[i].joined + math.log(band_m)
            gain, members = gain + worth[i] * max(sharpness, 0.0), members + worth[i] * (sharpness > 0)
        elif abs(table[i].miss_m) < band_m / 2:
            others += worth[i]
    choices = math.lgamma(members + others + 2) - math.lgamma(members + 1) - math.lgamma(others + 1)
    return gain * (1 - spent / max(members, spent + 1)) - choices


@kernel
def evidence(
    table: Table, points: Table, ratio: float, declared_m: float, spent: int, named: bool, tunings: Table
) -> float:
    """The log odds of a beacon against clutter. `spent` members have gone into the prior, and earn
    nothing."""
    count, best, sigma_m, logs, members = len(table), -math.inf, ratio * declared_m, 0.0, 0.0
    tuning = tunings[0]
    for i in range(count):
        logs += table[i].is_member * math.log(table[i].prediction_var + sigma_m**2) / 2
        members += table[i].is_member
    spread_m = math.exp(logs / max(members, 1.0))  # a usual member's sigma, with its prediction's
    work = np.zeros((3, count))
    worth, span_m = work[0], 0.0
    _weigh(table, points, sigma_m, ratio, worth, tuning)
    repeats.densities(table, points, max(sigma_m, 0.7 * declared_m), work[1], work[2])
    for i in range(count):
        span_m = max(span_m, 1.2 * points[i].range_m)
    for band_sigmas in _BANDS_SIGMAS:
        band_m = min(band_sigmas * spread_m, _BANDS_SIGMAS[-1] * max(declared_m, spread_m / 3))
        nats = _against_band(table, worth, band_m, spent) + repeats.nats(table, work, band_m, span_m)
        best = max(best, nats)
    # Echoes that all lie beyond the fit outline it too.
    lead = 0.0
    for i in range(count):
        if not table[i].is_member and abs(table[i].miss_m) < _BANDS_SIGMAS[-1] * spread_m:
            lead += worth[i] * (1 if table[i].miss_m > 0 else -5)
    best += min(max(lead, 0.0) * tuning.outline_nats, tuning.confirm_nats / 2)
    if named:  # or else the clutter holds other beacons, and all their echoes
        best += _variety(table, points, sigma_m, tuning)
    # A wider noise than was declared could be clutter, so it has more to prove than a narrower one.
    surprise = math.log(ratio)
    best -= tuning.declared_nats * max(abs(surprise), 3 * surprise - 1)
    return min(best, _unstuck(table, points, max(sigma_m, declared_m), tuning))


@kernel
def geometry(state: Gaussian, reach_m: float, usual_m: float, level_share: float) -> float:
    """The log odds of the height that a fit implies.

    A fit leaves its squared range free of its place, so a fit by chance implies any height, even
    an imaginary one. A real beacon is most often near the `usual_m` height, and never beyond `reach_m`."""
    left, variance = height_squared(state, VEHICLE_SIZE)
    left, variance, usual = left / reach_m**2, variance / reach_m**4, min(usual_m / reach_m, 1.0) ** 2
    near_var, any_var = variance + 0.02**2 + (usual / 5) ** 2, variance + 0.35**2
    near = math.exp(-((left - usual) ** 2) / near_var / 2) * math.sqrt(any_var / near_var)
    anywhere = math.exp(-((left - 0.5) ** 2) / any_var / 2)
    return math.log(level_share * near + (1 - level_share) * anywhere + 0.02)


@kernel
def noise_ratio(table: Table, sigmas: Floats, ratio: float, declared_nats: float) -> float:
    """The likeliest noise over the declared `sigmas`, near `ratio`. Ranges outside the fit count too, so that
    a fit that is too strict shows as one."""
    best, highest, members, beside = ratio, -math.inf, 1.0, 0.0
    for i in range(len(table)):
        off = abs(table[i].miss_m) / math.sqrt((ratio * sigmas[i]) ** 2 + table[i].prediction_var)
        members, beside = members + table[i].is_member, beside + (4 < off < 18) / 28
    for step in range(-6, 7):
        trial = ratio * 1.26 ** float(step)
        likelihood = -declared_nats * abs(math.log(trial))
        for i in range(len(table)):
            variance = (trial * sigmas[i]) ** 2 + table[i].prediction_var * (trial / ratio) ** 0.5
            spread = math.sqrt((ratio * sigmas[i]) ** 2 + table[i].prediction_var)
            direct = math.exp(-(table[i].miss_m ** 2) / variance / 2) / math.sqrt(math.tau * variance)
            clutter = max(0.15 / (abs(table[i].miss_m) + 10 * spread), beside / spread / members)
            likelihood += math.log(direct + clutter)
        if likelihood > highest:
            best, highest = trial, likelihood
    return best
