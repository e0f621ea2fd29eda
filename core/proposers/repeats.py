"""A detector may repeat a false value, so members of a fit that lie at one value prove less than others.

Each false range is taken to be either a new value or a repeat of a recent one. The ranges' likelihood under
that model is found twice: with the members direct, and with them false too.
"""

import math
from typing import TYPE_CHECKING

from gkcm.core.estimation.kalman import Floats
from gkcm.core.numerics.bitset import subroutine
from gkcm.core.numerics.records import Table
from gkcm.core.tracking.channel import CLUMP_ROWS

if TYPE_CHECKING:
    from gkcm.core.proposers.fit import Fitted

_REPEAT_VAR = 1.5  # Of a repeat about the value that it repeats, over the noise's.
_REPEAT_FADE = 0.9  # With each later range, a value's chance of being repeated falls by this factor.
_PRIOR_REPEATS = 4.0  # The share of repeats is learnt as if this many had been heard, and as many new values.
_FIRST_SHARE = 0.3  # That estimate starts from this.
_PRIOR_COUNT = 0.5  # Of false ranges, both inside the band and outside it.


@subroutine
def densities(table: Table, points: Table, sigma_m: float, of_any: Floats, of_false: Floats) -> None:
    """Write each range's density as a repeat of a recent value: of any, and of one that is no member."""
    variance = _REPEAT_VAR * sigma_m**2
    for i in range(len(table)):
        weight, of_all, of_others = 1.0, 0.5, 0.5
        for j in range(i - 1, max(i - 2 * CLUMP_ROWS, 0) - 1, -1):
            misfit, weight = (points[i].range_m - points[j].range_m) ** 2 / variance, weight * _REPEAT_FADE
            density = weight * math.exp(-misfit / 2) if misfit < 24 else 0.0
            of_all, of_any[i] = of_all + weight, of_any[i] + density
            if not table[j].is_member:
                of_others, of_false[i] = of_others + weight, of_false[i] + density
        of_any[i] /= of_all * math.sqrt(math.tau * variance)
        of_false[i] /= of_others * math.sqrt(math.tau * variance)


@subroutine
def _is_in(fitted: "Fitted", band_m: float) -> bool:
    return fitted.is_member or abs(fitted.miss_m) < band_m / 2


@subroutine
def _counts(table: Table, band_m: float, has_beacon: bool) -> tuple[float, float]:
    """Of the false ranges inside the band and outside it. Without a beacon, the members are false too."""
    inside = outside = _PRIOR_COUNT
    for i in range(len(table)):
        if not (has_beacon and table[i].is_member):
            is_in = _is_in(table[i], band_m)
            inside, outside = inside + is_in, outside + (not is_in)
    return inside, outside


@subroutine
def _gain(
    table: Table,
    work: Floats,
    widths_m: tuple[float, float],
    counts: tuple[float, float],
    has_beacon: bool,
    share: float,
) -> tuple[float, float]:
    """The log likelihood that the false ranges gain if this share of them are repeats, and a better estimate
    of that share. New values are spread over the band and the whole span, which have these widths, as the
    `counts` say."""
    (band_m, span_m), (inside, outside) = widths_m, counts
    worth, repeats, gain, repeated = work[0], work[1 + has_beacon], 0.0, 0.0
    for i in range(len(table)):
        if not (has_beacon and table[i].is_member):
            as_new = (inside / band_m if _is_in(table[i], band_m) else outside / span_m) / (inside + outside)
            odds = 1 - share + share * repeats[i] / as_new
            gain, repeated = gain + worth[i] * math.log(odds), repeated + 1 - (1 - share) / odds
    heard = inside + outside - 2 * _PRIOR_COUNT
    return max(gain, 0.0), (repeated + _PRIOR_REPEATS) / (heard + 2 * _PRIOR_REPEATS)


@subroutine
def nats(table: Table, work: Floats, band_m: float, span_m: float) -> float:
    """What the log odds of a beacon gain, or more often lose, once false ranges may repeat one another. How
    often they do is learnt from those that are no members. The rows of `work` are what each range counts
    for, and its two `densities`."""
    widths_m, others, share = (band_m, span_m), _counts(table, band_m, True), _FIRST_SHARE
    for _ in range(2):
        share = _gain(table, work, widths_m, others, True, share)[1]
    with_beacon, _ = _gain(table, work, widths_m, others, True, share)
    return with_beacon - _gain(table, work, widths_m, _counts(table, band_m, False), False, share)[0]
