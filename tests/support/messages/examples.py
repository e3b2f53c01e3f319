"""One example message in each dialect, as topic and payload. Each describes a charge in progress."""

from tests.support.messages.decoding import NOW

CHARGING = {"v_bat": 3.912, "v_prog": 0.998, "chrg": True, "stdby": False}
_LEVELS = {"v_bat": 3.912, "v_prog": 0.998, "chrg": 0.0, "stdby": 1.0}

ESPHOME = [
    ("esp/binary_sensor/chrg/state", "ON"),
    ("esp/binary_sensor/stdby/state", "OFF"),
    ("esp/sensor/v_bat/state", "3.912"),
    ("esp/sensor/v_prog/state", "0.998"),
]
TASMOTA = (
    "tele/tas/SENSOR",
    {
        "Time": "2026-06-01T09:00:00",
        "chrg": "ON",
        "stdby": {"Action": "OFF"},
        "ANALOG": {"A0": 801, "V_BAT": 3.912, "V_PROG": 0.998},
    },
)
TTN = (
    "v3/farm@ttn/devices/lora-1/up",
    {
        "end_device_ids": {"device_id": "lora-1", "application_ids": {"application_id": "farm"}},
        "received_at": "2026-06-01T11:59:00.500000123Z",
        "uplink_message": {"f_port": 1, "decoded_payload": _LEVELS, "rx_metadata": [{"rssi": -90}]},
    },
)
CHIRPSTACK = (
    "application/6f1e2a7c-0000-4000-8000-000000000001/device/0101010101010101/event/up",
    {
        "time": "2026-06-01T11:59:00.500000123+00:00",
        "deviceInfo": {"deviceName": "By the gate", "devEui": "0101010101010101", "tags": {"vcc": "5"}},
        "fPort": 1,
        "object": _LEVELS,
    },
)
SENML = (
    "chargers/sen/senml",
    [
        {"bn": "urn:dev:mac:0024befffe804ff1:", "bt": NOW - 59.5, "bu": "V", "n": "v_bat", "v": 3.912},
        {"n": "v_prog", "v": 0.998},
        {"n": "chrg", "vb": True},
        {"n": "stdby", "v": 1},
    ],
)
