"""Takes a clique of one beacon's ranges on to a joint fit, and weighs that against clutter."""

import cmath
from typing import NamedTuple

import numpy as np

from gkcm.core.consistency import beacon_check
from gkcm.core.consistency.beacon_check import Point
from gkcm.core.consistency.range_check import chi_squared_threshold
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.states import GYRO_BIAS, HEADING, PLACE, VEHICLE_SIZE
from gkcm.core.limits import DEPTH_SIGMA_M
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table, blank, taken
from gkcm.core.proposers import confirmation, fit
from gkcm.core.settings import FilterSettings
from gkcm.core.tracking.channel import WIDEST_RATIO
from gkcm.core.tracking.explanation import Setting

# One search may narrow and widen the noise by these. Left free, it would grow until all the clutter fitted.
_NOISE_CHANGE = (3.0, 1.6)
_LOOSENESS = 6.0  # A fit's variance is multiplied by this to serve as a prior for the same ranges.
_PASSES = 4  # Of choosing the members and then the noise.
_MOST_SEEDS = 8  # Members of a clique that a fit starts from. It takes in the others by itself.
_STIFF_PLACE, _STIFF_HEADING = 0.3, 0.05  # The levels of a vehicle that drifts less than is configured.


class Vehicle(NamedTuple):
    """What is believed of the vehicle's errors while a beacon is sought."""

    mean: Floats
    cov: Floats
    levels: Floats

    @classmethod
    def of(cls, mean: Floats, cov: Floats, levels: Floats) -> "Vehicle":
        """A hypothesis's errors, with its place and heading taken as known."""
        mean, cov = mean[:VEHICLE_SIZE].copy(), cov[:VEHICLE_SIZE, :VEHICLE_SIZE].copy()
        mean[PLACE : PLACE + 2] = cov[: HEADING + 1] = cov[:, : HEADING + 1] = 0.0
        return cls(mean, cov, levels.copy())

    @property
    def turn(self) -> complex:
        """From the odometry's axes to its own."""
        return cmath.rect(1, self.mean[HEADING])


class Finding(NamedTuple):
    evidence: float
    table: Table  # Of `fit.Fitted`.
    members: Indices
    noise_ratio: float
    offsets: Table  # From the vehicle to the beacon at each row, in the odometry's axes.
    offset_var: float  # On each axis, loose enough to serve as a prior for the same ranges.
    vehicle: Vehicle

    def sigmas_off(self, rows: Table) -> Floats:
        variances = self.table["prediction_var"] + (self.noise_ratio * rows["sigma_m"]) ** 2
        off: Floats = self.table["miss_m"] / np.sqrt(variances)
        return off


