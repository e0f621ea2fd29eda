"""From a cast's file to the rows of depth and sound speed that the filter takes.

Only a cast without a column of sound speeds needs gsw, and with it numpy.
"""

import itertools
import json
import math
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from gkcm.core.errors import InputError
from gkcm.onboard.cast.formats import Columns, Line, Quantity, Sample, read_samples
from gkcm.onboard.extras import explain_missing

Profile = tuple[tuple[float, float], ...]  # depth_m and speed_mps, from the top down

_MAX_FILE_BYTES = 64 << 20
_SLOWEST_MPS, _FASTEST_MPS, _DEEPEST_M = 1300.0, 1800.0, 12_000.0  # what `Refraction` takes
_FOOT_M = 0.3048
_SURFACE_M = 1.0  # above this depth the instrument may be in the air
_HEAVE_M = 5.0  # the most that a wave lifts it between two samples
_BINS = 500  # which bounds the profile's size in each record and checkpoint
_LATITUDE_DEG = 45.0  # gravity elsewhere changes a depth by under 0.3%


class _Point(NamedTuple):
    depth_m: float
    speed_mps: float
    line: Line


def read_profile(path: Path | str) -> Profile:
    """Raises InputError, which names the file and the line."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the cast {path}: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"{path} is over {_MAX_FILE_BYTES >> 20} MiB: average the cast into bins of depth")
    try:
        columns, samples = read_samples(data.decode(json.detect_encoding(data), errors="replace"))
        points = list(
            map(_Point, _depths_m(samples), _speeds_mps(columns, samples), (s.line for s in samples))
        )
        return _binned(_way_down(_in_water(points)))
    except InputError as error:
        raise InputError(f"{path}, {error}") from None


def advice_on_depths(profile: Profile | None, depths_m: Iterable[tuple[str, float | None]]) -> list[str]:
    """Says so if any of these, such as "the vehicle", is well below the end of the cast."""
    known = [(depth_m, what) for what, depth_m in depths_m if depth_m is not None]
    if not profile or not known:
        return []
    end_m, (depth_m, what) = profile[-1][0], max(known)
    if depth_m <= 1.02 * end_m + 2:
        return []
    return [
        f"the cast in acoustics.sound_profile ends at {end_m:.0f} m, and {what} reaches {depth_m:.0f} m, "
        "so it is extended as if the water below had one temperature: a deeper cast would give better ranges"
    ]


def _depths_m(samples: list[Sample]) -> list[float]:
    if Quantity.DEPTH in samples[0].values:
        return [each.values[Quantity.DEPTH] for each in samples]
    # Saunders, "Practical conversion of pressure to depth" (1981), which spares this cast the need for gsw.
    linear = 1 - (5.92 + 5.25 * math.sin(math.radians(_LATITUDE_DEG)) ** 2) * 1e-3
    pressures_dbar = (each.values[Quantity.PRESSURE] for each in samples)
    return [dbar * (linear - 2.21e-6 * min(dbar, 2 * _DEEPEST_M)) for dbar in pressures_dbar]


def _speeds_mps(columns: Columns, samples: list[Sample]) -> list[float]:
    values = {kind: [each.values[kind] for each in samples] for kind in columns}
    if Quantity.SPEED in values:
        return values[Quantity.SPEED]
    try:
        import gsw
    except ModuleNotFoundError as error:
        cause = f"there is no column of sound speeds, so {explain_missing(error)}"
        raise columns[Quantity.TEMPERATURE].line.error(cause) from None
    import numpy as np

    celsius = values[Quantity.TEMPERATURE]
    with np.errstate(all="ignore"):  # a wild value gives NaN, which is refused with its line
        dbar = gsw.p_from_z(-np.maximum(_depths_m(samples), 0), _LATITUDE_DEG)
        if Quantity.SALINITY in values:
            salinity = values[Quantity.SALINITY]
        else:
            conductivity = np.multiply(values[Quantity.CONDUCTIVITY], _millisiemens_per_cm(columns))
            salinity = gsw.SP_from_C(conductivity, celsius, dbar)
        speeds_mps: list[float] = gsw.sound_speed_t_exact(gsw.SR_from_SP(salinity), celsius, dbar).tolist()
    return speeds_mps


def _millisiemens_per_cm(columns: Columns) -> float:
    """The size of the conductivity's unit."""
    _, label, line = columns[Quantity.CONDUCTIVITY]
    sizes = {
        "ms/cm": 1.0,
        "millisiemens per c": 1.0,
        "us/cm": 1e-3,
        "µs/cm": 1e-3,
        "microsiemens per c": 1e-3,
    }
    for unit, size in (sizes | {"ms/m": 0.01, "s/m": 10.0}).items():
        if unit in label:
            return size
    raise line.error("the conductivity's name must give its unit, as S/m, mS/cm or uS/cm")


def _in_water(points: list[_Point]) -> list[_Point]:
    """Without the samples that were taken in the air. Any other that cannot be true is an error."""
    wet: list[_Point] = []
    dry: list[_Point] = []
    for point in points:
        depth_m, speed_mps, line = point
        is_water = _SLOWEST_MPS <= speed_mps <= _FASTEST_MPS
        if _SLOWEST_MPS <= speed_mps * _FOOT_M <= _FASTEST_MPS:
            raise line.error(f"a sound speed of {speed_mps:g} is in feet a second: export the cast in metres")
        if depth_m < -_HEAVE_M:
            raise line.error(
                f"the depth is {depth_m:g}, so the cast is upside down: depth is positive downwards"
            )
        if depth_m > _DEEPEST_M:
            raise line.error(f"no sea is {depth_m:g} m deep: is the cast in feet?")
        if not is_water and depth_m >= _SURFACE_M:
            hint = ": are the columns swapped?" if _SLOWEST_MPS <= depth_m <= _FASTEST_MPS else ""
            raise line.error(f"water has no sound speed of {speed_mps:g} m/s{hint}")
        (wet if is_water and depth_m >= 0 else dry).append(point)
    if len(wet) < 2:
        raise dry[0].line.error("this row is not in the water, and fewer than two rows are")
    return wet


def _way_down(points: list[_Point]) -> list[_Point]:
    """The last pass down through each depth. That leaves out the soak, the loops of heave and the way up."""
    for before, point, after in zip(points, points[1:], points[2:], strict=False):
        if point.depth_m < min(before.depth_m - _HEAVE_M, after.depth_m):
            raise point.line.error(
                f"the depths are out of order: {point.depth_m:g} follows {before.depth_m:g}"
            )
    bottom = max(range(len(points)), key=lambda index: points[index].depth_m)
    down = [points[bottom]]
    for point in reversed(points[:bottom]):
        if point.depth_m < down[-1].depth_m:
            down.append(point)
    top_m, bottom_m = min(each.depth_m for each in points), points[bottom].depth_m
    if top_m == bottom_m:
        raise points[-1].line.error(f"every row is at {top_m:g} m, and a cast needs two depths")
    if down[-1].depth_m > (top_m + bottom_m) / 2:
        cause = "the depths fall from here on, so the cast is upside down: list it from the top down"
        raise points[bottom + 1].line.error(cause)
    return down[::-1]


def _binned(points: list[_Point]) -> Profile:
    """The median of each bin of depth. They are thinnest near the surface, where the water varies most."""
    bins = itertools.groupby(points, lambda each: int(_BINS * math.sqrt(each.depth_m / points[-1].depth_m)))
    groups = [list(group) for _, group in bins]
    return tuple(
        (statistics.median(p.depth_m for p in group), statistics.median(p.speed_mps for p in group))
        for group in groups
    )
