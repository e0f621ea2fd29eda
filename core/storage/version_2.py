"""Opens a filter state of version 2, whose engine had one beam and wrote its edits into its rows.

That beam becomes the only explanation, so the vehicle keeps its place and its beacons. The tables are float64
with named columns.
"""

import math
import zlib
from collections.abc import Mapping

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from gkcm.core.estimation import odometry
from gkcm.core.estimation.kalman import Floats
from gkcm.core.estimation.odometry import Track, TrackState
from gkcm.core.estimation.states import KINDS
from gkcm.core.intake import Intake
from gkcm.core.measurements import Outcome
from gkcm.core.numerics.records import Table, blank, table_of
from gkcm.core.settings import BeaconSettings
from gkcm.core.storage.envelope import require_same
from gkcm.core.storage.tables import LEVEL_NAMES, Columns, read_states
from gkcm.core.tracking.beacon import Beacon, Life
from gkcm.core.tracking.channel import Channel
from gkcm.core.tracking.explanation import Explanation, Mark
from gkcm.core.tracking.frame import FrameState
from gkcm.core.tracking.hypotheses import LAG, BeaconTrack, BeamState, Hypothesis, Progress, Spell
from gkcm.core.tracking.rows import (
    FIX,
    FROM_CLIQUE,
    FROM_LOOSE_SURVEY,
    FROM_SURVEY,
    NAMELESS_RANGE,
    RANGE,
    Edit,
    Row,
)
from gkcm.core.tracking.setup import Setup
from gkcm.core.tracking.tracker import Tracker
from gkcm.core.tracking.verdict_log import VerdictLog
from gkcm.core.tracking.verdicts import OUTCOMES
from gkcm.core.tracking.window import REJECTED, UNANSWERED, Heard, Standing

_FIX_SLOT = -3
_CLIQUE_BIRTH = 1  # The other kinds of birth are from a survey.
_ANSWERS = {None: UNANSWERED} | {outcome: answer for answer, outcome in OUTCOMES.items()}


class _Entry(Struct, array_like=True):
    serial: int
    id: int
    t: float
    name: str
    answer: Outcome | None = None


class _Beacon(Struct):
    name: str
    life: str
    slot: int
    entries: list[_Entry]
    waiting: list[int]  # Which entries have no last word, counted from `gone`.
    gone: int
    backlog: int  # The ranges before this one wait for hindsight.
    probation: int
    agreed: int
    declared_m: float
    tied: bool  # Its survey holds.


class _State(Struct):
    setup: Setup
    intake: Intake
    track: TrackState
    poses: Columns
    log: VerdictLog
    frame: FrameState
    beacons: list[_Beacon]
    slots: int
    first: int
    rows: Columns
    places: list[int]
    beam: dict[str, Columns]


