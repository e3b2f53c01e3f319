import pytest

from schemas.errors import InputError
from schemas.sample import Sample
from service.parsing.messages import DIALECTS
from service.parsing.messages.inputs import Fragment, Presence, Telemetry
from tests.support.messages.decoding import (
    NOW,
    build_decoder,
    decode_message,
    decode_rejection_reason,
    decode_single_sample,
)
from tests.support.messages.examples import CHARGING, CHIRPSTACK, SENML, TASMOTA, TTN

ALL_DIALECTS = {"dialects": DIALECTS}


@pytest.mark.parametrize(
    ("entity", "payload", "values"),
    [
        ("sensor/v_bat", "3.912", {"v_bat": 3.912}),
        ("sensor/shed_vbat", "3.912", {"v_bat": 3.912}),
        ("sensor/v_prog", "nan", {"v_prog": None}),
        ("sensor/v_prog", "None", {"v_prog": None}),
        ("binary_sensor/chrg", "ON", {"chrg": True}),
        ("binary_sensor/stdby", "OFF", {"stdby": False}),
        ("switch/ce", "ON", {"ce": True}),
    ],
)
def test_esphome_entity_with_field_name_gives_a_fragment(entity, payload, values):
    assert decode_message(payload, f"shed/{entity}/state", **ALL_DIALECTS) == [Fragment("shed", values, False)]
    assert decode_message(payload, f"shed/{entity}/state", retained=True, **ALL_DIALECTS) == [
        Fragment("shed", values, True)
    ]


def test_dialect_status_does_not_register_a_device():
    assert decode_message("offline", "shed/status", **ALL_DIALECTS) == [Presence("shed", False, registers_device=False)]
    assert decode_message("Online", "tele/shed/LWT", **ALL_DIALECTS) == [Presence("shed", True, registers_device=False)]


@pytest.mark.parametrize(
    ("topic", "payload"),
    [
        ("kitchen/sensor/humidity/state", "55"),
        ("my kitchen/sensor/weather/state", "{cloudy"),
        ("kitchen/sensor/ts/state", "12"),
        ("printer/status", '{"paper": "out"}'),
        ("my printer/status", "online"),
        ("tele/plug/SENSOR", {"Time": "soon", "ENERGY": {"Voltage": 230, "Current": 0.4}}),
        ("tele/plug/SENSOR", '{"Time": "2026-06-01T12:00:00", "ENER'),
        ("v3/app@ttn/devices/door/up", {"end_device_ids": {"device_id": "door"}, "uplink_message": {"f_port": 1}}),
        ("application/1/device/0102/event/up", {"object": {"open": True}}),
        ("application/1/device/0102/event/up", b"\n\x24\xff\x00protobuf"),
        ("chargers/room/senml", [{"n": "humidity", "u": "%RH", "v": 40}]),
        ("twins/status", "online"),
        ("twins/sensor/v_bat/state", "4"),
        ("homeassistant/status", "online"),
        ("homeassistant/sensor/v_bat/state", "4"),
    ],
)
def test_unrelated_messages_are_ignored(topic, payload):
    assert decode_message(payload, topic, **ALL_DIALECTS) == []


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        ("shed/sensor/v_bat/state", "full", "v_bat must be a number"),
        ("my shed/sensor/v_bat/state", "4", "device id"),
        ("tele/shed/SENSOR", '{"ANALOG": {"v_bat": 3.', "stops before its end"),
        ("chargers/shed/senml", '[{"n": "shed:v_bat", "v": 3.', "stops before its end"),
        ("chargers/shed/senml", {"n": "v_bat", "v": 3.9}, "is an array"),
    ],
)
def test_invalid_message_with_signal_names_is_rejected(topic, payload, cause):
    assert cause in decode_rejection_reason(payload, topic, **ALL_DIALECTS)


def test_tasmota_time_is_used_only_with_a_zone():
    topic, payload = TASMOTA
    assert decode_message(payload, topic, **ALL_DIALECTS) == [
        Telemetry("tas", [Sample(NOW, **CHARGING, ts_from_arrival=True)])
    ]
    assert decode_single_sample(payload | {"Time": "2026-06-01T12:59:00+01:00"}, topic, **ALL_DIALECTS) == Sample(
        NOW - 60, **CHARGING
    )


