"""`gkcm replay --satellite-track`: a log whose poses are a satellite receiver's."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from numpy.lib.stride_tricks import sliding_window_view

from gkcm.core.limits import BRISK_MPS, FIX_SIGMA_M
from gkcm.core.measurements import Fix, Odometry, Position
from gkcm.onboard.config import Config
from gkcm.tools.logs import Input, Log
from gkcm.tools.logs.log import counted

_CHORD_M = 2.0  # before and after a pose, over which its course is taken, so that the noise does not turn it
_NEIGHBOURS = 5  # on either side of a fix. So many wild ones in a row are found.
_WILD_SIGMAS = 5.0


def configured(config: Config, sigma_m: float) -> Config:
    """For poses that start where they say, are turned as they say, and hardly drift."""
    frame = replace(config.frame, start_sigma_m=sigma_m, heading_sigma_rad=0.0)
    return replace(
        config, frame=frame, filter=replace(config.filter, position_drift_m=0.1, yaw_drift_rad=1e-4)
    )


def with_fixes(log: Log, config: Config, sigma_m: float) -> Log:
    """Each pose is followed by a fix of its place, unless it is wild. If the log has no heading, the poses
    get their course."""
    notes = [*log.notes, f"the poses are satellite fixes with a sigma of {sigma_m:g} m"]
    is_wild = _wild(log.odometry, sigma_m)
    poses = [pose for pose, wild in zip(log.odometry, is_wild, strict=True) if not wild]
    notes += counted("unused", Counter({"fixes that leap off the track and back": sum(is_wild)}))
    if len({pose.yaw for pose in poses}) == 1:
        poses = [replace(pose, yaw=course) for pose, course in zip(poses, _courses(poses), strict=True)]
        notes.append("the log has no heading, so the course is taken for it")
    if not any(config.filter.transducer_offset_m[:2]):
        sigma_m = max(sigma_m, FIX_SIGMA_M)  # the filter follows the transducer, which may be metres away
    inputs, wild_flags, remaining = [], iter(is_wild), iter(poses)
    for each in log.inputs:
        if not isinstance(each.measurement, Odometry):
            inputs.append(each)
        elif not next(wild_flags):
            pose = next(remaining)
            inputs += [Input(pose), Input(Fix(pose.t, x=pose.x, y=pose.y, sigma_m=sigma_m))]
    return dataclasses.replace(log, inputs=inputs, notes=notes)


def as_received(position: Position, pose: Odometry, sigma_m: float) -> Position:
    """The filter's position, put where the receiver says."""
    yaw_var = position.covariance[2][2]
    covariance = [[sigma_m**2, 0.0, 0.0], [0.0, sigma_m**2, 0.0], [0.0, 0.0, yaw_var]]
    return replace(position, x=pose.x, y=pose.y, yaw=pose.yaw, covariance=covariance, aided_t=pose.t)


def _wild(poses: Sequence[Odometry], sigma_m: float) -> list[bool]:
    """Whether each is further from the median of its neighbours than the boat could have gone meanwhile."""
    table = np.array([(pose.t, pose.x, pose.y) for pose in poses]).reshape(-1, 3)
    steps = np.diff(table, axis=0)
    steps = steps[(steps[:, 0] > 0) & np.isfinite(steps).all(axis=1)]
    if len(steps) <= 2 * _NEIGHBOURS:
        return [False] * len(poses)
    speed_mps = np.quantile(np.hypot(steps[:, 1], steps[:, 2]) / steps[:, 0], 0.9)
    padded = np.pad(table, ((_NEIGHBOURS, _NEIGHBOURS), (0, 0)), mode="reflect")
    near = sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=0)
    off_m = np.linalg.norm(table[:, 1:] - np.median(near[:, 1:], axis=2), axis=1)
    reach_m = max(speed_mps, BRISK_MPS) * np.ptp(near[:, 0], axis=1)
    is_wild: list[bool] = (off_m > _WILD_SIGMAS * sigma_m + reach_m).tolist()
    return is_wild


def _courses(poses: Sequence[Odometry]) -> list[float]:
    places = np.array([complex(pose.x, pose.y) for pose in poses])
    steps_m = np.nan_to_num(abs(np.diff(places)), posinf=0.0)
    along_m = np.r_[0.0, np.cumsum(steps_m)]
    ahead, behind = (np.interp(along_m + side * _CHORD_M, along_m, places) for side in (1, -1))
    courses: list[float] = np.nan_to_num(np.angle(ahead - behind)).tolist()
    return courses
