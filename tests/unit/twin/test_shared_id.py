"""Two devices that report under one id."""

import itertools
import random

import pytest

from schemas.board import Board
from schemas.events import AlertRaised, CycleFinished
from schemas.sample import Sample
from twin.charger import Twin

START_TS, DURATION_HOURS = 1_780_000_000, 6


def read_charging_device(hours):
    taper_hours = max(0.0, hours - 4)
    return {"v_bat": min(3.6 + 0.15 * hours, 4.2), "v_prog": 0.4**taper_hours, "chrg": True, "stdby": False}


def read_full_device(hours):
    return {"v_bat": 4.18 - 0.003 * hours, "v_prog": 0.0, "chrg": False, "stdby": True}


def read_unplugged_device(hours):
    return {"v_bat": 3.9 - 0.01 * hours, "v_prog": 0.0, "chrg": False, "stdby": False}


def generate_samples(device, period, offset, signals, rng):
    for ts in range(offset, DURATION_HOURS * 3600, period):
        readings = {name: value for name, value in device(ts / 3600).items() if name in signals}
        readings["v_bat"] += rng.gauss(0, 0.005)
        yield Sample(START_TS + ts + rng.uniform(0, 0.4), **readings)


def run_devices(*devices, signals=("v_bat", "v_prog", "chrg", "stdby")):
    twin, rng = Twin("esp32", Board(r_prog=1200)), random.Random(1)
    samples = itertools.chain(*(generate_samples(*device, signals, rng) for device in devices))
    return twin, [event for sample in sorted(samples, key=lambda sample: sample.ts) for event in twin.observe(sample)]


@pytest.mark.parametrize("signals", [("v_bat", "v_prog", "chrg", "stdby"), ("v_bat", "chrg", "stdby")])
@pytest.mark.parametrize(("period", "offset"), [(60, 30), (60, 7), (47, 11), (180, 20)])
@pytest.mark.parametrize(
    "pair", list(itertools.permutations((read_charging_device, read_full_device, read_unplugged_device), 2))
)
def test_duplicate_id_is_reported_and_creates_no_false_cycles(pair, period, offset, signals):
    twin, events = run_devices((pair[0], 60, 0), (pair[1], period, offset), signals=signals)
    *earlier_alerts, alert = (event for event in events if isinstance(event, AlertRaised))
    assert {event.fault for event in earlier_alerts} <= {"premature_termination"}
    assert [active.fault for active in twin.state().faults] == ["sensor_fault"]
    assert (alert.fault, alert.confidence, "shared" in alert.message) == ("sensor_fault", "suspected", True)
    assert any("shared" in warning for warning in twin.state().warnings)
    assert sum(isinstance(event, CycleFinished) for event in events) <= 5


def test_two_voltages_that_a_load_could_explain_give_only_a_warning():
    twin, events = run_devices((read_full_device, 60, 0), (read_unplugged_device, 60, 30), signals=("v_bat",))
    assert not [event for event in events if isinstance(event, AlertRaised)]
    assert any("shared" in warning for warning in twin.state().warnings)


def test_alert_clears_once_the_other_device_has_its_own_id():
    twin, _ = run_devices((read_full_device, 60, 0), (read_unplugged_device, 60, 30))
    for minute in range(8 * 60):
        twin.observe(Sample(twin.last_ts + 60, **read_unplugged_device(DURATION_HOURS + minute / 60)))
    state = twin.state()
    assert (state.faults, state.warnings, state.phase) == ([], [], "idle")
