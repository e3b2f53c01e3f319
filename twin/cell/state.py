"""The state of the cell model, which later stages read.

Voltages are `v_bat` readings. A state of charge (`soc`) is 0 at empty and 1 at full. If the set current is unknown, 1 A
is assumed, so that charge can still be counted and compared; amps, mAh and ohms are then not reported.
"""

import msgspec
from msgspec import field

from twin.cell.curves import OcvCurve


class CurveHypothesis(msgspec.Struct, array_like=True, gc=False):
    """The probability (`weight`) that the cell belongs to one family, and the estimates under that hypothesis."""

    weight: float
    log_runtime_s: float = 0.0  # from full to empty, at the rate of the current discharge
    log_capacity_mah: float = 0.0
    log_initial_capacity_mah: float = 0.0


class CoulombCounter(msgspec.Struct, gc=False):
    """The charge counted since the cell rested at `start_v`. `start_soc` is set if it is known more precisely."""

    start_v: float = field(name="from_v")
    error_v: float
    start_soc: float | None = field(name="from_share")
    charge_mah: float = field(name="mah", default=0.0)
    duration_s: float = field(name="seconds", default=0.0)
    # From the load, and from the unknown times between reports at which the current changed.
    uncertainty_mah: float = field(name="doubt_mah", default=0.0)
    cv_duration_s: float = field(name="at_float_s", default=0.0)
    paused_s: float = 0.0


class DischargeSegment(msgspec.Struct, gc=False):
    """The discharge in progress, in steps of some tens of millivolts. The last one ended at `step_v` and `step_ts`."""

    step_v: float = field(name="volts")
    step_ts: float = field(name="ts")
    start_ts: float = field(name="since")
    step_count: int = field(name="legs", default=0)  # the steps that have contributed to the rate estimate
    # Alternating voltages and timestamps, at the ends of a few steps.
    history: tuple[float, ...] = field(name="trail", default=())


class CellState(msgspec.Struct, omit_defaults=True, gc=False):
    """The state of one cell since it was installed."""

    rest_v: float | None = None  # V_BAT without noise and without the IR drop
    mean_residual_v: float = field(name="drift_v", default=0.0)  # the recent mean of the readings minus `rest_v`
    mean_abs_residual_v: float = field(name="miss_v", default=0.0)
    sag_v: float = 0.0  # by which an unmeasured current lowers `rest_v` below the true OCV
    dip_v: float = 0.0  # by which readings are low on average, because they are taken with the radio on
    last_v: float = 0.0
    current_a: float = field(name="flow_a", default=0.0)  # into the cell
    is_charging: bool = field(name="charging", default=False)

    # One for each family; empty until there is evidence.
    hypotheses: tuple[CurveHypothesis, ...] = field(name="guesses", default=())
    counter: CoulombCounter | None = field(name="count", default=None)
    discharge: DischargeSegment | None = field(name="fall", default=None)
    consumed_soc: float = field(name="taken", default=0.0)  # by the load, recently
    consumption_s: float = field(name="taken_s", default=0.0)  # the time over which `consumed_soc` was consumed
    log_runtime_variance: float = field(name="scatter", default=0.25)  # between the steps of a discharge
    mean_load_a: float | None = field(name="drawn_a", default=None)  # only if it is measured
    # From the latest discharge to empty, under the device's own load.
    learned_curve: OcvCurve | None = field(name="own", default=None)
    learned_runtime_s: float = field(name="own_s", default=0.0)  # of a full discharge along `learned_curve`
    # The SOC at the end of a discharge, which the rebound does not change.
    depleted_soc: float | None = field(name="spent_share", default=None)

    measurement_count: int = field(name="measures", default=0)  # of the capacity
    capacity_variance: float = field(name="mah_variance", default=1.0)  # of the capacity's logarithm
    initial_capacity_variance: float = field(name="first_variance", default=1.0)
    # The observed variance of the capacity measurements.
    measurement_variance: float = field(name="mah_scatter", default=0.05**2)
    # The part of the last measurement's residual that was not applied.
    capacity_residual: float = field(name="mah_miss", default=0.0)
    resistance_ohm: float | None = field(name="ohms", default=None)
    resistance_variance: float = field(name="ohms_variance", default=0.0)
    # `rest_v` before the cell was removed or V_BAT jumped.
    pre_jump_v: float | None = field(name="lost_v", default=None)
    jump_at: float = field(name="leapt_at", default=0.0)
    post_jump_v: float = field(name="leapt_v", default=0.0)
    # For how long V_BAT has appeared to measure the supply rail.
    supply_rail_s: float = field(name="railed_s", default=0.0)
    # V_BAT has measured the rail before, and then returned to the cell's voltage.
    has_read_supply_rail: bool = field(name="rails", default=False)

    def copy_aging_state(self) -> CellState:
        """Return a new state with only this cell's capacity and resistance estimates."""
        field_names = ("guesses", "measures", "mah_variance", "first_variance", "mah_scatter", "ohms", "ohms_variance")
        return CellState(**{name: getattr(self, name) for name in field_names})
