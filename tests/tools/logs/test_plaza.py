import math
from pathlib import Path

import gtsam
import numpy as np
import pytest

from gkcm.core.errors import InputError
from gkcm.core.measurements import Range
from gkcm.tools.logs import read_log

DATA = Path(gtsam.__file__).parent / "Data"
STEPS = f"1.0\t2.0\t0.0\n2.0\t0.0\t{math.pi / 2}\n3.0\t5.0\t0.0\n"
RANGES = "2.5\t2.0\t6.0\t40.5\n1.5\t2.0\t1.0\t30.5\n"


def test_the_pair_is_known_by_its_content_in_either_order(files):
    log = files.read(STEPS, RANGES)
    assert log.inputs == files.read(RANGES, STEPS).inputs
    places = [value for pose in log.odometry for value in (pose.t, pose.x, pose.y)]
    assert places == pytest.approx([0, 0, 0, 1, 2, 0, 2, 2, 0, 3, 2, 5])
    assert log.ranges == {0: Range(2.5, "6", 40.5), 1: Range(1.5, "1", 30.5)}


def test_one_file_brings_in_its_partner(files):
    steps = files.write(STEPS, "Lawn_DR.txt")
    with pytest.raises(InputError, match=r"Lawn_TD\.txt is not there"):
        read_log(steps)
    ranges = files.write(RANGES, "Lawn_TD.txt")
    assert ranges in read_log(steps).paths


def test_a_bad_line_is_refused_by_its_number(files):
    assert files.refusal(STEPS, RANGES + "3.5 2 1\n").startswith("log2, line 3: expected 4 numbers")


@pytest.mark.parametrize("name", ["Plaza1", "Plaza2"])
def test_gtsam_s_own_files_with_their_truth(name):
    log = read_log(DATA / f"{name}_TD.txt")
    assert [log.ranges[id].range_m for id in sorted(log.ranges)] == list(
        np.loadtxt(DATA / f"{name}_TD.txt")[:, 3]
    )
    times, *true = np.array(log.truth.track).T

    def true_place(t):
        return [np.interp(t, times, axis) for axis in true]

    early = log.odometry[300]
    assert math.dist((early.x, early.y), true_place(early.t)) < 3
    ratios = [
        each.range_m / math.dist(true_place(each.t), log.truth.beacons[each.beacon])
        for each in log.ranges.values()
    ]
    assert 1 < np.median(ratios) < 1.1  # the radios read about 7% long
