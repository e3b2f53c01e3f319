"""Fault causes for lives. Each changes the hardware, and sets the condition under which its fault is observable."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from schemas.events import Fault
from simulator.lives.cells import draw_cell
from simulator.lives.node import FaultSign, Routine, SimulatedNode
from simulator.lives.usage import get_break_even_amps, simulate_power_cuts
from simulator.run import DAY, HOUR, MINUTE
from simulator.scenarios.cell_hazards import DETECTABLE_TEMPERATURE_EXCESS_C
from simulator.scenarios.supply_faults import CURRENT_SIGNALS
from simulator.supply import SolarPanel
from twin.profiles import Chip

SUPPLY_SIGNALS = ("stdby", "v_cc", "powered")  # these show whether a full cell has a supply
SETS_WITH_PINS, SETS_WITH_TEMP = ("core", "full"), ("full", "all")
MAX_LIMITED_CURRENT_RATIO = 0.7
MIN_SHORTFALL_V = 0.25  # below the float voltage


@dataclass(frozen=True, slots=True)
class LifeCause:
    """A routine, the kinds of device that it applies to, and the hardware that it requires.

    `extra_signals` are sent in addition to the requested signal set. `revealing_signal_sets` lists the sets that can
    show the fault, and is empty if all can.
    """

    routine: Callable[[SimulatedNode], Routine]
    fault: Fault | None
    kinds: tuple[str, ...]
    supports_chip: Callable[[Chip], bool] = lambda chip: True
    ntc_probability: float = 0.3
    min_set_amps: float = 0.0
    extra_signals: tuple[str, ...] = ()
    revealing_signal_sets: tuple[str, ...] = ()


def _draw_onset_delay_s(node: SimulatedNode) -> float:
    """Return 7 to 13 days in seconds, long enough for the twin to learn the device's normal behaviour."""
    return node.rng.uniform(7, 13) * DAY


def _draw_hourly_ramp(node: SimulatedNode, min_days: float, max_days: float) -> Iterator[float]:
    """Return the progress, rising to 1, at each hour of a change that takes `min_days` to `max_days`."""
    hours = round(node.rng.uniform(min_days, max_days) * 24)
    return (hour / hours for hour in range(1, hours + 1))


def _build_low_charge_sign(node: SimulatedNode) -> FaultSign:
    """Return a sign that holds when V_BAT alone shows a low charge. That is later on LiFePO4, whose curve is flat."""
    threshold_soc = 0.07 if node.chemistry == "lifepo4" else 0.15
    return FaultSign(lambda: node.state_of_charge < threshold_soc)


def _get_mid_charge_volts(node: SimulatedNode) -> float:
    return (
        node.cell.curve.get_volts_and_slope(0.5)[0] + node.cell.series_ohms * node.rig.charger.parameters.set_amps / 2
    )


def inject_dirty_panel(node: SimulatedNode) -> Routine:
    """The panel's output falls over 2 to 5 days, to 25 to 50 % of the load's consumption."""
    panel = node.rig.supply
    assert isinstance(panel, SolarPanel)
    yield _draw_onset_delay_s(node)
    node.fault_begins()
    node.truth.allowed.add("input_weak")
    node.sign = _build_low_charge_sign(node)
    clean_amps, dirty_amps = panel.noon_amps, get_break_even_amps(node, panel) * node.rng.uniform(0.25, 0.5)
    for progress in _draw_hourly_ramp(node, 2, 5):
        panel.noon_amps = clean_amps * (dirty_amps / clean_amps) ** progress
        yield HOUR


def inject_dead_panel(node: SimulatedNode) -> Routine:
    yield _draw_onset_delay_s(node)
    node.rig.supply.is_connected = False
    node.fault_begins(ambiguous=True)
    node.alike, node.sign = {"input_lost"}, _build_low_charge_sign(node)


def _build_supply_loss_sign(node: SimulatedNode) -> FaultSign:
    """Return the sign of a lost supply: due in an hour if the board declares its supply, otherwise in a day."""
    if not node.sends_any(*SUPPLY_SIGNALS):
        return _build_low_charge_sign(node)
    return FaultSign(lambda: True, seconds=HOUR if "supply" in node.board else DAY)


