"""Properties that hold for every board and every sequence of valid samples."""

import msgspec
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from schemas.board import Board
from schemas.events import AlertCleared, AlertRaised, AlertUpdated, Diagnosis, Event, PhaseChanged
from schemas.sample import NUMERIC_SIGNALS, PIN_SIGNALS, SWITCH_SIGNALS, Sample
from schemas.state import DeviceState, Forecast
from simulator.lives import live
from simulator.scenarios import SCENARIOS, simulate
from tests.support.scenarios.twin import CHARGING, DONE, OFF, START_TS, ScriptedDevice
from twin.charger import Twin
from twin.profiles import load_chips

MAX_SNAPSHOT_BYTES = 8000  # with every fault active at once; a healthy twin needs half of this

seeded_settings = settings(
    max_examples=60, derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)

ANY_NUMBER = st.floats(allow_nan=False, allow_infinity=False)
TYPICAL_READINGS = {
    "v_bat": st.sampled_from((-3.7, 0.0, 2.0, 2.7, 3.7, 4.15, 4.2, 4.5)) | st.floats(0, 5),
    "v_prog": st.sampled_from((0.0, 0.1, 0.5, 1.0, 4.9)) | st.floats(0, 1.2),
    "v_cc": st.sampled_from((-5.0, 0.0, 4.3, 5.0, 12.0)),
    "i_bat": st.floats(-1, 1),
}
readings = st.fixed_dictionaries(
    {},
    optional={name: TYPICAL_READINGS.get(name, st.floats(0, 5)) | ANY_NUMBER for name in NUMERIC_SIGNALS}
    | {name: st.booleans() for name in (*PIN_SIGNALS, *SWITCH_SIGNALS, "ts_from_arrival")},
)
plausible_readings = st.builds(
    lambda status, v_bat, extra_signals: status | {"v_bat": v_bat} | extra_signals,
    st.sampled_from((CHARGING, DONE, OFF, {})),
    TYPICAL_READINGS["v_bat"],
    st.fixed_dictionaries({}, optional=TYPICAL_READINGS),
)
periods = st.sampled_from((1e-3, 1, 30, 300, 3600, 86_400)) | st.floats(-100, 1e9)
boards = st.builds(
    Board,
    chip=st.sampled_from(list(load_chips())),
    r_prog=st.sampled_from((None, 1, 1200, 1e8)),
    capacity_mah=st.sampled_from((None, 1, 1000)),
    float_voltage=st.sampled_from((4.2, 4.35, 3, 5)),
    supply=st.sampled_from(("mains", "usb", "solar")),
    ntc=st.booleans(),
    ntc_r1=st.sampled_from((None, 4700)),
    theta_ja=st.sampled_from((None, 100)),
    v_bat_error=st.sampled_from((0.12, 0, 1)),
    report_period=st.sampled_from((None, 0.01, 30)),
    v_bat_gain=st.sampled_from((1, 1, 1, 0, -1e6)),
    v_prog_gain=st.sampled_from((1, 1, 1, 1e6)),
    chrg_inverted=st.booleans(),
    supply_given=st.booleans(),
    chemistry=st.sampled_from((None, None, "lifepo4", "lihv", "lmo")),
    empty_voltage=st.sampled_from((3.0, 3.0, 2, 4)),
    low_charge_percent=st.sampled_from((15, 0, 100)),
)


@st.composite
def generate_histories(draw):
    """Generate segments of one drifting reading each, because a fault needs several consecutive samples."""
    samples, ts = [], START_TS
    segment = st.tuples(plausible_readings | readings, st.integers(1, 25), periods, st.sampled_from((0, 0.004, -0.004)))
    for signals, count, period, drift in draw(st.lists(segment, min_size=1, max_size=10)):
        for step in range(count):
            ts += period
            drifted_signals = {name: signals[name] + drift * step for name in ("v_bat", "v_prog") if name in signals}
            samples.append(Sample(ts, **signals | drifted_signals))
    return samples


def round_trip_json(value, value_type):
    """Encode and decode `value`. JSON has no infinity or NaN, so a value that contains one does not compare equal."""
    return msgspec.json.decode(msgspec.json.encode(value), type=value_type)


