"""A signal cannot be right. `screening.py` and `crosscheck.py` find these and keep them from the other rules."""

from schemas.events import Evidence, Fault
from twin.faults.rule import (
    INCONCLUSIVE,
    CheckResult,
    FaultFinding,
    FaultRule,
    build_above_evidence,
    build_below_evidence,
    build_reading_evidence,
    format_duration,
)
from twin.faults.twin_state import TwinState
from twin.sensing.screening import MAX_OVER_FLOAT_V, VALID_RANGES
from twin.sensing.state import InterleavedStreams, SignalFault
from twin.spec import DEEP_DISCHARGE_V, NO_CELL_V, BoardSpec

STEADY_PINS_S = 300  # slow sampling can catch a blink at the same point several times running
DEAD_PROG_S = 600  # a cell also gains for some minutes when a load is taken off


class SensorFault(FaultRule):
    """Stuck, impossible or contradictory readings, inverted pins, or two devices under one id. Names the signal."""

    fault = "sensor_fault"
    severity = "warning"
    clear_delay_s = 120
    advice = "Compare the reading with a meter, and check its divider, its wiring and the firmware's conversion."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        if state.signals.streams and state.signals.has_duplicate_id:
            return _shared(state.signals.streams)
        if not state.signals.screening.signal_faults:
            return None
        troubles = {
            signal: trouble
            for signal, trouble in state.signals.screening.signal_faults.items()
            if not trouble.missing_s
        }
        if not troubles:
            return INCONCLUSIVE
        if unscaled := {signal: trouble.value for signal, trouble in troubles.items() if trouble.fault_type == "scale"}:
            return _unscaled(unscaled)
        signal, trouble = next(iter(troubles.items()))
        if state.habits.is_dock and trouble.fault_type == "step" and trouble.value < NO_CELL_V:
            return None  # its socket is empty
        if signal in ("chrg", "stdby"):
            return _pin(signal, trouble)
        return (
            _v_bat(state, spec, trouble)
            if signal == "v_bat" and trouble.fault_type != "impossible"
            else _other(signal, trouble)
        )

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        return None


def _unit(signal: str) -> str:
    return {"v": "V", "i": "A", "t": "°C"}.get(signal[0], "")


def _out_of_range(signal: str, value: float) -> Evidence:
    least, most = VALID_RANGES[signal]
    return (
        build_above_evidence(signal, value, most, _unit(signal))
        if value > most
        else build_below_evidence(signal, value, least, _unit(signal))
    )


def _shared(strands: InterleavedStreams) -> FaultFinding:
    return FaultFinding(
        message="This id seems to be shared by two devices: its reports take turns between two cells, each at its own "
        "pace. Only one of them is being diagnosed.",
        evidence=tuple(build_reading_evidence("v_bat", strand.v_bat) for strand in (strands.first, strands.second)),
        settled_by=("v_bat",),
        advice="Give each device an id of its own. The usual cause is firmware copied from board to board.",
        raise_delay_s=0,
    )


def _unscaled(values: dict[str, float]) -> FaultFinding:
    signals = " and ".join(f"{signal} is {value:g}" for signal, value in values.items())
    gains = [f"{signal}_gain" for signal in values if signal != "i_bat"]
    advice = [f"Set {' and '.join(gains)} on the board: 0.001 for millivolts, or the volts of one count."] * bool(gains)
    advice += ["Send i_bat in amps."] * ("i_bat" in values)
    units = "millivolts or raw ADC counts, not volts" if gains else "milliamps, not amps"
    return FaultFinding(
        message=f"{signals}, which looks like {units}." + (f" The board's {gains[0]} converts it." if gains else ""),
        evidence=tuple(_out_of_range(signal, value) for signal, value in values.items()),
        advice=" ".join(advice),
        raise_delay_s=0,
    )


