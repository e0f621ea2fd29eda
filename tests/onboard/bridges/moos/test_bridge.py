import contextlib
import math
import time

import pytest
from pytest import approx

from gkcm.core.errors import InputError
from gkcm.core.measurements import Integrity, Odometry, Range
from gkcm.onboard.bridges.moos.settings import MoosSettings
from gkcm.onboard.bridges.position import LatestPose
from gkcm.onboard.messages import Inlier
from support.moosdb import MoosDb
from support.stacks import lat_lon, make_bridge, pose, turn_until

NAV = {"NAV_X": 30.0, "NAV_Y": -20.0, "NAV_HEADING": 60.0, "NAV_DEPTH": 12.0}


class Community:
    """A bridge and a database, on a clock that the test moves."""

    def __init__(self, stack, warp=1.0, community="auv", **keys):
        self.now, unix_s = time.monotonic(), time.time() - time.monotonic()
        self.db = stack.enter_context(MoosDb(community=community))
        self.db.clock = lambda: warp * (unix_s + self.now)
        self.bridge = stack.enter_context(make_bridge("moos", port=self.db.port, **keys))
        self.latest = LatestPose(
            stale_s=3, max_sigma_m=100, on_host_clock=False, start_is_known=False, is_surveyed=False
        )

    def run(self, seconds=0.0, **posts):
        """Posts, lets the time pass, and returns the inputs."""
        self.db.post(**posts)
        inputs = []
        for step_s in [0.0] * 3 + [0.25] * round(4 * seconds):
            self.now += step_s
            inputs += self.bridge.turn(self.now)
            self.db.serve()
        return inputs

    def connect(self):
        inputs = self.run(1.5)
        turn_until(self.bridge, lambda _: self.bridge.fileno())  # a busy computer may be slow to open it
        return inputs + self.run()

    def send(self, pose):
        self.latest.take(pose, self.now, self.bridge.time_warp)
        self.bridge.follow(self.latest, self.now)

    def last(self, *posts):
        return [self.db.got(f"GKCM_{post}")[-1].value for post in posts]

    @property
    def condition(self):
        return self.bridge.condition(self.now)


@pytest.fixture
def join():
    with contextlib.ExitStack() as stack:

        def join(connect=True, **keys):
            community = Community(stack, **keys)
            if connect:
                community.connect()
            return community

        yield join


@pytest.mark.parametrize("warp", [1, 10])
def test_poses_and_ranges_come_in_and_go_out_on_the_missions_clock(join, warp):
    moos = join(warp=warp)
    t, mission_s = warp * moos.now, moos.db.clock()
    moos.db.post(NAV_DEPTH=12.0)
    odometry, heard = moos.run(**NAV, BRS_RANGE_REPORT=f"vname=auv,range=182.4,id=north,time={mission_s - 2}")
    assert odometry == Odometry(approx(t, abs=1e-3), 30, -20, approx(math.radians(30)), 12)
    assert heard == Range(approx(t - 2, abs=1e-3), "north", 182.4)
    assert moos.condition == ("ok", "")

    moos.send(pose(t, integrity=Integrity.OK))
    assert moos.last("X", "Y", "HEADING", "SIGMA", "INTEGRITY") == approx([300, -200, 60, 2, "ok"])
    assert moos.last("LAT", "LONG") == approx(lat_lon(300, -200), abs=1e-9)
    moos.bridge.follow(moos.latest, moos.now + 0.5)
    assert moos.last("Y") == approx([-200 + 0.5 * warp])
    assert moos.db.got("GKCM_Y")[-1].time == approx(mission_s + 0.5 * warp, abs=1e-3)

    moos.bridge.deliver(Inlier(0, 0, heard.t, "north", 182.4, 1.5, 0, 0, 0, "s"), moos.now)
    fields = dict(pair.split("=") for pair in moos.last("RANGE")[0].split(","))
    assert float(fields.pop("time")) == approx(mission_s - 2, abs=2e-3)
    assert fields == {"vname": "auv", "range": "182.4000", "id": "north", "sigma": "1.500"}


def test_a_place_needs_no_latitude_and_one_that_cannot_be_trusted_is_marked(join):
    moos = join()
    moos.send(pose(moos.now, lat=None, lon=None, aided_t=None, frame="a/0"))
    assert moos.last("X", "INTEGRITY") == [300, "unchecked"] and not moos.db.got("GKCM_LAT")
    moos.send(pose(moos.now, x=900, frame="a/0", integrity=Integrity.CONFLICT))
    assert moos.last("X", "INTEGRITY") == [300, "conflict"]
    moos.send(pose(moos.now, x=0, frame="b/-1"))
    assert moos.last("X", "INTEGRITY") == [300, "none"]
    moos.send(pose(moos.now, x=310, frame="b/0"))
    moos.bridge.close()
    assert moos.last("X", "INTEGRITY") == [310, "none"]