def inject_dead_adapter(node: SimulatedNode) -> Routine:
    yield _draw_onset_delay_s(node)
    node.rig.supply.volts = 0.0
    node.fault_begins(ambiguous=not node.sends_any("v_cc", "powered"))
    node.truth.allowed.add("battery_draining")
    node.sign = _build_supply_loss_sign(node)
    if not node.sends_any(*SUPPLY_SIGNALS):
        node.alike = {"battery_draining"}


def inject_reversed_plug(node: SimulatedNode) -> Routine:
    """The device is switched off for some hours, and its supply is reconnected with reversed polarity."""
    supply = node.rig.supply
    yield _draw_onset_delay_s(node)
    volts, supply.volts, node.is_switched_off = supply.volts, 0.0, True
    yield max(node.rng.uniform(1, 6) * HOUR, 8 * node.period)
    supply.volts, node.is_switched_off = -volts, False
    reads_negative = node.sends_any("v_cc") and node.sensors.channels["v_cc"].min_value < 0
    node.fault_begins(visible=node.sends_any(*SUPPLY_SIGNALS), ambiguous=not reads_negative)
    node.truth.allowed |= {"input_lost", "battery_draining"}
    node.sign = _build_supply_loss_sign(node)


def inject_corroded_contact(node: SimulatedNode) -> Routine:
    """The contact's resistance grows and fluctuates, until the termination current drops 0.3 to 0.5 V across it."""
    circuit, rng, parameters = node.rig, node.rng, node.rig.charger.parameters
    yield _draw_onset_delay_s(node)
    node.fault_begins(visible=node.sends_any("stdby"))
    node.truth.allowed.add("capacity_fade")  # each charge delivers less
    node.sign = FaultSign(
        lambda: node.is_chattering and node.cell.open_circuit_volts < parameters.float_volts - MIN_SHORTFALL_V, days=2
    )
    max_film_ohms = rng.uniform(0.3, 0.5) / (parameters.termination_ratio * parameters.set_amps)
    onset, growth_duration_s = node.time, rng.uniform(3, 8) * DAY
    while circuit.cell_connection == "normal":
        node.film_ohms = (
            max_film_ohms * min((node.time - onset) / growth_duration_s, 1.0) ** 2 * rng.lognormvariate(0, 0.3)
        )
        yield rng.expovariate(1 / (2 * HOUR))


def inject_corroded_backup(node: SimulatedNode) -> Routine:
    """Corrode a backup cell's contact. That shows only in the charge after a long power cut, so add frequent cuts."""
    node.start_routine(simulate_power_cuts(node, mean_interval_s=3 * DAY, min_duration_s=12 * HOUR))
    yield from inject_corroded_contact(node)


def inject_worn_cable(node: SimulatedNode) -> Routine:
    """The cable's resistance rises over 3 to 8 days, until it passes about half of the set current."""
    circuit, parameters = node.rig, node.rig.charger.parameters
    yield _draw_onset_delay_s(node)
    node.fault_begins(visible=node.sends_any("v_prog"), ambiguous=not node.sends_any("v_cc"))
    node.sign = FaultSign(
        lambda: circuit.charger.limiter == "supply" and circuit.current_ratio < MAX_LIMITED_CURRENT_RATIO,
        2 * HOUR,
        days=2,
    )
    amps = parameters.set_amps * node.rng.uniform(0.35, 0.6)
    v_cc = max(
        parameters.input_regulation_volts,
        parameters.uvlo - parameters.uvlo_hysteresis,
        _get_mid_charge_volts(node) + amps * parameters.r_on,
    )
    initial_ohms, final_ohms = circuit.supply.ohms, (circuit.supply.volts - v_cc) / amps
    for progress in _draw_hourly_ramp(node, 3, 8):
        circuit.supply.ohms = initial_ohms + (final_ohms - initial_ohms) * progress
        yield HOUR


