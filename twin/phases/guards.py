"""The features of a sample that the phase machine's conditions test."""

import msgspec

from twin.phases.cv_detection import is_in_cv
from twin.phases.cycles import has_ended_early
from twin.phases.state import PhaseInputs
from twin.sensing.blinking import is_blinking
from twin.sensing.signals import (
    has_status_signal,
    is_current_ratio_calibrated,
    is_pack_removed,
    is_prog_floating,
    needs_charge,
)
from twin.spec import MAX_DAYLIGHT_S, NO_CELL_V

TRICKLE_MARGIN_RATIO = 0.1  # of the set current; allows for ADC error above the datasheet's trickle current
DISCHARGE_RATIO = -0.25  # a load this heavy would have prevented termination, so the supply must be absent
INITIAL_OBSERVATION_S = 600  # a normal charge raises V_BAT measurably within this time
MAX_FULL_CELL_SAG_V = 0.1  # a taper ends at a tenth of the set current, so even a worn cell then drops by less


class PhaseFeatures(msgspec.Struct, frozen=True, gc=False):
    """The machine's only input besides the current phase. `TRANSITIONS` in `table.py` describes each feature.

    Several features can be true at once, and the order of `TRANSITIONS` sets their priority. The first two apply to
    every sample, the next three to a cell that is charging, and the rest to a cell that is not.
    """

    pins_blinking: bool
    pack_removed: bool

    precharging: bool = False
    at_float_voltage: bool = False
    charging: bool = False

    v_bat_zero: bool = False
    stdby_asserted: bool = False
    charger_off: bool = False
    terminated_at_full: bool = False
    resting_full: bool = False
    charge_absent: bool = False
    v_bat_missing: bool = False


def compute_features(inputs: PhaseInputs) -> PhaseFeatures:
    """Compute the features of the current sample. It does not modify `inputs`."""
    signals, spec, sample = inputs.signals, inputs.spec, inputs.signals.sample
    pins_blinking = bool(signals.screening.blink_bits) and _are_pins_blinking(inputs)
    pack_removed = bool(sample.v_temp) and is_pack_removed(signals, spec)
    if inputs.is_charging:
        return PhaseFeatures(
            pins_blinking,
            pack_removed,
            precharging=_is_precharging(inputs),
            at_float_voltage=is_in_cv(inputs.charger, signals, spec),
            charging=True,
        )
    charge_absent = _is_charge_absent(inputs)
    is_disabled = sample.ce is False or is_prog_floating(spec, sample.v_prog)
    return PhaseFeatures(
        pins_blinking,
        pack_removed,
        v_bat_zero=sample.v_bat is not None and sample.v_bat < NO_CELL_V,
        stdby_asserted=bool(sample.stdby) and _is_stdby_credible(inputs),
        charger_off=signals.has_supply is False or is_disabled or sample.stdby is not None,
        terminated_at_full=_has_terminated_at_full(inputs),
        resting_full=charge_absent and _is_resting_full(inputs),
        charge_absent=charge_absent,
        v_bat_missing=signals.voltage is None,
    )


def _are_pins_blinking(inputs: PhaseInputs) -> bool:
    stop = inputs.charger.last_end
    return is_blinking(inputs.signals, inputs.spec, has_just_terminated=bool(stop and stop.has_tapered))


def _is_precharging(inputs: PhaseInputs) -> bool:
    signals, spec, voltage = inputs.signals, inputs.spec, inputs.signals.voltage
    if voltage is None or voltage.value >= spec.max_trickle_threshold_v:
        return False
    current_ratio, chip = signals.current_ratio, spec.chip
    if current_ratio is not None and is_current_ratio_calibrated(signals, spec):
        if current_ratio.raw > chip.trickle_ratio.max + TRICKLE_MARGIN_RATIO:
            return False
        if not spec.is_solar:
            return True
    return voltage.value < chip.trickle_below_v.typ - (chip.trickle_hysteresis_v.typ if inputs.phase == "cc" else 0)


def _is_stdby_credible(inputs: PhaseInputs) -> bool:
    """Return True if an asserted STDBY pin means that the charge is done."""
    # Both pins on is a no-cell blink or a wiring fault; one sample cannot distinguish them.
    if inputs.signals.sample.chrg:
        return inputs.phase == "done" or (inputs.phase == "unknown" and not needs_charge(inputs.signals, inputs.spec))
    return True


def _has_terminated_at_full(inputs: PhaseInputs) -> bool:
    """Infer, without STDBY, that a charge stopped at its normal end and that the cell is still full."""
    signals, spec, cycle = inputs.signals, inputs.spec, inputs.charger.cycle
    if inputs.phase in ("unknown", "idle", "no_battery"):  # there was no charge to terminate
        return False
    voltage = signals.voltage
    if (signals.current_ratio is not None and signals.current_ratio.raw < DISCHARGE_RATIO) or (
        signals.sample.chrg and signals.has_current is None
    ):
        return False
    if cycle is None:
        may_be_night = (
            not spec.is_mains and not signals.has_supply and (spec.is_solar or not has_status_signal(signals))
        )
        if (
            may_be_night
            and signals.sample.ts - (inputs.charger.phase_since or signals.sample.ts) > MAX_DAYLIGHT_S * 2 / 3
        ):
            return False
        return not needs_charge(signals, spec) and (voltage is not None or has_status_signal(signals))
    if not has_status_signal(signals):
        has_sagged = voltage is None or (cycle.v_last or 0.0) - voltage.raw > MAX_FULL_CELL_SAG_V
        return not has_sagged and not needs_charge(signals, spec) and inputs.phase == "cv"
    if has_ended_early(inputs):
        return (
            bool(signals.has_supply) and inputs.phase == "cv" and not spec.has_ntc and not needs_charge(signals, spec)
        )
    if inputs.phase == "cv" and not signals.timing.has_gap:
        return True
    if spec.is_solar:  # the current also falls smoothly to zero at dusk
        return voltage is not None and voltage.value >= (signals.calibration.float_v or spec.float_v) - 0.04
    return not needs_charge(signals, spec)


def _is_resting_full(inputs: PhaseInputs) -> bool:
    """Return True if the cell is full, and a supply is present or expected."""
    signals, stop = inputs.signals, inputs.charger.last_end
    is_supply_expected = signals.has_supply or (inputs.phase == "unknown" and inputs.spec.is_mains)
    if not is_supply_expected or signals.voltage is None or signals.sample.chrg or (stop is not None and stop.is_early):
        return False
    is_discharging = signals.current_ratio is not None and signals.current_ratio.raw < DISCHARGE_RATIO
    return not needs_charge(signals, inputs.spec) and not is_discharging


def _is_charge_absent(inputs: PhaseInputs) -> bool:
    """Return True if a status signal shows no charge, or V_BAT has been observed for long enough without rising."""
    signals, trend = inputs.signals, inputs.signals.trend
    if has_status_signal(signals):
        return True
    if trend is None:
        return False
    return (
        inputs.phase != "unknown"
        or trend.step_count < 0
        or trend.is_stalled(signals.timing.clock, 2, INITIAL_OBSERVATION_S)
    )
