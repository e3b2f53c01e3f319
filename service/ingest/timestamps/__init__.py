"""Assigns a timestamp to each live sample. Every reading is kept, with its spacing as far as that is known.

A sample's `stamp` is the raw value of the device's clock, and its `ts` is the timestamp that is stored.

- `device_time` trusts the stamps, even of late samples, until they run ahead, repeat or have clearly been set back.
- `arrival_time` otherwise gives the newest sample its arrival time, and uses the stamps only for the spacing.
- `stopped_clock` keeps all readings that share one stamp, spaced by their arrival or by their buffer's interval.
- `backlog_correction` shifts a backlog, which extends into the future while it arrives, back to end at the present.
- `event_correction` shifts notes and `device_offline` alerts back with those samples.
"""

import math
from itertools import groupby, pairwise

import msgspec

from service.ingest.timestamps.arrival_time import assign_by_arrival, estimate_intervals
from service.ingest.timestamps.device_time import assign_by_device_time
from service.ingest.timestamps.stopped_clock import assign_if_stopped, record_ties, update_ties
from service.parsing.messages.inputs import Telemetry
from service.parsing.messages.timestamps import MAX_CLOCK_LEAD_S, MIN_TIMESTAMP
from service.parsing.values.times import DAY_S
from service.store.device_clock import ArrivalContext, TimestampedSample

_MAX_ZONE_OFFSET_S = 26 * 3600


def assign_timestamps(context: ArrivalContext, telemetry: Telemetry) -> list[TimestampedSample]:
    """Return the samples of `telemetry` that are not duplicates, oldest first, each with a unique timestamp."""
    stamps = telemetry.device_timestamps or [None] * len(telemetry.samples)
    records = [
        TimestampedSample(sample, stamp if sample.ts_from_arrival else sample.ts)
        for sample, stamp in zip(telemetry.samples, stamps, strict=True)
    ]
    if _is_newest_first(records):
        records.reverse()
    restored_records = update_ties(context, records)
    if (assigned := assign_if_stopped(context, records)) is None:
        assigned = _assign_with_running_clock(context, records)
        record_ties(context, records, assigned)
    return sorted(restored_records + assigned, key=lambda record: record.sample.ts) if restored_records else assigned


def _is_newest_first(records: list[TimestampedSample]) -> bool:
    """Return True if the stamps never increase, and decrease at least twice."""
    decrease_count = 0
    for earlier, later in pairwise(records):
        if earlier.device_ts is None or later.device_ts is None or later.device_ts > earlier.device_ts:
            return False
        decrease_count += later.device_ts < earlier.device_ts
    return decrease_count >= 2


def _assign_with_running_clock(context: ArrivalContext, records: list[TimestampedSample]) -> list[TimestampedSample]:
    """Assign timestamps under a clock that is not known to have stopped."""
    if _is_clock_still_untrusted(context, records):
        return assign_by_arrival(context, records)
    dated, undated = _split_at_last_date(context, records)
    assigned = assign_by_device_time(context, dated) if dated else []
    for _, run in groupby(undated, lambda record: record.device_ts is not None and record.device_ts >= MIN_TIMESTAMP):
        run_records = list(run)
        if (stamp := run_records[-1].device_ts) is not None:
            context.clock.fault = "unset" if stamp < MIN_TIMESTAMP else "ahead"
        assigned += assign_by_arrival(context, run_records)
    return sorted(assigned, key=lambda record: record.sample.ts)


def _is_clock_still_untrusted(context: ArrivalContext, records: list[TimestampedSample]) -> bool:
    """Return True if `records` continue from an untrusted clock that has not been corrected."""
    clock, stamp = context.clock, records[-1].device_ts
    if stamp is None or clock.device_ts is None:
        return False
    if abs(stamp - clock.device_ts) * (clock.unit_s or 1.0) > DAY_S + abs(context.wall_clock_ts - clock.assigned_ts):
        return False
    if clock.fault == "ahead" and not clock.is_running and stamp <= context.wall_clock_ts + MAX_CLOCK_LEAD_S:
        return False  # a single stamp in the future may have been a glitch
    is_correct = abs(stamp - context.wall_clock_ts) <= MAX_CLOCK_LEAD_S and stamp > clock.latest_ts
    return not is_correct or context.is_in_burst(stamp - clock.device_ts)


def _split_at_last_date(
    context: ArrivalContext, records: list[TimestampedSample]
) -> tuple[list[TimestampedSample], list[TimestampedSample]]:
    """Return the samples up to the last one whose stamp is a valid date, and the samples after it.

    Undated samples in the first list get timestamps counted back from the next date, as when a clock is set partway
    through a buffer.
    """
    dated: list[TimestampedSample] = []
    undated: list[TimestampedSample] = []
    max_stamp = _get_max_valid_stamp(
        context,
        [record.device_ts for record in records if record.device_ts is not None and record.device_ts >= MIN_TIMESTAMP],
    )
    for record in records:
        if record.device_ts is None or not MIN_TIMESTAMP <= record.device_ts <= max_stamp:
            undated.append(record)
            continue
        if undated:
            dated += _extrapolate_backwards(context, undated, record.device_ts, dated[-1].device_ts if dated else None)
            undated = []
        if record.sample.ts_from_arrival:
            dated.append(
                TimestampedSample(
                    msgspec.structs.replace(record.sample, ts=record.device_ts, ts_from_arrival=False), record.device_ts
                )
            )
        else:
            dated.append(record)
    return dated, undated


def _get_max_valid_stamp(context: ArrivalContext, stamps: list[float]) -> float:
    """Return the latest stamp that counts as a date. A few `stamps` far ahead of the rest are treated as outliers."""
    max_present_ts = context.wall_clock_ts + MAX_CLOCK_LEAD_S
    past_stamps, future_stamps = (
        sorted(stamp for stamp in stamps if stamp <= max_present_ts),
        [stamp for stamp in stamps if stamp > max_present_ts],
    )
    if future_stamps and len(past_stamps) > 2 * len(future_stamps):
        max_step_s = max(later - earlier for earlier, later in pairwise(past_stamps))
        if min(future_stamps) - past_stamps[-1] > 2 * max(max_step_s, MAX_CLOCK_LEAD_S):
            return max_present_ts
    return context.wall_clock_ts + _MAX_ZONE_OFFSET_S


def _extrapolate_backwards(
    context: ArrivalContext, records: list[TimestampedSample], next_ts: float, previous_ts: float | None
) -> list[TimestampedSample]:
    """Give `records` timestamps that end one step before `next_ts`, compressed to fit after `previous_ts`."""
    available_s = next_ts - previous_ts if previous_ts is not None and previous_ts < next_ts else math.inf
    default_step_s = context.report_period_s or (available_s / (len(records) + 1) if available_s < math.inf else 1.0)
    steps = estimate_intervals(context, records, default_step_s)
    steps.append(steps[-1] if steps else default_step_s)
    scale = min(1.0, available_s / (sum(steps) + steps[-1]))
    dated, ts = [], next_ts
    for record, step in zip(reversed(records), reversed(steps), strict=True):
        ts -= step * scale
        dated.append(TimestampedSample(record.with_assigned_ts(ts).sample, round(ts, 6)))
    return dated[::-1]
