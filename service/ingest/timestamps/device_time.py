"""Uses a device's stamps as timestamps, and detects when they cannot be correct.

A late message looks like one from a clock that was set back, and a reused stamp looks like a stopped clock. Such a
message is stored with its stamps and recorded as suspect. If the next messages confirm the clock fault, all suspect
samples are moved to their arrival times.
"""

import math

import msgspec

from schemas.sample import Sample
from service.ingest.timestamps.arrival_time import assign_by_arrival
from service.parsing.messages.timestamps import MAX_CLOCK_LEAD_S
from service.store.device_clock import (
    NO_TIMESTAMP,
    TIMESTAMP_STEP_S,
    ArrivalContext,
    ClockFault,
    Readings,
    SuspectMessage,
    TimestampedSample,
    get_readings,
)
from twin import GAP_PERIODS, MAX_TYPICAL_PERIOD_S

# A clock has been set back, as opposed to a backlog being uploaded, if this many messages over this duration are all
# late by the same amount. The tolerance allows for a slow link.
_SETBACK_TOLERANCE_S = 10.0
_MIN_SETBACK_MESSAGES = 3
_MIN_SETBACK_DURATION_S = 60.0
# A correct clock with a resolution of one second gives the same stamp to a few readings.
COARSE_CLOCK_WINDOW_S = 2.0
MAX_COARSE_CLOCK_READINGS = 10
_MIN_ROUNDED_VALUES = 3
_MAX_SUSPECT_SAMPLES = 100  # a longer message keeps its timestamps
# A longer message is first checked at `_SPOT_CHECK_COUNT` positions.
_MAX_PROBED_SAMPLES = 3000
_SPOT_CHECK_COUNT = 100


def assign_by_device_time(context: ArrivalContext, records: list[TimestampedSample]) -> list[TimestampedSample]:
    """Return the new samples of `records` with their stamps as timestamps, or arrival times if the clock is faulty."""
    clock = context.clock
    timestamps = sorted({record.sample.ts for record in records})
    is_ahead = timestamps[-1] > context.wall_clock_ts + MAX_CLOCK_LEAD_S
    if is_ahead and not _is_host_clock_behind(context, timestamps[0]):
        return _fall_back_to_arrival_time(context, "ahead", records)
    if len(records) > len(timestamps) + 1 and 3 * len(timestamps) <= 2 * len(
        {(record.device_ts, record.readings) for record in records}
    ):
        return _fall_back_to_arrival_time(context, "repeats", records)
    if len(records) > _MAX_PROBED_SAMPLES and _reuses_stored_times(context, records):
        is_new = not context.stored_samples.find_retimed(context.device, set(timestamps), len(records), None)
        return _fall_back_to_arrival_time(context, "repeats", records, is_new=is_new)
    assigned, conflict_count = deduplicate_samples(context, records)
    if not assigned:
        return []
    has_conflict = 2 * conflict_count > len(assigned)
    was_just_set = (
        clock.device_ts is not None and not has_conflict and clock.before_run_ts < timestamps[0] <= clock.latest_ts
    )
    if was_just_set:
        clock.run_end_ts, context.needs_correction = timestamps[0], True
    if was_just_set or (not has_conflict and assigned[-1].sample.ts > clock.latest_ts):
        clock.fault, clock.device_ts, clock.suspect_messages = "ahead" if is_ahead else None, None, None
    elif fault := _detect_clock_fault(context, assigned, has_conflict=has_conflict):
        return _fall_back_to_arrival_time(context, fault, records if len(assigned) == len(records) else assigned)
    clock.latest_ts = max(clock.latest_ts, assigned[-1].sample.ts)
    return assigned


def _is_host_clock_behind(context: ArrivalContext, first_ts: float) -> bool:
    """Return True if `first_ts` continues the device's timestamps, and the host's clock has fallen behind them.

    A fast device clock drifts ahead gradually. The host's clock falls behind in one step, or while the service is
    stopped.
    """
    clock, step = context.clock, first_ts - context.clock.latest_ts
    max_step_s = max(GAP_PERIODS * (context.report_period_s or MAX_TYPICAL_PERIOD_S), MAX_CLOCK_LEAD_S)
    is_sudden = (
        clock.latest_ts > context.wall_clock_ts + MAX_CLOCK_LEAD_S
        or context.elapsed_s == math.inf
        or context.is_in_burst(step)
    )
    is_continuous = step <= max_step_s or (clock.fault == "ahead" and step <= max_step_s + context.elapsed_s)
    return clock.device_ts is None and clock.latest_ts != NO_TIMESTAMP and is_continuous and is_sudden


