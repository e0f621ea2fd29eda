import math
import random

import numpy as np
import pytest

from gkcm.tools.simulation import acoustics
from gkcm.tools.simulation.mission import Water


def shortest_by_way_of(points, receiver, source):
    ends = [np.array([place.real, place.imag, depth_m]) for place, depth_m in (receiver, source)]
    return sum(np.linalg.norm(points - end, axis=1) for end in ends).min()


def test_each_first_echo_is_the_shortest_path_by_way_of_its_reflector():
    receiver, source = (0j, 12.0), (90 + 40j, 31.0)
    lengths_m = [echo.length_m for echo in acoustics.echoes(Water(depth_m=50, wall_x=-20), receiver, source)]
    u, v = (each.ravel() for each in np.mgrid[0:90:0.25, 0:40:0.25])
    for plane in (u, v, 0 * u), (u, v, 0 * u + 50), (0 * u - 20, u, v):
        shortest_m = shortest_by_way_of(np.column_stack(plane), receiver, source)
        assert min(abs(length_m - shortest_m) for length_m in lengths_m) < 0.01
    assert lengths_m == sorted(lengths_m) and lengths_m[0] > acoustics.slant_m(receiver, source)


def test_an_echo_arrives_at_the_angle_of_its_image():
    first, *_ = acoustics.echoes(Water(depth_m=1000), (0j, 50.0), (100 + 0j, 50.0))
    assert first == pytest.approx((100 * math.sqrt(2), math.pi / 4, 100))


def test_a_shadow_hides_the_direct_path_and_the_echoes_beside_it():
    water, receiver, source, rng = Water(depth_m=51), (0j, 50.0), (100 + 0j, 50.0), random.Random(0)
    heard_m = {acoustics.first_heard(water, receiver, source, 0.1, rng).length_m for _ in range(100)}
    assert acoustics.echoes(water, receiver, source)[0].length_m == pytest.approx(math.hypot(100, 2))
    assert min(heard_m) == pytest.approx(math.hypot(100, 100))


@pytest.mark.parametrize(("there", "hidden"), [(20 + 0j, True), (9 + 0j, False), (20 + 11j, False)])
def test_a_ridge_hides_only_what_is_behind_it(there, hidden):
    assert acoustics.behind_ridge(Water(depth_m=50, ridges=((10 - 5j, 10 + 5j),)), 0j, there) == hidden