def migrate(data: bytes, track: Track, tracker: Tracker) -> Intake:
    """Fill a blank track and tracker."""
    state = msgspec.msgpack.decode(zlib.decompress(data), type=_State)
    require_same(state.setup, tracker.setup)
    track.load(state.track, state.poses.read(odometry.COLUMNS))
    tracker.verdicts.log, tracker.frame.state = state.log, state.frame
    if state.track.last is None:
        return state.intake
    window, tracks, names = tracker.window, state.rows.read(odometry.COLUMNS), state.rows.columns
    olds = [dict(zip(names, values, strict=True)) for values in state.rows.read(names).tolist()]
    tracker.beacons.clear()
    tracker.beacons.update({each.name: _beacon(each, -2 - k, state) for k, each in enumerate(state.beacons)})
    # A nameless range is an entry of the nameless beacon, and then also of the one that has accepted it.
    entries = {
        entry.serial: (each, number, entry)
        for each in state.beacons
        for number, entry in enumerate(each.entries, each.gone)
    }
    edits: list[Edit] = []
    window.slots = state.slots
    for serial, (place, old) in enumerate(zip(tracks.tolist(), olds, strict=True), state.first):
        row, standing, heard, owner = _row(place, old, tracker), Standing(answer=REJECTED), None, None
        if serial in entries:
            owner, number, entry = entries[serial]
            _complete(row, owner, tracker)
            is_held = owner.life in ("searching", "surveyed") or number < owner.backlog
            standing = Standing(0, tracker.beacons[owner.name].number, _ANSWERS[entry.answer], is_held)
            heard = Heard.at(place, entry.id, entry.t, entry.name, row.range_m, row.sigma_m)
        edits.insert(window.insert(row, standing, heard), _edit(old, owner))
    leader = tracker.rivals.explanations[0] = Explanation(
        window, tracker.rivals.setting, _mark(state, tracker)
    )
    leader.edits[: len(edits)] = table_of(*edits)
    leader.take(len(window))
    for beacon in tracker.beacons.values():
        if (known := leader.track(beacon.slot)).origin:
            beacon.born_t = known.born_t
        # Ranges to two surveys would place the scene, but a lone one must begin its track afresh.
        if known.origin and not state.frame.placed and list(tracker.frame.surveys) == [beacon.name]:
            last = Row(window.rows["track"][len(window) - 1].tolist(), vacated=beacon.slot)
            tracker.rivals.insert(last, Standing(answer=REJECTED))
    return state.intake


def _beacon(old: _Beacon, number: int, state: _State) -> Beacon:
    life = Life.TRACKING if old.life == "doubted" else Life(old.life)
    heard, times = (
        old.gone + len(old.entries),
        [each.t - state.track.clock_s for each in old.entries] or [0.0],
    )
    first_t = times[-1] - (times[-1] - times[0]) * heard / len(times)
    beacon = Beacon(
        old.name, number, first_t, times[-1], life, old.slot, heard=heard, waiting=len(old.waiting)
    )
    return replace(
        beacon,
        agreed=old.agreed,
        has_backlog=True,
        wait_until=old.probation,
        declared_m=old.declared_m,
    )


def _row(place: list[float], old: Mapping[str, float], tracker: Tracker) -> Row:
    row, said = Row(place, sigma_m=old["sigma"]), complex(old["source_x"], old["source_y"])
    row.shift, row.turn = complex(old["shift_x"], old["shift_y"]), old["turn"]
    row.shift_var, row.turn_var = old["shift_var"], old["frame_turn_var"]
    if old["slot"] == _FIX_SLOT:
        row.kind, row.fix = FIX, said
    elif old["range"] and tracker.settings.unlabelled:
        row.kind, row.unfound_share = NAMELESS_RANGE, old["birth_share"]
    elif old["range"]:
        row.kind, row.slot, row.source = RANGE, int(old["slot"]), said
        row.source_depth_m = row.beacon_depth_m = old["source_depth"]
    row.range_m, row.has_own_sigma, row.source_var = old["range"], bool(old["vouched"]), old["source_var"]
    row.path_sigma = tracker.tuning.path_sigma
    return row


def _complete(row: Row, owner: _Beacon, tracker: Tracker) -> None:
    """Add to a named range's row what the settings say of its beacon."""
    if row.kind == RANGE:
        depth_m = tracker.setup.beacons.get(owner.name, BeaconSettings()).depth_m
        if depth_m is not None and math.isnan(row.beacon_depth_m):
            row.beacon_depth_m = depth_m
        if row.slot >= 0 and tracker.frame.state.placed:
            tracker.frame.add_survey(owner.name, row)
        row.slot = owner.slot


def _edit(old: Mapping[str, float], owner: _Beacon | None) -> Edit:
    edit = Edit(hint=old["known"])
    if old["birth"]:
        origin = (
            FROM_CLIQUE
            if old["birth"] == _CLIQUE_BIRTH
            else FROM_SURVEY
            if owner and owner.tied
            else FROM_LOOSE_SURVEY
        )
        edit.birth, edit.slot, edit.place = (
            int(origin),
            int(old["slot"]),
            complex(old["birth_x"], old["birth_y"]),
        )
        edit.place_var, edit.noise_ratio, edit.direct_share = (
            old["birth_var"],
            old["birth_sigma"] or 1.0,
            old["birth_share"],
        )
    return edit


