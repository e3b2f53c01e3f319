"""The twin of one charger. It performs no I/O and reads no clock, so the same input always gives the same events.

A sample passes through five stages. Each is a package that owns its state and reads the state of earlier stages:

- `sensing` validates and filters the readings.
- `cell` estimates state of charge, capacity, resistance and load.
- `phases` decides the charge phase and the reason for it.
- `habits` learns the supply type, the daily pattern and the typical charge, and forecasts from them.
- `faults` raises alerts where the device deviates from its datasheet or from its own history.
"""

from collections.abc import Iterable
from typing import Self

import msgspec

from schemas.api import Alert
from schemas.board import Board, Supply
from schemas.events import CellReplaced, Event, Fault, Phase, Verdict
from schemas.fleet import Day
from schemas.sample import Sample, to_utc_datetime
from schemas.state import DeviceState, Forecast, Limits
from twin import cell, habits, phases, report, sensing, snapshot
from twin.cell.state import CellState
from twin.faults import OFFLINE_RULE, TEMPERATURE_RULE, alerts
from twin.faults.twin_state import TwinState
from twin.habits import daily_totals
from twin.habits.state import TerminationStats
from twin.profiles import Chip, find_chip, load_chips
from twin.sensing.screening import VALID_RANGES
from twin.sensing.signals import compute_cell_current_a
from twin.spec import DAY_S, build_spec

# The years 1653 and 9892; a timestamp outside them cannot be formatted as a date.
MIN_TS, MAX_TS = -1e10, 2.5e11
_CELL_SPECIFIC_FAULTS: tuple[Fault, ...] = ("capacity_fade", "battery_deep_discharge")
_TEMPERATURE_CHECKS: alerts.RuleChecks = {TEMPERATURE_RULE.fault: TEMPERATURE_RULE.check_fault}


