"""The cell has been below 2.5 V. It may then charge normally, but can have developed an internal short circuit."""

from twin.faults.rule import INCONCLUSIVE, CheckResult, FaultFinding, FaultRule, build_below_evidence
from twin.faults.twin_state import TwinState
from twin.spec import DEEP_DISCHARGE_V, NO_CELL_V, BoardSpec

HYSTERESIS_V = 0.1  # above the limit, so that noise does not raise the alert again after an acknowledgement


class BatteryDeepDischarge(FaultRule):
    """V_BAT is below 2.5 V. The alert stays active until it is acknowledged and the voltage has recovered."""

    fault = "battery_deep_discharge"
    severity = "critical"
    raise_delay_s = 20  # a transmitter's burst can pull a healthy cell down for several seconds
    is_latching = True
    advice = (
        "Replace the cell if it is swollen, warms up on charge or was under 2 V, and find out what ran it down. "
        "Acknowledge this alert when that is done; recharging does not clear it."
    )

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        v_bat = state.signals.sample.v_bat
        if v_bat is None or state.signals.screening.erratic_score > 1:
            return INCONCLUSIVE
        if v_bat >= DEEP_DISCHARGE_V:
            return INCONCLUSIVE if self.fault in state.alerts and v_bat < DEEP_DISCHARGE_V + HYSTERESIS_V else None
        if v_bat <= NO_CELL_V and state.charger.phase != "trickle":
            return INCONCLUSIVE  # there is no cell, or its protection circuit has disconnected it
        if (alert := state.alerts.get(self.fault)) is not None and alert.metric is not None:
            v_bat = min(v_bat, alert.metric)
        is_certain = v_bat < DEEP_DISCHARGE_V - spec.adc_error_v
        error_note = "" if is_certain else f" The reading may be {spec.adc_error_v:g} V out."
        return FaultFinding(
            message=f"The cell fell to {v_bat:.2f} V; "
            f"under {DEEP_DISCHARGE_V} V it may be damaged for good.{error_note}",
            evidence=(build_below_evidence("v_bat", v_bat, DEEP_DISCHARGE_V),),
            settled_by=() if is_certain else ("v_bat",),
            metric=v_bat,
        )
