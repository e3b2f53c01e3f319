"""Tests of the physics and the ground truth of simulated lives."""

from functools import cache
from itertools import pairwise
from random import Random
from statistics import median

import pytest

from schemas.errors import InputError
from simulator.cell import OCV_CURVES
from simulator.lives import STORIES, live, prepare_life
from simulator.lives.cells import draw_cell, draw_ocv_curve
from simulator.lives.climate import draw_outdoor_climate
from simulator.run import DAY, HOUR

START = 1_780_000_000


@cache
def simulate_life(story, seed=1, signals="full", period=1800, **options):
    return live(story, device="d", seed=seed, start=START, signals=signals, period=period, adc="fine", **options)


def build_node_in_phase(phase, *, burst_probability):
    """Return a mains node with strong radio bursts and no report loss, just after it has reached `phase`."""
    node = prepare_life("mains", seed=2, start=0, period=60, adc="fine")
    node.sensors.loss_probability = node.sensors.glitch_probability = node.burst_probability = 0
    node.burst_amps = 0.0
    while node.rig.phase != phase or node.rig.current_ratio > 0.3:
        node.generate_report()
    node.burst_amps, node.burst_probability = 0.5 * node.rig.charger.parameters.set_amps, burst_probability
    return node


@pytest.mark.parametrize("chemistry", OCV_CURVES)
def test_drawn_ocv_curve_is_increasing_and_close_to_base_curve(chemistry):
    for seed in range(20):
        curve = draw_ocv_curve(chemistry, Random(seed))
        assert all(low[1] < high[1] for low, high in pairwise(curve.points))
        assert (
            0
            < max(
                abs(curve.get_volts_and_slope(index / 20)[0] - OCV_CURVES[chemistry].get_volts_and_slope(index / 20)[0])
                for index in range(21)
            )
            < 0.035
        )


def test_lifepo4_has_flat_curve_and_its_own_float_voltage():
    assert OCV_CURVES["lifepo4"].get_volts_and_slope(0.9)[0] - OCV_CURVES["lifepo4"].get_volts_and_slope(0.2)[0] < 0.1
    nodes = (prepare_life("dock", seed=seed, start=0, period=300) for seed in range(50))
    node = next(node for node in nodes if node.chemistry == "lifepo4")
    assert (node.board["chemistry"], node.board["float_voltage"]) == ("lifepo4", 3.6)
    while node.rig.phase != "done":
        node.generate_report()
        assert node.rig.v_bat < 3.67
    assert node.state_of_charge > 0.97


def test_cold_increases_resistance():
    cell = draw_cell("nmc", 1000, Random(1), lost_fraction=0)
    warm_resistance = cell.resistance
    cell.set_temperature(0)
    assert 1.5 < cell.resistance / warm_resistance < 2.5


def test_cycling_reduces_capacity_and_increases_resistance():
    cell = draw_cell("nmc", 1000, Random(1), lost_fraction=0)
    initial_resistance = cell.resistance
    for amps in (0.3, -0.3) * 300:
        cell.apply_current(amps, HOUR)
    cell.apply_ageing(600, 25)
    assert 0.9 < cell.state_of_health < 0.98
    assert cell.resistance > 1.04 * initial_resistance


def test_diffusion_relaxes_after_rc_pair_has_settled():
    cell = draw_cell("nmc", 1000, Random(1), lost_fraction=0)
    cell.apply_current(-0.3, HOUR)
    cell.apply_current(0, 6 * cell.rc_time_constant_s)
    assert abs(cell.polarisation_volts) < 1e-4
    assert cell.open_circuit_volts - cell.get_thevenin_equivalent(0)[0] > 1e-3


def test_winter_has_less_daylight_irradiance_and_heat():
    climate, seasons = draw_outdoor_climate(Random(1), in_direct_sun=True), []
    for climate.day_of_year in (10, 190):
        seasons.append((climate.daylight_s, climate.noon_irradiance, climate.seasonal_mean_c))
    assert all(winter < summer for winter, summer in zip(*seasons, strict=True))


def test_burst_lowers_v_bat_without_supply():
    without_burst, with_burst = (
        build_node_in_phase("done", burst_probability=0),
        build_node_in_phase("done", burst_probability=1),
    )
    without_burst.rig.supply.is_connected = with_burst.rig.supply.is_connected = False
    voltage_drop = without_burst.generate_report()[0].v_bat - with_burst.generate_report()[0].v_bat
    assert (
        0.6
        < voltage_drop / (with_burst.burst_amps * with_burst.cell.series_ohms * with_burst.cell.series_cold_factor)
        < 1.2
    )


def test_burst_raises_v_prog_in_cv():
    without_burst, with_burst = (
        build_node_in_phase("cv", burst_probability=probability).generate_report()[0] for probability in (0, 1)
    )
    assert 0.25 < with_burst.v_prog - without_burst.v_prog < 0.65
    assert with_burst.v_bat == pytest.approx(without_burst.v_bat, abs=0.02)


