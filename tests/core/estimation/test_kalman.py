"""The scalar steps, and the kernels that are made of them, against a dense textbook Kalman filter."""

import math

import numba
import numpy as np
import pytest

from gkcm.core.estimation import kalman, motion, odometry
from gkcm.core.estimation import states as s
from gkcm.core.estimation.odometry import Step, Track
from gkcm.core.estimation.sensors.fix import ERROR_LASTS_S
from gkcm.core.measurements import Odometry
from gkcm.core.numerics.records import blank
from gkcm.core.proposers import fit
from gkcm.core.settings import FilterSettings
from gkcm.core.tracking.explanation import Setting
from gkcm.core.tracking.rivals import Rivals
from gkcm.core.tracking.rows import FIX, Row
from gkcm.core.tracking.window import Standing
from gkcm.core.tuning import Tuning


def textbook_update(x, p, h, z, r):
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + r)
    return x + gain @ (z - h @ x), (np.eye(len(x)) - gain @ h) @ p


def random_gaussian(rng, size):
    root = rng.normal(size=(size, size))
    return rng.normal(size=size), root @ root.T


@pytest.mark.usefixtures("uncompiled")
def test_assignments_and_updates_are_the_textbooks_steps():
    rng = np.random.default_rng(0)
    x, p = random_gaussian(rng, 6)
    state = (x.copy(), p.copy(), np.zeros(6), np.zeros(6))
    for index in rng.integers(6, size=20):
        f, q, (h,), z = np.eye(6), np.zeros((6, 6)), rng.normal(size=(1, 6)), rng.normal()
        f[index], q[index, index] = rng.normal(size=6), 0.3
        state[2][:] = f[index]
        kalman.assign(state, index, f[index] @ state[0], 0.3)
        state[2][:] = h
        kalman.update(state, z - h @ state[0], kalman.project(state) + 0.5)
        x, p = textbook_update(f @ x, f @ p @ f.T + q, h[None], z, 0.5)
        assert state[0] == pytest.approx(x) and state[1] == pytest.approx(p)


@numba.njit
def shared_and_projected(state):
    kalman.add_share(state, 1, len(state[0]) - 1, -0.7)
    return kalman.project(state)


