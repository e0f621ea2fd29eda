"""One explanation of the window: its edits, the beam that has taken the rows with them, and its conclusions.

Copies of the beam, called marks, are kept from along the window. After an edit or a late row, the beam takes
the rows again from the mark before. That may be spread over several inputs, during which the explanation
lags.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.odometry import T, X, Y
from gkcm.core.estimation.states import BEACON_SIZE, VEHICLE_SIZE
from gkcm.core.numerics.bitset import Indices
from gkcm.core.numerics.records import Table, blank, copied, overwrite, table_of, taken
from gkcm.core.numerics.vectors import aligned
from gkcm.core.tracking import beam as beams
from gkcm.core.tracking.channel import Channel
from gkcm.core.tracking.hypotheses import LAG, MOST_HYPOTHESES, BeaconTrack, BeamState, Hypothesis, Spell
from gkcm.core.tracking.jump_table import first_beam, jump_table
from gkcm.core.tracking.rows import Conclusion, Edit
from gkcm.core.tracking.selection import Child, Tree
from gkcm.core.tracking.window import MARK_ROWS, Window, drop_first, make_room
from gkcm.core.tuning import Tuning

_VEHICLE, _BEACON = int(VEHICLE_SIZE), int(BEACON_SIZE)


class Setting:
    """What every beam of one filter is run with."""

    def __init__(self, tuning: Tuning, sound_sigma: float, drift_m: float, has_surveys: bool) -> None:
        self.tuning, self.tunings, self.jumps = tuning, table_of(tuning), jump_table(tuning)
        self.first_beam = first_beam(tuning, sound_sigma, drift_m, has_surveys)

    def rows_per_input(self, slots: int) -> int:
        """How many rows one input may take again, with this many beacons."""
        tuning, squared = self.tuning, (_VEHICLE + slots * _BEACON) ** 2
        work = min(MOST_HYPOTHESES * squared, max(tuning.beam_work, tuning.fewest_hypotheses * squared))
        return math.ceil(tuning.input_work / work)


class Mark(NamedTuple):
    """The live hypotheses before the row with this number. `places` are where they sat, which decides
    ties."""

    number: int
    places: Indices
    beam: BeamState

    def with_only(self, slots: Sequence[int]) -> "Mark":
        """The same with only these beacons' states, in this order."""
        beam, chosen = self.beam, np.array(slots, np.int64)
        at = np.r_[:_VEHICLE, (_VEHICLE + chosen[:, None] * _BEACON + np.arange(_BEACON)).ravel()]
        tables = beam.spells[:, chosen], taken(beam.tracks, chosen), taken(beam.channels, chosen)
        return self._replace(
            beam=BeamState(
                beam.means[:, at], beam.covs[:, at][:, :, at], beam.hypotheses, *tables, beam.progress
            )
        )


class _Room:
    """A beam that has been unpacked from a mark, with the scratch space that it needs to take rows."""

    def __init__(self, mark: Mark, slots: int, setting: Setting) -> None:
        size, most, old = _VEHICLE + slots * _BEACON, MOST_HYPOTHESES, mark.beam
        self.beam = beam = BeamState(
            *(np.zeros((most, size)), aligned(most, size, size), blank(Hypothesis, most)),
            *(
                blank(Spell, most * slots).reshape(most, slots),
                blank(BeaconTrack, slots),
                blank(Channel, slots),
            ),
            copied(old.progress),
        )
        had, children = old.means.shape[1], most * (slots + 2)
        beam.means[mark.places, :had], beam.covs[mark.places, :had, :had] = old.means, old.covs
        beam.hypotheses[mark.places], beam.spells[mark.places, : len(old.tracks)] = old.hypotheses, old.spells
        overwrite(beam.tracks[: len(old.tracks)], old.tracks)
        overwrite(beam.channels[: len(old.tracks)], old.channels)
        scratch = (
            aligned(3, size),
            np.zeros((2, LAG)),
            blank(Child, children),
            np.zeros(children, np.int64),
        )
        self.arguments = (*beam, *scratch, blank(Tree, most + 1), setting.jumps, setting.tunings)