def _group(stored: Columns, name: str) -> Floats:
    """The columns that are numbered under one name."""
    return stored.read([each for each in stored.columns if each.startswith(f"{name}/")])


def _mark(state: _State, tracker: Tracker) -> Mark:
    notes, clock, channels = state.beam["notes"], state.beam["clock"], _channels(state.beam["channels"])
    hypotheses, progress = blank(Hypothesis, len(state.places)), blank(Progress, 1)
    hypotheses["weight"], hypotheses["tree"], hypotheses["born"], sharp = notes.read(
        ["weight", "family", "born", "sharp"]
    ).T
    hypotheses["sharpness"], hypotheses["least_ratio"] = np.maximum(sharp, 0), np.maximum(-sharp, 0)
    hypotheses["levels"] = notes.read(LEVEL_NAMES, KINDS[0])
    hypotheses["chances"], hypotheses["labels"] = _group(notes, "chance"), _group(notes, "label")
    spells = blank(Spell, len(hypotheses) * len(channels)).reshape(len(hypotheses), -1)
    spells["has_missed"], spells["since_echo"] = (
        _group(notes, "spell")[:, ::2],
        _group(notes, "spell")[:, 1::2],
    )
    for ours, theirs in (
        ("weighed", "weighed"),
        ("leader", "leader"),
        ("trees", "families"),
        ("fix_t", "fix_t"),
    ):
        progress[ours] = _group(clock, theirs)[0]
    progress["track"], progress["lagged"] = _group(clock, "track"), np.full(LAG, -1)
    progress["jolts_var"] = tracker.rivals.setting.first_beam.progress["jolts_var"]
    progress["fixes_for"] = tracker.tuning.witness_fixes * state.frame.fixed
    tracks = _tracks(state, tracker, progress["track"][0])
    means, covs = read_states(state.beam["means"], state.beam["covs"], len(channels))
    return Mark(
        0, np.array(state.places), BeamState(means, covs, hypotheses, spells, tracks, channels, progress)
    )


def _channels(stored: Columns) -> Table:
    channels = blank(Channel, len(_group(stored, "trust")))
    for name in (
        "spells",
        "repeats",
        "clumps",
        "clutter",
        "shares",
        "noise_odds",
        "last_chance",
        "usual_var",
        "trust",
        "anywhere",
    ):
        channels[name] = _group(stored, name).reshape(channels[name].shape)
    channels["recent_m"], channels["recent_doubt"] = (
        _group(stored, "recent")[:, ::2],
        _group(stored, "recent")[:, 1::2],
    )
    return channels


def _tracks(state: _State, tracker: Tracker, place: Floats) -> Table:
    stored, owners = state.beam["channels"], {each.slot: each for each in state.beacons}
    values = stored.read(["noise_ratio/0", "first_ratio/0", "freedom/0", "source/0", "source/1", "source/2"])
    tracks = blank(BeaconTrack, len(values))
    for slot, (ratio, first_ratio, freedom, x, y, depth_m) in enumerate(values.tolist()):
        if ratio:
            owner, t = owners.get(slot), place[odometry.T]
            proven, survey = (owner.agreed, tracker.frame.survey(owner.name)) if owner else (0, None)
            known = BeaconTrack(
                int(FROM_SURVEY if owner and owner.tied else FROM_CLIQUE),
                t,
                proven,
                proven,
                0,
                ratio,
                first_ratio,
                freedom,
            )
            known.last_t, known.last_depth_m = t, place[odometry.DEPTH]
            if owner and owner.tied and survey is not None:
                known.survey, known.survey_var = survey, tracker.setup.beacons[owner.name].sigma_m ** 2
            if x or y:
                known.source, known.source_depth_m = complex(x, y), depth_m or math.nan
            tracks[slot] = table_of(known)[0]
    return tracks
