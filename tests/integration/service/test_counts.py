"""Alert counts match the alert lists after any change to alerts or devices."""

from collections import Counter
from random import Random

from tests.support.scenarios.telemetry import CHARGING, FLAT, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_sql

TAGS = ["north", "North", "it's", "é"]
CHIPS = ["tp4056", "tp4056x", "tp4100"]
FILTERS = [
    {},
    {"state": "active"},
    {"state": "cleared", "acknowledged": False},
    {"acknowledged": True},
    {"severity": "critical"},
    {"fault": ["input_lost", "input_reversed"], "chip": CHIPS[:2]},
    {"shelved": False},
    {"since": "2d"},
]


def list_valid_filters(service):
    """Return `FILTERS`, plus a filter on those of the first two tags that a device currently has."""
    tags = {tag for device in service.get_items("/devices") for tag in device["board"]["tags"]}.intersection(TAGS[:2])
    return FILTERS + [{"tag": sorted(tags)}] * bool(tags)


def assert_counts_match_lists(service):
    boards = {device["id"]: device["board"] for device in service.get_items("/devices")}
    for query in list_valid_filters(service):
        alerts = service.get_items("/alerts", **query)
        assert service.get("/alerts/counts", **query) == {
            "total": len(alerts),
            "fault": Counter(alert["fault"] for alert in alerts),
            "chip": Counter(boards[alert["device"]]["chip"] for alert in alerts),
            "tag": Counter(tag for alert in alerts for tag in set(boards[alert["device"]]["tags"])),
        }, query
    assert service.get("/fleet")["faults"] == Counter(
        alert["fault"] for alert in service.get_items("/alerts", state="active")
    )


def test_counts_track_alerts_acknowledgements_boards_and_deletions(serve, mqtt, db):
    service, rng, unmatched_filters = serve(db=db), Random(1), FILTERS
    chargers = [Charger(mqtt, f"d{number}", hours_ago=20, supply="mains") for number in range(8)]
    tag_match_count = 0
    for _ in range(8):
        sample_count = service.get("/fleet")["samples"]
        for charger in chargers:
            if rng.random() < 0.4:
                board = {"supply": "mains", "chip": rng.choice(CHIPS), "tags": rng.choices(TAGS, k=rng.randrange(4))}
                mqtt.publish(f"chargers/{charger.id}/board", board)
            charger.send(rng.choice([CHARGING, REVERSED, UNPOWERED, FLAT]))
        service.wait_for_samples(sample_count + 20 * len(chargers))
        for alert in service.get_items("/alerts")[::3]:
            service.call("POST", f"/alerts/{alert['id']}/ack")
        service.call("PUT", f"/devices/{rng.choice(chargers).id}/board", {"tags": [rng.choice(TAGS)]})
        service.call("DELETE", f"/devices/{rng.choice(chargers).id}")
        assert_counts_match_lists(service)
        unmatched_filters = [query for query in unmatched_filters if not service.get_items("/alerts", **query)]
        tag_match_count += sum(
            len(service.get_items("/alerts", **query)) for query in list_valid_filters(service) if "tag" in query
        )
    assert not unmatched_filters
    assert tag_match_count

    for device in service.get_items("/devices"):
        service.call("DELETE", f"/devices/{device['id']}")
    assert run_sql(db, "SELECT * FROM alert_tallies") == []


def test_external_alert_deletion_triggers_recount(serve, mqtt, db):
    service = serve(db=db)
    Charger(mqtt, "mended", tags=["north"]).send(REVERSED).send(CHARGING)
    Charger(mqtt, "broken", tags=["north"]).send(REVERSED)
    wait_for_alert(service, "broken", state="active")
    service.stop()
    run_sql(db, "DELETE FROM alerts WHERE state = 'cleared'")
    service.start()
    wait_until(lambda: "counted again" in service.log, description="the recount")
    assert service.get("/alerts/counts")["tag"] == {"north": 1}
    assert_counts_match_lists(service)
