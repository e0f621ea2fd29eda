"""What the batch solution gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gkcm.core.geodesy import Origin


def widest_sigma(covariances: np.ndarray) -> np.ndarray:
    """The horizontal sigma along the error ellipse's long axis, which is what `sigma_m` means everywhere. The
    last two axes are covariances that begin with x and y."""
    xx, xy, yy = covariances[..., 0, 0], covariances[..., 0, 1], covariances[..., 1, 1]
    return np.asarray(np.sqrt((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)))


class Beacon(NamedTuple):
    name: str
    x: float
    y: float
    depth: float | None  # None where the ranges were taken as horizontal
    covariance: np.ndarray  # of x, y and depth
    ranges: int
    first_t: float
    last_t: float

    @property
    def sigma_m(self) -> float:
        return float(widest_sigma(self.covariance))


@dataclass
class Solution:
    """Rows of `track` and `dead_reckoning` are t, x, y, yaw, depth: one for each pose. No depth is NaN."""

    track: np.ndarray
    dead_reckoning: np.ndarray
    beacons: list[Beacon] = field(default_factory=list)  # one that was moved is there once for each place
    left_out: dict[str, str] = field(default_factory=dict)  # by name, why
    residuals_m: dict[int, float] = field(default_factory=dict)  # of the ranges used, by id
    notes: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)  # sentences on what else was estimated
    advice: list[str] = field(default_factory=list)
    fixes: int = 0  # used
    sigmas_m: np.ndarray | None = None  # of each pose, as a beacon's
    axis_sigmas_m: np.ndarray | None = None  # of each pose, in x and in y
    aid_ages_s: np.ndarray | None = None  # of each pose, since a range or fix was used; NaN before the first
    sound_speed_mps: tuple[float, float] | None = None  # and its sigma
    is_placed: bool = False  # the frame is the world's, and not the first pose's
    origin: Origin | None = None  # when the frame is on the Earth
    utc_offset_s: float | None = None  # UTC in seconds since 1970, less the log's time

    @property
    def is_aided(self) -> bool:
        return bool(self.residuals_m or self.fixes)

    def summary(self) -> list[str]:
        if not self.is_aided:
            lines = ["no range could be used: the track is dead reckoning"]
        else:
            lines = [f"solved from {len(self.residuals_m):,} ranges"]
            lines[0] += f" and {self.fixes:,} fixes" if self.fixes else ""
            if self.residuals_m:
                lines[0] += f", with residuals of {rms(list(self.residuals_m.values())):.2f} m RMS"
        for beacon in self.beacons:
            place = f"x {beacon.x:.1f}, y {beacon.y:.1f}"
            if self.origin:
                place += ", lat {:.7f}, lon {:.7f}".format(*self.origin.to_lat_lon(beacon.x, beacon.y))
            place += "" if beacon.depth is None else f", depth {beacon.depth:z.1f}"
            lines.append(f"beacon {beacon.name!r} at {place} (sigma {beacon.sigma_m:.2f} m)")
        return lines + self.estimates() + self.remarks()

    def estimates(self) -> list[str]:
        lines = []
        if self.sigmas_m is not None:
            median_m, worst_m = np.quantile(self.sigmas_m, [0.5, 1])
            lines.append(f"the track's sigma is typically {median_m:.1f} m, and at most {worst_m:.1f} m")
        return lines + self.findings

    def positions_at(self, times: np.ndarray) -> np.ndarray:
        """The solved track, as x + iy."""
        return np.interp(times, self.track[:, 0], self.track[:, 1] + 1j * self.track[:, 2])

    def remarks(self) -> list[str]:
        left_out = [f"beacon {name!r} is left out: {why}" for name, why in self.left_out.items()]
        return left_out + self.notes + [f"advice: {sentence}" for sentence in self.advice]


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(np.abs(values)))))


def aligned(points: np.ndarray, onto: np.ndarray) -> np.ndarray:
    """Points, as x + iy, turned and shifted to lie nearest their partners. Ranges cannot fix that frame."""
    centred = points - points.mean()
    turn = np.angle(np.vdot(centred, onto - onto.mean()))
    return np.asarray(onto.mean() + centred * np.exp(1j * turn))