def _reuses_stored_times(context: ArrivalContext, records: list[TimestampedSample]) -> bool:
    """Return True if most of an evenly spaced subset of `records` contradict the samples stored under their times."""
    subset = records[:: len(records) // _SPOT_CHECK_COUNT]
    conflicts = [
        (record, existing)
        for record in subset
        if record.sample.ts <= context.clock.latest_ts
        and (existing := context.stored_samples.find_sample(context.device, record.sample.ts))
        and is_contradiction(record.sample, existing)
    ]
    return 2 * len(conflicts) > len(subset) and not _differ_only_in_rounding(conflicts)


def deduplicate_samples(
    context: ArrivalContext, records: list[TimestampedSample]
) -> tuple[list[TimestampedSample], int]:
    """Return the new samples in order, and the number that contradict another sample with the same timestamp.

    A sample whose timestamp is occupied gets the next free one.
    """
    assigned: dict[float, TimestampedSample] = {}
    context.stored_samples.prefetch_samples(
        [(context.device, record.sample.ts) for record in records if record.sample.ts <= context.clock.latest_ts]
    )

    def find_sample_at(ts: float) -> Sample | None:
        if ts in assigned:
            return assigned[ts].sample
        return context.stored_samples.find_sample(context.device, ts) if ts <= context.clock.latest_ts else None

    collisions: list[tuple[TimestampedSample, Sample]] = []
    for record in records:
        if (existing := find_sample_at(record.sample.ts)) is None:
            assigned[record.sample.ts] = record
        elif get_readings(existing) != record.readings:
            collisions.append((record, existing))
    conflict_count = 0
    if collisions and not _differ_only_in_rounding(collisions):
        stamps = {record.sample.ts for record, _ in collisions}
        retimed = context.stored_samples.find_retimed(context.device, stamps, len(records), None)
        seen_readings: set[tuple[float, Readings]] = {(stamp, get_readings(sample)) for stamp, sample in retimed}
        context.stored_samples.prefetch_samples(
            [(context.device, round(ts + TIMESTAMP_STEP_S, 6)) for ts in stamps if ts < context.clock.latest_ts]
        )
        last_probed: dict[float, float] = {}  # so that each timestamp after a stamp is probed once
        for record, existing in collisions:
            stamp, readings = record.sample.ts, record.readings
            while (stamp, readings) not in seen_readings:
                ts = last_probed[stamp] = round(last_probed.get(stamp, stamp) + TIMESTAMP_STEP_S, 6)
                if (neighbour := find_sample_at(ts)) is None:
                    assigned[ts] = record.with_assigned_ts(ts)
                    conflict_count += is_contradiction(record.sample, existing)
                seen_readings.add((stamp, get_readings(neighbour) if neighbour else readings))
    return [assigned[ts] for ts in sorted(assigned)], conflict_count


def _differ_only_in_rounding(collisions: list[tuple[TimestampedSample, Sample]]) -> bool:
    """Return True if each pair in `collisions` differs only in rounding, as when a buffer keeps fewer decimals."""
    value_pairs: list[tuple[float, float]] = []
    for record, existing in collisions:
        for left, right in zip(record.readings, get_readings(existing), strict=True):
            if left != right:
                if not (isinstance(left, float) and isinstance(right, float) and abs(left - right) < 0.01):
                    return False
                value_pairs.append((left, right))
    if len(value_pairs) < _MIN_ROUNDED_VALUES:
        return False
    orderings = (value_pairs, [(right, left) for left, right in value_pairs])
    return len({record.device_ts for record, _ in collisions}) == len(collisions) and any(
        all(coarse == round(coarse, digits) and abs(coarse - fine) < 0.51 / 10**digits for coarse, fine in ordering)
        for ordering in orderings
        for digits in (2, 3)
    )


def is_contradiction(first_sample: Sample, second_sample: Sample) -> bool:
    """Return True if a signal has different values in both. Some firmware splits one report over several messages."""
    return any(
        left != right and None not in (left, right)
        for left, right in zip(get_readings(first_sample), get_readings(second_sample), strict=True)
    )


def _detect_clock_fault(
    context: ArrivalContext, records: list[TimestampedSample], *, has_conflict: bool
) -> ClockFault | None:
    """Return the clock fault that `records` and the earlier suspect messages confirm.

    If there is none, record the message as suspect and return None.
    """
    clock, delay_s = context.clock, context.wall_clock_ts - records[-1].sample.ts
    suspects = clock.suspect_messages or []
    is_repeated_conflict = has_conflict and bool(suspects) and suspects[-1].has_conflict
    if suspects and not is_repeated_conflict and abs(delay_s - suspects[0].delay_s) > _SETBACK_TOLERANCE_S:
        suspects = []
    clock.suspect_messages, duration_s = suspects, context.monotonic_s - suspects[0].monotonic_s if suspects else 0.0
    is_coarse_clock = (
        abs(delay_s) <= MAX_CLOCK_LEAD_S
        and duration_s < COARSE_CLOCK_WINDOW_S
        and len(suspects) < MAX_COARSE_CLOCK_READINGS
    )
    if (has_conflict and len(records) > 2) or (is_repeated_conflict and not is_coarse_clock):
        return "repeats"
    if len(suspects) + 1 >= _MIN_SETBACK_MESSAGES and duration_s >= _MIN_SETBACK_DURATION_S:
        return "behind"
    movable_records = records if len(records) <= _MAX_SUSPECT_SAMPLES else []
    suspects.append(
        SuspectMessage(
            movable_records, context.wall_clock_ts, context.monotonic_s, context.elapsed_s, delay_s, has_conflict
        )
    )
    return None


def _fall_back_to_arrival_time(
    context: ArrivalContext, fault: ClockFault, records: list[TimestampedSample], *, is_new: bool = False
) -> list[TimestampedSample]:
    """Record `fault`, and assign arrival times to `records` and to the suspect messages that the fault explains."""
    clock = context.clock
    for suspect in (clock.suspect_messages or ()) if fault != "ahead" else ():
        if suspect.samples and (suspect.has_conflict or fault == "behind"):
            suspect_context = msgspec.structs.replace(
                context,
                wall_clock_ts=suspect.wall_clock_ts,
                monotonic_s=suspect.monotonic_s,
                elapsed_s=suspect.elapsed_s,
            )
            moved_records = assign_by_arrival(suspect_context, suspect.samples, is_new=True)
            context.moves |= {
                old_record.sample.ts: new_record.sample.ts
                for old_record, new_record in zip(suspect.samples, moved_records, strict=True)
            }
    clock.fault, clock.suspect_messages = fault, None
    return assign_by_arrival(context, records, is_new=is_new or bool(context.moves))
