"""The usage routine of each kind of device, and the routines that all share: weather, ageing and link outages."""

from collections.abc import Callable
from dataclasses import dataclass

from schemas.board import Supply
from simulator.lives.cells import draw_cell
from simulator.lives.climate import MEAN_CLEARNESS
from simulator.lives.node import Routine, SimulatedNode
from simulator.run import DAY, HOUR, MINUTE
from simulator.scenarios.stages import install_solar_panel
from simulator.supply import SolarPanel

WEATHER_STEP_S = 10 * MINUTE
CELL_HEATING_FRACTION = 0.35  # the cell is further from the heat source than the chip is


@dataclass(frozen=True, slots=True)
class DeviceKind:
    """A kind of device. `c_rate` is the range of charge current divided by the cell's capacity."""

    usage_routine: Callable[[SimulatedNode], Routine]
    supply: Supply
    c_rate: tuple[float, float]
    outdoor_probability: float = 0.0


def simulate_weather(node: SimulatedNode) -> Routine:
    circuit, climate = node.rig, node.climate
    while True:
        air_c, extra_c = climate.celsius, climate.extra_heating_c
        circuit.thermal.ambient_c, circuit.cell_ambient_c = air_c + extra_c, air_c + CELL_HEATING_FRACTION * extra_c
        node.cell.set_temperature(circuit.cell_temp_c)
        if isinstance(circuit.supply, SolarPanel):
            circuit.supply.daylight_s, circuit.supply.weather_factor = (
                climate.daylight_s,
                climate.noon_irradiance * climate.clearness,
            )
        yield WEATHER_STEP_S
        climate.advance(WEATHER_STEP_S)


def simulate_ageing(node: SimulatedNode) -> Routine:
    while True:
        yield 6 * HOUR
        node.cell.apply_ageing(6, node.rig.cell_temp_c)


def simulate_link_outages(node: SimulatedNode) -> Routine:
    """Drop all reports for 20 minutes to 17 hours, on average every eight days."""
    while True:
        yield node.rng.expovariate(1 / (8 * DAY))
        node.is_link_down = True
        yield 20 * MINUTE * 50 ** node.rng.random()
        node.is_link_down = False


def get_break_even_amps(node: SimulatedNode, panel: SolarPanel) -> float:
    """Return the noon current at which `panel` would exactly supply the load, in this season's mean weather."""
    climate = node.climate
    full_sun_seconds = (
        0.64 * climate.daylight_s * climate.noon_irradiance * MEAN_CLEARNESS * (1 - 0.625 * panel.cloudiness)
    )
    return node.demand_amps * DAY / full_sun_seconds


def simulate_solar_node(node: SimulatedNode) -> Routine:
    """A solar node whose panel supplies 1.5 to 12 times the load's consumption."""
    panel = install_solar_panel(node, daily_discharge_fraction=node.rng.uniform(0.05, 0.15))
    node.demand_amps = node.rig.load_amps
    panel.time_since_midnight_s, panel.cloudiness = node.climate.hour * HOUR, node.rng.uniform(0.1, 0.4)
    panel.noon_amps = get_break_even_amps(node, panel) * 1.5 * 8 ** node.rng.random()
    yield from _vary_load(node)


def simulate_mains_node(node: SimulatedNode) -> Routine:
    """A mains device whose backup cell lasts for days. Half of these devices have a power cut about once a week."""
    parameters = node.rig.charger.parameters
    backup_amps = node.cell.capacity_ah / (24 * node.rng.uniform(2, 8))
    node.demand_amps = min(backup_amps, 0.5 * parameters.termination_ratio * parameters.set_amps)
    if node.rng.random() < 0.5:
        node.start_routine(simulate_power_cuts(node))
    yield from _vary_load(node)


def _vary_load(node: SimulatedNode) -> Routine:
    """Change the load to within 15 % of its mean every 2 to 8 hours."""
    load_factor = 1.0
    while True:
        yield node.rng.uniform(2, 8) * HOUR
        previous_factor, load_factor = load_factor, node.rng.uniform(0.85, 1.15)
        node.demand_amps *= load_factor / previous_factor


