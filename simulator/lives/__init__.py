"""Simulations that last weeks: a kind of device, an optional fault cause, and `live`, which runs and labels one."""

from dataclasses import asdict, dataclass
from random import Random

from schemas.board import Supply
from schemas.errors import InputError, build_unknown_name_error
from schemas.events import Fault
from simulator.lives.alerts import FaultLabeller
from simulator.lives.causes import CAUSES
from simulator.lives.ground_truth import GroundTruthMark, GroundTruthRecorder
from simulator.lives.hardware import BOARD_DETAIL_LEVELS, build_node, filter_board_fields
from simulator.lives.labels import PhaseLabeller
from simulator.lives.node import SimulatedNode
from simulator.lives.usage import DEVICE_KINDS, simulate_ageing, simulate_link_outages, simulate_weather
from simulator.run import DAY
from simulator.scenarios import Trace, validate_reporting_options
from simulator.sensors import ADCS

STORIES = (*DEVICE_KINDS, *(f"{kind}.{name}" for name, cause in CAUSES.items() for kind in cause.kinds))
"""Every valid `story` argument. A kind without a cause is a healthy life."""

REPORT_PERIODS_S = (60.0, 120.0, 300.0, 300.0, 600.0, 600.0, 600.0, 900.0, 900.0, 1800.0, 1800.0)
MAX_REPORT_COUNT = 36_000  # shortens only the lives that report every minute
MAX_DAYS = 3650


@dataclass(slots=True, kw_only=True)
class Life(Trace):
    """A trace whose `scenario` is a story. If its fault never became observable, `due` is None and `visible` False.

    `alike` holds other faults that describe the cause equally well. `supply` and `chemistry` are the true values,
    whatever the board declares. `replaced` holds the times at which a cell was installed. For `dark` and `sank_at`, see
    `GroundTruthRecorder`.
    """

    kind: str
    cause: str | None
    supply: Supply
    chemistry: str
    signals: tuple[str, ...]
    alike: set[Fault]
    dark: list[tuple[float, float | None]]
    sank_at: float | None
    replaced: list[float]
    marks: list[GroundTruthMark]


def live(
    story: str,
    *,
    device: str,
    seed: int,
    start: float,
    signals: str = "core",
    period: float | None = None,
    adc: str | None = None,
    board: str = "whole",
    days: float | None = None,
) -> Life:
    """Simulate `story` from `start`, in epoch seconds. `seed` determines the device and any omitted option."""
    if days is not None and not 0 < days <= MAX_DAYS:
        raise InputError(f"`days` must be greater than 0 and at most {MAX_DAYS}, not {days}.")
    node = prepare_life(story, seed=seed, start=start, signals=signals, period=period, adc=adc, board=board)
    kind, _, cause = story.partition(".")
    supply, rng = DEVICE_KINDS[kind].supply, Random(f"marks {story} {seed}")
    drawn_days = min(rng.uniform(28 if cause else 14, 42), MAX_REPORT_COUNT * node.period / DAY)
    fault_labeller, phase_labeller, recorder = (
        FaultLabeller(node, supply),
        PhaseLabeller(node),
        GroundTruthRecorder(node, supply, rng, start),
    )
    node.start_routine(simulate_link_outages(node))
    samples, phases = [], []
    while node.time < start + (days or drawn_days) * DAY:
        sample, phase = node.generate_report()
        fault_labeller.update(has_report=sample is not None)
        recorder.update(sample.ts if sample else None, phase)
        if sample:
            samples.append(sample)
            phases.append(phase_labeller.get_phase_label(phase))
    node.truth.visible &= node.truth.due is not None
    return Life(
        device=device,
        scenario=story,
        board=node.board,
        period=node.period,
        samples=samples,
        phases=phases,
        kind=kind,
        cause=cause or None,
        supply=supply,
        chemistry=node.chemistry,
        signals=node.sensors.signals,
        alike=node.alike,
        dark=recorder.dark,
        sank_at=recorder.sank_at,
        replaced=recorder.replaced,
        marks=recorder.marks,
        **asdict(node.truth),
    )


def prepare_life(
    story: str,
    *,
    seed: int,
    start: float,
    signals: str = "core",
    period: float | None = None,
    adc: str | None = None,
    board: str = "whole",
) -> SimulatedNode:
    """Build the node for `story` and start its routines. Each `generate_report` call then advances it one period."""
    if story not in STORIES:
        raise build_unknown_name_error("story", story, STORIES)
    if board not in BOARD_DETAIL_LEVELS:
        raise build_unknown_name_error("board detail level", board, BOARD_DETAIL_LEVELS)
    validate_reporting_options(signals, adc, period)
    kind_name, _, cause_name = story.partition(".")
    kind, cause, rng = DEVICE_KINDS[kind_name], CAUSES.get(cause_name), Random(f"{story} {seed}")
    drawn_period, drawn_adc = rng.choice(REPORT_PERIODS_S), rng.choice(ADCS)
    period, adc = period or drawn_period, adc or drawn_adc
    node = build_node(kind, cause, rng, start=start, signals=signals, period=period, adc=adc, board=board)
    node.start_routine(kind.usage_routine(node))
    node.board = filter_board_fields(node.board, board)
    if cause:
        node.start_routine(cause.routine(node))
    node.start_routine(simulate_weather(node))
    node.rig.cell_temp_c = node.rig.cell_ambient_c
    node.start_routine(simulate_ageing(node))
    return node