def _pin(signal: str, trouble: SignalFault) -> FaultFinding:
    if trouble.fault_type == "pin_steady":
        return FaultFinding(
            message="chrg and stdby both read on, steadily, which no working charger shows. "
            "The cause is the wiring, a dead chip or a missing cell.",
            evidence=(Evidence("chrg", "on"), Evidence("stdby", "on", "", "expected", "off")),
            alternatives=("battery_missing",),
            settled_by=("v_cc",),
            advice="Check that a cell is fitted and the pins have pull-ups, and that no current reaches them through "
            "the GPIOs' protection diodes. If the firmware inverts them, set chrg_inverted and stdby_inverted.",
            raise_delay_s=STEADY_PINS_S,
        )
    read, right = ("on", "off") if trouble.value else ("off", "on")
    return FaultFinding(
        message=f"{signal} reads {read} while a charge current plainly flows, so the pin is inverted or not wired.",
        evidence=(Evidence(signal, read, "", "expected", right),),
        advice=f"A pin is sent as its level, so 0 means on. If the firmware sends 1 for on, set {signal}_inverted "
        "on the board, for both pins if both are read alike. Otherwise check the wire and its pull-up.",
    )


def _v_bat(state: TwinState, spec: BoardSpec, trouble: SignalFault) -> FaultFinding:
    value = trouble.value
    if trouble.fault_type == "stuck":
        return FaultFinding(
            message=f"v_bat has read exactly {value:g} V for {format_duration(trouble.reference)}. "
            "No cell is so steady.",
            evidence=(Evidence("v_bat", value, "V", "expected", "moving"),),
            settled_by=("i_bat",),
            age_s=trouble.reference,
        )
    if trouble.fault_type == "wild":
        return FaultFinding(
            message="v_bat leaps up and down from one report to the next, as no cell does. The input may be open.",
            evidence=(Evidence("v_bat", "erratic", "", "expected", "steady"),),
        )
    if trouble.fault_type == "too_low":
        return FaultFinding(
            message=f"v_bat reads {value:z.2f} V, but the chip is treating the cell as over {trouble.reference:g} V. "
            "If the reading is taken behind a divider, set v_bat_gain.",
            evidence=(build_below_evidence("v_bat", value, trouble.reference),),
        )
    leap = f"leapt from {trouble.reference:.2f} V to" if trouble.reference else "reads"
    rivals: tuple[Fault, ...] = ()
    if value < NO_CELL_V and state.charger.phase not in ("trickle", "cc", "cv", "done"):
        rivals = ("battery_missing", "battery_reversed")
    elif NO_CELL_V < value < DEEP_DISCHARGE_V:
        rivals = ("battery_deep_discharge",)  # another cell may have been fitted
    elif value > spec.float_v and (not trouble.reference or value < spec.float_v + MAX_OVER_FLOAT_V):
        rivals = ("battery_overvoltage",)
    return FaultFinding(
        message=f"v_bat {leap} {value:z.2f} V, which no cell can do. The input may see the supply or nothing, "
        "and not the cell.",
        evidence=(Evidence("v_bat", round(value, 3), "V", "expected", round(trouble.reference or spec.float_v, 3)),),
        alternatives=rivals,
        settled_by=("i_bat",) if rivals else (),
    )


def _other(signal: str, trouble: SignalFault) -> FaultFinding:
    value, unit = trouble.value, _unit(signal)
    if trouble.fault_type == "impossible":
        message = f"{signal} reads {value:g} {unit}, which is impossible."
        message += f" If it needs scaling, set the board's {signal}_gain." if unit == "V" else ""
        return FaultFinding(message=message, evidence=(_out_of_range(signal, value),))
    if trouble.fault_type == "phantom":
        message = f"{signal} shows a charge current while the pins say that the charge is done."
        return FaultFinding(message=message, evidence=(Evidence(signal, round(value, 3), unit, "expected", 0.0),))
    if trouble.fault_type == "dead":
        return FaultFinding(
            message=f"v_prog reads {value:z.2f} V while CHRG is on and the cell gains; it should be near 1 V.",
            evidence=(Evidence(signal, round(value, 3), unit, "expected", 1.0),),
            alternatives=("input_weak",),
            settled_by=("i_bat",),
            raise_delay_s=DEAD_PROG_S,
        )
    signals = (
        Evidence(signal, "off", "", "expected", "on")
        if signal == "powered"
        else build_below_evidence(signal, value, trouble.reference)
    )
    return FaultFinding(
        message=f"{signal} shows no supply to charge from, yet a charge current flows.", evidence=(signals,)
    )
