"""Puts a solved graph in the user's terms: the track, the beacons, what else was estimated, and advice."""

import math

import numpy as np

from gkcm.core import limits
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import CLOCK, HEADING, SOUND_SCALE
from gkcm.core.measurements import Integrity
from gkcm.tools.solution import motion, pattern, placement
from gkcm.tools.solution.graph import Graph
from gkcm.tools.solution.guide import Guide
from gkcm.tools.solution.result import Beacon, Solution, widest_sigma
from gkcm.tools.solution.sensors import DEPTH, FORWARD, MOUNTING, PORT, SWING_X, SWING_Y, TURNAROUND
from gkcm.tools.solution.tables import node_before

_SHOWN = 0.5  # the ranges show a constant if they leave no more than this share of its prior's sigma
_CLEAR_SIGMAS = 3.0  # from zero, at which a dive's turnaround is worth a line
_LEAST_MS = 0.5  # likewise


def poses(guide: Guide, places: np.ndarray, yaws: Floats) -> Floats:
    """The table of a track, from the transducer's places in the filter's coordinates."""
    places = places + complex(*guide.view.frame.zero) - guide.view.track.arm(0.0) * np.exp(1j * yaws)
    return np.c_[
        guide.times, places.real, places.imag, np.angle(np.exp(1j * yaws)), guide.rows[:, track.GIVEN_DEPTH]
    ]


def describe(guide: Guide, graph: Graph, solution: Solution) -> None:
    """Where a bias was held, the estimate is off the middle of its covariance by the step that would free it.
    So that step counts towards each covariance."""
    smoother, ranges = graph.smoother, graph.problem.ranges
    steps, covariances = smoother.solve().nodes, smoother.doubts()[0]
    solution.is_placed = guide.view.frame.placed
    if not guide.satellite_sigma_m:
        _track(guide, graph, covariances[:, :2, :2] + steps[:, :2, None] * steps[:, None, :2], solution)
        _start(guide, graph, solution)
    ids = [ranges.ids[index] for index in graph.used]
    solution.residuals_m = dict(zip(ids, graph.residuals_m().tolist(), strict=True))
    for index, covariance in enumerate(graph.site_covariances()):
        step = smoother.constants[graph.columns()[1][index, :3]]
        _site(graph, index, covariance + np.outer(step, step), solution)
    if ids:
        middle, sound = len(steps) // 2, graph.problem.column(SOUND_SCALE)
        scale = 1 + graph.estimate.states[middle, SOUND_SCALE] + steps[middle, sound]
        speed_mps = guide.config.acoustics.sound_speed_mps / scale
        solution.sound_speed_mps = speed_mps, speed_mps * math.sqrt(covariances[middle, sound, sound])
        solution.findings = [
            _sound_speed(guide, *solution.sound_speed_mps),
            *_turnarounds(graph, guide.config.acoustics.sound_speed_mps),
            *_rig(graph),
        ]


def allow_for_conflict(guide: Guide, solution: Solution) -> None:
    """The solution follows the filter's leading explanation alone, but the filter's covariance covers all."""
    live = guide.position()
    if live is None or live.integrity is not Integrity.CONFLICT or guide.satellite_sigma_m:
        return
    assert solution.sigmas_m is not None and solution.axis_sigmas_m is not None
    doubt_m = widest_sigma(np.array(live.covariance))
    solution.sigmas_m = np.hypot(solution.sigmas_m, doubt_m)
    solution.axis_sigmas_m = np.hypot(solution.axis_sigmas_m, doubt_m)
    for beacon in solution.beacons:
        beacon.covariance[:2, :2] += doubt_m**2 * np.eye(2)
    solution.notes.append(
        "the sources are still in conflict at the end of the log, so this solution may be far wrong, "
        "whatever its sigmas say: follow the filter's advice and replay again"
    )


def _track(guide: Guide, graph: Graph, covariances: Floats, solution: Solution) -> None:
    problem, at, rows = graph.problem, graph.estimate.states, guide.rows
    times = rows[:, track.T]

    def along(values: Floats) -> Floats:
        return np.interp(times, problem.nodes[:, track.T], values)

    carried = problem.carry(at, rows, node_before(problem.nodes, rows))
    errors = sum(along(at[:, state]) * slope for state, slope in motion.yaw_slopes(rows[:, track.YAW]))
    solution.track = poses(guide, carried.places, rows[:, track.YAW] + errors)
    solution.sigmas_m = np.sqrt(along(widest_sigma(covariances) ** 2))
    solution.axis_sigmas_m = np.sqrt(np.c_[along(covariances[:, 0, 0]), along(covariances[:, 1, 1])])
    fixed_t = problem.fixes.rows[graph.fix_misses() <= placement.WILD_FIX_SIGMAS, track.T]
    aided_t = np.r_[math.nan, np.union1d(graph.sensors.rows[:, track.T], fixed_t)]
    solution.aid_ages_s = times - aided_t[np.searchsorted(aided_t[1:], times, side="right")]


def _start(guide: Guide, graph: Graph, solution: Solution) -> None:
    frame, turn = guide.config.frame, math.remainder(graph.estimate.states[0, HEADING], math.tau)
    off_m = math.dist(solution.track[0, 1:3], solution.dead_reckoning[0, 1:3])
    if not solution.is_placed:
        return
    if graph.problem.start_is_given and off_m > limits.SURVEY_SIGMAS * frame.start_sigma_m + 1:
        solution.notes.append(f"the start is overruled: it lies {off_m:.0f} m from where the odometry says")
    if abs(turn) > limits.SURVEY_SIGMAS * frame.heading_sigma_rad + 1e-3:
        solution.notes.append(
            f"the first heading is overruled: it is {math.degrees(abs(turn)):.1f} degrees off"
        )


