"""A simulated dive for the streaming filter: a true track, drifting odometry, and labelled ranges."""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

from gkcm.core.measurements import Odometry, Range
from gkcm.core.stream import RangeFilter

BEACONS = {"north": (60.0, 330.0, 0.0), "east": (380.0, -40.0, 0.0)}


def legs(*parts):
    """(speed, turn rate) for each second, from (seconds, speed, total turn) parts."""
    return [(speed, turn / seconds) for seconds, speed, turn in parts for _ in range(seconds)]


def lawnmower(lanes=6, seconds=150):
    turns = [math.pi, -math.pi] * lanes
    return legs(*(part for turn in turns[:lanes] for part in ((seconds, 1.5, 0), (40, 1.5, turn))))


@dataclass
class Dive:
    """`inputs` are in time order, and a range's id is its place among the ranges."""

    inputs: list = field(default_factory=list)
    true: list = field(default_factory=list)
    truth: list = field(default_factory=list)  # the true place at each second, as x + iy

    @property
    def ranges(self):
        return [message for message in self.inputs if isinstance(message, Range)]


def dive(
    motion,
    beacons=BEACONS,
    *,
    seed=0,
    outliers=0.3,
    sigma_m=1.0,
    ping_s=4,
    depth=lambda t: None,
    lever=0j,
    scale=1.0,
    reports=False,
    odometry=lambda pose: pose,
):
    """A beacon is (x, y, depth), or a function of time that gives that, or None while it is silent. Outliers
    are late echoes, and one in four a false detection; each is at least 12 sigma wrong. `odometry` may
    spoil a pose, or drop it by returning None. With `reports`, each range carries its source's place."""
    rng = np.random.default_rng(seed)
    result = Dive()
    place, heading, reckoned, yaw = 0j, 0.0, 0j, 0.0
    for t, (speed, rate) in enumerate(motion):
        heading += rate
        yaw += rate + rng.normal(0, 1e-3 * math.sqrt(speed + 0.1))
        place += cmath.rect(speed, heading)
        reckoned += cmath.rect(speed, yaw) + complex(*rng.normal(0, 0.03 * math.sqrt(speed + 0.1), 2))
        result.truth.append(place)
        if pose := odometry(Odometry(float(t), reckoned.real, reckoned.imag, yaw, depth(t))):
            result.inputs.append(pose)
        for slot, (name, beacon) in enumerate(beacons.items()):
            where = beacon(t) if callable(beacon) else beacon
            if (t - slot) % ping_s or where is None:
                continue
            flat = abs(place + lever * cmath.rect(1, heading) - complex(*where[:2]))
            slant = scale * math.hypot(flat, (depth(t) or 0.0) - where[2])
            range_m = abs(slant + rng.normal(0, sigma_m))
            true = rng.random() >= (outliers(name, t) if callable(outliers) else outliers)
            if not true:
                early = rng.random() < 0.25 and slant > 20 * sigma_m
                range_m = (
                    rng.uniform(1, slant - 12 * sigma_m) if early else slant + sigma_m * rng.uniform(12, 100)
                )
            source = {"source_x": where[0], "source_y": where[1]} if reports else {}
            result.inputs.append(Range(float(t), name, float(range_m), **source))
            result.true.append(bool(true))
    return result


def feed(range_filter, inputs):
    verdicts = []
    for message in inputs:
        add = range_filter.add_range if isinstance(message, Range) else range_filter.add_odometry
        verdicts += add(message)
    return verdicts


class Result:
    """A dive put through a filter to its end."""

    def __init__(self, dive, range_filter=None):
        self.dive, self.filter = dive, range_filter or RangeFilter()
        self.verdicts = feed(self.filter, dive.inputs) + self.filter.finish()
        self.accepted = {verdict.id: verdict for verdict in self.verdicts if verdict.verdict == "accepted"}
        self.final = {verdict.id: verdict for verdict in self.verdicts}
        self.false_accepts = [verdict for verdict in self.accepted.values() if not dive.true[verdict.id]]

    def kept(self, start=0.0, end=math.inf, beacon=None):
        """The share of the true ranges in that time that were accepted and stayed so."""
        ids = [
            id
            for id, heard in enumerate(self.dive.ranges)
            if self.dive.true[id] and start <= heard.t < end and beacon in (None, heard.beacon)
        ]
        return sum(self.final[id].verdict == "accepted" for id in ids) / len(ids)

    def first_accept_t(self):
        return min(verdict.decided_at for verdict in self.accepted.values())
