"""Fits the recent track, taken as nearly rigid, to the ranges from surveyed beacons.

Many guesses are fitted at once, along the first axis of every array, by Gauss-Newton steps whose robust
weights start wide and then narrow. The scores only choose what is worth a trial, which the beam's likelihood
decides.
"""

import math
from typing import NamedTuple

import numpy as np

from gkcm.core.consistency.vehicle_check import crossings
from gkcm.core.numerics.records import Table

# The unknowns, which are followed by the squared height of each beacon whose depth is not given.
_X, _Y, _TURN, _SOUND, _DELAY, _SPEED, _CURRENT_X, _CURRENT_Y = range(8)
_SIGMAS = (1e5, 1e5, 0.0, 0.012, 0.0, 0.03, 0.1, 0.1)
_HEIGHT_SHARE = 0.4  # Of its range: the sigma of a height that is not given.
_WIDTHS = (12.0, 6.0, 3.0, 2.0, 1.5, 1.0, 1.0)  # Of the robust weights at each step, in sigmas.
_DIRECT_SHARE, _EARLY_SHARE = (
    0.6,
    0.3,
)  # Of the ranges; and how common an early false one is beside a late one.
_CLUTTER_SHARE, _CLUTTER_M = 0.25, 20.0  # False ranges are spread over this share of the range, plus this.
_PAIRS = 12  # Of ranges, whose circles' crossings are tried as starts.


class Sightings(NamedTuple):
    """The ranges, along the last axis."""

    range_m: Table
    variance: Table
    t: Table  # Since the middle one.
    beacon: Table  # Counted from 0.


class Guesses(NamedTuple):
    """What each guess takes the set-up to be."""

    way: Table  # (guesses, ranges): the odometry's since the middle range.
    survey: Table  # (guesses, ranges)
    height_m: Table  # (guesses, ranges), NaN where it is not given.
    turn: Table  # The mean and sigma of the heading's error,
    turn_sigma: Table
    delay_m: Table  # and those of a delay that all beacons share.
    delay_sigma_m: Table
    scale: Table  # Of every range.

    def only(self, chosen: Table) -> "Guesses":
        return Guesses(*(each[chosen] for each in self))


class Registration(NamedTuple):
    score: Table  # The log likelihood against clutter, less what the unknowns cost.
    track: Table  # (guesses, ranges): the vehicle's places.
    turn: Table
    turn_var: Table
    delay_m: Table
    is_direct: Table  # (guesses, ranges)


def radii_m(range_m: Table, height_m: Table) -> Table:
    radii: Table = np.sqrt(np.maximum(range_m**2 - np.nan_to_num(height_m) ** 2, 1.0))
    return radii


