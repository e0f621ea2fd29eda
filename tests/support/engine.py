"""Ways into the engine's parts, for the tests of each."""

from gkcm.core.measurements import Fix, Odometry, Range
from gkcm.core.settings import BeaconSettings
from gkcm.core.stream import RangeFilter
from gkcm.core.tuning import Tuning

THREE = {"a": (60.0, 330.0, 40.0), "b": (380.0, -40.0, 60.0), "c": (-200.0, 50.0, 20.0)}
SURVEYS = {
    name: BeaconSettings(x=x, y=y, depth_m=depth_m, sigma_m=1.0) for name, (x, y, depth_m) in THREE.items()
}
NO_PROPOSERS = {"vehicle_vertices": 0, "setup_ranges": 0, "beacon_vertices": 0, "samples_triples": False}


def filtered(inputs, tuning=None, **setup):
    """A filter that has taken these inputs, and its verdicts."""
    range_filter, verdicts = RangeFilter(_tuning=Tuning(**tuning or {}), **setup), []
    adders = {Odometry: range_filter.add_odometry, Range: range_filter.add_range, Fix: range_filter.add_fix}
    for message in sorted(inputs, key=lambda each: each.t):
        verdicts += adders[type(message)](message)
    return range_filter, verdicts


def error_m(range_filter, log):
    position = range_filter.position()
    return abs(complex(position.x, position.y) - log.truth[int(position.t)])


def sigma_m(range_filter):
    covariance = range_filter.position().covariance
    return (covariance[0][0] + covariance[1][1]) ** 0.5