class Initiator:
    def __init__(self, settings: FilterSettings, setting: Setting) -> None:
        self._settings, self._tuning, self._tunings = settings, setting.tuning, setting.tunings
        self.threshold = chi_squared_threshold(settings.confidence)

    def points(self, rows: Table, vehicle: Vehicle, ratio: float) -> Table:
        """The rows as the group checks read them. `ratio` is the noise over the declared."""
        points, tracks = blank(Point, len(rows)), rows["track"]
        fit.reckon(rows, vehicle.mean.copy(), vehicle.levels, points)
        points["range_m"] = np.maximum(rows["range_m"], rows["sigma_m"])
        points["noise_var"] = (ratio * rows["sigma_m"]) ** 2 + rows["source_var"] + tracks[:, track.STRAY_VAR]
        points["vague_var"] = self._vague_m(rows, ratio) ** 2
        heights_m = rows["beacon_depth_m"] - tracks[:, track.DEPTH]
        is_given = heights_m == heights_m
        points["height_m"] = np.where(is_given, heights_m, 0.0)
        points["height_var"] = np.where(is_given, DEPTH_SIGMA_M**2, points["range_m"] ** 2 / 2)
        points["walk_var"] = tracks[:, track.WALK_VAR] + tracks[:, track.JUMP_VAR]
        points["turn_var"] = vehicle.levels[HEADING] ** 2 * tracks[:, track.YAW_VAR]
        points["bias_rad"] = vehicle.cov[GYRO_BIAS, GYRO_BIAS] ** 0.5 * tracks[:, track.T]
        return points

    def _vague_m(self, rows: Table, ratio: float) -> Table:
        """A check with a wider sigma says nothing."""
        tuning = self._tuning
        return tuning.vague_sigmas * max(ratio, 1.0) * rows["sigma_m"] + tuning.vague_share * rows["range_m"]

    def sample(
        self, rows: Table, pivot: int, vehicle: Vehicle, ratio: float, seed: int, earliest: bool = False
    ) -> Finding | None:
        """Fit the best of the triples that are sampled through a row. With `earliest` they are of first
        arrivals alone, which is where the beacon is if the false ranges are echoes."""
        points, pool = self.points(rows, vehicle, ratio), np.arange(len(rows))
        if earliest:
            is_late = np.zeros(len(rows), bool)
            beacon_check.find_late(points, self.threshold, is_late)
            pool = np.flatnonzero(~is_late)
            if len(pool) < self._tuning.fewest_members:
                return None
            pivot = len(pool) - 1 - seed % 3
        chosen, budget = np.zeros(len(pool), bool), self._settings.check_budget
        support = beacon_check.sample(taken(points, pool), pivot, self.threshold, budget, seed, chosen)
        if support < self._tuning.least_support_nats or chosen.sum() < 4:
            return None
        return self.from_clique(rows, pool[chosen], vehicle, ratio, points)

    def from_clique(
        self, rows: Table, members: Indices, vehicle: Vehicle, ratio: float, points: Table | None = None
    ) -> Finding:
        points = self.points(rows, vehicle, ratio) if points is None else points
        members = members[
            np.linspace(0, len(members) - 1, min(len(members), _MOST_SEEDS)).round().astype(int)
        ]
        offset = beacon_check.solve_place(taken(points, members)) - points["place"][0]
        return self.refine(rows, members, offset, vehicle, ratio)

    def refine(
        self, rows: Table, members: Indices, offset: complex, vehicle: Vehicle, ratio: float
    ) -> Finding:
        """`offset` is a guess at the beacon from the first row, in the axes of `vehicle`'s heading.

        The odometry's errors act on a range along the bearing, which a first fit hardly knows. So a fit that
        shows promise and locates the beacon is made again about that place, and is far sharper."""
        reach_m, needed = rows["range_m"][members].max(), self._tuning.confirm_nats
        offset *= min(1.0, 2 * reach_m / (abs(offset) + 1e-9))
        offset_var, bounds = (
            reach_m**2 + abs(offset) ** 2,
            (ratio / _NOISE_CHANGE[0], ratio * _NOISE_CHANGE[1]),
        )
        found = self._fit(rows, members, (offset / vehicle.turn, offset_var, 0), vehicle, (ratio, *bounds))
        for _ in range(2):
            is_sharper = (
                4 * found.offset_var <= offset_var and len(found.members) >= self._tuning.fewest_members
            )
            if found.evidence < -needed or not is_sharper:
                break
            offset_var, noise = found.offset_var, (found.noise_ratio, *bounds)
            found = self._fit(rows, found.members, (found.offsets[0], offset_var, 2), vehicle, noise)
        # Declared drifts are often cautious, and a stiffer track makes each member count for more.
        if -needed / 2 < found.evidence < needed and len(found.members) > 1.5 * _MOST_SEEDS:
            levels = vehicle.levels.copy()
            levels[PLACE], levels[HEADING] = (
                min(levels[PLACE], _STIFF_PLACE),
                min(levels[HEADING], _STIFF_HEADING),
            )
            prior, noise = (
                (found.offsets[0], min(found.offset_var, offset_var), 2),
                (found.noise_ratio, *bounds),
            )
            return likeliest(
                found, self._fit(rows, found.members, prior, vehicle._replace(levels=levels), noise)
            )
        return found

    def _fit(
        self,
        rows: Table,
        members: Indices,
        prior: tuple[complex, float, int],
        vehicle: Vehicle,
        noise: tuple[float, float, float],
    ) -> Finding:
        """`prior` is the offset in the odometry's axes, its variance, and how many members it is worth.
        `noise` is the first ratio, and its bounds."""
        size, sigmas, tracks, tuning = (
            fit.END + len(rows),
            rows["sigma_m"].copy(),
            rows["track"],
            self._tuning,
        )
        table, points, ratio = blank(fit.Fitted, len(rows)), blank(Point, len(rows)), noise[0]
        table["is_member"][members], points["range_m"], first = True, rows["range_m"], rows[members[0]]
        fit.reckon(rows, vehicle.mean.copy(), vehicle.levels, points)
        mean, cov, slopes, cross = np.zeros(size), np.zeros((size, size)), np.zeros(size), np.zeros(size)
        mean[:VEHICLE_SIZE], cov[:VEHICLE_SIZE, :VEHICLE_SIZE] = vehicle.mean, vehicle.cov
        is_unaided = tracks[min(1, len(rows) - 1), track.UNAIDED_S] > tracks[0, track.UNAIDED_S]
        birth = complex(prior[0]), float(prior[1]), float(first["range_m"])
        spell_var = float(is_unaided * self._settings.unaided_speed_mps**2)
        fit.predict_all((mean, cov, slopes, cross), rows, vehicle.levels, birth, spell_var)
        least, most, gate = max(noise[1], 1 / WIDEST_RATIO), min(noise[2], WIDEST_RATIO), 1.5 * self.threshold
        for attempt in range(_PASSES):
            state = (mean.copy(), cov.copy(), slopes, cross)
            fit.gather(state, (ratio * sigmas) ** 2, float(self._vague_m(first, ratio)) ** 2, table, gate)
            better = min(
                max(confirmation.noise_ratio(table, sigmas, ratio, tuning.declared_nats), least), most
            )
            variances = table["prediction_var"] + (max(better, ratio) * sigmas) ** 2
            astray = (table["miss_m"] ** 2 > gate * variances) & table["is_member"]
            if attempt + 1 == _PASSES or (0.75 < better / ratio < 1.2 and not astray.any()):
                break
            table["is_member"][astray], ratio = False, better
        named = not self._settings.unlabelled
        nats = confirmation.evidence(
            table, points, ratio, float(first["sigma_m"]), prior[2], named, self._tunings
        )
        height_m = abs(float(first["beacon_depth_m"] - tracks[-1, track.DEPTH]))
        reach_m = rows["range_m"][members].max()
        nats += confirmation.geometry(state, reach_m, height_m if height_m > 0 else 0.0, tuning.level_share)
        at, moved = slice(VEHICLE_SIZE, VEHICLE_SIZE + 2), rows["source"][-1] - rows["source"][0]
        offsets = (complex(*state[0][at]) - (moved if moved == moved else 0) - points["place"]) / vehicle.turn
        offset_var = _LOOSENESS * float(state[1][at, at].trace())
        return Finding(
            nats, table, table["is_member"].nonzero()[0], float(ratio), offsets, offset_var, vehicle
        )


def likeliest(*findings: Finding) -> Finding:
    return max(findings, key=lambda each: each.evidence)
