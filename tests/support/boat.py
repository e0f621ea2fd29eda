"""A boat that ranges to transponders, with a satellite antenna that is not above its transducer."""

import math

import numpy as np
from scipy.signal import lfilter

from gkcm.core.measurements import Odometry, Range
from gkcm.onboard.config import Config
from gkcm.tools.logs import Log
from gkcm.tools.logs.log import in_time_order
from gkcm.tools.replay import satellite_track
from gkcm.tools.replay.command import filter_inputs
from gkcm.tools.solution.guide import Guide
from gkcm.tools.solution.solve import accepted_ranges, solve
from support.sea import legs

TRANSPONDERS = {"a": (40.0, 110.0, 80.0), "b": (-60.0, -130.0, 90.0)}
FIGURE_OF_EIGHT = legs((200, 4, math.tau), (250, 4, -math.tau), (60, 4, 0))
OFFSET = -4 - 1.5j  # forward and to port of the antenna


def survey(
    motion=FIGURE_OF_EIGHT,
    transponders=TRANSPONDERS,
    *,
    seed=0,
    sigma_m=1.0,
    delays_m=None,
    has_fix=lambda t: True,
    has_heading=True,
):
    """The receiver's error lasts for minutes. A tenth of the ranges are echoes, and the water is 1% fast."""
    rng, (speeds, rates) = np.random.default_rng(seed), np.array(motion, float).T
    yaws, kept = np.cumsum(rates), math.exp(-1 / 200)
    antenna = np.cumsum(speeds * np.exp(1j * (yaws - rates / 2)))
    noise = rng.normal(size=(len(yaws), 2)) @ (1, 1j)
    noise[1:] *= math.sqrt(1 - kept**2)
    said, poses, ranges = antenna + sigma_m * lfilter([1], [1, -kept], noise), [], []
    for t, yaw in enumerate(yaws.tolist()):
        if has_fix(t):
            poses.append(Odometry(float(t), said[t].real, said[t].imag, yaw * has_heading, 0.0))
        for name, (x, y, depth) in list(transponders.items())[t % 5 :][:1]:
            slant_m = math.hypot(abs(antenna[t] + OFFSET * np.exp(1j * yaw) - complex(x, y)), depth)
            late_m = (delays_m or {}).get(name, 0) + (rng.random() < 0.1) * rng.uniform(10, 100)
            ranges.append(Range(float(t), name, slant_m / 1.01 + late_m + rng.normal(0, 0.2)))
    return Log("boat", "simulated", in_time_order(poses, dict(enumerate(ranges))))


def solved(log, sigma_m=1.0, **tables):
    """As `gkcm replay --satellite-track` does it."""
    config = satellite_track.configured(Config(**tables), sigma_m)
    guide, log = Guide(config, sigma_m), satellite_track.with_fixes(log, config, sigma_m)
    return solve(guide, accepted_ranges(log.ranges, filter_inputs(log.inputs, guide)), log.ranges)


def misses(solution, transponders=TRANSPONDERS):
    """Of each beacon, the error in metres and its square in sigmas."""
    offs = [np.subtract(each[1:3], transponders[each.name][:2]) for each in solution.beacons]
    inverses = [np.linalg.inv(each.covariance[:2, :2]) for each in solution.beacons]
    return np.array([(math.hypot(*off), off @ each @ off) for off, each in zip(offs, inverses, strict=True)])
