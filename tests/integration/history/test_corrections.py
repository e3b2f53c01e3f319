"""How late samples, an import or a corrected board change the history that the API returns."""

import json
import time

import pytest

from tests.support.history.expected import (
    assert_history_matches_replay,
    filter_twin_events,
    parse_timestamp,
    wait_for_revisions,
)
from tests.support.scenarios.telemetry import CHARGING, FLAT, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_sql

HALVED_READING = {"v_bat": 1.9}  # a healthy cell, measured through a voltage divider


def build_week(start):
    """Return a week of samples at five-minute intervals, with two hours at 4.5 V on the fourth day."""
    samples = []
    for index in range(7 * 288):
        excess_v = max(0.0, min(0.4, 0.05 * (20 - abs(index - 1000))))
        samples.append({"ts": start + 300 * index, "v_bat": round(4.1 + excess_v + index % 3 / 1000, 3)})
    return samples


def read_notices(db):
    """Return the type and fault of each notice in the outbox. They stay there because of the route's long delay."""
    rows = run_sql(db, "SELECT payload FROM outbox WHERE lane LIKE 'notify/%' ORDER BY id")
    return [
        (notice["kind"], notice["alert"]["fault"]) for notice in (json.loads(bytes(payload)) for (payload,) in rows)
    ]


@pytest.fixture
def service(serve, db):
    return serve(db=db, notify='[{"url": "json://127.0.0.1:9", "gather_seconds": 3000}]')


