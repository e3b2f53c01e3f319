"""The `Scenario` type, and the script steps that scenarios share."""

from collections.abc import Callable
from dataclasses import dataclass

from schemas.events import Fault
from simulator.design import limit_thermal_resistance
from simulator.run import DAY, HOUR, Script, SimulationRun
from simulator.supply import SolarPanel
from twin.profiles import Chip

LONG_PERIODS_S = (300.0, 600.0, 900.0)


@dataclass(frozen=True, slots=True)
class Scenario:
    """A script and the hardware that it requires. `c_rate` is the range of charge current divided by capacity.

    `ntc_probability` is the probability that a chip's TEMP pin is connected. `extra_signals` are sent in addition to
    the requested signal set.
    """

    script: Callable[[SimulationRun], Script]
    fault: Fault | None = None
    supports_chip: Callable[[Chip], bool] = lambda chip: True
    ntc_probability: float = 0.4
    c_rate: tuple[float, float] = (0.25, 1.0)
    periods: tuple[float, ...] = (10.0, 15.0, 30.0, 60.0, 120.0)
    extra_signals: tuple[str, ...] = ()


def choose_wired_supply(run: SimulationRun) -> None:
    run.board["supply"] = run.rng.choice(("mains", "usb"))


def choose_supply_with_detectable_stop(run: SimulationRun) -> None:
    """Choose mains or USB, but always mains if `v_cc` is not sent: a stop on USB would then look like unplugging."""
    choose_wired_supply(run)
    if not run.sends_any("v_cc"):
        run.board["supply"] = "mains"


def install_solar_panel(run: SimulationRun, *, daily_discharge_fraction: float) -> SolarPanel:
    """Replace the adapter with a panel, and set a load that uses `daily_discharge_fraction` of the capacity a day."""
    circuit, rng = run.rig, run.rng
    circuit.supply = panel = SolarPanel(
        volts=0.0,
        ohms=rng.uniform(0.3, 0.8) / circuit.charger.parameters.set_amps,
        rng=rng,
        noon_volts=rng.uniform(5.6, 6.4),
        noon_amps=circuit.charger.parameters.set_amps * rng.uniform(0.5, 1.5),
        daylight_s=rng.uniform(9, 15) * HOUR,
        time_since_midnight_s=rng.uniform(0, DAY),
        cloudiness=rng.uniform(0.1, 0.6),
    )
    limit_thermal_resistance(circuit, panel.noon_volts)
    circuit.load_amps = daily_discharge_fraction * circuit.cell.capacity_ah / 24
    run.board["supply"] = "solar"
    return panel


def plug_in(run: SimulationRun) -> Script:
    """Connect the supply: after 5 to 30 minutes on USB, or immediately on mains."""
    if run.board["supply"] == "usb":
        run.rig.supply.is_connected = False
        yield run.draw_duration_s(5, 30)
    run.rig.supply.is_connected = True
    yield run.period


def charge_partially(run: SimulationRun) -> Script:
    """Charge a nearly empty cell until early in CC, so that most of the charge remains."""
    circuit = run.rig
    circuit.cell.charge = run.rng.uniform(0.05, 0.2)
    yield from plug_in(run)
    end_time = run.time + run.draw_duration_s(10, 30)
    yield lambda: run.time >= end_time or circuit.cell.charge > 0.4


def charge_to_completion(run: SimulationRun) -> Script:
    """Wait until the charge terminates, and then for another 25 to 60 minutes."""
    yield lambda: run.rig.phase == "done"
    yield run.draw_duration_s(25, 60)


def discharge_cell(run: SimulationRun, *, target_soc: float, c_rate: float) -> Script:
    """Disconnect the supply, and discharge the cell at `c_rate` to `target_soc`."""
    circuit = run.rig
    baseline_load_amps, circuit.load_amps = circuit.load_amps, min(c_rate * circuit.cell.capacity_ah, 1.0)
    circuit.supply.is_connected = False
    yield lambda: circuit.cell.charge <= target_soc
    circuit.load_amps = 0.0  # with a long report period this rest lasts hours, so the load must be off
    yield run.draw_duration_s(5, 20)
    circuit.load_amps = baseline_load_amps


def hold_fault(run: SimulationRun, minutes: float) -> Script:
    """Wait `minutes` until the fault is due, then 15 to 40 minutes more. The caller then removes the fault."""
    yield run.draw_duration_s(minutes)
    run.fault_is_due()
    yield run.draw_duration_s(15, 40)
    run.fault_ends()


def wait_for_alert_to_clear(run: SimulationRun) -> Script:
    """Wait long enough after a fault has ended for its alert to clear."""
    yield run.draw_duration_s(30, 50) + run.period