class Explanation:
    taken: int  # The number of the first row that the beam has not taken.

    def __init__(self, window: Window, setting: Setting, mark: Mark | None = None) -> None:
        self._window, self._setting = window, setting
        self.edits, self.conclusions = blank(Edit, len(window.rows)), blank(Conclusion, len(window.rows))
        self.born = window.next_serial  # The serial number of the next row, when its trial began.
        first = setting.first_beam
        self.marks = [mark or Mark(window.first, np.arange(len(first.means)), first)]
        self._late_mark = self.marks[0]  # Where the last late row went in, since the next is likely near it.
        self._shown: BeamState | None = None  # The beam from before an edit, which is read out while it lags.
        self._unpack(self.marks[0])

    @property
    def is_current(self) -> bool:
        return self.taken == self._window.end

    @property
    def evidence(self) -> float:
        return float(self._evidence[0])

    @property
    def shown(self) -> BeamState:
        return self.beam if self._shown is None else self._shown

    def track(self, slot: int) -> BeaconTrack:
        return BeaconTrack(*self.beam.tracks[slot].item()) if slot >= 0 else BeaconTrack()

    def branch(self) -> "Explanation":
        """A copy, which must be edited before it takes a row."""
        other = copy.copy(self)
        other.edits, other.conclusions, other.marks = (
            copied(self.edits),
            copied(self.conclusions),
            self.marks[:],
        )
        other.born = self._window.next_serial
        return other

    def load(self, edits: Table, taken: int) -> None:
        """Take the window with these edits, as far as the row with this number."""
        self.edits = edits
        self.take(len(self._window))
        if taken < self.taken:
            self.rewind(taken - self._window.first)

    def make_room(self, index: int) -> None:
        """The window has a new row here."""
        window, count = self._window, len(self._window) - 1
        self.edits = make_room(self.edits, Edit, index, count)
        self.conclusions = make_room(self.conclusions, Conclusion, index, count)
        if not count and not window.first:
            self._begin_at(window.rows["track"][0])
        if window.first + index < self.taken:
            self.rewind(index)
            self._late_mark = self._mark()

    def _begin_at(self, place: Floats) -> None:
        beam = self.marks[0].beam
        beam = beam._replace(means=beam.means.copy(), progress=copied(beam.progress))
        beam.progress["track"], beam.means[:, :2] = place, place[X : Y + 1]
        beam.progress["start_t"] = place[T]
        self.marks[0] = self._late_mark = self.marks[0]._replace(beam=beam)
        self._unpack(self.marks[0])

    def rewind(self, index: int) -> None:
        """Go back to just before this row, since it or later ones have changed."""
        number = self._window.first + index
        if self._shown is None:
            self._shown = self.beam
        self.marks = self.marks[:1] + [mark for mark in self.marks[1:] if mark.number <= number]
        if not self.marks[-1].number <= self._late_mark.number <= number:
            self._late_mark = self.marks[-1]
        until = min(number, self.taken)
        self._unpack(self._late_mark)
        self.take(until - self.taken)

    def take(self, most: int) -> int:
        """Take up to this many of the rows that are left, and give how many that was."""
        window, start = self._window, self.taken
        end, first = window.end, window.first
        until = min(start + most, end)
        while self.taken < until:
            due = self.marks[-1].number + MARK_ROWS
            stop = min(due, until)
            beams.advance(
                *self._room.arguments,
                window.rows,
                self.edits,
                self.conclusions,
                first,
                self.taken - first,
                stop - first,
            )
            self.taken = stop
            if stop == due:
                self.marks.append(self._mark())
        if until == end:
            self._shown = None
        return until - start

    def widen(self) -> None:
        """The window has a new slot."""
        self._unpack(self._mark())

    def retire(self) -> None:
        """The window is about to drop the rows before the second mark."""
        drop_first(self.edits, Edit, MARK_ROWS, len(self._window))
        drop_first(self.conclusions, Conclusion, MARK_ROWS, len(self._window))
        del self.marks[0]

    def look_back(self, index: int, slots: Sequence[int]) -> Table:
        """The conclusions from this row on of a copy of the beam, which takes the rows backwards in time and
        hears only the beacons in these slots."""
        window, room = self._window, _Room(self._mark().with_only(slots), len(slots), self._setting)
        rows, new_slots = (
            taken(window.rows, np.arange(len(window) - 1, index - 1, -1)),
            np.full(window.slots + 1, -1),
        )
        new_slots[list(slots)] = np.arange(len(slots))
        rows["slot"], rows["vacated"] = new_slots[rows["slot"]], -1
        rows["survey_var"] = rows["shift_var"] = 0.0
        room.beam.progress["lagged"] = -1
        conclusions = blank(Conclusion, len(rows))
        beams.advance(*room.arguments, rows, blank(Edit, len(rows)), conclusions, 0, 0, len(rows))
        return conclusions[::-1]

    def _mark(self) -> Mark:
        means, covs, hypotheses, spells, *shared = self.beam
        live = np.flatnonzero(hypotheses["weight"] > -math.inf)
        tables = means[live], covs[live], taken(hypotheses, live), spells[live], *map(copied, shared)
        return Mark(self.taken, live, BeamState(*tables))

    def _unpack(self, mark: Mark) -> None:
        self._room, self.taken = _Room(mark, self._window.slots, self._setting), mark.number
        self.beam = self._room.beam
        self._evidence = self.beam.progress["evidence"]


def leading(beam: BeamState) -> tuple[Floats, Floats, Floats]:
    """The mean, the covariance and the kind of the beam's likeliest hypothesis."""
    h = beam.progress["leader"][0]
    return beam.means[h], beam.covs[h], beam.hypotheses["levels"][h]


def vehicle_at(beam: BeamState, place: Sequence[float]) -> tuple[Floats, Floats]:
    """The mean and covariance of the vehicle's states at a row of the track, over all the hypotheses."""
    moments = np.zeros((1 + _VEHICLE, _VEHICLE))
    beams.look_ahead(beam.means, beam.covs, beam.hypotheses, beam.progress, np.array(place), moments)
    return moments[0], moments[1:]
