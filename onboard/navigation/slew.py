"""Lets the filter's corrections into the published pose gradually, so that a controller sees no jump."""

import numpy as np
from msgspec.structs import replace

from gkcm.onboard.messages import Pose


class Slew:
    """A correction is whatever moves the estimate other than its own velocity.

    `owed` is the part of the corrections that has not been published yet, as x + iy.
    """

    def __init__(self, rate_mps: float) -> None:
        self.owed = 0j
        self._rate_mps = rate_mps

    def add(self, before: Pose, pose: Pose) -> None:
        """Take the step between two estimates of one frame, and pay what its time allows."""
        dt = pose.t - before.t
        self.owed += complex(pose.x - before.x, pose.y - before.y) - complex(pose.vx or 0, pose.vy or 0) * dt
        owed_m, allowed_m = abs(self.owed), self._rate_mps * dt
        self.owed = self.owed * (1 - allowed_m / owed_m) if owed_m > allowed_m else 0j

    def published(self, pose: Pose) -> Pose:
        """The pose without what is owed, and with a covariance that includes it."""
        if not self.owed:
            return pose
        owed = np.array([self.owed.real, self.owed.imag, 0.0])
        covariance = (pose.covariance + np.outer(owed, owed)).tolist()
        return replace(pose, x=pose.x - self.owed.real, y=pose.y - self.owed.imag, covariance=covariance)
