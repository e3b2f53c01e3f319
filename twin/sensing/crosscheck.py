"""The second validation step: signals are checked against each other."""

import msgspec

from schemas.sample import Sample
from twin.sensing.blinking import are_both_pins_steady, count_recent_bits
from twin.sensing.screening import (
    ERRATIC_SCORE_THRESHOLD,
    PERSISTENT_FAULT_SAMPLES,
    clear_signal_fault,
    has_signal_fault,
    record_signal_fault,
)
from twin.sensing.signals import CLEAR_CURRENT_RATIO, is_prog_floating, is_supply_sagging
from twin.sensing.state import FilteredSignals, ScreeningState
from twin.spec import DAY_S, DEEP_DISCHARGE_V, MAX_ADC_ERROR_V, NO_CELL_V, BoardSpec

MIN_STUCK_S = 1800  # at C/5, even the flattest part of the OCV curve changes by 10 mV in this time
CERTAIN_STUCK_S = 7200
MAX_CHARGING_STEP_S = 1200  # if a voltage step takes longer, the current may really be below the ADC's floor
STUCK_SOC_CHANGE = 0.3  # this much charge changes the voltage of any cell by more than 0.1 V
SELF_DISCHARGE_V_PER_S = 0.0005 / DAY_S  # the voltage loss of a cell without a load


def crosscheck_signals(signals: FilteredSignals, spec: BoardSpec, sample: Sample) -> Sample:
    """Return `sample` without the signals that other signals contradict."""
    screening = signals.screening
    if sample.v_prog is not None:
        has_clear_current = CLEAR_CURRENT_RATIO < sample.v_prog <= spec.prog_floating_v
    else:
        has_clear_current = sample.i_bat is not None and sample.i_bat > CLEAR_CURRENT_RATIO * (
            spec.set_current_a or 0.2
        )
    if sample.chrg is not None or sample.stdby is not None:
        _check_pins(signals, spec, sample, has_clear_current)
    if sample.v_bat is not None:
        _check_v_bat(signals, spec, sample, sample.v_bat, has_clear_current)
    if sample.v_cc is not None or sample.powered is not None:
        _check_supply(screening, sample, has_clear_current)
    if not screening.signal_faults:
        return sample
    valid_sample = msgspec.structs.replace(sample)
    for signal, signal_fault in screening.signal_faults.items():
        if signal_fault.fault_type not in ("scale", "impossible", "step"):
            setattr(valid_sample, signal, None)
            if signal == "chrg" and signal_fault.sample_count >= PERSISTENT_FAULT_SAMPLES:
                valid_sample.stdby = None  # both pins are wired and read in the same way
    return valid_sample


def _check_pins(signals: FilteredSignals, spec: BoardSpec, sample: Sample, has_clear_current: bool) -> None:
    screening = signals.screening
    if has_clear_current and sample.chrg and not sample.stdby:
        screening.are_pins_verified = True
    if not screening.signal_faults and (sample.chrg and not sample.stdby if has_clear_current else not sample.chrg):
        return
    current_signal = "v_prog" if sample.v_prog is not None else "i_bat"
    reading = getattr(sample, current_signal) or 0.0
    if has_clear_current and sample.chrg is False:
        # If verified pins show that a full cell is done, they are more likely to be correct than the current.
        is_full = sample.v_bat is not None and sample.v_bat > spec.min_recharge_v
        if (
            screening.are_pins_verified
            and is_full
            and (sample.stdby or has_signal_fault(screening, current_signal, "phantom"))
        ):
            record_signal_fault(screening, current_signal, "phantom", reading)
        else:
            record_signal_fault(screening, "chrg", "pin_silent", 0, reading)
        return
    for signal in ("chrg", "stdby"):
        signal_fault = screening.signal_faults.get(signal)
        if (
            signal_fault
            and signal_fault.fault_type == "pin_silent"
            and (signal_fault.sample_count < PERSISTENT_FAULT_SAMPLES or (has_clear_current and not sample.stdby))
        ):
            del screening.signal_faults[signal]
    if not has_clear_current:
        clear_signal_fault(screening, current_signal, "phantom")

    if sample.stdby and has_clear_current:
        record_signal_fault(screening, "stdby", "pin_silent", 1, reading)
    elif _are_both_pins_stuck_on(signals, sample):
        record_signal_fault(screening, "chrg", "pin_steady", 1)
    elif not (sample.chrg and sample.stdby) or count_recent_bits(screening.blink_bits) > 1:
        clear_signal_fault(screening, "chrg", "pin_steady")
    if sample.v_prog is not None:
        _check_prog(signals, spec, sample, sample.v_prog, has_clear_current)


