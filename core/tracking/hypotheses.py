"""What the beam holds: for each hypothesis a mean, a covariance and a record, and what they all share."""

import math
from typing import TYPE_CHECKING, Annotated, NamedTuple

from msgspec import Struct

from gkcm.core.estimation.kalman import Floats, Gaussian
from gkcm.core.estimation.states import BEACON_SIZE, KINDS, VEHICLE_SIZE
from gkcm.core.numerics.bitset import Indices, integer, subroutine
from gkcm.core.numerics.records import Table
from gkcm.core.numerics.vectors import copy
from gkcm.core.tracking.rows import NAMELESS_RANGE, NO_TRACK, NOWHERE, TRACK_SIZE, Row

if TYPE_CHECKING:
    from gkcm.core.tuning import Tuning

MOST_HYPOTHESES = 64  # This bounds the memory.
LAG = 64  # A hypothesis remembers its labels of this many rows.
LEVELS = KINDS.shape[1]


class Hypothesis(Struct):
    """A kind of vehicle, and a history of which rows were direct. Those that share a kind form a tree."""

    levels: Annotated[Floats, "f8", LEVELS]  # The kind.
    chances: Annotated[Floats, "f8", LAG]  # Of the remembered rows, in a ring.
    labels: Annotated[Indices, "i2", LAG]
    weight: float = -math.inf  # The logarithm of its probability, or -inf if its place is free.
    tree: int = 0
    reckoner: int = 0  # Of `RECKONERS`, from which its kind descends.
    born: int = 0  # The number of rows that had been weighed when its tree began.
    # It holds the noise to be at most the declared one over `sharpness`, and at least `least_ratio` times the
    # declared one. Both fade, by when the channel has learnt the noise from the hypothesis that leads.
    sharpness: float = 0.0
    least_ratio: float = 0.0
    wild_fixes: int = 0  # In a row.
    early_ranges: int = 0  # In a row, of any beacons.


class Spell(Struct):
    """What one hypothesis remembers of one beacon's ranges."""

    has_missed: bool = False  # The last one was false.
    since_echo: int = 0


class BeaconTrack(Struct):
    """What an explanation knows of the beacon in one slot, beside its states and its channel."""

    origin: int = NO_TRACK
    born_t: float = -math.inf
    heard: int = 0  # Ranges since then,
    hits: int = 0  # those of them that agreed with the track,
    misses: int = 0  # and the ranges since the last of those.
    noise_ratio: float = 0.0  # The learnt noise over the declared.
    first_ratio: float = 0.0  # The same, of the clique that it was born from.
    freedom: float = 0.0  # To move, from 0 to 1. A sharp survey says that it has little.
    survey: complex = NOWHERE  # That it was born from,
    survey_var: float = math.inf  # and the variance of that, within which its mooring keeps it.
    depth_m: float = math.nan  # That it was said to have.
    # At its last range.
    last_t: float = 0.0
    last_range_m: float = 0.0  # As the leader predicted it.
    last_place: complex = 0j  # The odometry's.
    last_depth_m: float = 0.0
    fresh_echo_var: float = 0.0  # The part of its near echo that was new.
    last_direction: float = math.nan
    source: complex = NOWHERE
    source_depth_m: float = math.nan


class Progress(Struct):
    """How far a beam has come, and what else all its hypotheses share."""

    track: Annotated[Floats, "f8", TRACK_SIZE]  # At the last row.
    lagged: Annotated[Indices, "i8", LAG]  # The numbers of the remembered rows.
    start_t: float = 0.0  # Of the first row.
    evidence: float = 0.0  # The log likelihood of all the rows so far, less the prior odds of the edits.
    weighed: int = 0  # Rows that have split the hypotheses.
    leader: int = 0
    trees: int = 0  # That have been started.
    is_nameless: bool = False
    is_silent: bool = False  # The last row only moved time on.
    jolts_var: float = 0.0  # Square metres a second, from the jolts that no range reveals.
    mistakes: int = 0
    mistakes_nats: float = 0.0
    delay_m: float = 0.0
    scale: float = 1.0
    # Fading counts of the ranges that came after a run of early ones, and of those that were more of a burst.
    after_early: float = 0.0
    in_burst: float = 0.0
    bearing_ratio: float = 1.0  # The bearings' learnt variance over the declared.
    bearings: float = 0.0  # The weight of that.
    fix_t: float = 0.0  # Of the last fix,
    fix: complex = NOWHERE  # with its value,
    fix_place: complex = 0j  # and the odometry's place then.
    fix_support: float = 0.0  # A fading count of the fixes that were believed.
    fixes_for: int = 0  # Different fixes that agree with the present scene,
    fixes_against: int = 0  # and those that agree with one another but not with it.


class BeamState(NamedTuple):
    """A beam as it is stored."""

    means: Floats  # (hypotheses, states)
    covs: Floats  # (hypotheses, states, states)
    hypotheses: Table  # Of Hypothesis.
    spells: Table  # Of Spell, (hypotheses, slots).
    tracks: Table  # Of BeaconTrack, for each slot.
    channels: Table  # Of Channel, for each slot.
    progress: Table  # One Progress.


class Beam(NamedTuple):
    """A beam as kernels see it."""

    means: Floats
    covs: Floats
    hypotheses: Table
    spells: Table
    tracks: Table
    channels: Table
    progress: Progress
    work: Floats  # Scratch rows, each at least as long as a mean.
    tuning: "Tuning"


@subroutine
def gaussian(beam: Beam, h: int) -> Gaussian:
    return beam.means[h], beam.covs[h], beam.work[0], beam.work[1]


@subroutine
def first_state(slot: int) -> int:
    return int(VEHICLE_SIZE + slot * BEACON_SIZE)


@subroutine
def duplicate(beam: Beam, source: int) -> int:
    """Copy a hypothesis to a free place, or else over the least likely one."""
    hypotheses, target = beam.hypotheses, integer(0)
    for h in range(len(hypotheses)):
        if hypotheses[h].weight < hypotheses[target].weight:
            target = h
    copy(beam.covs[target], beam.covs[source])
    copy(beam.means[target], beam.means[source])
    copy(beam.spells[target], beam.spells[source])
    hypotheses[target] = hypotheses[source]
    return target


@subroutine
def noise_m(row: Row, track: BeaconTrack, hypothesis: Hypothesis, tuning: "Tuning") -> float:
    """The noise that a hypothesis takes a row's range to have."""
    ratio = track.noise_ratio
    if row.kind != NAMELESS_RANGE:  # Or else a wider noise would take in the other beacons' ranges.
        sharpness = min(hypothesis.sharpness, 1.0) if row.has_own_sigma else hypothesis.sharpness
        ratio = max(ratio / max(ratio * sharpness, 1.0), hypothesis.least_ratio)
    return max(row.sigma_m * ratio, min(tuning.least_noise_share * row.range_m, row.sigma_m))
