"""The supply does not keep up. Each day's lowest voltage shows it, whatever the sun does to the reading by day."""

from schemas.events import Fault
from twin.faults.battery_low import CAUSES, SHORT_OF, explained
from twin.faults.rule import (
    INCONCLUSIVE,
    UNKNOWN_SUPPLY,
    CheckResult,
    FaultFinding,
    FaultRule,
    build_below_evidence,
    build_reading_evidence,
    format_duration,
)
from twin.faults.twin_state import TwinState
from twin.habits.outlook import loss, time_to_empty
from twin.spec import DAY_S, HOUR_S, BoardSpec

LOSS = 0.2  # of the charge: more than cold does to a cell or an ADC
LEAST_LOSS_V = 0.1
CLOUDY_S = 7 * DAY_S  # a spell of weather may last this long, and is no fault
URGENT_S = 4 * DAY_S  # unless the cell will not outlast it
FILLING_S = 3 * HOUR_S  # time for a flat cell that has just been fitted to fill
CONFIRMATION_S = 14 * DAY_S
_SUPPLY: tuple[Fault, ...] = ("input_lost", "input_reversed")


class BatteryDraining(FaultRule):
    """Losing charge over days on a supply that should keep up. It clears when the cell is gaining, and half full."""

    fault = "battery_draining"
    severity = "warning"
    prevents_charging = True
    raise_delay_s = clear_delay_s = 0  # days have gone into it already
    advice = "Check the panel or supply for shade, dirt and a broken lead, and whether the load has grown."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        habits, signals = state.habits, state.signals
        if habits.is_dock or not spec.supply or (state.alerts and explained(state, _SUPPLY)):
            return None
        decline, day, rest_v, alert = habits.decline, habits.day, state.cell.rest_v, state.alerts.get(self.fault)
        if alert and habits.swap_ts > alert.reported_ts:
            return None
        if decline is None or day is None or rest_v is None:
            return INCONCLUSIVE
        if alert is None and decline.start_v - min(decline.lowest_v, rest_v) < LEAST_LOSS_V:
            return None
        if (fallen := loss(habits, estimator := state.build_estimator(spec))) is None:
            return None
        low_v, lost, seconds = fallen
        if alert is not None and lost < LOSS / 2:
            message = f"The supply is not refilling the cell: the day's lowest voltage is still {low_v:.2f} V."
            still_low = FaultFinding(
                message=message, evidence=(build_reading_evidence("v_bat", low_v),), settled_by=("i_bat",)
            )
            return still_low if estimator.estimate_soc_from_ocv(low_v) < SHORT_OF else None
        if alert is None and (_may_pass(state, spec, lost, seconds) or _has_a_reason(state, spec)):
            return None
        # With no gain at all the supply may be gone, and it may have been put back the wrong way round.
        since = max(
            state.cell.discharge.start_ts if state.cell.discharge else signals.sample.ts,
            state.charger.phase_since or 0.0,
        )
        unfed = state.charger.phase == "idle" and signals.sample.ts - since > DAY_S / (1 if spec.is_solar else 4)
        rivals = _SUPPLY[: 1 if signals.calibration.has_had_supply_since_gap else 2]
        return FaultFinding(
            message=f"The day's lowest voltage has fallen from {decline.start_v:.2f} V to {low_v:.2f} V in "
            f"{format_duration(seconds)}{', and nothing is charging the cell' * unfed}.",
            evidence=(
                build_below_evidence("v_bat", low_v, decline.start_v),
                build_reading_evidence("time falling", round(seconds / DAY_S), "days"),
            ),
            alternatives=rivals if unfed and seconds < CONFIRMATION_S else (),
            settled_by=() if seconds >= CONFIRMATION_S else ("v_cc",) if unfed else ("i_bat",),
            raise_delay_s=None if spec.is_solar or unfed else FILLING_S,
            age_s=signals.sample.ts - decline.start_ts,
        )

    def is_applicable(self, spec: BoardSpec) -> bool:
        return spec.supply != "usb"

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        if state.habits.is_dock:
            return "one cell that stays"
        return super().find_missing_input(state, spec) or (None if spec.supply else UNKNOWN_SUPPLY)


def _may_pass(state: TwinState, spec: BoardSpec, lost: float, seconds: float) -> bool:
    """Whether the loss is small, or no more than weather or a power cut that the cell will outlast."""
    if lost < LOSS or seconds >= CLOUDY_S:
        return lost < LOSS
    left = time_to_empty(state.habits, state.charger, state.build_estimator(spec))
    return left is None or left.value > URGENT_S or lost < 1.25 * LOSS


def _has_a_reason(state: TwinState, spec: BoardSpec) -> bool:
    refilling = spec.is_mains and state.cell.is_charging
    named = explained(state, (*CAUSES, "precharge_stalled")) or "premature_termination" in state.alerts
    return refilling or named or state.signals.sample.ce is False