def _are_both_pins_stuck_on(signals: FilteredSignals, sample: Sample) -> bool:
    if (
        not (sample.chrg and sample.stdby)
        or signals.last_phase == "no_battery"
        or has_signal_fault(signals.screening, "chrg", "pin_silent")
    ):
        return False
    if sample.v_bat is not None and sample.v_bat < NO_CELL_V:
        return False  # a reversed cell turns both pins on weakly
    return are_both_pins_steady(signals.screening)


def _check_prog(
    signals: FilteredSignals, spec: BoardSpec, sample: Sample, v_prog: float, has_clear_current: bool
) -> None:
    """Flag PROG as dead if it is zero or floating while CHRG is on and V_BAT is rising in mid-charge."""
    screening, trend = signals.screening, signals.trend
    if has_clear_current or spec.is_solar:
        clear_signal_fault(screening, "v_prog", "dead")
    elif sample.chrg and not sample.stdby and sample.v_bat is not None and trend is not None:
        is_rising = (
            trend.step_count > 2
            and trend.step_duration_s < MAX_CHARGING_STEP_S
            and not trend.is_stalled(signals.timing.clock, 2)
        )
        is_mid_charge = spec.max_trickle_threshold_v < sample.v_bat < spec.float_v - MAX_ADC_ERROR_V
        lacks_current = signals.has_current is not True and signals.current_ratio is not None and v_prog < 0.15
        is_supply_adequate = signals.last_phase == "cc" and is_supply_sagging(signals, spec) is False
        is_dead = is_mid_charge and (
            (is_rising and is_prog_floating(spec, v_prog)) or (lacks_current and (is_rising or is_supply_adequate))
        )
        is_dead |= is_mid_charge and is_supply_adequate and has_signal_fault(screening, "v_prog", "dead")
        if is_dead or (is_rising and has_signal_fault(screening, "v_prog", "dead")):
            record_signal_fault(screening, "v_prog", "dead", v_prog)
    signal_fault = screening.signal_faults.get("v_prog")
    if (
        signal_fault
        and signal_fault.fault_type == "dead"
        and signal_fault.sample_count < PERSISTENT_FAULT_SAMPLES
        and signals.last_phase != "cc"
    ):
        del screening.signal_faults["v_prog"]


def _check_v_bat(
    signals: FilteredSignals, spec: BoardSpec, sample: Sample, v_bat: float, has_clear_current: bool
) -> None:
    screening = signals.screening
    if v_bat < DEEP_DISCHARGE_V:
        # The chip gives a flat cell only a trickle and a reversed cell no current, and reports neither as done.
        is_bulk_current = has_clear_current and (sample.v_prog or 0.0) > 0.5 and v_bat < spec.min_trickle_threshold_v
        is_done = sample.stdby and sample.chrg is False and v_bat > NO_CELL_V and not has_clear_current
        signal_fault = screening.signal_faults.get("v_bat")
        if (
            is_bulk_current
            or is_done
            or (has_clear_current and v_bat < -1)
            or (
                signal_fault
                and signal_fault.fault_type == "too_low"
                and signal_fault.sample_count >= PERSISTENT_FAULT_SAMPLES
            )
        ):
            record_signal_fault(screening, "v_bat", "too_low", v_bat, spec.chip.trickle_below_v.typ)
            return
    if screening.signal_faults:
        clear_signal_fault(screening, "v_bat", "too_low")
    if screening.erratic_score:
        if screening.erratic_score >= ERRATIC_SCORE_THRESHOLD or has_signal_fault(screening, "v_bat", "wild"):
            record_signal_fault(screening, "v_bat", "wild", v_bat)
    elif screening.signal_faults:
        clear_signal_fault(screening, "v_bat", "wild")
    _check_v_bat_stuck(signals, spec, v_bat, has_clear_current)


