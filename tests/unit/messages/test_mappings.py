from pathlib import Path

import msgspec
import pytest

from schemas.sample import Sample
from service.parsing.messages.inputs import Fragment, Presence, Telemetry
from service.runtime.settings import Settings, load_settings
from tests.support.messages.decoding import (
    NOW,
    build_decoder,
    decode_message,
    decode_rejection_reason,
    decode_single_sample,
    encode_payload,
)


def build_mapping_settings(**mapping_options):
    return {"topic": "site/shed", "mappings": [{"topic": "site/{device}", **mapping_options}]}


@pytest.mark.parametrize(
    ("topic", "payload", "expected"),
    [
        (
            "garden/pond/power",
            {"time": NOW, "battery": {"mv": 3912}, "adc": [17, 1239], "pins": {"charging": 1}},
            Telemetry("pond", [Sample(NOW, v_bat=3.912, v_prog=0.998634, chrg=True)]),
        ),
        ("barn/north/battery", "3.91", Fragment("north", {"v_bat": 3.91}, False)),
        ("barn/north/chrg", "0", Fragment("north", {"chrg": True}, False)),
        (
            "tele/porch/SENSOR",
            {"Time": "2026-06-01T12:00:00Z", "Switch1": "OFF", "Switch2": {"Action": "ON"}, "ANALOG": {"A0": 800}},
            Telemetry("porch", [Sample(NOW, v_bat=3.904, chrg=True, stdby=False)]),
        ),
    ],
)
def test_example_mappings_decode_their_payloads(topic, payload, expected):
    settings = load_settings(Path(__file__).parents[3] / "examples/mappings.toml")
    assert settings.create_decoder().decode(topic, encode_payload(payload), NOW, False) == [expected]


def test_a_number_is_scaled_and_then_offset():
    fields = {"t_bat": {"path": "T", "scale": 0.1, "offset": -40}, "VBAT": {"scale": 0.001}}
    sample = decode_single_sample({"t": "650", "v_bat": 3912}, **build_mapping_settings(fields=fields))
    assert (sample.t_bat, sample.v_bat) == (25, 3.912)


def test_mapped_key_is_not_also_read_under_its_own_name():
    sample = decode_single_sample({"vcc": 3.9, "adc": {"vcc": 5}}, **build_mapping_settings(fields={"v_bat": "vcc"}))
    assert (sample.v_bat, sample.v_cc) == (3.9, 5)
    assert decode_single_sample({"vcc": 3.9}, **build_mapping_settings(fields={"v_bat": "vcc"})).v_cc is None


def test_within_selects_sample_array_with_shared_envelope():
    payload = {"node": {"id": 17}, "log": [{"at": NOW - 9, "v_bat": 3.8}, {"at": NOW - 8, "v_bat": 3.9}]}
    decoded = decode_message(
        payload, **build_mapping_settings(within="log", device_path="node.id", fields={"ts": "at"})
    )
    assert decoded == [Telemetry("17", [Sample(NOW - 9, v_bat=3.8), Sample(NOW - 8, v_bat=3.9)])]


def test_array_is_one_sample_if_paths_are_indexes():
    sample = decode_single_sample([3.9, 0], **build_mapping_settings(fields={"v_bat": "0", "chrg": "1", "stdby": "2"}))
    assert sample == Sample(NOW, v_bat=3.9, chrg=True, ts_from_arrival=True)


def test_an_empty_path_is_the_whole_payload():
    assert decode_single_sample("3.9\n", **build_mapping_settings(fields={"v_bat": ""})).v_bat == 3.9
    assert decode_message("3.9", **build_mapping_settings(fields={"v_bat": ""}, partial=True)) == [
        Fragment("shed", {"v_bat": 3.9}, False)
    ]


def test_default_fills_omitted_field_but_creates_no_sample():
    settings = build_mapping_settings(fields={"chrg": {"default": 0}})
    assert decode_single_sample({"v_bat": 4}, **settings).chrg is True
    assert decode_single_sample({"v_bat": 4, "chrg": 1}, **settings).chrg is False
    assert decode_message({"humidity": 40}, **settings) == []


