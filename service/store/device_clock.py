"""The state of one device's clock, and the types used to assign timestamps to its samples."""

import math
from collections.abc import Collection
from typing import Literal, Protocol

import msgspec

from schemas.sample import Sample

TIMESTAMP_STEP_S = 1e-6  # seconds between samples that would otherwise have the same timestamp
NO_TIMESTAMP = -1.0  # the latest sample time of a device that has no samples
_MAX_BURST_GAP_S = 5.0

type Readings = tuple[object, ...]
ClockFault = Literal["unset", "ahead", "behind", "repeats", "host"]

CLOCK_WARNINGS: dict[ClockFault, str] = {
    "unset": "The device's clock is not set, or counts from its start. Its samples are timed by their arrival.",
    "ahead": "The device's clock is ahead of the service's: it may be on local time, or one of the two is wrong. "
    "Its samples keep their spacing, but their times may be off.",
    "behind": "The device's clock has been set back. Its samples are timed by their arrival.",
    "repeats": "The device's clock is stuck or repeats itself: different readings came under one time. "
    "Its samples are timed by their arrival.",
    "host": "The service's own clock has gone back. Samples without a time keep their spacing, but their times may "
    "be off.",
}


class TimestampedSample(msgspec.Struct, gc=False):
    """A sample with the raw timestamp that its device sent."""

    sample: Sample
    device_ts: float | None = msgspec.field(name="stamp")

    def with_assigned_ts(self, ts: float) -> TimestampedSample:
        """Return a copy whose sample has the service-assigned time `ts`."""
        return TimestampedSample(
            msgspec.structs.replace(self.sample, ts=round(ts, 6), ts_from_arrival=True), self.device_ts
        )

    @property
    def readings(self) -> Readings:
        return get_readings(self.sample)


def get_readings(sample: Sample) -> Readings:
    return msgspec.structs.astuple(sample)[1:-1]


class SuspectMessage(msgspec.Struct, gc=False):
    """A message that was stored under its device timestamps, although they were late or already in use."""

    samples: list[TimestampedSample]
    wall_clock_ts: float
    monotonic_s: float
    elapsed_s: float
    delay_s: float
    has_conflict: bool


class TiedSample(msgspec.Struct, gc=False):
    """One of consecutive samples with the same device timestamp. `stored_ts` is None if withheld as a duplicate."""

    timestamped_sample: TimestampedSample = msgspec.field(name="mark")
    arrival_ts: float = msgspec.field(name="arrival")
    stored_ts: float | None
    # Seconds since the previous message.
    elapsed_s: float | None = msgspec.field(name="elapsed", default=None)


class TimestampShift(msgspec.Struct, gc=False):
    """A shift back by `seconds` of the run of samples that starts at `first_ts`, still pending from `next_ts` on."""

    seconds: float
    first_ts: float
    next_ts: float


class DeviceClock(msgspec.Struct, omit_defaults=True, gc=False):
    """The state of a device's clock. Its JSON is stored in `twins.clock`, so the encoded field names must not change.

    `device_ts` is the last raw timestamp of an untrusted clock, and `assigned_ts` is the time that was assigned to it.
    """

    fault: ClockFault | None = None
    device_ts: float | None = msgspec.field(name="stamp", default=None)
    assigned_ts: float = msgspec.field(name="stamp_ts", default=0.0)
    # Whether `device_ts` was greater than the raw timestamp before it.
    is_running: bool = msgspec.field(name="runs", default=False)
    # Seconds per count of the device's clock, once measured.
    unit_s: float | None = msgspec.field(name="unit", default=None)
    # The last sample time taken from an arrival; later samples may be shifted back with it.
    run_start_ts: float | None = msgspec.field(name="run_from", default=None)
    # The time of the sample before `run_start_ts`.
    before_run_ts: float = msgspec.field(name="room_from", default=NO_TIMESTAMP)
    # The first trusted sample time after the run's start, if it is before the run's end.
    run_end_ts: float | None = msgspec.field(name="run_until", default=None)
    # When an operator last replaced the cell or closed an alert, until a later sample arrives.
    operator_action_ts: float | None = msgspec.field(name="acted", default=None)
    shift: TimestampShift | None = None
    # The raw timestamp at which the clock is known to have stopped.
    stopped_at: float | None = None
    # The latest samples with equal raw timestamps, until they confirm or rule out a stop.
    ties: list[TiedSample] | None = None

    # The remaining fields are not stored.
    latest_ts: float = NO_TIMESTAMP
    suspect_messages: list[SuspectMessage] | None = None
    # A raw timestamp and its monotonic arrival time, from which `unit_s` is measured.
    unit_reference: tuple[float, float] | None = None

    @property
    def has_pending_ties(self) -> bool:
        """Whether `ties` has samples that a confirmed stop would store or move."""
        return self.ties is not None and (len(self.ties) > 1 or self.ties[0].stored_ts is None)

    def serialize(self) -> bytes | None:
        """Return the JSON to store, or None if there is no state that must survive a restart."""
        if (
            self.fault is None
            and self.run_start_ts is None
            and self.operator_action_ts is None
            and not self.has_pending_ties
        ):
            return None
        return msgspec.json.encode(
            msgspec.structs.replace(self, latest_ts=NO_TIMESTAMP, suspect_messages=None, unit_reference=None)
        )

    def accept_in_order_sample(self, sample: Sample) -> bool:
        """The fast path: if the clock has no fault and `sample` is the newest, record its time and return True."""
        if sample.ts_from_arrival or sample.ts <= self.latest_ts or self.fault or (self.ties and self.has_pending_ties):
            return False
        self.latest_ts, self.suspect_messages, self.ties = sample.ts, None, None
        return True


class SampleLookup(Protocol):
    """Read access to the samples stored so far."""

    def find_sample(self, device: str, ts: float) -> Sample | None: ...

    def prefetch_samples(self, keys: Collection[tuple[str, float]]) -> None: ...

    def find_retimed(
        self, device: str, device_timestamps: Collection[float], sample_count: int, window: tuple[float, float] | None
    ) -> list[tuple[float, Sample]]: ...

    def has_samples_between(self, device: str, first_ts: float, last_ts: float) -> bool: ...


class ArrivalContext(msgspec.Struct, gc=False):
    """The arrival times and clock state for one message.

    `wall_clock_ts` and `monotonic_s` are its arrival on the host's two clocks. `elapsed_s` is the monotonic time since
    the device's previous message, or infinity if this process has received none. Timestamp assignment adds new times
    for stored samples to `moves`, and sets `needs_correction` if the assigned times may have to be corrected.
    """

    device: str
    clock: DeviceClock
    stored_samples: SampleLookup
    report_period_s: float | None
    wall_clock_ts: float
    monotonic_s: float
    elapsed_s: float = math.inf
    moves: dict[float, float] = {}
    needs_correction: bool = False

    def is_in_burst(self, interval_s: float, max_gap_s: float = _MAX_BURST_GAP_S) -> bool:
        """Return True if the message arrived much sooner than the `interval_s` between its samples, as in a backlog."""
        return self.elapsed_s < min(interval_s / 2, max(max_gap_s, interval_s / 20))

    @property
    def is_live(self) -> bool:
        """Whether the message arrived separately from the previous one, unlike a backlog or a redelivery."""
        return _MAX_BURST_GAP_S <= self.elapsed_s < math.inf