def test_late_buffer_is_diagnosed_and_only_its_dangers_are_notified(service, db, mqtt):
    buffer = build_week(time.time() // 60 * 60 - 7 * 86_400)
    for sample in buffer[200:230]:
        sample |= REVERSED | {"v_bat": sample["v_bat"]}
    mqtt.publish("chargers/shed/board", board := {"report_period": 300})
    mqtt.publish("chargers/shed/telemetry", buffer[-1])
    mqtt.publish("chargers/shed/telemetry", buffer[:-1])
    wait_for_alert(service, "shed", fault="battery_overvoltage", state="cleared", severity="critical")
    assert_history_matches_replay(service, db, "shed", board)
    critical_faults = [alert["fault"] for alert in service.get_items("/alerts", severity="critical")]
    assert sorted(read_notices(db)) == sorted(("raised", fault) for fault in critical_faults)
    history_event = wait_until(
        lambda: [event for event in mqtt.get_payloads("twins/shed/events") if event["type"] == "history_changed"]
    )[-1]
    assert (parse_timestamp(history_event["since"]) < buffer[10]["ts"], history_event["added"] > 3) == (True, True)
    assert mqtt.get_payloads("twins/shed/alerts/battery_overvoltage") == [None]


def test_late_warning_that_has_cleared_is_stored_without_a_notification(service, db, mqtt):
    Charger(mqtt, "shed", hours_ago=1, supply="mains").send(CHARGING)
    Charger(mqtt, "shed", hours_ago=9).send(CHARGING).send(UNPOWERED, 40).send(CHARGING, 40)
    wait_for_alert(service, "shed", fault="input_lost", state="cleared", severity="warning")
    assert read_notices(db) == []


def test_an_import_of_older_data_is_diagnosed(service, db, mqtt, tmp_path):
    Charger(mqtt, "shed", hours_ago=1).send(CHARGING)
    service.wait_for_samples(20)
    log_file = tmp_path / "old.csv"
    log_file.write_text(
        "ts,v_bat\n"
        + "".join(f"{sample['ts']},{sample['v_bat']}\n" for sample in build_week(int(time.time()) - 20 * 86_400))
    )
    result = service.run_cli("import", log_file, "--device", "shed")
    assert "events added" in result.stdout, result.stderr
    assert service.get_items("/alerts", fault="battery_overvoltage")
    assert_history_matches_replay(service, db, "shed", {})


def test_board_change_applies_to_past_samples_only_after_rediagnose(service, db, mqtt):
    charger = Charger(mqtt, "shed").send(HALVED_READING)
    false_alert = wait_for_alert(service, "shed", fault="battery_deep_discharge")
    service.call("POST", f"/alerts/{false_alert['id']}/notes", {"note": "looks fine to me"})
    service.call("PUT", "/devices/shed/board", {"v_bat_gain": 2})
    change_events = service.get_items("/devices/shed/events", type="board_changed")
    assert [(event["previous"], event["board"]) for event in change_events] == [({"v_bat_gain": 1}, {"v_bat_gain": 2})]
    charger.send(HALVED_READING)
    wait_for_alert(service, "shed", fault="battery_deep_discharge", state="cleared")
    original_events = filter_twin_events(service.get_items("/devices/shed/events"))
    # This late sample is replayed with the old board.
    mqtt.publish("chargers/shed/telemetry", HALVED_READING | {"ts": charger.ts - 60 * 25 + 30})
    service.wait_for_samples(41)
    wait_for_revisions(db)
    assert filter_twin_events(service.get_items("/devices/shed/events")) == original_events

    result = service.run_cli("rediagnose", "shed")
    assert ("1 alert retracted" in result.stdout, result.returncode) == (True, 0), result.stderr
    assert_history_matches_replay(service, db, "shed", {"v_bat_gain": 2})
    retracted = service.get(f"/alerts/{false_alert['id']}")
    assert (retracted["state"], retracted["retracted"]) == ("cleared", True)
    noted, cleared = service.get_items(f"/alerts/{false_alert['id']}/history")
    assert (noted["note"], cleared["type"], cleared["retracted"]) == ("looks fine to me", "alert_cleared", True)
    for filters in ({}, {"device": "shed"}):
        assert service.get("/alerts/counts", **filters)["total"] == 0
    assert service.get("/devices/shed/chart")["alerts"] == []
    assert "none has changed" in service.run_cli("rediagnose", "--all").stdout

    service.call("PUT", "/devices/shed/board", {})
    service.call("POST", "/devices/shed/rediagnose")
    assert wait_for_alert(service, "shed", fault="battery_deep_discharge", retracted=False)["id"] == false_alert["id"]
    assert_history_matches_replay(service, db, "shed", {})
    assert service.get("/alerts/counts") == service.get("/alerts/counts", device="shed")


def test_retracting_an_active_alert_clears_its_retained_topic_and_notifies(service, db, mqtt):
    Charger(mqtt, "shed").send(HALVED_READING)
    wait_for_alert(service, "shed", fault="battery_deep_discharge", state="active")
    service.call("PUT", "/devices/shed/board", {"v_bat_gain": 2})
    assert service.http.post("/api/v1/devices/shed/rediagnose").status_code == 202
    wait_until(lambda: mqtt.get_payloads("twins/shed/alerts/battery_deep_discharge")[-1:] == [None])
    assert read_notices(db)[-1] == ("cleared", "battery_deep_discharge")
    assert service.get("/fleet")["severities"]["ok"] == 1


def test_rediagnose_with_since_keeps_earlier_alerts(service, db, mqtt):
    charger = Charger(mqtt, "shed").send(REVERSED).send(CHARGING, 40)
    since, first_alert = charger.ts, wait_for_alert(service, "shed", fault="input_reversed", state="cleared")
    charger.send(REVERSED)
    wait_for_alert(service, "shed", fault="input_reversed", count=2)
    service.call("PUT", "/devices/shed/board", {"v_cc_gain": -1})
    service.call("POST", "/devices/shed/rediagnose", {"since": since})
    assert wait_for_alert(service, "shed", fault="input_reversed", count=1) == first_alert
    assert service.get("/devices/shed/rediagnose") == {"device": "shed", "pending": False}


def test_revised_alert_keeps_its_id_and_operator_actions(service, db, mqtt):
    charger = Charger(mqtt, "shed")
    start = charger.ts
    charger.ts += 600
    charger.send(FLAT)
    original_alert = wait_for_alert(service, "shed", fault="battery_deep_discharge")
    service.call("POST", f"/alerts/{original_alert['id']}/shelve", {"until": "2100-01-01"})
    original_alert = service.call("POST", f"/alerts/{original_alert['id']}/ack", {"note": "on my way"})
    original_notices, end, charger.ts = read_notices(db), charger.ts, start
    charger.send(FLAT, 10)
    revised_alert = wait_until(
        lambda: (alert := service.get(f"/alerts/{original_alert['id']}"))["since"] < original_alert["since"] and alert
    )
    assert (revised_alert["acknowledged"], revised_alert["shelved_until"], revised_alert["state"]) == (
        True,
        original_alert["shelved_until"],
        "active",
    )
    event_types = [event["type"] for event in service.get_items(f"/alerts/{original_alert['id']}/history")]
    assert (event_types, read_notices(db)) == (
        ["alert_raised", "alert_shelved", "alert_acknowledged"],
        original_notices,
    )
    charger.ts = end
    # A latching alert clears only once it is acknowledged, so the replayed twin must have the acknowledgement.
    charger.send(CHARGING, 40)
    wait_for_alert(service, "shed", fault="battery_deep_discharge", state="cleared", id=original_alert["id"])
    events = service.get_items("/devices/shed/events")
    service.run_cli("rediagnose", "shed")
    assert service.get_items("/devices/shed/events") == events


def test_rediagnose_keeps_events_older_than_the_stored_samples(service, db, mqtt):
    charger = Charger(mqtt, "shed", hours_ago=40).send(FLAT).send(UNPOWERED | {"v_bat": 2.9}, 300)
    pruned_until = charger.ts
    charger.send(REVERSED | {"v_bat": 3.0}, 30)
    wait_for_alert(service, "shed", fault="input_reversed")
    old_events = service.get_items("/devices/shed/events", until=pruned_until)
    run_sql(db, "DELETE FROM samples WHERE ts <= :ts", ts=pruned_until)
    service.call("PUT", "/devices/shed/board", {"v_cc_gain": -1})
    service.run_cli("rediagnose", "shed")
    assert service.get_items("/devices/shed/events", until=pruned_until) == old_events
    wait_for_alert(service, "shed", fault="input_reversed", retracted=True)
    wait_for_alert(service, "shed", fault="battery_deep_discharge", state="active")
    assert "battery_deep_discharge" in [fault["fault"] for fault in service.get("/devices/shed")["faults"]]


def test_long_revision_resumes_after_a_kill(service, db, mqtt):
    start = time.time() // 60 * 60 - 28 * 86_400
    for index in range(4):
        mqtt.publish(
            "chargers/shed/telemetry",
            [sample | {"v_bat": sample["v_bat"] / 2} for sample in build_week(start + index * 7 * 86_400)],
        )
    service.wait_for_samples(4 * 7 * 288)
    service.call("PUT", "/devices/shed/board", board := {"v_bat_gain": 2})
    service.call("POST", "/devices/shed/rediagnose")
    service.kill()
    service.start()
    wait_for_revisions(db)
    assert_history_matches_replay(service, db, "shed", board)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((), "Name the devices"), (("nobody",), "no device 'nobody'"), (("--all", "--since", "soon"), "'soon'")],
)
def test_rediagnose_reports_invalid_arguments(serve, arguments, cause):
    result = serve().run_cli("rediagnose", *arguments)
    assert (result.returncode, cause in result.stderr) == (2, True), result.stderr
