"""What a range, with its bearing, does to each hypothesis: its children, their updates, and what is
learnt."""

import math

from gkcm.core.estimation import motion, products
from gkcm.core.estimation import odometry as track
from gkcm.core.estimation.correction import LARGEST_STEP_SIGMAS, correct
from gkcm.core.estimation.kalman import project
from gkcm.core.estimation.plane import vector
from gkcm.core.estimation.sensors import bearing, echo
from gkcm.core.estimation.sensors import range as ranging
from gkcm.core.estimation.states import ECHO
from gkcm.core.numerics.bitset import NONE, Indices, subroutine
from gkcm.core.numerics.records import Table
from gkcm.core.tracking import channel as channels
from gkcm.core.tracking.hypotheses import Beam, Hypothesis, first_state, gaussian, noise_m
from gkcm.core.tracking.rows import MIRRORED, Conclusion, Row
from gkcm.core.tracking.selection import Child
from gkcm.core.tracking.stepping import depth_of, follow_source, layers_crossed

_LEAST_WEIGHT = -1e6
_LONGEST_ECHO_MEMORY = 40  # Pings.
_ALIKE_ECHOES = 4.0  # This many echoes off the surface share one error of their delay.
_DISSENT_SIGMAS = 10.0  # One hypothesis widens a prediction's sigma as if it were at most this far off.


@subroutine
def fill(child: Child, parent: int, label: int, weight: float, miss_m: float, prediction_var: float) -> None:
    child.parent, child.label, child.miss_m, child.prediction_var = parent, label, miss_m, prediction_var
    child.weight = weight if weight > _LEAST_WEIGHT else _LEAST_WEIGHT  # This also replaces NaN.
    child.surface_m = child.surface_var = 0.0
    child.harmless, child.repeats_echo, child.as_burst, child.home = label >= 0, False, 0.0, -1


@subroutine
def untracked_density(row: Row) -> float:
    return 1 / (row.range_m + row.sigma_m)


@subroutine
def age(beam: Beam, slot: int, row: Row) -> None:
    """Bring what only this beacon's ranges depend on from its last range to this one."""
    beacon, tuning, at = beam.tracks[slot], beam.tuning, first_state(slot)
    depth_m = depth_of(row, beam.progress.mistakes)
    range_m = max(ranging.expected(beam.means[beam.progress.leader], at), row.sigma_m)
    last_m = beacon.last_range_m or range_m
    seconds = abs(row.track[track.T] - beacon.last_t)
    sunk = layers_crossed(beam, depth_m - beacon.last_depth_m, depth_m)
    is_old = beacon.heard > 0
    stretch = abs(math.log(range_m / last_m))
    path_kept = is_old * math.exp(-sunk - stretch / tuning.path_ranges)
    wander = math.hypot(tuning.echo_wander, sunk)
    near_kept = is_old * math.exp(-seconds / tuning.near_echo_s - 1 / tuning.near_echo_pings)
    # A vehicle that hardly moves hears the same near echoes at each ping, so the learnt noise misses them.
    place = vector(row.track[:], track.X)
    still_m = tuning.still_echo_sigmas * row.sigma_m * math.exp(-abs(place - beacon.last_place) / row.sigma_m)
    for h in range(len(beam.hypotheses)):
        hypothesis = beam.hypotheses[h]
        if hypothesis.weight > -math.inf:
            state, sigma = gaussian(beam, h), noise_m(row, beacon, hypothesis, tuning)
            near_m = max(tuning.near_echo_sigmas * sigma, still_m)
            ranging.age(state, at, (path_kept, row.path_sigma), (near_kept, near_m))
            if h == beam.progress.leader:
                beacon.fresh_echo_var = near_m**2 * (1 - near_kept**2)
            echo.age(state, at, (last_m, range_m), wander)
            mooring = beacon.survey, beacon.survey_var
            motion.swing(state, at, hypothesis.levels[:], seconds * beacon.freedom**2, mooring)
            follow_source(state, at, row, (beacon.source, beacon.source_depth_m), depth_m)
    beacon.last_t, beacon.last_range_m, beacon.last_depth_m = row.track[track.T], range_m, depth_m
    beacon.last_place = place
    if not math.isnan(row.source.real):
        beacon.source = row.source
    if not math.isnan(row.source_depth_m):
        beacon.source_depth_m = row.source_depth_m