@pytest.mark.parametrize(("message", "device"), [(TTN, "lora-1"), (CHIRPSTACK, "0101010101010101"), (SENML, "sen")])
def test_envelope_supplies_device_time_and_readings(message, device):
    topic, payload = message
    assert decode_message(payload, topic, **ALL_DIALECTS) == [Telemetry(device, [Sample(NOW - 59.5, **CHARGING)])]


def test_lorawan_device_time_is_preferred_if_plausible():
    topic, payload = CHIRPSTACK
    assert (
        decode_single_sample(payload | {"object": {"ts": NOW - 600, "v_bat": 4}}, topic, **ALL_DIALECTS).ts == NOW - 600
    )
    assert decode_single_sample(payload | {"object": {"ts": 600, "v_bat": 4}}, topic, **ALL_DIALECTS).ts == NOW - 59.5


def test_senml_base_fields_carry_over_until_replaced():
    pack = [
        {"bn": "urn:dev:mac:0024befffe804ff1:", "bt": NOW - 60, "bu": "mV", "bv": 3900},
        {"n": "v_bat", "v": 12, "t": 30},
        {"n": "v_bat", "v": 2},
        {"n": "t_bat", "u": "K", "bv": 0, "v": 298.15},
        {"n": "i_bat", "u": "mA", "v": 500},
    ]
    (telemetry,) = decode_message(pack, "chargers/shed/senml", **ALL_DIALECTS)
    assert telemetry.samples == [Sample(NOW - 60, v_bat=3.902, t_bat=25, i_bat=0.5), Sample(NOW - 30, v_bat=3.912)]


def test_a_small_senml_time_is_relative_to_now():
    pack = [{"bn": "shed/v_bat", "v": 3.9}, {"t": -60, "v": 3.8}]
    (telemetry,) = decode_message(pack, "chargers/shed/senml", **ALL_DIALECTS)
    assert [(sample.ts, sample.v_bat) for sample in telemetry.samples] == [(NOW - 60, 3.8), (NOW, 3.9)]
    assert decode_message(pack, "chargers/shed/senml", retained=True, **ALL_DIALECTS) == []


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ({"n": "v_prog", "u": "%", "v": 40}, "V or mV"),
        ({"n": "v_prog", "v": 1, "secret_": 1}, "must be understood"),
        ({"n": "v_prog", "v": 1, "bver": 11}, "version"),
        ({"n": "v_prog", "v": 1, "t": "noon"}, "must be a number"),
        ({"bn": "other:", "n": "v_bat", "v": 3.1}, "two values"),
    ],
)
def test_invalid_senml_record_keeps_other_records(record, cause):
    telemetry, rejection = decode_message([{"n": "v_bat", "v": 3.9}, record], "chargers/shed/senml", **ALL_DIALECTS)
    assert telemetry.samples == [Sample(NOW, v_bat=3.9, ts_from_arrival=True)]
    assert cause in rejection.reason


def test_senml_dialect_accepts_packs_and_samples_on_telemetry_topic():
    assert decode_single_sample(SENML[1], **ALL_DIALECTS) == Sample(NOW - 59.5, **CHARGING)
    assert decode_single_sample([{"n": 17, "v_bat": 4}], **ALL_DIALECTS).v_bat == 4
    assert decode_message([{"n": "v_bat", "v": 4}], retained=True, **ALL_DIALECTS) == []
    assert "None of the keys" in decode_rejection_reason([{"n": "humidity", "v": 4}], **ALL_DIALECTS)


def test_senml_names_identify_devices_if_topic_does_not():
    pack = [{"bn": "site/a/", "n": "v_bat", "v": 3.9}, {"bn": "b:", "n": "v_bat", "v": 3.8}]
    decoded = decode_message(pack, "gateway/out", mappings=[{"topic": "gateway/out", "format": "senml"}])
    assert {part.device: part.samples[0].v_bat for part in decoded} == {"site:a": 3.9, "b": 3.8}


def test_dialect_subscriptions_do_not_overlap():
    separate_filters = {topic for name in DIALECTS for topic in build_decoder([name]).subscriptions}
    assert sorted(build_decoder(DIALECTS).subscriptions) == sorted(separate_filters)


def test_unknown_dialect_error_suggests_closest_name():
    with pytest.raises(InputError, match="did you mean 'tasmota'"):
        build_decoder(dialects=["tasmotta"])
