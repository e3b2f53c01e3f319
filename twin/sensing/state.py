"""The state of the sensing stage, which later stages read.

Times whose names end in `_at` are on the twin's own clock (see `timing.py`). Those that end in `_ts` or `since` are
epoch seconds. A current ratio is a current as a fraction of the set current.
"""

from typing import Literal

import msgspec
from msgspec import field

from schemas.events import Phase
from schemas.sample import Sample
from twin.sensing.timing import SampleTiming
from twin.sensing.trends import ExcursionFilter, MovingAverage, VoltageTrend

MIN_PEAK_COUNT = 3  # a cell that rises to the same reading this many times is being limited by its charger

SignalFaultType = Literal[
    "scale",
    "impossible",
    "step",
    "stuck",
    "wild",
    "too_low",
    "pin_silent",
    "pin_steady",
    "phantom",
    "dead",
    "no_supply",
]


class SignalFault(msgspec.Struct, gc=False):
    """Why a signal is invalid, and for how many samples. `reference` is the reading that `value` conflicts with."""

    fault_type: SignalFaultType = field(name="kind")
    value: float
    reference: float = field(name="against", default=0.0)
    sample_count: int = field(name="count", default=1)
    missing_s: float = field(name="unsent_s", default=0.0)  # for how long reports have omitted the signal


class ScreeningState(msgspec.Struct, omit_defaults=True, gc=False):
    """The history that is needed to validate a reading. A bit history has one bit for each sample, newest lowest."""

    signal_faults: dict[str, SignalFault] = field(name="troubles", default={})
    # For how many samples each missing signal has been forward-filled.
    fill_counts: dict[str, int] = field(name="absent", default={})
    previous_sample: Sample | None = field(name="previous", default=None)  # the last sample that was not deferred
    unconfirmed_jump: str = field(name="doubt", default="")  # the jump for which the previous sample was deferred
    deferred_count: int = field(name="doubts", default=0)
    last_v_bat: float | None = None
    last_v_bat_ts: float = 0.0
    unchanged_at: float = field(name="frozen_at", default=0.0)  # since when v_bat has been exactly constant
    unchanged_in_cc_at: float = field(name="frozen_in_bulk_at", default=0.0)  # the same, counted only in CC
    unchanged_current_ratio: float = field(name="frozen_level", default=0.0)
    resolution_v: float = field(name="count_v", default=0.0)  # the smallest change of v_bat so far
    last_change_v: float = field(name="leap_v", default=0.0)  # of v_bat
    last_peak_v: float = field(name="crest_v", default=0.0)  # of v_bat
    erratic_score: int = field(name="wildness", default=0)  # increases while v_bat jumps up and down without a baseline
    are_pins_verified: bool = field(name="pins_proven", default=False)  # CHRG has been on while a current was measured
    pin_bits: int = field(name="pins", default=0)  # CHRG and STDBY as two bits
    blink_bits: int = field(name="blinks", default=0)  # bit history: the pins changed, and no charge explains it
    both_on_bits: int = field(name="both_on", default=0)  # bit history: both pins were on
    swing_bits: int = field(name="swings", default=0)  # bit history: v_bat jumped without a current
    # Bit history: v_bat moved in the direction opposite to what CHRG implies.
    opposing_bits: int = field(name="contrary", default=0)


class ReportStream(msgspec.Struct, array_like=True, gc=False):
    """The latest report of one of two interleaved streams. `missed_count` counts the other stream's reports since."""

    ts: float
    v_bat: float
    status: int
    has_current: bool
    interval_s: float = 0.0
    missed_count: int = 0


class InterleavedStreams(msgspec.Struct, array_like=True, gc=False):
    """Two alternating report streams. `duplicate_ts` is when they last indicated two devices, or 0 if never."""

    first: ReportStream
    second: ReportStream
    periodic_count: int = 0
    duplicate_ts: float = 0.0


class AdcCalibration(msgspec.Struct, omit_defaults=True, gc=False):
    """The values learned about this device's ADC and supply."""

    floor_v: float | None = None
    full_scale_v: float | None = None
    peak_a: float = 0.0  # replaces the set current if only i_bat is reported and the board configures none
    is_peak_from_cc: bool = field(name="peak_is_bulk", default=False)
    plateau_v: float | None = None
    peak_v: float = field(name="top_v", default=0.0)  # the highest reading that v_bat reaches repeatedly
    peak_ts: float = field(name="top_ts", default=0.0)
    peak_count: int = field(name="top_visits", default=0)
    has_had_supply: bool = field(name="supply_seen", default=False)
    # Since the device was last off or not reporting.
    has_had_supply_since_gap: bool = field(name="supply_since_gap", default=False)

    @property
    def float_v(self) -> float | None:
        """The reading of the float voltage: from a taper, or else from the peak at which charges repeatedly stop."""
        return self.plateau_v or (self.peak_v if self.peak_count >= MIN_PEAK_COUNT else None)


class FilteredSignals(msgspec.Struct, omit_defaults=True, gc=False):
    """The latest validated sample, and the quantities derived from it."""

    timing: SampleTiming = field(name="pace", default_factory=SampleTiming)
    screening: ScreeningState = field(name="screen", default_factory=ScreeningState)
    calibration: AdcCalibration = field(name="lessons", default_factory=AdcCalibration)
    dips: ExcursionFilter = field(default_factory=ExcursionFilter)  # of v_bat, caused by the device's own load
    bursts: ExcursionFilter = field(default_factory=ExcursionFilter)  # of the current ratio, caused by the same load
    streams: InterleavedStreams | None = field(name="strands", default=None)

    last_phase: Phase = "unknown"
    raw_sample: Sample | None = field(name="latest", default=None)  # as the device sent it
    sample: Sample = field(name="now", default_factory=lambda: Sample(0.0))  # corrected, and without invalid readings
    # From the current signal alone; None if that is inconclusive.
    has_current: bool | None = field(name="flowing", default=None)
    has_supply: bool | None = field(name="supplied", default=None)  # whether the supply is sufficient for charging
    current_a: float | None = field(name="amps", default=None)  # into the cell
    voltage: MovingAverage | None = field(name="volts", default=None)
    trend: VoltageTrend | None = field(name="stairs", default=None)
    current_ratio: MovingAverage | None = field(name="level", default=None)
    cell_temp_c: float | None = field(name="cell_c", default=None)  # the last known value
    cell_temp_ts: float = field(name="cell_c_ts", default=0.0)

    @property
    def has_duplicate_id(self) -> bool:
        """True if two devices report with this id."""
        return self.streams is not None and bool(self.streams.duplicate_ts)
