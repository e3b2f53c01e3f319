"""The cell is charging while too cold or too hot, or is too hot even at rest. Most modules have no thermistor."""

from twin.faults.rule import (
    INCONCLUSIVE,
    CheckResult,
    FaultFinding,
    FaultRule,
    build_above_evidence,
    build_below_evidence,
)
from twin.faults.twin_state import TwinState
from twin.phases import CHARGING_PHASES
from twin.spec import HOUR_S, BoardSpec

SENSOR_ERROR_C = 2  # of a thermistor or a cheap digital sensor
HYSTERESIS_C = 1
MAX_TEMPERATURE_AGE_S = 6 * HOUR_S


class UnsafeTemperature(FaultRule):
    """The cell charges outside `charge_temp_min_c` to `charge_temp_max_c`, or exceeds `cell_temp_max_c`."""

    fault = "unsafe_temperature"
    severity = "critical"
    recurrence_mode = "any hour"
    advice = "Stop the charge, and find what heats the cell. Replace it if it is swollen, and fit a thermistor."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        signals, board = state.signals, spec.board
        celsius = signals.cell_temp_c
        if celsius is None or signals.raw_sample is None:
            return None
        hysteresis_c = HYSTERESIS_C if self.fault in state.alerts and not state.alerts[self.fault].is_dormant else 0
        is_charging = state.charger.phase in CHARGING_PHASES
        if celsius > board.cell_temp_max_c - hysteresis_c:
            danger_level, limit_c, hazard_text = 2, board.cell_temp_max_c, "may vent or catch fire over"
        elif is_charging and celsius > board.charge_temp_max_c - hysteresis_c:
            danger_level, limit_c, hazard_text = 1, board.charge_temp_max_c, "must not be charged over"
        elif is_charging and celsius < board.charge_temp_min_c + hysteresis_c:
            danger_level, limit_c, hazard_text = 0, board.charge_temp_min_c, "plates lithium when it is charged under"
        else:
            return None
        is_cold = danger_level == 0
        if signals.cell_temp_ts < signals.raw_sample.ts or (celsius >= limit_c if is_cold else celsius <= limit_c):
            return INCONCLUSIVE if signals.raw_sample.ts - signals.cell_temp_ts < MAX_TEMPERATURE_AGE_S else None
        if (
            not is_cold
            and (ntc_alert := state.alerts.get("ntc_out_of_range"))
            and ntc_alert.severity == "critical"
            and not ntc_alert.is_dormant
        ):
            return None  # the chip has stopped for the same temperature, and that alert is also critical
        return FaultFinding(
            message=f"The cell is at {celsius:z.0f} °C{' and is being charged' * is_charging}. "
            f"It {hazard_text} {limit_c:g} °C.",
            evidence=(
                (build_below_evidence if is_cold else build_above_evidence)(
                    "cell temperature", round(celsius, 1), limit_c, "°C"
                ),
            ),
            settled_by=() if abs(celsius - limit_c) > SENSOR_ERROR_C else ("t_bat",),
            advice="Hold the charge off through CE while the cell is cold, or fit a thermistor on TEMP."
            if is_cold
            else None,
            danger_level=danger_level,
            metric=abs(celsius - limit_c) + 10,
        )

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        has_temperature = (
            state.signals.cell_temp_c is not None
            and state.signals.sample.ts - state.signals.cell_temp_ts < MAX_TEMPERATURE_AGE_S
        )
        return None if has_temperature else "t_bat, or v_temp and v_cc with ntc_r1"
