"""A stopped device clock: consecutive readings under one stamp are distinct readings, even if their values are equal.

Across messages, the first few copies of a stamp may equally be retransmissions. They are recorded in `Clock.ties`, and
stored at their arrival times once the stop is confirmed. Within one buffer, a stop is a run of equal stamps, which is
spaced by the buffer's own interval.
"""

import math
from collections import Counter
from itertools import groupby, pairwise
from statistics import median_low

import msgspec

from schemas.sample import Sample
from service.ingest.timestamps.arrival_time import assign_by_arrival, find_stored_readings
from service.ingest.timestamps.device_time import (
    COARSE_CLOCK_WINDOW_S,
    MAX_COARSE_CLOCK_READINGS,
    deduplicate_samples,
    is_contradiction,
)
from service.parsing.messages.timestamps import MAX_CLOCK_LEAD_S, MIN_TIMESTAMP
from service.store.device_clock import TIMESTAMP_STEP_S, ArrivalContext, TiedSample, TimestampedSample

_MIN_COPIES = 4  # fewer equal readings under one stamp are taken for retransmissions
_MIN_CONTRADICTIONS = 2
_MAX_TIES = 40  # more than three copies of a report that sends each of the 12 signals separately
_PERIOD_TOLERANCE = 0.2

type _Run = tuple[float, list[TimestampedSample]]  # consecutive samples with one stamp


def assign_if_stopped(context: ArrivalContext, records: list[TimestampedSample]) -> list[TimestampedSample] | None:
    """Return the new samples with timestamps if `records` come from a stopped clock, and otherwise None."""
    clock, stamp = context.clock, records[0].device_ts
    if any(record.device_ts != stamp for record in records):
        return _assign_buffer(context, records)
    if stamp is None:
        return None
    if stamp == clock.stopped_at:
        return assign_by_arrival(context, records, is_new=True)
    if not _confirms_stop(context, records):
        return None
    restored_records = (
        _restore_ties(context) if clock.ties and clock.ties[0].timestamped_sample.device_ts == stamp else []
    )
    assigned = assign_by_arrival(context, records, is_new=True)
    clock.stopped_at, clock.fault, clock.ties, clock.suspect_messages = stamp, clock.fault or "repeats", None, None
    return restored_records + assigned


def update_ties(context: ArrivalContext, records: list[TimestampedSample]) -> list[TimestampedSample]:
    """Start or end `Clock.ties` for a new message. Return the withheld readings of a short stop that it ends.

    One or two copies of a stamp are readings if each, and the message after them, took a report period of its own.
    """
    clock, stamp, period = context.clock, records[0].device_ts, context.report_period_s
    restored_records: list[TimestampedSample] = []
    if (ties := clock.ties) and stamp != ties[0].timestamped_sample.device_ts:
        intervals = [*(tie.elapsed_s or 0.0 for tie in ties[1:]), context.elapsed_s]
        if period and ties[1:] and all(abs(interval / period - 1) < _PERIOD_TOLERANCE for interval in intervals):
            restored_records = _restore_ties(context)
            clock.fault, clock.suspect_messages = clock.fault or "repeats", None
        clock.ties = None
    previous_sample = (
        context.stored_samples.find_sample(context.device, clock.latest_ts)
        if clock.ties is None and stamp == clock.latest_ts
        else None
    )
    if (
        previous_sample and not previous_sample.ts_from_arrival
    ):  # the previous message took the fast path, which records no tie
        previous_sample = msgspec.convert(
            msgspec.to_builtins(previous_sample), Sample, strict=False
        )  # SQLite returns booleans as integers
        clock.ties = [
            TiedSample(
                TimestampedSample(previous_sample, stamp),
                context.wall_clock_ts - (context.elapsed_s if context.elapsed_s < math.inf else 0.0),
                stamp,
            )
        ]
    return restored_records


def record_ties(context: ArrivalContext, records: list[TimestampedSample], assigned: list[TimestampedSample]) -> None:
    """Record a message that did not confirm a stop. `assigned` are those of its `records` that will be stored."""
    clock, stamp = context.clock, records[-1].device_ts
    if assigned:
        clock.stopped_at = None
    if stamp is None or len(records) >= _MIN_COPIES or any(record.device_ts != stamp for record in records):
        clock.ties = None
        return
    stored_times = {record.readings: record.sample.ts for record in assigned}
    elapsed_s = context.elapsed_s if context.elapsed_s < math.inf else None
    new_ties = [
        TiedSample(record, context.wall_clock_ts, stored_times.pop(record.readings, None), elapsed_s)
        for record in records
    ]
    clock.ties = new_ties if context.moves or not clock.ties else clock.ties + new_ties


