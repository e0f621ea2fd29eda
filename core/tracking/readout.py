"""What the explanations believe, put in the user's terms: the vehicle's position and each beacon's status."""

import cmath
import math

import numpy as np

from gkcm.core.estimation import odometry as track
from gkcm.core.estimation import states
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.odometry import Track
from gkcm.core.estimation.states import CLOCK_DRIFT, CURRENT, DEVIATION, HEADING, PLACE, SPEED_SCALE
from gkcm.core.measurements import BeaconState, BeaconStatus, FilterStatus, Place, Position
from gkcm.core.settings import BeaconSettings
from gkcm.core.tracking import integrity, sites, strain
from gkcm.core.tracking.advice import advice
from gkcm.core.tracking.beacon import Beacon, Life
from gkcm.core.tracking.explanation import leading, vehicle_at
from gkcm.core.tracking.rows import FROM_SURVEY, MIRRORED
from gkcm.core.tracking.tracker import Tracker

_PLANE = np.eye(2)


def _steady_chance(tracker: Tracker, mean: Floats, cov: Floats) -> float:
    """The chance that the ranges' clock does not drift at all, as in two-way ranging.

    The beam may allow for a drift that the ranges have not shown. The likelihood of none, over that of
    some, is the ratio of the drift's density at zero to its prior density there (Savage and Dickey)."""
    tuning, variance = tracker.tuning, cov[CLOCK_DRIFT, CLOCK_DRIFT] + 1e-30
    ratio = tuning.clock_drift_mps * math.exp(-(mean[CLOCK_DRIFT] ** 2) / variance / 2) / math.sqrt(variance)
    return 1 - tuning.drifting_share / (tuning.drifting_share + (1 - tuning.drifting_share) * ratio)


