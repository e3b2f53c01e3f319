"""Assigns timestamps to samples whose stamps are missing or untrusted.

The newest sample gets its arrival time, and the others keep their offsets from it. The offsets come from the device's
clock if it is running, however wrong its value; otherwise from the report period; otherwise from the time since the
previous message.
"""

import math
from collections import Counter
from itertools import accumulate, pairwise
from statistics import median_low

from service.parsing.messages.timestamps import MAX_CLOCK_LEAD_S, MIN_TIMESTAMP
from service.parsing.values.times import DAY_S
from service.store.device_clock import (
    NO_TIMESTAMP,
    TIMESTAMP_STEP_S,
    ArrivalContext,
    Readings,
    TimestampedSample,
    get_readings,
)
from twin import BURST_INTERVAL_S, MAX_TYPICAL_PERIOD_S

_MILLISECOND = 0.001
_COMMON_LONG_PERIODS_S = (1200, 1800, 3600, 7200, 10800, 14400, 21600, 43200, DAY_S)
_MAX_STEP_S = 7 * DAY_S
_MAX_SPAN_S = 366 * DAY_S
# The maximum duration of a backlog without stamps from a device that has no earlier samples.
_MAX_FIRST_BACKLOG_S = 2 * DAY_S
_MAX_DRIFT_RATIO = 0.1  # the maximum relative rate error of a running clock
# Timestamps that are ahead of the host's clock advance 1 % slower than it, until it catches up.
_SLEW_FACTOR = 0.99


def assign_by_arrival(
    context: ArrivalContext, records: list[TimestampedSample], *, is_new: bool = False
) -> list[TimestampedSample]:
    """Assign timestamps to `records`, which are in the order sent. `is_new` skips the duplicate and gap checks."""
    clock = context.clock
    if not is_new and not (records := _drop_duplicates(context, records)):
        return []
    _measure_unit(context, records[-1].device_ts)
    offsets = [0.0, *accumulate(estimate_intervals(context, records, _estimate_default_step_s(context, len(records))))]
    if not is_new and (gap_records := _assign_to_earlier_gap(context, records, offsets)):
        clock.latest_ts = max(clock.latest_ts, gap_records[-1].sample.ts)
        return gap_records
    first_ts, scale = _fit_to_timeline(context, records, offsets[-1])
    assigned = []
    for record, offset in zip(records, offsets, strict=True):
        assigned.append(record.with_assigned_ts(max(first_ts + offset * scale, clock.latest_ts + TIMESTAMP_STEP_S)))
        clock.latest_ts = assigned[-1].sample.ts
    if (stamp := records[-1].device_ts) is not None:
        previous_stamp = records[-2].device_ts if len(records) > 1 else clock.device_ts
        clock.is_running, clock.device_ts, clock.assigned_ts = (
            previous_stamp is not None and stamp > previous_stamp,
            stamp,
            clock.latest_ts,
        )
    return assigned


def estimate_intervals(context: ArrivalContext, records: list[TimestampedSample], default_s: float) -> list[float]:
    """Return the seconds from each sample to the next.

    An unknown interval is the median of the known ones, or `default_s` if none is known.
    """
    if len(records) == 1:
        return []
    # SenML can give each sample's age without a stamp.
    if all(record.device_ts is None for record in records):
        steps = [later.sample.ts - earlier.sample.ts or None for earlier, later in pairwise(records)]
    else:
        counts = [_get_count_delta(earlier.device_ts, later.device_ts) for earlier, later in pairwise(records)]
        unit = _estimate_unit_s(
            context, records[0].device_ts, median_low([count for count in counts if count] or [1.0])
        )
        steps = [count * unit if count and count * unit <= _MAX_STEP_S else None for count in counts]
    median_step_s = median_low([step for step in steps if step] or [default_s])
    intervals = [step or median_step_s for step in steps]
    return intervals if sum(intervals) <= _MAX_SPAN_S else [TIMESTAMP_STEP_S] * len(intervals)


