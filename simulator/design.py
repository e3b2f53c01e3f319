"""Generates a random fault-free circuit for a chip, in which neither the supply nor heat limits the charge current."""

from random import Random

from schemas.board import BoardFields
from simulator.cell import OCV_CURVES, SimulatedCell
from simulator.charger import ChargerChipModel
from simulator.chip_parameters import sample_chip_parameters
from simulator.circuit import ChargerCircuit
from simulator.ntc import NtcDivider
from simulator.supply import PowerSource
from simulator.thermal import ThermalModel
from twin.profiles import Chip

PROG_RESISTORS_OHMS = (1100, 1200, 1500, 1800, 2000, 2200, 2400, 3000, 3300, 3900, 4700, 5600, 6800, 8200, 10_000)
CHIPS_WITH_HIGH_FLOAT_VARIANT = ("tp4056x", "pst4056", "tc4059", "tb4016")
DEFAULT_FLOAT_V, HIGH_FLOAT_V = 4.2, 4.35
MIN_USB_VOLTS = 4.75  # the USB minimum at a device
MIN_CC_VOLTS = 2.6  # no chip delivers its set current to a cell below this voltage


def design_circuit(
    chip: Chip, rng: Random, *, ntc: bool, c_rate: tuple[float, float], float_voltage: float | None = None
) -> tuple[ChargerCircuit, BoardFields]:
    """Return a random circuit for `chip`, and the board fields that describe it. Draw `float_voltage` if it is None."""
    supply = PowerSource(volts=rng.uniform(4.95, 5.25), ohms=rng.uniform(0.03, 0.2))
    if float_voltage is None:
        float_voltage = (
            HIGH_FLOAT_V if chip.name in CHIPS_WITH_HIGH_FLOAT_VARIANT and rng.random() < 0.1 else DEFAULT_FLOAT_V
        )
    dropout_amps = (supply.volts - float_voltage - 0.12) / (supply.ohms + chip.r_on_ohm)
    max_set_amps = min(chip.max_current_a, min(dropout_amps, (supply.volts - MIN_USB_VOLTS) / supply.ohms) / 1.1)
    r_prog = rng.choice([ohms for ohms in PROG_RESISTORS_OHMS if chip.compute_set_current_a(ohms) <= max_set_amps][:9])
    parameters = sample_chip_parameters(chip, r_prog, rng, float_voltage)

    rated_mah = 50 * max(round(chip.compute_set_current_a(r_prog) / rng.uniform(*c_rate) * 20), 1)
    thermal = ThermalModel(
        theta_ja=rng.uniform(45, 140), ambient_c=rng.uniform(12, 33), copper_time_constant_s=rng.uniform(40, 180)
    )
    circuit = ChargerCircuit(
        charger=ChargerChipModel(parameters),
        cell=_draw_cell(rng, rated_mah / 1000, float_voltage == HIGH_FLOAT_V),
        supply=supply,
        thermal=thermal,
        load_amps=parameters.set_amps * rng.uniform(0.001, 0.025),
        cell_ambient_c=thermal.ambient_c,
        cell_temp_c=thermal.ambient_c,
    )
    limit_thermal_resistance(circuit, supply.volts)

    board: BoardFields = {"chip": chip.name, "r_prog": r_prog, "capacity_mah": rated_mah, "supply": "usb"}
    if float_voltage != DEFAULT_FLOAT_V:
        board["float_voltage"] = float_voltage
    if ntc and chip.temp_hot_ratio and chip.temp_cold_ratio:
        window = (chip.temp_hot_ratio.typ, chip.temp_cold_ratio.typ)
        circuit.divider = NtcDivider.from_temperature_window(0, 45, window, beta=rng.choice((3435, 3950)))
        board |= {"ntc": True, "ntc_r1": round(circuit.divider.r1), "ntc_r2": round(circuit.divider.r2)}
        board["ntc_beta"] = circuit.divider.beta
    return circuit, board


def limit_thermal_resistance(circuit: ChargerCircuit, source_volts: float) -> None:
    """Lower `theta_ja` so that worst-case dissipation from `source_volts` stays within the junction limit."""
    parameters = circuit.charger.parameters
    watts = (source_volts - MIN_CC_VOLTS) * parameters.set_amps
    circuit.thermal.theta_ja = min(
        circuit.thermal.theta_ja, 0.95 * (parameters.junction_limit_c - circuit.thermal.ambient_c) / watts
    )


def _draw_cell(rng: Random, rated_amp_hours: float, is_high_voltage: bool) -> SimulatedCell:
    # Resistance is inversely proportional to capacity: 50 to 160 mΩ at 1 Ah, plus the protection board and the leads.
    ohms = rng.uniform(0.05, 0.16) / rated_amp_hours
    cell = SimulatedCell(
        curve=OCV_CURVES["lihv" if is_high_voltage else rng.choice(("lco", "lco", "nmc", "nmc", "nca", "lmo"))],
        capacity_ah=rated_amp_hours,
        series_ohms=ohms + rng.uniform(0.03, 0.1),
        rc_ohms=ohms * rng.uniform(0.4, 1.0),
        rc_time_constant_s=rng.uniform(60, 600),
        charge=rng.uniform(0.05, 0.45),
    )
    cell.reduce_capacity(rng.uniform(0, 0.15))
    return cell
