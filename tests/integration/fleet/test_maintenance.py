"""Which notifications a site's maintenance and an alert's shelving suppress."""

import json

import pytest

from tests.support.history.expected import wait_for_revisions
from tests.support.scenarios.fleet import publish_lost_supply
from tests.support.scenarios.telemetry import CHARGING, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_sql


@pytest.fixture
def service(serve, db, receiver):
    return serve(db=db, notify=json.dumps([{"url": receiver.url, "gather_seconds": 0}]))


def take_titles(db, receiver, expected_count):
    """Wait for `expected_count` messages and for an outbox without due notices, then remove and return all titles."""
    due_notices = "SELECT id FROM outbox WHERE lane LIKE 'notify/%' AND topic <> 'held'"
    wait_until(
        lambda: len(receiver.accepted) >= expected_count and not run_sql(db, due_notices),
        description=lambda: receiver.accepted,
    )
    titles = [message["title"] for message in receiver.accepted]
    receiver.accepted.clear()
    return titles


def start_maintenance(service, *sites):
    for site in sites:
        service.call("PUT", f"/devices/{site}-spare/board", {"site": site})
        service.call("PUT", "/maintenance", {"site": site, "until": "4h", "note": "rewiring"})


def test_danger_in_maintenance_is_notified_and_listed_first(service, db, mqtt, receiver):
    publish_lost_supply(mqtt, "elsewhere", 3.6)
    assert take_titles(db, receiver, 1) == ["elsewhere: input_lost (warning, suspected)"]
    start_maintenance(service, "barn")
    Charger(mqtt, "hot", site="barn").send(CHARGING | {"t_bat": 75})
    assert take_titles(db, receiver, 1) == ["hot: unsafe_temperature (critical, confirmed)"]
    visits = service.get_items("/visits", limit=1)
    assert [(visit["device"], visit["taken"], visit["in_maintenance"]) for visit in visits] == [
        ("hot", False, True),
        ("elsewhere", False, False),
    ]
    (site,) = service.get_items("/sites")
    wait_for_alert(service, "hot", shelved_until=None, maintenance_until=site["maintenance_until"])
    assert "in maintenance" in service.run_cli("alerts", "--site", "barn").stdout
    assert service.http.put("/api/v1/maintenance", json={"site": "bran", "until": "1h"}).status_code in (400, 404)


def test_end_of_maintenance_notifies_active_unacknowledged_alerts_once(service, db, mqtt, receiver):
    publish_lost_supply(mqtt, "early", 3.9, site="early")
    assert len(take_titles(db, receiver, 1)) == 1
    start_maintenance(service, "early", "expired", "moved")
    for device in ("expired", "moved"):
        publish_lost_supply(mqtt, device, 3.9, site=device)
    chargers = {
        device: publish_lost_supply(mqtt, device, 3.9, site="early") for device in ("acked", "shelved", "cleared")
    }
    chargers["cleared"].send(CHARGING, 40)
    service.wait_for_samples(6 * 30 + 40)
    service.call("POST", "/alerts/ack", device="acked")
    service.call("POST", "/alerts/shelve", {"until": "1d"}, device="shelved")
    assert take_titles(db, receiver, 0) == []

    service.kill()
    run_sql(db, "UPDATE maintenance SET until = until - 86400 WHERE site = 'expired'")
    service.start()
    assert take_titles(db, receiver, 1) == ["expired: input_lost is still active (warning, suspected)"]
    service.call("PATCH", "/boards", {"site": "elsewhere"}, device="moved")
    assert take_titles(db, receiver, 1) == ["moved: input_lost is still active (warning, suspected)"]
    assert "in service" in service.run_cli("maintenance", "early", "--until", "now").stdout
    assert take_titles(db, receiver, 1) == ["early: input_lost is still active (warning, suspected)"]
    assert run_sql(db, "SELECT * FROM reminders") == []
    assert [alert["device"] for alert in service.get_items("/alerts", shelved=True)] == ["shelved"]


def test_shelved_warning_escalated_by_late_samples_is_notified(service, db, mqtt, receiver):
    cold_readings, hot_readings = (UNPOWERED | {"v_cc": 5.0, "v_temp": v_temp} for v_temp in (4.8, 1.0))
    charger = Charger(mqtt, "shed", ntc=True).send(cold_readings)
    gap_start = charger.ts
    charger.ts += 20 * 60
    charger.send(hot_readings, 1)
    alert = wait_for_alert(service, "shed", fault="ntc_out_of_range", severity="warning")
    assert len(take_titles(db, receiver, 1)) == 1
    service.call("POST", f"/alerts/{alert['id']}/shelve", {"until": "1d"})
    charger.ts = gap_start
    charger.send(hot_readings)
    assert take_titles(db, receiver, 1) == ["shed: ntc_out_of_range has grown worse (critical, confirmed)"]
    wait_for_alert(service, "shed", id=alert["id"], shelved_until=None)


def test_worsened_danger_in_late_samples_ends_shelving_and_is_notified(service, db, mqtt, receiver):
    charger = Charger(mqtt, "shed").send(CHARGING | {"t_bat": 50})
    gap_start = charger.ts
    charger.ts += 20 * 60
    charger.send(CHARGING | {"t_bat": 75}, 1)
    assert len(take_titles(db, receiver, 1)) == 1
    service.call("POST", "/alerts/shelve", {"until": "1d"}, id=wait_for_alert(service, "shed")["id"])
    charger.ts = gap_start
    charger.send(CHARGING | {"t_bat": 75})
    assert take_titles(db, receiver, 1) == ["shed: unsafe_temperature has grown worse (critical, confirmed)"]
    service.call("POST", "/alerts/shelve", {"until": "1d"}, id=wait_for_alert(service, "shed")["id"])
    service.run_cli("rediagnose", "shed")
    wait_for_revisions(db)
    assert (take_titles(db, receiver, 0), len(service.get_items("/alerts", shelved=True))) == ([], 1)
