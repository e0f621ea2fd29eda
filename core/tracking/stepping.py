"""Brings the beam to a row: the odometry's step, and then whatever the row or its edit begins there."""

import math

from gkcm.core.estimation import changes, motion, products
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.kalman import Floats, Gaussian, Index, assign, project, update, wander
from gkcm.core.estimation.plane import vector
from gkcm.core.estimation.sensors import fix
from gkcm.core.estimation.sensors.bearing import wrapped
from gkcm.core.estimation.states import CLOCK, CLOCK_DRIFT, DEPTH, HEADING, PLACE, SOUND_SCALE, TURNAROUND
from gkcm.core.limits import DEPTH_SIGMA_M
from gkcm.core.numerics.bitset import subroutine
from gkcm.core.tracking import channel
from gkcm.core.tracking.hypotheses import Beam, first_state, gaussian
from gkcm.core.tracking.rows import (
    DELAYED,
    DEPTH_SIGN,
    DEPTHLESS,
    FIX,
    FROM_CLIQUE,
    FROM_SURVEY,
    MIRRORED,
    NO_TRACK,
    NOWHERE,
    SCALED,
    TRACK_SIZE,
    Edit,
    Row,
)

_DELAY_SHARE = 0.3  # A proposed delay is known to this share of itself.
_MOST_FIX_SUPPORT = 30.0  # However many fixes agree, they are one source and can be wrong together.


@subroutine
def depth_of(row: Row, mistakes: int) -> float:
    return float(-row.track[track.DEPTH] if mistakes & DEPTH_SIGN else row.track[track.DEPTH])


@subroutine
def step_between(start: Floats, end: Floats, mistakes: int, step: Floats) -> None:
    """The step between two rows of the track, as it was if the set-up has these mistakes."""
    for i in range(TRACK_SIZE):
        step[i] = end[i] - start[i]
    if mistakes & MIRRORED:
        step[track.Y] *= -1
        for k in range(4):  # Mirroring negates each vector's y, and the sines of the heading.
            step[track.HARMONICS + 2 * k + k % 2] *= -1
    if mistakes & DEPTH_SIGN:
        step[track.DEPTH] *= -1


@subroutine
def follow_source(state: Gaussian, at: Index, row: Row, last: tuple[complex, float], depth_m: float) -> None:
    """Move a beacon from the place and depth that it last reported to those in this row."""
    step, rise = row.source - last[0], last[1] - row.source_depth_m
    if abs(step) > 0:
        products.move_beacon(state, at, step, 0.0)
    if abs(rise) > 0:
        state[0][at + DEPTH] -= rise
        products.sink(state, at, depth_m, rise)


@subroutine
def depth_prior(given_m: float, range_m: float, depth_m: float) -> tuple[float, float, float]:
    """A beacon's depth, the variance of that, and the vehicle's depth. One that is not given may be anywhere
    that the range allows."""
    if math.isnan(given_m):
        return depth_m, range_m**2 / 2, depth_m
    return given_m, DEPTH_SIGMA_M**2, depth_m


@subroutine
def layers_crossed(beam: Beam, descent_m: float, depth_m: float) -> float:
    """The sound speed changes fastest near the surface, so the layers there are the thinnest."""
    return abs(descent_m) / (beam.tuning.path_depth_share * abs(depth_m) + beam.tuning.path_depth_m)


@subroutine
def travel(beam: Beam, row: Row, step: Floats) -> None:
    """Take the step, and tie the frame to the world if the row does."""
    end, depth_m = beam.means.shape[1], depth_of(row, beam.progress.mistakes)
    said = row.fix if row.kind == FIX else row.survey
    shift = said - vector(beam.means[beam.progress.leader], PLACE) if row.start_is_lost else row.shift
    renewed = beam.tuning.layer_share**2 * layers_crossed(beam, step[track.DEPTH], depth_m)
    for h in range(len(beam.hypotheses)):
        if beam.hypotheses[h].weight > -math.inf:
            state, levels = gaussian(beam, h), beam.hypotheses[h].levels[:]
            wander(state, SOUND_SCALE, renewed, levels[SOUND_SCALE])
            if step[track.T] != 0 or step[track.X] != 0 or step[track.Y] != 0:
                motion.predict(state, end, levels, step, depth_m)
            if row.shift_var > 0:
                changes.move_scene(state, end, shift, row.turn)
                changes.loosen_scene(state, end, row.shift_var, row.turn_var)
    if row.vacated >= 0:
        beam.tracks[row.vacated].origin = NO_TRACK