def _site(graph: Graph, index: int, covariance: Floats, solution: Solution) -> None:
    site, at, ranges = graph.sites[index], graph.estimate, graph.problem.ranges
    # The place of a beacon that swings is the middle of its swing, and its covariance holds all of that.
    swings = at.walks[site.ranges, SWING_X] + 1j * at.walks[site.ranges, SWING_Y]
    place = complex(*at.constants[index, :2]) + swings.mean()
    covariance[:2, :2] += np.cov(swings.real, swings.imag, bias=True)
    first_t, last_t = ranges.heard[site.ranges[0]].t, ranges.heard[site.ranges[-1]].t
    has_moved = any(beacon.name == site.name for beacon in solution.beacons)
    if has_moved:
        solution.notes.append(f"beacon {site.name!r} lay somewhere else from t = {first_t:.0f} s")
    elif site.survey is not None and not site.is_tied:
        said = "where it says, and its reports are" if site.reports else "its survey, which is"
        solution.notes.append(
            f"beacon {site.name!r} lies {abs(place - site.survey[0]):.0f} m from {said} overruled"
        )
    if site.reports:
        return
    depth = None if site.is_level else float(site.depth[0] if site.has_depth else at.constants[index, DEPTH])
    if not (site.is_level or site.has_depth):
        covariance[2, 2] += placement.RigidFit(graph, index).flip_var(at.constants[index, :3])
    place += graph.problem.zero
    head = site.name, place.real, place.imag, depth, covariance
    solution.beacons.append(Beacon(*head, len(site.ranges), first_t, last_t))
    if graph.problem.satellite_sigma_m and (advice := pattern.to_sharpen(graph, index)):
        solution.advice.append(advice)


def _sound_speed(guide: Guide, speed_mps: float, sigma_mps: float) -> str:
    if guide.refraction is None:
        return f"the ranges fit a sound speed of {speed_mps:.1f} m/s (sigma {sigma_mps:.1f})"
    change_mps = speed_mps - guide.config.acoustics.sound_speed_mps
    return f"the ranges fit the cast's sound speeds changed by {change_mps:+.1f} m/s (sigma {sigma_mps:.1f})"


def _turnarounds(graph: Graph, speed_mps: float) -> list[str]:
    """What the ranges still hold of the beacons' turnaround: one figure, or one each if they differ."""
    problem, smoother, at = graph.problem, graph.smoother, graph.estimate
    slopes = np.eye(len(smoother.constants))[graph.columns()[1][:, TURNAROUND]]
    if CLOCK in problem.active:
        slopes[:, problem.column(CLOCK)] = 1.0
    to_ms = 2000 / speed_mps
    delays_ms = to_ms * (at.states[0, CLOCK] + at.constants[:, TURNAROUND] + slopes @ smoother.constants)
    covariance = to_ms**2 * slopes @ smoother.covariance() @ slopes.T
    sigmas_ms, mean_ms, sigma_ms = (
        np.sqrt(covariance.diagonal()),
        delays_ms.mean(),
        math.sqrt(covariance.mean()),
    )
    if (abs(delays_ms - mean_ms) > np.maximum(_CLEAR_SIGMAS * sigmas_ms, _LEAST_MS)).any():
        return [
            f"the ranges to beacon {site.name!r} still hold a turnaround of {ms:z.1f} ms (sigma {sigma:.1f})"
            for site, ms, sigma in zip(graph.sites, delays_ms, sigmas_ms, strict=True)
        ]
    is_shown = sigma_ms < _SHOWN * to_ms * problem.levels[CLOCK]
    if abs(mean_ms) > max(_CLEAR_SIGMAS * sigma_ms, _LEAST_MS) or (problem.satellite_sigma_m and is_shown):
        return [f"the ranges still hold a turnaround of {mean_ms:z.1f} ms (sigma {sigma_ms:.1f})"]
    if problem.satellite_sigma_m:
        return [f"the ranges do not show the turnaround, so the sigmas allow for {sigma_ms:.0f} ms of it"]
    return []


def _rig(graph: Graph) -> list[str]:
    problem, columns, lines = graph.problem, graph.columns()[0], []
    rig = graph.estimate.rig + graph.smoother.constants[columns]
    sigmas = np.sqrt(graph.smoother.covariance().diagonal()[columns])
    if problem.satellite_sigma_m:
        for axis, sides in ((FORWARD, ("forward of", "aft of")), (PORT, ("to port of", "to starboard of"))):
            if sigmas[axis] < _SHOWN * problem.rig_sigmas[axis] or problem.rig[:2].any():
                where = f"{abs(rig[axis]):.1f} m {sides[bool(rig[axis] < 0)]} the antenna"
                lines.append(f"the transducer is {where} (sigma {sigmas[axis]:.1f} m)")
            else:
                lines.append(
                    f"the ranges do not show how far the transducer is {' or '.join(sides)} the antenna, "
                    f"so the sigmas allow for {sigmas[axis]:.0f} m"
                )
    if count := len(used := graph.used[graph.sensors.with_bearing]):
        noise_deg = math.degrees(problem.bearing_ratio * np.median(problem.ranges.azimuth_sigmas[used]))
        side = "anticlockwise" if rig[MOUNTING] > 0 else "clockwise"
        lines.append(
            f"the {count:,} bearings have a noise of {noise_deg:.1f} degrees, and read "
            f"{abs(math.degrees(rig[MOUNTING])):.1f} degrees too far {side} "
            f"(sigma {math.degrees(sigmas[MOUNTING]):.1f})"
        )
    return lines
