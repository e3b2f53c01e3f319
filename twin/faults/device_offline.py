"""The device has stopped reporting. A twin has no clock, so the service calls `Twin.mark_offline`."""

from twin.faults.rule import CheckResult, FaultFinding, FaultRule, build_above_evidence, format_duration
from twin.faults.twin_state import TwinState
from twin.spec import BoardSpec


class DeviceOffline(FaultRule):
    """No message has arrived for several report periods while the service was connected."""

    fault = "device_offline"
    severity = "warning"
    phases = ()
    advice = "Check the device's power and its network. If it sleeps between reports, set report_period on its board."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        return None

    def build_finding(self, state: TwinState, spec: BoardSpec, ts: float) -> FaultFinding:
        """Build the finding for the time `ts`, at which the offline timeout expired."""
        last_ts = state.signals.timing.last_ts
        timeout_s = state.signals.timing.get_offline_timeout_s(spec.board.report_period)
        silence_s = 0.0 if last_ts is None else max(ts - last_ts, 0.0)
        v_bat = state.signals.sample.v_bat
        voltage_note = "" if v_bat is None else f" Its cell last read {v_bat:.2f} V."
        if silence_s < timeout_s:
            return FaultFinding(message=f"The device has gone offline.{voltage_note}", evidence=())
        return FaultFinding(
            message=f"The device has sent nothing for {format_duration(silence_s)}, "
            f"and {format_duration(timeout_s)} is the limit.{voltage_note}",
            evidence=(build_above_evidence("silence", round(silence_s), round(timeout_s), "s"),),
            age_s=silence_s,
        )

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        return None
