"""The first validation step: each signal is checked against its valid range and its own history."""

from operator import attrgetter

from schemas.sample import Sample
from twin.sensing.state import FilteredSignals, ScreeningState, SignalFault, SignalFaultType
from twin.sensing.timing import UNKNOWN_INTERVAL_S
from twin.spec import DEEP_DISCHARGE_V, NO_CELL_V, VOLTAGE_SIGNALS, BoardSpec

# No working board exceeds these ranges. PROG and TEMP can float up to V_CC; the highest chip rating is 36 V.
VALID_RANGES = {
    "v_bat": (-6.0, 6.0),
    "v_prog": (-0.5, 10.0),
    "v_cc": (-60.0, 60.0),
    "v_temp": (-10.0, 40.0),
    "v_bp": (-10.0, 10.0),
    "i_bat": (-30.0, 20.0),
    "t_bat": (-80.0, 200.0),
    "t_amb": (-80.0, 200.0),
}
PERSISTENT_FAULT_SAMPLES = 3  # after this many samples, a signal fault persists until a reading disproves it
FORWARD_FILLED_SIGNALS = ("v_bat", "v_prog", "i_bat", "chrg", "stdby", "v_cc", "v_temp", "v_bp", "powered", "ce")
MAX_FORWARD_FILL_SAMPLES = 2  # enough for firmware that splits its signals over three messages
MAX_FORWARD_FILL_S = 120  # for firmware that sends some signals less often than others
SIGNAL_FAULT_EXPIRY_S = 3600  # a signal that is missing for this long is no longer reported, so its fault is cleared
_V_BAT_RANGE, _V_PROG_RANGE, _V_CC_RANGE, _V_TEMP_RANGE, _V_BP_RANGE, _I_BAT_RANGE, _T_BAT_RANGE, _T_AMB_RANGE = (
    VALID_RANGES.values()
)
_get_fillable_values = attrgetter(*FORWARD_FILLED_SIGNALS)

CELL_SLEW_V_PER_S = 0.0005  # a cell charged at 2C crosses its whole voltage range in half an hour
MAX_STEP_UP_V = 0.35  # 1 A into a worn cell of 0.35 Ω
MAX_STEP_DOWN_V = 0.7  # a heavy load on such a cell
# Protection circuits trip well below this, so such a reading is valid only after a gradual rise.
MAX_OVER_FLOAT_V = 0.5
MAX_OVERVOLTAGE_STEP_V = 0.15

MIN_JUMP_V = 0.08  # several times the noise of an inaccurate ADC
MIN_JUMP_RATIO = 0.05  # the same margin for the current ratio
MIN_TAPER_TIME_CONSTANT_S = 120  # of a small cell with very low resistance
# At longer periods any change is plausible, and waiting for a second sample would take too long.
SLOW_REPORT_PERIOD_S = 600.0
MAX_DEFERRED_SAMPLES = 2
ADC_NOISE_V = 0.03  # of an inaccurate ADC
ERRATIC_SCORE_THRESHOLD = 10  # a device's load does not cause this many alternating jumps


def screen_sample(signals: FilteredSignals, spec: BoardSpec, sample: Sample) -> bool:
    """Remove invalid readings from the corrected `sample`, in place.

    Return False if the sample must be skipped, for example because it has a jump that the next sample must confirm.
    """
    screening = signals.screening
    if sample.v_bat is None and _get_fillable_values(sample).count(None) == len(FORWARD_FILLED_SIGNALS):
        return False  # temperatures alone carry no information about the charger
    if screening.signal_faults:
        _expire_signal_faults(signals, sample)
    if screening.signal_faults or not _is_in_valid_ranges(sample):
        _drop_out_of_range(screening, sample)
    if sample.v_bat is not None and (
        screening.signal_faults or not DEEP_DISCHARGE_V <= sample.v_bat <= spec.overvoltage_v
    ):
        _drop_impossible_step(signals, spec, sample, sample.v_bat)
    if screening.previous_sample is not None:
        if screening.fill_counts or _has_missing_signal(sample, screening.previous_sample):
            _forward_fill_signals(signals, sample, screening.previous_sample)
        if _is_unconfirmed_jump(signals, spec, sample, screening.previous_sample):
            return False
    if sample.v_bat is not None and "v_bat" not in screening.fill_counts:
        if screening.last_v_bat is not None:
            _track_voltage_changes(signals, spec, sample.v_bat, screening.last_v_bat)
        screening.last_v_bat, screening.last_v_bat_ts = sample.v_bat, sample.ts
    screening.previous_sample = sample
    return True


