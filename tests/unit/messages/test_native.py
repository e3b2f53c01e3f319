import pytest

from schemas.sample import Sample
from service.parsing.messages.inputs import BoardReport, Presence, Telemetry
from tests.support.messages.decoding import NOW, decode_message, decode_rejection_reason, decode_single_sample

TELEMETRY = "chargers/shed/telemetry"
STATUS, BOARD = "chargers/shed/status", "chargers/shed/board"


def test_canonical_sample_is_decoded():
    value = '{"ts": "2026-06-01T12:00:00Z", "v_bat": 3.912, "v_prog": 0.998, "chrg": 0, "stdby": 1}'
    assert decode_message(value) == [Telemetry("shed", [Sample(NOW, 3.912, 0.998, chrg=True, stdby=False)])]


@pytest.mark.parametrize("pin", ["chrg", "stdby"])
def test_pin_levels_are_active_low_and_booleans_mean_asserted(pin):
    for asserted, spellings in {
        True: [0, 0.0, "0", "low", "LOW", True, "true", "on", "ON"],
        False: [1, 1.0, "1", "high", False, "False", "off", " OFF "],
    }.items():
        for value in spellings:
            assert getattr(decode_single_sample({"v_bat": 4, pin: value}), pin) is asserted, value


@pytest.mark.parametrize("switch", ["powered", "ce"])
def test_switches_are_active_high(switch):
    for is_on, spellings in {True: [1, "1", True, "high", "on"], False: [0, "0", False, "low", "off"]}.items():
        for value in spellings:
            assert getattr(decode_single_sample({"v_bat": 4, switch: value}), switch) is is_on, value


@pytest.mark.parametrize(
    "payload",
    [
        b'{"v_bat": "3.9"}',
        b'{"V_BAT": 3.9}',
        b'{"vbat": " 3.90 "}',
        b'{"vBat": 39e-1, "rssi": -70, "extra": {"v_prog": 1}}',
        b'{"v_bat": 3.9}\0',
        b'{"v_bat": 3.9}\r\n',
        b'{"v_bat": 3.9}\0left over in the buffer\xff',
        b'\xef\xbb\xbf{"v_bat": 3.9}',
        b'{"v_bat": 3.9, "v_prog": nan, "v_cc": -nan, "t_bat": NaN, "t_amb": -Infinity, "v_bp": ovf, "ce": None}',
        b'{"v_bat": 3.9, "v_prog": "nan", "chrg": null, "v_cc": "", "t_bat": 1e999}',
        b'{"v_bat": 3.9, "vbat": null}',
        b'{"v_bat": 3.9, "place": "K\xf6ln, nan \\" inf"}',
        b'{"v_bat": 3.9, "count": ' + b"9" * 5000 + b"}",
    ],
)
def test_firmware_formatting_errors_are_tolerated(payload):
    assert decode_single_sample(payload) == Sample(NOW, v_bat=3.9, ts_from_arrival=True)


@pytest.mark.parametrize(
    ("value", "ts"),
    [
        (NOW - 60, NOW - 60),
        (int(NOW) * 1000 - 250, NOW - 0.25),
        (str(int(NOW)), NOW),
        ("2026-06-01T14:00:00+02:00", NOW),
        ("2026-06-01 11:00:00", NOW - 3600),
        ("2026-06-01t12:00:00.123456789z", NOW + 0.123456),
        (NOW + 0.12345678, NOW + 0.123457),
        ("2015-01-01T00:00:00Z", 1_420_070_400),
        (NOW + 120, NOW + 120),
    ],
)
def test_a_plausible_time_is_kept_to_the_microsecond(value, ts):
    assert decode_single_sample({"ts": value, "v_bat": 4}) == Sample(ts, v_bat=4)


@pytest.mark.parametrize(
    "value",
    [None, "", 0, -1, 86_400, 833_000_000, "1970-01-01T00:00:12", "2000-01-01T00:05:00Z", NOW + 3600, 10**400, 1e300],
)
def test_implausible_time_is_replaced_by_arrival_time(value):
    assert decode_single_sample({"ts": value, "v_bat": 4}) == Sample(NOW, v_bat=4, ts_from_arrival=True)


def test_far_future_date_is_not_parsed_as_milliseconds():
    assert decode_single_sample({"ts": "9999-12-31T00:00:00Z", "v_bat": 4}).ts_from_arrival


@pytest.mark.parametrize(
    ("name", "value"),
    [("v_prog", "1,0"), ("v_prog", True), ("v_cc", [5]), ("v_cc", 1e30), ("chrg", 2), ("ce", "maybe"), ("ts", "noon")],
)
def test_invalid_field_is_reported_and_other_fields_are_kept(name, value):
    telemetry, rejection = decode_message({"v_bat": 3.9, name: value})
    assert telemetry.samples == [Sample(NOW, v_bat=3.9, ts_from_arrival=True)]
    assert rejection.reason.startswith(name)