def _with_either_clock(tracker: Tracker, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The moments of the mixture of a clock that drifts and one that does not."""
    chance, variance = _steady_chance(tracker, mean, cov), cov[CLOCK_DRIFT, CLOCK_DRIFT] + 1e-30
    gain, drift = cov[CLOCK_DRIFT] / variance, mean[CLOCK_DRIFT]
    return mean - chance * drift * gain, cov + chance * ((1 - chance) * drift**2 - variance) * np.outer(
        gain, gain
    )


def _mixture(tracker: Tracker, row: list[float]) -> tuple[Floats, Floats]:
    """The leading explanation's mean of the vehicle's states, and a covariance about it that covers them
    all."""
    (leader, weight), *others = tracker.rivals.weights()
    mean, cov = _with_either_clock(tracker, *vehicle_at(leader.shown, row))
    cov *= weight
    for rival, weight in others:
        other, other_cov = _with_either_clock(tracker, *vehicle_at(rival.shown, row))
        off = other - mean
        off[HEADING] = math.remainder(off[HEADING], math.tau)
        cov += weight * (other_cov + np.outer(off, off))
    return mean, cov


def _near_miss_var(tracker: Tracker) -> float:
    """The variance that allows for the leader having rejected true ranges.

    A position that has slid off the truth rejects them by a small margin, and the beam may long since have
    dropped the hypothesis that believes them."""
    tuning, end = tracker.tuning, len(tracker.window)
    recent = tracker.rivals.leader.conclusions[max(end - tuning.near_miss_rows, 0) : end]
    misses = recent["residual_m"] * (recent["label"] < 0)
    misses *= abs(misses) < tuning.near_miss_sigmas * recent["noise_sigma_m"]
    return tuning.near_miss_share * float(misses @ misses) / tuning.near_miss_rows


def _mirror(tracker: Tracker, vector: complex) -> complex:
    """A vector of the odometry's as the leader takes it, or the other way."""
    return vector.conjugate() if tracker.rivals.leader.shown.progress["mistakes"][0] & MIRRORED else vector


def _is_in_world(tracker: Tracker) -> bool:
    return tracker.frame.state.placed and not tracker.frame.state.lost_var


def position(tracker: Tracker, odometry: Track) -> Position | None:
    last, row, frame = odometry.state.last, odometry.newest, tracker.frame.state
    if last is None:
        return None
    (mean, cov), in_world = _mixture(tracker, row), _is_in_world(tracker)
    heading = row[track.YAW] * _mirror(tracker, 1j).imag
    turn = 0.0 if in_world else -odometry.state.turn
    harmonics = math.sin(heading), math.cos(heading), math.sin(2 * heading), math.cos(2 * heading)
    slopes = np.zeros((3, len(mean)))
    slopes[2, HEADING], slopes[2, DEVIATION : DEVIATION + 4] = 1.0, harmonics
    error, axes = float(slopes[2] @ mean), cmath.rect(1, turn)
    slopes[:2, PLACE : PLACE + 2] = (axes.real, -axes.imag), (axes.imag, axes.real)
    place, yaw = complex(mean[PLACE], mean[PLACE + 1]), math.remainder(heading + error + turn, math.tau)
    cov[:2, :2] = tracker.water.var_ratio * cov[:2, :2] + _near_miss_var(tracker) * _PLANE
    cov[:2, :2] += strain.position_var(tracker.rivals.strains())
    cov[: HEADING + 1, : HEADING + 1] += tracker.frame.anchor_cov(place)
    if in_world:
        place += complex(*frame.zero) - odometry.arm(yaw)
    elif frame.lost_var:  # The beam is still seeking the vehicle in the world, so the odometry must do.
        place, yaw = complex(last.x, last.y), math.remainder(last.yaw, math.tau)
    else:
        correction = axes * (place - complex(row[track.X], row[track.Y]))
        place = complex(last.x, last.y) + odometry.arm(last.yaw) + correction - odometry.arm(yaw)
    velocity = _mirror(tracker, complex(*odometry.state.velocity)) * cmath.rect(1 + mean[SPEED_SCALE], error)
    if not last.valid or leading(tracker.rivals.leader.shown)[2][states.ADRIFT]:
        velocity += complex(mean[CURRENT], mean[CURRENT + 1])
    velocity *= axes
    covariance, number = (
        (slopes @ cov @ slopes.T).tolist(),
        frame.moves if in_world else -1 - odometry.state.breaks,
    )
    return Position(
        *(last.t, place.real, place.imag, yaw, last.depth, covariance, tracker.log.aided_t, number),
        *(
            velocity.real,
            velocity.imag,
            frame.origin if in_world else None,
            integrity.integrity(tracker, row[track.T]),
        ),
    )


def places(tracker: Tracker, odometry: Track) -> dict[str, Place]:
    last, row, frame = odometry.state.last, odometry.newest, tracker.frame
    if last is None or frame.state.lost_var:
        return {}
    axes, zero = 1 + 0j, complex(*frame.state.zero)
    if not frame.state.placed:
        axes = cmath.rect(1, -odometry.state.turn)
        zero = complex(last.x, last.y) + odometry.arm(last.yaw) - axes * complex(row[track.X], row[track.Y])
    turned, found = np.array([[axes.real, -axes.imag, 0], [axes.imag, axes.real, 0], [0, 0, 1]]), {}
    mean, cov, _ = leading(tracker.rivals.leader.shown)
    for name, beacon in _tracked(tracker).items():
        site = sites.site_of(tracker, beacon)
        if site.is_located and cmath.isnan(sites.track_of(tracker, beacon).source):
            at = site.at + np.array([0, 1, states.DEPTH])
            covariance = cov[np.ix_(at, at)]
            covariance[:2, :2] += frame.anchor_cov(site.place)[:2, :2]
            covariance = turned @ covariance @ turned.T
            is_given = tracker.setup.beacons.get(name, BeaconSettings()).depth_m is not None
            depth = float(mean[at[2]]) if odometry.state.has_depth or is_given else None
            place, tally = zero + axes * site.place, tracker.log.tallies[name]
            found[name] = Place(
                place.real, place.imag, depth, covariance.tolist(), tally.accepted - tally.retracted
            )
    return found


def _tracked(tracker: Tracker) -> dict[str, Beacon]:
    return {
        name: beacon
        for name, beacon in tracker.beacons.items()
        if beacon.life is Life.TRACKING and sites.track_of(tracker, beacon).origin
    }


class Belief:
    """A view of the filter in the model's own terms, which follows it until it is restored."""

    def __init__(self, tracker: Tracker, odometry: Track) -> None:
        self.track, self.frame, self._tracker = odometry, tracker.frame.state, tracker
        self.surveys = tracker.frame.surveys

    def vehicle(self) -> Floats:
        """Its states at the newest odometry."""
        return vehicle_at(self._tracker.rivals.leader.shown, self.track.newest)[0]

    def mistakes(self) -> int:
        """The mistakes in the set-up that the leader holds, as the bits of `rows.py`."""
        return int(self._tracker.rivals.leader.shown.progress["mistakes"][0])

    def levels(self) -> Floats:
        """The kind of vehicle that leads."""
        mean, cov, levels = leading(self._tracker.rivals.leader.shown)
        levels = levels.copy()
        levels[CLOCK_DRIFT] *= _steady_chance(self._tracker, mean, cov) < 0.5
        return levels

    def beacons(self) -> dict[str, tuple[float | None, bool]]:
        """For each that has a track, when a clique began that on the track's clock, and whether its survey
        holds."""
        tracks = {
            name: sites.track_of(self._tracker, beacon) for name, beacon in _tracked(self._tracker).items()
        }
        return {
            name: (None if known.origin == FROM_SURVEY else known.born_t, bool(known.origin == FROM_SURVEY))
            for name, known in tracks.items()
        }


def status(tracker: Tracker, odometry: Track) -> FilterStatus:
    tracked, errors_m, beacons = _tracked(tracker), sites.survey_errors_m(tracker), {}
    for name, beacon in tracker.beacons.items():
        tally = tracker.log.tallies[name]
        counts = tally.accepted, sum(tally.rejected_by_reason.values()), tally.retracted, beacon.waiting
        head = (tally.last_heard_t, *counts, dict(tally.rejected_by_reason))
        if name not in tracked:
            beacons[name] = BeaconStatus(BeaconState.SEARCHING, *head)
            continue
        known, site, row = sites.track_of(tracker, beacon), sites.site_of(tracker, beacon), odometry.newest
        mean, _ = vehicle_at(tracker.rivals.leader.shown, row)
        offset = _mirror(
            tracker, (site.place - complex(mean[PLACE], mean[PLACE + 1])) * cmath.rect(1, -mean[HEADING])
        )
        place = complex(row[track.GIVEN_X], row[track.GIVEN_Y]) + odometry.arm(row[track.GIVEN_YAW])
        place += offset * cmath.rect(1, -odometry.state.turn)
        state = BeaconState.DOUBTED if known.misses >= tracker.doubt_misses else BeaconState.TRACKING
        sigma_m = beacon.declared_m * tally.noise_ratio(known.noise_ratio)
        beacons[name] = BeaconStatus(
            state, *head, sigma_m, place.real, place.imag, not site.is_located, errors_m.get(name)
        )
    sentences = advice(tracker, odometry.newest[track.T] if odometry.newest else 0.0)
    return FilterStatus(beacons, dict(tracker.log.counts), sentences)