def test_large_burst_starts_recharge_and_sample_is_unlabelled():
    node = build_node_in_phase("done", burst_probability=1)
    node.burst_amps = 0.5 / node.cell.series_ohms
    sample, phase = node.generate_report()
    assert sample.chrg
    assert phase is None


@pytest.mark.parametrize("seed", range(6))
def test_charge_terminates_at_top_of_usable_range(seed):
    node = prepare_life("dock", seed=seed, start=0, period=300)
    while node.rig.phase != "done":
        node.generate_report()
    assert node.cell.charge == pytest.approx(node.usable_charge_range[1], abs=0.025)


def test_life_is_determined_by_seed():
    first, repeated, other = (live("handheld", device="d", seed=seed, start=START, days=2) for seed in (1, 1, 2))
    assert first == repeated
    assert first.samples != other.samples


@pytest.mark.parametrize("story", STORIES)
def test_samples_are_ordered_and_onset_is_after_seven_days(story):
    life = simulate_life(story)
    times = [sample.ts for sample in life.samples]
    assert times == sorted(set(times))
    assert len(life.phases) == len(times)
    assert {mark.ts for mark in life.marks} <= set(times)
    assert (life.onset is None) == (life.fault is None)
    assert life.onset is None or life.onset >= START + 7 * DAY
    assert not life.visible or life.onset < life.due <= times[-1]


@pytest.mark.parametrize("story", [story for story in STORIES if "." in story and "new_cell" not in story])
def test_every_cause_can_become_visible(story):
    assert any(simulate_life(story, seed, period=900).visible for seed in range(4))


def test_fault_is_not_visible_without_required_signal():
    assert [simulate_life("solar.frosty_mornings", signals=signals).visible for signals in ("core", "full")] == [
        False,
        True,
    ]


def test_node_without_supply_shuts_down_when_cell_is_empty():
    life = simulate_life("solar.dead_panel")
    assert life.dark == [(life.sank_at, None)]
    assert life.samples[-1].ts <= life.sank_at
    assert "battery_low" in life.allowed
    mark = next(mark for mark in life.marks if mark.time_to_empty_s and mark.load_ma)
    hours = mark.state_of_charge / 100 * mark.capacity_mah / mark.load_ma
    assert mark.time_to_empty_s == pytest.approx(hours * HOUR, rel=0.15)


def test_shut_down_node_restarts_when_charged():
    node = build_node_in_phase("done", burst_probability=0)
    node.rig.supply.is_connected, node.cell.charge = False, 0.01
    assert node.generate_report() == (None, None)
    node.rig.supply.is_connected = True
    assert any(node.generate_report()[0] for _ in range(180))


def test_time_to_full_matches_end_of_charge_in_samples():
    life = simulate_life("dock", period=300, days=8)
    end_times = [mark.ts + mark.time_to_full_s for mark in life.marks if mark.time_to_full_s]
    assert end_times
    for end_time in end_times:
        assert [sample.chrg for sample in life.samples if sample.ts < end_time - 60][-1]
        assert not next(sample.chrg for sample in life.samples if sample.ts > end_time + 60)


def test_dock_swaps_cell_on_most_days_without_other_faults():
    life = simulate_life("dock", period=300, days=8)
    assert 4 <= len(life.replaced) <= 8
    assert life.allowed <= {"battery_low", "battery_missing"}


def test_replacement_cell_has_higher_capacity():
    life = simulate_life("handheld.new_cell")
    (replaced_at,) = life.replaced
    old_capacities, new_capacities = (
        [mark.capacity_mah for mark in life.marks if (mark.ts > replaced_at) == is_after] for is_after in (False, True)
    )
    assert median(new_capacities) > 1.05 * median(old_capacities)


def test_corroded_contact_asserts_stdby_below_float_voltage():
    life = simulate_life("handheld.corroded_contact", period=900)
    early_stdby_times = [
        sample.ts
        for sample in life.samples
        if sample.stdby and sample.v_bat < life.board.get("float_voltage", 4.2) - 0.25
    ]
    assert sum(ts > life.onset for ts in early_stdby_times) > 20


def test_board_detail_level_limits_fields_but_not_true_supply():
    lives = [simulate_life("solar", board=board, days=1) for board in ("chip", "none")]
    assert [(set(life.board), life.supply) for life in lives] == [({"chip"}, "solar"), (set(), "solar")]


def test_voltage_only_life_has_no_cv_or_done_labels():
    assert set(simulate_life("handheld", signals="voltage", period=600, days=10).phases) == {None, "idle", "cc"}


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        ({"story": "solar.dirty_pane"}, "did you mean 'solar.dirty_panel'"),
        ({"story": "solar", "board": "hole"}, "did you mean 'whole'"),
        ({"story": "solar", "period": 0}, "report period"),
        ({"story": "solar", "days": 0}, "`days` must be"),
    ],
)
def test_invalid_option_raises_input_error(options, expected_message):
    with pytest.raises(InputError, match=expected_message):
        simulate_life(**options)
