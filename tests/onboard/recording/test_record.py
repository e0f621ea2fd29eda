import base64
import errno
import json
import random
import struct
import time

import jsonschema
import pytest
from mcap.opcode import Opcode
from mcap.reader import make_reader
from mcap.writer import Writer

from gkcm.core.errors import InputError
from gkcm.onboard.recording import record as record_module
from gkcm.onboard.recording.record import SERIAL_TOPICS, Recorder, RecordReader, SerialBytes, record_files
from gkcm.onboard.recording.storage import RecordSettings


def rewrite(path, content):
    """As a new file, since truncating one thousands of times is slow on ext4."""
    path.unlink()
    path.write_bytes(content)


def recorder_in(folder, name="dvl", **settings):
    return Recorder(RecordSettings(directory=str(folder), **settings), name, SERIAL_TOPICS)


def record(recorder, times, size=10):
    for t in times:
        recorder.maintain(t)
        recorder.write("received", SerialBytes(t, random.Random(t).randbytes(size)))


def times_in(*paths):
    return [json.loads(entry.payload)["t"] for path in paths for entry in RecordReader(path)]


@pytest.fixture
def path(tmp_path):
    with recorder_in(tmp_path) as recorder:
        record(recorder, range(5))
    return tmp_path / "dvl-000001.mcap"


def test_mcaps_own_reader_reads_it_and_the_schemas_hold(path):
    with path.open("rb") as file:
        found = list(make_reader(file, validate_crcs=True).iter_messages())
    assert len(found) == 5
    for t, (schema, channel, message) in enumerate(found):
        assert (schema.encoding, channel.message_encoding, channel.topic) == (
            "jsonschema",
            "json",
            "received",
        )
        jsonschema.validate(json.loads(message.data), json.loads(schema.data))
        assert base64.b64decode(json.loads(message.data)["data"]) == random.Random(t).randbytes(10)


def test_a_cut_anywhere_reads_up_to_the_cut(path):
    whole, counts = path.read_bytes(), []
    for size in range(0, len(whole), 7):
        for tail in (b"", bytes(512)):  # a power cut can leave zeros
            path.write_bytes(whole[:size] + tail)
            reader = RecordReader(path)
            times = [json.loads(entry.payload)["t"] for entry in reader]
            assert times == list(range(len(times))) and reader.cut
        counts.append(len(times))
    assert counts == sorted(counts) and set(counts) == set(range(6))