class Twin:
    """Processes one device's samples in time order, and returns the events that they cause.

    The first sample of each UTC day stores the previous day's summary in `completed_day`, for the caller to persist.
    """

    __slots__ = ("_checks", "_spec", "_state", "board", "completed_day", "device")

    def __init__(self, device: str, board: Board, chip: Chip | None = None) -> None:
        """If `chip` is None, `board.chip` must be the name of a built-in chip."""
        self.device, self._state = device, TwinState()
        self.completed_day: Day | None = None
        self._apply_board(board, chip, None)

    @classmethod
    def restore(cls, device: str, board: Board, chip: Chip | None, data: bytes) -> Self:
        """Rebuild a twin from `data`, the result of `save`. A changed `board` is applied as by `set_board`."""
        twin = cls(device, board, chip)
        twin._state = snapshot.decode_snapshot(data, twin._spec)
        twin._apply_board(board, twin._spec.chip, twin._state.habits.supply)
        return twin

    def save(self) -> bytes:
        return snapshot.encode_snapshot(self._state, self._spec)

    @property
    def last_ts(self) -> float | None:
        return self._state.signals.timing.last_ts

    @property
    def phase(self) -> Phase:
        return self._state.charger.phase

    @property
    def offline_timeout_s(self) -> float:
        """The number of seconds without a message after which the device is offline."""
        return self._state.signals.timing.get_offline_timeout_s(self.board.report_period)

    @property
    def report_period_s(self) -> float | None:
        """The seconds between reports, as configured on the board or else as learned."""
        return self.board.report_period or self._state.signals.timing.learned_period_s

    def observe(self, sample: Sample) -> list[Event]:
        """Process `sample` and return its events. A sample that is not newer than `last_ts` is ignored."""
        state, ts = self._state, sample.ts
        last_ts = state.signals.timing.last_ts
        if not (MIN_TS if last_ts is None else last_ts) < ts < MAX_TS:
            return []
        events = self.mark_online(ts) if OFFLINE_RULE.fault in state.alerts else []
        if sensing.filter_sample(state.signals, self._spec, sample, state.charger.phase, bool(state.debounces)):
            events += self._diagnose_sample(state, ts)
        elif sample.t_bat is not None and sample.v_bat is None:
            events += alerts.run_checks(state, self._spec, _TEMPERATURE_CHECKS, self.device, ts)
        return events

    def _diagnose_sample(self, state: TwinState, ts: float) -> list[Event]:
        """Run the stages that follow `sensing`."""
        signals, charger, spec, supply = state.signals, state.charger, self._spec, state.habits.supply
        events: list[Event] = []
        if state.daily_totals is None or state.daily_totals.epoch_day != ts // DAY_S:
            self.completed_day = report.summarize_day(state, spec)
            state.daily_totals = daily_totals.DailyTotals(daily_totals.to_epoch_day(ts))
        previous_current_a = state.cell.current_a
        if replacement_reason := cell.update_model(estimator := state.build_estimator(spec)):
            events.append(self._reset_cell(state, replacement_reason, ts))
            cell.update_model(estimator := state.build_estimator(spec))
        daily_totals.add_sample(state.daily_totals, signals, previous_current_a, state.cell.current_a)
        taper = charger.cycle.taper if charger.cycle else None
        events += phases.update_phase(charger, signals, state.cell, spec, self.device)
        habits.update_usage(state.habits, charger, estimator, taper)
        if state.habits.supply != supply:
            self._apply_board(self.board, spec.chip, state.habits.supply)
        events += alerts.update_alerts(state, self._spec, self._checks[charger.phase], self.device, ts)
        signals.timing.reset_elapsed()
        return events

    def _reset_cell(self, state: TwinState, replacement_reason: str, ts: float) -> Event:
        previous_estimates = report.build_estimates(state, self._spec)
        for_charging = state.cell.is_charging
        state.cell = CellState()
        habits.record_cell_swap(state.habits, ts, for_charging=for_charging)
        capacity_mah, health = previous_estimates.capacity_mah, previous_estimates.state_of_health
        return CellReplaced(
            device=self.device,
            ts=to_utc_datetime(ts),
            message=replacement_reason,
            capacity_mah=capacity_mah,
            state_of_health=health,
        )

    def set_board(self, board: Board, chip: Chip | None = None) -> None:
        """Switch to `board`, and keep the learned values that are still valid for it."""
        state, previous_basis = self._state, snapshot.build_basis(self._spec)
        self._apply_board(board, chip, state.habits.supply)
        snapshot.rebase_state(state, previous_basis, snapshot.build_basis(self._spec))

    def _apply_board(self, board: Board, chip: Chip | None, learned_supply: Supply | None) -> None:
        self._spec = build_spec(board, chip or find_chip(board.chip, load_chips()), learned_supply)
        self._checks = alerts.get_checks_by_phase(self._spec)
        self.board = board

    def acknowledge_alert(self, fault: Fault, ts: float) -> list[Event]:
        """Record an operator's acknowledgement. A latching alert clears if its fault is no longer present."""
        state, rule = self._state, alerts.RULES_BY_FAULT[fault]
        if fault not in state.alerts or not rule.is_latching:
            return []
        state.alerts[fault].acknowledged = True
        is_absent = rule.check_fault(state, self._spec) is None
        return [alerts.clear_alert(state, fault, self.device, ts)] if is_absent else []

    def unacknowledge_alert(self, fault: Fault) -> None:
        state = self._state
        if fault in state.alerts:
            state.alerts[fault].acknowledged = False

    def close_alert(self, fault: Fault, verdict: Verdict, ts: float) -> list[Event]:
        """Close the alert of `fault` with an operator's `verdict`."""
        return alerts.close_alert(self._state, fault, verdict, self.device, ts)

    def replace_cell(self, ts: float) -> list[Event]:
        """Reset the cell model because an operator has replaced the cell."""
        state = self._state
        # A manual replacement must not count as evidence that the device is a charging dock.
        state.cell.is_charging = False
        replacement_event = self._reset_cell(state, "An operator has replaced the cell.", self.last_ts or ts)
        events: list[Event] = [msgspec.structs.replace(replacement_event, ts=to_utc_datetime(ts))]
        state.habits.terminations, state.charger.last_end = TerminationStats(), None
        for fault in _CELL_SPECIFIC_FAULTS:
            events += alerts.close_alert(state, fault, "fixed", self.device, ts)
        return events

    def summarize_current_day(self) -> Day | None:
        """Return the summary, so far, of the day that contains the latest sample."""
        return report.summarize_day(self._state, self._spec)

    def set_active_alerts(self, active_alerts: Iterable[Alert]) -> None:
        """Replace the twin's active alerts with `active_alerts`.

        Used after a replay, so that the twin matches the alerts stored in the database.
        """
        alerts.set_active_alerts(self._state, active_alerts)

    def inherit_cell_aging(self, source_twin: Twin) -> None:
        """Copy the capacity and resistance history of `source_twin`, whose source samples have been deleted."""
        self._state.cell = snapshot.decode_snapshot(source_twin.save(), self._spec).cell.copy_aging_state()

    def mark_offline(self, ts: float) -> list[Event]:
        """Raise `device_offline`. The service calls this after `offline_timeout_s` seconds without a message."""
        if OFFLINE_RULE.fault in self._state.alerts:
            return []
        state = self._state
        finding = OFFLINE_RULE.build_finding(state, self._spec, ts)
        return [alerts.report_alert(state, OFFLINE_RULE, finding, self.device, ts, ts - finding.age_s)]

    def mark_online(self, ts: float) -> list[Event]:
        """Clear `device_offline`, if it is active."""
        if OFFLINE_RULE.fault not in self._state.alerts:
            return []
        return [alerts.clear_alert(self._state, OFFLINE_RULE.fault, self.device, ts)]

    def state(self, *, online: bool = True) -> DeviceState:
        return report.build_device_state(self._state, self._spec, self.device, self.board, online)

    def build_forecast(self) -> Forecast | None:
        """Return the predicted V_BAT curve, or None if there is neither a time to empty nor a time to full."""
        return report.build_forecast(self._state, self._spec)

    def get_limits(self) -> Limits:
        return report.build_limits(self._state.signals, self._spec)

    def calibrate_sample(self, sample: Sample) -> Sample:
        """Return a copy of `sample` with the board's gains, offsets and pin inversions applied."""
        return self._spec.correct_sample(sample)

    def compute_current_a(self, sample: Sample) -> float | None:
        """Return the current into the cell, in amps, for an uncorrected `sample`. It does not modify the twin."""
        corrected_sample = self._spec.correct_sample(sample)
        for signal in ("i_bat", "v_prog"):
            minimum, maximum = VALID_RANGES[signal]
            if not minimum <= (getattr(corrected_sample, signal) or 0.0) <= maximum:
                setattr(corrected_sample, signal, None)
        return compute_cell_current_a(self._state.signals, self._spec, corrected_sample)