def _fit_to_timeline(context: ArrivalContext, records: list[TimestampedSample], span_s: float) -> tuple[float, float]:
    """Return the first sample's timestamp, and the factor that scales `span_s` to fit the available time."""
    clock, latest_ts = context.clock, context.clock.latest_ts
    first_ts = (context.wall_clock_ts if records[-1].device_ts is not None else records[-1].sample.ts) - span_s
    step = _get_backlog_step_s(context, records[0], span_s)
    if first_ts > latest_ts + (step or 0.0):
        clock.run_start_ts, clock.before_run_ts = round(first_ts, 6), latest_ts
        clock.fault = None if clock.fault == "host" or records[-1].device_ts is None else clock.fault
        return first_ts, 1.0
    if step:
        context.needs_correction = True
        return latest_ts + step, 1.0
    available_s = (context.wall_clock_ts - latest_ts) * (len(records) - 1) / len(records)
    if available_s > 0 and (records[-1].device_ts is None or available_s > (1 - _MAX_DRIFT_RATIO) * span_s):
        return context.wall_clock_ts - min(available_s, span_s), min(available_s / span_s, 1.0)
    if latest_ts > context.wall_clock_ts + MAX_CLOCK_LEAD_S and (
        clock.run_start_ts is None or clock.run_start_ts > context.wall_clock_ts
    ):
        clock.run_start_ts, clock.fault, context.needs_correction = context.wall_clock_ts, clock.fault or "host", True
    if span_s:
        context.needs_correction = True
        return latest_ts + span_s / (len(records) - 1), 1.0
    return latest_ts + (
        _SLEW_FACTOR * context.elapsed_s
        if context.elapsed_s < math.inf
        else context.report_period_s or BURST_INTERVAL_S
    ), 1.0


def _get_backlog_step_s(context: ArrivalContext, first_record: TimestampedSample, span_s: float) -> float | None:
    """Return the seconds since the previous sample if the message is part of a backlog, and otherwise None.

    A backlog's messages were queued, and so arrive much faster than their samples were taken.
    """
    clock = context.clock
    if (count := _get_count_delta(clock.device_ts, first_record.device_ts)) and (
        step := count * _estimate_unit_s(context, first_record.device_ts, count)
    ) <= DAY_S:
        return step if context.is_in_burst(step) else None
    if (
        not context.report_period_s
        or not context.is_in_burst(context.report_period_s, max_gap_s=BURST_INTERVAL_S)
        or clock.run_start_ts is None
    ):
        return None
    # Without stamps, only a preceding gap distinguishes a backlog from a device that now reports faster.
    available_s = (
        _MAX_FIRST_BACKLOG_S if clock.before_run_ts == NO_TIMESTAMP else clock.run_start_ts - clock.before_run_ts
    )
    return (
        context.report_period_s
        if clock.latest_ts + 1.5 * context.report_period_s + span_s - context.wall_clock_ts <= available_s
        else None
    )


def _estimate_default_step_s(context: ArrivalContext, sample_count: int) -> float:
    even_step_s = (context.wall_clock_ts - context.clock.latest_ts) / sample_count
    return context.report_period_s or (
        even_step_s if TIMESTAMP_STEP_S < even_step_s <= MAX_TYPICAL_PERIOD_S else TIMESTAMP_STEP_S
    )


def _assign_to_earlier_gap(
    context: ArrivalContext, records: list[TimestampedSample], offsets: list[float]
) -> list[TimestampedSample] | None:
    """Position a buffer that arrives after a newer live sample by its stamps.

    Return None if that does not apply, or if the interval already has samples.
    """
    clock, last_record, span_s = context.clock, records[-1], offsets[-1]
    if last_record.device_ts is None:
        end_ts = last_record.sample.ts
        if (
            end_ts >= min(clock.latest_ts, context.wall_clock_ts - BURST_INTERVAL_S)
            or context.wall_clock_ts + MAX_CLOCK_LEAD_S < clock.latest_ts
        ):
            return None
    elif (count := _get_count_delta(last_record.device_ts, clock.device_ts)) and (
        clock.fault == "ahead" or context.wall_clock_ts - span_s < clock.latest_ts
    ):
        if not span_s and clock.fault != "ahead":
            return None  # it may equally be the first message after a device restart
        end_ts = clock.assigned_ts - count * _estimate_unit_s(
            context, last_record.device_ts, _get_counts_per_step(records) or count
        )
    else:
        return None
    margin_s = max(0.45 * (span_s / (len(records) - 1) if span_s else context.report_period_s or 0.0), TIMESTAMP_STEP_S)
    if end_ts - span_s < MIN_TIMESTAMP or context.stored_samples.has_samples_between(
        context.device, end_ts - span_s - margin_s, end_ts + margin_s
    ):
        return None
    return [record.with_assigned_ts(end_ts - span_s + offset) for record, offset in zip(records, offsets, strict=True)]


def _get_counts_per_step(records: list[TimestampedSample]) -> float | None:
    return _get_count_delta(records[-2].device_ts, records[-1].device_ts) if len(records) > 1 else None


