"""Properties that hold for any message. An exception that the decoder's catch-all handler reports also fails them."""

import json
import math
import random
from itertools import product

import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from schemas.sample import NUMERIC_SIGNALS, PIN_SIGNALS, SIGNALS, SWITCH_SIGNALS, Sample, check_device_id
from service.parsing.messages import DIALECTS, PayloadLimits
from service.parsing.messages.inputs import DecodedInput, Rejection, Telemetry
from service.parsing.messages.message import RoutedMessage
from service.parsing.messages.native import read_canonical, read_tolerant
from service.parsing.messages.topics import TopicPattern, merge_overlapping_filters
from tests.support.messages import examples
from tests.support.messages.decoding import NOW, build_decoder, encode_payload

seeded_settings = settings(derandomize=True, deadline=None, max_examples=300)

MAPPINGS = [
    {"topic": "a/{device}", "within": "log", "device_path": "id", "fields": {"v_bat": {"path": "0", "scale": 1e9}}},
    {"topic": "b/{device}/{field}", "fields": {"chrg": {"path": "x.v", "invert": True}}},
    {"topic": "c/{device}", "timezone": "Europe/Berlin", "fields": {"stdby": {"default": 0}}},
    {"topic": "d", "format": "senml"},
]
DECODER = build_decoder(DIALECTS, MAPPINGS)
SEEDS = [
    ("chargers/shed/telemetry", [{"ts": "2026-06-01T11:00:00Z", **examples.CHARGING}, {"ts": NOW, "ce": 1}]),
    ("chargers/shed/telemetry", examples.SENML[1]),
    ("chargers/shed/status", "online"),
    ("chargers/shed/board", {"chip": "tp4056", "r_prog": 1200, "tags": ["a"], "name": "Shed", "ntc": True}),
    ("a/x", {"id": "shed", "log": [1, 2]}),
    ("b/shed/x", {"v": 1}),
    ("c/shed", {"ts": "2026-06-01T11:00:00", "in": {"v_bat": 4}}),
    ("d", examples.SENML[1]),
    *examples.ESPHOME,
    examples.TASMOTA,
    examples.TTN,
    examples.CHIRPSTACK,
    examples.SENML,
]
EDGE_VALUES = [
    None,
    True,
    0,
    -1,
    1e308,
    -1e308,
    10**400,
    -(10**90),
    math.nan,
    "",
    "on",
    "\0",
    "\ud800",
    "²",
    "1e999",
    [],
    {},
]
EDGE_VALUES += ["0001-01-01T00:00:00+23:59", "0001-01-01T00:00:00", "9999-12-31T23:59:59-23:59", [[1]], {"value": {}}]
KEYS = ["ts", *SIGNALS, "V_BAT", "vprog", "n", "bn", "v", "vb", "t", "bt", "u", "bv", "bver", "log", "id", "\ud800_"]


def check_decoding(topic, payload, retained=False):
    decoded = DECODER.decode(topic, payload, NOW, retained)
    for part in decoded:
        if isinstance(part, Rejection):
            assert "as a bug" not in part.reason, (topic, payload)
            assert part.reason.isprintable()
            assert len(part.reason) < 500
            continue
        assert isinstance(part, DecodedInput)
        check_device_id(part.device)
        msgspec.json.encode(part)
        if isinstance(part, Telemetry):
            assert part.samples
            for sample in part.samples:
                assert 0 < sample.ts <= NOW + 300
                assert msgspec.json.decode(msgspec.json.encode(sample), type=Sample) == sample
                assert all(type(getattr(sample, name)) in (float, type(None)) for name in NUMERIC_SIGNALS)


def mutate_value(node, rng):
    if rng.random() < 0.1:
        return rng.choice(EDGE_VALUES)
    if isinstance(node, dict):
        extra = {rng.choice(KEYS): rng.choice(EDGE_VALUES)} if rng.random() < 0.3 else {}
        return {key: mutate_value(value, rng) for key, value in node.items()} | extra
    return [mutate_value(item, rng) for item in node] if isinstance(node, list) else node


