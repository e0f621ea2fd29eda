import numpy as np
import pytest
from scipy.optimize import minimize

from gkcm.tools.simulation.refraction import Layers

DEPTHS_M = np.linspace(0, 1000, 2001)


@pytest.mark.parametrize("gradient", [0.017, -0.04])
def test_a_constant_gradient_gives_the_time_along_a_circular_arc(gradient):
    rng = np.random.default_rng(0)
    flat_m, (from_m, to_m) = rng.uniform(0, 4000, 300), rng.uniform(200, 900, (2, 300))
    flat_m[:20], to_m[20:40] = 0, from_m[20:40]
    squared_m2, speeds = (
        flat_m**2 + (to_m - from_m) ** 2,
        (1500 + gradient * from_m) * (1500 + gradient * to_m),
    )
    arc_s = np.arccosh(1 + gradient**2 * squared_m2 / (2 * speeds)) / abs(gradient)
    layers = Layers(DEPTHS_M, 1500 + gradient * DEPTHS_M)
    assert layers.first_arrival_s(flat_m, from_m, to_m) == pytest.approx(arc_s, rel=1.5e-4)


def test_in_even_water_the_path_is_straight():
    flat_m, from_m, to_m = np.array([[300.0, 0, 400], [50, 1000, 1000], [0, 0, 1000]]).T
    times_s = Layers(DEPTHS_M, 0 * DEPTHS_M + 1500).first_arrival_s(flat_m, from_m, to_m)
    assert 1500 * times_s == pytest.approx([500, 50, 1000])


@pytest.mark.parametrize(("from_m", "to_m"), [(20, 300), (150, 160)])
def test_under_a_thermocline_the_time_is_the_least_of_any_path(from_m, to_m):
    speeds_mps, flat_m = 1490 + 15 * (1 - np.tanh((DEPTHS_M - 100) / 30)) + 0.017 * DEPTHS_M, 2500.0

    def length_m(bends_m):
        path_m = np.r_[from_m, bends_m, to_m]
        slowness = 1 / np.interp((path_m[1:] + path_m[:-1]) / 2, DEPTHS_M, speeds_mps)
        return 1500 * np.hypot(np.diff(path_m), flat_m / 40) @ slowness

    starts_m = np.linspace(from_m, to_m, 41)[1:-1], np.full(39, 60.0)
    least_m = min(minimize(length_m, start_m, method="L-BFGS-B", tol=1e-8).fun for start_m in starts_m)
    time_s = Layers(DEPTHS_M, speeds_mps).first_arrival_s(*np.array([[flat_m], [from_m], [to_m]], float))
    assert 1500 * time_s[0] == pytest.approx(least_m, abs=0.4) and least_m < length_m(starts_m[0]) - 1
