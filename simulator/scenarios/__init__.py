"""Named scenarios of one device, healthy or with one fault, and `simulate`, which runs one into a labelled trace."""

import math
from dataclasses import asdict, dataclass
from random import Random

from schemas.board import BoardFields
from schemas.errors import InputError, build_unknown_name_error
from schemas.events import Phase
from schemas.sample import Sample
from simulator.design import design_circuit
from simulator.run import GroundTruth, SimulationRun
from simulator.scenarios.cell_faults import CELL_FAULTS
from simulator.scenarios.cell_hazards import CELL_HAZARDS
from simulator.scenarios.healthy import HEALTHY
from simulator.scenarios.sensor_faults import SENSOR_FAULTS
from simulator.scenarios.stages import Scenario
from simulator.scenarios.supply_faults import SUPPLY_FAULTS
from simulator.sensors import ADCS, SIGNAL_SETS, SensorModel, draw_channels, filter_supported_signals
from twin.profiles import Chip, find_chip, load_chips

SCENARIOS: dict[str, Scenario] = HEALTHY | SUPPLY_FAULTS | CELL_FAULTS | SENSOR_FAULTS | CELL_HAZARDS

DEFAULT_GLITCH_PROBABILITY = 0.0005  # even a healthy device occasionally corrupts or loses a report
DEFAULT_LOSS_PROBABILITY = 0.003


@dataclass(slots=True, kw_only=True)
class Trace(GroundTruth):
    """A device's samples with the ground truth.

    `phases` has the model's phase at each sample, or None if unlabelled.
    """

    device: str
    scenario: str
    board: BoardFields
    period: float
    samples: list[Sample]
    phases: list[Phase | None]


def simulate(
    name: str,
    *,
    device: str,
    seed: int,
    start: float,
    chip: str | Chip | None = None,
    signals: str = "core",
    period: float | None = None,
    adc: str | None = None,
) -> Trace:
    """Run scenario `name` from `start`, in epoch seconds. `seed` determines the hardware and any omitted option."""
    run = prepare_scenario(name, seed=seed, start=start, chip=chip, signals=signals, period=period, adc=adc)
    samples, phases = [], []
    for sample in run.run_script(SCENARIOS[name].script(run)):
        if sample:
            samples.append(sample)
            phases.append(run.get_phase_label())
    return Trace(
        device=device,
        scenario=name,
        board=run.board,
        period=run.period,
        samples=samples,
        phases=phases,
        **asdict(run.truth),
    )


def prepare_scenario(
    name: str,
    *,
    seed: int,
    start: float,
    chip: str | Chip | None = None,
    signals: str = "core",
    period: float | None = None,
    adc: str | None = None,
) -> SimulationRun:
    """Build the simulated device for scenario `name`, without running its script."""
    if name not in SCENARIOS:
        raise build_unknown_name_error("scenario", name, SCENARIOS)
    validate_reporting_options(signals, adc, period)

    # Options are drawn even if they are given, so that giving one does not change the other random values.
    scenario, rng, chips = SCENARIOS[name], Random(f"{name} {seed}"), load_chips()
    drawn_chip = rng.choice([candidate for candidate in chips.values() if scenario.supports_chip(candidate)])
    drawn_period, drawn_adc, bipolar = rng.choice(scenario.periods), rng.choice(ADCS), rng.random() < 0.6
    profile = find_chip(chip, chips) if isinstance(chip, str) else chip or drawn_chip
    if not scenario.supports_chip(profile):
        raise InputError(f"The scenario {name} cannot happen on a {profile.name}.")
    adc = adc or drawn_adc

    circuit, board = design_circuit(profile, rng, ntc=rng.random() < scenario.ntc_probability, c_rate=scenario.c_rate)
    noise_rng = Random(rng.random())
    sensors = SensorModel(
        signals=filter_supported_signals(
            (*SIGNAL_SETS[signals], *scenario.extra_signals), profile, ntc=circuit.divider is not None
        ),
        channels=draw_channels(adc, noise_rng, bipolar=bipolar and adc == "fine"),
        rng=noise_rng,
        glitch_probability=DEFAULT_GLITCH_PROBABILITY,
        loss_probability=DEFAULT_LOSS_PROBABILITY,
    )
    return SimulationRun(
        chip=profile,
        rig=circuit,
        sensors=sensors,
        board=board,
        rng=rng,
        period=period or drawn_period,
        time=start,
        truth=GroundTruth(fault=scenario.fault),
    )


def validate_reporting_options(signals: str, adc: str | None, period: float | None) -> None:
    """Raise InputError if `signals` or `adc` is unknown, or if `period` is out of range."""
    if signals not in SIGNAL_SETS:
        raise build_unknown_name_error("signal set", signals, SIGNAL_SETS)
    if adc is not None and adc not in ADCS:
        raise build_unknown_name_error("ADC", adc, ADCS)
    if period is not None and not (math.isfinite(period) and 0.1 <= period <= 86_400):
        raise InputError(f"The report period must be from 0.1 to 86400 seconds, not {period}.")
