"""Each error state, declared once, and the kinds of vehicle that differ in how large those errors are.

A kind is a row of levels, one for each state of the vehicle. A level is the state's prior sigma, except
where its declaration says otherwise. `motion.py` and `sensors` hold what each state does.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class State(NamedTuple):
    name: str
    size: int
    levels: tuple[float, ...]  # one for all reckoners, or one for each of RECKONERS
    wander_s: float = math.inf  # It walks by its level in this time.
    power: int = 0  # It grows by this power when the whole scene is stretched.


RECKONERS = ("inertial", "compass", "gyro", "as configured", "poor gyro", "adrift")
_DEG, _HOUR, _DAY = math.radians(1), 3600.0, 86_400.0

VEHICLE = (
    # The levels of these two multiply the configured drifts.
    State("place", 2, (0.2, 0.3, 0.3, 1.0, 0.3, 1.0), power=1),
    State("heading", 1, (0.01, 0.03, 0.03, 1.0, 0.3, 0.1)),
    # Radians a second: a fibre-optic gyro, a calibrated MEMS gyro, and one that nobody calibrated.
    State("gyro_bias", 1, tuple(rate * _DEG / _HOUR for rate in (0.3, 0.3, 30, 3, 1000, 0.3)), 10 * _DAY),
    State("speed_scale", 1, (0.003, 0.01, 0.01, 0.02, 0.02, 0.05), _DAY, power=1),
    # Radians, by the sine and cosine of the heading and of twice the heading.
    State("deviation", 4, tuple(size * _DEG for size in (0.05, 1.5, 0.05, 1.5, 0.05, 1.5)), 10 * _DAY),
    # Metres a second. It moves a vehicle that is adrift, and any other while its odometry is not valid.
    State("current", 2, (0.1, 0.1, 0.1, 0.1, 0.1, 0.2), power=1),
    State("current_squared", 1, (0.0,), power=2),
    State("sound_scale", 1, (0.01,), 100 * _DAY),
    # Metres of range, and metres a second: 5 parts in a million. Only kinds with a CLOCK have the drift.
    State("clock", 1, (0.0,)),
    State("clock_drift", 1, (0.0075,), 10 * _DAY),
    # The lasting part of a satellite fix's error, in units of its sigma.
    State("fix_error", 2, (0.8,)),
    # Radians by which a USBL head is turned on the hull, beyond what its mounting says.
    State("head_turn", 1, (3 * _DEG,)),
    # Spare room for a step or a turn that is being made, so that all that it moves shares its error.
    State("step", 2, (0.0,)),
)
# The states before the echo start from a survey or a clique, and the others from their levels.
BEACON = (
    State("place", 2, (0.0,), power=1),
    State("depth", 1, (0.0,), power=1),
    State("slant_squared", 1, (0.0,), power=2),
    State("offset_dot_current", 1, (0.0,), power=2),
    # Metres by which its last echo was late.
    State("echo", 1, (0.0,)),
    # Metres of range by which its turnaround is wrong.
    State("turnaround", 1, (2.0,)),
    # The share by which sound along its own path is slower than along the others'. See `sensors/range.py`.
    State("path_scale", 1, (0.0,)),
    # Metres by which echoes that are too near to tell from the direct path make it late, for minutes on end.
    State("near_echo", 1, (0.0,)),
)


def _starts(states: tuple[State, ...]) -> dict[str, np.int64]:
    """As NumPy's integers, since numba compiles a function again for each plain constant that it is given."""
    return dict(
        zip((state.name for state in states), np.cumsum([0] + [s.size for s in states]), strict=False)
    )


_VEHICLE_AT, _BEACON_AT = _starts(VEHICLE), _starts(BEACON)
PLACE, HEADING, GYRO_BIAS = _VEHICLE_AT["place"], _VEHICLE_AT["heading"], _VEHICLE_AT["gyro_bias"]
SPEED_SCALE, DEVIATION = _VEHICLE_AT["speed_scale"], _VEHICLE_AT["deviation"]
CURRENT, CURRENT_SQUARED = _VEHICLE_AT["current"], _VEHICLE_AT["current_squared"]
SOUND_SCALE, CLOCK, CLOCK_DRIFT = _VEHICLE_AT["sound_scale"], _VEHICLE_AT["clock"], _VEHICLE_AT["clock_drift"]
FIX_ERROR, HEAD_TURN, STEP = _VEHICLE_AT["fix_error"], _VEHICLE_AT["head_turn"], _VEHICLE_AT["step"]
DEPTH, SLANT_SQUARED = _BEACON_AT["depth"], _BEACON_AT["slant_squared"]
OFFSET_DOT_CURRENT, TURNAROUND = _BEACON_AT["offset_dot_current"], _BEACON_AT["turnaround"]
ECHO, PATH_SCALE, NEAR_ECHO = _BEACON_AT["echo"], _BEACON_AT["path_scale"], _BEACON_AT["near_echo"]
VEHICLE_SIZE, BEACON_SIZE = (np.int64(sum(state.size for state in states)) for states in (VEHICLE, BEACON))
BEACON_SIGMAS = np.array([state.levels[0] for state in BEACON for _ in range(state.size)])
TURNAROUND_SIGMA_M = float(BEACON_SIGMAS[TURNAROUND])
WANDER_S = np.array([state.wander_s for state in VEHICLE for _ in range(state.size)])
POWERS = np.array([state.power for state in VEHICLE + BEACON for _ in range(state.size)])

# Two more levels follow the states': 1 if the current always acts, and the beacons' swing in m/sqrt(s).
ADRIFT, SWING = VEHICLE_SIZE, VEHICLE_SIZE + 1
SWING_M = 0.14  # a buoy on a 20 m watch circle
WATERS = ("plain", "clock", "swing")


def _levels(reckoner: int, water: str) -> list[float]:
    levels = [state.levels[reckoner % len(state.levels)] for state in VEHICLE for _ in range(state.size)]
    levels[CLOCK_DRIFT] *= water == "clock"
    return [*levels, RECKONERS[reckoner] == "adrift", SWING_M * (water == "swing")]


KINDS = np.array([_levels(reckoner, water) for water in WATERS for reckoner in range(len(RECKONERS))])

# The learnt levels' bounds: the drifts stay within this factor of the configured ones.
WIDEST_DRIFT = 30.0
_FASTEST_CURRENT_MPS = 1.0  # A level beyond this is for the vehicle's own motion.


def is_blind(levels: NDArray[np.float64]) -> bool:
    """Does this kind take the odometry to say little or nothing of the motion?"""
    return bool(levels[ADRIFT] * levels[CURRENT] > _FASTEST_CURRENT_MPS)


def prior_covariance(levels: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the vehicle's states, for a kind that starts where and as its odometry says."""
    variances = np.square(levels[:VEHICLE_SIZE])
    variances[:GYRO_BIAS] = 0.0
    variances[CURRENT : CURRENT + 2] *= levels[ADRIFT]
    variances[CURRENT_SQUARED] = 4 * variances[CURRENT] ** 2
    return np.diag(variances)


def state_names(beacons: list[str]) -> list[str]:
    """A name for each entry of a state vector, by which it is stored."""
    owners = [("vehicle", VEHICLE), *((f"beacon {name}", BEACON) for name in beacons)]
    return [f"{owner}/{s.name}/{i}" for owner, states in owners for s in states for i in range(s.size)]
