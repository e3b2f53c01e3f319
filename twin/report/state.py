"""The public state of a twin."""

from schemas.board import Board
from schemas.events import SEVERITIES
from schemas.sample import SIGNALS, to_utc_datetime
from schemas.state import ActiveFault, BlindSpot, DeviceState, Learned, Limits
from twin.faults import RULES
from twin.faults.current_limited import may_be_its_setting
from twin.faults.stopped import StopsCharge
from twin.faults.twin_state import TwinState
from twin.phases import CHARGING_PHASES
from twin.report.estimates import build_estimates, round_optional
from twin.sensing.calibration import compute_overvoltage_v
from twin.sensing.duplicate_id import has_interleaved_streams
from twin.sensing.signals import is_prog_floating, is_supply_present, needs_charge
from twin.sensing.state import FilteredSignals
from twin.spec import DEEP_DISCHARGE_V, NO_CELL_V, BoardSpec

MAX_SAFE_RATE_C = 1.0  # the maximum that manufacturers of standard cells allow
CURRENT_TOLERANCE_FACTOR = 1.05  # so that a nominal 1C causes no warning


def build_device_state(state: TwinState, spec: BoardSpec, device: str, board: Board, online: bool) -> DeviceState:
    latest_sample = spec.correct_sample(state.signals.raw_sample) if state.signals.raw_sample else None
    readings = {
        name: getattr(state.signals.screening.previous_sample, name) for name in state.signals.screening.fill_counts
    }
    readings |= {name: value for name in SIGNALS if (value := getattr(latest_sample, name, None)) is not None}
    current_a = state.signals.current_a
    if current_a is not None and state.signals.sample.i_bat is None and state.charger.phase not in CHARGING_PHASES:
        current_a = 0.0
    faults = [
        ActiveFault(
            fault=fault,
            severity=alert.severity,
            confidence=alert.confidence,
            since=to_utc_datetime(alert.start_ts),
            message=alert.message,
        )
        for fault, alert in state.alerts.items()
    ]
    return DeviceState(
        id=device,
        phase=state.charger.phase,
        phase_since=None if state.charger.phase_since is None else to_utc_datetime(state.charger.phase_since),
        ts=None if latest_sample is None else to_utc_datetime(latest_sample.ts),
        online=online and "device_offline" not in state.alerts,
        readings=readings,
        current=round_optional(current_a, 4),
        estimates=build_estimates(state, spec),
        faults=sorted(faults, key=lambda fault: -SEVERITIES.index(fault.severity)),
        idle_causes=_list_idle_causes(state, spec) if state.charger.phase == "idle" else [],
        blind_spots=[
            BlindSpot(fault=rule.fault, needs=missing_input)
            for rule in RULES
            if rule.is_applicable(spec) and (missing_input := rule.find_missing_input(state, spec))
        ],
        warnings=_list_warnings(state, spec),
        learned=_build_learned(state, spec),
        board=board,
        supply=spec.supply or "usb",
        supply_source="given" if board.supply_given else "learned" if spec.supply else "assumed",
    )


def _build_learned(state: TwinState, spec: BoardSpec) -> Learned:
    signals, calibration = state.signals, state.signals.calibration
    float_v, learned_period_s = signals.calibration.float_v, signals.timing.learned_period_s
    return Learned(
        v_prog_floor=round_optional(calibration.floor_v),
        v_prog_full_scale=round_optional(calibration.full_scale_v),
        report_period=round_optional(learned_period_s),
        v_bat_bias=float_v and round(float_v - spec.float_v, 3),
        v_bat_noise=round_optional(signals.voltage.raw_noise) if signals.voltage and learned_period_s else None,
        v_bat_dip=round_optional(signals.dips.amplitude or None),
        v_prog_burst=round_optional(
            signals.bursts.amplitude * (calibration.full_scale_v or spec.chip.v_prog_v.typ) or None
        ),
        supply=state.habits.supply,
        chemistry=state.build_estimator(spec).identify_chemistry(),
        swaps_cells=state.habits.is_dock,
    )


