"""Whatever befalls an MCAP bag, nothing false is read from it, and the loss is told."""

import random
import re
from functools import cache
from io import BytesIO

import pytest
from mcap.writer import CompressionType, Writer

from gkcm.core.errors import InputError
from gkcm.tools.logs import read_log
from support import bags
from support.bags import START_S, odometry, ranges
from support.logs import dive, said

ROWS = [[START_S + t, x, y, yaw, 7.5, *rest] for t, x, y, yaw, _, *rest in dive(150)]
MESSAGES = 250
KINDS = [("NONE", False), ("NONE", True), ("ZSTD", False), ("LZ4", True)]


@cache
def recorded(compression, has_checksums, chunk_size=20_000, image=b""):
    types, file, channels = bags.store(False), BytesIO(), {}
    writer = Writer(file, chunk_size, CompressionType[compression], enable_crcs=has_checksums)
    writer.start("ros2")
    if image:
        writer.add_message(
            writer.register_channel("/camera", "cdr", 0), START_S * 10**9, image + image[::-1], 0
        )
    for row in ROWS:
        for topic, name, fields in odometry([row]) + ranges([row]):
            if topic not in channels:
                schema = writer.register_schema(name, "ros2msg", types.generate_msgdef(name, 2)[0].encode())
                channels[topic] = writer.register_channel(topic, "cdr", schema)
            data = bytes(types.serialize_cdr(bags.build(types, name, fields), name))
            writer.add_message(channels[topic], int(row[0]) * 10**9, data, 0)
    writer.finish()
    return file.getvalue()


def survivors(files, data):
    log = read_log(files.write(data))
    return {each for each, _ in log.inputs}, said(log)


@pytest.mark.parametrize(("compression", "has_checksums"), KINDS)
def test_a_hole_costs_what_it_covers_and_is_counted(files, compression, has_checksums):
    data, rng = recorded(compression, has_checksums), random.Random(compression)
    whole, notes = survivors(files, data)
    assert (len(whole), "damaged" in notes) == (MESSAGES, False)
    size = 4096 if compression == "NONE" else 600
    for at in [*(rng.randrange(40, len(data) * 3 // 4) for _ in range(8)), len(data) - size]:
        found, notes = survivors(files, data[:at] + bytes(size) + data[at + size :])
        assert found <= whole
        assert len(found) >= MESSAGES - (14 if compression == "NONE" else 90)
        assert "is cut off or damaged" in notes
        if at < len(data) - size:  # the summary, which counts them, is at the end
            assert f"{MESSAGES - len(found)} of the 250 messages" in notes or found == whole


def test_zeros_that_were_stored_as_they_are_in_a_compressed_chunk_are_no_hole(files):
    """zstd leaves a block alone if it gains little, as among a camera's frames."""
    data = recorded("ZSTD", False, 1 << 20, random.Random(1).randbytes(150_000) + bytes(600) + b"end")
    assert bytes(600) in data
    found, notes = survivors(files, data)
    assert (len(found), "damaged" in notes) == (MESSAGES, False)


def test_the_note_gives_the_times_on_either_side_of_a_hole(files):
    data = recorded("NONE", False)
    found, notes = survivors(files, data[:61_440] + bytes(8192) + data[69_632:])
    lost = sorted(each.t - START_S for each in survivors(files, data)[0] - found)
    start, end = map(float, re.search(r"from ([\d.]+) s to ([\d.]+) s", notes).groups())
    assert lost[0] - 1 <= start <= lost[0] < lost[-1] <= end <= lost[-1] + 1


def test_a_chunk_that_fails_its_checksum_is_left_out(files):
    data = bytearray(recorded("NONE", True))
    data[data.index(b"base_link", 50_000) + 22] ^= 0x40  # in a pose's x
    found, notes = survivors(files, bytes(data))
    assert found < survivors(files, recorded("NONE", True))[0]
    assert f"{MESSAGES - len(found)} of the 250 messages" in notes


@pytest.mark.parametrize("tail", [b"", bytes(5000)], ids=["cut", "zeros"])
def test_a_cut_in_the_first_chunk_keeps_what_is_before_it(files, tail):
    data = recorded("NONE", True, 1 << 20)
    found, notes = survivors(files, data[:60_000] + tail)
    assert found <= survivors(files, data)[0]
    last_s = max(each.t for each in found) - START_S
    assert 65 < last_s < 75
    assert f"after {last_s:.1f} s, which went on to 149.0 s or more" in notes


def test_a_cut_that_leaves_nothing_says_so(files):
    with pytest.raises(
        InputError, match=r"is cut off or damaged: [\d,]+ of its 900 bytes .* no message is left"
    ):
        read_log(files.write(recorded("ZSTD", True, 1 << 20)[:900]))
