"""The one reading of the odometry: an unbroken track of the transducer, with running sums of its noise.

Every column is cumulative, so the difference of two rows is the step between them. The track coasts through
a jump, a new frame or a step of the clock, since the vehicle itself made none.
"""

import cmath
import math
from enum import Enum

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from gkcm.core import limits
from gkcm.core.estimation.kalman import Floats
from gkcm.core.measurements import Odometry
from gkcm.core.settings import FilterSettings

# HARMONICS are four vectors: the steps weighted by the sine and cosine of the heading and of twice that.
# WALK_VAR and YAW_VAR are the configured drifts, which a kind of vehicle scales. JUMP_VAR and TURN_VAR hold
# for all kinds. SPELL_VAR grows by the variance of the velocity as each unaided spell begins.
T, X, Y, DEPTH, HARMONICS = np.arange(5)
WALK_VAR, YAW_VAR, JUMP_VAR, TURN_VAR, UNAIDED_S, SPELL_VAR, YAW = np.arange(12, 19)
# The pose as the odometry gave it, and the variance of interpolating between two poses.
GIVEN_X, GIVEN_Y, GIVEN_YAW, GIVEN_DEPTH, STRAY_VAR = np.arange(19, 24)
COLUMNS = (
    *("t", "x", "y", "depth", *(f"{k}_{axis}" for k in ("sin", "cos", "sin2", "cos2") for axis in "xy")),
    *("walk_var", "yaw_var", "jump_var", "turn_var", "unaided_s", "spell_var", "yaw"),
    *("given_x", "given_y", "given_yaw", "given_depth", "stray_var"),
)
_REFERENCE_M = 100.0  # the distance for which the settings give the drift


class Step(Enum):
    """What a pose does to the track. The text is its name in the filter's counts."""

    USUAL = "odometry"
    JUMP = "odometry jump"
    GAP = "odometry gap"
    RESET = "odometry reset"
    NEW_CLOCK = "odometry clock step"


class TrackState(Struct):
    count: int = 0
    first: Odometry | None = None  # the track counts from its place and time
    last: Odometry | None = None
    clock_s: float = 0.0  # an input's time less the track's
    turn: float = 0.0  # from the odometry's present axes to the track's
    has_depth: bool = False
    breaks: int = 0  # jumps and resets so far
    longest_step_m: float = 0.0
    top_speed_mps: float = 0.0
    velocity: tuple[float, float] = (0.0, 0.0)
    yaw_rate: float = 0.0
    interval_s: float = 0.0
    unaided_s: float = 0.0
    log_excess: float = 0.0  # of the declared yaw variance over the worst credible one, lately
    excess_rate: float = 0.0  # of the declared position variance over the configured, lately, in m^2/s
    leap: tuple[float, float] = (0.0, 0.0)  # the velocity across the last step, if that was a jump
    before_gap: "TrackState | None" = None  # kept until another pose bears out the time of the last