def record_signal_fault(
    screening: ScreeningState, signal: str, fault_type: SignalFaultType, value: float, reference: float = 0.0
) -> None:
    """Record one more sample in which `signal` was invalid."""
    signal_fault = screening.signal_faults.get(signal)
    count = min(signal_fault.sample_count + 1, PERSISTENT_FAULT_SAMPLES) if signal_fault else 1
    screening.signal_faults[signal] = SignalFault(fault_type, value, reference, count)


def has_signal_fault(screening: ScreeningState, signal: str, fault_type: SignalFaultType) -> bool:
    signal_fault = screening.signal_faults.get(signal)
    return signal_fault is not None and signal_fault.fault_type == fault_type


def clear_signal_fault(screening: ScreeningState, signal: str, *fault_types: SignalFaultType) -> None:
    """Clear the fault of `signal` if its type is one of `fault_types`."""
    signal_fault = screening.signal_faults.get(signal)
    if signal_fault and signal_fault.fault_type in fault_types:
        del screening.signal_faults[signal]


def has_invalid_signal(screening: ScreeningState) -> bool:
    """Return True if a signal other than a temperature has a fault."""
    return bool(screening.signal_faults) and any(not signal.startswith("t_") for signal in screening.signal_faults)


def _expire_signal_faults(signals: FilteredSignals, sample: Sample) -> None:
    for signal, signal_fault in list(signals.screening.signal_faults.items()):
        signal_fault.missing_s = (
            signal_fault.missing_s + signals.timing.observed_s if getattr(sample, signal) is None else 0.0
        )
        if signal_fault.missing_s > SIGNAL_FAULT_EXPIRY_S:
            del signals.screening.signal_faults[signal]


def _is_in_valid_ranges(sample: Sample) -> bool:
    """Check `sample` against `VALID_RANGES`. Unrolled like `_has_missing_signal`: a loop is several times slower."""
    return (
        (sample.v_bat is None or _V_BAT_RANGE[0] <= sample.v_bat <= _V_BAT_RANGE[1])
        and (sample.v_prog is None or _V_PROG_RANGE[0] <= sample.v_prog <= _V_PROG_RANGE[1])
        and (sample.v_cc is None or _V_CC_RANGE[0] <= sample.v_cc <= _V_CC_RANGE[1])
        and (sample.v_temp is None or _V_TEMP_RANGE[0] <= sample.v_temp <= _V_TEMP_RANGE[1])
        and (sample.v_bp is None or _V_BP_RANGE[0] <= sample.v_bp <= _V_BP_RANGE[1])
        and (sample.i_bat is None or _I_BAT_RANGE[0] <= sample.i_bat <= _I_BAT_RANGE[1])
        and (sample.t_bat is None or _T_BAT_RANGE[0] <= sample.t_bat <= _T_BAT_RANGE[1])
        and (sample.t_amb is None or _T_AMB_RANGE[0] <= sample.t_amb <= _T_AMB_RANGE[1])
    )


def _has_missing_signal(sample: Sample, previous: Sample) -> bool:
    """Return True if `previous` has one of the `FORWARD_FILLED_SIGNALS` and `sample` does not."""
    return (
        (sample.v_bat is None and previous.v_bat is not None)
        or (sample.v_prog is None and previous.v_prog is not None)
        or (sample.i_bat is None and previous.i_bat is not None)
        or (sample.chrg is None and previous.chrg is not None)
        or (sample.stdby is None and previous.stdby is not None)
        or (sample.v_cc is None and previous.v_cc is not None)
        or (sample.v_temp is None and previous.v_temp is not None)
        or (sample.v_bp is None and previous.v_bp is not None)
        or (sample.powered is None and previous.powered is not None)
        or (sample.ce is None and previous.ce is not None)
    )


