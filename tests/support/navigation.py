"""Dives with no outliers, and a stand-in for the filter that accepts every range."""

import cmath
import math

import numpy as np
from msgspec.structs import asdict, replace

from gkcm.core.measurements import Odometry, Outcome, Verdict
from gkcm.onboard.messages import Inlier
from support import sea

BEACONS = {"a": (60.0, 230.0, 0.0), "b": (280.0, -40.0, 0.0), "c": (-120.0, 20.0, 0.0)}


def clean_dive(motion=None, beacons=BEACONS, **options):
    return sea.dive(motion or sea.lawnmower(4, 100), beacons, outliers=0, **options)


def accepted(dive, session="one"):
    """The dive's odometry, with an inlier for each range."""
    ids = iter(range(len(dive.inputs)))
    return [
        each
        if isinstance(each, Odometry)
        else Inlier(**asdict(each) | {"sigma_m": 1.0}, seq=0, id=next(ids), x=0, y=0, yaw=0, session=session)
        for each in dive.inputs
    ]


def retraction(inlier):
    return Verdict(0, inlier.id, inlier.t, inlier.beacon, inlier.range_m, Outcome.RETRACTED, "", inlier.t)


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
