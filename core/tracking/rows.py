"""The three records of one range, fix or tick: what was measured, what is edited, and what was concluded.

The window holds the first, which is a fact. Each explanation holds the other two.
"""

import math
from typing import Annotated, Any

from msgspec import Struct

from gkcm.core.estimation import odometry
from gkcm.core.numerics.bitset import integers

TRACK_SIZE = len(odometry.COLUMNS)
NOWHERE = complex(math.nan, math.nan)

# What a row is. A tick only moves time on, and a nameless range may be of any beacon.
TICK, RANGE, NAMELESS_RANGE, FIX = integers(range(4))
# Where a beacon's track comes from. A loose survey's place or turnaround may be tens of metres wrong.
NO_TRACK, FROM_SURVEY, FROM_LOOSE_SURVEY, FROM_CLIQUE = integers(range(4))
# The mistakes in the set-up that an explanation may hold, as bits.
MIRRORED, DEPTH_SIGN, DELAYED, SWAPPED, SCALED, DEPTHLESS = integers((1, 2, 4, 8, 16, 32))


class Row(Struct):
    track: Annotated[Any, "f8", TRACK_SIZE]  # The odometry's track at its time, as a list or an array.
    kind: int = TICK
    slot: int = -1  # Of its beacon's states, once it has any.
    range_m: float = 0.0  # After any correction for refraction.
    sigma_m: float = 0.0
    has_own_sigma: bool = False  # Such a sigma is believed more than the configured one.
    path_sigma: float = 0.0  # Of its path's sound speed, as a share.
    beacon_depth_m: float = math.nan  # As configured or reported.
    survey: complex = NOWHERE  # Where its beacon is said to be,
    survey_var: float = 0.0  # and the variance of that on each axis.
    source: complex = NOWHERE  # Where a moving source said that it was.
    source_depth_m: float = math.nan
    source_var: float = 0.0
    azimuth_rad: float = math.nan
    azimuth_sigma_rad: float = 0.0
    has_own_azimuth_sigma: bool = False  # Such a sigma already allows for a steep arrival.
    fix: complex = NOWHERE  # Where a fix puts the transducer.
    unfound_share: float = 0.0  # Of nameless ranges, that may be of a beacon that has not been found.
    vacated: int = -1  # A slot whose beacon has given way to another.
    # The frame is tied to the world here, so the scene moves by this much, with these variances.
    shift: complex = 0j
    turn: float = 0.0
    shift_var: float = 0.0
    turn_var: float = 0.0
    start_is_lost: bool = False  # The scene is shifted onto the row's own fix or survey.


class Edit(Struct):
    cost_nats: float = 0.0  # The prior odds against its birth.
    hint: float = 0.0  # Up to 1 where a confirmed clique has shown the range to be direct, and -1 if false.
    # A beacon's track begins here.
    birth: int = NO_TRACK
    slot: int = -1
    place: complex = 0j  # A survey, or a clique's offset from the vehicle in the odometry's axes.
    place_var: float = 0.0
    turnaround_var: float = 0.0  # Beyond the usual prior, where the turnaround is on trial.
    depth_m: float = math.nan  # In place of the row's, where two beacons' names are swapped.
    noise_ratio: float = 1.0  # Over the declared noise.
    direct_share: float = 0.0  # Of its ranges so far, or 0 if none has been heard.
    # The vehicle starts again here, and the surveyed beacons from their surveys.
    restarts: bool = False
    vehicle: complex = 0j
    vehicle_var: float = 0.0
    heading: float = math.nan  # The heading's error, or NaN to keep it.
    heading_var: float = 0.0
    elsewhere_nats: float = 0.0  # The prior odds against a place that the leader's covariance rules out,
    turned_nats: float = 0.0  # and against such a heading.
    delay_m: float = 0.0  # That all beacons share.
    scale: float = 1.0  # Of all their ranges.
    mistakes: int = 0
    mistakes_nats: float = 0.0  # The prior odds against those, in place of the odds against the former ones.


class Conclusion(Struct):
    chance: float = 0.0  # That the range is as good as direct, or that the fix is true.
    label: int = -1  # The slot that the leading hypothesis gives it to, or -1 if that calls it false.
    residual_m: float = 0.0
    prediction_sigma_m: float = 0.0
    noise_sigma_m: float = 0.0  # It stays 0 if the range's beacon had no track.