def _confirms_stop(context: ArrivalContext, records: list[TimestampedSample]) -> bool:
    """Return True if `records`, which share one stamp, and the earlier messages with that stamp rule out a resend."""
    clock, stamp, ties = context.clock, records[0].device_ts or 0.0, context.clock.ties or []
    if stamp == clock.device_ts and stamp < MIN_TIMESTAMP and not clock.is_running:
        return True
    if not ties and len(records) == 1:
        return False
    tied_records = [tie.timestamped_sample for tie in ties] + records
    if len(tied_records) > _MAX_TIES:
        return True
    distinct_records = {record.readings: record for record in tied_records}.values()
    contradiction_count = sum(is_contradiction(tied_records[0].sample, record.sample) for record in distinct_records)
    if contradiction_count and stamp == clock.device_ts:
        return True
    is_recent = (
        abs(context.wall_clock_ts - stamp) <= MAX_CLOCK_LEAD_S
        and bool(ties)
        and context.wall_clock_ts - ties[0].arrival_ts < COARSE_CLOCK_WINDOW_S
    )
    if is_recent and len(tied_records) <= MAX_COARSE_CLOCK_READINGS:
        return False  # a running clock with a resolution of one second
    copy_count = max(Counter(record.readings for record in tied_records).values())
    return contradiction_count >= _MIN_CONTRADICTIONS or copy_count >= _MIN_COPIES


def _restore_ties(context: ArrivalContext) -> list[TimestampedSample]:
    """Give each tie its arrival time. Stored ones go into `context.moves`, and withheld ones are returned."""
    ties, withheld = context.clock.ties or [], []
    for tie in ties if ties[0].stored_ts is None else ties[1:]:
        elapsed_s = math.inf if tie.elapsed_s is None else tie.elapsed_s
        earlier_context = msgspec.structs.replace(context, wall_clock_ts=tie.arrival_ts, elapsed_s=elapsed_s)
        (record,) = assign_by_arrival(earlier_context, [tie.timestamped_sample], is_new=True)
        context.needs_correction |= earlier_context.needs_correction
        if tie.stored_ts is None:
            withheld.append(record)
        else:
            context.moves[tie.stored_ts] = record.sample.ts
    return withheld


def _assign_buffer(context: ArrivalContext, records: list[TimestampedSample]) -> list[TimestampedSample] | None:
    """Return the new samples of a buffer in which the clock stops, or None if it runs throughout."""
    if len({record.device_ts for record in records}) == len(records) or not (
        filled_records := _fill_missing_stamps(records)
    ):
        return None
    borrowed_stamps = {
        new_record.device_ts
        for new_record, old_record in zip(filled_records, records, strict=True)
        if new_record is not old_record
    }
    runs = [(stamp, list(run)) for stamp, run in groupby(filled_records, lambda record: record.device_ts or 0.0)]
    stamps = [stamp for stamp, _ in runs]
    gaps = [*(later - earlier for earlier, later in pairwise(stamps)), 0.0]
    stop_flags = [stamp in borrowed_stamps or _is_stop(run) for stamp, run in runs]
    if not (interval := _estimate_interval(context, runs, gaps, stop_flags)):
        return None
    # A few equal readings are distinct too if the next stamp leaves a report interval for each.
    stop_flags = [
        is_stop or (len(run) > 1 and run[0].readings == run[-1].readings and round(gap / interval) == len(run))
        for (_, run), gap, is_stop in zip(runs, gaps, stop_flags, strict=True)
    ]
    if not any(stop_flags):
        return None
    runs = [
        (stamp, run if is_stop or len(run) == 1 else list({record.readings: record for record in run}.values()))
        for (stamp, run), is_stop in zip(runs, stop_flags, strict=True)
    ]
    records = [record for _, run in runs for record in run]
    timestamps = _extrapolate_stamps(runs, stop_flags, interval, context.wall_clock_ts)
    is_dated = stamps[0] >= MIN_TIMESTAMP and timestamps[-1] <= context.wall_clock_ts + MAX_CLOCK_LEAD_S
    running_records = [run[0] for index, (_, run) in enumerate(runs) if not stop_flags[index] or gaps[index - 1] > 0]
    if not (
        timed_records := _drop_resent(
            context, list(zip(records, timestamps, strict=True)), running_records, set(stamps)
        )
    ):
        return []
    return _assign_extrapolated(context, timed_records, is_dated=is_dated, ends_stopped=stop_flags[-1])