@subroutine
def restart(beam: Beam, row: Row, edit: Edit) -> None:
    """Keep only the leader, put it where the edit says, and make it forget what it has learnt.

    Surveyed beacons start again from their surveys. The others move with the vehicle."""
    progress, tuning, end = beam.progress, beam.tuning, beam.means.shape[1]
    state, levels = gaussian(beam, progress.leader), beam.hypotheses[progress.leader].levels[:]
    mean, cov, slopes, _ = state
    for h in range(len(beam.hypotheses)):
        beam.hypotheses[h].weight = 0.0 if h == progress.leader else -math.inf

    # The prior odds are those of the leader's own Gaussian, plus a small share that reaches anywhere.
    shift, room = edit.vehicle - vector(mean, PLACE), edit.vehicle_var
    own_var = (cov[PLACE, PLACE] + cov[PLACE + 1, PLACE + 1]) / 2
    spread = own_var + room
    support = progress.fix_support * math.exp(-abs(row.track[track.T] - progress.fix_t) / fix.ERROR_LASTS_S)
    against = edit.elsewhere_nats + tuning.fix_support_nats * min(support, _MOST_FIX_SUPPORT)
    near = room / spread * math.exp(-(abs(shift) ** 2) / spread / 2)
    far = math.exp(-against) * room / (abs(shift) ** 2 + room)
    if far > near:
        progress.fixes_for, progress.fixes_against, progress.fix_support = 0, progress.fixes_for, 0.0
    elif room > tuning.sharp_ratio * own_var:
        # With far more room than the leader has, it could slide onto an echo from the leader's own place.
        near *= math.exp(-edit.elsewhere_nats)
    progress.evidence += math.log(near + far) + progress.mistakes_nats - edit.mistakes_nats

    toggled = progress.mistakes ^ edit.mistakes
    for slot in range(len(beam.tracks)):
        if toggled & (MIRRORED | DEPTH_SIGN | DEPTHLESS | SCALED) or beam.tracks[slot].origin == FROM_SURVEY:
            beam.tracks[slot].origin = NO_TRACK
    progress.mistakes, progress.mistakes_nats = edit.mistakes, edit.mistakes_nats
    progress.delay_m, progress.scale = edit.delay_m, edit.scale

    keeps_heading = math.isnan(edit.heading)
    heading_var = max(edit.heading_var, keeps_heading * cov[HEADING, HEADING])
    turn = 0.0 if keeps_heading else wrapped(edit.heading - mean[HEADING])
    if not keeps_heading:  # A mirror image may be turned any way.
        spread, against = cov[HEADING, HEADING] + heading_var, edit.turned_nats * (not toggled & MIRRORED)
        near = math.exp(-(turn**2) / spread / 2) / math.sqrt(spread)
        progress.evidence += math.log(
            math.sqrt(heading_var) * (near + math.exp(-against) / math.sqrt(math.tau))
        )
    for at in range(PLACE, HEADING + 1):
        slopes[at] = 1.0
        update(state, 0.0, project(state) + 1e-12)
    changes.move_scene(state, end, shift, turn)
    changes.loosen_scene(state, end, room, heading_var)
    changes.forget(state, end, levels)
    for at in range(SOUND_SCALE, CLOCK_DRIFT + 1):
        assign(state, at, 0.0, levels[at] ** 2)
    mean[SOUND_SCALE] = edit.scale - 1
    if edit.mistakes & SCALED:
        cov[SOUND_SCALE, SOUND_SCALE] = (edit.scale * tuning.loose_scale) ** 2
    slopes[CLOCK_DRIFT] = row.track[track.T] - progress.start_t
    loose_m = tuning.loose_delay_m if edit.mistakes & DELAYED else 0.0
    assign(state, CLOCK, edit.delay_m, loose_m**2 + (_DELAY_SHARE * edit.delay_m) ** 2)


@subroutine
def begin_track(beam: Beam, slot: int, row: Row, edit: Edit) -> None:
    """Start a beacon's states as the edit says, or else from the survey in its row."""
    beacon, progress, tuning, at = beam.tracks[slot], beam.progress, beam.tuning, first_state(slot)
    origin, place, place_var = edit.birth, edit.place, edit.place_var
    if not origin:
        origin, place, place_var = FROM_SURVEY, row.survey, row.survey_var
    is_clique, ratio = origin == FROM_CLIQUE, edit.noise_ratio
    if is_clique and progress.mistakes & MIRRORED:
        place = place.conjugate()
    if not is_clique and beacon.noise_ratio:  # The modem is the same, whatever else has started again.
        ratio = min(beacon.noise_ratio, 1.0)
    if origin == FROM_SURVEY < beacon.origin:
        progress.evidence += tuning.reinstated_nats if beacon.origin == FROM_CLIQUE else tuning.tightened_nats
    given_m = row.beacon_depth_m if math.isnan(edit.depth_m) else edit.depth_m
    beacon.depth_m = given_m = math.nan if progress.mistakes & DEPTHLESS else given_m
    depth = depth_prior(given_m, row.range_m, depth_of(row, progress.mistakes))
    for h in range(len(beam.hypotheses)):
        if beam.hypotheses[h].weight > -math.inf:
            products.place_beacon(gaussian(beam, h), at, place, place_var, depth, row.range_m * is_clique)
            beam.covs[h, at + TURNAROUND, at + TURNAROUND] += edit.turnaround_var
            beam.spells[h, slot].has_missed, beam.spells[h, slot].since_echo = False, 0
    channel.open_channel(beam.channels[slot], ratio, edit.direct_share, tuning)
    is_free = is_clique or not math.isnan(row.source.real)
    beacon.freedom = 1.0 if is_free else min(place_var / tuning.moored_sigma_m**2, 1.0)
    beacon.origin, beacon.survey = origin, NOWHERE if is_clique else place
    beacon.survey_var = math.inf if is_free else place_var
    beacon.born_t = beacon.last_t = row.track[track.T]
    beacon.heard = beacon.hits = beacon.misses = 0
    beacon.noise_ratio = beacon.first_ratio = ratio
    beacon.source, beacon.source_depth_m, beacon.last_direction = row.source, row.source_depth_m, math.nan