class Track:
    def __init__(self, settings: FilterSettings) -> None:
        self._settings = settings
        # A quarter more than is promised, so that the table is shifted now and then, not at each pose.
        self.poses = np.zeros((settings.pose_history * 5 // 4, len(COLUMNS)))
        self.state = TrackState()
        self.newest: list[float] = []

    def arm(self, yaw: float) -> complex:
        """From the vehicle's origin to its transducer."""
        forward, starboard, _ = self._settings.transducer_offset_m
        return complex(forward, -starboard) * cmath.rect(1, yaw)

    def classify(self, pose: Odometry) -> Step:
        """`pose` must be finite, and later than the last."""
        state, last = self.state, self.state.last
        if last is None:
            return Step.USUAL
        dt, step_m = pose.t - last.t, math.hypot(pose.x - last.x, pose.y - last.y)
        if pose.epoch != last.epoch:
            return Step.RESET
        usual_m = limits.OUT_OF_LINE * max(state.longest_step_m, state.top_speed_mps * dt)
        if state.count > 1 and step_m > usual_m + limits.BRISK_MPS * (dt + 1):
            # A second leap like the first shows a vehicle that has got under way.
            velocity = complex(pose.x - last.x, pose.y - last.y) / dt
            if abs(velocity - complex(*state.leap)) > abs(velocity) / 2:
                return Step.JUMP
        return Step.GAP if self._is_gap(dt) else Step.USUAL

    def _is_gap(self, dt: float) -> bool:
        return dt > 1 and dt > limits.OUT_OF_LINE * self.state.interval_s > 0

    def load(self, state: TrackState, poses: Floats) -> None:
        self.state, state.count, self.poses[: len(poses)] = state, len(poses), poses
        self.newest = poses[-1].tolist() if len(poses) else []

    def take_back(self, t: float) -> bool:
        """Drop the last pose if it came after a gap, and a pose at this time shows that there was none."""
        before, last = self.state.before_gap, self.state.last
        if before is None or before.last is None or last is None or not before.last.t < t < last.t:
            return False
        self.load(before, self.poses[: self.state.count - 1])
        return True

    def append(self, pose: Odometry, step: Step, new_clock_s: float = 0.0) -> None:
        """With a new clock, `new_clock_s` is the time since the first pose on it, which was not believed."""
        state, last, settings = self.state, self.state.last, self._settings
        late = last is not None and step is not Step.NEW_CLOCK and self._is_gap(pose.t - last.t)
        state.before_gap = replace(state, before_gap=None) if late else None
        state.last = pose
        if last is None:
            state.first, state.clock_s, arm = pose, pose.t, self.arm(pose.yaw)
            row = [0.0, arm.real, arm.imag, settings.transducer_offset_m[2], *[0.0] * 14, pose.yaw]
        else:
            row = self._stepped(last, pose, step, new_clock_s)
        if pose.depth is not None:
            row[DEPTH], state.has_depth = pose.depth + settings.transducer_offset_m[2], True
        depth = row[DEPTH] - settings.transducer_offset_m[2] if state.has_depth else math.nan
        if step is Step.NEW_CLOCK:
            self.poses[0], state.count = self.newest, 1
        elif state.count == len(self.poses):
            state.count = settings.pose_history
            self.poses[: state.count] = self.poses[-state.count :]
        self.poses[state.count] = self.newest = [*row, pose.x, pose.y, pose.yaw, depth, 0.0]
        state.count += 1

    def _stepped(self, last: Odometry, pose: Odometry, step: Step, new_clock_s: float) -> list[float]:
        state, settings = self.state, self._settings
        t, x, y, depth, *harmonics, walk_var, yaw_var, jump_var, turn_var, unaided_s, spell_var, yaw = (
            self.newest[:GIVEN_X]
        )
        dt, turn = pose.t - last.t, math.remainder(pose.yaw - last.yaw, math.tau)
        move = complex(pose.x - last.x, pose.y - last.y) * cmath.rect(1, state.turn)
        state.leap = ((pose.x - last.x) / dt, (pose.y - last.y) / dt) if step is Step.JUMP else (0.0, 0.0)
        if step is Step.NEW_CLOCK:
            dt = (state.interval_s or 1.0) + new_clock_s
            state.clock_s = pose.t - t - dt
            jump_var += abs(move) ** 2
        if step is Step.JUMP or step is Step.RESET:
            move, state.breaks = complex(*state.velocity) * dt, state.breaks + 1
            jump_var += (max(state.top_speed_mps, limits.CREEP_MPS) * dt) ** 2
            turn_var += min(turn**2, (limits.BRISK_TURN_RADPS * dt) ** 2)
            if abs(turn) > limits.BRISK_TURN_RADPS * dt:
                coasted = state.yaw_rate * min(dt, state.interval_s)
                state.turn, turn = state.turn - turn + coasted, coasted
        elif step is Step.GAP and abs(move) < (expected_m := math.hypot(*state.velocity) * dt) / 2:
            jump_var += (expected_m - abs(move)) ** 2  # the odometry may have stood still meanwhile

        # What the source declares can only add to the configured drift.
        step_m = abs(move)
        share = (step_m + limits.CREEP_MPS * dt) / _REFERENCE_M
        walk_var += settings.position_drift_m**2 * share
        yaw_var += settings.yaw_drift_rad**2 * (share + abs(turn) * limits.TURN_M / _REFERENCE_M)
        if pose.var_xy is not None or pose.var_yaw is not None:
            # A steady excess may be a cautious guess, which a kind of vehicle scales. A sudden one is news.
            excess = max(_growth(last.var_xy, pose.var_xy) - settings.position_drift_m**2 * share, 0.0)
            state.excess_rate += (excess / dt - state.excess_rate) * max(
                1 / state.count, 1 - limits.PACE_MEMORY
            )
            steady = min(excess, 2 * state.excess_rate * dt) if pose.valid else 0.0
            walk_var, jump_var = walk_var + steady, jump_var + excess - steady
            declared = self._credible(_growth(last.var_yaw, pose.var_yaw), share)
            yaw_var += max(declared - settings.yaw_drift_rad**2 * share, 0.0)
        if pose.valid and last.valid:
            state.unaided_s = 0.0
        else:
            unaided_s += dt
            spell_var += settings.unaided_speed_mps**2 * (not state.unaided_s)
            if not step_m:  # a frozen pose hides the vehicle's own turns, which no steady current explains
                jump_var += settings.unaided_speed_mps**2 * dt * (dt + 2 * state.unaided_s)
            state.unaided_s += dt

        state.velocity, state.yaw_rate = (move.real / dt, move.imag / dt), turn / dt
        speed_mps = step_m / max(dt, state.interval_s / 2)
        state.top_speed_mps = max(speed_mps, limits.PACE_MEMORY * state.top_speed_mps)
        state.longest_step_m = max(step_m, limits.PACE_MEMORY * state.longest_step_m)
        state.interval_s += (dt - state.interval_s) * (0.1 if state.interval_s else 1.0)

        sin, cos = math.sin(yaw + turn / 2), math.cos(yaw + turn / 2)
        for k, weight in enumerate((sin, cos, 2 * sin * cos, cos * cos - sin * sin)):
            harmonics[2 * k] += weight * move.real
            harmonics[2 * k + 1] += weight * move.imag
        if any(settings.transducer_offset_m):
            move += self.arm(yaw + turn) - self.arm(yaw)
        place = [pose.t - state.clock_s, x + move.real, y + move.imag, depth, *harmonics]
        return [*place, walk_var, yaw_var, jump_var, turn_var, unaided_s, spell_var, yaw + turn]

    def _credible(self, yaw_var: float, share: float) -> float:
        """Some sources fill in a yaw variance that would leave no heading after a few steps. What is declared
        at every step is scaled down to a usable size, from which the true one is learnt. A spike stays."""
        state = self.state
        excess = math.log(max(yaw_var / (limits.WORST_YAW_DRIFT_RAD**2 * share), 1.0))
        state.log_excess += (excess - state.log_excess) * max(1 / state.count, 1 - limits.PACE_MEMORY)
        return yaw_var * math.exp(-min(state.log_excess, excess))

    def at(self, input_t: float) -> list[float] | None:
        """The row at that time; None outside the history, give or take the usual interval between poses."""
        state, poses, count = self.state, self.poses, self.state.count
        t = input_t - state.clock_s
        if count and t == self.newest[T]:
            return self.newest
        if not count or not poses[0, T] - state.interval_s <= t <= self.newest[T] + state.interval_s:
            return None
        after = int(np.searchsorted(poses[:count, T], t))
        if after in (0, count):
            row: list[float] = poses[min(after, count - 1)].tolist()
            row[STRAY_VAR], row[T] = (state.top_speed_mps * (t - row[T])) ** 2, t
            return row
        first, second = poses[after - 1].tolist(), poses[after].tolist()
        dt = second[T] - first[T]
        share = (t - first[T]) / dt
        row = [a + share * (b - a) for a, b in zip(first, second, strict=True)]
        if math.isnan(first[GIVEN_DEPTH]):
            row[DEPTH], row[GIVEN_DEPTH] = second[DEPTH], second[GIVEN_DEPTH]
        row[GIVEN_YAW] = first[GIVEN_YAW] + row[YAW] - first[YAW]
        # An arc strays from its chord by an eighth of its length for each radian that it turns.
        step_m = math.hypot(second[X] - first[X], second[Y] - first[Y])
        stray_m = step_m * abs(second[YAW] - first[YAW]) / 8
        if self._is_gap(dt):
            stray_m += max(step_m, state.top_speed_mps * dt) / 4
        row[STRAY_VAR] = (4 * share * (1 - share) * stray_m) ** 2
        return row


def _growth(before: float | None, after: float | None) -> float:
    if before is None or after is None or not 0 < after - before < math.inf:
        return 0.0
    return min(after - before, _REFERENCE_M**2)
