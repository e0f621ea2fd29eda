"""The twist of the published odometry, and its variances.

The filter's velocity is the odometry's last step, corrected, and comes without a variance. Its noise shows in
how much it changes from one pose to the next. What that cannot show, such as a DVL's bias, is added to it.
"""

import cmath
import math

from gkcm.drivers.sensors.mounting import wrap
from gkcm.onboard.messages import Pose

# Of the speeds forward, to port and up, as a DVL's, and of the rates of roll, pitch and yaw, as a gyro's.
_LEAST_SIGMAS = (0.03, 0.03, 0.03, 0.01, 0.01, 0.01)
_SCALE_SIGMA = 0.02  # of the speed, as from a wrong sound speed or a DVL that is mounted askew
_GUESS_SIGMA = 0.5  # m/s or rad/s, of a rate that is not measured and is given as 0, as roll and pitch are
_MEMORY = 0.9  # of the scatter, from one pose to the next
_LONGEST_STEP_S = 10.0


class Twist:
    def __init__(self) -> None:
        self._last: Pose | None = None
        self._rates: list[float | None] = [None] * 6
        self._scatter = [_GUESS_SIGMA**2] * 6  # until the poses have shown it

    def follow(self, pose: Pose) -> tuple[list[float], list[float]]:
        """The six rates in the body's frame, and their variances."""
        rates = self._rates_at(pose)
        for axis, (before, now) in enumerate(zip(self._rates, rates, strict=True)):
            if before is not None and now is not None:
                self._scatter[axis] += (1 - _MEMORY) * ((now - before) ** 2 / 2 - self._scatter[axis])
        self._last, self._rates = pose, rates
        speed_mps = math.hypot(pose.vx or 0.0, pose.vy or 0.0)
        variances = [
            least**2 + (_GUESS_SIGMA**2 if rate is None else scatter)
            for least, scatter, rate in zip(_LEAST_SIGMAS, self._scatter, rates, strict=True)
        ]
        for axis in (0, 1):
            variances[axis] += (_SCALE_SIGMA * speed_mps) ** 2 + pose.coasting * (
                _GUESS_SIGMA + speed_mps
            ) ** 2
        return [rate or 0.0 for rate in rates], variances

    def _rates_at(self, pose: Pose) -> list[float | None]:
        rates: list[float | None] = [None] * 6
        if pose.vx is not None and pose.vy is not None:
            in_body = complex(pose.vx, pose.vy) * cmath.rect(1, -pose.yaw)
            rates[:2] = in_body.real, in_body.imag
        last = self._last
        if last and last.frame == pose.frame and 0 < (dt := pose.t - last.t) < _LONGEST_STEP_S:
            rates[5] = wrap(pose.yaw - last.yaw) / dt
            if pose.depth is not None and last.depth is not None:
                rates[2] = (last.depth - pose.depth) / dt
        return rates
