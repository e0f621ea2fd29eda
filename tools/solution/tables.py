"""The log's ranges and fixes as tables, each entry hung on the track between two nodes."""

import math
from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from gkcm.core import limits
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats
from gkcm.core.intake import fault_in
from gkcm.core.measurements import Range
from gkcm.core.numerics.bitset import Indices
from gkcm.core.tuning import Tuning
from gkcm.tools.solution.guide import Guide

# So many fixes in a row, each this far from the filter's track, are one fault, as of a frozen receiver.
# However robust the loss, they would outvote the ranges.
_FAULTY_FIXES, _FAULTY_SIGMAS = 15, 8.0
_AZIMUTH_SIGMA_LIMITS_RAD = (1e-4, math.pi)


class Ranges(NamedTuple):
    """In time order."""

    ids: list[int]
    heard: list[Range]
    rows: Floats  # of the track
    before: Indices  # the node
    lengths_m: Floats
    variances: Floats  # as declared
    extra_vars: Floats  # of a source's report, and of interpolating between poses
    sources: Floats  # x, y and depth as reported, or zeros
    azimuths: Floats  # NaN where a range has no bearing
    azimuth_sigmas: Floats  # as declared


class Fixes(NamedTuple):
    rows: Floats
    before: Indices
    places: np.ndarray
    arms: np.ndarray  # from there to the transducer
    sigmas_m: Floats


def whole_track(guide: Guide) -> track.Track:
    """The filter's track with every pose of the log, on its own clock."""
    whole, rows = copy(guide.view.track), guide.rows
    whole.poses, whole.newest = rows, rows[-1].tolist()
    whole.state = replace(whole.state, count=len(rows), clock_s=0.0)
    return whole


def node_before(nodes: Floats, rows: Floats) -> Indices:
    after = np.searchsorted(nodes[:, track.T], rows[:, track.T], side="right")
    return np.clip(after - 1, 0, len(nodes) - 2)


def hang_ranges(guide: Guide, nodes: Floats, ranges: Mapping[int, Range]) -> Ranges:
    whole, found = whole_track(guide), []
    for id, each in ranges.items():
        t = each.t - guide.clocks_s.get(id, guide.times[0])
        if not fault_in(each) and (row := whole.at(t)):
            found.append((t, id, np.array(row)))
    found.sort(key=lambda entry: entry[:2])
    ids, rows = [id for _, id, _ in found], _table([row for _, _, row in found])
    heard, sigma_m = [ranges[id] for id in ids], guide.config.acoustics.range_sigma_m
    azimuth_sigmas = np.array([each.azimuth_sigma_rad for each in heard], float)
    azimuth_sigmas = np.where(azimuth_sigmas > 0, azimuth_sigmas, Tuning().bearing_sigma_rad)
    return Ranges(
        ids,
        heard,
        rows,
        node_before(nodes, rows),
        lengths_m=np.array([each.range_m for each in heard], float),
        variances=np.array([guide.declared_m.get(id, sigma_m) ** 2 for id in ids]),
        extra_vars=rows[:, track.STRAY_VAR] + [(each.source_sigma_m or 0) ** 2 for each in heard],
        sources=_sources(heard, complex(*guide.view.frame.zero)),
        azimuths=np.array([each.azimuth_rad for each in heard], float),
        azimuth_sigmas=azimuth_sigmas.clip(*_AZIMUTH_SIGMA_LIMITS_RAD),
    )


def _sources(heard: list[Range], zero: complex) -> Floats:
    """A source's depth is the last that it reported, or before that the first."""
    depths = {each.beacon: each.source_depth for each in heard[::-1] if each.source_depth is not None}
    sources = np.zeros((len(heard), 3))
    for source, each in zip(sources, heard, strict=True):
        if each.source_x is not None and each.source_y is not None:
            source[:2] = each.source_x - zero.real, each.source_y - zero.imag
        if each.source_depth is not None:
            depths[each.beacon] = each.source_depth
        source[2] = depths.get(each.beacon, 0.0)
    return sources


def hang_fixes(guide: Guide, nodes: Floats) -> tuple[Fixes, int]:
    """Also how many were left out as faulty. A satellite track has none, since its fixes are the poses."""
    whole, frame, last_t = whole_track(guide), guide.view.frame, -math.inf
    rows, places, sigmas_m = [], [], []
    for t, fix in guide.fixes if frame.placed and not guide.satellite_sigma_m else []:
        if abs(t - last_t) >= limits.FIX_INTERVAL_S and (row := whole.at(t)):
            if fix.x is not None and fix.y is not None:
                places.append(complex(fix.x, fix.y))
            elif frame.origin is not None:
                places.append(complex(*frame.origin.to_xy(fix.lat, fix.lon)))
            else:
                continue
            last_t = t
            rows.append(np.array(row))
            sigmas_m.append(fix.sigma_m or limits.FIX_SIGMA_M)
    table, local = _table(rows), np.array(places, complex) - complex(*frame.zero)
    arms = whole.arm(0.0) * np.exp(1j * table[:, track.YAW])
    fixes = Fixes(table, node_before(nodes, table), local, arms, np.array(sigmas_m))
    is_faulty = _faulty(fixes, guide)
    return Fixes._make(column[~is_faulty] for column in fixes), int(is_faulty.sum())


def _faulty(fixes: Fixes, guide: Guide) -> np.ndarray:
    misses_m = abs(fixes.places + fixes.arms - guide.places_believed(fixes.rows))
    is_far = misses_m > _FAULTY_SIGMAS * np.maximum(fixes.sigmas_m, limits.FIX_SIGMA_M)
    runs = np.cumsum(~is_far)
    return np.asarray(is_far & (np.bincount(runs, is_far)[runs] >= _FAULTY_FIXES))


def _table(rows: list[Floats]) -> Floats:
    return np.array(rows, dtype=float).reshape(-1, len(track.COLUMNS))
