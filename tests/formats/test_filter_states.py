"""A dive that an earlier release began is finished by this engine.

Each `.state` file was written by its release, part of the way through a dive of `support.sea`. Those of
version 1 have their last ranges still waiting for their odometry. It is a `Case` in MessagePack, compressed
by zlib.
"""

import math
import zlib
from collections import defaultdict
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from gkcm.core.errors import InputError
from gkcm.core.measurements import FilterStatus, Odometry, Position, Range
from gkcm.core.settings import BeaconSettings, FilterSettings
from gkcm.core.stream import RangeFilter
from support.sea import feed


class Case(msgspec.Struct):
    settings: FilterSettings
    beacons: dict[str, BeaconSettings]
    state: bytes
    status: FilterStatus
    verdicts: list[tuple[int, str]]  # the id and outcome of each so far
    poses: list[Odometry]  # the rest of the dive
    ranges: list[Range]
    true: list[bool]  # by id
    names: list[str | None]  # of the beacon for which the release accepted each, in the whole dive
    position: Position | None = None  # when the state was saved
    end: tuple[float, float] | None = None  # the true latitude and longitude at the last pose

    @property
    def inputs(self):
        return sorted(self.poses + self.ranges, key=lambda each: each.t)

    def restored(self, state=None):
        range_filter = RangeFilter(self.settings, beacons=self.beacons)
        range_filter.restore(state or self.state)
        return range_filter


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("*/*.state")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def case(request):
    return msgspec.msgpack.decode(zlib.decompress(request.param.read_bytes()), type=Case)


def test_every_range_gets_one_last_word_and_the_numbering_carries_on(case):
    range_filter = case.restored()
    verdicts = feed(range_filter, case.inputs) + range_filter.finish()
    lives = defaultdict(list)
    for id, outcome in case.verdicts + [(each.id, each.verdict) for each in verdicts]:
        lives[id].append(outcome)
    assert sorted(lives) == list(range(len(case.true)))
    for life in lives.values():
        assert life[life[0] == "deferred" :] in (["accepted"], ["rejected"], ["accepted", "retracted"])
    assert [each.seq - len(case.verdicts) for each in verdicts] == list(range(len(verdicts)))
    accepted = [each for each in verdicts if each.verdict == "accepted"]
    assert all(case.true[each.id] and case.names[each.id] in (each.beacon, None) for each in accepted)
    assert len(accepted) >= 0.9 * sum(case.true[id] for id in {each.id for each in verdicts})


def test_the_beacons_keep_their_tracks_and_tallies(case):
    status = case.restored().status()
    assert (status.counts, set(status.beacons)) == (case.status.counts, set(case.status.beacons))
    for name, before in case.status.beacons.items():
        after = status.beacons[name]
        assert after.accepted >= before.accepted and after.rejected >= before.rejected
        if name != "?":
            assert after.accepted + after.rejected + after.deferred == (
                before.accepted + before.rejected + before.deferred
            )
        if before.state == "tracking":
            assert after.state != "searching"


def test_beacons_that_were_tracked_need_not_be_found_again(case):
    tracked = {name for name, each in case.status.beacons.items() if each.state == "tracking"}
    soon = feed(case.restored(), case.inputs[:30])
    assert {each.beacon for each in soon if each.verdict == "accepted"} >= tracked


def test_the_vehicle_keeps_its_place_on_the_earth(case):
    range_filter, before = case.restored(), case.position
    after = range_filter.position()
    assert (after.origin, after.frame) == ((before.origin, before.frame) if before else (None, after.frame))
    if before:
        sigma_m = math.sqrt(before.covariance[0][0] + before.covariance[1][1])
        assert math.dist((after.x, after.y), (before.x, before.y)) < max(2 * sigma_m, 2)
    if case.end:
        feed(range_filter, case.inputs)
        end = range_filter.position()
        miss_m = math.dist((end.x, end.y), end.origin.to_xy(*case.end))
        assert miss_m < 3 * math.sqrt(end.covariance[0][0] + end.covariance[1][1]) < 30
        assert end.integrity != "conflict" and range_filter.status().advice == []


def test_it_can_be_stored_again_at_once(case):
    first = case.restored()
    second = case.restored(first.snapshot())
    assert feed(first, case.inputs[:60]) == feed(second, case.inputs[:60])


def test_other_settings_are_refused(case):
    with pytest.raises(InputError, match="other settings"):
        replace(case, settings=replace(case.settings, window=32)).restored()