def simulate_power_cuts(
    node: SimulatedNode, mean_interval_s: float = 7 * DAY, min_duration_s: float = 15 * MINUTE
) -> Routine:
    """Disconnect the supply on average every `mean_interval_s`, for between `min_duration_s` and 36 hours."""
    while True:
        yield node.rng.expovariate(1 / mean_interval_s)
        node.rig.supply.is_connected = False
        node.truth.allowed.add("input_lost")
        yield min_duration_s * (1.5 * DAY / min_duration_s) ** node.rng.random()
        node.rig.supply.is_connected = True


def simulate_handheld(node: SimulatedNode) -> Routine:
    """A device that is used by day down to about `recharge_soc`, and then charged overnight or partially."""
    rng, supply = node.rng, node.rig.supply
    sleep_amps, active_amps = (
        node.cell.capacity_ah * rng.uniform(*c_rate) for c_rate in ((0.001, 0.005), (0.06, 0.35))
    )
    active_amps, mean_idle_s = min(active_amps, 0.8), rng.uniform(0.7, 3) * HOUR
    recharge_soc, partial_charge_probability = rng.uniform(0.15, 0.5), rng.uniform(0.1, 0.6)

    def run_active_period(target_soc: float) -> Routine:
        node.demand_amps, end_time = active_amps * rng.uniform(0.6, 1.4), node.time + rng.uniform(10, 80) * MINUTE
        while node.time < end_time and node.state_of_charge > target_soc and not node.is_shut_down:
            yield 4 * MINUTE
        node.demand_amps = sleep_amps

    node.demand_amps = sleep_amps
    while True:
        supply.is_connected = False
        target_soc = -1.0 if rng.random() < 0.02 else recharge_soc + rng.uniform(-0.12, 0.15)
        while node.state_of_charge > target_soc and not node.is_shut_down:
            yield rng.expovariate(1 / mean_idle_s)
            if not 7 <= node.climate.hour < 22:
                yield (7 - node.climate.hour) % 24 * HOUR
            yield from run_active_period(target_soc)
        yield rng.uniform(1, 10) * HOUR if node.is_shut_down else rng.uniform(1, 40) * MINUTE
        supply.is_connected = True
        if rng.random() < partial_charge_probability:
            yield rng.uniform(20, 80) * MINUTE
            continue
        if rng.random() < 0.3:
            yield rng.uniform(10, 150) * MINUTE
            yield from run_active_period(0.0)
        yield rng.uniform(5, 12) * HOUR


def simulate_dock(node: SimulatedNode) -> Routine:
    """A charging dock. Around noon on most days, its full cell is swapped for a used one from a small pool."""
    rng = node.rng
    node.is_cell_powered, node.burst_amps = False, 0.0  # its electronics are powered by the supply
    node.demand_amps = 20e-6  # the divider on V_BAT
    spare_cells = [
        draw_cell(node.chemistry, node.rated_mah, rng, lost_fraction=rng.uniform(0, 0.15))
        for _ in range(rng.randint(2, 5))
    ]
    swap_hour, max_swap_s = rng.uniform(11.5, 14), rng.choice((MINUTE, MINUTE, HOUR))
    while True:
        yield ((swap_hour - node.climate.hour - 4) % 24 + 4 + rng.uniform(-1.5, 1.5)) * HOUR
        if rng.random() < 0.15:
            continue
        node.rig.cell_connection = "missing"
        yield rng.uniform(10, max_swap_s)
        spare_cells.append(node.cell)
        used_cell = spare_cells.pop(rng.randrange(len(spare_cells) - 1))
        used_cell.charge, used_cell.surface_charge_offset, used_cell.polarisation_volts = (
            rng.uniform(0.06, 0.6),
            0.0,
            0.0,
        )
        node.install_cell(used_cell)


DEVICE_KINDS = {
    "solar": DeviceKind(simulate_solar_node, "solar", c_rate=(0.15, 0.5), outdoor_probability=1.0),
    "mains": DeviceKind(simulate_mains_node, "mains", c_rate=(0.25, 0.8), outdoor_probability=0.3),
    "handheld": DeviceKind(simulate_handheld, "usb", c_rate=(0.3, 0.9)),
    "dock": DeviceKind(simulate_dock, "mains", c_rate=(0.25, 0.6)),
}
