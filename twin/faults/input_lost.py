"""A supply that should always be on is missing, or under the chip's lockout."""

from schemas.events import Evidence
from twin.faults.input_reversed import REVERSED_V
from twin.faults.rule import UNKNOWN_SUPPLY, CheckResult, FaultFinding, build_below_evidence
from twin.faults.stopped import StopsCharge
from twin.faults.twin_state import TwinState
from twin.sensing.signals import has_status_signal, is_supply_present
from twin.spec import BoardSpec


class InputLost(StopsCharge):
    """No supply, or undervoltage, on `mains`."""

    fault = "input_lost"
    severity = "warning"
    phases = ("unknown", "idle")
    recurrence_mode = "same hours"
    cause = "a missing or too low supply"
    shown_by = "v_cc"
    advice = "Check the adapter, its socket, the cable and the connector."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        sample, chip = state.signals.sample, spec.chip
        if not spec.is_mains:
            return None
        if state.signals.has_supply is not False:
            return self.suspect(state, spec)
        if sample.v_cc is None:
            message, evidence = "The device reports no supply", Evidence("powered", "off", "", "expected", "on")
        elif sample.v_cc < REVERSED_V:
            return None
        else:
            needed = max(chip.uvlo_v.typ, (sample.v_bat or 0.0) + chip.headroom_start_v.typ)
            message = f"The supply is at {sample.v_cc:z.2f} V, under the {needed:.2f} V that the chip needs"
            evidence = build_below_evidence("v_cc", sample.v_cc, needed)
        if state.signals.calibration.has_had_supply_since_gap or (sample.v_cc or 0.0) > 0.5:
            return FaultFinding(message=f"{message}, and it should always be on.", evidence=(evidence,))
        when = (
            "not been on since the device was last silent"
            if state.signals.calibration.has_had_supply
            else "never been seen on"
        )
        return FaultFinding(
            message=f"{message}. It has {when}, and a reversed supply reads as none on most boards.",
            evidence=(evidence,),
            alternatives=("input_reversed",),
            settled_by=("v_cc",),
            advice=f"{self.advice} Check its polarity with a meter.",
        )

    def rank(self, state: TwinState, spec: BoardSpec) -> float:
        if not spec.is_mains or is_supply_present(state.signals):
            return 0
        return 3 if state.signals.sample.v_cc is None else 6

    def is_applicable(self, spec: BoardSpec) -> bool:
        return spec.is_mains or spec.supply is None

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        signals = state.signals
        if spec.supply is None:
            return UNKNOWN_SUPPLY
        told = (
            signals.has_supply is not None
            or has_status_signal(signals)
            or (spec.board.supply_given and signals.voltage is not None)
        )
        return None if told else "v_cc, powered or stdby"
