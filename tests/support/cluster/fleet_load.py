"""Messages of a simulated fleet with every fault, and helpers that compare the results."""

import json

from simulator.scenarios import SCENARIOS, simulate
from simulator.wire import payload
from tests.support.servers import wait_until
from tests.support.service import run_sql


def build_fleet_messages(max_samples, copies=1):
    """Return the fleet's board messages, and its telemetry messages of one sample each."""
    traces = [
        simulate(name, device=f"site.{seed}:{name}"[:64], seed=seed, start=1_780_000_000, period=60)
        for seed, name in enumerate([*SCENARIOS] * copies)
    ]
    boards = [(f"chargers/{trace.device}/board", trace.board) for trace in traces]
    return boards, [
        (f"chargers/{trace.device}/telemetry", payload([trace.samples[index]]))
        for index in range(max_samples)
        for trace in traces
        if index < len(trace.samples)
    ]


def publish_messages(mqtt, messages):
    """Publish without waiting for acknowledgements, and return the last message's MQTTMessageInfo."""
    return [mqtt.publish(topic, message, wait=False) for topic, message in messages][-1]


def load_history(service):
    """Return each device's events and alerts, without the ids, which depend on the commit order."""
    return {
        device: [
            {key: value for key, value in item.items() if key not in ("id", "alert_id")}
            for item in service.get_items(f"/devices/{device}/events") + service.get_items("/alerts", device=device)
        ]
        for device in (state["id"] for state in service.get_items("/devices"))
    }


def assert_events_published_in_order(db, subscriber):
    """Assert that each device's events were published in id order. Duplicates are allowed."""
    stored = run_sql(db, "SELECT device, id FROM events ORDER BY device, id")

    def list_published_events():
        events = (json.loads(body) for topic, body, _ in list(subscriber.received) if topic.endswith("/events"))
        return list(dict.fromkeys((event["device"], event["id"]) for event in events))

    wait_until(lambda: len(list_published_events()) >= len(stored), 60, "every event")
    assert sorted(list_published_events(), key=lambda event: event[0]) == sorted(stored)
