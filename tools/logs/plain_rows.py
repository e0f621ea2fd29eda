"""Reads the rows that hold a pose and nothing else a column at a time, which is several times as fast.

They are nearly all of a long log. Any row that is in doubt is left to `RowReader`, which defines the result.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from gkcm.core.measurements import Odometry
from gkcm.onboard.units import QUATERNION, is_range, yaw_of
from gkcm.tools.logs.cells import FLAGS, Clock, Numbers, is_missing
from gkcm.tools.logs.columns import Column
from gkcm.tools.logs.units import limits


class PlainRows(NamedTuple):
    robot: str
    poses: list[Odometry]  # one for each row, but of no meaning for those in `others`
    truth: list[tuple[float, float, float]]  # likewise, or empty
    others: list[int]  # the rows that are not plain, in order


def read_plain(
    cells: Sequence[list[str]],
    columns: Mapping[str, Column],
    converters: Mapping[str, Callable[[float], float]],
    numbers: Numbers,
    clock: Clock,
) -> PlainRows | None:
    """`cells` are by column, and `converters` by role. None if the rows must be read one by one."""
    if (times := clock.read_all(cells[columns["t"].at])) is None:
        return None
    is_plain = np.isfinite(times)
    values: dict[str, list[Any]] = {}
    robot = ""
    for role, (at, header, unit) in columns.items():
        column = cells[at]
        if is_range(role) or role.startswith(("beacon", "fix_")):
            is_plain &= _where(column, is_missing)
        elif role == "robot":
            robot = max(sorted(set(column)), key=column.count)
            is_plain &= _where(column, robot.__eq__)
        elif role == "valid":
            values[role] = [FLAGS.get(cell.lower()) for cell in column]
            is_plain &= _where(column, lambda cell: cell.lower() in FLAGS)
        elif role in converters:
            if (found := numbers.read_all(column, header)) is None:
                return None
            values[role] = list(map(converters[role], found)) if unit else found
            array, (least, most) = np.array(values[role]), limits(role)
            if np.isnan(array).all() and role not in ("x", "y", "lat", "lon", "yaw", *QUATERNION):
                del values[role]
            elif role.startswith(("source_", "sigma")):  # of no use without a range
                is_plain &= ~((array < least) | (array > most))
            else:
                is_plain &= (least <= array) & (array <= most)

    get, absent = values.get, repeat(None)
    x, y = (values["x"], values["y"]) if "x" in values else (values["lon"], values["lat"])
    depth = [0.0 - z for z in values["z"]] if "z" in values else get("depth", absent)
    epoch = [int(each) if math.isfinite(each) else 0 for each in get("epoch", ())] or repeat(0)
    rest = get("var_xy", absent), get("var_yaw", absent), get("valid", repeat(True)), epoch
    if "qz" in columns and "qw" in columns:
        parts = (get(role, repeat(0.0)) for role in QUATERNION)
        values["yaw"] = list(map(partial(yaw_of, is_ned=columns["qw"].unit == "ned"), *parts))
    poses = list(map(Odometry, times, x, y, get("yaw", repeat(0.0)), depth, *rest))
    truth = list(zip(times, get("true_x", ()), get("true_y", ()), strict=False))
    return PlainRows(robot, poses, truth, np.flatnonzero(~is_plain).tolist())


def _where(column: list[str], test: Callable[[str], bool]) -> np.ndarray:
    passing = set(filter(test, set(column)))
    return np.fromiter(map(passing.__contains__, column), bool, len(column))
