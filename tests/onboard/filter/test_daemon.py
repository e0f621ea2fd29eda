"""The daemon as an outside program sees it."""

import json
import math
import re
import signal
import socket
import time
from collections import Counter
from pathlib import Path

import pytest

from gkcm.core.measurements import Odometry, Range
from gkcm.core.stream import RangeFilter
from gkcm.onboard.messages import MAX_MESSAGE_BYTES
from gkcm.onboard.transport.bus import MAX_FRAME_BYTES
from support import bus
from support.bus import circling
from support.sea import feed

rig = bus.rig

VERDICT_FIELDS = ("seq", "id", "t", "beacon", "range_m", "verdict", "reason", "decided_at")


def library_verdicts(messages):
    range_filter = RangeFilter()
    inputs = [(Range if topic == "range" else Odometry)(**fields) for topic, fields in messages]
    verdicts = feed(range_filter, inputs) + range_filter.finish()
    return [[getattr(verdict, name) for name in VERDICT_FIELDS] for verdict in verdicts]


def published_verdicts(client):
    return [[verdict[name] for name in VERDICT_FIELDS] for verdict in client.got["verdict"]]


def accepted_ids(client):
    return {inlier["id"] for inlier in client.got["inlier"]}


def test_two_filters_at_once_give_the_librarys_verdicts_and_stop_cleanly(rig):
    runs = []
    for tcp, start_t, stop in ((True, 0.0, signal.SIGINT), (False, 1.79e9, signal.SIGTERM)):
        daemon = rig.filter(tcp=tcp).launch()
        unproven = ("range", {"t": start_t + 299, "beacon": "heard once", "range_m": 70})
        runs.append((daemon, rig.client(daemon), [*circling(300, start_t), unproven], stop))
    for daemon, client, messages, _ in runs:
        daemon.wait_ready()
        client.health()
        client.send(messages)
    for daemon, client, messages, stop in runs:
        client.answered(301)
        assert daemon.stop(stop) == 0
        health = client.stopped()
        assert published_verdicts(client) == library_verdicts(messages)
        assert client.got["verdict"][-1]["reason"] == "still unproven when the input ended"
        inliers = client.got["inlier"]
        assert [inlier["seq"] for inlier in inliers] == list(range(len(inliers)))
        assert len(inliers) > 200 and all(inlier["id"] % 5 != 4 for inlier in inliers)
        for inlier in inliers:
            (_, pose), (_, heard) = messages[2 * inlier["id"] : 2 * inlier["id"] + 2]
            assert {name: inlier[name] for name in heard} == heard
            assert (inlier["x"], inlier["y"]) == pytest.approx((pose["x"], pose["y"]))
            assert math.remainder(inlier["yaw"] - pose["yaw"], math.tau) == pytest.approx(0, abs=1e-9)
            assert inlier["sigma_m"] > 0
        north = health["beacons"]["north"]
        assert (north["state"], north["accepted"]) == ("tracking", len(inliers))
        assert north["accept_rate"] == pytest.approx(len(inliers) / 300, abs=1e-3)
        assert sum(north["rejected_by_reason"].values()) == 300 - len(inliers)
        assert "Traceback" not in daemon.log
    assert not list((rig.folder / "cwd").iterdir()) + list(rig.sockets.iterdir()) + runs[0][0].checkpoints()


def test_bad_messages_are_counted_and_cost_no_good_one(rig):
    daemon, client = rig.running()
    good = b'{"t": 0, "beacon": "north", "range_m": 5}'
    malformed = [
        [b"range"],
        [b"range", good, b"a third frame"],
        [b"range", b""],
        [b"range", b"\xff\xfe\x00"],
        [b"range", b"[1, 2]"],
        [b"range", b'{"t": 0, "beacon": "north"}'],
        [b"range", b'{"t": "noon", "beacon": "north", "range_m": 5}'],
        [b"range", b'{"t": 0, "beacon": "\\ud800", "range_m": 5}'],
        [b"range", json.dumps({"t": 0, "beacon": "n" * 65, "range_m": 5}).encode()],
        [b"odometry", b'{"t": 0, "x": 0, "y": 0, "yaw": 0, "epoch": 1' + b"0" * 30 + b"}"],
        [b"odometry", b'{"more": ' + b"[" * 8000 + b"]" * 8000 + b"}"],
    ]
    unknown = [[b"finish", b"{}"], [b"dropped", b"{}"], [b"\xff" * 1000, good]]
    oversized = [[b"range", good.ljust(size)] for size in (MAX_MESSAGE_BYTES + 1, MAX_FRAME_BYTES)]
    for frames in malformed + unknown + oversized:
        client.push.send_multipart(frames)
    reasons = {"NaN": "NaN", "null": "NaN", "Infinity": "infinite", "-1e999": "infinite", "0": "non-positive"}
    for number in reasons:
        client.push.send_multipart([b"range", good.replace(b"5", number.encode())])
    client.send(circling(100))
    client.answered(105)
    for verdict, reason in zip(client.got["verdict"], reasons.values(), strict=False):
        assert verdict["verdict"] == "rejected" and reason in verdict["reason"]
    assert len(accepted_ids(client)) > 60
    counts = client.health(lambda health: health["inputs"]["odometry"]["received"] == 102)["counts"]
    assert (counts["malformed"], counts["unknown_topic"], counts["oversized"]) == (len(malformed), 3, 2)

    client.push.send_multipart([b"range", bytes(MAX_FRAME_BYTES + 1)])
    client.health(lambda health: health["counts"].get("sender_disconnects") == 1)
    client.send(circling(101)[-2:])
    client.answered(106)
    assert daemon.stop() == 0 and "Traceback" not in daemon.log


