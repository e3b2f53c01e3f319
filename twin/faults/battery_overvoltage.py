"""The cell is above its float voltage, because the chip regulates too high or a current path bypasses the chip."""

from twin.faults.rule import INCONCLUSIVE, CheckResult, FaultFinding, FaultRule, build_above_evidence
from twin.faults.twin_state import TwinState
from twin.sensing.calibration import compute_overvoltage_v
from twin.sensing.signals import has_status_signal
from twin.spec import MAX_ADC_ERROR_V, TYPICAL_ADC_ERROR_V, BoardSpec

HYSTERESIS_V = 0.03  # a cell relaxes by about this much when its charge ends, but is still overcharged


class BatteryOvervoltage(FaultRule):
    """V_BAT exceeds the float voltage by more than the tolerances of the chip and the ADC."""

    fault = "battery_overvoltage"
    severity = "critical"
    phases = ("unknown", "idle", "cc", "cv", "done")
    recurrence_mode = "same hours"
    advice = (
        "Disconnect the supply and measure the cell with a meter. If it is that high, replace the charger and look "
        "for a path that feeds the cell around it. If it is not, set v_bat_gain. "
        "For a 4.35 V cell and chip, set float_voltage."
    )

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        voltage = state.signals.voltage
        if voltage is None:
            return INCONCLUSIVE
        limit_v = compute_overvoltage_v(state.signals, spec)
        if voltage.value < limit_v - HYSTERESIS_V:
            return None
        if min(voltage.value, voltage.raw + voltage.raw_noise) <= limit_v + voltage.noise:
            return INCONCLUSIVE if self.fault in state.alerts else None
        digit_count = 2 if voltage.value - limit_v > 0.01 else 3
        message = f"The cell reads {voltage.value:.{digit_count}f} V, over the limit of {limit_v:.{digit_count}f} V"
        evidence = (build_above_evidence("v_bat", voltage.value, limit_v),)
        if voltage.value <= spec.overvoltage_v:
            plateau_v = state.signals.calibration.plateau_v
            explanation = f"{message}: its earlier charges levelled off at a reading of {plateau_v:.2f} V."
        elif spec.is_solar and not has_status_signal(state.signals):
            explanation = f"{message}. Many solar loggers read their supply rail by day, and not the cell."
        elif (
            not has_status_signal(state.signals)
            and spec.adc_error_v >= TYPICAL_ADC_ERROR_V
            and voltage.value < spec.float_v + MAX_ADC_ERROR_V
        ):
            explanation = f"{message}. An ADC that has not been calibrated can read a sound cell as high as that."
        else:
            allowance = f"{spec.max_float_v:.3f} V for the cell and {spec.adc_error_v:g} V for the reading"
            return FaultFinding(message=f"{message}, which allows {allowance}.", evidence=evidence)
        return FaultFinding(
            message=explanation, evidence=evidence, alternatives=("sensor_fault",), settled_by=("i_bat",)
        )