def _check_v_bat_stuck(signals: FilteredSignals, spec: BoardSpec, v_bat: float, has_clear_current: bool) -> None:
    """Flag V_BAT as stuck if it is exactly constant while the cell must have changed by more than one ADC count."""
    screening = signals.screening
    clock = signals.timing.clock
    current_ratio = signals.current_ratio.value if signals.current_ratio else 0.0
    # A multiple of 0.5 V indicates a coarse reading and not a stuck one.
    if signals.voltage is not None and screening.unchanged_at < clock and v_bat % 0.5:
        unchanged_s = clock - screening.unchanged_at
        if unchanged_s > DAY_S:
            resolution_v = 0.001 if round(v_bat, 2) != round(v_bat, 3) else 0.01 if round(v_bat, 1) != v_bat else 0.1
            if unchanged_s * SELF_DISCHARGE_V_PER_S > max(resolution_v, min(screening.resolution_v, 7 * resolution_v)):
                record_signal_fault(screening, "v_bat", "stuck", v_bat, unchanged_s)
        if signals.last_phase == "cc" and has_clear_current:
            bulk_s, capacity_mah = clock - screening.unchanged_in_cc_at, spec.board.capacity_mah
            soc_change = (
                bulk_s / 3.6 * current_ratio * spec.set_current_a / capacity_mah
                if capacity_mah and spec.set_current_a
                else 0.0
            )
            must_have_changed = (
                soc_change > STUCK_SOC_CHANGE
                or abs(current_ratio - screening.unchanged_current_ratio) > 0.25
                or bulk_s > CERTAIN_STUCK_S
            )
            if bulk_s > MIN_STUCK_S and must_have_changed:
                record_signal_fault(screening, "v_bat", "stuck", v_bat, bulk_s)
            return
    screening.unchanged_in_cc_at, screening.unchanged_current_ratio = clock, current_ratio
    if (signal_fault := screening.signal_faults.get("v_bat")) and signal_fault.fault_type == "stuck":
        if v_bat == signal_fault.value:
            record_signal_fault(screening, "v_bat", "stuck", v_bat, signal_fault.reference)
        elif "v_bat" not in screening.fill_counts:
            signal_fault.sample_count -= 1  # a single different reading may be a glitch
            if not signal_fault.sample_count:
                del screening.signal_faults["v_bat"]


def _check_supply(screening: ScreeningState, sample: Sample, has_clear_current: bool) -> None:
    """Flag the supply signal if a current flows while it shows no supply above the cell's voltage."""
    if sample.v_cc is None:
        signal, value, is_absent = "powered", 0.0, not sample.powered
    else:
        signal, value = "v_cc", sample.v_cc
        is_absent = value < (sample.v_bat or 3.0) - 2 * MAX_ADC_ERROR_V
    if has_clear_current and is_absent and sample.chrg is not False:
        record_signal_fault(screening, signal, "no_supply", value, sample.v_bat or 3.0)
    elif (signal_fault := screening.signal_faults.get(signal)) and (
        not is_absent or signal_fault.sample_count < PERSISTENT_FAULT_SAMPLES
    ):
        clear_signal_fault(screening, signal, "no_supply")
