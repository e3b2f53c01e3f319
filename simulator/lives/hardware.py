"""Draws the device for a life: its chip, cell, radio, ADC, climate and board fields."""

from random import Random

from schemas.board import BoardFields
from simulator.circuit import ChargerCircuit
from simulator.design import (
    CHIPS_WITH_HIGH_FLOAT_VARIANT,
    DEFAULT_FLOAT_V,
    HIGH_FLOAT_V,
    design_circuit,
    limit_thermal_resistance,
)
from simulator.lives.causes import LifeCause
from simulator.lives.cells import draw_cell
from simulator.lives.climate import draw_indoor_climate, draw_outdoor_climate
from simulator.lives.node import SimulatedNode
from simulator.lives.usage import DeviceKind
from simulator.run import EMPTY_VOLTS, GroundTruth
from simulator.scenarios import DEFAULT_GLITCH_PROBABILITY
from simulator.sensors import SIGNAL_SETS, SensorModel, draw_channels, filter_supported_signals
from twin.profiles import Chip, load_chips

BOARD_DETAIL_LEVELS = ("whole", "chip", "none")
"""Which board fields a device declares: all of them, only the chip, or none."""

DEFAULT_CHIP = "tp4056"
COMMON_CHEMISTRIES = ("lco", "lco", "nmc", "nmc", "nca", "lmo")
FLOAT_VOLTAGES = {"lihv": HIGH_FLOAT_V, "lifepo4": 3.6}
BURST_PROBABILITIES = (0.0, 0.0, 0.03, 0.1, 0.3, 0.6, 0.95)
MAX_BURST_DROP_V = 0.3  # at 25 °C; a manufacturer chooses a cell that can supply the radio
MAX_ENCLOSURE_TEMP_C = 55.0


def build_node(
    kind: DeviceKind,
    cause: LifeCause | None,
    rng: Random,
    *,
    start: float,
    signals: str,
    period: float,
    adc: str,
    board: str,
) -> SimulatedNode:
    """Draw a node. It has a 4.2 V cell unless `board` is `whole`, and a TP4056 if `board` is `none`."""
    chemistry = rng.choice((*COMMON_CHEMISTRIES, *FLOAT_VOLTAGES) if board == "whole" else COMMON_CHEMISTRIES)
    chip, circuit, fields = _draw_circuit(kind, cause, rng, chemistry, use_default_chip=board == "none")
    circuit.cell = cell = draw_cell(chemistry, fields["capacity_mah"], rng, lost_fraction=rng.uniform(0, 0.12))
    climate = (
        draw_outdoor_climate(rng, in_direct_sun=kind.supply == "solar")
        if rng.random() < kind.outdoor_probability
        else draw_indoor_climate(rng)
    )
    circuit.thermal.ambient_c, circuit.cell_temp_c = MAX_ENCLOSURE_TEMP_C, climate.celsius
    limit_thermal_resistance(circuit, circuit.supply.volts)

    fields["supply"] = kind.supply
    if chemistry == "lifepo4" or rng.random() < 0.4:
        fields["chemistry"] = chemistry
    if board == "whole" and rng.random() < 0.2:
        fields["empty_voltage"] = 2.8 if chemistry == "lifepo4" else 3.2
    empty_volts = fields.get("empty_voltage", EMPTY_VOLTS)
    noise_rng = Random(rng.random())
    sensors = SensorModel(
        signals=filter_supported_signals(
            (*SIGNAL_SETS[signals], *(cause.extra_signals if cause else ())), chip, ntc=circuit.divider is not None
        ),
        channels=draw_channels(adc, noise_rng, bipolar=noise_rng.random() < 0.4 and adc == "fine"),
        rng=noise_rng,
        glitch_probability=DEFAULT_GLITCH_PROBABILITY,
        loss_probability=rng.choice((0.003, 0.02, 0.05, 0.15)),
    )
    return SimulatedNode(
        chip=chip,
        rig=circuit,
        sensors=sensors,
        board=fields,
        rng=rng,
        period=period,
        time=start,
        truth=GroundTruth(fault=cause.fault if cause else None),
        cell=cell,
        chemistry=chemistry,
        rated_mah=fields["capacity_mah"],
        climate=climate,
        empty_volts=empty_volts,
        shutdown_volts=empty_volts - rng.uniform(0, 0.1),
        burst_amps=min(rng.uniform(0.04, 0.4), MAX_BURST_DROP_V / cell.series_ohms),
        burst_probability=rng.choice(BURST_PROBABILITIES),
    )


def filter_board_fields(fields: BoardFields, board: str) -> BoardFields:
    """Return the `fields` that a device declares at the detail level `board`."""
    return fields if board == "whole" else {"chip": fields["chip"]} if board == "chip" else {}


def _draw_circuit(
    kind: DeviceKind, cause: LifeCause | None, rng: Random, chemistry: str, *, use_default_chip: bool
) -> tuple[Chip, ChargerCircuit, BoardFields]:
    chips = [
        chip
        for chip in load_chips().values()
        if _can_charge(chip, chemistry) and (not cause or cause.supports_chip(chip))
    ]
    if use_default_chip:
        chips = [chip for chip in chips if chip.name == DEFAULT_CHIP]
    ntc, float_voltage = (
        rng.random() < (cause.ntc_probability if cause else 0.3),
        FLOAT_VOLTAGES.get(chemistry, DEFAULT_FLOAT_V),
    )
    while True:
        chip = rng.choice(chips)
        circuit, fields = design_circuit(chip, rng, ntc=ntc, c_rate=kind.c_rate, float_voltage=float_voltage)
        if not cause or circuit.charger.parameters.set_amps >= cause.min_set_amps:
            return chip, circuit, fields


def _can_charge(chip: Chip, chemistry: str) -> bool:
    """Return True if `chip` can be used with `chemistry`.

    No profile is for a 3.6 V chip, so LiFePO4 uses any chip whose recharge threshold would be above its plateau.
    """
    if chemistry == "lifepo4":
        return chip.recharge_drop_v.max <= 0.2 and chip.output_guard is None
    return chemistry != "lihv" or chip.name in CHIPS_WITH_HIGH_FLOAT_VARIANT
