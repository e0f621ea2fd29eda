"""The raw Plaza logs of Djugash and others, as gtsam ships them: tables of numbers with no header.

NAME_DR.txt holds a time, a distance and a turn; NAME_TD.txt a time, a sender, a beacon and a range; and
NAME_.mat, if it is there, the truth.
"""

import cmath
import math
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Range
from gkcm.tools.logs.log import Log, Truth, in_time_order, pick_robot
from gkcm.tools.logs.options import ReadOptions
from gkcm.tools.logs.text import Text, number, read_text

_FIELDS = {
    "DR": ("the time", "the distance", "the turn"),
    "TD": ("the time", "the sender", "the beacon", "the range"),
}
_NAME = re.compile(r"(.*)_(DR|TD)(\.\w+)")
# The raw files declare no noise. These are the variances of a step in MIT's PyFG edition of the same logs.
_STEP_VAR_XY = 0.01
_STEP_VAR_YAW = 1e-4


def _kind(text: Text) -> str | None:
    try:
        rows = [[float(field) for field in content.split()] for _, content in islice(text.numbered(), 2)]
    except ValueError:
        return None
    if len(rows[0]) == 4 and all(value.is_integer() for row in rows for value in row[1:3]):
        return "TD"
    return "DR" if len(rows[0]) == 3 else None


def is_plaza(texts: Sequence[Text]) -> bool:
    """Bare numbers could be anything, so it takes the pair of files, or one that has its usual name."""
    kinds = [_kind(text) for text in texts]
    if len(texts) == 1:
        return bool((name := _NAME.fullmatch(texts[0].name)) and name[2] == kinds[0])
    return kinds in (["DR", "TD"], ["TD", "DR"])


def read_plaza(texts: Sequence[Text], options: ReadOptions) -> Log:
    files = {_kind(text): text for text in texts}
    name = _NAME.fullmatch(texts[0].name)
    for kind in _FIELDS:
        if name and kind not in files:
            if not (partner := Path(f"{name[1]}_{kind}{name[3]}")).is_file():
                raise InputError(
                    f"{name[0]} is half of a Plaza log, and {partner} is not there: give both files"
                )
            files[kind] = read_text(partner, options.encoding)
    odometry = _dead_reckon(sorted(_rows(files["DR"], "DR")))
    rows = _rows(files["TD"], "TD")
    log_name = f"{files['DR'].name}, {files['TD'].name}"
    sender = pick_robot(log_name, sorted({f"{row[1]:g}" for row in rows}), options.robot)
    ranges = {
        id: Range(t, f"{to:g}", range_m)
        for id, (t, by, to, range_m) in enumerate(rows)
        if f"{by:g}" == sender
    }
    log = Log(
        log_name,
        "raw Plaza",
        in_time_order(odometry, ranges),
        paths=[Path(each.name) for each in files.values()],
    )
    log.notes = [note for text in files.values() for note in text.notes]
    log.notes.append("the track starts at the origin, heading along x; the ranges are used uncalibrated")
    if len(ranges) < len(rows):
        log.notes.append(f"unused: other senders' ranges ({len(rows) - len(ranges):,})")
    if name and (truth_path := Path(f"{name[1]}_.mat")).is_file():
        log.paths.append(truth_path)
        try:
            log.truth = _read_truth(truth_path)
        except Exception as error:  # a damaged MATLAB file can raise anything, and the truth is optional
            log.notes.append(f"no truth, as {truth_path} cannot be read: {error!r}")
    return log


def _rows(text: Text, kind: str) -> list[list[float]]:
    rows = []
    names = _FIELDS[kind]
    for line, content in text.numbered():
        fields = content.split()
        try:
            if len(fields) != len(names):
                raise ValueError(f"expected {len(names)} numbers ({', '.join(names)}), not {len(fields)}")
            if text.may_be_cut(line):
                text.check_last_value(
                    line, fields[-1], (each.split()[-1] for at, each in text.numbered() if at < line)
                )
            rows.append(
                [
                    number(each, what, finite=what != "the range")
                    for each, what in zip(fields, names, strict=True)
                ]
            )
        except ValueError as cause:
            text.refuse(line, cause)
    return rows


def _dead_reckon(steps: list[list[float]]) -> list[Odometry]:
    if len(steps) < 2:
        return []
    place, yaw = 0j, 0.0
    # A row's time is its step's end. The first step is taken to last as long as the second.
    odometry = [Odometry(2 * steps[0][0] - steps[1][0], 0.0, 0.0, 0.0, None, 0.0, 0.0)]
    for count, (t, distance_m, turn) in enumerate(steps, 1):
        place += cmath.rect(distance_m, yaw + turn / 2)
        yaw = math.remainder(yaw + turn, math.tau)
        odometry.append(
            Odometry(t, place.real, place.imag, yaw, None, count * _STEP_VAR_XY, count * _STEP_VAR_YAW)
        )
    return odometry


def _read_truth(path: Path) -> Truth:
    """In the frame of our track. `DRp` is the authors' own dead reckoning, so its first row is our origin."""
    from scipy.io import loadmat

    tables = loadmat(path)
    _, x, y, yaw = tables["DRp"][0].tolist()

    def ours(east: float, north: float) -> tuple[float, float]:
        place = complex(east - x, north - y) * cmath.rect(1, -yaw)
        return place.real, place.imag

    return Truth(
        [(t, *ours(east, north)) for t, east, north, _ in tables["GT"].tolist()],
        {f"{beacon:g}": ours(east, north) for beacon, east, north in tables["TL"].tolist()},
    )