@subroutine
def jolt_m(beam: Beam, slot: int, row: Row) -> float:
    """How far the leader must have been jolted, if a range is too early for it, and else 0."""
    h, tuning = beam.progress.leader, beam.tuning
    state, sigma = gaussian(beam, h), noise_m(row, beam.tracks[slot], beam.hypotheses[h], tuning)
    early_m = -ranging.innovation(state, first_state(slot), row.range_m, sigma)
    least_m = tuning.stumble_sigmas * math.sqrt(project(state) + sigma**2 + row.source_var)
    return early_m if least_m < early_m < tuning.jolt_sigmas * row.sigma_m else 0.0


@subroutine
def _yaw(beam: Beam, row: Row) -> float:
    return float(-row.track[track.YAW] if beam.progress.mistakes & MIRRORED else row.track[track.YAW])


@subroutine
def _bearing(beam: Beam, h: int, slot: int, row: Row) -> tuple[float, float, float]:
    """The bearing's innovation, which is NaN if it has none, its variance, and the noise's part of that."""
    state, at = gaussian(beam, h), first_state(slot)
    if math.isnan(row.azimuth_rad) or not bearing.is_linear(state, at):
        return math.nan, 0.0, 0.0
    steepness = 1.0 if row.has_own_azimuth_sigma else bearing.steepness(state[0], at)
    noise_var = beam.progress.bearing_ratio * (row.azimuth_sigma_rad * steepness) ** 2
    miss = bearing.innovation(state, at, _yaw(beam, row), row.azimuth_rad)
    return miss, project(state) + noise_var, noise_var


@subroutine
def _against_wild(miss: float, variance: float, wild_share: float) -> float:
    """A bearing's density over that of one which may be anywhere."""
    return (
        1.0
        if math.isnan(miss)
        else wild_share + (1 - wild_share) * math.tau * bearing.density(miss, variance)
    )


@subroutine
def _off_surface(
    beam: Beam, row: Row, miss: tuple[float, float, float], prior: float, harm_m: float, child: Child
) -> tuple[float, float]:
    """Write in a child the range's density as an echo off the surface, which both legs of a two-way range
    took, or one. `miss` is the direct path's innovation, its prediction's variance and the noise.

    Give the part of `prior` that such echoes could use, and the part of their density that is harmless."""
    (innovation, variance, sigma), tuning = miss, beam.tuning
    depth_m = depth_of(row, beam.progress.mistakes)
    delay_m, delay_var = echo.off_surface(row.range_m, depth_m, row.beacon_depth_m, tuning.surface_sigma)
    used = harmless = child.as_surface = 0.0
    for _ in range(2):
        if delay_m > tuning.least_echo_sigmas * sigma:
            density = prior / 2 * ranging.direct_density(innovation - delay_m, sigma**2, variance + delay_var)
            if density > child.as_surface:
                child.surface_m, child.surface_var = delay_m, delay_var
            child.as_surface, used = child.as_surface + density, used + prior / 2
            harmless += density * (delay_m < harm_m)
        delay_m, delay_var = echo.one_leg(delay_m, row.range_m), delay_var / 4
    return used, harmless


