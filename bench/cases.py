"""The short scenarios of an accuracy run. A device's id encodes all the parameters of its simulation."""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, groupby, islice
from pathlib import Path
from random import Random
from typing import Any

from bench.lives import START, LifeCase, get_life_truth
from bench.scoring import DeviceScore, score_events
from schemas.board import merge_boards, parse_board_fields
from schemas.errors import InputError, quote_value
from schemas.events import Event
from schemas.sample import PIN_SIGNALS, SIGNALS
from simulator.lives import Life
from simulator.scenarios import SCENARIOS, Trace, simulate
from simulator.sensors import ADCS
from twin.charger import Twin

SCORED_SIGNALS = ("core", "full")
OTHER_SIGNALS = ("all", "one_pin", "current", "voltage")
OTHER_PERIODS = (2.0, 300.0, 900.0, 3600.0)


@dataclass(frozen=True, slots=True)
class ScenarioCase:
    scenario: str
    signals: str
    adc: str
    period: float
    seed: int

    @property
    def id(self) -> str:
        return f"{self.scenario}:{self.signals}:{self.adc}:{self.period:g}:{self.seed}"

    @classmethod
    def from_id(cls, device: str) -> ScenarioCase:
        try:
            scenario, signals, adc, period, seed = device.split(":")
            return cls(scenario, signals, adc, float(period), int(seed))
        except ValueError:
            raise InputError(f"A device id looks like full_cycle:core:esp32:30:7, not {quote_value(device)}.") from None

    def simulate_trace(self) -> Trace:
        return simulate(
            self.scenario,
            device=self.id,
            seed=self.seed,
            start=START,
            signals=self.signals,
            period=self.period,
            adc=self.adc,
        )


def build_scored_fleet(seed: int, device_count: int) -> list[ScenarioCase]:
    """Core and full signals at usual periods: every scenario in turn, and the healthy ones twice."""
    rng = Random(f"judged {seed}")
    names = [*SCENARIOS, *(name for name, scenario in SCENARIOS.items() if not scenario.fault)]
    return [_draw_case(rng, name, rng.choice(SCORED_SIGNALS)) for name in islice(cycle(names), device_count)]


def build_unscored_fleet(seed: int, device_count: int) -> list[ScenarioCase]:
    """Other signal sets at usual periods, and core and full signals at very short and very long ones."""
    rng = Random(f"other {seed}")
    cases = []
    for name in islice(cycle(SCENARIOS), device_count):
        if rng.random() < 0.6:
            cases.append(_draw_case(rng, name, rng.choice(OTHER_SIGNALS)))
        else:
            lasts_days = min(SCENARIOS[name].periods) > 10
            period = rng.choice(OTHER_PERIODS[1:] if lasts_days else OTHER_PERIODS)
            cases.append(_draw_case(rng, name, rng.choice(SCORED_SIGNALS), period))
    return cases


def _draw_case(rng: Random, name: str, signals: str, period: float | None = None) -> ScenarioCase:
    return ScenarioCase(
        name, signals, rng.choice(ADCS), period or rng.choice(SCENARIOS[name].periods), rng.randrange(10**6)
    )


def diagnose_trace(trace: Trace) -> list[Event]:
    """Return the events of a new twin that gets only the trace's board and samples."""
    twin = Twin(trace.device, merge_boards(parse_board_fields(trace.board)))
    return [event for sample in trace.samples for event in twin.observe(sample)]


def score_case(case: ScenarioCase) -> DeviceScore:
    trace = case.simulate_trace()
    return score_events(trace, diagnose_trace(trace))


def export_cases(cases: Sequence[ScenarioCase | LifeCase], output_directory: Path) -> None:
    """Write `samples.csv` and `boards.json`, for `chargetwin replay`, and `truth.json`."""
    output_directory.mkdir(parents=True, exist_ok=True)
    boards, labels_by_device = {}, {}
    with (output_directory / "samples.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("device", "ts", *SIGNALS))
        for case in cases:
            trace = case.simulate_trace()
            boards[case.id], labels_by_device[case.id] = trace.board, _get_truth(trace)
            for sample in trace.samples:
                writer.writerow((case.id, sample.ts, *(_encode_cell(name, getattr(sample, name)) for name in SIGNALS)))
    (output_directory / "boards.json").write_text(json.dumps(boards, indent=1), encoding="utf-8")
    (output_directory / "truth.json").write_text(json.dumps(labels_by_device, indent=1), encoding="utf-8")


def _encode_cell(signal: str, value: float | bool | None) -> float | None:
    if isinstance(value, bool):
        return int(not value if signal in PIN_SIGNALS else value)  # a pin is written as its level
    return value


def _get_truth(trace: Trace) -> dict[str, Any]:
    names = ("scenario", "fault", "onset", "due", "ends", "clear_by", "visible", "ambiguous")
    truth = {name: getattr(trace, name) for name in names} | {
        "allowed": sorted(trace.allowed),
        "phases": find_phase_spans(trace),
    }
    return truth | get_life_truth(trace) if isinstance(trace, Life) else truth


def find_phase_spans(trace: Trace) -> list[tuple[float, float, str | None]]:
    """Return the first and last timestamp of each run of samples with the same phase label."""
    runs = groupby(zip(trace.phases, trace.samples, strict=True), key=lambda pair: pair[0])
    phase_times = [(phase, [sample.ts for _, sample in pairs]) for phase, pairs in runs]
    return [(times[0], times[-1], phase) for phase, times in phase_times]
