"""The engine's tuning: one value, which is passed at run time, so that trying a number compiles nothing.

It is private, and one set of defaults serves every log. The error states' priors are in
`estimation/states.py`. Odds are in nats, which are natural logarithms. Unless a comment gives another origin,
a number was chosen from a few values on simulated dives and the public logs together.
"""

from msgspec import Struct


class Tuning(Struct, frozen=True, kw_only=True):
    # The errors of a range.
    least_noise_share: float = 3e-4  # Of the range: half a metre a second of sound speed along the path.
    path_sigma: float = 0.003  # Of the range: how much one path's sound speed differs from the others'.
    level_path_sigma: float = 0.001  # The same, if all the beacons are said to lie in one layer of water.
    cast_path_sigma: float = 0.0005  # The same, after a cast has corrected the range.
    cast_sound_sigma: float = 0.001  # Of the sound speed that all paths share, after that correction.
    # Of the shared sound speed's prior sigma: how much it changes as the vehicle crosses one layer of water.
    layer_share: float = 0.2
    path_ranges: float = 2.0  # A path is a new one when its length has changed by e to this power.
    path_depth_share: float = 0.5  # So it is after a layer, which is as thick as this share of its depth,
    path_depth_m: float = 10.0  # plus this.
    near_echo_sigmas: float = 0.7  # The slow error from near echoes, over the learnt noise.
    still_echo_sigmas: float = 1.0  # The least of it for a vehicle at rest, over the declared noise.
    near_echo_s: float = 120.0  # That error lasts for this long,
    near_echo_pings: float = 12.0  # or for this many pings, if they come sooner.
    clock_drift_mps: float = 0.005  # Of a one-way range, from a clock that is 3 parts in a million off,
    drifting_share: float = 0.3  # which this share of vehicles has.
    tie_sigmas: float = 0.1  # A product is not tied to its factors for less than this share of the noise.

    # The channel: what is learnt of each beacon's noise and clutter.
    direct_sigmas: float = 5.0  # The direct path arrives within this, with its tails.
    direct_after_false: float = 0.35  # The prior chance of a direct range after a false one,
    direct_after_direct: float = 0.87  # and after a direct one.
    least_direct: float = 0.15  # That chance is never learnt to be less, since every shadow ends.
    echo_share: float = 0.75  # Of false ranges, before any are counted. The rest may be anywhere.
    echo_reach_sigmas: float = 640.0  # Echoes are spread evenly over the octaves of delay up to this.
    least_echo_sigmas: float = 1.5  # The least delay of an echo that is told from noise.
    early_share: float = 0.1  # Early detections for each echo, before any are counted.
    echo_wander: float = 0.02  # The share by which an echo's delay changes at each ping, at a steady depth.
    surface_share: float = 0.2  # Of false ranges are echoes off the surface, before any are counted.
    surface_sigma: float = 0.03  # The share of such an echo's delay that refraction and waves may change.
    echo_pings: float = 3.0  # An echo is remembered for this many pings over one of twice its delay.
    burst_run: int = 2  # Early ranges in a row, after which the modem may be hearing only a thruster.
    burst_share: float = 0.7  # The prior chance that the next range is then more of that burst.
    prior_ranges: float = 8.0  # The weight of these priors, in ranges.
    memory_ranges: float = 150.0  # What is learnt fades over this many ranges.
    trust: float = 0.85  # The share of the trust in a track that is left after each miss.
    declared_nats: float = 3.0  # Against a noise that is e times the declared one, or an eth of it.
    peer_nats: float = 8.0  # Against a noise that is e times the other beacons'.
    narrow_nats: float = 0.5  # For each range, against a noise well below the range's own sigma.
    harm_sigmas: float = 7.0  # Of the learnt noise: a range that is off by less is as good as direct.
    own_harm_sigmas: float = 8.5  # Likewise of a range's own sigma, whose source allows for tails.

    # Fixes and bearings.
    wild_fix_share: float = 0.1  # Of fixes, as after surfacing.
    bearing_sigma_rad: float = 0.05  # Of a level arrival that declares none: a small head gives 2 degrees.
    wild_bearing_share: float = 0.05  # Of direct ranges, whose bearing is anywhere,
    wild_clutter_share: float = 0.4  # and of false ones.

    # The beam.
    beam_work: float = 64 * 60.0**2  # The most hypotheses times their states squared,
    fewest_hypotheses: int = 12  # though it always has room for this many.
    leaves: int = 5  # Hypotheses in a tree that is near the lead,
    side_leaves: int = 1  # and in one that is further behind
    near_lead_nats: float = 3.0  # than this.
    leaf_nats: float = 7.0  # A hypothesis this far behind the leader is dropped,
    tree_nats: float = 20.0  # and likewise the best of a tree.
    trees: int = 3  # That are kept once their trial is over.
    trial_rows: int = 24  # A new tree is kept for this long, whatever its rank,
    first_trial_rows: int = 64  # or for this long at the start of a dive.
    cluttered_trials: float = 2.0  # Among clutter a trial is this many times as long,
    cluttered_width: float = 3.0  # and there are this many times the trees and leaves.
    cluttered_reserve: int = 6  # This many places are then held for the best tree of each kind of odometry.
    cluttered_share: float = 0.4  # Where fewer of the ranges are direct, the dive is cluttered.
    merge_pings: int = 4  # Hypotheses of one tree that agree on this many pings of each beacon become one,
    merge_sigmas: float = 0.5  # or among clutter, those that are nearer than this.
    hint_nats: float = 8.0  # Against contradicting a confirmed clique about a range.

    # Jumps: variants of the leader that the beam tries by itself.
    jump_rows: int = 8  # Between two jumps.
    jump_nats: float = 5.0  # A jump starts this far behind.
    noise_step: float = 2.0  # A jump or a fit may hold the noise to differ by this factor.
    kind_lead_s: float = 75.0  # A jump to a poorer gyro takes its bias to have acted for this long already.
    slip_rad: float = 0.03  # The heading may slip by this.
    slip_sigmas: float = 2.0  # Of the noise, likewise each beacon that is free to move.
    slip_jolt_m: float = 2.0  # Likewise the vehicle, as when its DVL locks on fish.
    slip_turnaround_m: float = 0.5  # Likewise each beacon's turnaround.
    # Jolts that no range reveals move any vehicle by its `position_drift_m` in this time, even at rest.
    unseen_jolt_s: float = 125.0
    coasting_share: float = 0.25  # Of `unaided_speed_mps`: the usual error of an odometry that coasts,
    coasting_nats: float = 1.5  # and the odds against the whole of it.
    slip_current: float = 0.5  # Likewise the current of a vehicle that is adrift, by this share of its prior.
    stumble_sigmas: float = 3.0  # A range that is earlier than this may show a jolt,
    stumble_nats: float = 4.0  # which has these odds against it.
    blind_nats: float = 8.0  # It may also show that the odometry has failed, with these odds against that.
    blind_mps: float = 3.0  # The error of the velocity is then this large,
    blind_scale: float = 0.5  # and so is that of the odometry's scale.
    found_current_ratio: float = 1.5  # No jump lowers a current's level below this many times its size.
    silence_nats: float = 7.0  # Against a slip of the heading while nothing is heard.
    silence_drift: float = 10.0  # The heading then drifts this many times as much as is configured,
    silence_jolt_m: float = 10.0  # and may already have led this far astray.
    jolt_sigmas: float = 15.0  # Of the declared noise: the most that a jolt moves the vehicle.
    moored_sigma_m: float = 2.0  # A beacon whose survey is sharper than this swings less, by the square.

    # Rivals: explanations with other edits. `tracking/edits.py` has each edit's prior odds.
    rivals: int = 4  # Beside the leader.
    rival_nats: float = 25.0  # A rival this far behind is dropped at once,
    settled_nats: float = 12.0  # and one this far behind after its trial,
    rival_rows: int = 48  # which lasts this long.
    near_nats: float = 4.0  # It is settled sooner if its position is near the leader's,
    near_sigmas: float = 3.0  # within this.
    same_place_sigmas: float = 1.5  # A rival whose position is within this of the leader's adds nothing.
    # A restart is a fault, wherever it is, if its variance is this many times the leader's.
    sharp_ratio: float = 5.0
    fix_support_nats: float = 0.4  # Against moving the vehicle away, for each recent fix that was believed.
    # For a survey that holds again: its prior odds and the cost of a new place.
    reinstated_nats: float = 28.0
    tightened_nats: float = 11.0  # Likewise for one that was only loosened.
    input_work: float = 3e7  # The rows that one input may take again, times their hypotheses' states squared.

    # Finding beacons.
    beacon_vertices: int = 24  # In each beacon's hypergraph. Zero leaves the search to sampling.
    samples_triples: bool = True  # As a second proposer, with other noises and kinds of vehicle.
    spacing_sigmas: float = 0.5  # Of the noise: a range heard nearer than this to the last adds no geometry.
    same_place_worth: float = 0.1  # Such a range counts for this share of one in the evidence for a beacon.
    vague_sigmas: float = 10.0  # A check this many times wider than the range's noise says nothing,
    vague_share: float = 0.005  # plus this share of the range: what that much sound speed would do.
    least_support_nats: float = 3.0  # Of a sampled clique that is worth a fit.
    fewest_members: int = 5  # A group of four, and one to spare.
    longest_rest: int = 8  # Ranges between two searches that find nothing.
    confirm_nats: float = 10.0  # Of a fit that becomes a track,
    cluttered_nats: float = 7.0  # or this, where the other beacons show heavy clutter.
    # For each distinct range value that a fit predicted, from the third to the fifth.
    distinct_nats: float = 2.0
    outline_nats: float = 0.15  # For each false range beyond a fit, where next to none lie before it.
    level_share: float = 0.8  # Of beacons lie at the depth given, or else nearly level with the vehicle.
    circling_rad: float = 4.0  # More than the turn at the end of a survey line.
    wide_ratio: float = 2.5  # A noise this many times the declared may be a band of echoes.
    shadow_ranges: int = 32  # A shadow may hide the direct path for this long.

    # Finding the vehicle.
    vehicle_vertices: int = 18  # In the hypergraph across surveyed beacons. Zero switches it off.
    setup_ranges: int = 48  # That the fit of mistakes in the set-up takes. Zero switches it off.
    # After this many, a lost vehicle may be placed though some beacons still disagree.
    found_ranges: int = 24
    audit_ranges: int = 24  # Between two trials of loosened surveys or turnarounds.
    strain_nats: float = 2.0  # An audit is held when the ranges speak for some doubt by this much.
    hinted_ranges: int = 4  # A trial is told the leader's labels of a beacon until this many were direct.
    audit_trials: int = 3  # Doubts that one audit tries.
    audit_heading_rad: float = 0.05  # The sigma of a trial's heading, about the leader's.
    # A swing or a slip loosens a state again, so the ranges are taken to have removed at least this share of
    # its prior variance.
    least_taught: float = 0.03
    least_taught_depth: float = 0.001  # Nothing loosens a depth again.
    loose_survey_m: float = 50.0  # The sigma of a survey, a depth or a turnaround that is on trial.
    loose_delay_m: float = 30.0  # The least sigma of a delay that all beacons share. It is 40 ms.
    loose_scale: float = 0.05  # Likewise of the ranges' scale: cold fresh water against a warm sea.
    restart_rest: int = 6  # Ranges between two proposals. It doubles each time that one is made,
    longest_restart_rest: int = 96  # up to this.
    restart_sigma_m: float = 3.0  # Of a proposed place,
    restart_share: float = 0.01  # plus this share of the range.

    # Verdicts.
    doubt_misses: int = 4  # After this many in a row, a track is doubted and its misses wait.
    patience: int = 3  # After this many later ranges of its beacon, a range has had its evidence.
    late_risk: float = 2.5  # It is then accepted at this many times the risk that a fresh one is.
    borne_out_ranges: int = 3  # A survey's track accepts nothing until this many have agreed with it.
    proven_ranges: int = 5  # A new track accepts this many before it judges the ranges that came before it.
    clearly_false: float = 1e-3  # No later range brings back a chance that is this low.

    # Integrity.
    position_var_ratio: float = 1.1  # The real variance over the beam's, where no cast shows the refraction.
    near_miss_sigmas: float = 20.0  # Of the noise: a range that is called false may yet be the true one,
    near_miss_share: float = 0.2  # so this share of the mean square of such misses widens the position,
    near_miss_rows: int = 24  # taken over this many rows.
    conflict_share: float = 0.05  # Of the weight, in an explanation that blames another fault.
    lost_misses: int = 12  # In a row, after which a beacon counts against the position.
    witness_fixes: int = 3  # This many different fixes speak for or against the surveys.
