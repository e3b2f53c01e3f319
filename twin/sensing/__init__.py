"""Stage 1: validation and filtering of readings. It uses the previous sample's phase, and no fault state.

- `timing` tracks elapsed time, and how much of it was observed.
- `duplicate_id` detects reports from a second device with the same id.
- `blinking` detects status pins that toggle faster than they are sampled.
- `screening` removes readings that are out of range, and defers unconfirmed jumps.
- `crosscheck` removes readings that other signals contradict.
- `load` suppresses the voltage dips and current bursts of the device's own load.
- `signals` derives the current ratio, the supply state and the trend of V_BAT.
- `calibration` learns the ADC's floor and error.
"""

from msgspec.structs import replace

from schemas.events import Phase
from schemas.sample import Sample
from twin.sensing.blinking import record_pin_changes
from twin.sensing.calibration import update_calibration
from twin.sensing.crosscheck import crosscheck_signals
from twin.sensing.duplicate_id import MIN_SEPARATION_V, is_from_duplicate_device
from twin.sensing.screening import VALID_RANGES, screen_sample
from twin.sensing.signals import compute_thermistor_c, update_signals
from twin.sensing.state import FilteredSignals
from twin.spec import BoardSpec

MAX_SKIP_S = 110.0  # any change of the cell within this time would exceed the tolerances below
SKIP_TOLERANCE_V = 0.03
SKIP_PIN_TOLERANCE_V = 0.2


def filter_sample(
    signals: FilteredSignals, spec: BoardSpec, raw_sample: Sample, last_phase: Phase, is_debouncing: bool
) -> bool:
    """Update `signals` from `raw_sample`, and return True if the later stages must process it.

    Most samples are similar to the last one processed. They are skipped for up to `MAX_SKIP_S`, unless `is_debouncing`
    says that an alert change is pending. A skipped sample can still update the cell temperature.
    """
    screening, timing = signals.screening, signals.timing
    timing.advance_clock(raw_sample, spec.board.report_period)
    signals.raw_sample, signals.last_phase = raw_sample, last_phase
    sample = spec.correct_sample(raw_sample) if spec.has_corrections else raw_sample
    previous = screening.previous_sample
    is_similar = previous is not None and timing.elapsed_s < MAX_SKIP_S and _is_similar(spec, sample, previous)
    if (
        previous is not None
        and (signals.streams or (not is_similar and _has_jumped(sample, previous)))
        and is_from_duplicate_device(signals, spec, sample, previous)
    ):
        return False
    if sample.t_bat is not None and VALID_RANGES["t_bat"][0] <= sample.t_bat <= VALID_RANGES["t_bat"][1]:
        signals.cell_temp_c, signals.cell_temp_ts = sample.t_bat, sample.ts
    record_pin_changes(signals, spec, sample)
    if is_similar and not (
        is_debouncing
        or screening.signal_faults
        or screening.fill_counts
        or screening.unconfirmed_jump
        or screening.both_on_bits
        or signals.dips.is_suppressing
    ):
        return False
    if sample is raw_sample:
        sample = replace(raw_sample)  # screening modifies the sample and keeps a reference to it
    if not screen_sample(signals, spec, sample):
        return False
    update_signals(signals, spec, crosscheck_signals(signals, spec, sample))
    update_calibration(signals, spec)
    if (
        sample.v_temp
        and sample.t_bat is None
        and signals.has_supply
        and (celsius := compute_thermistor_c(spec, signals.sample)) is not None
    ):
        signals.cell_temp_c, signals.cell_temp_ts = celsius, sample.ts
    return True


def _has_jumped(sample: Sample, previous: Sample) -> bool:
    return sample.chrg is not previous.chrg or abs((sample.v_bat or 0.0) - (previous.v_bat or 0.0)) >= MIN_SEPARATION_V


def _is_similar(spec: BoardSpec, sample: Sample, previous: Sample) -> bool:
    """Return True if both samples have the same signals within tolerance. Unrolled, as it runs for every sample."""
    if sample.v_bat is None or previous.v_bat is None:
        return False
    return (
        abs(sample.v_bat - previous.v_bat) < SKIP_TOLERANCE_V
        and (
            sample.chrg is previous.chrg
            and sample.stdby is previous.stdby
            and sample.ce is previous.ce
            and sample.powered is previous.powered
        )
        and (sample.v_prog == previous.v_prog or _is_within(sample.v_prog, previous.v_prog, SKIP_TOLERANCE_V))
        and (
            sample.i_bat is previous.i_bat
            or _is_within(sample.i_bat, previous.i_bat, SKIP_TOLERANCE_V * (spec.set_current_a or 0.1))
        )
        and (sample.v_cc is previous.v_cc or _is_within(sample.v_cc, previous.v_cc, SKIP_PIN_TOLERANCE_V))
        and (sample.v_temp is previous.v_temp or _is_within(sample.v_temp, previous.v_temp, SKIP_PIN_TOLERANCE_V))
        and (sample.v_bp is previous.v_bp or _is_within(sample.v_bp, previous.v_bp, SKIP_PIN_TOLERANCE_V))
        and (sample.t_bat is previous.t_bat or _is_within(sample.t_bat, previous.t_bat, 1))
        and (sample.t_amb is previous.t_amb or _is_within(sample.t_amb, previous.t_amb, 5))
    )


def _is_within(value: float | None, previous_value: float | None, tolerance: float) -> bool:
    return value is not None and previous_value is not None and abs(value - previous_value) < tolerance
