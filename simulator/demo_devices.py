"""The devices of the demo fleet: the scenario or life of each, and the point in it at which live reporting starts."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from random import Random

from schemas.events import Phase
from simulator.lives import prepare_life
from simulator.lives.node import SimulatedNode
from simulator.lives.usage import get_break_even_amps
from simulator.run import DAY, HOUR, MINUTE, Script, SimulationRun
from simulator.scenarios import DEFAULT_LOSS_PROBABILITY, SCENARIOS, prepare_scenario
from simulator.scenarios.stages import charge_to_completion, discharge_cell
from simulator.sensors import draw_channels
from simulator.supply import SolarPanel

StartCondition = Callable[[SimulationRun, float], bool]
"""Given a run and the seconds spent in its current phase, returns whether history ends and live reporting starts."""

REPORT_PERIODS_S = (15.0, 20.0, 30.0)
SITES = ("harbour", "orchard", "depot", "ridge", "lab")
BATCHES = ("batch-1", "batch-2", "batch-3")
PRODUCT_NAMES = {
    "mains": ("Door controller", "Gateway", "Cold-room monitor", "Alarm panel"),
    "usb": ("Handheld scanner", "Asset tracker", "Inspection lamp", "Survey logger"),
    "solar": ("Weather station", "Soil probe", "Water gauge"),
}


def start_in_phase(phase: Phase, minutes: float) -> StartCondition:
    return lambda run, seconds_in_phase: run.rig.phase == phase and seconds_in_phase >= minutes * MINUTE


def start_after(hours: float) -> StartCondition:
    return lambda run, seconds_in_phase: run.time >= hours * HOUR


def is_fault_due(run: SimulationRun, seconds_in_phase: float) -> bool:
    return run.truth.due is not None


def has_fault_begun(run: SimulationRun, seconds_in_phase: float) -> bool:
    """Start live reporting at the fault's onset, so that the user sees the alert being raised."""
    return run.truth.onset is not None


@dataclass(frozen=True, slots=True)
class ScenarioDeviceSpec:
    """A device that runs `scenario`. If `start_condition` is None, it publishes only its board.

    `on_usb` overrides the supply that the scenario draws. `extra_fault_hours` extends the scenario's fault. If `site`
    or `batch` is None, it is assigned round robin.
    """

    scenario: str
    signals: str
    start_condition: StartCondition | None
    chip: str | None = None
    on_usb: bool = False
    extra_fault_hours: float = 0.0
    site: str | None = None
    batch: str | None = None


@dataclass(frozen=True, slots=True)
class LifeDeviceSpec:
    """A device with weeks of history from the life `story`.

    Its history ends after `days`, or earlier if its fault has reduced the state of charge to `target_soc`.
    """

    story: str
    signals: str
    days: float
    target_soc: float = 0.0
    declares_supply: bool = True
    period: float = 900.0  # of the history only; at the live report period it would take too long to publish


# A fleet of n devices uses the first n entries.
DEVICE_SPECS: tuple[ScenarioDeviceSpec | LifeDeviceSpec, ...] = (
    ScenarioDeviceSpec("from_flat", "core", start_in_phase("cc", 15), on_usb=True),
    ScenarioDeviceSpec("ntc_out_of_range", "all", is_fault_due, on_usb=True),
    ScenarioDeviceSpec("full_cycle", "full", start_in_phase("cv", 6)),
    ScenarioDeviceSpec("thermal_limit", "full", is_fault_due),
    ScenarioDeviceSpec("full_cycle", "core", start_in_phase("done", 20), "tp4056"),
    ScenarioDeviceSpec("input_reversed", "full", is_fault_due, "tp4056x"),
    ScenarioDeviceSpec("on_battery", "core", start_after(2.5)),
    ScenarioDeviceSpec("premature_termination", "core", is_fault_due, "pst4056", batch="batch-4"),
    ScenarioDeviceSpec("from_flat", "full", start_in_phase("trickle", 3), "tp4056x", on_usb=True),
    ScenarioDeviceSpec("battery_missing", "full", is_fault_due, "tp4100"),
    LifeDeviceSpec("solar.dirty_panel", "core", days=28, target_soc=0.3),
    ScenarioDeviceSpec("full_cycle", "core", None),
    ScenarioDeviceSpec("top_ups", "core", start_after(4)),
    ScenarioDeviceSpec("termination_blocked", "core", is_fault_due),
    LifeDeviceSpec("handheld", "all", days=14, period=180),
    LifeDeviceSpec("solar", "voltage", days=18.3),
    ScenarioDeviceSpec("input_lost", "full", has_fault_begun),
    ScenarioDeviceSpec("busy_load", "core", start_in_phase("cv", 10), on_usb=True),
    LifeDeviceSpec("solar", "full", days=21),
    ScenarioDeviceSpec("input_weak", "core", is_fault_due),
    ScenarioDeviceSpec("disabled", "full", start_after(2.5)),
    ScenarioDeviceSpec("shut_down", "core", start_after(3)),
    ScenarioDeviceSpec("full_cycle", "current", start_in_phase("cv", 15)),
    LifeDeviceSpec("solar", "core", days=15.6, declares_supply=False),
)
# These follow DEVICE_SPECS, and show faults that affect several devices: a power cut at a site and a defective batch.
CORRELATED_DEVICE_SPECS = (
    *[ScenarioDeviceSpec("input_lost", "full", is_fault_due, extra_fault_hours=4, site="pumphouse")] * 3,
    ScenarioDeviceSpec("on_battery", "core", start_after(2), site="pumphouse"),
    *[ScenarioDeviceSpec("premature_termination", "full", is_fault_due, batch="batch-4")] * 3,
    ScenarioDeviceSpec("full_cycle", "full", start_in_phase("done", 10), batch="batch-4"),
)
EXTRA_HEALTHY_SCENARIOS = ("full_cycle", "from_flat", "unplugged", "top_ups", "daily_use", "busy_load", "solar_days")
EXTRA_FAULTY_SPECS = tuple(
    spec for spec in DEVICE_SPECS if isinstance(spec, ScenarioDeviceSpec) and SCENARIOS[spec.scenario].fault
)
EXTRA_FAULT_PROBABILITY = 0.08


