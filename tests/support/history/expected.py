"""Checks that a device's stored events and alerts equal those that a new twin produces from its stored samples."""

from datetime import datetime
from itertools import pairwise

import msgspec

from schemas.board import merge_boards
from schemas.events import SEVERITIES
from schemas.sample import Sample
from tests.support.servers import wait_until
from tests.support.service import run_sql
from twin.charger import Twin

NON_TWIN_EVENT_TYPES = ("board_changed", "history_changed", "alert_acknowledged", "alert_noted", "alert_shelved")
SAMPLE_COLUMNS = ", ".join(Sample.__struct_fields__)


def wait_for_revisions(db):
    wait_until(lambda: not run_sql(db, "SELECT 1 FROM twins WHERE revise_from IS NOT NULL"), 120, "the revisions")


def read_stored_samples(db, device):
    rows = run_sql(db, f"SELECT {SAMPLE_COLUMNS} FROM samples WHERE device = :device ORDER BY ts", device=device)
    return [Sample(*(bool(value) if isinstance(value, int) else value for value in row)) for row in rows]


def replay_samples(device, board, samples):
    """Run `samples` through a new twin. Return its events as decoded JSON, and the twin."""
    twin = Twin(device, merge_boards(board))
    events = [event for sample in samples for event in twin.observe(sample)]
    return msgspec.json.decode(msgspec.json.encode(events)), twin


def filter_twin_events(events):
    """Return those of `events` that a twin derives from samples, without their ids."""
    return [
        {name: value for name, value in event.items() if name not in ("id", "alert_id")}
        for event in events
        if event["type"] not in NON_TWIN_EVENT_TYPES
        and event.get("fault") != "device_offline"
        and not event.get("retracted")
    ]


def list_occurrences(events):
    """Return the (fault, ts) of each `alert_raised` event."""
    return [(event["fault"], event["ts"]) for event in events if event["type"] == "alert_raised"]


def assert_history_matches_replay(service, db, device, board):
    expected, twin = replay_samples(device, board, read_stored_samples(db, device))
    events = service.get_items(f"/devices/{device}/events")
    assert filter_twin_events(events) == expected, device
    alerts = [
        alert
        for alert in service.get_items("/alerts", device=device, retracted=False)
        if alert["fault"] != "device_offline"
    ]
    for alert in alerts:
        alert_events = filter_twin_events(event for event in events if event.get("alert_id") == alert["id"])
        latest_diagnosis = [event for event in alert_events if "message" in event][-1]
        assert (alert["count"], alert["ts"]) == (
            len(list_occurrences(alert_events)),
            list_occurrences(alert_events)[-1][1],
        )
        assert (alert["message"], alert["severity"]) == (latest_diagnosis["message"], latest_diagnosis["severity"])
        assert alert["cleared_at"] == (alert_events[-1]["ts"] if alert_events[-1]["type"] == "alert_cleared" else None)
    assert sum(alert["count"] for alert in alerts) == len(list_occurrences(expected))
    state, expected_state = service.get(f"/devices/{device}"), msgspec.json.decode(msgspec.json.encode(twin.state()))
    state["faults"] = [fault for fault in state["faults"] if fault["fault"] != "device_offline"]
    for field in ("phase", "ts", "faults", "estimates", "learned"):
        assert state[field] == expected_state[field], (device, field)


def assert_days_match_replay(service, db, device, board):
    twin, expected = Twin(device, merge_boards(board)), []
    for sample in read_stored_samples(db, device):
        twin.observe(sample)
        if twin.completed_day:
            expected.append(twin.completed_day)
            twin.completed_day = None
    expected = msgspec.json.decode(msgspec.json.encode([*expected, twin.summarize_current_day()]))
    assert service.get_items(f"/devices/{device}/days") == expected, device


def assert_acknowledgements_consistent(service, db):
    """An alert is acknowledged unless it returned or escalated after the latest sample at its last acknowledgement."""
    positions = dict(run_sql(db, "SELECT ts, after_ts FROM turns"))
    for alert in service.get_items("/alerts", retracted=False):
        history = service.get_items(f"/alerts/{alert['id']}/history")
        acknowledged_at = [
            positions[parse_timestamp(event["ts"])] for event in history if event["type"] == "alert_acknowledged"
        ]
        reset_at = [
            parse_timestamp(event["ts"])
            for previous, event in pairwise(event for event in history if "severity" in event)
            if event["type"] == "alert_raised"
            or event.get("worsened")
            or event.get("recurred")
            or SEVERITIES.index(event["severity"]) > SEVERITIES.index(previous["severity"])
        ]
        assert alert["acknowledged"] == (max(acknowledged_at, default=-1) >= max(reset_at, default=0)), alert


def parse_timestamp(text):
    return datetime.fromisoformat(text).timestamp()