def test_local_time_is_used_only_with_timezone():
    payload = {"ts": "2026-06-01T13:00:00", "v_bat": 4}
    assert decode_single_sample(payload, **build_mapping_settings()).ts_from_arrival
    assert decode_single_sample(payload, **build_mapping_settings(timezone="Europe/Berlin")).ts == NOW - 3600


def test_the_device_may_be_part_of_a_level():
    assert decode_message("offline", "node-7/lwt", mappings=[{"topic": "node-{device}/lwt", "format": "status"}]) == [
        Presence("7", False, registers_device=False)
    ]


def test_missing_device_id_is_rejected():
    assert "no device id at 'id'" in decode_rejection_reason(
        {"v_bat": 4}, "all", mappings=[{"topic": "all", "device_path": "id"}]
    )


def test_payload_limits_apply_to_mappings():
    assert "limits.array_samples" in decode_rejection_reason(
        [{"v_bat": 4}] * 3, **build_mapping_settings(), limits={"array_samples": 2}
    )
    assert "limits.payload_bytes" in decode_rejection_reason(
        {"v_bat": 4}, **build_mapping_settings(), limits={"payload_bytes": 5}
    )
    assert "limits.nesting" in decode_rejection_reason(
        {"a": {"b": {"v_bat": 4}}}, **build_mapping_settings(), limits={"nesting": 2}
    )


def test_first_matching_reader_with_a_result_is_used():
    settings = {"mappings": [{"topic": "+/{device}/#", "within": "data"}]}
    assert decode_single_sample({"v_bat": 3, "data": {"v_bat": 4}}, **settings).v_bat == 4
    assert decode_single_sample({"v_bat": 3}, **settings).v_bat == 3
    assert build_decoder(**settings).subscriptions == ["+/+/#"]


@pytest.mark.parametrize("topic", ["site/out/status", "site/out/shed/state", "site/out/shed/alerts/input_lost"])
def test_service_output_topics_are_ignored(topic):
    settings = {"prefix": "site", "twin_prefix": "site/out", "mappings": [{"topic": "site/out/{device}/#"}]}
    assert decode_message({"readings": {"v_bat": 4}}, topic, **settings) == []


def test_home_assistant_topics_are_ignored_under_any_prefix():
    settings = Settings(dialect=["esphome"], home_assistant_prefix="ha")
    assert settings.create_decoder().decode("ha/sensor/v_bat/state", b"4", 1.8e9, False) == []
    assert settings.create_decoder().decode("shed/sensor/v_bat/state", b"4", 1.8e9, False)


def test_mapping_can_match_home_assistant_topics_explicitly():
    mappings = [{"topic": "homeassistant/sensor/{device}/state"}]
    assert decode_single_sample({"v_bat": 4}, "homeassistant/sensor/shed/state", mappings=mappings).v_bat == 4


@pytest.mark.parametrize(
    ("mapping_options", "cause"),
    [
        ({"topic": "site/+"}, "needs {device}"),
        ({"topic": "site/{id}"}, "only {device} and {field}"),
        ({"topic": "{device}/{device}"}, "only once"),
        ({"topic": "#/{device}"}, "only as the last"),
        ({"topic": "$share/g/{device}"}, "does not start with $"),
        ({"fields": {"v_batt": "a"}}, "did you mean 'v_bat'"),
        ({"fields": {"v_bat": {"invert": True}}}, "scale = -1"),
        ({"fields": {"chrg": {"scale": 2}}}, "cannot scale"),
        ({"fields": {"chrg": {"default": 2}}}, "chrg must be"),
        ({"fields": {"v_bat": {"scale": float("nan")}}}, "scale"),
        ({"timezone": "Mars/Olympus"}, "timezone"),
        ({"device": "my shed"}, "device id"),
        ({"format": "status", "within": "a"}, "takes only"),
    ],
)
def test_invalid_mapping_error_names_the_cause(mapping_options, cause):
    with pytest.raises(msgspec.ValidationError) as error:
        build_decoder(mappings=[{"topic": "site/{device}"} | mapping_options])
    assert cause in str(error.value)