@pytest.mark.parametrize("size", [3, 63, 64, 65, 150])
def test_a_share_and_a_projection_are_the_textbooks_at_any_size(size):
    rng = np.random.default_rng(size)
    (x, p), f, h = random_gaussian(rng, size), np.eye(size), rng.normal(size=size) * (rng.random(size) < 0.3)
    f[1, -1], h[min(size - 1, 63)] = -0.7, 2.0
    state = (x.copy(), p.copy(), h.copy(), np.ones(size))
    assert shared_and_projected(state) == pytest.approx(h @ f @ p @ f.T @ h)
    for found, expected in zip(state, (f @ x, f @ p @ f.T, 0 * h, f @ p @ f.T @ h), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("kept", [0.0, 0.6, 1.0])
def test_a_fading_state_takes_the_textbooks_gauss_markov_step(kept):
    x, p = random_gaussian(np.random.default_rng(0), 5)
    state = (x.copy(), p.copy(), np.zeros(5), np.zeros(5))
    kalman.fade(state, 2, kept, 3.0)
    f, q = np.diag([1, 1, kept, 1, 1]), np.diag([0, 0, 9 * (1 - kept**2), 0, 0])
    assert state[0] == pytest.approx(f @ x) and state[1] == pytest.approx(f @ p @ f.T + q)


def test_a_fit_predicts_each_range_from_the_other_members():
    count, rng = 9, np.random.default_rng(1)
    x, p = random_gaussian(rng, fit.END + count)
    x[-1], noise_vars, table = 1e3, rng.uniform(5, 10, count), blank(fit.Fitted, count)
    fit.gather((x.copy(), p.copy(), np.zeros(len(x)), np.zeros(len(x))), noise_vars, math.inf, table, 10.0)
    assert table["is_member"].tolist() == [1] * (count - 1) + [0]
    for i in range(count):
        others = np.setdiff1d(range(count - 1), i)
        mean, cov = textbook_update(x, p, np.eye(len(x))[fit.END + others], 0.0, np.diag(noise_vars[others]))
        expected = -mean[fit.END + i], cov[fit.END + i, fit.END + i]
        assert (table["miss_m"][i], table["prediction_var"][i]) == pytest.approx(expected)


def textbook_step(p, levels, step):
    """For a vehicle that runs along x, whose errors are all estimated as zero."""
    f, q, size = np.eye(len(p)), np.zeros(len(p)), len(p)
    dt, run_m, kept = (
        step[odometry.T],
        step[odometry.X],
        math.exp(-step[odometry.T] / ERROR_LASTS_S),
    )
    x, y, fix, current = s.PLACE, s.PLACE + 1, slice(s.FIX_ERROR, s.FIX_ERROR + 2), s.CURRENT
    f[x, s.SPEED_SCALE] = f[y, s.HEADING] = f[y, s.DEVIATION + 1] = f[y, s.DEVIATION + 3] = run_m
    f[y, s.GYRO_BIAS], f[s.HEADING, s.GYRO_BIAS] = run_m * dt / 2, dt
    f[x, current] = f[y, current + 1] = dt * levels[s.ADRIFT]
    f[fix, fix] *= kept
    # Half of the heading's noise comes before the step, and half after.
    early = np.zeros(size)
    early[s.HEADING] = q[s.HEADING] = levels[s.HEADING] ** 2 * step[odometry.YAW_VAR] / 2
    # No error wanders beyond its prior.
    stirred = levels[s.ADRIFT] * levels[current] ** 2 * dt / motion.CURRENT_WANDER_S
    early[current : current + 2] = np.clip(levels[current] ** 2 - p[current, current], 0.0, stirred)
    q[[x, y]], q[fix] = levels[x] ** 2 * step[odometry.WALK_VAR], levels[fix] ** 2 * (1 - kept**2)
    q[[x, y]] += FilterSettings().position_drift_m ** 2 * dt / Tuning().unseen_jolt_s
    p = f @ (p + np.diag(early)) @ f.T + np.diag(q)
    return f, p + np.diag(np.maximum(levels[:size] ** 2 - np.diag(p), 0.0) * dt / s.WANDER_S)


def test_each_kind_in_the_beam_is_a_textbook_filter_on_fixes():
    """The fixes miss by so little that the model stays linear."""
    track, rivals, sigma_m = Track(FilterSettings()), Rivals(Setting(Tuning(), 0.01, 0.5, True)), 2.0
    misses = np.random.default_rng(2).normal(0, 1e-4, (Tuning().jump_rows - 1, 2))
    for k, miss in enumerate(misses):
        track.append(Odometry(20.0 * k, 30.0 * k, 0.0, 0.0), Step.USUAL)
        rivals.insert(Row(track.newest, FIX, sigma_m=sigma_m, fix=30.0 * k + complex(*miss)), Standing())
    h = np.zeros((2, s.VEHICLE_SIZE))
    h[:, s.PLACE : s.PLACE + 2], h[:, s.FIX_ERROR : s.FIX_ERROR + 2] = np.eye(2), sigma_m * np.eye(2)
    steps = np.diff(track.poses[: len(misses)], axis=0, prepend=track.poses[:1])
    linear, checked = np.r_[: s.CURRENT + 2, s.FIX_ERROR : s.FIX_ERROR + 2], set()
    for mean, cov, hypothesis in zip(*rivals.leader.beam[:3], strict=True):
        if (
            hypothesis["weight"] == -math.inf
            or hypothesis["born"]
            or min(hypothesis["labels"][: len(misses)]) < 0
        ):
            continue
        kind = int(hypothesis["tree"])
        x, p = np.zeros(s.VEHICLE_SIZE), rivals.setting.first_beam.covs[kind]
        for step, miss in zip(steps, misses, strict=True):
            f, p = textbook_step(p, s.KINDS[kind % len(s.RECKONERS) if kind >= len(s.KINDS) else kind], step)
            x, p = textbook_update(f @ x, p, h, miss, np.eye(2) * sigma_m**2 / 3)
        x[s.PLACE] += track.newest[odometry.X]
        sigmas = np.sqrt(np.diag(p))[linear] + 1e-12
        assert abs((mean - x)[linear] / sigmas).max() < 1e-7
        assert abs((cov - p)[np.ix_(linear, linear)] / np.outer(sigmas, sigmas)).max() < 1e-3
        checked.add(kind)
    assert len(checked) >= len(s.RECKONERS)