def build_limits(signals: FilteredSignals, spec: BoardSpec) -> Limits:
    return Limits(
        float_voltage=spec.float_v,
        overvoltage=round(compute_overvoltage_v(signals, spec), 3),
        trickle_below=spec.chip.trickle_below_v.typ,
        deep_discharge=DEEP_DISCHARGE_V,
        set_current=round_optional(spec.set_current_a, 4),
        termination_current=spec.set_current_a and round(spec.set_current_a * spec.chip.termination_ratio.typ, 5),
    )


def _list_idle_causes(state: TwinState, spec: BoardSpec) -> list[str]:
    """Return why the charger may be idle: fault names, and the normal causes `no_supply`, `disabled` and `full`."""
    sample = state.signals.sample
    confirmed_faults = [
        rule.fault
        for rule in RULES
        if (isinstance(rule, StopsCharge) or rule.fault in ("battery_reversed", "battery_missing"))
        and (alert := state.alerts.get(rule.fault))
        and alert.confidence == "confirmed"
        and not alert.is_dormant
    ]
    if confirmed_faults:
        return list(confirmed_faults)
    if sample.ce is False or is_prog_floating(spec, sample.v_prog):
        return ["disabled"]
    causes = [] if is_supply_present(state.signals) else ["no_supply"]
    if sample.v_bat is not None and sample.v_bat < NO_CELL_V:
        causes += ["battery_reversed", "battery_missing"]
    candidate_rules = [rule for rule in RULES if isinstance(rule, StopsCharge) and rule.rank(state, spec)]
    causes += [rule.fault for rule in candidate_rules if rule.fault != "input_lost"]
    if state.signals.has_supply is not False:
        if (spec.chip.has_enable and sample.ce is None) or sample.v_prog is None:
            causes.append("disabled")
        if sample.stdby is None and not needs_charge(state.signals, spec):
            causes.append("full")
    return causes


def _list_warnings(state: TwinState, spec: BoardSpec) -> list[str]:
    board, chip, plateau_v = spec.board, spec.chip, state.signals.calibration.plateau_v
    current_a, warnings = spec.set_current_a or state.signals.calibration.peak_a, []
    if has_interleaved_streams(state.signals, spec):
        warnings.append(
            "The id seems to be shared by two devices: its reports take turns between two levels. "
            "If it is one device, it takes every other reading under load."
        )
    if board.capacity_mah and 1000 * current_a > CURRENT_TOLERANCE_FACTOR * MAX_SAFE_RATE_C * board.capacity_mah:
        warnings.append(
            f"The charge current of {1000 * current_a:.0f} mA is {1000 * current_a / board.capacity_mah:.1f}C for this "
            f"{board.capacity_mah:g} mAh cell, and most cells allow 1C at most. Fit a larger R_PROG."
        )
    if board.r_prog and current_a > CURRENT_TOLERANCE_FACTOR * chip.max_current_a:
        warnings.append(f"R_PROG sets {current_a:.2f} A, and the {chip.label} is rated for {chip.max_current_a:g} A.")
    if state.signals.current_ratio is not None and may_be_its_setting(state):
        warnings.append(
            f"The cell is getting {state.signals.current_ratio.value:.0%} of the set current. "
            "A load takes the rest, the board's "
            "current is wrong, or the supply is weak; v_prog or v_cc would tell which."
        )
    if board.float_voltage > spec.max_float_v:
        warnings.append(f"A float voltage of {board.float_voltage:g} V overcharges a cell of {board.chemistry}.")
    if board.ntc and not chip.has_temp:
        warnings.append(f"The board has ntc = true, but the {chip.label} has no TEMP pin.")
    if plateau_v is not None and plateau_v > spec.max_float_v + 0.01:
        warnings.append(
            f"Charges level off at a reading of {plateau_v:.2f} V. Either v_bat reads high or the chip floats over its "
            f"{spec.max_float_v:.3f} V limit: measure the cell once, then set v_bat_gain and v_bat_error."
        )
    elif plateau_v is not None and plateau_v < spec.min_plateau_v:
        warnings.append(
            f"Charges level off at a reading of {plateau_v:.2f} V, so v_bat probably reads low. "
            f"If a meter shows {spec.float_v:g} V, multiply v_bat_gain by {spec.float_v / plateau_v:.3f}."
        )
    return warnings
