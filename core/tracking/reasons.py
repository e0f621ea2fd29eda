"""Why a range got its verdict, in words for an operator."""

from enum import StrEnum


class Reason(StrEnum):
    # accepted
    AGREES = "agrees with the beacon's consistent set"
    # deferred
    NO_ODOMETRY_YET = "waiting for odometry at its time"
    DEGENERATE = "degenerate geometry: the vehicle has not moved enough"
    NO_CLIQUE_YET = "no consistent set is strong enough yet"
    VAGUE = "the prediction is too vague to refute it"
    MIRRORED = "fits only one of two mirror solutions"
    BORDERLINE = "borderline: waiting for later ranges"
    DOUBTED = "recent ranges disagree with the beacon's consistent set"
    CONTESTED = "fits more than one beacon"
    # rejected
    TOO_LONG = "longer than the consistent set predicts"
    TOO_SHORT = "shorter than the consistent set predicts"
    LATER_ARRIVAL = "a later arrival of a ping whose direct path is accepted"
    BEFORE_TRACK = "heard before the consistent set began, and does not fit it"
    NO_BEACON = "fits no beacon"
    NOT_A_NUMBER = "range is NaN: not finite"
    INFINITE = "range is infinite: not finite"
    NON_POSITIVE = "range is non-positive"
    IMPLAUSIBLE = "range is over 1000 km"
    BAD_FIELD = "time, sigma or source position is not a usable number"
    DUPLICATE = "a copy of an earlier range"
    NO_ODOMETRY = "no odometry at its time"
    TOO_MANY_BEACONS = "too many beacons"
    TIMED_OUT = "still unproven at the time limit"
    BUFFER_FULL = "still unproven when the deferral buffer filled"
    RESET = "still unproven when the odometry was reset"
    ENDED = "still unproven when the input ended"
    # retracted
    OVERRULED = "a stronger consistent set overruled it"
