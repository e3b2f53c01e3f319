"""Payloads that exceed a limit are rejected before they are parsed."""

import json
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import InputError
from schemas.sample import SIGNALS
from service.parsing.messages import PayloadLimits
from service.parsing.messages.json_structure import check_json_limits
from tests.support.messages.decoding import NOW, decode_message, decode_rejection_reason, decode_single_sample

EMPTY_OBJECT_ARRAY = b"[" + b"{}," * 2_700_000 + b"{}]"
TEXT = st.text('[]{},"\\a', max_size=6)
DOCUMENTS = st.recursive(
    TEXT | st.integers(), lambda children: st.lists(children) | st.dictionaries(TEXT, children), max_leaves=8
)


def measure_depth(value):
    children = value.values() if isinstance(value, dict) else value
    return 1 + max(map(measure_depth, children), default=0) if isinstance(value, dict | list) else 0


def is_within_limits(document, **limits):
    try:
        check_json_limits(json.dumps(document).encode(), PayloadLimits(**limits))
    except InputError:
        return False
    return True


@given(st.lists(DOCUMENTS, min_size=1, max_size=4))
def test_measured_depth_and_length_match_the_parsed_document(document):
    assert is_within_limits(document, nesting=measure_depth(document), array_samples=len(document))
    assert not is_within_limits(document, nesting=measure_depth(document) - 1)
    assert not is_within_limits(document, nesting=200, array_samples=len(document) - 1)


def test_brackets_in_a_long_string_are_not_counted():
    assert decode_single_sample({"log": "[{," * 100_000, "v_bat": 3.9, "more": [[]]}).v_bat == 3.9


@pytest.mark.parametrize(
    ("payload", "limit"),
    [(EMPTY_OBJECT_ARRAY, "array_samples"), (b'{"a":' + EMPTY_OBJECT_ARRAY + b"}", "payload_bytes")],
    ids=["outermost", "inside"],
)
def test_millions_of_empty_objects_are_rejected_with_bounded_memory(payload, limit):
    tracemalloc.start()
    try:
        assert f"limits.{limit}" in decode_rejection_reason(payload)
        assert tracemalloc.get_traced_memory()[1] < 3 * len(payload)
    finally:
        tracemalloc.stop()


def test_a_senml_pack_may_have_more_records_than_samples():
    pack = [{"n": name, "t": NOW - minute * 60, "v": 1} for minute in range(5) for name in SIGNALS]
    (telemetry,) = decode_message(pack, "chargers/shed/senml", dialects=["senml"], limits={"array_samples": 5})
    assert len(telemetry.samples) == 5


def test_senml_secondary_units_are_accepted_and_unknown_features_rejected():
    def build_pack(version):
        return [{"bver": version, "n": "v_bat", "u": "mV", "v": 3912}], "chargers/shed/senml"

    assert decode_single_sample(*build_pack(26), dialects=["senml"]).v_bat == 3.912
    assert "version 42 has features" in decode_rejection_reason(*build_pack(42), dialects=["senml"])


@pytest.mark.parametrize("topic_suffix", ["telemetry", "board", "senml"])
@pytest.mark.parametrize("device", [".", ".."])
def test_dot_segment_device_id_is_rejected(device, topic_suffix):
    payload = [{"n": "v_bat", "v": 3.9}] if topic_suffix == "senml" else {"v_bat": 3.9}
    assert "cannot be part of a URL" in decode_rejection_reason(
        payload, f"chargers/{device}/{topic_suffix}", dialects=["senml"]
    )


@pytest.mark.parametrize("device", ["...", ".a", "..-", "a.."])
def test_other_ids_with_dots_are_accepted(device):
    assert decode_message({"v_bat": 3.9}, f"chargers/{device}/telemetry")[0].device == device