@subroutine
def _weigh(beam: Beam, h: int, slot: int, row: Row, clump: float, child: Child) -> float:
    """Make the child in which a range is this beacon's direct path, with the range's densities as clutter.
    Give the part of those in which it is as good as direct. `clump` is the density of recent values."""
    state, hypothesis, tuning = gaussian(beam, h), beam.hypotheses[h], beam.tuning
    channel, spell, at = beam.channels[slot], beam.spells[h, slot], first_state(slot)
    range_m, sigma = row.range_m, noise_m(row, beam.tracks[slot], hypothesis, tuning)
    innovation = ranging.innovation(state, at, range_m, sigma)
    variance = project(state) + row.source_var + row.track[track.STRAY_VAR]
    miss = range_m - ranging.expected(state[0], at)
    harm_m = channels.harm_m(channel, row.sigma_m * row.has_own_sigma, sigma, tuning)
    prior = channels.direct_prior(channel, not spell.has_missed, tuning)
    odds = prior * ranging.direct_density(innovation, sigma**2, variance)
    fill(child, h, slot, hypothesis.weight + math.log(odds), miss, variance)
    child.harmless = abs(miss) < harm_m + LARGEST_STEP_SIGMAS * math.sqrt(variance)

    # Clutter is averaged over where the direct path may be.
    reach, sigmas, span_m = (
        2 * math.sqrt(variance) + sigma,
        (row.sigma_m, sigma),
        max(range_m, range_m - miss),
    )
    low, high = max(miss - reach, -harm_m), min(miss + reach, harm_m)
    clumped, echo_m = channels.clump_prior(channel), state[0][at + ECHO]
    again = channels.repeat_prior(channel, spell.since_echo == 0) * (echo_m > 0)
    rest = (1 - prior) * (1 - clumped)
    share, harmless = _off_surface(
        beam, row, (innovation, variance, sigma), rest * channels.surface_prior(channel), harm_m, child
    )
    rest -= share
    new = rest * (1 - again) / (2 * reach)
    child.as_new = new * channels.clutter_share(channel, (miss - reach, miss + reach), sigmas, span_m, tuning)
    child.as_new += 1e-7 / (range_m + sigma)
    child.as_echo, child.as_clump = 0.0, (1 - prior) * clumped * clump
    if high > low:
        harmless += new * channels.clutter_share(channel, (low, high), sigmas, span_m, tuning)
        harmless += child.as_clump * (high - low) / (2 * reach)
    if again:
        echo_var, shared = state[1][at + ECHO, at + ECHO], state[3][at + ECHO]
        total_var = max(variance + 2 * shared + echo_var, 0.0)
        density = ranging.direct_density(innovation - echo_m, sigma**2, total_var)
        child.as_echo = rest * again * density
        gain = (shared + echo_var) / (total_var + sigma**2)
        echo_m, echo_var = echo_m + gain * (innovation - echo_m), echo_var - gain * (shared + echo_var)
        harmless += (
            child.as_echo * math.erfc((echo_m - harm_m) / math.sqrt(2 * max(echo_var, 0.0) + sigma**2)) / 2
        )
    return float(harmless)


@subroutine
def _burst_prior(beam: Beam, hypothesis: Hypothesis) -> float:
    progress, tuning = beam.progress, beam.tuning
    if hypothesis.early_ranges < tuning.burst_run or progress.is_nameless:
        return 0.0
    return (progress.in_burst + tuning.burst_share * tuning.prior_ranges) / (
        progress.after_early + tuning.prior_ranges
    )


@subroutine
def split(beam: Beam, slots: tuple[int, int], row: Row, hint: float, children: Table) -> int:
    """List each hypothesis's children: one for each slot that the range may be of, and one if it is false."""
    tuning, count, clumps = beam.tuning, 0, beam.work[2]
    for slot in range(slots[0], slots[1]):
        sigma = row.sigma_m * beam.tracks[slot].noise_ratio
        clumps[slot] = channels.clump_density(beam.channels[slot], row.range_m, sigma) if sigma else 0.0
    for h in range(len(beam.hypotheses)):
        hypothesis = beam.hypotheses[h]
        if hypothesis.weight == -math.inf:
            continue
        if_false, harmless, by_bearing = row.unfound_share * untracked_density(row) + 1e-300, 0.0, 1.0
        for slot in range(slots[0], slots[1]):
            if beam.tracks[slot].origin:
                direct = children[count]
                harmless = _weigh(beam, h, slot, row, clumps[slot], direct)
                miss, variance, _ = _bearing(beam, h, slot, row)
                direct.weight += math.log(_against_wild(miss, variance, tuning.wild_bearing_share))
                direct.weight += tuning.hint_nats * min(hint, 0.0)
                by_bearing = _against_wild(miss, variance, tuning.wild_clutter_share)
                if_false += by_bearing * (
                    direct.as_new + direct.as_echo + direct.as_surface + direct.as_clump
                )
                count += 1
        false, direct = children[count], children[count - 1]
        # A burst of noise sets off the detector before any beacon's answer comes.
        burst = _burst_prior(beam, hypothesis)
        direct.weight += math.log1p(-burst)
        as_burst = burst * (direct.miss_m < 0) / (row.range_m - direct.miss_m + row.sigma_m)
        if_false, by_bearing = (1 - burst) * if_false + as_burst, (1 - burst) * by_bearing
        fill(false, h, NONE, hypothesis.weight + math.log(if_false), direct.miss_m, direct.prediction_var)
        false.as_burst = as_burst / if_false
        beacon, is_near_echo = beam.tracks[slots[0]], False
        if not beam.progress.is_nameless:
            false.harmless = by_bearing * harmless / if_false
            false.repeats_echo = by_bearing * direct.as_echo > if_false / 2
            if by_bearing * direct.as_surface > if_false / 2:
                false.surface_m, false.surface_var = direct.surface_m, direct.surface_var
            # A clique of a wider noise cannot tell the direct path from a near echo.
            is_near_echo = 2 * noise_m(row, beacon, hypothesis, tuning) < row.sigma_m * beacon.first_ratio
        false.weight -= tuning.hint_nats * max(hint, 0.0) * (not is_near_echo)
        count += 1
    return count


