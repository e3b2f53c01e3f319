"""Detection of V_BAT jumps that the cell cannot cause: it was replaced, or the ADC measures something else."""

from twin.cell.estimator import CellEstimator
from twin.sensing.signals import has_status_signal
from twin.spec import DAY_S, HOUR_S, MAX_DAYLIGHT_S, BoardSpec

MIN_SWAP_JUMP_V = 0.12  # more than a sag or a rebound
MIN_SWAP_JUMP_SOC = 0.3  # the same threshold as a state of charge
SWAP_CONFIRMATION_S = 800  # the time to replace a cell and to confirm that the new voltage persists
MAX_IR_DROP_V = 0.6  # at the set current; with a higher contact resistance, any load makes V_BAT jump
MAX_HANDHELD_RUNTIME_S = 7 * DAY_S  # a cell that is drained sooner is in a handheld device
MAX_SOC_PER_S = 1.2 / HOUR_S


def is_unexplained_jump(estimator: CellEstimator, voltage: float) -> bool:
    """Return True if neither a charge nor a load explains the jump to `voltage` of a cell that was not charging."""
    cell, signals, spec, seconds = estimator.cell, estimator.signals, estimator.spec, estimator.signals.timing.elapsed_s
    if (
        abs(voltage - cell.last_v) < MIN_SWAP_JUMP_V
        or (cell.resistance_ohm or 0.0) * (spec.set_current_a or 1.0) > MAX_IR_DROP_V
    ):
        return False
    soc_gain = estimator.estimate_soc_from_ocv(voltage) - estimator.estimate_soc_from_ocv(cell.last_v)
    was_off = signals.timing.missed_s > 0
    if voltage > cell.last_v:
        is_lightly_loaded = (
            cell.discharge is not None
            and not cell.discharge.history
            and cell.consumption_s >= DAY_S * cell.consumed_soc
        )
        min_soc_change = MIN_SWAP_JUMP_SOC if is_lightly_loaded and cell.depleted_soc is None else 2 * MIN_SWAP_JUMP_SOC
        return (
            not cell.is_charging
            and (was_off or has_status_signal(signals))
            and soc_gain > min_soc_change + _get_max_charge_rate(spec) * seconds
        )
    if (
        cell.is_charging
        and signals.last_phase == "done"
        and cell.consumed_soc < MIN_SWAP_JUMP_SOC / 2
        and not signals.timing.has_gap
    ):
        return True  # a dock, whose cells are only charged and never discharged
    was_off |= seconds > SWAP_CONFIRMATION_S and has_status_signal(signals)
    # The previous reading may have been of the supply rail.
    min_soc_change = MIN_SWAP_JUMP_SOC if spec.is_solar and not has_status_signal(signals) else MIN_SWAP_JUMP_SOC / 2
    has_permanent_supply = spec.is_solar or spec.is_mains
    if not has_permanent_supply and estimator.estimate_drain_rate() * MAX_HANDHELD_RUNTIME_S > 1:
        # A user's load lowers V_BAT as an emptier cell would, so one slow or lost report is not enough evidence.
        was_off = signals.timing.missed_s > 2.5 * (signals.timing.period_s or 0.0)
    max_drain_rate = min(50 * estimator.estimate_drain_rate(), MAX_SOC_PER_S) if has_permanent_supply else MAX_SOC_PER_S
    return was_off and seconds < 2 * HOUR_S and -soc_gain > min_soc_change + max_drain_rate * seconds


def confirm_replacement(estimator: CellEstimator, pre_jump_v: float, rest_v: float) -> str | None:
    """Return a message if the jump was a cell replacement.

    After a replacement the voltage persists, or a charge starts. A load that causes such a sag soon switches off or
    drains the cell.
    """
    cell = estimator.cell
    if cell.is_charging or estimator.signals.timing.clock - cell.jump_at > SWAP_CONFIRMATION_S:
        cell.pre_jump_v = None
        has_persisted = rest_v > cell.post_jump_v - MIN_SWAP_JUMP_V / 4 and (
            cell.is_charging or rest_v < cell.post_jump_v + MIN_SWAP_JUMP_V / 2
        )
        if has_persisted and abs(cell.post_jump_v - pre_jump_v) > MIN_SWAP_JUMP_V / 2:
            return f"V_BAT went from {pre_jump_v:.2f} V to {cell.post_jump_v:.2f} V, as one cell could not by itself."
    return None


def detect_supply_rail(estimator: CellEstimator, voltage: float) -> bool:
    """Return True if `voltage` is the supply rail, which many solar loggers measure during the day.

    The evidence is a jump to about the float voltage that is faster than a panel could charge the cell.
    """
    cell, signals = estimator.cell, estimator.signals
    if has_status_signal(signals) or cell.rest_v is None:
        return False
    if voltage < cell.rest_v + MIN_SWAP_JUMP_V:
        cell.has_read_supply_rail |= cell.supply_rail_s > 0
        return False
    may_be_replaced = (
        signals.timing.missed_s
        and not cell.supply_rail_s
        and estimator.estimate_soc_from_ocv(cell.rest_v) < MIN_SWAP_JUMP_SOC
    )
    if not cell.has_read_supply_rail and (may_be_replaced or voltage < estimator.spec.float_v - MIN_SWAP_JUMP_V):
        return False
    # With a nearly flat cell, the device may wake only in sunlight.
    seconds = signals.timing.observed_s if cell.has_read_supply_rail else signals.timing.elapsed_s
    cell.supply_rail_s += seconds
    soc_gain = estimator.estimate_soc_from_ocv(voltage) - estimator.estimate_soc_from_ocv(cell.rest_v)
    return (
        soc_gain > MIN_SWAP_JUMP_SOC / 2 + _get_max_charge_rate(estimator.spec) * seconds
        and cell.supply_rail_s < MAX_DAYLIGHT_S
    )


def _get_max_charge_rate(spec: BoardSpec) -> float:
    """Return the maximum SOC gain per second. A solar panel is sized for its load, so its charge takes many hours."""
    return MAX_SOC_PER_S / 5 if spec.is_solar else MAX_SOC_PER_S