def build_device(index: int, seed: int) -> tuple[str, ScenarioDeviceSpec | LifeDeviceSpec, SimulationRun]:
    """Return the id, spec and simulation of device `index`. They do not depend on the size of the fleet."""
    rng = Random(f"cast {seed} {index}")
    if index < len(specs := (*DEVICE_SPECS, *CORRELATED_DEVICE_SPECS)):
        spec = specs[index]
    elif rng.random() < EXTRA_FAULT_PROBABILITY:
        spec = rng.choice(EXTRA_FAULTY_SPECS)
    else:
        spec = ScenarioDeviceSpec(
            rng.choice(EXTRA_HEALTHY_SCENARIOS), rng.choice(("core", "core", "full")), start_after(rng.uniform(1, 3))
        )
    site, device_number, batch = SITES[index % len(SITES)], index // len(SITES) + 1, BATCHES[index % len(BATCHES)]
    if isinstance(spec, ScenarioDeviceSpec) and index < len(specs):
        batch = spec.batch or batch
        if spec.site:
            site, device_number = spec.site, index - len(DEVICE_SPECS) + 1
    device_id = f"{site}-{device_number:02}"
    run = (
        _prepare_life_device(device_id, spec, rng)
        if isinstance(spec, LifeDeviceSpec)
        else _prepare_scenario_device(spec, rng)
    )
    run.board["site"], run.board["tags"] = site, [batch]
    return device_id, spec, run


def _prepare_scenario_device(spec: ScenarioDeviceSpec, rng: Random) -> SimulationRun:
    run = prepare_scenario(
        spec.scenario,
        seed=rng.getrandbits(32),
        start=0,
        chip=spec.chip,
        signals=spec.signals,
        period=rng.choice(REPORT_PERIODS_S),
    )
    if spec.scenario == "input_reversed":  # a bipolar ADC lets the twin confirm this fault
        run.sensors.channels = draw_channels("fine", rng, bipolar=True)
    return run


def _prepare_life_device(device_id: str, spec: LifeDeviceSpec, rng: Random) -> SimulatedNode:
    """Draw devices until one suits a demo: a 4.2 V cell, a mild climate, and any panel oversized four times."""
    while True:
        node = prepare_life(spec.story, seed=rng.getrandbits(32), start=0, signals=spec.signals, period=spec.period)
        panel = node.rig.supply
        has_enough_power = not isinstance(panel, SolarPanel) or panel.noon_amps > 4 * get_break_even_amps(node, panel)
        if has_enough_power and "float_voltage" not in node.board and 15 < node.climate.seasonal_mean_c < 22:
            break
    node.sensors.loss_probability = DEFAULT_LOSS_PROBABILITY
    node.board["name"] = _draw_display_name(device_id, node.board["supply"], rng)
    if not spec.declares_supply:
        del node.board["supply"]
    return node


def _draw_display_name(device_id: str, supply: str, rng: Random) -> str:
    return f"{rng.choice(PRODUCT_NAMES[supply])}, {device_id.replace('-', ' ')}"


def build_device_script(device_id: str, spec: ScenarioDeviceSpec, run: SimulationRun) -> Script:
    """Yield the steps of `spec.scenario`, then endless normal use.

    A healthy USB device first idles for 1 to 2 hours.
    """
    script = SCENARIOS[spec.scenario].script(run)
    first_step = next(script)  # the first step configures the device
    if spec.on_usb:
        run.board["supply"] = "usb"
    run.board["name"] = _draw_display_name(device_id, run.board["supply"], run.rng)
    supply = run.rig.supply
    if run.board["supply"] == "usb" and run.truth.onset is None:
        is_connected, load_amps = supply.is_connected, run.rig.load_amps
        supply.is_connected, run.rig.load_amps = False, 0.0
        yield run.rng.uniform(1, 2) * HOUR
        supply.is_connected, run.rig.load_amps = is_connected, load_amps
    extra_fault_s = spec.extra_fault_hours * HOUR
    for step in chain([first_step], script):
        yield step
        if extra_fault_s and run.truth.due is not None:
            yield extra_fault_s
            extra_fault_s = 0.0
    is_fault_permanent = run.truth.fault and run.truth.ends is None
    while is_fault_permanent or run.board["supply"] == "solar":
        yield DAY
    yield from _simulate_normal_use(run)


def _simulate_normal_use(run: SimulationRun) -> Script:
    """Run forever: recharges on mains, or full cycles on USB, of which one in ten is from a current-limited port."""
    circuit, parameters = run.rig, run.rig.charger.parameters
    while run.board["supply"] == "mains":
        circuit.load_amps = parameters.set_amps * parameters.termination_ratio * run.rng.uniform(0.3, 0.7)
        yield DAY
    original_max_amps = circuit.supply.max_amps
    while True:
        circuit.supply.is_connected = True
        yield run.period
        yield from charge_to_completion(run)
        yield from discharge_cell(run, target_soc=run.rng.uniform(0.1, 0.6), c_rate=run.rng.uniform(0.2, 0.5))
        circuit.supply.max_amps = 0.5 * parameters.set_amps if run.rng.random() < 0.1 else original_max_amps
