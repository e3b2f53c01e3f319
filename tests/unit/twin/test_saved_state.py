"""Every release can restore the snapshots of earlier releases. Add files to `saved/`, but never edit them."""

import json
from pathlib import Path

import msgspec
import pytest
from msgspec import inspect

from schemas.errors import InputError
from tests.support.scenarios.twin import CHARGING, DAY_MINUTES, DONE, OFF, ScriptedDevice, build_exponential
from twin.charger import Twin
from twin.snapshot import FORMAT, Snapshot

SAVED_DIRECTORY = Path(__file__).parent / "saved"


def load_saved_twins():
    files = ("format-1.json", "format-1-learned.json", "format-2.json", "format-2-all-fields.json")
    return {
        name: twin for file in files for name, twin in json.loads((SAVED_DIRECTORY / file).read_text("utf-8")).items()
    }


def restore_device(name):
    entry = load_saved_twins()[name]
    device = ScriptedDevice(period=entry.get("period", 120), **entry["board"])
    device.twin = Twin.restore("bench", device.board, None, json.dumps(entry["state"]).encode())
    device.ts = device.twin.last_ts
    return device


def collect_stored_fields(type_info):
    """Map the path of each stored field under `type_info` to its default value, or to "required"."""
    defaults = {}
    for inner_type in (*getattr(type_info, "types", ()), getattr(type_info, "value_type", None)):
        defaults |= collect_stored_fields(inner_type) if inner_type else {}
    for field in getattr(type_info, "fields", ()):
        default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        default_value = (
            "its own defaults" if isinstance(default, msgspec.Struct) else "required" if field.required else default
        )
        defaults[field.encode_name] = json.loads(json.dumps(default_value))
        defaults |= {f"{field.encode_name}.{path}": value for path, value in collect_stored_fields(field.type).items()}
    return defaults


def drop_added_keys(actual, expected):
    """Return `actual` without the keys that `expected` lacks, which are fields added after it was saved."""
    if isinstance(actual, dict) and isinstance(expected, dict):
        return {key: drop_added_keys(value, expected[key]) for key, value in actual.items() if key in expected}
    return actual


@pytest.mark.parametrize(
    "name", [name for name, entry in load_saved_twins().items() if entry["state"]["format"] == FORMAT]
)
def test_saved_twin_in_current_format_reencodes_to_same_json(name):
    """Unknown keys are ignored on load, so a field that is renamed without `msgspec.field(name=...)` loses state.

    The twin `all_fields` is synthetic: each of its fields has a distinct value that is not the default.
    """
    expected = load_saved_twins()[name]["state"]
    assert drop_added_keys(json.loads(restore_device(name).twin.save()), expected) == expected


def test_charge_saved_in_cv_finishes_as_one_cycle():
    device = restore_device("tapering")
    assert (device.twin.phase, device.state.learned.v_bat_bias) == ("cv", pytest.approx(-0.05, abs=0.01))
    device.send_samples(16, CHARGING, v_bat=4.15, v_prog=build_exponential(0.36, 0.13)).send_samples(
        10, DONE, v_bat=4.13
    )
    (cycle,) = device.cycles
    assert (cycle.ended, cycle.partial, device.phases, device.raised_faults) == ("complete", False, ["done"], [])
    assert cycle.mah == pytest.approx(500 + 100, rel=0.03)  # an hour of CC, and the taper


def test_saved_alert_is_not_raised_again_and_clears():
    device = restore_device("held_back")
    assert device.active_faults == ["input_weak"]
    device.send_samples(10, CHARGING, v_bat=(3.85, 3.87), v_prog=0.5).send_cc_phase(20, (3.92, 4.0))
    assert (device.raised_faults, device.cleared_faults) == ([], ["input_weak"])


def test_saved_deep_discharge_still_waits_for_its_acknowledgement():
    device = restore_device("troubled").send_samples(30, OFF, v_bat=1.9)
    assert (device.raised_faults, device.active_faults) == ([], ["battery_deep_discharge"])
    assert device.twin.acknowledge_alert("battery_deep_discharge", device.ts)


def test_saved_wear_record_becomes_state_of_health_and_keeps_its_alert():
    device = restore_device("worn")
    estimates = device.state.estimates
    assert (estimates.capacity_mah, estimates.state_of_health) == (825, 69)  # of the 1,187 mAh that it first showed
    device.send_full_charge(start=3.55, bulk_minutes=80)
    assert (device.raised_faults, device.cleared_faults, device.active_faults) == ([], [], ["capacity_fade"])


def test_saved_voltage_decline_continues_from_its_start():
    device = restore_device("draining").send_samples(2 * DAY_MINUTES, v_bat=(3.72, 3.69))
    assert (device.raised_faults, device.cleared_faults) == ([], [])
    assert "from 3.95 V to 3.69 V" in device.state.faults[0].message


def test_saved_cell_model_and_recurrence_are_restored():
    device = restore_device("modelled")
    state = device.state
    assert (state.estimates.capacity_mah, state.learned.supply) == (1373, "usb")
    assert device.send_samples(DAY_MINUTES, OFF, v_bat=(3.9, 3.8), t_bat=20).active_faults == ["unsafe_temperature"]
    assert device.send_samples(3 * DAY_MINUTES, OFF, v_bat=(3.8, 3.7), t_bat=20).cleared_faults == [
        "unsafe_temperature"
    ]


def test_no_stored_field_is_renamed_or_given_another_default_and_new_ones_are_optional():
    released_fields = json.loads((SAVED_DIRECTORY / f"format-{FORMAT}-fields.json").read_text("utf-8"))
    current_fields = collect_stored_fields(inspect.type_info(Snapshot))
    assert {path: current_fields.get(path, "gone") for path in released_fields} == released_fields
    added_paths = [
        path
        for path in current_fields.keys() - released_fields.keys()
        if "." not in path or path.rpartition(".")[0] in released_fields
    ]
    assert [path for path in added_paths if current_fields[path] == "required"] == []


def test_field_that_a_later_release_added_is_ignored():
    device, state = restore_device("tapering"), load_saved_twins()["tapering"]["state"]
    state["memory"]["cycle"]["new"] = state["memory"]["new"] = {"anything": [1]}
    assert Twin.restore("bench", device.board, None, json.dumps(state).encode()).state() == device.state


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (json.dumps({"format": FORMAT + 1, "memory": []}).encode(), f"format {FORMAT + 1}, from a later release"),
        (ScriptedDevice().twin.save()[:-5], "damaged"),
        (b'{"format": 1, "memory": {"wear": {}, "nights": 3}}', "damaged"),
        (b"\xff", "damaged"),
        (b"", "damaged"),
    ],
)
def test_unreadable_snapshot_error_names_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        Twin.restore("bench", ScriptedDevice().board, None, data)