def _assign_extrapolated(
    context: ArrivalContext, timed_records: list[tuple[TimestampedSample, float]], *, is_dated: bool, ends_stopped: bool
) -> list[TimestampedSample]:
    """Give each sample its extrapolated stamp if that `is_dated`, or else end them at the arrival. Update the clock."""
    clock, last_stamp = context.clock, timed_records[-1][0].device_ts
    if is_dated and (clock.device_ts is None or timed_records[0][1] > clock.latest_ts):
        assigned, _ = deduplicate_samples(
            context, [record if record.sample.ts == ts else record.with_assigned_ts(ts) for record, ts in timed_records]
        )
        if not assigned or assigned[-1].sample.ts <= clock.latest_ts:
            return assigned
        clock.latest_ts = assigned[-1].sample.ts
    else:
        spaced_records = assign_by_arrival(
            context, [TimestampedSample(record.sample, ts) for record, ts in timed_records], is_new=True
        )
        assigned = [
            TimestampedSample(new_record.sample, old_record.device_ts)
            for new_record, (old_record, _) in zip(spaced_records, timed_records, strict=True)
        ]
    clock.stopped_at, clock.ties, clock.suspect_messages = last_stamp if ends_stopped else None, None, None
    if assigned[-1].sample.ts_from_arrival:
        clock.fault, clock.device_ts, clock.assigned_ts, clock.is_running = (
            "repeats",
            last_stamp,
            clock.latest_ts,
            not ends_stopped,
        )
    else:
        clock.fault = clock.device_ts = None
    return assigned


def _fill_missing_stamps(records: list[TimestampedSample]) -> list[TimestampedSample] | None:
    """Give each sample that has no date the stamp of the dated one before it, so that it is spaced like a stop.

    Return None if some samples have no usable stamp and the clock does not stop among the others.
    """
    min_stamp = MIN_TIMESTAMP if any((record.device_ts or 0.0) >= MIN_TIMESTAMP for record in records) else 0.0
    usable_records = [record for record in records if record.device_ts is not None and record.device_ts >= min_stamp]
    if len(usable_records) == len(records):
        return records
    if not any(_is_stop(list(run)) for _, run in groupby(usable_records, lambda record: record.device_ts)):
        return None
    filled_records, stamp = [], usable_records[0].device_ts
    for record in records:
        if record.device_ts is not None and record.device_ts >= min_stamp:
            stamp = record.device_ts
            filled_records.append(record)
        else:
            filled_records.append(TimestampedSample(record.sample, stamp))
    return filled_records


def _is_stop(run: list[TimestampedSample]) -> bool:
    """Return True if `run`, which has one stamp, is several readings and not a few copies or parts of one."""
    if len(run) == 1:
        return False
    if len(run) > _MAX_TIES or any(is_contradiction(run[0].sample, record.sample) for record in run):
        return True
    return max(Counter(record.readings for record in run).values()) >= _MIN_COPIES


def _estimate_interval(context: ArrivalContext, runs: list[_Run], gaps: list[float], stop_flags: list[bool]) -> float:
    """Return the interval between samples in counts of the device's clock, or 0 if nothing shows it."""
    running_steps = [gap for gap, is_stop in zip(gaps, stop_flags, strict=True) if gap > 0 and not is_stop]
    # A clock with a coarse resolution stops at every stamp.
    coarse_steps = [
        gap / len(run) for (_, run), gap, is_stop in zip(runs, gaps, stop_flags, strict=True) if is_stop and gap > 0
    ]
    if running_steps and len(running_steps) >= len(coarse_steps):
        return median_low(running_steps)
    if context.report_period_s and len(coarse_steps) < 2:
        return context.report_period_s / (context.clock.unit_s or 1.0)
    return median_low(coarse_steps or [0.0])


def _extrapolate_stamps(runs: list[_Run], stop_flags: list[bool], interval: float, arrival: float) -> list[float]:
    """Return for each sample the stamp that a running clock would have given it."""
    timestamps: list[float] = []
    clock_lag = 0.0  # the lag of a clock that resumed from the value at which it stopped
    for index, (stamp, run) in enumerate(runs):
        start, step = stamp + clock_lag, 0.0
        if stop_flags[index]:
            span, is_last = len(run) * interval, index + 1 == len(runs)
            end = arrival + interval if is_last else runs[index + 1][0] + clock_lag
            if not timestamps:
                start = start if abs(end - start - span) < interval / 2 else end - span
            elif start <= timestamps[-1]:
                start = timestamps[-1] + interval
            if end - start >= span / 2:
                step = max(min(interval, (end - start) / len(run)), TIMESTAMP_STEP_S)
            else:
                step, clock_lag = interval, clock_lag + start + span - end
        timestamps += [round(start + position * step, 6) for position in range(len(run))]
    return timestamps


def _drop_resent(
    context: ArrivalContext,
    timed_records: list[tuple[TimestampedSample, float]],
    running_records: list[TimestampedSample],
    stamps: set[float],
) -> list[tuple[TimestampedSample, float]]:
    """If the running part of a buffer shows that it was sent before, drop as many of each reading as are stored."""
    stored_counts = find_stored_readings(context, stamps, len(timed_records))
    stored_stamps = {stamp for stamp, _ in stored_counts}
    overlap = [record for record in running_records if record.device_ts in stored_stamps]
    if not overlap or any((record.device_ts, record.readings) not in stored_counts for record in overlap):
        return timed_records
    new_records = []
    for record, ts in timed_records:
        stored_counts[key := (record.device_ts or 0.0, record.readings)] -= 1
        if stored_counts[key] < 0:
            new_records.append((record, ts))
    return new_records
