"""A simulated fleet's messages, and helpers to check the state that is stored after them."""

import contextlib
import functools
import json
import sqlite3
import time

import psycopg

from simulator.scenarios import SCENARIOS, simulate
from simulator.wire import payload
from tests.support.servers import wait_until
from tests.support.service import run_sql

START_TS = time.time() // 60 * 60 - 20 * 86_400
PERIOD_S = 60  # long enough that no device goes offline during a test
MAX_TRACE_SAMPLES = 300


@functools.cache
def simulate_fleet():
    """Return the id, board and samples of one device for each scenario."""
    traces = [simulate(name, device=name, seed=1, start=START_TS, period=PERIOD_S) for name in SCENARIOS]
    return [
        (trace.device, trace.board | {"report_period": PERIOD_S}, trace.samples[:MAX_TRACE_SAMPLES]) for trace in traces
    ]


def count_fleet_samples():
    return sum(len(samples) for *_, samples in simulate_fleet())


def build_message_chunks(count):
    """Return the fleet's board messages, then one message per sample in time order, split into `count` lists."""
    timed_payloads = sorted(
        (sample.ts, device, payload([sample])) for device, _, samples in simulate_fleet() for sample in samples
    )
    messages = [(f"chargers/{device}/board", board) for device, board, _ in simulate_fleet()]
    messages += [(f"chargers/{device}/telemetry", body) for _, device, body in timed_payloads]
    return [messages[len(messages) * index // count : len(messages) * (index + 1) // count] for index in range(count)]


def publish_messages(mqtt, messages, *, wait=True):
    for message_info in [mqtt.publish(topic, body, wait=False) for topic, body in messages]:
        if wait:
            message_info.wait_for_publish(60)


def get_sample_count(service):
    return service.get("/fleet")["samples"]


def read_final_state(service, db):
    """Wait for all of the fleet's samples, and return the stored state without ids and arrival times."""
    service.wait_for_samples(count_fleet_samples(), 120)

    def strip_ids(row):
        return {name: value for name, value in row.items() if name not in ("id", "alert_id")}

    devices = sorted(device for device, *_ in simulate_fleet())
    return {
        "counted": get_sample_count(service),
        "samples": run_sql(db, "SELECT device, ts, v_bat, v_prog, chrg, stdby FROM samples ORDER BY device, ts"),
        "events": [strip_ids(event) for event in read_events(db)],
        "alerts": sorted(
            map(strip_ids, service.get_items("/alerts")),
            key=lambda alert: (alert["device"], alert["fault"], alert["ts"]),
        ),
        "counts": service.get("/alerts/counts"),
        "twins": [service.get(f"/devices/{device}") for device in devices],
        "rejected": service.get_items("/rejected"),
    }


def read_events(db):
    rows = run_sql(db, "SELECT id, CAST(body AS TEXT) FROM events ORDER BY device, id")
    return [json.loads(body) | {"id": event_id} for event_id, body in rows]


def assert_all_published(mqtt, db):
    """Assert that each event was published, and that each device's order, without duplicates, is the stored one."""
    events = read_events(db)

    def get_received_events():
        events_by_id = {}
        for topic, body, _ in list(mqtt.received):
            if topic.endswith("/events"):
                event = json.loads(body)
                assert events_by_id.setdefault(event["id"], event) == event
        return sorted(events_by_id.values(), key=lambda event: event["device"])

    wait_until(
        lambda: len(get_received_events()) >= len(events) and not run_sql(db, "SELECT id FROM outbox"),
        description="the outbox",
    )
    assert get_received_events() == events


def get_problems(service):
    response = service.http.get("/readyz")
    problems = response.json()["problems"]
    assert response.status_code == (503 if problems else 200)
    return problems


@contextlib.contextmanager
def block_writes(db):
    """Block the service's writes by holding a database lock on another connection."""
    if db.startswith("sqlite"):
        connection = sqlite3.connect(db.removeprefix("sqlite:///"), timeout=30)
        connection.execute("BEGIN IMMEDIATE")
    else:
        connection = psycopg.connect(db)
        connection.execute("SELECT FROM shards FOR UPDATE")
    with contextlib.closing(connection):
        yield