def inject_hot_afternoons(node: SimulatedNode) -> Routine:
    """Afternoon heat and thermal resistance rise over 2 to 5 days, until the chip halves its current each afternoon."""
    circuit, rng, parameters, climate = node.rig, node.rng, node.rig.charger.parameters, node.climate
    amps = parameters.set_amps * rng.uniform(0.4, 0.55)
    yield _draw_onset_delay_s(node)
    node.fault_begins(visible=node.sends_any(*CURRENT_SIGNALS), ambiguous=not node.sends_any("v_cc"))
    node.sign = FaultSign(
        lambda: circuit.charger.limiter == "heat" and circuit.current_ratio < MAX_LIMITED_CURRENT_RATIO,
        2 * HOUR,
        days=2,
    )
    peak_ambient_c = rng.uniform(65, 80)
    watts = amps * (circuit.supply.volts - _get_mid_charge_volts(node) - amps * circuit.supply.ohms)
    initial_theta_ja, final_theta_ja = circuit.thermal.theta_ja, (parameters.junction_limit_c - peak_ambient_c) / watts
    for progress in _draw_hourly_ramp(node, 2, 5):
        climate.afternoon_heating_c = progress * (peak_ambient_c - climate.seasonal_mean_c - climate.daily_amplitude_c)
        circuit.thermal.theta_ja = initial_theta_ja + max(final_theta_ja - initial_theta_ja, 0.0) * progress
        yield HOUR


def _inject_frost(node: SimulatedNode, sign: FaultSign, mean_c: float, *, visible: bool) -> Routine:
    """Lower the daily mean temperature from 15 °C to `mean_c` over 2 to 5 days, so that mornings are below 0 °C."""
    climate = node.climate
    climate.seasonal_amplitude_c, climate.daily_amplitude_c, climate.anomaly_std_c = 0.0, node.rng.uniform(6, 8), 1.5
    initial_offset_c, final_offset_c = 15 - climate.seasonal_mean_c, mean_c - climate.seasonal_mean_c
    climate.offset_c = initial_offset_c
    yield _draw_onset_delay_s(node)
    node.fault_begins(visible=visible)
    node.sign = sign
    for progress in _draw_hourly_ramp(node, 2, 5):
        climate.offset_c = initial_offset_c + (final_offset_c - initial_offset_c) * progress
        yield HOUR


def inject_frosty_mornings(node: SimulatedNode) -> Routine:
    """The thermistor disables charging until the cell warms up. Without `v_temp`, that looks like a late sunrise."""
    circuit = node.rig
    sign = FaultSign(lambda: circuit.temp_stop == "cold" and circuit.charger.v_cc > 4.6, 2 * HOUR, days=3)
    return _inject_frost(node, sign, node.rng.uniform(-4, -1), visible=node.sends_any("v_temp"))


def inject_frozen_charging(node: SimulatedNode) -> Routine:
    """The board has no thermistor, so it keeps charging below 0 °C."""
    circuit = node.rig
    sign = FaultSign(
        lambda: (
            circuit.temperature_excess_c > DETECTABLE_TEMPERATURE_EXCESS_C
            and circuit.i_bat > 0.01 * node.cell.capacity_ah
        ),
        days=2,
    )
    return _inject_frost(node, sign, node.rng.uniform(-7, -3), visible=node.sends_any("chrg", "i_bat"))


def inject_growing_load(node: SimulatedNode) -> Routine:
    """The load grows over 3 to 8 days, until it exceeds the termination current."""
    circuit, parameters = node.rig, node.rig.charger.parameters
    yield _draw_onset_delay_s(node)
    node.fault_begins(visible=node.sends_any("v_prog"))
    blocking_ratio = 1.2 * node.chip.termination_ratio.max
    node.sign = FaultSign(
        lambda: (
            circuit.phase == "cv"
            and circuit.current_ratio > blocking_ratio
            and circuit.i_bat < 0.02 * parameters.set_amps
        ),
        6 * HOUR,
    )
    growth_factor = parameters.set_amps * node.rng.uniform(blocking_ratio + 0.06, 0.5) / node.demand_amps
    previous_progress = 0.0
    for progress in _draw_hourly_ramp(node, 3, 8):
        node.demand_amps *= growth_factor ** (progress - previous_progress)
        previous_progress = progress
        yield HOUR


def inject_fading_cell(node: SimulatedNode) -> Routine:
    """The cell loses 35 to 45 % of its capacity in 7 to 12 days."""
    circuit, cell = node.rig, node.cell
    yield _draw_onset_delay_s(node)
    node.fault_begins(visible=node.sends_any(*CURRENT_SIGNALS) and node.period <= 15 * MINUTE)
    initial_health, remaining_fraction = cell.state_of_health, node.rng.uniform(0.55, 0.65)
    node.sign = FaultSign(lambda: cell.state_of_health < 0.7 * initial_health and circuit.phase == "cv", days=5)
    previous_progress = 0.0
    for progress in _draw_hourly_ramp(node, 7, 12):
        cell.reduce_capacity(1 - remaining_fraction ** (progress - previous_progress))
        previous_progress = progress
        yield HOUR