def test_the_variables_and_the_prefix_can_be_chosen(join):
    variables = {f"{part}_variable": f"DR_{part.upper()}" for part in ("x", "y", "heading")}
    moos = join(**variables, depth_variable="", range_variable="LBL", prefix="NAV")
    assert moos.db.registered == {"DR_X", "DR_Y", "DR_HEADING", "LBL"}
    assert [(each.x, each.depth) for each in moos.run(DR_X=1.0, DR_Y=2.0, DR_HEADING=0.0)] == [(1, None)]
    moos.send(pose(moos.now))
    assert [each.value for each in moos.db.got("NAV_X")] == [300]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"prefix": "NAV"}, "x_variable = 'NAV_X' is also posted"),
        ({"prefix": "nav_"}, "read back its own output"),
        ({"heading_variable": "GKCM_HEADING"}, "read back its own output"),
        ({"range_variable": "GKCM_RANGE"}, "read back its own output"),
        ({"y_variable": "NAV_X"}, "another key"),
        ({"y_variable": ""}, "give all of"),
        ({"x_variable": "NAV X"}, "x_variable = 'NAV X'"),
        ({"port": "udp://127.0.0.1:9000"}, "tcp://"),
    ],
)
def test_a_configuration_that_cannot_work_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        MoosSettings(**{"port": "tcp://127.0.0.1:9000"} | keys)


def test_our_own_place_is_not_read_when_another_application_copies_it(join):
    moos = join()
    moos.run(1, **NAV)
    moos.send(pose(moos.now, x=30.0, y=-20.0))  # with nothing to correct, it is rightly the same
    assert len(moos.run(1, **NAV)) == 1
    moos.send(pose(moos.now))
    assert moos.run(1, **NAV | {"NAV_X": 300.0, "NAV_Y": -200.0}) == []
    assert "NAV_X repeats our own GKCM_X" in moos.condition[1]


def test_it_connects_again_and_does_not_read_a_range_twice(join):
    moos = join()
    assert len(moos.run(**NAV, BRS_RANGE_REPORT="range=5,id=a")) == 2
    moos.db.hang_up()
    moos.run()
    assert moos.condition == ("no_port", f"{moos.db.port} has closed the connection")
    assert moos.connect() == []
    assert [each.range_m for each in moos.run(BRS_RANGE_REPORT="range=6,id=a")] == [6]


def test_a_refusal_is_named_until_the_database_relents(join):
    moos = join(connect=False)
    moos.db.refusal = "the name is taken"
    moos.run(3)
    assert moos.condition == ("invalid", "the MOOSDB refuses us: 'the name is taken'")
    moos.db.refusal = ""
    moos.connect()
    assert moos.condition == ("silent", "nobody posts NAV_X or NAV_Y or NAV_HEADING")


@pytest.mark.parametrize(
    ("answer", "after_s", "cause"),
    [(b"HTTP/1.1 400 Bad Request", 0, "not a MOOSDB"), (b"", 6, "said nothing")],
)
def test_a_database_that_talks_nonsense_or_hangs_is_left_and_tried_again(join, answer, after_s, cause):
    moos = join()
    moos.bridge.turn(moos.now)
    moos.db.client.sendall(answer)
    moos.now += after_s
    moos.bridge.turn(moos.now)
    assert cause in moos.condition[1]
    moos.connect()
    assert len(moos.run(**NAV)) == 1


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"NAV_DEPTH": math.nan}, "NAV_DEPTH is not a finite number"),
        ({"NAV_HEADING": "north"}, "NAV_HEADING is not a finite number, but 'north'"),
        ({"BRS_RANGE_REPORT": 182.4}, "needs range= and id="),
        ({"BRS_RANGE_REPORT": "range=far,id=a"}, "the range is not a number: 'far'"),
    ],
)
def test_a_bad_value_is_named_and_costs_only_itself(join, bad, cause):
    moos = join()
    assert moos.run(**bad) == [] and cause in moos.condition[1]
    assert len(moos.run(**NAV, BRS_RANGE_REPORT="range=5,id=a")) == 2 and moos.condition == ("ok", "")


@pytest.mark.parametrize(
    ("keys", "ours", "state"),
    [({"vehicle": "Bravo"}, [1, 3], "ok"), ({"community": "alpha"}, [0, 2], "ok"), ({}, [0], "invalid")],
)
def test_other_vehicles_ranges_are_not_taken_for_ours(join, keys, ours, state):
    moos = join(**keys)
    for number, name in enumerate(["ALPHA", "bravo"] * 2):
        moos.db.post(BRS_RANGE_REPORT=f"vname={name},range={number},id=a")
    assert [each.range_m for each in moos.run(**NAV) if isinstance(each, Range)] == ours
    assert moos.condition[0] == state
