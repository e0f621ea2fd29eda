"""From a clique of loop closures to a verdict on each.

The paper accepts the largest clique. But a true closure fails one of its many pair checks sooner or later,
and a false one may pass them all where odometry has drifted. So here the clique is only the seed. The maps
are fitted together through it, and every closure is compared with what the *other* members predict for it.
It is a member if

- it is within the gate of that prediction, and
- it is likelier true than false. A prediction too vague to refute anything is no evidence.

Members leave and join until nothing changes. The same likelihoods, for the set as a whole, say whether
chance could have produced it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, chdtri

from gkcm.core.merging.checks import Flags, direction_variances, parallel, sight_lines, stretch
from gkcm.core.merging.pose_graph import Edges, Solution
from gkcm.core.numerics import lie
from gkcm.core.numerics.lie import Floats, Indices

GATE_TAIL = 1e-5  # the share of true closures that the gate may lose
CHANCE = 1e-3  # a bound on how often unrelated closures may yield a trusted set
MAX_VARIANCE_FACTOR = 25.0  # noise is believed up to five times what was declared
SIGNIFICANT = 0.01  # declared noise stands, unless residuals this unlikely contradict it
# the sigma that leaves a camera closure's length free; it is centred anew in each round
_FREE_LENGTH_M = 100.0
_NEAR_MISS = 9.0  # a factor on the variance
_MOST_LEAVING = 0.1  # the share of the members in one round
_SCALE_ROUNDS = 3
_CHANCE_SAMPLES = 512
_SAME_TURN_RAD = 0.05  # the width of the kernel that counts chance agreements of rotation
_FEW_OUTLIERS = 5  # at this many, the two models of a false closure weigh the same


@dataclass(frozen=True)
class Candidates:
    """Closures to be judged."""

    edges: Edges
    cameras: Flags  # which have no scale
    own: Flags  # which are within one robot's map, where odometry predicts them

    def __len__(self) -> int:
        return len(self.edges)

    def __getitem__(self, rows: Indices) -> "Candidates":
        return Candidates(self.edges[rows], self.cameras[rows], self.own[rows])

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(
            self.edges + other.edges, np.r_[self.cameras, other.cameras], np.r_[self.own, other.own]
        )


@dataclass(frozen=True)
class Fit:
    """Arrays have a row for each closure that was judged."""

    solution: Solution
    members: Flags
    closures: Edges  # those from cameras at their fitted lengths
    distances: Floats  # squared Mahalanobis, from the other members' prediction
    outside_gate: Flags
    near_misses: Flags  # would be members if the noise were a few times larger
    variance_factor: float
    evidence: float  # the log of how much likelier the set is than chance, less what CHANCE asks for
    degenerate: bool  # all members are cameras that look the same way, which leaves the scale open

    @property
    def size(self) -> int:
        return int(self.members.sum())


def settle(maps: Solution, closures: Candidates, seed: Flags, eligible: Flags | None = None) -> Fit | None:
    """Judge `closures`, starting from the `seed`. Only the `eligible` may join it.

    None if too few are left to check one another. A robot's own closure has odometry to check it.
    """
    among, own = len(closures), closures.own
    joint = _JointFit(maps, closures)
    members, removals = seed.copy(), np.zeros(among, int)
    eligible = np.ones(among, bool) if eligible is None else eligible
    while members.sum() >= 2 or own.any():
        joint.fit(members)
        distances, spreads = joint.compare(members)
        factor = max(_variance_factor(distances[of], joint.freedoms[of]) for of in (members, members & ~own))
        distances /= factor
        spreads += joint.freedoms * math.log(factor)
        gates = chdtri(joint.freedoms, GATE_TAIL)
        false_spreads, alignment_spread = joint.chance_spreads(members)
        prior_odds = np.where(own, _odds(members[own]), _odds(members[~own]))
        # Each is judged by the nearer of its two limits, in units of chi-squared.
        even_odds = false_spreads - spreads + 2 * np.log(prior_odds)
        excess = distances - np.minimum(gates, even_odds)
        if (excess[members] > 0).any():
            leaving = _leaving(members, excess, float(gates.max()))
            members &= ~leaving
            removals += leaving
        elif (joining := eligible & ~members & (excess <= 0) & (removals < 2)).any():
            members |= joining
        else:
            gain = (false_spreads - np.linalg.slogdet(joint.edges.covariances)[1])[members].sum()
            gain -= alignment_spread + joint.solution.log_determinant() - maps.log_determinant()
            gain -= (joint.solution.chi2 - maps.chi2) / factor
            gain -= (joint.freedoms[members].sum() - maps.freedom) * math.log(factor)
            evidence = gain / 2 - math.log(math.comb(among, int(members.sum()))) + math.log(CHANCE)
            wider = _NEAR_MISS * np.minimum(gates, even_odds - joint.freedoms * math.log(_NEAR_MISS))
            flags = distances > gates, ~members & (distances <= wider)
            degenerate = joint.degenerate(members)
            return Fit(joint.solution, members, joint.edges, distances, *flags, factor, evidence, degenerate)
    return None


def _leaving(members: Flags, excess: Floats, gate: float) -> Flags:
    """One false member makes its neighbours look false too, so the worst go first. A member that is barely
    over its limit has little pull on a large set, so several of those may go together.
    """
    worst_first = np.sort(excess[members & (excess > 0)])[::-1]
    if worst_first[0] > gate:
        return members & (excess >= max(0.7 * worst_first[0], gate))
    return members & (excess >= worst_first[: max(1, int(_MOST_LEAVING * members.sum()))][-1])


def _odds(members: Flags) -> float:
    return float((members.sum() + 1) / ((~members).sum() + 1))


def _variance_factor(distances: Floats, freedoms: Indices) -> float:
    """How much larger than declared the noise is, from the median member."""
    if not len(distances):
        return 1.0
    median = float(np.median(distances / chdtri(freedoms, 0.5)))
    half = (len(distances) + 1) / 2
    least = int(freedoms.min())
    by_chance = chdtri(least, betaincinv(half, half, SIGNIFICANT)) / chdtri(least, 0.5)
    return min(median, MAX_VARIANCE_FACTOR) if median > by_chance else 1.0


def _peaked(turns: Floats) -> Floats:
    """For each axis, the variance of the Gaussian that is as dense at zero as these rotation vectors."""
    close = np.exp(-0.5 * (turns / _SAME_TURN_RAD) ** 2).sum(axis=0)
    return (_SAME_TURN_RAD * (len(turns) + 1) / np.maximum(close, 1e-3)) ** 2


class _JointFit:
    """The maps joined through some of the closures."""

    def __init__(self, maps: Solution, candidates: Candidates) -> None:
        closures, cameras = candidates.edges, candidates.cameras
        self._maps = maps
        self._closures = closures
        self._cameras = cameras
        self.freedoms = maps.freedom - cameras.astype(np.intp)
        self.solution = maps
        self.edges = Edges(
            closures.sources, closures.targets, closures.poses.copy(), closures.covariances.copy()
        )
        self._behind = np.zeros(len(closures))  # chi-squared of a length that comes out negative
        rows = np.flatnonzero(cameras)
        self._set_lengths(rows, np.zeros(len(rows)), np.ones(len(rows)))

    def _set_lengths(self, rows: Indices, scales_m: Floats, variances: Floats) -> None:
        if len(rows):
            cameras = self._closures[rows]
            stretched, lines = stretch(cameras, scales_m, variances), sight_lines(cameras)
            along = (_FREE_LENGTH_M + np.abs(scales_m))[:, None] * lines
            rounding = np.diag([1e-8, 1e-8, 1e-8, 0.0, 0.0, 0.0])
            self.edges.poses[rows] = stretched.poses
            self.edges.covariances[rows] = (
                stretched.covariances + along[:, :, None] * along[:, None] + rounding
            )
            self._behind[rows] = np.minimum(scales_m, 0.0) ** 2 / variances

    def _predict_lengths(self, rows: Indices, relative_covariances: Floats) -> None:
        if len(rows):
            cameras, poses = self._closures[rows], self.solution.poses
            offsets = lie.between(poses[cameras.sources], poses[cameras.targets])[:, :3, 3]
            lines = sight_lines(cameras)
            variances = np.sum(lines * lie.times(relative_covariances, lines), axis=-1)
            scales_m = np.sum(offsets * cameras.poses[:, :3, 3], axis=-1)
            self._set_lengths(rows, scales_m, np.maximum(variances, 1e-12))

    def fit(self, members: Flags) -> None:
        rows, cameras = np.flatnonzero(members), np.flatnonzero(members & self._cameras)
        if not len(rows):
            self.solution = self._maps
            return
        size, edges = len(self._maps.poses), self._maps.edges + self.edges[rows]
        # The last fit is a good start, unless these members join maps that it left apart.
        joined = self.solution.maps[edges.sources] == self.solution.maps[edges.targets]
        start = self.solution.poses if joined.all() and self.solution is not self._maps else None
        for _ in range(_SCALE_ROUNDS if len(cameras) else 0):
            self.solution = Solution(size, edges, start)
            self._predict_lengths(cameras, self.solution.relative_covariances(self.edges[cameras]))
            start, edges = self.solution.poses, self._maps.edges + self.edges[rows]
        self.solution = Solution(size, edges, start)

    def compare(self, members: Flags) -> tuple[Floats, Floats]:
        """Each closure's distance from the others' prediction, and the log-determinant of its covariance."""
        distances, spreads = np.empty((2, len(members)))
        others = np.flatnonzero(~members)
        predictions = self.solution.relative_covariances(self.edges[others])
        self._predict_lengths(others[self._cameras[others]], predictions[self._cameras[others]])
        covariances = predictions + self.edges.covariances[others]
        distances[others] = lie.squared_mahalanobis(
            self.edges[others].errors(self.solution.poses), covariances
        )
        spreads[others] = np.linalg.slogdet(covariances)[1]
        rows = len(self._maps.edges) + np.arange(members.sum())
        distances[members], spreads[members] = self.solution.left_out(rows)
        # If its ends are not in one map, nothing predicts it.
        distances[self.solution.maps[self.edges.sources] != self.solution.maps[self.edges.targets]] = np.inf
        return distances + self._behind, spreads

    def chance_spreads(self, members: Flags) -> tuple[Floats, float]:
        """The log-determinant of each closure's error if it is false, and of an alignment drawn at random.

        A false closure joins any two poses. Where few are false, it may also err in any direction. Where many
        are, we do not count on that: in a flat world or a corridor they agree in some components for nothing.
        """
        poses, edges, freedom = self.solution.poses, self.edges, self._maps.freedom
        merged = np.flatnonzero(np.isin(self.solution.maps, self.solution.maps[edges.sources]))
        random = np.random.default_rng(0)
        sources, targets = random.choice(merged, (2, _CHANCE_SAMPLES))
        claims = edges.poses[random.integers(len(edges), size=_CHANCE_SAMPLES)]
        errors = lie.between(claims, lie.between(poses[sources], poses[targets]))
        moves, turns = errors[:, :3, 3], lie.rotation_vectors(errors)
        # Among right-angled streets, turns agree by chance far more often than their variance suggests. So
        # they do where a front end gets the turn right and the rest wrong, as the rejected closures show.
        rejected = edges[np.flatnonzero(~members)]
        misses = lie.between(rejected.poses, lie.between(poses[rejected.sources], poses[rejected.targets]))
        turned = np.min(
            [np.mean(turns**2, axis=0), _peaked(turns), _peaked(lie.rotation_vectors(misses))], axis=0
        )
        shuffled = np.concatenate([np.mean(moves**2, axis=0), turned])[lie.AXES[freedom]]
        side = 2 if freedom == 3 else 3
        # 2 pi is the variance at which a Gaussian's peak is the density of a uniform angle.
        anywhere = np.repeat(
            [shuffled[:side].mean(), 2 * np.pi if freedom == 3 else 3.0], [side, freedom - side]
        )
        outliers = len(edges) - members.sum()
        weight = outliers / (outliers + _FEW_OUTLIERS)
        variances = np.maximum(shuffled, 1e-6) ** weight * np.maximum(anywhere, 1e-6) ** (1 - weight)
        return np.linalg.slogdet(np.diag(variances) + edges.covariances)[1], float(np.log(variances).sum())

    def degenerate(self, members: Flags) -> bool:
        if not (members.any() and self._cameras[members].all()):
            return False
        cameras = self._closures[np.flatnonzero(members)]
        lines = lie.times(self.solution.poses[cameras.sources, :3, :3], cameras.poses[:, :3, 3])
        # A rotation that is slightly off turns the line in the fitted map as well.
        noise = direction_variances(cameras) + np.einsum("nii->n", cameras.covariances[:, 3:, 3:]) / 3
        return bool(parallel(lines[:, None], lines, noise[:, None] + noise).all())
