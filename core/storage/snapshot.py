"""The range filter's state as compressed MessagePack.

It holds the rows of the window, and for each explanation its edits and its beam from before those rows. The
rest is worked out again on opening.
"""

import zlib

import msgspec
import numpy as np
from msgspec import Struct

from gkcm.core.estimation import odometry
from gkcm.core.estimation.odometry import Track, TrackState
from gkcm.core.estimation.states import KINDS
from gkcm.core.intake import Intake
from gkcm.core.proposers.relocation import RelocationState
from gkcm.core.storage import version_1, version_2
from gkcm.core.storage.envelope import opened, require_same, sealed
from gkcm.core.storage.tables import LEVEL_NAMES, Columns, Records, names_for, read_states
from gkcm.core.tracking.beacon import Beacon
from gkcm.core.tracking.channel import Channel
from gkcm.core.tracking.explanation import Explanation, Mark
from gkcm.core.tracking.frame import FrameState
from gkcm.core.tracking.hypotheses import BeaconTrack, BeamState, Hypothesis, Progress, Spell
from gkcm.core.tracking.rows import Conclusion, Edit, Row
from gkcm.core.tracking.setup import Setup
from gkcm.core.tracking.tracker import Tracker
from gkcm.core.tracking.verdict_log import VerdictLog
from gkcm.core.tracking.window import Heard, Standing


class _Mark(Struct):
    places: list[int]
    means: Columns
    covs: Columns
    levels: Columns
    hypotheses: Records
    spells: Records
    tracks: Records
    channels: Records
    progress: Records


class _Explanation(Struct):
    mark: _Mark
    edits: Records
    conclusions: Records
    born: int
    taken: int


class _State(Struct):
    setup: Setup
    intake: Intake
    track: TrackState
    poses: Columns
    log: VerdictLog
    frame: FrameState
    beacons: list[Beacon]
    relocation: RelocationState
    refused_t: float
    first: int
    next_serial: int
    slots: int
    rows: Records
    standings: Records
    heard: list[Heard | None]
    explanations: list[_Explanation]


def encode(intake: Intake, track: Track, tracker: Tracker) -> bytes:
    window, count = tracker.window, len(tracker.window)
    explanations = [
        _Explanation(
            _stored(each.marks[0]),
            Records.of(each.edits[:count]),
            Records.of(each.conclusions[:count]),
            each.born,
            each.taken,
        )
        for each in tracker.rivals.explanations
    ]
    state = _State(
        setup=tracker.setup,
        intake=intake,
        track=track.state,
        poses=Columns.of(track.poses[: track.state.count], odometry.COLUMNS),
        log=tracker.log,
        frame=tracker.frame.state,
        beacons=list(tracker.beacons.values()),
        relocation=tracker.relocation.state,
        refused_t=tracker.refused_t,
        first=window.first,
        next_serial=window.next_serial,
        slots=window.slots,
        rows=Records.of(window.rows[:count]),
        standings=Records.of(window.standings[:count]),
        heard=window.heard,
        explanations=explanations,
    )
    return sealed(zlib.compress(msgspec.msgpack.encode(state, enc_hook=np.generic.item), 1))


def _stored(mark: Mark) -> _Mark:
    means, covs, *tables = mark.beam
    names, levels = names_for(len(mark.beam.tracks)), Columns.of(mark.beam.hypotheses["levels"], LEVEL_NAMES)
    return _Mark(
        mark.places.tolist(),
        Columns.of(means, names),
        Columns.of(covs, names),
        levels,
        *map(Records.of, tables),
    )


def decode(data: bytes, track: Track, tracker: Tracker) -> Intake:
    """Fill a blank track and tracker from a state of any version."""
    with opened(data) as (version, state):
        return {1: version_1.migrate, 2: version_2.migrate, 3: _decode}[version](state, track, tracker)


def _decode(data: bytes, track: Track, tracker: Tracker) -> Intake:
    state = msgspec.msgpack.decode(zlib.decompress(data), type=_State)
    require_same(state.setup, tracker.setup)
    track.load(state.track, state.poses.read(odometry.COLUMNS))
    tracker.verdicts.log, tracker.frame.state, tracker.refused_t = state.log, state.frame, state.refused_t
    tracker.beacons.clear()
    tracker.beacons.update({beacon.name: beacon for beacon in state.beacons})
    tracker.relocation.load(state.relocation)
    window, rivals = tracker.window, tracker.rivals
    window.first, window.next_serial, window.slots = state.first, state.next_serial, state.slots
    window.load(state.rows.read(Row), state.standings.read(Standing), state.heard)
    rivals.explanations = [
        Explanation(window, rivals.setting, _mark(state.first, each.mark)) for each in state.explanations
    ]
    for explanation, stored in zip(rivals.explanations, state.explanations, strict=True):
        explanation.load(stored.edits.read(Edit), stored.taken)
        explanation.conclusions, explanation.born = stored.conclusions.read(Conclusion), stored.born
    return state.intake


def _mark(number: int, stored: _Mark) -> Mark:
    hypotheses, slots = stored.hypotheses.read(Hypothesis, without="levels"), stored.tracks.count
    hypotheses["levels"] = stored.levels.read(LEVEL_NAMES, KINDS[0])
    spells = stored.spells.read(Spell).reshape(len(hypotheses), slots)
    shared = stored.tracks.read(BeaconTrack), stored.channels.read(Channel), stored.progress.read(Progress)
    return Mark(
        number,
        np.array(stored.places),
        BeamState(*read_states(stored.means, stored.covs, slots), hypotheses, spells, *shared),
    )