@subroutine
def hear(beam: Beam, child: Child, slot: int, row: Row) -> None:
    """Update a kept child with a range of this slot, as its label has it."""
    h, is_direct, tuning = child.parent, child.label >= 0, beam.tuning
    state, spell, at = gaussian(beam, h), beam.spells[h, slot], first_state(slot)
    sigma = noise_m(row, beam.tracks[slot], beam.hypotheses[h], tuning) * ranging.WITH_TAILS
    noise_var, echo_m = sigma**2 + row.source_var + row.track[track.STRAY_VAR], state[0][at + ECHO]
    spell.has_missed, spell.since_echo = not is_direct, spell.since_echo + 1
    is_early = not is_direct and child.miss_m < 0
    beam.hypotheses[h].early_ranges = (beam.hypotheses[h].early_ranges + 1) * is_early
    is_off_surface = not is_direct and child.surface_m > 0
    if not (is_direct or child.repeats_echo or is_off_surface):
        # The nearest echo is the one that could pass for the direct path, so a further one waits for its
        # turn.
        wait = (
            min(tuning.echo_pings * (child.miss_m / echo_m - 1), _LONGEST_ECHO_MEMORY) if echo_m > 0 else 0.0
        )
        if child.miss_m > 0 and spell.since_echo > wait:
            echo.start(state, at, ranging.innovation(state, at, row.range_m, sigma), noise_var)
            spell.since_echo = 0
        return
    innovation, depth_m = (
        ranging.innovation(state, at, row.range_m, sigma),
        depth_of(row, beam.progress.mistakes),
    )
    if is_off_surface:
        innovation, noise_var = innovation - child.surface_m, noise_var + _ALIKE_ECHOES * child.surface_var
    elif not is_direct:
        innovation, spell.since_echo = echo.again(state, at, innovation), 0
    correct(state, innovation, project(state) + noise_var)
    if is_direct and not math.isnan(row.azimuth_rad):
        miss, variance, _ = _bearing(beam, h, slot, row)
        if math.isnan(miss):
            # A ring cannot check a bearing, so the one before it must.
            change = bearing.wrapped(_yaw(beam, row) + row.azimuth_rad - beam.tracks[slot].last_direction)
            if abs(change) < tuning.direct_sigmas * row.azimuth_sigma_rad:
                bearing.locate(
                    state, at, _yaw(beam, row), row.azimuth_rad, 2 * row.azimuth_sigma_rad, depth_m
                )
        elif _against_wild(miss, variance, tuning.wild_bearing_share) > 2 * tuning.wild_bearing_share:
            correct(state, miss, variance)
    products.tighten(state, at, depth_m, tuning.tie_sigmas * sigma)