def find_stored_readings(
    context: ArrivalContext, stamps: set[float], sample_count: int
) -> Counter[tuple[float, Readings]]:
    """Count the stored samples that were sent with one of `stamps`, by stamp and readings."""
    clock, store, window = context.clock, context.stored_samples, None
    if clock.latest_ts == NO_TIMESTAMP:
        return Counter()
    if clock.device_ts is not None and (min_stamp := min(stamps)) < clock.device_ts:
        # The clock's current offset locates a resent sample of any age. Until the clock's unit is measured, the window
        # covers both seconds and milliseconds.
        max_age = (clock.device_ts - min_stamp) * (clock.unit_s or 1.0)
        min_age = (clock.device_ts - max(stamps)) * (
            clock.unit_s or (1.0 if min_stamp >= MIN_TIMESTAMP else _MILLISECOND)
        )
        window = (
            clock.assigned_ts - max_age * (1 + _MAX_DRIFT_RATIO) - MAX_CLOCK_LEAD_S,
            clock.assigned_ts - min_age * (1 - _MAX_DRIFT_RATIO) + MAX_CLOCK_LEAD_S,
        )
    matches = store.find_retimed(context.device, stamps, sample_count, window)
    dated_stamps = [stamp for stamp in stamps if MIN_TIMESTAMP <= stamp <= clock.latest_ts]
    store.prefetch_samples([(context.device, stamp) for stamp in dated_stamps])
    matches += [
        (ts, sample)
        for ts in dated_stamps
        if (sample := store.find_sample(context.device, ts)) and not sample.ts_from_arrival
    ]
    return Counter((stamp, get_readings(sample)) for stamp, sample in matches)


def _drop_duplicates(context: ArrivalContext, records: list[TimestampedSample]) -> list[TimestampedSample]:
    stamps = {record.device_ts for record in records if record.device_ts is not None}
    if not stamps or not _can_be_duplicate(context, stamps):
        return records
    if not (stored_readings := find_stored_readings(context, stamps, len(records))):
        return records
    new_records = [record for record in records if (record.device_ts, record.readings) not in stored_readings]
    # A different reading with a stored stamp shows that the clock has restarted. An equal reading is then not a
    # duplicate either.
    return (
        records
        if {record.device_ts for record in new_records} & {stamp for stamp, _ in stored_readings}
        else new_records
    )


def _can_be_duplicate(context: ArrivalContext, stamps: set[float]) -> bool:
    """Return True if samples with `stamps` can be duplicates of stored ones.

    If the clock is stopped, or restarts at each wake-up, two equal readings are separate samples.
    """
    clock, min_stamp = context.clock, min(stamps)
    if clock.device_ts is not None and min_stamp > clock.device_ts:
        return False
    if len(stamps) > 1:
        return True
    if context.is_live or min_stamp < MIN_TIMESTAMP:
        return clock.is_running and (min_stamp == clock.device_ts or clock.fault == "ahead" or not context.is_live)
    return True


def _get_count_delta(earlier: float | None, later: float | None) -> float | None:
    """Return the increase from `earlier` to `later` in counts of the device's clock, or None if there is none."""
    return later - earlier if earlier is not None and later is not None and later > earlier else None


def _estimate_unit_s(context: ArrivalContext, stamp: float | None, step: float) -> float:
    """Return the seconds per count of the device's clock, which advances by `step` counts between two samples."""
    if context.clock.unit_s or stamp is None or stamp >= MIN_TIMESTAMP:
        return context.clock.unit_s or 1.0
    if context.report_period_s:
        return _MILLISECOND if step > 100 * context.report_period_s else 1.0
    is_seconds = step < 1000 or any(abs(step / period_s - 1) < 0.02 for period_s in _COMMON_LONG_PERIODS_S)
    return 1.0 if is_seconds else _MILLISECOND


def _measure_unit(context: ArrivalContext, stamp: float | None) -> None:
    """Set `clock.unit` to seconds or milliseconds, if the stamps of two undelayed messages show which it is."""
    clock = context.clock
    if stamp is None or (clock.unit_reference and context.monotonic_s - clock.unit_reference[1] < 1.0):
        return
    if clock.unit_reference and (count := _get_count_delta(clock.unit_reference[0], stamp)):
        unit = (context.monotonic_s - clock.unit_reference[1]) / count
        clock.unit_s = next(
            (
                candidate_unit
                for candidate_unit in (1.0, _MILLISECOND)
                if abs(unit / candidate_unit - 1) < _MAX_DRIFT_RATIO
            ),
            clock.unit_s,
        )
    clock.unit_reference = stamp, context.monotonic_s
