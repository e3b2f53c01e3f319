"""The simulated lives of an accuracy run. A life's id encodes all the parameters of its simulation."""

from dataclasses import asdict, dataclass
from itertools import cycle, islice
from random import Random
from typing import Any

from bench.life_scoring import LifeScore, TwinOutput, score_life_output
from schemas.board import merge_boards, parse_board_fields
from schemas.errors import InputError, quote_value
from simulator.lives import REPORT_PERIODS_S, STORIES, Life, live
from simulator.lives.causes import CAUSES
from simulator.lives.usage import DEVICE_KINDS
from simulator.sensors import ADCS
from twin.charger import Twin

START = 1_780_000_000.0
# How often each is drawn: many send no current, and a third of boards give only their chip or nothing.
SIGNAL_SETS = (*["core"] * 3, "core_t_bat", *["full"] * 2, "all", "current", *["one_pin", "voltage"] * 2)
BOARDS = (*["whole"] * 4, "chip", "none")
OBSERVABLE_FAULT_PROBABILITY = 0.6  # or too few lives could show the faults that need particular signals
HEALTHY = (*DEVICE_KINDS, "solar", "solar", "solar", "mains", "handheld")


@dataclass(frozen=True, slots=True)
class LifeCase:
    story: str
    signals: str
    adc: str
    period: float
    board: str
    seed: int

    @property
    def id(self) -> str:
        return f"{self.story}:{self.signals}:{self.adc}:{self.period:g}:{self.board}:{self.seed}"

    @staticmethod
    def is_life_id(device: str) -> bool:
        """Return True if `device` is the id of a life, and False if it is that of a short scenario."""
        return device.split(":")[0].split(".")[0] in DEVICE_KINDS

    @classmethod
    def from_id(cls, device: str) -> LifeCase:
        try:
            story, signals, adc, period, board, seed = device.split(":")
            return cls(story, signals, adc, float(period), board, int(seed))
        except ValueError:
            raise InputError(
                f"A life's id looks like solar:core:esp32:600:whole:7, not {quote_value(device)}."
            ) from None

    def simulate_trace(self) -> Life:
        return live(
            self.story,
            device=self.id,
            seed=self.seed,
            start=START,
            signals=self.signals,
            period=self.period,
            adc=self.adc,
            board=self.board,
        )


def build_life_fleet(seed: int, life_count: int) -> list[LifeCase]:
    """Every story in turn, and the healthy ones again, so that about half have no fault."""
    rng = Random(f"lives {seed}")
    return [_draw_case(rng, story) for story in islice(cycle((*STORIES, *HEALTHY)), life_count)]


def _draw_case(rng: Random, story: str) -> LifeCase:
    signals, adc, period, board = (
        rng.choice(SIGNAL_SETS),
        rng.choice(ADCS),
        rng.choice(REPORT_PERIODS_S),
        rng.choice(BOARDS),
    )
    cause = CAUSES.get(story.partition(".")[2])
    if cause and cause.revealing_signal_sets and rng.random() < OBSERVABLE_FAULT_PROBABILITY:
        signals = rng.choice(cause.revealing_signal_sets)
    return LifeCase(story, signals, adc, period, board, rng.randrange(10**6))


def run_twin(life: Life) -> TwinOutput:
    """Return the output of a new twin that gets only the life's board and samples."""
    twin = Twin(life.device, merge_boards(parse_board_fields(life.board)))
    output, truth_times = TwinOutput(), {mark.ts for mark in life.marks}
    for sample in life.samples:
        output.events += twin.observe(sample)
        if sample.ts in truth_times:
            output.estimates.append(twin.state().estimates)
    output.supply = twin.state().learned.supply
    return output


def score_life(case: LifeCase) -> LifeScore:
    life = case.simulate_trace()
    return score_life_output(life, run_twin(life))


def get_life_truth(life: Life) -> dict[str, Any]:
    """Return the `truth.json` fields that a life has and a short scenario lacks."""
    names = ("kind", "cause", "supply", "chemistry", "dark", "sank_at", "replaced")
    marks = [asdict(mark) for mark in life.marks]
    return {name: getattr(life, name) for name in names} | {"alike": sorted(life.alike), "marks": marks}
