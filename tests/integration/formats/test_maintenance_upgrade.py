"""Migration 0005 converts the shelvings, notices and visit tiers of release 0.5.0."""

import json
import time
from contextlib import closing
from datetime import datetime

import pytest

from schemas.sample import to_utc_datetime
from service.store.database import Database
from service.store.migrate import open_database
from tests.integration.fleet.test_maintenance import take_titles
from tests.integration.formats.test_formats import load_dump
from tests.support.servers import wait_until
from tests.support.service import run_sql

MAINTENANCE_NOTE = "The site is in maintenance."
# Alert ids in the dump: a warning, a shelved danger, and an acknowledged danger.
ATTIC_ALERT_ID, SHED_ALERT_ID, BARN_ALERT_ID = 1, 2, 3


def load_release(db):
    """Load format 0004, and return its alerts by id as the API gave them."""
    alerts = {alert["id"]: alert for alert in load_dump(db, "0004")["/alerts"]}
    run_sql(db, "DELETE FROM outbox WHERE lane LIKE 'notify/%'")
    return alerts


def insert_notice(db, notice_type, alert, topic, due):
    payload = json.dumps({"kind": notice_type, "alert": alert, "name": None, "tags": []}).encode()
    statement = "INSERT INTO outbox (lane, topic, payload, retain, due) VALUES ('notify/ops', :topic, :p, false, :due)"
    run_sql(db, statement, topic=topic, p=payload, due=due)


def insert_shelving(db, alert, until, note):
    """Write the event, the column and the notice that release 0.5.0 wrote for a shelving."""
    start, end = (to_utc_datetime(ts).isoformat() for ts in (until - 4 * 3600, until))
    event = {"type": "alert_shelved", "device": alert["device"], "ts": start, "fault": alert["fault"]}
    body = json.dumps(event | {"alert_id": alert["id"], "until": end, "note": note})
    statement = "INSERT INTO events (device, ts, type, alert_id, body) VALUES (:d, :ts, 'alert_shelved', :id, :body)"
    run_sql(db, statement, d=alert["device"], ts=until - 4 * 3600, id=alert["id"], body=body)
    run_sql(db, "UPDATE alerts SET shelved_until = :until WHERE id = :id", until=until, id=alert["id"])
    insert_notice(db, "unshelved", alert | {"shelved_until": end}, "held", until)


def start_service(serve, db, receiver):
    return serve(db=db, retention_days=0, notify=json.dumps([{"url": receiver.url, "name": "ops"}]))


def test_active_maintenance_unshelves_danger_and_defers_warning(serve, db, receiver):
    alerts, until = load_release(db), time.time() // 1 + 3600
    run_sql(db, "DELETE FROM events WHERE type = 'alert_shelved'")
    run_sql(db, "INSERT INTO maintenance VALUES ('north', :until, '')", until=until)
    run_sql(db, "UPDATE devices SET site = 'north' WHERE id IN ('attic', 'shed')")
    run_sql(db, """UPDATE boards SET operator = '{"site": "north"}' WHERE device IN ('attic', 'shed')""")
    for alert_id in (ATTIC_ALERT_ID, SHED_ALERT_ID):
        insert_shelving(db, alerts[alert_id], until, MAINTENANCE_NOTE)
    assert run_sql(db, "SELECT visit_tier FROM devices WHERE id = 'barn'") == [(5,)]
    service = start_service(serve, db, receiver)
    assert take_titles(db, receiver, 1) == ["shed: input_reversed is still active (critical, confirmed)"]
    assert service.get_items("/alerts", shelved=True) == []
    visits = [(visit["device"], visit["urgency"], visit["taken"]) for visit in service.get_items("/visits")]
    assert visits[:2] == [("barn", "danger", True), ("shed", "danger", False)]
    service.call("PUT", "/maintenance", {"site": "north", "until": "now"})
    assert take_titles(db, receiver, 1) == ["1 device: input_reversed (critical), 1 other alert"]
    assert run_sql(db, "SELECT id FROM outbox WHERE lane = 'notify/ops'") == []


def test_operator_shelvings_are_kept_and_pending_notifications_are_sent(serve, db, receiver):
    alerts, now = load_release(db), time.time() // 1
    insert_shelving(db, alerts[ATTIC_ALERT_ID], now - 60, MAINTENANCE_NOTE)  # it ended while the service was stopped
    insert_shelving(db, alerts[SHED_ALERT_ID], now + 600, "an operator's")
    insert_shelving(db, alerts[SHED_ALERT_ID], now + 3600, MAINTENANCE_NOTE)
    insert_notice(db, "returned", alerts[BARN_ALERT_ID], "held", now + 3600)
    start_service(serve, db, receiver)
    expected_texts = ("Deep discharge", "Sensor fault")
    wait_until(
        lambda: all(text in str(receiver.accepted) for text in expected_texts), description=lambda: receiver.accepted
    )
    assert not any("shed" in title for title in take_titles(db, receiver, 1))
    assert run_sql(db, "SELECT id, shelved_until FROM alerts WHERE shelved_until IS NOT NULL") == [
        (SHED_ALERT_ID, now + 600)
    ]
    assert run_sql(db, "SELECT due FROM outbox WHERE lane = 'notify/ops'") == [(now + 600,)]


@pytest.mark.parametrize(
    ("change", "is_kept"),
    [("retracted = true", True), ("verdict = 'fixed'", False), ("retracted = false", False)],
    ids=["merged by a re-diagnosis", "closed as fixed", "an earlier occurrence"],
)
async def test_danger_inherits_shelving_only_from_merged_alert(db, change, is_kept):
    until = datetime.fromisoformat(load_release(db)[SHED_ALERT_ID]["shelved_until"]).timestamp()
    run_sql(db, f"UPDATE alerts SET state = 'cleared', cleared_at = ts, {change} WHERE id = :id", id=SHED_ALERT_ID)
    successor_sql = "UPDATE alerts SET device = 'shed', fault = 'input_reversed', shelved_until = :until WHERE id = :id"
    run_sql(db, successor_sql, until=until, id=BARN_ALERT_ID)
    with closing(Database(db)) as database:
        await open_database(database)
    assert run_sql(db, "SELECT shelved_until FROM alerts WHERE id = :id", id=BARN_ALERT_ID) == [
        (until if is_kept else None,)
    ]
    assert run_sql(db, "SELECT alert_id FROM reminders") == ([] if is_kept else [(BARN_ALERT_ID,)])
