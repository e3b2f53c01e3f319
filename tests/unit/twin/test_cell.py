"""The cell model, tested against a simulated cell whose true state is known."""

import pytest

from schemas.board import Board, merge_boards
from schemas.events import CellReplaced
from tests.support.scenarios.cells import SimulatedCellDevice
from tests.support.scenarios.twin import DAY_MINUTES, DONE, OFF, VOLTAGE_ONLY, ScriptedDevice


def collect_estimates(steps):
    """Return (timestamp, true SOC in percent, estimates) for each report."""
    return [(device.ts, device.true_soc_percent, device.state.estimates) for device in steps]


def compute_coverage(values, ranges):
    return sum(minimum <= value <= maximum for value, (minimum, maximum) in zip(values, ranges, strict=True)) / len(
        values
    )


@pytest.mark.parametrize("family", ["lco", "nmc", "nca", "lmo"])
def test_soc_capacity_and_remaining_times_are_accurate_after_three_cycles(family):
    device = SimulatedCellDevice(family).charge_cell().run_cycles(3)
    discharge_records = collect_estimates(device.iterate_discharge(0.3))
    charge_records = collect_estimates(device.rest_cell().iterate_charge())
    for records, time_field in ((discharge_records, "time_to_empty_s"), (charge_records, "time_to_full_s")):
        middle_records = records[len(records) // 5 : -len(records) // 5]
        assert [estimate.state_of_charge for *_, estimate in middle_records] == pytest.approx(
            [true_soc for _, true_soc, _ in middle_records], abs=6
        )
        assert [getattr(estimate, time_field) for *_, estimate in middle_records] == pytest.approx(
            [records[-1][0] - ts for ts, *_ in middle_records], rel=0.2
        )
    estimates = device.rest_cell(status=DONE).state.estimates
    assert (estimates.capacity_mah, estimates.state_of_health) == (
        pytest.approx(970, rel=0.04),
        pytest.approx(100, abs=2),
    )


@pytest.mark.parametrize("ohms", [0.1, 0.3, 0.6])
def test_resistance_is_estimated_from_voltage_step_at_charge_start(ohms):
    device = SimulatedCellDevice(ohms=ohms, mah=2000).run_cycles(3, to_percent=35)
    assert device.state.estimates.resistance_ohm == pytest.approx(ohms + 0.02, rel=0.3)


@pytest.mark.parametrize(("family", "board"), [("lco", {}), ("nmc", {}), ("nca", {}), ("lmo", {"chemistry": "lmo"})])
def test_voltage_only_ranges_contain_true_values_on_first_discharge(family, board):
    """LMO is rare and unlike the other families, so the 90 % range misses it unless the board names the chemistry."""
    records = collect_estimates(
        SimulatedCellDevice(family, reported_signals=VOLTAGE_ONLY, period=900, noise=0.008, **board).iterate_discharge(
            0.005
        )
    )
    later_records = records[len(records) // 3 : -len(records) // 20]
    assert (
        compute_coverage(
            [true_soc for _, true_soc, _ in later_records],
            [estimate.state_of_charge_range for *_, estimate in later_records],
        )
        > 0.8
    )
    assert (
        compute_coverage(
            [records[-1][0] - ts for ts, *_ in later_records],
            [estimate.time_to_empty_range_s for *_, estimate in later_records],
        )
        > 0.7
    )


def test_load_is_estimated_from_discharge_rate_and_capacity():
    device = SimulatedCellDevice(period=600, capacity_mah=1000, chemistry="nmc").discharge_cell(0.02, to_percent=30)
    assert device.state.estimates.load_ma == pytest.approx(20, rel=0.25)
    assert (
        SimulatedCellDevice(period=600, reported_signals=VOLTAGE_ONLY)
        .discharge_cell(0.02, to_percent=30)
        .state.estimates.load_ma
        is None
    )


def test_current_measured_only_with_radio_on_is_not_used_as_mean_load():
    device = ScriptedDevice(period=600, capacity_mah=1000, chemistry="nmc").send_samples(
        4 * DAY_MINUTES, v_bat=(4.05, 3.85), i_bat=-0.12
    )
    assert device.state.estimates.load_ma < 5
    assert device.state.estimates.time_to_empty_s > 5 * 86_400


def test_long_steady_discharge_identifies_chemistry():
    assert SimulatedCellDevice("lco", period=900).rest_cell().state.learned.chemistry is None
    assert (
        SimulatedCellDevice("lco", period=900).charge_cell().discharge_cell(0.01, to_percent=3).state.learned.chemistry
        == "lco"
    )


def test_voltage_rebound_does_not_raise_soc_of_depleted_cell():
    assert SimulatedCellDevice("lco", ohms=0.4).discharge_cell(0.8).rest_cell(60).state.estimates.state_of_charge < 5


@pytest.mark.parametrize(
    ("board", "volts", "minimum", "maximum"),
    [
        ({"chemistry": "lifepo4"}, 3.32, 65, 95),
        ({"float_voltage": 3.6}, 3.2, 15, 35),
        ({"chemistry": "lihv"}, 4.2, 85, 92),
        ({"float_voltage": 4.35}, 4.2, 85, 92),
        ({"chemistry": "lco"}, 3.69, 8, 13),
        ({"chemistry": "nca"}, 3.69, 46, 56),
        ({"chemistry": "nca", "empty_voltage": 3.6}, 3.69, 12, 22),
    ],
)
def test_board_selects_ocv_curve_and_empty_voltage(board, volts, minimum, maximum):
    assert (
        minimum <= ScriptedDevice(**board).send_samples(10, OFF, v_bat=volts).state.estimates.state_of_charge <= maximum
    )


def test_chemistry_sets_default_float_voltage():
    assert merge_boards({"chemistry": "lifepo4"}).float_voltage == 3.6
    assert merge_boards({"float_voltage": 4.2}, {"chemistry": "lihv"}).float_voltage == Board().float_voltage


@pytest.mark.parametrize("board", [{}, {"float_voltage": 4.2}])
def test_lifepo4_cell_on_4_2_v_charger_raises_overvoltage(board):
    device = ScriptedDevice(chemistry="lifepo4", **board).send_cv_phase(volts=4.2)
    assert device.raised_faults == ["battery_overvoltage"]
    assert any("overcharges" in warning for warning in device.state.warnings) == bool(board)


def test_capacity_fade_lowers_state_of_health():
    device = SimulatedCellDevice(period=120).charge_cell().run_cycles(3)
    for _ in range(12):
        device.cell.capacity_ah *= 0.975
        device.run_cycles(1)
    assert device.state.estimates.state_of_health == pytest.approx(100 * 0.975**12, abs=4)
    assert device.active_faults == ["capacity_fade"]


def test_cell_replacement_reports_old_capacity_and_resets_estimates():
    device = SimulatedCellDevice(period=120).charge_cell().run_cycles(3)
    device.skip_minutes(15).install_cell(mah=2000, charge=0.45).rest_cell(30)
    (event,) = device.get_events(CellReplaced)
    assert event.capacity_mah == pytest.approx(970, rel=0.05)
    assert (device.state.estimates.capacity_mah, device.state.estimates.state_of_health) == (None, None)
    assert device.charge_cell().run_cycles(2).state.estimates.capacity_mah == pytest.approx(1940, rel=0.05)


def test_load_that_starts_during_gap_is_not_a_cell_replacement():
    assert (
        SimulatedCellDevice(ohms=0.3)
        .charge_cell()
        .rest_cell()
        .skip_minutes(10)
        .discharge_cell(0.8, to_percent=20)
        .get_events(CellReplaced)
        == []
    )


def test_dock_does_not_compare_capacities_of_different_cells():
    device = SimulatedCellDevice(period=300, supply="mains").charge_cell()
    for mah in (3000, 2900, 3000, 1200, 1100, 1000, 900, 1000):
        device.rest_cell(DAY_MINUTES - 400, DONE).install_cell(mah=mah, charge=0.1).charge_cell()
    assert (len(device.get_events(CellReplaced)), device.state.learned.swaps_cells) == (8, True)
    assert (device.raised_faults, device.state.estimates.state_of_health) == ([], None)


def test_forecast_runs_from_latest_reading_to_empty_within_its_bounds():
    device = SimulatedCellDevice(period=900, reported_signals=VOLTAGE_ONLY).discharge_cell(0.01, to_percent=40)
    forecast, estimates = device.twin.build_forecast(), device.state.estimates
    assert (forecast.until, forecast.ts[0]) == ("empty", device.ts)
    assert forecast.v_bat[0] == pytest.approx(device.samples[-1].v_bat, abs=0.01)
    assert forecast.ts[forecast.v_bat.index(3.0)] == pytest.approx(device.ts + estimates.time_to_empty_s, abs=1)
    assert forecast.ts[-1] == device.ts + estimates.time_to_empty_range_s[1]
    assert all(
        low <= estimate <= high for low, estimate, high in zip(forecast.low, forecast.v_bat, forecast.high, strict=True)
    )
    assert SimulatedCellDevice().charge_cell().twin.build_forecast() is None
