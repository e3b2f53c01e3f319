"""Shifts back samples to which the service assigned future timestamps, as far as the gap before them allows.

Such samples are a backlog that was timestamped as it arrived, or they arrived while the host's clock was ahead. If the
device's clock has been set since, they are shifted to end before its first valid timestamp. A long run is shifted in
several transactions, oldest samples first, so it stays in order throughout. The clock's `shift` holds the progress.
"""

import math

from sqlalchemy import Connection, func, select

from service.parsing.messages.timestamps import MIN_TIMESTAMP
from service.parsing.values.times import DAY_S
from service.store import replay_inputs
from service.store.device_clock import TIMESTAMP_STEP_S, DeviceClock, TimestampShift
from service.store.samples import reader
from service.store.tables import samples

_MIN_LEAD_S = 5.0


def shift_future_samples(
    connection: Connection, device: str, clock: DeviceClock, period: float | None, now: float, step_samples: int
) -> dict[float, float]:
    """Map old to new timestamps for the next `step_samples` samples. `clock.shift` is set while more remain."""
    if (shift := clock.shift or _plan_shift(connection, device, clock, period, now, step_samples)) is None:
        return {}
    chunk = reader.read_samples(connection, device, shift.next_ts, limit=step_samples)
    # A sample that was given its arrival time after the shift began starts a new run, which is not shifted.
    end_ts = clock.run_start_ts if clock.run_start_ts is not None and clock.run_start_ts > shift.first_ts else math.inf
    run = [sample.ts for sample in chunk if sample.ts_from_arrival and sample.ts < end_ts]
    moves = {ts: round(ts - shift.seconds, 6) for ts in run}
    if run:
        occupied_keys = reader.find_samples(connection, [(device, ts) for ts in moves.values() if ts not in moves])
        moves |= {
            old_ts: round(new_ts + TIMESTAMP_STEP_S, 6)
            for old_ts, new_ts in moves.items()
            if (device, new_ts) in occupied_keys
        }
        clock.assigned_ts = moves.get(clock.assigned_ts, clock.assigned_ts)
    if len(chunk) == step_samples and chunk[-1].ts < min(end_ts, clock.latest_ts):
        clock.shift, shift.next_ts = shift, reader.get_next_float(chunk[-1].ts)
        return moves
    clock.shift = None
    if end_ts == math.inf:
        unmoved_times = [sample.ts for sample in chunk if sample.ts not in moves]
        previous_ts = replay_inputs.find_previous_sample_ts(connection, device, shift.next_ts) or 0.0
        clock.latest_ts = max(previous_ts, *unmoved_times, *moves.values(), 0.0)
        clock.run_start_ts = round(shift.first_ts - shift.seconds, 6)
    return moves


def _plan_shift(
    connection: Connection, device: str, clock: DeviceClock, period: float | None, now: float, step_samples: int
) -> TimestampShift | None:
    """Decide how far the run of retimed samples moves back. Return None if it stays."""
    step_s, run_end_ts, clock.run_end_ts = period or _MIN_LEAD_S, clock.run_end_ts, None
    if now < MIN_TIMESTAMP or (run_end_ts is None and clock.latest_ts - now < _MIN_LEAD_S):
        return None
    run, has_device_times = _find_run(connection, device, min(clock.run_start_ts or now, now), step_samples)
    if not run or (has_device_times and run_end_ts is None):
        return None
    first_ts, last_ts = run[0], run[-1]
    lead_s = last_ts - (now if run_end_ts is None else run_end_ts - step_s)
    previous_ts = replay_inputs.find_previous_sample_ts(connection, device, min(first_ts, run_end_ts or first_ts))
    # With no earlier data, the run is taken to be wrong only if it is short and far in the future. Otherwise `now` may
    # be what is wrong.
    if previous_ts is None and first_ts > now and not last_ts - first_ts < DAY_S < lead_s:
        return None
    shift_s = math.floor(lead_s if previous_ts is None else min(lead_s, first_ts - previous_ts - step_s / 2))
    if shift_s < max(1.0, lead_s / 2):
        return None
    clock.run_start_ts, clock.before_run_ts = first_ts, clock.before_run_ts if previous_ts is None else previous_ts
    return TimestampShift(shift_s, first_ts, first_ts)


def _find_run(connection: Connection, device: str, since: float, step_samples: int) -> tuple[list[float], bool]:
    """Return timestamps of the retimed samples from `since` on, and whether any other samples exist there.

    The list includes the first and the last. After `step_samples` samples, SQL aggregates replace reading each one.
    """
    chunk = reader.read_samples(connection, device, since - TIMESTAMP_STEP_S / 2, limit=step_samples)
    run = [sample.ts for sample in chunk if sample.ts_from_arrival]
    has_device_times = len(run) < len(chunk)
    if len(chunk) == step_samples:
        query = select(samples.c.ts_from_arrival, func.min(samples.c.ts), func.max(samples.c.ts))
        query = query.where(samples.c.device == device, samples.c.ts > chunk[-1].ts)
        for is_retimed, first_ts, last_ts in connection.execute(query.group_by(samples.c.ts_from_arrival)):
            run += [first_ts, last_ts] if is_retimed else []
            has_device_times |= not is_retimed
    return run, has_device_times
