import select
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gkcm.core.errors import InputError
from gkcm.onboard import subscriber as module
from gkcm.onboard.subscriber import Subscriber
from support import bus
from support.bus import DEADLINE_S, circling, wait_until

rig, lossy = bus.rig, bus.lossy


def take(subscriber, count):
    return [subscriber.receive(DEADLINE_S) for _ in range(count)]


def seqs(subscriber, count):
    return [message.seq for message in take(subscriber, count)]


def joined(subscriber):
    wait_until(lambda: subscriber.receive(0.01) is None and subscriber.health)
    return subscriber


def test_what_is_missed_before_between_and_at_the_end_is_fetched(lossy):
    lossy.inliers(300)
    with Subscriber(lossy.output) as subscriber:
        assert seqs(subscriber, 300) == list(range(300))
        for count, lost in ((2, False), (150, True), (1, False), (1, True), (3, False), (4, True)):
            lossy.inliers(count, lost)
        assert seqs(subscriber, 161) == list(range(300, 461))
        assert subscriber.receive(0.05) is None and subscriber.lost == 0


def test_what_the_history_no_longer_holds_is_counted(lossy):
    lossy.inliers(1024)
    with Subscriber(lossy.output) as subscriber:
        assert seqs(subscriber, 512) == list(range(512, 1024))
        assert subscriber.lost == 512


def test_a_history_that_does_not_answer_does_not_hold_up_later_ranges(lossy, monkeypatch):
    monkeypatch.setattr(module, "_ASK_PERIOD_S", 0.01)
    lossy.answers = False
    with joined(Subscriber(lossy.output)) as subscriber:
        lossy.inliers(3, lost=True)
        lossy.inliers(2)
        assert seqs(subscriber, 2) == [3, 4] and subscriber.lost == 3


def test_a_restarted_subscriber_carries_on_where_it_was(lossy, tmp_path):
    lossy.inliers(10)
    for expected in ([0, 1, 2, 3], [4, 5, 6, 7]):
        with Subscriber(lossy.output, position_file=tmp_path / "position") as subscriber:
            assert seqs(subscriber, 4) == expected
    lossy.begin("second")
    lossy.inliers(2)
    with Subscriber(lossy.output, position_file=tmp_path / "position") as subscriber:
        assert seqs(subscriber, 2) == [0, 1]


def test_a_position_file_is_never_another_file_overwritten(lossy, tmp_path):
    path = tmp_path / "mission.json"
    for text in ("my notes", '{"depth": 5}', '{"version": 2, "session": "", "next_seq": {}}'):
        path.write_text(text)
        with pytest.raises(InputError, match=r"mission\.json"):
            Subscriber(lossy.output, position_file=path)
    path.write_bytes(bytes(40))  # as a power cut leaves it
    lossy.inliers(1)
    with Subscriber(lossy.output, position_file=path) as subscriber:
        assert seqs(subscriber, 1) == [0]


def test_a_new_session_is_followed_from_its_beginning(lossy):
    lossy.inliers(3)
    with Subscriber(lossy.output) as subscriber:
        first = take(subscriber, 3)
        lossy.begin("second")
        lossy.inliers(4, lost=True)
        lossy.inliers(1)
        got = [(inlier.session, inlier.seq) for inlier in first + take(subscriber, 5)]
    assert got == [("first", seq) for seq in range(3)] + [("second", seq) for seq in range(5)]


def test_a_retraction_never_comes_before_its_inlier(lossy):
    with joined(Subscriber(lossy.output, ["inlier", "verdict"])) as subscriber:
        lossy.inliers(2, lost=True)
        lossy.retract(1)
        assert [getattr(got, "verdict", got.id) for got in take(subscriber, 3)] == [0, 1, "retracted"]


def test_unreadable_messages_are_passed_over(lossy):
    with joined(Subscriber(lossy.output)) as subscriber:
        for frames in ([b"inlier"], [b"inlier", b"{"], [b"inliers", b"{}"], [b"health", b"\xff"]):
            lossy.publish(*frames)
        lossy.inliers(1)
        assert next(iter(subscriber)).range_m == 100


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"topics": ["inliers"]}, "unknown topic `inliers`"),
        ({"endpoint": "127.0.0.1:5711"}, "must be like"),
        ({"server_key": "a" * 40}, "needs key_file"),
        ({"key_file": "absent.key_secret"}, "cannot read the key file"),
    ],
)
def test_wrong_arguments_are_named(tmp_path, arguments, cause):
    with pytest.raises(InputError, match=cause):
        Subscriber(**{"endpoint": f"ipc://{tmp_path}/o", **arguments})


def test_navigation_software_loads_no_numerics():
    code = "import sys, gkcm.onboard.subscriber; assert not {'numpy', 'numba'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture(scope="module")
def c_example(tmp_path_factory):
    probe = ["cc", "-E", "-include", "zmq.h", "-"]
    if not shutil.which("cc") or subprocess.run(probe, input=b"", capture_output=True).returncode:
        pytest.skip("needs a C compiler and libzmq's headers")
    program = tmp_path_factory.mktemp("c") / "subscriber"
    source = Path(__file__).parents[2] / "docs/examples/subscriber.c"
    subprocess.run(["cc", "-Wall", "-Wextra", "-Werror", "-o", program, source, "-lzmq"], check=True)
    return program


@pytest.fixture
def c_subscriber(c_example):
    """Starts the example, and returns a function that reads so many of its lines, as words."""
    started = []

    def start(endpoint):
        command = [c_example, endpoint]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, bufsize=0))
        output = started[-1].stdout

        def line():
            assert select.select([output], [], [], DEADLINE_S)[0]
            return output.readline().decode().split()

        return lambda count: [line() for _ in range(count)]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_the_c_example_fills_gaps_counts_losses_and_follows_a_new_session(lossy, c_subscriber):
    lossy.inliers(640)
    read = c_subscriber(lossy.output)
    assert read(1) == [["lost", "128"]]
    lines = read(512)
    for count, lost in ((2, False), (3, True), (2, False)):
        lossy.inliers(count, lost)
    lines += read(7)
    lossy.begin("second")
    lossy.inliers(2)
    assert [int(words[1]) for words in lines + read(2)] == [*range(128, 647), 0, 1]


def test_late_and_stalled_subscribers_of_the_real_filter_miss_nothing(rig, c_subscriber):
    daemon, client = rig.running("subscriber_queue = 16")
    with Subscriber(daemon.output, ["verdict", "inlier", "odometry"]) as stalled:
        client.send(circling(2000))  # more than ZeroMQ and the kernel will hold for `stalled`
        health = client.health(lambda health: health["inputs"]["range"]["received"] == 2000)
        count = health["next_seq"]["inlier"]
        inliers, poses = [], 0
        while len(inliers) < count:
            message = stalled.receive(DEADLINE_S)
            inliers += [message] * (type(message).__name__ == "Inlier")
            poses += type(message).__name__ == "Odometry"
    assert poses < 2000, "nothing was dropped"
    assert count > 1500 and [inlier.seq for inlier in inliers] == list(range(count)) and stalled.lost == 0
    assert [words[1::2] for words in c_subscriber(daemon.output)(count)] == [
        [str(each.seq), f"{each.t:.3f}", each.beacon, f"{each.range_m:.3f}", f"{each.sigma_m:.3f}"]
        for each in inliers
    ]