def _drop_out_of_range(screening: ScreeningState, sample: Sample) -> None:
    has_scale_error = False
    for signal, (minimum, maximum) in VALID_RANGES.items():
        if (value := getattr(sample, signal)) is not None and not minimum <= value <= maximum:
            # This range covers millivolts, milliamps and the counts of an ADC of up to 16 bits.
            is_scale_error = (
                20 <= abs(value) <= 65535 or has_signal_fault(screening, signal, "scale")
            ) and not signal.startswith("t_")
            record_signal_fault(screening, signal, "scale" if is_scale_error else "impossible", value)
            has_scale_error |= is_scale_error
            setattr(sample, signal, None)
    if not screening.signal_faults:
        return
    for signal in VALID_RANGES:
        if (value := getattr(sample, signal)) is None:
            continue
        # Zero is valid in any unit, and firmware that sends ADC counts sends small counts as noise.
        has_persistent_scale_error = (
            has_signal_fault(screening, signal, "scale")
            and screening.signal_faults[signal].sample_count >= PERSISTENT_FAULT_SAMPLES
        )
        is_adc_count = (
            has_scale_error
            and signal in VOLTAGE_SIGNALS
            and value % 1 == 0
            and (has_persistent_scale_error or value > 6)
        )
        if is_adc_count or (has_persistent_scale_error and value == 0):
            setattr(sample, signal, None)
        else:
            clear_signal_fault(screening, signal, "scale", "impossible")


def _drop_impossible_step(signals: FilteredSignals, spec: BoardSpec, sample: Sample, v_bat: float) -> None:
    """Remove a V_BAT reading that jumped out of the cell's range. The signal is invalid until it returns."""
    screening, previous_v = signals.screening, signals.screening.last_v_bat
    is_too_high, is_too_low = v_bat > spec.overvoltage_v, -1 < v_bat < DEEP_DISCHARGE_V
    if not (is_too_high or is_too_low):
        clear_signal_fault(screening, "v_bat", "step")
        return
    signal_fault = screening.signal_faults.get("v_bat")
    seconds = (
        UNKNOWN_INTERVAL_S if signals.timing.elapsed_s >= UNKNOWN_INTERVAL_S else sample.ts - screening.last_v_bat_ts
    )
    drift_v = 0.0 if signal_fault and signal_fault.fault_type == "step" else CELL_SLEW_V_PER_S * seconds
    if is_too_high and v_bat > max(spec.float_v, 4.2) + MAX_OVER_FLOAT_V:
        is_invalid = previous_v is None or v_bat - previous_v > MAX_OVERVOLTAGE_STEP_V
    elif previous_v is None:
        is_invalid = False
    elif is_too_high:
        is_invalid = v_bat - previous_v > MAX_STEP_UP_V + drift_v
    else:
        # A precharge current confirms a flat cell, and a protection circuit switches a nearly flat cell to zero.
        is_precharging = sample.chrg and sample.v_prog is not None and sample.v_prog < 0.35 and v_bat > NO_CELL_V
        # If the chip stopped at the same time, the cell was removed.
        has_stopped = (
            sample.chrg is False
            and not sample.stdby
            and signals.last_phase != "idle"
            and v_bat < NO_CELL_V
            and not signal_fault
        )
        is_invalid = (
            previous_v - v_bat > MAX_STEP_DOWN_V + drift_v and previous_v > 3 and not is_precharging and not has_stopped
        )
    if is_invalid:
        record_signal_fault(screening, "v_bat", "step", v_bat, previous_v or 0.0)
        sample.v_bat = None
    else:
        clear_signal_fault(screening, "v_bat", "step")


def _track_voltage_changes(signals: FilteredSignals, spec: BoardSpec, v_bat: float, previous_v: float) -> None:
    """Track the resolution of V_BAT, and whether it is stuck or erratic.

    After a load dip V_BAT returns to the same level, and an open input does not.
    """
    screening, change_v = signals.screening, v_bat - previous_v
    magnitude_v = abs(change_v)
    if magnitude_v:
        screening.unchanged_at = signals.timing.clock
        if magnitude_v < screening.resolution_v or not screening.resolution_v:
            screening.resolution_v = magnitude_v
    if magnitude_v < ADC_NOISE_V:
        if screening.erratic_score:
            screening.erratic_score -= 1
    elif change_v * screening.last_change_v < 0 and max(v_bat, previous_v) < spec.min_recharge_v:
        is_repeated_peak = change_v < 0 and abs(previous_v - screening.last_peak_v) < ADC_NOISE_V
        screening.last_peak_v = previous_v if change_v < 0 else screening.last_peak_v
        score_change = (
            -4 if is_repeated_peak else int(min(magnitude_v, abs(screening.last_change_v), 2 * MIN_JUMP_V) / MIN_JUMP_V)
        )
        screening.erratic_score = min(max(screening.erratic_score + score_change, 0), 2 * ERRATIC_SCORE_THRESHOLD)
    screening.last_change_v = change_v


