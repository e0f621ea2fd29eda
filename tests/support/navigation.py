"""Dives with no outliers, and their solutions."""

import cmath
import math

import numpy as np
from msgspec.structs import replace

from gkcm.core.measurements import Range
from gkcm.onboard.config import Config
from gkcm.tools.logs import Input
from gkcm.tools.replay.command import filter_inputs
from gkcm.tools.solution.guide import Guide
from gkcm.tools.solution.solve import accepted_ranges, solve
from support import sea

BEACONS = {"a": (60.0, 230.0, 0.0), "b": (280.0, -40.0, 0.0), "c": (-120.0, 20.0, 0.0)}


def clean_dive(motion=None, beacons=BEACONS, **options):
    return sea.dive(motion or sea.lawnmower(4, 100), beacons, outliers=0, **options)


def guided(messages, satellite_sigma_m=None, **tables):
    """A guide that has had them all, its verdicts, and the ranges by id."""
    guide, inputs = (
        Guide(Config(**tables), satellite_sigma_m),
        [Input(each, id) for id, each in enumerate(messages)],
    )
    return (
        guide,
        list(filter_inputs(inputs, guide)),
        {id: each for each, id in inputs if isinstance(each, Range)},
    )


def solved(dive, **tables):
    """From every range, whatever its verdict."""
    guide, _, ranges = guided(dive.inputs, **tables)
    return solve(guide, ranges)


def solved_log(log):
    """From the accepted ranges."""
    guide = Guide(Config())
    return solve(guide, accepted_ranges(log.ranges, filter_inputs(log.inputs, guide)))


def new_frame(since_t, shift, turn=0.0, epoch=0):
    """For a dive's `odometry`: the poses from `since_t` on are in another frame."""

    def spoil(pose):
        place = complex(pose.x, pose.y) * cmath.rect(1, turn) + shift
        moved = replace(pose, x=place.real, y=place.imag, yaw=pose.yaw + turn, epoch=epoch)
        return moved if pose.t >= since_t else pose

    return spoil


def distance_errors(places, truth):
    """How far each distance between two named places is from the true one, which no frame can change."""
    return np.array(
        [
            abs(math.dist(places[a][:2], places[b][:2]) - math.dist(truth[a][:2], truth[b][:2]))
            for a in truth
            for b in truth
            if a < b
        ]
    )
