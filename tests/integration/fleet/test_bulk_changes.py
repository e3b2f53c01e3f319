"""Bulk changes to devices and alerts."""

import pytest

from tests.support.scenarios.telemetry import CHARGING, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import wait_until


def add_devices(mqtt, service, sites, readings=REVERSED):
    initial_sample_count = service.get("/fleet")["samples"]
    for device, site in sites.items():
        Charger(mqtt, device, site=site).send(readings, 5)
    service.wait_for_samples(initial_sample_count + 5 * len(sites))


def test_bulk_board_patch_keeps_other_fields(service, mqtt):
    add_devices(mqtt, service, {"a": "north", "b": "north", "c": "south"}, CHARGING)
    service.call("PUT", "/devices/a/board", {"name": "Pump", "r_prog": 1200, "capacity_mah": 500})
    change = {"charge_current": 0.5, "capacity_mah": None}
    assert service.call("PATCH", "/boards", change, site="north", dry_run=True)["matched"] == 2
    assert service.get("/devices/a/board")["operator"]["r_prog"] == 1200
    assert service.call("PATCH", "/boards", change, site="north") == {"matched": 2, "done": 2, "problem": None}
    operator_layers = [service.get(f"/devices/{device}/board")["operator"] for device in "abc"]
    assert operator_layers == [{"name": "Pump", "charge_current": 0.5}, {"charge_current": 0.5}, {}]

    assert (
        "1 device"
        in service.run_cli("board", "--site", "south", "--set", "tags=old, lot 7", "--set", "site=Yard").stdout
    )
    assert "lot 7" in service.run_cli("board", "c").stdout
    service.run_cli("board", "c", "--unset", "site")
    board = service.get("/devices/c")["board"]
    assert (board["tags"], board["site"]) == (["old", "lot 7"], "south")


def test_alerts_are_acknowledged_and_shelved_by_filter(service, mqtt):
    add_devices(mqtt, service, {"a": "north", "b": "north", "c": "south"})
    assert service.call("POST", "/alerts/ack", {"note": "going"}, site="north")["done"] == 2
    assert service.call("POST", "/alerts/ack", site="north")["matched"] == 0
    assert [alert["device"] for alert in service.get_items("/alerts", acknowledged=False)] == ["c"]
    alert_ids = [wait_for_alert(service, device)["id"] for device in "ac"]
    assert service.call("POST", "/alerts/shelve", {"until": "2h"}, id=alert_ids)["done"] == 2
    assert {alert["device"] for alert in service.get_items("/alerts", shelved=True)} == {"a", "c"}
    assert service.get("/alerts/counts", acknowledged=True)["total"] == 2

    service.run_cli("unack", wait_for_alert(service, "a")["id"])
    assert "2 alerts" in service.run_cli("ack", "--fault", "input_reversed").stdout
    assert "1 alert" in service.run_cli("shelve", "--site", "south", "--until", "now").stdout
    assert [alert["device"] for alert in service.get_items("/alerts", shelved=True)] == ["a"]


def test_bulk_change_with_a_missing_or_invalid_filter_is_rejected(serve, mqtt):
    service = serve()
    add_devices(mqtt, service, {"a": "north"})
    bodies = {"PATCH /boards": {"name": "x"}, "POST /alerts/ack": {}, "POST /alerts/shelve": {"until": "1h"}}
    queries = {"": "at least one filter", "stie=x&chip=tp4056": "site", "site=&chip=tp4056": "empty", "q=%20": "empty"}
    for route, body in bodies.items():
        for query, expected_error in queries.items():
            method, path = route.split()
            response = service.http.request(method, f"/api/v1{path}?{query}", json=body)
            assert (response.status_code, expected_error in response.text) == (400, True), (route, query, response.text)
    for body, expected_error in (({"chip": "tp4065"}, "tp4056"), ({"nmae": None}, "name"), ({}, "Give the fields")):
        assert expected_error in service.http.patch("/api/v1/boards?site=north", json=body).json()["detail"]
    assert service.run_cli("ack").returncode == service.run_cli("board", "--set", "name=x").returncode == 2
    assert (service.get("/devices/a/board")["operator"], wait_for_alert(service, "a")["acknowledged"]) == ({}, False)


@pytest.mark.parametrize("db", ["sqlite"], indirect=True)
def test_boards_file_supports_patterns_and_is_reloaded(serve, mqtt, db, tmp_path):
    file = tmp_path / "boards.toml"
    file.write_text('["s01-*"]\nsite = "One"\ncapacity_mah = 1000\n["s01-b"]\ncapacity_mah = 2000\n')
    service = serve(db=db, boards=file)
    for device in ("s01-a", "s01-b", "s02-a"):
        Charger(mqtt, device).send(CHARGING, 1)

    def get_board_values():
        return [(state["board"]["site"], state["board"]["capacity_mah"]) for state in service.get_items("/devices")]

    wait_until(lambda: get_board_values() == [("One", 1000), ("One", 2000), (None, None)])
    file.write_text('["s0?-a"]\nchip = "tp4065"\n')
    assert "tp4065" in wait_until(lambda: service.http.get("/readyz").json()["warnings"])["boards"]
    Charger(mqtt, "s01-a", hours_ago=0.1).send(CHARGING, 1)
    service.wait_for_samples(4)
    assert get_board_values()[0] == ("One", 1000)
    file.write_text('["s0?-a"]\nsite = "Two"\n')
    wait_until(lambda: get_board_values() == [("Two", None), (None, None), ("Two", None)])
    assert not service.http.get("/readyz").json()["warnings"]


def test_shelving_by_filter_skips_dangers(service, mqtt):
    add_devices(mqtt, service, {"reversed": "north"})
    Charger(mqtt, "unpowered", site="north", supply="mains").send(UNPOWERED)
    wait_for_alert(service, "unpowered", fault="input_lost")
    assert service.call("POST", "/alerts/shelve", {"until": "2h"}, site="north", dry_run=True)["matched"] == 1
    assert service.call("POST", "/alerts/shelve", {"until": "2h"}, site="north")["done"] == 1
    assert [alert["device"] for alert in service.get_items("/alerts", shelved=True)] == ["unpowered"]
