"""The hypotheses that a beam starts with, and the one table of the jumps that it tries by itself."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gkcm.core.estimation import states
from gkcm.core.estimation.states import (
    CLOCK_DRIFT,
    CURRENT,
    CURRENT_SQUARED,
    HEADING,
    KINDS,
    PLACE,
    RECKONERS,
    SOUND_SCALE,
    SPEED_SCALE,
    SWING,
    SWING_M,
    WATERS,
    WIDEST_DRIFT,
)
from gkcm.core.numerics.records import Table, blank, table_of
from gkcm.core.tracking.channel import Channel
from gkcm.core.tracking.hypotheses import LEVELS, BeaconTrack, BeamState, Hypothesis, Progress, Spell
from gkcm.core.tracking.jumps import (
    AT_COASTING,
    AT_RESTART,
    AT_SILENCE,
    AT_STUMBLE,
    IN_TURN,
    Jump,
)
from gkcm.core.tuning import Tuning

Change = dict[str, Any]  # Fields of a Jump.

_SAME: Change = {"factors": np.ones(LEVELS), "least": np.zeros(LEVELS), "most": np.full(LEVELS, math.inf)}
# The noises that a dive starts with, over the declared, since near echoes can pass for noise.
_NARROW, _WIDE, _WIDEST = 0.25, 2.4, 10.0


def first_beam(tuning: Tuning, sound_sigma: float, drift_m: float, has_surveys: bool) -> BeamState:
    """Every kind with the declared noise, and the plain kinds with a narrower one and with wider ones.

    A slow drift of the clock shows only late, and until then it moves a vehicle among surveyed beacons. So
    with surveys every kind allows for it. Without them it would bend the map, so it is a kind of its own."""
    plain, _, swinging = np.split(KINDS, len(WATERS))
    kinds = np.concatenate([plain, swinging, plain, plain, plain])
    ratios = np.repeat([1.0, 1.0, _NARROW, _WIDE, _WIDEST], len(plain))
    if not has_surveys:
        kinds, ratios = np.r_[kinds, plain], np.r_[ratios, np.ones(len(plain))]
    kinds[:, SOUND_SCALE] = sound_sigma
    kinds[0 if has_surveys else -len(plain) :, CLOCK_DRIFT] = tuning.clock_drift_mps
    hypotheses, progress = blank(Hypothesis, len(kinds)), blank(Progress, 1)
    hypotheses["levels"], hypotheses["tree"] = kinds, np.arange(len(kinds))
    hypotheses["reckoner"] = hypotheses["tree"] % len(RECKONERS)
    hypotheses["sharpness"], hypotheses["least_ratio"] = (ratios < 1) / ratios, (ratios > 1) * ratios
    weights = np.minimum(tuning.wide_ratio / ratios, 1.0) ** tuning.declared_nats
    hypotheses["weight"] = np.log(weights / weights.sum())
    progress["lagged"], progress["trees"] = -1, len(kinds)
    progress["jolts_var"] = drift_m**2 / tuning.unseen_jolt_s
    covs = np.array([states.prior_covariance(levels) for levels in kinds])
    means = np.zeros(covs.shape[:2])
    means[:, CURRENT_SQUARED] = 2 * covs[:, CURRENT, CURRENT]
    spells = blank(Spell, 0).reshape(len(kinds), 0)
    return BeamState(means, covs, hypotheses, spells, blank(BeaconTrack, 0), blank(Channel, 0), progress)


def _jump(trigger: int, nats: float, period: int = 1, phase: int = 0, **change: Any) -> Jump:
    return Jump(trigger=trigger, nats=nats, period=period, phase=phase, **_SAME | change)


def _scaled(at: Any, factor: float, least: Any, most: Any) -> Change:
    change = {name: each.copy() for name, each in _SAME.items()}
    change["factors"][at], change["least"][at], change["most"][at] = factor, least, most
    return change


def _reckoner(name: str) -> Change:
    """Another kind of odometry in the same water."""
    at = [i for i in range(SWING) if i not in (SOUND_SCALE, CLOCK_DRIFT)]
    levels = KINDS[RECKONERS.index(name), at]
    return _scaled(at, 1, levels, levels) | {"reckoner": RECKONERS.index(name)}


def _blind(tuning: Tuning) -> Change:
    """An odometry that says little or nothing of the motion, though it claims to be valid."""
    change = _reckoner("adrift")
    for bound in (change["least"], change["most"]):
        bound[CURRENT : CURRENT + 2], bound[SPEED_SCALE] = tuning.blind_mps, tuning.blind_scale
    return change | {"reckoner": len(RECKONERS)}


_SWINGS = _scaled(SWING, 3, SWING_M / 3, 3 * SWING_M), _scaled(SWING, 1 / 3, 0, math.inf)
_BOUNDS = (PLACE, 0.03, WIDEST_DRIFT), (HEADING, 0.003, WIDEST_DRIFT), (CURRENT, 0.03, 2.0)
_DRIFTS = [_scaled(at, factor, *bounds) for factor in (3, 1 / 3) for at, *bounds in _BOUNDS]


def _jumps(tuning: Tuning) -> Iterator[Jump]:
    nats, rows, step = tuning.jump_nats, tuning.jump_rows, tuning.noise_step
    # At every other turn the leader is another kind of vehicle, or has one level changed.
    kinds = [
        each
        for k in range(6)
        for each in (_DRIFTS[k], _reckoner(RECKONERS[k]), *_SWINGS[k // 3 :][: k % 3 == 1])
    ]
    kinds.append(_scaled(CLOCK_DRIFT, 1, tuning.clock_drift_mps, tuning.clock_drift_mps))
    for turn, change in enumerate(kinds):
        yield _jump(IN_TURN, nats, 2 * len(kinds) * rows, 2 * turn * rows, **change)
    # A current that is taken for the odometry's noise soon leads far astray, so that is tried more often.
    yield _jump(IN_TURN, nats, 4 * rows, rows // 2, **_reckoner("adrift"))
    # At the turns between, it has slipped, and perhaps has another noise.
    for turn, factor in enumerate((0.8 * step, 1 / step, 1.0, 1 / step)):
        yield _jump(IN_TURN, nats, 8 * rows, (2 * turn + 1) * rows, slips=True, noise_factor=factor)
    yield _jump(AT_STUMBLE, tuning.stumble_nats, slips=True)
    yield _jump(AT_STUMBLE, tuning.blind_nats, **_blind(tuning))
    yield _jump(AT_RESTART, tuning.blind_nats, forgets=True, **_blind(tuning))
    yield _jump(AT_COASTING, tuning.coasting_nats)
    # A heading that slips while nothing is heard has led far astray by the next range. One hypothesis whose
    # heading wanders covers a slip at any time.
    yield _jump(
        AT_SILENCE, tuning.silence_nats, slips=True, **_scaled(HEADING, 1, tuning.silence_drift, math.inf)
    )
    for change in (*map(_reckoner, RECKONERS), _SWINGS[0]):
        yield _jump(AT_RESTART, math.log(len(RECKONERS) + 2), forgets=True, **change)


def jump_table(tuning: Tuning) -> Table:
    return table_of(*_jumps(tuning))
