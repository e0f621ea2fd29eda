"""The one table of doubts, and the two kinds of edit that proposers describe them with."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from gkcm.core.estimation.kalman import Floats
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table
from gkcm.core.tracking.rows import DELAYED, DEPTH_SIGN, DEPTHLESS, MIRRORED, NO_TRACK, SCALED, SWAPPED, Edit


class _Entry(NamedTuple):
    nats: float  # The prior odds against it.
    meaning: str
    advice: str = ""  # What `advice` says while the leader holds it.


class Doubt(_Entry, Enum):
    # A confirmed clique is far likelier than clutter, so this one needs no trial.
    NEW_BEACON = 0.0, "A beacon that had no track exists."
    # The new track starts from a place that was fitted to the very ranges that it is judged by. These odds
    # take back what it gains by that.
    WRONG_LABELS = 8.0, "A beacon's track began on the wrong ranges, or has taken the wrong ones."
    # The beam allows that a steady early arrival is clutter, which it hardly can be. These odds make up for
    # that.
    EARLIER_PATH = -10.0, "A beacon's track was its echo."
    BEACON_MOVED = 3.0, "A beacon has been dragged, since its track has been silent for longer than a shadow."
    AS_SURVEYED = 0.0, "A beacon is where its survey says."
    LOOSE_SURVEY = 8.0, "A survey is some tens of metres wrong."
    # Where the vehicle stays on one side of a beacon, this looks like a wrong survey, which is more usual.
    WRONG_TURNAROUND = (
        13.0,
        "One beacon's turnaround is wrong.",
        "the ranges of beacon {name} are {delay_m:+.0f} m off: check its turnaround_ms, and its survey",
    )
    WRONG_SURVEY = (
        18.0,
        "A surveyed beacon may be anywhere.",
        "the ranges put beacon {name} {error_m:.0f} m from its survey: check [beacons.{name}]",
    )
    # These two apply only to the extent that the leader's covariance rules the new place or heading out.
    VEHICLE_ELSEWHERE = 9.0, "The vehicle is elsewhere."
    FRAME_TURNED = (
        10.0,
        "The odometry's axes are turned.",
        "the odometry is turned {degrees:.0f} degrees from the surveys: check the DVL's mounting and the "
        "heading, or raise heading_sigma_rad if the odometry does not know north",
    )
    AXES_MIRRORED = (
        11.0,
        "The odometry or the surveys are mirrored.",
        "the odometry is the mirror image of the surveys: check for north-east-down odometry, for swapped x "
        "and y in [beacons], and for two swapped beacon names",
    )
    NAMES_SWAPPED = (
        12.0,
        "Two beacons have each other's surveys.",
        "the surveys of beacons {names} fit the ranges only when swapped: check their names in [beacons]",
    )
    COMMON_DELAY = (
        10.0,
        "All ranges are off by one length.",
        "every range is {delay_m:+.0f} m off, as if the beacons answered {delay_ms:+.0f} ms later than is "
        "configured: check turnaround_ms",
    )
    WRONG_UNIT = (
        12.0,
        "All ranges are off by one factor.",
        "every range is {scale:.2f} times its true length: check sound_speed_mps, the unit, and whether the "
        "travel times are one-way or two-way",
    )
    DEPTH_NEGATIVE = (
        10.0,
        "The vehicle's depth and the beacons' have opposite signs.",
        "the ranges fit only with the depth's sign changed: the vehicle's depth and each depth_m must be "
        "positive down",
    )
    # A steady echo in a shadow looks just like a beacon at another depth, and is far more usual.
    WRONG_DEPTHS = (
        20.0,
        "The depths that are given say nothing.",
        "the ranges do not fit the depths: check each depth_m in [beacons], and the vehicle's depth sensor",
    )


MISTAKES = {
    MIRRORED: Doubt.AXES_MIRRORED,
    SWAPPED: Doubt.NAMES_SWAPPED,
    DELAYED: Doubt.COMMON_DELAY,
    SCALED: Doubt.WRONG_UNIT,
    DEPTH_SIGN: Doubt.DEPTH_NEGATIVE,
    DEPTHLESS: Doubt.WRONG_DEPTHS,
}


def mistakes_nats(mistakes: int) -> float:
    return sum(doubt.nats for bit, doubt in MISTAKES.items() if mistakes & bit)


class Birth(NamedTuple):
    """A beacon's track begins at a row, and a clique says which of its ranges are direct."""

    doubt: Doubt
    at: int  # The index of that row.
    edit: Edit  # With the origin NO_TRACK, the present track stays and only the hints change.
    rows: Indices  # The beacon's rows, whose later births and hints this replaces.
    hinted: Indices = np.zeros(0, np.int64)
    hints: Floats = np.zeros(0)

    @property
    def start(self) -> int:
        return min([self.at, *self.hinted[:1].tolist()])

    def write(self, edits: Table) -> None:
        later = self.rows[self.rows >= self.at]
        edits["hint"][later] = 0.0
        edits["hint"][self.hinted] = self.hints
        if self.edit.birth != NO_TRACK:
            later = later[edits["slot"][later] == self.edit.slot]
            edits["birth"][later], edits["cost_nats"][later] = NO_TRACK, 0.0
            _copy_fields(edits, self.at, self.edit, _BIRTH_FIELDS)
            edits["cost_nats"][self.at] = self.doubt.nats


class Restart(NamedTuple):
    """The vehicle starts again at a row, perhaps with other mistakes in its set-up, and so do some
    beacons."""

    doubt: Doubt
    start: int
    edit: Edit
    births: tuple[Birth, ...] = ()

    @classmethod
    def at(cls, start: int, place: complex, variance: float, held: Table, *births: Birth) -> "Restart":
        """With the set-up of a beam's table of progress."""
        setup = {name: held[name][0] for name in ("delay_m", "scale", "mistakes")}
        return cls(Doubt.VEHICLE_ELSEWHERE, start, Edit(vehicle=place, vehicle_var=variance, **setup), births)

    def write(self, edits: Table) -> None:
        edits["restarts"][self.start :] = False
        _copy_fields(edits, self.start, self.edit, _RESTART_FIELDS)
        edits["restarts"][self.start], edits["mistakes_nats"][self.start] = (
            True,
            mistakes_nats(self.edit.mistakes),
        )
        edits["elsewhere_nats"][self.start] = Doubt.VEHICLE_ELSEWHERE.nats
        edits["turned_nats"][self.start] = Doubt.FRAME_TURNED.nats
        for birth in self.births:
            birth.write(edits)


Proposal = Birth | Restart
_BIRTH_FIELDS = (
    "birth",
    "slot",
    "place",
    "place_var",
    "turnaround_var",
    "depth_m",
    "noise_ratio",
    "direct_share",
)
_RESTART_FIELDS = ("vehicle", "vehicle_var", "heading", "heading_var", "delay_m", "scale", "mistakes")


def _copy_fields(edits: Table, index: int, edit: Edit, names: tuple[str, ...]) -> None:
    for name in names:
        edits[name][index] = getattr(edit, name)