def list_ranges(estimates):
    names = ("state_of_charge", "time_to_full_s", "time_to_empty_s")
    intervals = (estimates.state_of_charge_range, estimates.time_to_full_range_s, estimates.time_to_empty_range_s)
    assert [getattr(estimates, name) is None for name in names] == [interval is None for interval in intervals]
    return [(name, interval) for name, interval in zip(names, intervals, strict=True) if interval]


@seeded_settings
@given(boards, generate_histories())
def test_any_samples_give_consistent_events_valid_state_and_bounded_snapshot(board, samples):
    twin, phase, active_faults = Twin("any", board), "unknown", set()
    for sample in samples:
        for event in twin.observe(sample):
            assert round_trip_json(event, Event) == event
            if isinstance(event, PhaseChanged):
                assert event.previous == phase != event.phase
                phase = event.phase
            elif isinstance(event, AlertRaised | AlertUpdated | AlertCleared):
                assert (event.fault in active_faults) != isinstance(event, AlertRaised)
                active_faults = (
                    active_faults - {event.fault} if isinstance(event, AlertCleared) else active_faults | {event.fault}
                )
            if isinstance(event, Diagnosis):
                assert len(event.candidates) <= (3 if event.confidence == "suspected" else 1)
        state = twin.state()
        assert round_trip_json(state, DeviceState) == state
        assert (state.phase, {fault.fault for fault in state.faults}) == (phase, active_faults)
        assert round_trip_json(twin.build_forecast(), Forecast | None) == twin.build_forecast()
        for name, (minimum, maximum) in list_ranges(state.estimates):
            assert 0 <= minimum <= getattr(state.estimates, name) <= maximum
        assert len(twin.save()) < MAX_SNAPSHOT_BYTES


def assert_restoring_changes_nothing(board, samples):
    uninterrupted_twin, restored_twin = Twin("any", board), Twin("any", board)
    for sample in samples:
        restored_twin = Twin.restore("any", board, None, restored_twin.save())
        assert restored_twin.observe(sample) == uninterrupted_twin.observe(sample)
    assert restored_twin.state() == uninterrupted_twin.state()


@seeded_settings
@given(boards, generate_histories())
def test_restoring_at_every_sample_changes_no_event(board, samples):
    assert_restoring_changes_nothing(board, samples)


def test_restoring_at_every_sample_changes_no_event_in_any_scenario():
    for seed, name in enumerate(SCENARIOS):
        trace = simulate(name, device="any", seed=seed, start=START_TS, signals=("core", "all")[seed % 2], period=240)
        assert_restoring_changes_nothing(msgspec.convert(trace.board, Board), trace.samples)


@pytest.mark.parametrize("life_name", ["solar.dirty_panel", "handheld.corroded_contact", "dock"])
def test_restoring_at_every_sample_changes_no_event_in_a_life(life_name):
    life = live(life_name, device="any", seed=3, start=START_TS, period=1800, board="chip", days=20)
    assert_restoring_changes_nothing(msgspec.convert(life.board, Board), life.samples)


@seeded_settings
@given(boards, boards, generate_histories(), generate_histories())
def test_restoring_under_another_board_is_the_same_as_setting_it(old_board, new_board, earlier_samples, later_samples):
    twin = Twin("any", old_board)
    for sample in earlier_samples:
        twin.observe(sample)
    restored = Twin.restore("any", new_board, None, twin.save())
    twin.set_board(new_board)
    assert restored.state() == twin.state()
    for sample in later_samples:
        sample.ts += (twin.last_ts or START_TS) - START_TS
        assert restored.observe(sample) == twin.observe(sample)


def test_snapshot_size_does_not_grow_with_age():
    device, sizes = ScriptedDevice(period=120, supply="mains", noise=0.003), []
    for _ in range(60):
        device.send_full_charge().send_samples(120, OFF, v_bat=(4.18, 3.6))
        sizes.append(len(device.twin.save()))
    assert max(sizes[45:]) < 1.02 * max(sizes[30:45]) < 6000