def inject_cell_removed(node: SimulatedNode) -> Routine:
    """The cell is removed, and the device keeps running from its supply."""
    circuit = node.rig
    yield _draw_onset_delay_s(node)
    circuit.cell_connection = "missing"
    reads_zero_volts = circuit.divider is not None
    pin_blinks = node.sends_any("chrg") and node.chip.no_cell_pins != "off"
    node.fault_begins(
        visible=reads_zero_volts or pin_blinks, ambiguous=reads_zero_volts and not node.sends_any("v_temp")
    )
    # An aliased blink takes many reports to detect.
    node.sign = FaultSign(lambda: circuit.is_powered, seconds=max(HOUR, 30 * node.period))


def install_new_cell(node: SimulatedNode) -> Routine:
    """An aged cell is replaced with a new one at 30 to 60 % charge."""
    node.cell.reduce_capacity(node.rng.uniform(0.1, 0.25))
    yield _draw_onset_delay_s(node)
    node.is_switched_off, node.rig.cell_connection = True, "missing"
    yield node.rng.uniform(3, 40) * MINUTE
    cell = draw_cell(node.chemistry, node.rated_mah, node.rng, lost_fraction=0.0)
    cell.charge = node.rng.uniform(0.3, 0.6)
    node.install_cell(cell)
    node.is_switched_off = node.is_shut_down = False


def _has_stdby(chip: Chip) -> bool:
    return chip.has_stdby


def _has_temp_pin(chip: Chip) -> bool:
    return chip.has_temp


def _signals_missing_cell(chip: Chip) -> bool:
    return chip.no_cell_pins is not None


CAUSES = {
    "new_cell": LifeCause(install_new_cell, None, ("solar", "mains", "handheld")),
    "dirty_panel": LifeCause(inject_dirty_panel, "battery_draining", ("solar",)),
    "dead_panel": LifeCause(inject_dead_panel, "battery_draining", ("solar",)),
    "dead_adapter": LifeCause(inject_dead_adapter, "input_lost", ("mains",)),
    "reversed_plug": LifeCause(
        inject_reversed_plug, "input_reversed", ("mains",), revealing_signal_sets=SETS_WITH_PINS
    ),
    "corroded_contact": LifeCause(
        inject_corroded_contact,
        "premature_termination",
        ("handheld",),
        _has_stdby,
        revealing_signal_sets=SETS_WITH_PINS,
    ),
    "corroded_backup": LifeCause(
        inject_corroded_backup, "premature_termination", ("mains",), _has_stdby, revealing_signal_sets=SETS_WITH_PINS
    ),
    "worn_cable": LifeCause(
        inject_worn_cable, "input_weak", ("handheld", "dock"), revealing_signal_sets=SETS_WITH_PINS
    ),
    "hot_afternoons": LifeCause(
        inject_hot_afternoons,
        "thermal_limit",
        ("dock",),
        ntc_probability=0,
        min_set_amps=0.45,
        revealing_signal_sets=SETS_WITH_PINS,
    ),
    "frosty_mornings": LifeCause(
        inject_frosty_mornings,
        "ntc_out_of_range",
        ("solar",),
        _has_temp_pin,
        ntc_probability=1,
        revealing_signal_sets=SETS_WITH_TEMP,
    ),
    "frozen_charging": LifeCause(
        inject_frozen_charging, "unsafe_temperature", ("solar",), ntc_probability=0, extra_signals=("t_bat",)
    ),
    "growing_load": LifeCause(
        inject_growing_load, "termination_blocked", ("mains",), revealing_signal_sets=SETS_WITH_PINS
    ),
    "fading_cell": LifeCause(
        inject_fading_cell, "capacity_fade", ("handheld",), revealing_signal_sets=(*SETS_WITH_PINS, "current")
    ),
    "cell_removed": LifeCause(
        inject_cell_removed, "battery_missing", ("mains",), _signals_missing_cell, revealing_signal_sets=SETS_WITH_PINS
    ),
}
