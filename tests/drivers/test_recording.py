import pytest

from gkcm.drivers.recording import decode, split_stamp
from support.devices import listener_for


@pytest.mark.parametrize(
    ("prefix", "t"),
    [
        (b"1970-01-01T00:01:00.5Z ", 60.5),
        (b"1970/01/01 01:01:00+01:00\t", 60.0),
        (b"[1970-01-01 00:01:00,25] ", 60.25),
        (b"12.5,", 12.5),
        (b"12: ", 12.0),
        (b"", None),
    ],
)
def test_a_loggers_time_is_split_off(prefix, t):
    assert split_stamp(prefix + b"$HEHDT,1,T\n") == (t, b"$HEHDT,1,T\n")


@pytest.mark.parametrize("line", [b"825\r\n", b"0009.996,M\r\n", b"1970-13-01T00:00:00 $X\n"])
def test_what_only_resembles_a_time_is_left_alone(line):
    assert split_stamp(line) == (None, line)


def test_events_carry_their_line_and_the_end_of_the_file_finishes_the_last():
    lines = [b"#R002T16000\n", b"5.0 #U64\n", b"7.0 #R003T16000"]
    found = [(each.line, each.timed, each.event.t) for each in decode(lines, listener_for("delphis"))]
    assert found == [(1, False, -0.5), (3, True, 7.0), (3, True, 6.5)]
