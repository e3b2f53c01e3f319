"""The cell holds less than it did. Only its own earlier cycles are the measure, as labels and clones both lie."""

from twin.faults.rule import CheckResult, FaultFinding, FaultRule, build_below_evidence
from twin.faults.twin_state import TwinState
from twin.spec import BoardSpec

FADED = 0.8  # the customary end of a cell's life
REGAINED = 0.9  # a worn cell regains several points after a long rest
CLEAN = 0.06  # measures from PROG that scatter more have a load in them
SURELY = 3.6  # standard deviations
LEAST_MEASURES = 4


class CapacityFade(FaultRule):
    """The capacity is under 80 % of what this cell showed at first."""

    fault = "capacity_fade"
    severity = "info"
    raise_delay_s = clear_delay_s = 0  # cycles have gone into it already
    advice = "Plan to replace the cell. If it was replaced by a smaller one, set capacity_mah to start afresh."

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        cell, active = state.cell, self.fault in state.alerts
        if state.habits.is_dock or (cell.measurement_count < LEAST_MEASURES and not active):
            return None
        if state.charger.phase_since != state.signals.sample.ts and not active and self.fault not in state.debounces:
            return None  # the capacity changes only when a charge ends
        estimator = state.build_estimator(spec)
        health, size = estimator.estimate_health(), estimator.estimate_capacity_mah()
        if health is None or size is None or health.value > (REGAINED if active else FADED):
            return None
        if not active and health.value > 1 - SURELY * health.error:
            return None  # a device that is used while it charges gives measures that scatter as far
        mah = "" if state.signals.current_a is None else f", about {size.value:.0f} mAh"
        clean = state.signals.sample.i_bat is not None or cell.measurement_variance < CLEAN**2
        limit = FADED if health.value < FADED else REGAINED
        return FaultFinding(
            message=f"The cell now holds {health.value:.0%} of what it did at first{mah}.",
            evidence=(build_below_evidence("state of health", round(100 * health.value), 100 * limit, "%"),),
            settled_by=() if clean and health.value + 1.5 * health.error < FADED else ("i_bat",),
        )

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        if state.habits.is_dock:
            return "one cell that stays"
        if state.signals.current_ratio is None:
            return "i_bat or v_prog"
        return super().find_missing_input(state, spec) or (
            None if state.cell.measurement_count else "a charge from under 70 %"
        )