def _forward_fill_signals(signals: FilteredSignals, sample: Sample, previous: Sample) -> None:
    """Fill each briefly missing signal of `sample` with its value from `previous`."""
    screening = signals.screening
    for signal, value, previous_value in zip(
        FORWARD_FILLED_SIGNALS, _get_fillable_values(sample), _get_fillable_values(previous), strict=True
    ):
        missed_count = screening.fill_counts.pop(signal, 0) + 1
        if value is None and previous_value is not None:
            is_recent = (
                missed_count * (signals.timing.period_s or UNKNOWN_INTERVAL_S) <= MAX_FORWARD_FILL_S
                and signal not in screening.signal_faults
            )
            if missed_count <= MAX_FORWARD_FILL_SAMPLES or is_recent:
                screening.fill_counts[signal] = missed_count
                setattr(sample, signal, previous_value)


def _is_unconfirmed_jump(signals: FilteredSignals, spec: BoardSpec, sample: Sample, previous: Sample) -> bool:
    """Return True if only one signal jumped, so that the next sample must confirm it. `load.py` handles load jumps."""
    screening = signals.screening
    jumps = _list_jumps(signals, spec, sample, previous)
    if (
        len(jumps) == 1
        and jumps[0] not in (screening.unconfirmed_jump, "v_bat")
        and screening.deferred_count < MAX_DEFERRED_SAMPLES
    ):
        is_burst = (
            jumps[0] == "current up"
            and signals.last_phase == "cv"
            and 0 < (sample.v_prog or 0.0) < spec.prog_floating_v
        )
        if not is_burst:
            screening.unconfirmed_jump = jumps[0]
            screening.deferred_count += 1
            return True
    screening.unconfirmed_jump, screening.deferred_count = "", 0
    return False


def _list_jumps(signals: FilteredSignals, spec: BoardSpec, sample: Sample, previous: Sample) -> list[str]:
    seconds = signals.timing.observed_s if signals.timing.observed_s < SLOW_REPORT_PERIOD_S else SLOW_REPORT_PERIOD_S
    jumps = []
    if (sample.chrg != previous.chrg or sample.stdby != previous.stdby) and seconds < SLOW_REPORT_PERIOD_S:
        jumps.append("pins")
    change_v = 0.0 if sample.v_bat is None or previous.v_bat is None else sample.v_bat - previous.v_bat
    if abs(change_v) > MIN_JUMP_V + CELL_SLEW_V_PER_S * seconds:
        jumps.append("v_bat")
    if sample.v_prog is not None and previous.v_prog is not None:
        current, previous_current, scale = sample.v_prog, previous.v_prog, 1.0
    elif sample.i_bat is not None and previous.i_bat is not None:
        current = sample.i_bat
        previous_current = previous.i_bat
        scale = spec.set_current_a or signals.calibration.peak_a
    else:
        return jumps
    if abs(current - previous_current) > MIN_JUMP_RATIO * scale and (seconds < SLOW_REPORT_PERIOD_S or jumps):
        # A falling current may be a taper, which loses a fraction of its value in each interval.
        tolerance_ratio = (
            0.1 if current > previous_current else 0.1 + seconds / (seconds + 2 * MIN_TAPER_TIME_CONSTANT_S)
        )
        if abs(current - previous_current) > MIN_JUMP_RATIO * scale + tolerance_ratio * abs(previous_current):
            jumps.append("current up" if current > previous_current else "current down")
    if len(jumps) == 1 and _has_supply_changed(sample, previous):
        jumps.append("supply")
    return jumps


def _has_supply_changed(sample: Sample, previous: Sample) -> bool:
    if sample.v_cc is not None and previous.v_cc is not None and abs(sample.v_cc - previous.v_cc) > 1:
        return True
    return sample.powered != previous.powered or sample.ce != previous.ce