def test_oversized_frames_that_wait_for_a_start_do_not_pile_up_in_memory(rig):
    daemon = rig.filter()
    client, frame = rig.client(daemon), bytes(MAX_FRAME_BYTES)
    for _ in range(12):
        client.push.send_multipart([b"range", frame], copy=False)
    daemon.start()
    client.health(lambda health: health["counts"].get("oversized") == 12)
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    peak_kb, now_kb = (int(re.search(rf"{name}:\s+(\d+)", status)[1]) for name in ("VmHWM", "VmRSS"))
    assert (peak_kb - now_kb) * 1024 < 5 * MAX_FRAME_BYTES
    assert "/scipy/" not in Path(f"/proc/{daemon.process.pid}/maps").read_text()


def test_a_flood_with_thousands_of_bogus_beacons_is_answered_in_full(rig):
    """One burst is faster than any multiple of the usual rate."""
    daemon, client = rig.running()
    messages, true_ids, ranges = [], set(), 0
    for step, message in enumerate(circling(400)):
        messages.append(message)
        if message[0] == "range":
            true_ids |= {ranges} if step // 2 % 5 != 4 else set()
            bogus = [{**message[1], "beacon": f"bogus {step} {n}"} for n in range(10)]
            messages += [("range", fields) for fields in bogus]
            ranges += 11
    client.send(messages)
    client.push.close(1000 * bus.DEADLINE_S)
    client.answered(ranges - 500)  # the rest are answered at the stop
    assert daemon.stop() == 0
    health = client.stopped()
    verdicts = client.got["verdict"]
    assert [verdict["seq"] for verdict in verdicts] == list(range(health["next_seq"]["verdict"]))
    final = Counter({verdict["id"]: verdict["verdict"] for verdict in verdicts}.values())
    assert final["accepted"] + final["rejected"] == ranges == health["inputs"]["range"]["received"]
    assert accepted_ids(client) <= true_ids and len(accepted_ids(client)) > 0.9 * len(true_ids)
    assert len(health["beacons"]) <= 16
    counted = sum(beacon["rejected"] for beacon in health["beacons"].values())
    reasons = {verdict["reason"] for verdict in verdicts}
    assert counted + sum(health["counts"].get(reason, 0) for reason in reasons) == final["rejected"]


def test_time_limits_run_while_no_input_comes(rig):
    _, client = rig.running("[filter]\npose_wait_s = 0.5")
    client.send([("range", {"t": 7.0, "beacon": "north", "range_m": 70})])
    client.until(lambda: len(client.got["verdict"]) == 2)
    assert [verdict["verdict"] for verdict in client.got["verdict"]] == ["deferred", "rejected"]
    assert client.health()["inputs"]["odometry"]["state"] == "silent"


def test_health_tells_utc_and_warns_once_of_a_name_in_two_spellings(rig):
    daemon, client = rig.running("[beacons.NORTH]\ndepth_m = 5")
    client.send(circling(3))
    health = client.health(lambda health: health["advice"])
    assert health["utc_s"] - health["t"] == pytest.approx(time.time() - time.monotonic(), abs=1)
    assert daemon.stop() == 0 and daemon.log.count("'NORTH' and 'north'") == 1


def test_health_repeats_the_last_inhibit_message_that_could_be_read(rig):
    _, client = rig.running()
    assert client.health()["inhibited"] is None
    for count, inhibited in enumerate((True, False), 1):
        client.send([("inhibit", {"inhibited": inhibited}), ("inhibit", {})])
        health = client.health(lambda health, count=count: health["counts"].get("malformed") == count)
        assert health["inhibited"] is inhibited


def test_a_port_that_is_taken_is_a_clear_error(rig):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        endpoint = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        daemon = rig.filter(endpoints=(f"ipc://{rig.sockets}/in", endpoint))
        assert daemon.launch().wait() == 2
    assert daemon.log == f'gkcm filter: cannot bind bus.output = "{endpoint}": Address already in use\n'


@pytest.mark.parametrize("obstacle", ["a file", "a long path"])
def test_the_default_history_never_stops_a_start(rig, obstacle):
    output = rig.sockets / "out"
    if obstacle == "a file":
        output.with_suffix(".history").write_text("mine")
    else:
        output = str(output).ljust(107, "t")
    daemon = rig.filter(endpoints=(f"ipc://{rig.sockets}/in", f"ipc://{output}")).start()
    assert rig.client(daemon).health()["history"].startswith("ipc://@")
    assert daemon.stop() == 0
    assert [path.read_text() for path in rig.sockets.iterdir()] == ["mine"] * (obstacle == "a file")