def test_a_flipped_bit_anywhere_costs_one_chunk_at_most_and_says_so(path):
    whole, lost = path.read_bytes(), set()
    for at in range(len(whole)):
        rewrite(path, whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        reader = RecordReader(path)
        try:
            times = [json.loads(entry.payload)["t"] for entry in reader]
        except InputError:
            assert whole[at - 11 : at + 1] == b"version\1\0\0\0" + b"1"  # and now it names a later one
            continue
        assert times == sorted(set(times)) and len(times) >= 4
        assert reader.notes or len(times) == 5
        lost |= set(range(5)) - set(times)
    assert lost == set(range(5))


def test_damage_that_looks_like_a_message_is_not_read_as_one(path):
    whole = path.read_bytes()
    at = whole.rindex(b"\4\0\0\0zstd") - 37  # the last chunk's beginning
    lookalike = struct.pack("<BQH", Opcode.MESSAGE, 32, 1) + bytes(30)
    path.write_bytes(whole[:at] + lookalike + whole[at:])
    reader = RecordReader(path)
    assert [json.loads(entry.payload)["t"] for entry in reader] == list(range(5))
    assert f"{len(lookalike)} bytes of it were skipped" in reader.notes[0]


def test_an_erased_block_is_measured_and_the_rest_is_read_even_without_its_head(tmp_path):
    with recorder_in(tmp_path) as recorder:
        record(recorder, range(100), size=1000)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for at in (0, 40_960):
        rewrite(path, whole[:at] + b"\xff" * 8192 + whole[at + 8192 :])
        reader = RecordReader(path)
        assert 91 <= len(list(reader)) <= 94 and reader.daemon == "dvl"
        (note,) = reader.notes
        assert 8184 <= int(note.split(": ")[1].split()[0].replace(",", "")) < 8192 + 2500


def test_each_file_ties_the_monotonic_clock_to_utc(path):
    with path.open("rb") as file:
        (clocks,) = (each.metadata for each in make_reader(file).iter_metadata())
    offset_s = float(clocks["utc_s"]) - float(clocks["monotonic_s"])
    assert offset_s == pytest.approx(time.time() - time.monotonic(), abs=1)


@pytest.mark.parametrize("old", ["dvl", "modem"])
@pytest.mark.parametrize("is_a_quota", [False, True])
def test_old_records_on_a_full_disk_give_way_to_the_new_dive(tmp_path, monkeypatch, old, is_a_quota):
    for _ in range(12):
        with recorder_in(tmp_path, old) as recorder:
            record(recorder, range(2), size=100_000)
    for number in (1, 2):
        (tmp_path / f"camera-00000{number}.mcap").write_text("mine")

    def used():
        return sum(file.stat().st_size for file in tmp_path.iterdir())

    def flush(writer, disk=used(), flush=Writer.flush):  # noqa: B008
        flush(writer)
        if used() > disk:
            raise OSError(errno.ENOSPC, "No space left on device")

    if not is_a_quota:
        monkeypatch.setattr(record_module, "free_bytes", lambda _, disk=used(): disk - used())  # noqa: B008
    monkeypatch.setattr(Writer, "flush", flush)
    with recorder_in(tmp_path) as recorder:
        record(recorder, range(100, 140), size=10_000)
    times = times_in(*record_files(tmp_path, "dvl"), *record_files(tmp_path, "modem"))
    assert recorder.lost <= 3 * is_a_quota and set(times) >= {0, *range(100 + recorder.lost, 140)}
    assert len(record_files(tmp_path, "camera")) == 2


def test_a_disk_that_another_program_fills_leaves_the_latest_file(tmp_path, monkeypatch):
    monkeypatch.setattr(record_module, "free_bytes", lambda _: 0)
    with recorder_in(tmp_path) as recorder:
        record(recorder, range(0, 6000, 100))
    assert times_in(*record_files(tmp_path, "dvl")) == list(range(3600, 6000, 100))


def test_the_cap_holds_and_only_this_daemons_oldest_files_go(tmp_path):
    bystanders = [tmp_path / name for name in ("notes.mcap", "dvl-2-000001.mcap")]
    for bystander in bystanders:
        bystander.write_text("mine")
    with recorder_in(tmp_path, max_mb=1) as recorder:
        for t in range(300):
            record(recorder, [t], size=10_000)
            assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 1e6
    times = times_in(*record_files(tmp_path, "dvl"))
    assert times == list(range(times[0], 300)) and 40 < len(times) < 100
    assert recorder.files_deleted > 5 and all(bystander.exists() for bystander in bystanders)


def test_a_quiet_daemon_begins_a_file_every_half_hour(tmp_path):
    with recorder_in(tmp_path) as recorder:
        record(recorder, range(0, 4000, 100))
    assert [times_in(path)[0] for path in record_files(tmp_path, "dvl")] == [0, 1800, 3600]


def test_two_instances_in_one_folder_keep_apart(tmp_path):
    with recorder_in(tmp_path) as first, recorder_in(tmp_path) as second:
        record(first, [1, 2])
        record(second, [3, 4])
    assert [times_in(path) for path in record_files(tmp_path, "dvl")] == [[1, 2], [3, 4]]


def test_a_folder_that_is_not_there_yet_costs_counted_messages(tmp_path):
    (tmp_path / "card").write_text("not mounted")
    with recorder_in(tmp_path / "card/records") as recorder:
        record(recorder, range(10))
        assert recorder.fault == "Not a directory"
        (tmp_path / "card").unlink()
        record(recorder, range(10, 20))
        assert not recorder.fault
    assert times_in(*record_files(tmp_path / "card/records", "dvl")) == list(range(recorder.lost, 20))


def test_turned_off_it_writes_and_loses_nothing(tmp_path):
    with recorder_in(tmp_path, enabled=False) as recorder:
        record(recorder, range(3))
    assert not list(tmp_path.iterdir()) and recorder.lost == 0


@pytest.mark.parametrize(("metadata", "cause"), [({}, "not one that gkcm"), ({"version": "2"}, "version 2")])
def test_foreign_and_newer_files_are_refused(tmp_path, metadata, cause):
    with (tmp_path / "other.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start()
        writer.add_metadata("gkcm" if metadata else "camera", metadata)
        writer.add_message(writer.register_channel("image", "json", 0), 0, b"{}", 0)
        writer.finish()
    with pytest.raises(InputError, match=cause):
        list(RecordReader(tmp_path / "other.mcap"))


def test_an_opening_larger_than_a_file_does_not_begin_one_at_every_message(tmp_path):
    settings = RecordSettings(directory=str(tmp_path), file_mb=0.01)
    opening = [("sent", SerialBytes(-1, random.Random(0).randbytes(50_000)))]
    with Recorder(settings, "dvl", SERIAL_TOPICS, lambda: opening) as recorder:
        record(recorder, range(20))
    assert times_in(*record_files(tmp_path, "dvl")) == [-1, *range(20)]