def test_invalid_array_items_give_one_rejection_and_others_are_kept():
    telemetry, rejection = decode_message(
        [{"ts": NOW - 2, "v_bat": 3.8}, 7, {"v_bat": "x"}, {"ts": NOW - 3, "v_bat": 3.9}]
    )
    assert telemetry.samples == [Sample(NOW - 2, v_bat=3.8), Sample(NOW - 3, v_bat=3.9)]
    assert rejection.reason.startswith("Sample 2: ")
    assert "2 such problems" in rejection.reason


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        ({"battery": 3.9}, "None of the keys ['battery']"),
        ({"ts": NOW}, "None of the keys"),
        ({}, "None of the keys"),
        ("3.9", "is an object"),
        ("v_bat=3.9", "not JSON"),
        ('{"v_bat": 3.9, "v_pr', "stops before its end"),
        ('{"v_bat": 3.9}'.encode("utf-16"), "binary"),
        (b"\0\x01\x02", "binary"),
    ],
)
def test_rejection_names_its_cause(payload, cause):
    assert cause in decode_rejection_reason(payload)


@pytest.mark.parametrize(
    ("topic", "payload", "expected"),
    [
        (TELEMETRY, {"battery": 3.9}, True),
        (TELEMETRY, {}, True),
        (BOARD, {"colour": "red"}, True),
        (TELEMETRY, [{"battery": 3.9}], False),
        (TELEMETRY, {"ts": "noon", "battery": 3.9}, False),
        (TELEMETRY, {"v_bat": "x"}, False),
        (BOARD, {"r_prog": -1}, False),
    ],
)
def test_rejection_flags_an_object_without_known_keys(topic, payload, expected):
    (rejection,) = decode_message(payload, topic)
    assert rejection.has_no_known_keys is expected


def test_sample_with_only_failed_readings_is_kept():
    assert decode_single_sample('{"v_bat": nan}') == Sample(NOW, ts_from_arrival=True)


def test_millivolt_value_is_accepted_for_board_correction():
    assert decode_single_sample({"v_bat": 3912}).v_bat == 3912


@pytest.mark.parametrize("device", ["", "my shed", "x" * 65, "schüppen", "a\n"])
def test_invalid_device_id_is_rejected(device):
    assert "device id" in decode_rejection_reason({"v_bat": 4}, f"chargers/{device}/telemetry")


def test_retained_sample_requires_a_plausible_timestamp():
    assert decode_message({"v_bat": 4}, retained=True) == []
    assert decode_message({"ts": 12, "v_bat": 4}, retained=True) == []
    assert decode_single_sample({"ts": NOW - 5, "v_bat": 4}, retained=True) == Sample(NOW - 5, v_bat=4)


def test_a_status_is_online_or_offline():
    assert decode_message("Online\n", STATUS) == [Presence("shed", True)]
    assert decode_message('"offline"', STATUS) == [Presence("shed", False)]
    assert "'asleep'" in decode_rejection_reason("asleep", STATUS)


def test_retained_online_status_is_ignored():
    assert decode_message("online", STATUS, retained=True) == []
    assert decode_message("offline", STATUS, retained=True) == [Presence("shed", False)]


def test_empty_payload_clears_board_and_is_otherwise_ignored():
    assert decode_message("") == decode_message("[]") == decode_message("", STATUS) == []
    assert decode_message("", BOARD) == decode_message("{}", BOARD) == [BoardReport("shed", {})]


def test_board_keys_are_case_insensitive_and_unknown_keys_ignored():
    value = {"Chip": "TP4056X", "R_PROG": "1200", "firmware": "1.2"}
    assert decode_message(value, BOARD, retained=True) == [BoardReport("shed", {"chip": "tp4056x", "r_prog": 1200})]


def test_invalid_board_field_keeps_other_fields():
    board_report, rejection = decode_message({"chip": "tp4056", "r_prog": -1}, BOARD)
    assert board_report.fields == {"chip": "tp4056"}
    assert "r_prog" in rejection.reason


@pytest.mark.parametrize("payload", [{"r_prog": -1}, {"colour": "red"}, [1], "tp4056"])
def test_board_without_valid_fields_does_not_clear_previous_board(payload):
    assert decode_rejection_reason(payload, BOARD)


def test_ten_thousand_buffered_samples_fit_the_default_limits():
    all_signals = dict.fromkeys(
        ["v_bat", "v_prog", "v_cc", "v_temp", "v_bp", "i_bat", "t_bat", "t_amb"], 1.2345678901234567
    )
    (telemetry,) = decode_message([{"ts": NOW - index, **all_signals} for index in range(10_000)])
    assert len(telemetry.samples) == 10_000


@pytest.mark.parametrize(
    ("limit", "payload_at_limit", "payload_over_limit"),
    [
        ({"payload_bytes": 11}, '{"v_bat":4}', '{"v_bat":4} '),
        ({"array_samples": 2}, [{"v_bat": 4}] * 2, [{"v_bat": 4}] * 3),
        ({"nesting": 3}, {"v_bat": 4, "a": [[1], ["[[[["]]}, {"v_bat": 4, "a": [[[]]]}),
    ],
)
def test_limit_error_names_the_setting(limit, payload_at_limit, payload_over_limit):
    assert [type(part) for part in decode_message(payload_at_limit, limits=limit)] == [Telemetry]
    assert f"limits.{next(iter(limit))}" in decode_rejection_reason(payload_over_limit, limits=limit)


@pytest.mark.parametrize("prefix", ["[", '{"a":', '[nan,{"a":'])
def test_excessive_nesting_is_rejected(prefix):
    assert "limits.nesting" in decode_rejection_reason(prefix * 200_000)
