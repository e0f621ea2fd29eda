"""What is learnt of one beacon's acoustic channel: the noise of its direct ranges, and its clutter.

Clutter is mostly late, by anything from two sigmas up. It comes in spells, an echo tends to come again with
the same delay, and a detector may repeat a value. How much of each holds is counted as the ranges arrive.
"""

import math
from typing import TYPE_CHECKING, Annotated

import numpy as np
from msgspec import Struct

from gkcm.core.estimation.correction import LARGEST_STEP_SIGMAS
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.sensors.range import direct_density
from gkcm.core.numerics.bitset import subroutine
from gkcm.core.numerics.records import Table

if TYPE_CHECKING:
    from gkcm.core.tuning import Tuning

CLUMP_ROWS = 16  # False ranges may repeat one value within this many.
# The noises that compete run from a sixteenth of the declared one to sixteen times it.
_NOISES, _NOISE_STEP = 25, 1.26
_LOG_RATIOS = math.log(_NOISE_STEP) * (np.arange(_NOISES) - _NOISES // 2)
_RATIOS = np.exp(_LOG_RATIOS)
WIDEST_RATIO = float(_RATIOS[-1])
_OCTAVES = 20  # Of clutter, on each side of the direct path.
_EDGES = 2.0 ** (np.arange(_OCTAVES) - 3)  # Where they begin, in declared sigmas.
_PRIOR_OCTAVES = 7  # The prior's echoes fill about this many.


class Channel(Struct):
    """A pair of counts is of the times that something did not happen, and that it did."""

    spells: Annotated[Floats, "f8", 4]  # A direct range came after a false one, and after a direct one.
    repeats: Annotated[Floats, "f8", 4]  # A false range was the last echo again: after others, and after it.
    clumps: Annotated[Floats, "f8", 2]  # A false range repeated a recent value.
    surfaces: Annotated[Floats, "f8", 2]  # Any other was an echo off the surface.
    clutter: Annotated[Floats, "f8", 2 * _OCTAVES]  # Counts of new false ranges: early, and then late.
    shares: Annotated[Floats, "f8", 2 * _OCTAVES]  # Of those, nearer than each octave, with the prior's.
    recent_m: Annotated[Floats, "f8", CLUMP_ROWS]  # The latest ranges,
    recent_doubt: Annotated[Floats, "f8", CLUMP_ROWS]  # and how far each may have been false.
    noise_odds: Annotated[Floats, "f8", _NOISES]
    last_chance: float = 0.0
    usual_var: float = 0.0  # The geometric mean of its predictions' variances.
    # In the track. It fades with each miss, as a lost track would teach that all is clutter.
    trust: float = 0.0
    anywhere: float = 0.0  # The share of clutter that the octaves leave to any range at all.


@subroutine
def _add_up(channel: Channel, noise_ratio: float, tuning: "Tuning") -> None:
    """Turn the counts of clutter into shares. The prior has late echoes in every octave up to a limit."""
    total = tuning.prior_ranges
    for k in range(2 * _OCTAVES):
        total += channel.clutter[k]
    early = late = 0.0
    each = tuning.prior_ranges * tuning.echo_share / _PRIOR_OCTAVES
    for k in range(_OCTAVES):
        channel.shares[k], channel.shares[_OCTAVES + k] = early / total, late / total
        delay = _EDGES[k] / noise_ratio
        prior = each / (1 + delay / tuning.echo_reach_sigmas)
        if delay < 2 * tuning.least_echo_sigmas:  # Half of these are lost in the noise.
            prior /= 2
        early += channel.clutter[k] + prior * tuning.early_share
        late += channel.clutter[_OCTAVES + k] + prior
    channel.anywhere = tuning.prior_ranges * (1 - tuning.echo_share) / total


@subroutine
def open_channel(channel: Channel, noise_ratio: float, direct_share: float, tuning: "Tuning") -> None:
    """A share of 0 means that nothing has been heard yet."""
    for k in range(2 * _OCTAVES):
        channel.clutter[k] = channel.recent_doubt[k % CLUMP_ROWS] = 0.0
    for k in range(_NOISES):
        channel.noise_odds[k] = -abs(_LOG_RATIOS[k] - math.log(noise_ratio)) * tuning.declared_nats
    for after in range(2):
        share = tuning.direct_after_direct if after else tuning.direct_after_false
        share = min(share, 1.2 * direct_share) if direct_share else share
        channel.spells[2 * after] = tuning.prior_ranges * (1 - share)
        channel.spells[2 * after + 1] = tuning.prior_ranges * share
        channel.repeats[2 * after], channel.repeats[2 * after + 1] = 2.0 - after, 0.5 + after / 2
    channel.clumps[0], channel.clumps[1] = tuning.prior_ranges / 2, 0.2
    channel.surfaces[0] = tuning.prior_ranges * (1 - tuning.surface_share)
    channel.surfaces[1] = tuning.prior_ranges * tuning.surface_share
    channel.last_chance, channel.usual_var, channel.trust = 1.0, 0.0, 0.0
    _add_up(channel, noise_ratio, tuning)


@subroutine
def direct_prior(channel: Channel, after_direct: bool, tuning: "Tuning") -> float:
    at = 2 * after_direct
    return float(
        max(
            (channel.spells[at + 1] + 0.5) / (channel.spells[at] + channel.spells[at + 1] + 1),
            tuning.least_direct,
        )
    )


@subroutine
def repeat_prior(channel: Channel, after_echo: bool) -> float:
    """The chance that a false range is the last echo again."""
    at = 2 * after_echo
    return float(channel.repeats[at + 1] / (channel.repeats[at] + channel.repeats[at + 1]))


@subroutine
def clump_prior(channel: Channel) -> float:
    """The chance that a false range repeats a recent value."""
    return float(channel.clumps[1] / (channel.clumps[0] + channel.clumps[1]))


@subroutine
def surface_prior(channel: Channel) -> float:
    """The chance that any other false range is an echo off the surface."""
    return float(channel.surfaces[1] / (channel.surfaces[0] + channel.surfaces[1] + 1e-9))


@subroutine
def harm_m(channel: Channel, own_sigma_m: float, sigma_m: float, tuning: "Tuning") -> float:
    """A range that is off by less than this is as good as direct. A configured noise may be far too wide, so
    this starts at half, and grows as the noise is learnt. A range's own sigma, which is 0 if it has none, is
    believed at once, unless it is lost in the usual doubt of the predictions."""
    heard = 1 + channel.spells[1] + channel.spells[3]
    learnt = tuning.harm_sigmas * sigma_m * heard / (heard + 1.5 * tuning.prior_ranges)
    if not own_sigma_m:
        return float(learnt)
    own = tuning.own_harm_sigmas * min(own_sigma_m, 1.5 * sigma_m)
    return float(max(learnt, own, LARGEST_STEP_SIGMAS * math.sqrt(channel.usual_var)))


@subroutine
def _octave(declared_sigmas: float) -> tuple[int, float]:
    """The octave, and how far through it."""
    mantissa, exponent = math.frexp(min(max(declared_sigmas, _EDGES[0]), _EDGES[-1] * 0.999))
    return exponent + 2, 2 * mantissa - 1


@subroutine
def _share_between(channel: Channel, first: int, low: float, high: float) -> float:
    share = 0.0
    for end in range(2 if high > low else 0):
        k, part = _octave(high if end else low)
        nearer = channel.shares[first + k]
        share = nearer + part * (channel.shares[first + k + 1] - nearer) - share
    return share


@subroutine
def clutter_share(
    channel: Channel,
    misses_m: tuple[float, float],
    sigmas: tuple[float, float],
    span_m: float,
    tuning: "Tuning",
) -> float:
    """The share of new false ranges that miss by between these. `sigmas` are the declared noise and the one
    believed, and `span_m` is how long a range may be."""
    (low_m, high_m), (declared, sigma) = misses_m, sigmas
    share = max(high_m - low_m, 0.0) * channel.anywhere / (1.5 * span_m + 50 * sigma)
    for is_late in range(2):
        least_m = (
            max(low_m, tuning.least_echo_sigmas * sigma)
            if is_late
            else max(-high_m, tuning.direct_sigmas * sigma)
        )
        most_m = high_m if is_late else -low_m
        share += _share_between(channel, is_late * _OCTAVES, least_m / declared, most_m / declared)
    return share


@subroutine
def clump_density(channel: Channel, range_m: float, sigma: float) -> float:
    """The density of a false range that repeats a recent one, wherever the direct path is."""
    density, total = 0.0, 1.0
    for k in range(CLUMP_ROWS):
        off, total = (range_m - channel.recent_m[k]) / (2 * sigma), total + channel.recent_doubt[k]
        if abs(off) < 3:
            density += channel.recent_doubt[k] * math.exp(-off * off)
    return density / (total * 2 * math.sqrt(math.pi) * sigma)


@subroutine
def usual_noise(tracks: Table, but: int) -> float:
    """The log of the usual noise ratio of all slots but one. They share a modem, and so much of their
    noise."""
    total = count = 0.0
    for slot in range(len(tracks)):
        if tracks[slot].origin and slot != but:
            total, count = total + math.log(tracks[slot].noise_ratio), count + 1
    return total / count if count else math.log(WIDEST_RATIO) * (but >= 0)


@subroutine
def learn_noise(
    channel: Channel,
    chance: float,
    miss: tuple[float, float, float],
    noise: tuple[float, float, float],
    has_own_sigma: bool,
    tuning: "Tuning",
) -> float:
    """Count a range that is direct with this chance, and give the new noise ratio.

    `miss` is the residual, the prediction's variance, and the range's density as clutter times the prior odds
    of that. `noise` is the declared sigma, the present ratio, and the log of the other beacons' ratio."""
    (residual, prediction_var, odds), (declared, ratio, usual) = miss, noise
    best, total, mean = -math.inf, 0.0, 0.0
    if has_own_sigma:
        usual = max(usual, 0.0)
    for k in range(_NOISES):
        score = channel.noise_odds[k] * (1 - chance / tuning.memory_ranges)
        score -= chance * has_own_sigma * tuning.narrow_nats * (k < _NOISES // 2 - 1)
        # The prediction's doubt comes partly from the noise itself.
        spread = prediction_var * math.sqrt(_RATIOS[k] / ratio)
        score += math.log(direct_density(residual, (declared * _RATIOS[k]) ** 2, spread) + odds)
        channel.noise_odds[k], best = score, max(best, score)
    for k in range(_NOISES):
        channel.noise_odds[k] -= best
        # Where the ranges cannot tell, the declared noise is believed, and too wide a noise costs least.
        off = _LOG_RATIOS[k]
        prior = tuning.declared_nats * min(off, 0.0) - tuning.peer_nats * max(off - usual - 0.5, 0.0)
        weight = math.exp(channel.noise_odds[k] + prior)
        total, mean = total + weight, mean + weight * off
    usual_var, gain = max(channel.usual_var, declared**2), 2 * chance / tuning.prior_ranges
    channel.usual_var = usual_var * (max(prediction_var, 1e-12) / usual_var) ** gain
    return math.exp(mean / total)


@subroutine
def learn_clutter(
    channel: Channel,
    chance: float,
    causes: tuple[float, float, float, float],
    after_echo: bool,
    heard: tuple[float, float, float],
    tuning: "Tuning",
) -> None:
    """Count a range that is direct with this chance.

    `causes` are its densities as a new false range, the last echo, a recent value and an echo off the
    surface. `heard` is the range, its miss in declared sigmas or 0 after a vague prediction, and the noise
    ratio."""
    range_m, miss_sigmas, ratio = heard
    kept = 1 - channel.trust / tuning.memory_ranges
    for k in range(2 * _OCTAVES):
        channel.clutter[k] *= kept
    weight = (1 - chance) / (causes[0] + causes[1] + causes[2] + causes[3])
    new, again, clump = weight * causes[0], weight * causes[1], weight * causes[2]
    surface = weight * causes[3]
    channel.surfaces[0] = kept * channel.surfaces[0] + (new + again) * channel.trust
    channel.surfaces[1] = kept * channel.surfaces[1] + surface
    channel.clumps[0] = kept * channel.clumps[0] + new + again + surface + 1e-2
    channel.clumps[1] = kept * channel.clumps[1] + clump + 1e-3
    channel.trust = chance + (1 - chance) * channel.trust * tuning.trust
    for k in range(4):
        before = channel.last_chance if k // 2 else 1 - channel.last_chance
        channel.spells[k] *= 1 - 1 / tuning.memory_ranges
        channel.spells[k] += before * (chance if k % 2 else 1 - chance)
        counted = channel.trust * (again if k % 2 else new) * (k // 2 == after_echo)
        channel.repeats[k] = kept * channel.repeats[k] + counted + 1e-3
    for k in range(CLUMP_ROWS - 1):
        channel.recent_m[k], channel.recent_doubt[k] = channel.recent_m[k + 1], channel.recent_doubt[k + 1]
    channel.recent_m[-1], channel.recent_doubt[-1] = range_m, 1 - chance * direct_prior(channel, True, tuning)
    if abs(miss_sigmas) > ratio * (tuning.least_echo_sigmas if miss_sigmas > 0 else tuning.direct_sigmas):
        channel.clutter[(miss_sigmas > 0) * _OCTAVES + _octave(abs(miss_sigmas))[0]] += new * channel.trust
    channel.last_chance = chance
    _add_up(channel, ratio, tuning)
