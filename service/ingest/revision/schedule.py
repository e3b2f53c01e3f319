"""Decides when each device's revision runs. All times are on the host's monotonic clock."""

from collections import OrderedDict

import msgspec

from service.parsing.messages.inputs import ContinueRevision

DEBOUNCE_S = 1.0  # late samples arrive in bursts
_MAX_DEBOUNCE_S = 30.0
# Rate limit. A revision costs as much CPU time as some dozens of samples, and that cost is added to the device's debt.
# Each received sample reduces the debt by one. While the debt is at the limit, the device's next revision waits, unless
# the device pauses.
_MIN_COST_SAMPLES = 80
_MAX_DEBT_SAMPLES = 3 * _MIN_COST_SAMPLES
_REPLAYED_SAMPLES_PER_COST = 4
_PAUSE_INTERVALS = 3
_MAX_DELAY_S = 3600.0
# The limits of one transaction, during which live telemetry waits.
_MAX_STEP_SAMPLES = 2400
_MAX_STEP_DEVICES = 12


class _Timer(msgspec.Struct, gc=False):
    started_at: float
    due_at: float


class RevisionSchedule:
    def __init__(self) -> None:
        self._timers: dict[str, _Timer] = {}
        self._late_queue: OrderedDict[str, None] = OrderedDict()
        self._requested_queue: OrderedDict[str, None] = OrderedDict()
        self.debts: dict[str, int] = {}

    @property
    def has_queued_revision(self) -> bool:
        return bool(self._late_queue or self._requested_queue)

    def request_revision(self, device: str) -> None:
        """Queue a revision of `device`, at a lower priority than revisions for late samples."""
        if device not in self._late_queue:
            self._timers.pop(device, None)
            self._requested_queue[device] = None

    def debounce_revision(self, device: str, now: float, debounce_s: float) -> None:
        """Schedule a revision of `device` for `debounce_s` after `now`. Each call postpones it, up to a limit."""
        self._late_queue.pop(device, None)
        self._requested_queue.pop(device, None)
        started_at = self._timers[device].started_at if device in self._timers else now
        self._timers[device] = _Timer(
            started_at, min(now + debounce_s, started_at + max(_MAX_DEBOUNCE_S, 10 * debounce_s))
        )

    def reduce_debt(self, device: str, sample_count: int, now: float, elapsed_s: float) -> None:
        """Reduce the debt of `device` by `sample_count`. `elapsed_s` is the time since its previous message."""
        debt = self.debts[device] = self.debts[device] - sample_count
        timer = self._timers.get(device)
        if timer is None:
            if debt <= 0:
                del self.debts[device]
        elif debt >= _MAX_DEBT_SAMPLES:
            timer.due_at = min(now + max(DEBOUNCE_S, _PAUSE_INTERVALS * elapsed_s), timer.started_at + _MAX_DELAY_S)
        elif debt + sample_count >= _MAX_DEBT_SAMPLES:
            timer.due_at = now

    def expire_timers(self, now: float) -> None:
        """Queue the revisions whose timers have expired at `now`."""
        for device in [device for device, timer in self._timers.items() if timer.due_at <= now]:
            del self._timers[device]
            self._late_queue[device] = None

    def pop_steps(self) -> list[ContinueRevision]:
        """Dequeue the steps for the next transaction. Pass each unfinished one to `requeue_step`."""
        selected_devices: list[tuple[str, bool]] = []
        for queue in (self._late_queue, self._requested_queue):
            while queue and len(selected_devices) < _MAX_STEP_DEVICES:
                selected_devices.append((queue.popitem(last=False)[0], queue is self._requested_queue))
        return [
            ContinueRevision(device, _MAX_STEP_SAMPLES // len(selected_devices), is_requested)
            for device, is_requested in selected_devices
        ]

    def requeue_step(self, step: ContinueRevision) -> None:
        """Put an unfinished revision at the front of its queue, so that few replays are in memory at once."""
        queue = self._requested_queue if step.is_requested else self._late_queue
        queue[step.device] = None
        queue.move_to_end(step.device, last=False)

    def add_debt(self, step: ContinueRevision, sample_count: int) -> None:
        """Add the cost of a revision that replayed `sample_count` samples to its device's debt."""
        if not step.is_requested:
            cost = max(_MIN_COST_SAMPLES, sample_count // _REPLAYED_SAMPLES_PER_COST)
            self.debts[step.device] = max(0, self.debts.get(step.device, 0) + cost)

    def remove_device(self, device: str) -> None:
        for mapping in (self._timers, self._late_queue, self._requested_queue, self.debts):
            mapping.pop(device, None)
