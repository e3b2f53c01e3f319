"""A bulk charge under its set current: the sign that heat and a weak supply share.

Under thermal limit I = (T_limit − T_ambient) / ((V_CC − V_BAT) · θ_JA), so the current grows by 1 / (V_CC − V_BAT)
of itself for each volt that the cell gains: 0.7 from 5 V, and 0.3 from 7 V. Behind a weak supply it is flat or falls.
"""

from typing import ClassVar

from schemas.events import Evidence, Fault
from twin.faults.rule import (
    INCONCLUSIVE,
    CheckResult,
    FaultFinding,
    FaultRule,
    build_below_evidence,
    build_reading_evidence,
)
from twin.faults.twin_state import TwinState
from twin.phases.cycles import get_limited_current_threshold
from twin.phases.state import LimitedCurrentSegment
from twin.sensing.screening import has_invalid_signal
from twin.spec import BoardSpec

HEAT_SLOPE = 0.25  # per volt, between the two causes
SETTLE_S = 240  # outlasts a burst of load, and lets the start of a taper show itself
UNDECIDED_S = 900  # the longest to wait for the slope before naming both causes
GAIN_V = 0.04  # a cell that has gained this much is not on its plateau
STEADY_LEVEL = 0.05  # of itself; heat and cables hold a current closer than this to its trend, and clouds do not
CLEAR_SPREAD_V = 0.008  # the standard deviation of V_BAT below which a slope is mostly noise


class HoldsBack(FaultRule):
    """One of the two causes of a current under its setting."""

    phases = ("cc", "cv")
    raise_delay_s = 60
    clear_delay_s = 120
    recurrence_mode = "any hour"
    rival: ClassVar[Fault]

    def explain(self, state: TwinState, spec: BoardSpec, slope: float | None) -> tuple[str, tuple[Evidence, ...]]:
        """Why this cause is put forward. `slope` is given where it is clear."""
        raise NotImplementedError

    def check_fault(self, state: TwinState, spec: BoardSpec) -> CheckResult:
        cycle, current_ratio, volts = state.charger.cycle, state.signals.current_ratio, state.signals.voltage
        if cycle is None or (held := cycle.limited_segment) is None or current_ratio is None or volts is None:
            return None
        if volts.value > min(spec.overvoltage_v, (state.signals.calibration.plateau_v or spec.overvoltage_v) + GAIN_V):
            return None  # no chip would be charging so high
        if spec.is_solar and held.is_supply_sagging is not False:
            return None  # a panel gives what the sky allows
        if (
            spec.supply is None
            and held.is_supply_sagging is not False
            and (cycle.began_with_low_current or _wanders(held))
        ):
            return None  # as it may be one
        if cycle.taper is not None:  # wait to see that it is a taper, and not the supply giving way further
            return INCONCLUSIVE if current_ratio.value > 0.7 * cycle.taper.first_ratio else None
        age = state.signals.timing.clock - held.steady_at
        below_plateau = volts.value < spec.min_plateau_v - 0.02 or volts.slow_value > held.first_v + GAIN_V
        below_plateau |= (
            bool(held.is_supply_sagging) and state.signals.timing.clock - held.fell_at > UNDECIDED_S
        )  # a taper would have sunk by now
        if (
            age < SETTLE_S
            or not below_plateau
            or not (state.signals.has_current or held.is_supply_sagging)
            or has_invalid_signal(state.signals.screening)
        ):
            return INCONCLUSIVE
        sags, slope = held.is_supply_sagging, _clear_slope(held)
        if may_be_its_setting(state) and (slope is None or abs(slope) < HEAT_SLOPE):
            return INCONCLUSIVE
        cause = self._cause(state, held, sags, slope, age)
        if cause != self.fault:
            return INCONCLUSIVE if cause is None else None

        # `i_bat` is what a load leaves over, so by itself a low reading proves nothing of the chip.
        by_prog = state.signals.sample.v_prog is not None
        settled = sags is not None and (sags or by_prog or (slope or 0.0) > HEAT_SLOPE)
        why, evidence = self.explain(state, spec, slope)
        limit = 100 * (get_limited_current_threshold(state.signals, spec) or 1.0)
        return FaultFinding(
            message=f"{why} The charge current is only {current_ratio.value:.0%} of its setting, with the cell at "
            f"{volts.value:.2f} V of {spec.float_v:.2f} V.",
            evidence=(
                build_below_evidence("current", 100 * current_ratio.value, limit, "% of set"),
                build_reading_evidence("v_bat", volts.value),
                *evidence,
            ),
            alternatives=() if sags is not None else (self.rival,),
            settled_by=() if settled else ("v_cc",) if sags is None else ("v_prog",),
            age_s=state.signals.timing.clock - held.fell_at,
        )

    def _cause(
        self, state: TwinState, held: LimitedCurrentSegment, sags: bool | None, slope: float | None, age: float
    ) -> Fault | None:
        if sags is not None:
            return "input_weak" if sags else "thermal_limit"
        if slope is None:
            for fault in (self.fault, self.rival):
                if fault in state.alerts:
                    return fault
            if age < UNDECIDED_S:
                return None
            slope = held.voltage_fit.compute_slope()[0]
        return "thermal_limit" if slope > HEAT_SLOPE else "input_weak"

    def find_missing_input(self, state: TwinState, spec: BoardSpec) -> str | None:
        if get_limited_current_threshold(state.signals, spec) is None:
            return "v_prog, or i_bat with r_prog or charge_current"
        return (
            "v_cc" if spec.is_solar and state.signals.sample.v_cc is None else super().find_missing_input(state, spec)
        )


def may_be_its_setting(state: TwinState) -> bool:
    """Only `i_bat` says that the current is low, and it has been all this charge. A load or a wrong board does that."""
    cycle, sample = state.charger.cycle, state.signals.sample
    low = (
        cycle is not None
        and cycle.limited_segment is not None
        and not cycle.has_reached_set_current
        and state.charger.phase == "cc"
    )
    return low and sample.v_prog is None and sample.v_cc is None


def _clear_slope(held: LimitedCurrentSegment) -> float | None:
    fit = held.voltage_fit
    slope, error = fit.compute_slope()
    clear = abs(slope - HEAT_SLOPE) > 3 * error and fit.sum_xx > fit.point_count * CLEAR_SPREAD_V**2
    return slope if clear else None


def _wanders(held: LimitedCurrentSegment) -> bool:
    fit = held.voltage_fit
    return fit.sum_yy - fit.compute_slope()[0] * fit.sum_xy > fit.point_count * STEADY_LEVEL**2