def test_mutated_values_do_not_crash_the_decoder():
    rng = random.Random(1)
    for (topic, payload), _ in product(SEEDS, range(500)):
        check_decoding(topic, json.dumps(mutate_value(payload, rng)).encode(), rng.random() < 0.2)


def test_mutated_bytes_do_not_crash_the_decoder():
    rng = random.Random(2)
    for (topic, payload), _ in product(SEEDS, range(500)):
        data = bytearray(encode_payload(payload))
        for _ in range(rng.randint(1, 3)):
            offset = rng.randint(0, len(data))
            data[offset : offset + rng.choice([0, 1, 5, 1000])] = rng.choice(
                [rng.randbytes(1), b"nan", b'"', b"\\", b""]
            )
        check_decoding(topic, bytes(data))


@seeded_settings
@given(st.sampled_from([topic for topic, _ in SEEDS]) | st.text(), st.binary(), st.booleans())
def test_arbitrary_bytes_and_topics_do_not_crash_the_decoder(topic, payload, retained):
    check_decoding(topic, payload, retained)


CANONICAL_SAMPLES = st.fixed_dictionaries(
    {"v_bat": st.floats(-1e9, 1e9) | st.integers(0, 5000)},
    optional={
        "ts": st.floats(0, 2e12) | st.integers(0, 2 * 10**12) | st.datetimes().map(str) | st.none(),
        **dict.fromkeys(NUMERIC_SIGNALS[1:], st.floats(-50, 50) | st.none()),
        **dict.fromkeys(PIN_SIGNALS + SWITCH_SIGNALS, st.sampled_from([0, 1, True, False, None])),
    },
)


def decode_with_both_paths(document):
    message = RoutedMessage("shed", "", encode_payload(document), NOW, retained=False)
    return read_canonical(PayloadLimits(), message), read_tolerant(PayloadLimits(), message)


@seeded_settings
@given(CANONICAL_SAMPLES | st.lists(CANONICAL_SAMPLES, min_size=1, max_size=3))
def test_fast_and_tolerant_paths_agree_on_canonical_samples(document):
    fast_result, tolerant_result = decode_with_both_paths(document)
    assert repr(fast_result) == repr(tolerant_result)


@seeded_settings
@given(
    CANONICAL_SAMPLES, st.dictionaries(st.sampled_from(KEYS), st.sampled_from([*EDGE_VALUES, 1.0, "3.9"]), max_size=2)
)
def test_fast_path_returns_none_or_the_tolerant_result(canonical, extra_fields):
    fast_result, tolerant_result = decode_with_both_paths(canonical | extra_fields)
    assert fast_result is None or repr(fast_result) == repr(tolerant_result)


@seeded_settings
@given(CANONICAL_SAMPLES, st.sets(st.sampled_from(["ts", *SIGNALS])), st.sampled_from([str.upper, str.title]))
def test_key_case_does_not_change_the_result(canonical, changed_keys, change_case):
    mixed_case_sample = {change_case(key) if key in changed_keys else key: value for key, value in canonical.items()}
    assert (
        DECODER.decode("chargers/shed/telemetry", encode_payload(mixed_case_sample), NOW, False)
        == decode_with_both_paths(canonical)[0]
    )


FILTERS = st.tuples(st.lists(st.sampled_from("ab+"), max_size=3), st.sampled_from("ab+#")).map(
    lambda parts: "/".join([*parts[0], parts[1]])
)
TOPICS = ["/".join(levels) for depth in range(1, 5) for levels in product("abc", repeat=depth)]


@settings(seeded_settings, max_examples=100)
@given(st.lists(FILTERS, max_size=5))
def test_requested_topic_matches_exactly_one_subscription(filters):
    subscriptions = merge_overlapping_filters(filters)
    patterns = [TopicPattern(text) for text in filters]
    for topic in TOPICS:
        expected = [topic_matches_sub(text, topic) for text in filters]
        assert [pattern.match(topic) is not None for pattern in patterns] == expected
        assert any(expected) <= sum(topic_matches_sub(text, topic) for text in subscriptions) <= 1
