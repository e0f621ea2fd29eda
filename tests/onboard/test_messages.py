import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gkcm.core.errors import InputError
from gkcm.core.measurements import Odometry, Outcome, Range
from gkcm.onboard.messages import (
    INPUTS,
    OUTPUTS,
    BeaconHealth,
    InputHealth,
    PublishedVerdict,
    Stamp,
    encode,
    input_frames,
)

PAGE = Path(__file__).parents[2] / "docs/messages.md"


def test_required_fields_are_enough_and_unknown_ones_are_ignored():
    assert INPUTS["odometry"].decode(b'{"t":1,"x":2,"y":3,"yaw":4,"roll":[0]}') == Odometry(1, 2, 3, 4)
    assert INPUTS["range"].decode(b'{"t": 1, "beacon": "b", "range_m": 2}\0') == Range(1, "b", 2)


@pytest.mark.parametrize(
    ("spelling", "number"),
    [("NaN", math.nan), ("null", math.nan), ("Infinity", math.inf), ("-1e999", -math.inf)],
)
def test_numbers_that_json_lacks_are_read(spelling, number):
    heard = INPUTS["range"].decode(f'{{"t": 1, "beacon": "b", "range_m": {spelling}}}'.encode())
    assert repr(heard) == repr(Range(1.0, "b", number))


def test_a_malformed_message_names_its_field():
    with pytest.raises(InputError, match=r"malformed `range` message: .*beacon"):
        INPUTS["range"].decode(b'{"t": 1, "beacon": 2, "range_m": 2}')


def test_a_stamp_joins_the_messages_own_fields():
    topic, payload = input_frames(Range(1, "b", 2), Stamp("modem", 7))
    assert topic == b"range"
    assert json.loads(payload) == {"t": 1, "beacon": "b", "range_m": 2, "sender": "modem", "sender_seq": 7}


@given(st.sampled_from(sorted(INPUTS)), st.binary())
def test_no_bytes_raise_anything_but_an_input_error(topic, payload):
    with pytest.raises(InputError):
        INPUTS[topic].decode(payload)


def test_the_docs_name_every_topic_and_field():
    named = set(re.findall(r"`(\w+)`", re.sub(r"```.*?```", "", PAGE.read_text(), flags=re.DOTALL)))
    types = [topic.type for topic in (*INPUTS.values(), *OUTPUTS.values())] + [
        BeaconHealth,
        InputHealth,
        Stamp,
    ]
    assert {*INPUTS, *OUTPUTS, *(name for kind in types for name in kind.__struct_fields__)} - named == set()


def test_a_published_verdict_takes_its_arguments_in_the_released_order():
    verdict = PublishedVerdict(0, 0, 1.0, "b", 2.0, Outcome.RETRACTED, "why", 3.0, *[None] * 6, "run", 4)
    assert (verdict.session, verdict.next_inlier, verdict.probability) == ("run", 4, None)


def test_a_numpy_scalar_in_a_field_is_written_as_the_plain_value():
    pose = Odometry(np.int64(1), np.float64(2.5), np.float32(3), 4.0, valid=np.int64(2) < 0)
    assert encode(pose) == encode(Odometry(1, 2.5, 3.0, 4.0, valid=False))
    with pytest.raises(TypeError, match="cannot hold a complex"):
        encode(Odometry(1, 2j, 3, 4))