@subroutine
def learn(
    beam: Beam, row: Row, children: Table, order: Indices, heard: Child, conclusion: Conclusion
) -> None:
    """The leading hypothesis's child `heard` tells what the range was predicted to be, and teaches the
    channel."""
    miss, variance, slot, tuning = heard.miss_m, heard.prediction_var, heard.label, beam.tuning
    total = direct = dissent_var = 0.0
    for i in order:
        weight = math.exp(children[i].weight - children[order[0]].weight)
        total, direct = total + weight, direct + weight * (children[i].label == slot)
        dissent_var += weight * min((children[i].miss_m - miss) ** 2, (_DISSENT_SIGMAS * row.sigma_m) ** 2)
    channel, beacon, spell = beam.channels[slot], beam.tracks[slot], beam.spells[heard.parent, slot]
    chance, declared, progress = direct / total, row.sigma_m, beam.progress
    conclusion.residual_m = miss
    # What is new in the near echo could not be predicted, so it is reported as noise.
    fresh_var, dissent_var = min(beacon.fresh_echo_var, variance), dissent_var * (not progress.is_nameless)
    conclusion.prediction_sigma_m = math.sqrt(variance - fresh_var + dissent_var / total)
    white_m = noise_m(row, beacon, beam.hypotheses[heard.parent], tuning)
    conclusion.noise_sigma_m = math.sqrt(white_m**2 + fresh_var)

    leader = children[order[0]]
    if _burst_prior(beam, beam.hypotheses[leader.parent]):
        kept = 1 - 1 / tuning.memory_ranges
        progress.after_early, progress.in_burst = (
            kept * progress.after_early + 1,
            kept * progress.in_burst + leader.as_burst,
        )

    # Clutter beside the direct path counts against the noise, or it would pass for a wider one.
    sigma, prior = declared * beacon.noise_ratio, channels.direct_prior(channel, not spell.has_missed, tuning)
    reach = 2 * math.sqrt(variance + (2 * tuning.direct_sigmas * sigma) ** 2)
    high = miss + reach if miss > 0 else 0.0  # Echoes do not explain an early miss.
    beside = channels.clutter_share(channel, (miss - reach, high), (declared, sigma), row.range_m, tuning)
    odds = (
        max(heard.as_new + heard.as_echo + heard.as_surface, (1 - prior) * beside / (high - miss + reach))
        + heard.as_clump
    ) / prior
    noise = declared, beacon.noise_ratio, channels.usual_noise(beam.tracks, slot)
    beacon.noise_ratio = channels.learn_noise(
        channel, chance, (miss, variance, odds), noise, row.has_own_sigma, tuning
    )
    seen = row.range_m, miss / declared * (miss * miss > 4 * variance), beacon.noise_ratio
    causes = heard.as_new, heard.as_echo, heard.as_clump, heard.as_surface
    channels.learn_clutter(channel, chance, causes, spell.since_echo == 0, seen, tuning)

    miss, variance, noise_var = _bearing(beam, heard.parent, slot, row)
    if not math.isnan(miss):
        share = chance * (
            1 - tuning.wild_bearing_share / _against_wild(miss, variance, tuning.wild_bearing_share)
        )
        gain = share * noise_var / variance
        progress.bearings = min(progress.bearings + gain, tuning.memory_ranges)
        progress.bearing_ratio *= 1 + (miss * miss / variance - 1) * gain / (
            tuning.prior_ranges + progress.bearings
        )


@subroutine
def tally(beam: Beam, slots: tuple[int, int], row: Row, conclusion: Conclusion) -> None:
    """Count the range for or against each track that it may be of."""
    tuning = beam.tuning
    # A lost track's prediction may have grown so vague that some range is bound to meet it.
    is_vague = conclusion.prediction_sigma_m > tuning.direct_sigmas * conclusion.noise_sigma_m
    for slot in range(slots[0], slots[1]):
        beacon = beam.tracks[slot]
        beacon.heard, beacon.last_direction = beacon.heard + 1, _yaw(beam, row) + row.azimuth_rad
        if conclusion.chance <= 0.5 or (is_vague and beacon.misses > 2 * tuning.doubt_misses):
            beacon.misses += 1
        elif conclusion.label == slot or not beam.progress.is_nameless:
            beacon.hits, beacon.misses = beacon.hits + 1, 0
