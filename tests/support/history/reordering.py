"""Generates a fleet's messages in various wrong orders, with some duplicates."""

import random
import time

from simulator.scenarios import SCENARIOS, simulate
from simulator.wire import payload
from tests.support.history.expected import assert_days_match_replay, assert_history_matches_replay, wait_for_revisions

START_TS = time.time() // 86_400 * 86_400 - 20 * 86_400 - 3600  # so that a day ends within each trace
MAX_TRACE_SAMPLES = 400


def split_randomly(samples, rng, max_size):
    messages, index = [], 0
    while index < len(samples):
        messages.append(samples[index : (index := index + rng.randint(1, max_size))])
    return messages


def send_live_sample_before_buffer(samples, rng):
    first_index, last_index = sorted(rng.sample(range(len(samples)), 2))
    return [
        *split_randomly(samples[:first_index], rng, 30),
        [samples[last_index]],
        samples[first_index : last_index + 1],
        *split_randomly(samples[last_index:], rng, 9),
    ]


def add_jitter(samples, rng):
    return [
        [sample] for _, sample in sorted((index + rng.uniform(0, 6), sample) for index, sample in enumerate(samples))
    ]


def shuffle_chunks(samples, rng):
    messages = split_randomly(samples, rng, 60)
    return rng.sample(messages, len(messages))


def reverse_chunks(samples, rng):
    return split_randomly(samples, rng, 80)[::-1]


def resend_dropped_samples(samples, rng):
    dropped_indexes = set(rng.sample(range(len(samples)), len(samples) // 3))
    delivered, resent = (
        [sample for index, sample in enumerate(samples) if (index in dropped_indexes) == is_dropped]
        for is_dropped in (False, True)
    )
    return split_randomly(delivered, rng, 20) + split_randomly(resent, rng, 20)


REORDERINGS = (send_live_sample_before_buffer, add_jitter, shuffle_chunks, reverse_chunks, resend_dropped_samples)


def build_reordered_fleet(seed):
    """Return the traces and their messages. Each device has its own reordering, and the devices are interleaved."""
    rng, timed_messages = random.Random(seed), []
    traces = [simulate(name, device=name, seed=seed, start=START_TS, period=60) for name in SCENARIOS]
    for trace in traces:
        trace.board["report_period"], trace.samples[MAX_TRACE_SAMPLES:] = 600, []
        messages = rng.choice(REORDERINGS)(trace.samples, rng)
        for index, samples in enumerate(messages):
            for send_time in (index / len(messages), *([rng.uniform(index / len(messages), 1)] * (rng.random() < 0.1))):
                timed_messages.append((send_time, f"chargers/{trace.device}/telemetry", payload(samples)))
    return traces, [message for _, *message in sorted(timed_messages)]


def assert_fleet_matches_replay(service, db, traces):
    service.wait_for_samples(count := sum(len(trace.samples) for trace in traces), 120)
    wait_for_revisions(db)
    assert service.get("/fleet")["samples"] == count
    for trace in traces:
        assert_history_matches_replay(service, db, trace.device, trace.board)
        assert_days_match_replay(service, db, trace.device, trace.board)
    # With `since`, the counts are computed from the alerts and not from the counters.
    assert service.get("/alerts/counts") == service.get("/alerts/counts", since="2000-01-01")
    assert service.get("/alerts/counts")["total"] == len(service.get_items("/alerts", retracted=False)) > 15
    assert not service.get_items("/rejected")
