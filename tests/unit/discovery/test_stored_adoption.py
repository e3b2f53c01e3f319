"""Adoptions that an earlier release saved in the database keep their encoded field names."""

import json

import msgspec

from service.discovery.adoptions import Adoption

SAVED_ADOPTION = """{
    "source": "5c5aaf3e9f7c3b12",
    "device": "shed",
    "picks": [
        {"key": "tele/shed/SENSOR#INA219.Voltage", "signal": "v_bat", "scale": 0.001, "offset": 0.0, "invert": false}
    ],
    "mappings": [
        {
            "topic": "tele/shed/SENSOR", "format": "json", "device": "shed", "device_path": null, "within": "",
            "fields": {
                "v_bat": {
                    "path": "INA219.Voltage", "scale": 0.001, "offset": 0.0, "invert": false,
                    "default": null, "ignore": null, "suffix": ""
                },
                "ts": "Time"
            },
            "partial": false, "timezone": null, "when": {}, "only_listed": true
        },
        {
            "topic": "tele/shed/LWT", "format": "status", "device": "shed", "device_path": null, "within": "",
            "fields": {}, "partial": false, "timezone": null, "when": {}, "only_listed": false
        }
    ],
    "chosen": true,
    "alike": [
        {"key": "tele/+/SENSOR#INA219.Voltage", "signal": "v_bat", "scale": 0.001, "offset": 0.0, "invert": false}
    ]
}"""


def test_saved_adoption_reencodes_unchanged():
    expected = json.loads(SAVED_ADOPTION)
    adoption = msgspec.convert(expected, Adoption)
    assert json.loads(msgspec.json.encode(adoption)) == expected
