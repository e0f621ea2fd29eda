"""What goes into the range filter and what comes out.

Metres, seconds and radians; x east, y north, yaw anticlockwise from x, depth positive down. `t` is when the
thing was measured, on one clock that never steps. This module loads neither numpy nor numba.
"""

from enum import StrEnum

from msgspec import Struct

from gkcm.core.geodesy import Origin


class Odometry(Struct, frozen=True, omit_defaults=True):
    """A dead-reckoned pose. Everything in it is cumulative, so a lost message loses nothing."""

    t: float
    x: float
    y: float
    yaw: float
    depth: float | None = None
    var_xy: float | None = None  # running sum of the steps' position variance on each axis, m^2
    var_yaw: float | None = None  # running sum of the steps' yaw variance, rad^2
    valid: bool = True  # false while the pose is a guess, as without bottom lock
    epoch: int = 0  # changes when the frame is reset


class Range(Struct, frozen=True, omit_defaults=True):
    """A slant range. For a round trip, `t` is its middle."""

    t: float
    beacon: str
    range_m: float
    sigma_m: float | None = None  # declared noise; the configured one when absent
    source_x: float | None = None  # where a moving source says that it was
    source_y: float | None = None
    source_depth: float | None = None
    source_sigma_m: float | None = None
    azimuth_rad: float | None = None  # the arrival's direction, levelled, anticlockwise from the bow
    azimuth_sigma_rad: float | None = None


class Fix(Struct, frozen=True, omit_defaults=True):
    """The vehicle's position from outside, such as a satellite's: `lat` and `lon`, or `x` and `y`."""

    t: float
    lat: float | None = None  # degrees, WGS 84
    lon: float | None = None
    x: float | None = None
    y: float | None = None
    sigma_m: float | None = None  # on each axis


class Outcome(StrEnum):
    ACCEPTED = "accepted"
    DEFERRED = "deferred"
    REJECTED = "rejected"
    RETRACTED = "retracted"


class Verdict(Struct, frozen=True, omit_defaults=True):
    """One decision on one range. An accepted range also carries its noise and the pose at `t`."""

    seq: int
    id: int
    t: float
    beacon: str
    range_m: float
    verdict: Outcome
    reason: str
    decided_at: float
    residual_m: float | None = None  # measured less predicted, where there was a prediction
    sigma_m: float | None = None
    x: float | None = None
    y: float | None = None
    yaw: float | None = None
    depth: float | None = None
    probability: float | None = None  # that it took the direct path, where there was a prediction
    prediction_sigma_m: float | None = None


class Integrity(StrEnum):
    OK = "ok"  # independent sources agree
    UNCHECKED = "unchecked"  # nothing could show it to be wrong, as in dead reckoning or with one beacon
    CONFLICT = "conflict"  # the sources disagree, and the filter cannot tell which is right


class Position(Struct, frozen=True):
    """The vehicle's corrected pose at the newest odometry."""

    t: float
    x: float
    y: float
    yaw: float
    depth: float | None
    covariance: list[list[float]]  # of x, y and yaw
    aided_t: float | None  # of the newest range or fix that has corrected it
    frame: int  # changes when poses no longer join the earlier ones; negative while it is the odometry's own
    vx: float  # over ground, m/s
    vy: float
    origin: Origin | None  # when the frame is on the Earth
    integrity: Integrity = Integrity.UNCHECKED


class Place(Struct, frozen=True):
    """Where a beacon lies, in the frame of the vehicle's `Position`."""

    x: float
    y: float
    depth: float | None  # None if neither the vehicle's depth nor the beacon's is given
    covariance: list[list[float]]  # of x, y and depth
    ranges: int


class BeaconState(StrEnum):
    SEARCHING = "searching"  # no trusted clique yet
    TRACKING = "tracking"
    DOUBTED = "doubted"  # trusted, but the latest ranges do not confirm it


class BeaconStatus(Struct, frozen=True):
    state: BeaconState
    last_heard_t: float
    accepted: int
    rejected: int
    retracted: int
    deferred: int  # waiting now
    rejected_by_reason: dict[str, int]
    sigma_m: float | None = None
    x: float | None = None  # in the odometry's present frame
    y: float | None = None
    mirrored: bool = False  # the track has not yet told this position from its mirror image
    survey_error_m: float | None = None  # set when the ranges have overruled a surveyed position


class FilterStatus(Struct, frozen=True):
    beacons: dict[str, BeaconStatus]
    counts: dict[str, int]  # events and drops that belong to no tracked beacon, by cause
    advice: list[str] = []  # sentences for the operator, each naming a key to change