def starts(seen: Sightings, guesses: Guesses, pairs: Table | None = None) -> Table:
    """For each guess, the two distinct places of the middle range that most circles pass near, of those at
    which these pairs of circles cross. Without `pairs`, neighbouring ranges of different beacons are
    tried."""
    count = len(seen.t)
    if pairs is None:
        first = np.linspace(0, count - 2, _PAIRS).astype(int)
        differs = (seen.beacon != seen.beacon[first, None]) & (np.arange(count) > first[:, None])
        pairs = np.array(
            [first, np.where(differs.any(axis=1), differs.argmax(axis=1), (first + count // 2) % count)]
        )
    a, b = pairs
    centres = guesses.survey - guesses.way * np.exp(1j * guesses.turn[:, None])
    radii = radii_m((seen.range_m - guesses.delay_m[:, None]) / guesses.scale[:, None], guesses.height_m)
    places = crossings(centres[:, a], centres[:, b], radii[:, a], radii[:, b])
    widths = (
        4 * seen.variance + (0.02 * radii) ** 2 + (guesses.turn_sigma[:, None] * abs(guesses.way) / 2) ** 2
    )
    places = np.concatenate(places, axis=1)
    support = (
        1 / (1 + (abs(places[..., None] - centres[:, None]) - radii[:, None]) ** 2 / widths[:, None])
    ).sum(axis=-1)
    best = np.take_along_axis(places, support.argmax(axis=1)[:, None], 1)
    support *= abs(places - best) ** 2 > np.median(widths, axis=1)[:, None]
    both: Table = np.array([best, np.take_along_axis(places, support.argmax(axis=1)[:, None], 1)])[..., 0]
    return both


def register(seen: Sightings, guesses: Guesses, places: Table) -> Registration:
    """Fit each guess from a place of the middle range."""
    is_unknown = np.isnan(guesses.height_m)
    unknown = np.unique(seen.beacon[is_unknown.any(axis=0)])
    owns = (seen.beacon == unknown[:, None]) & is_unknown[:, None]
    count, size = len(places), len(_SIGMAS) + len(unknown)
    prior, sigmas = np.zeros((count, size)), np.empty((count, size))
    sigmas[:] = *_SIGMAS, *((_HEIGHT_SHARE * np.median(seen.range_m[seen.beacon == b])) ** 2 for b in unknown)
    prior[:, _X], prior[:, _Y], prior[:, _TURN], prior[:, _DELAY] = (
        places.real,
        places.imag,
        guesses.turn,
        guesses.delay_m,
    )
    sigmas[:, _TURN], sigmas[:, _DELAY] = guesses.turn_sigma, guesses.delay_sigma_m
    # The unknowns are counted from their priors, in their sigmas.
    scaled, slopes, squares = (
        np.zeros((count, size)),
        np.empty((count, size, len(seen.t))),
        np.nan_to_num(guesses.height_m) ** 2,
    )
    scale = guesses.scale[:, None]
    for width in _WIDTHS:
        x = (prior + sigmas * scaled).T[..., None]
        way = guesses.way * np.exp(1j * x[_TURN])
        track = x[_X] + 1j * x[_Y] + (1 + x[_SPEED]) * way + (x[_CURRENT_X] + 1j * x[_CURRENT_Y]) * seen.t
        offsets = track - guesses.survey
        heights = squares + np.einsum("bg,gbn->gn", x[len(_SIGMAS) :, :, 0], owns)
        slants = np.sqrt(np.maximum(offsets.real**2 + offsets.imag**2 + heights, 1.0))
        misses, units = seen.range_m - scale * (1 + x[_SOUND]) * slants - x[_DELAY], offsets / slants
        along = units.conj() * way
        slopes[:, _X], slopes[:, _Y], slopes[:, _TURN], slopes[:, _SPEED] = (
            units.real,
            units.imag,
            -along.imag,
            along.real,
        )
        slopes[:, _SOUND], slopes[:, _DELAY], slopes[:, len(_SIGMAS) :] = (
            slants,
            1.0,
            owns / (2 * slants[:, None]),
        )
        slopes[:, _CURRENT_X : _CURRENT_Y + 1] = slopes[:, :2] * seen.t
        slopes *= sigmas[..., None] * np.where(np.arange(size) == _DELAY, 1.0, scale)[..., None]
        weights = 1 / (1 + misses**2 / (4 * width**2 * seen.variance)) ** 2 / seen.variance
        weighted = slopes * weights[:, None]
        information = weighted @ slopes.transpose(0, 2, 1) + np.eye(size)
        fitted, scaled = (
            scaled,
            scaled + np.linalg.solve(information, weighted @ misses[..., None] - scaled[..., None])[..., 0],
        )
    direct = np.exp(-(misses**2) / seen.variance / 2) / np.sqrt(math.tau * seen.variance)
    direct *= _DIRECT_SHARE * (_CLUTTER_SHARE * seen.range_m + _CLUTTER_M)
    false = (1 - _DIRECT_SHARE) * np.where(misses > 0, 1.0, _EARLY_SHARE)
    score = (
        np.log(direct + false).sum(axis=1) - ((fitted**2).sum(axis=1) + np.linalg.slogdet(information)[1]) / 2
    )
    turn_var = np.linalg.inv(information)[:, _TURN, _TURN] * guesses.turn_sigma**2
    return Registration(score, track, x[_TURN, :, 0], turn_var, x[_DELAY, :, 0], direct > false)
