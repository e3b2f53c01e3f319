"""There is no cell. The chip charges its own capacitor every few seconds, or with TEMP in use does not start."""

from schemas.events import Evidence
from twin.faults.rule import (
    CheckResult,
    FaultFinding,
    FaultRule,
    build_below_evidence,
    build_reading_evidence,
    format_duration,
)
from twin.faults.twin_state import TwinState
from twin.sensing.blinking import SLOW_PIN_PERIOD_S, WINDOW_SAMPLES, count_recent_bits
from twin.sensing.signals import has_status_signal, is_pack_removed
from twin.spec import NO_CELL_V, BoardSpec


class BatteryMissing(FaultRule):
    """The pins blink while V_BAT looks full; or BAT is at zero, and the pack's thermistor is gone too."""

    fault = "battery_missing"
    severity = "warning"
    phases = ("unknown", "idle", "no_battery")
    advice = "Check that a cell is fitted, that its contacts are clean, and that its protection has not tripped."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        v_bat = state.signals.sample.v_bat
        if state.habits.is_dock or "premature_termination" in state.alerts:
            return None  # a dock stands empty while its cell is in use, and a bad contact has its own alert
        if v_bat is not None and is_pack_removed(state.signals, spec):
            message = f"V_BAT reads {v_bat:z.2f} V, and TEMP shows no thermistor."
            return FaultFinding(message=message, evidence=(build_below_evidence("v_bat", v_bat, NO_CELL_V),))
        if state.charger.phase == "no_battery":
            changes = Evidence(
                "chrg",
                count_recent_bits(state.signals.screening.blink_bits),
                f"changes in {WINDOW_SAMPLES} samples",
                "above",
                2,
            )
            # A chip also stutters on a bad contact, which only a current, or both pins on at once, tells apart.
            # Between slow reports there is time for a real top-up, so there a current does not.
            watched = (
                state.signals.current_ratio is not None and (state.signals.timing.period_s or 0.0) <= SLOW_PIN_PERIOD_S
            )
            sure = count_recent_bits(state.signals.screening.both_on_bits) or (
                watched and not state.habits.terminations.high_resistance_bits
            )
            return FaultFinding(
                message="The status pins blink and no charge flows, as when the chip has only its capacitor to fill.",
                alternatives=() if sure else ("premature_termination",),
                settled_by=() if sure else ("v_prog",) if state.signals.current_ratio is None else ("v_bat",),
                evidence=(changes,) if v_bat is None else (changes, build_reading_evidence("v_bat", v_bat)),
                is_debounced=True,
            )
        if v_bat is None or not nothing_on_bat(state) or reversal_is_likelier(state, spec):
            return None
        return FaultFinding(
            message=f"V_BAT reads {v_bat:z.2f} V. The cell is missing or in backwards, or V_BAT is not wired.",
            evidence=(build_below_evidence("v_bat", v_bat, NO_CELL_V),),
            alternatives=("battery_reversed", "sensor_fault"),
            settled_by=("v_temp",) if spec.has_ntc else ("chrg",) if state.signals.sample.chrg is None else ("v_bat",),
        )

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        sample = state.signals.sample
        if state.habits.is_dock:
            return "one cell that stays"
        if spec.chip.no_cell_pins == "off":
            return "a chip that blinks with no cell"
        if sample.chrg is None:
            return "chrg"
        shows_both_on = spec.chip.no_cell_pins == "stdby_on_chrg_blinks" and sample.stdby is not None
        if not shows_both_on and sample.v_bat is None and (state.signals.timing.period_s or 0.0) > SLOW_PIN_PERIOD_S:
            return f"v_bat, or a report every {format_duration(SLOW_PIN_PERIOD_S)} or sooner"
        return "stdby or v_cc" if spec.is_solar and sample.stdby is None and sample.v_cc is None else None


def nothing_on_bat(state: TwinState) -> bool:
    """BAT is at zero, and not because a cell that was seen to run flat has been cut off by its protection."""
    v_bat = state.signals.sample.v_bat
    return v_bat is not None and abs(v_bat) < NO_CELL_V and "battery_deep_discharge" not in state.alerts


def reversal_is_likelier(state: TwinState, spec: BoardSpec) -> bool:
    """An empty socket blinks and a flat cell is precharged, so a silent chip with a supply is protecting itself.

    A chip whose pack carries the thermistor is silent without it too, as are some that never blink.
    """
    silent_when_empty = (spec.has_ntc and state.signals.sample.v_temp is None) or spec.chip.no_cell_pins == "off"
    return has_status_signal(state.signals) and state.signals.has_supply is not False and not silent_when_empty
