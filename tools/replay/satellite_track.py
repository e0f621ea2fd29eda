"""`gkcm replay --satellite-track`: a log whose poses are a satellite receiver's."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from gkcm.core.measurements import Fix, Odometry, Position
from gkcm.core.tuning import FIX_SIGMA_M
from gkcm.onboard.config import Config
from gkcm.tools.logs import Input, Log

_CHORD_M = 2.0  # before and after a pose, over which its course is taken, so that the noise does not turn it


def configured(config: Config, sigma_m: float) -> Config:
    """For poses that start where they say, are turned as they say, and hardly drift."""
    frame = replace(config.frame, start_sigma_m=sigma_m, heading_sigma_rad=0.0)
    return replace(
        config, frame=frame, filter=replace(config.filter, position_drift_m=0.1, yaw_drift_rad=1e-4)
    )


def with_fixes(log: Log, config: Config, sigma_m: float) -> Log:
    """Each pose is followed by a fix of its place. If the log has no heading, the poses get their course."""
    poses, notes = log.odometry, [*log.notes, f"the poses are satellite fixes with a sigma of {sigma_m:g} m"]
    if len({pose.yaw for pose in poses}) == 1:
        poses = [replace(pose, yaw=course) for pose, course in zip(poses, _courses(poses), strict=True)]
        notes.append("the heading never changes, so the course is taken for it")
    if not any(config.filter.transducer_offset_m[:2]):
        sigma_m = max(sigma_m, FIX_SIGMA_M)  # the filter follows the transducer, which may be metres away
    inputs, remaining = [], iter(poses)
    for each in log.inputs:
        if isinstance(each.measurement, Odometry):
            pose = next(remaining)
            inputs += [Input(pose), Input(Fix(pose.t, x=pose.x, y=pose.y, sigma_m=sigma_m))]
        else:
            inputs.append(each)
    return dataclasses.replace(log, inputs=inputs, notes=notes)


def as_received(position: Position, pose: Odometry, sigma_m: float) -> Position:
    """The filter's position, put where the receiver says."""
    yaw_var = position.covariance[2][2]
    covariance = [[sigma_m**2, 0.0, 0.0], [0.0, sigma_m**2, 0.0], [0.0, 0.0, yaw_var]]
    return replace(position, x=pose.x, y=pose.y, yaw=pose.yaw, covariance=covariance, aided_t=pose.t)


def _courses(poses: Sequence[Odometry]) -> list[float]:
    places = np.array([complex(pose.x, pose.y) for pose in poses])
    steps_m = np.nan_to_num(abs(np.diff(places)), posinf=0.0)
    along_m = np.r_[0.0, np.cumsum(steps_m)]
    ahead, behind = (np.interp(along_m + side * _CHORD_M, along_m, places) for side in (1, -1))
    courses: list[float] = np.nan_to_num(np.angle(ahead - behind)).tolist()
    return courses
