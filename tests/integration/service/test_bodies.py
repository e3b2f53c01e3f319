"""HTTP request bodies have the same limits as MQTT payloads."""

import http.client
import json

from service.store.tables import metadata
from tests.support.scenarios.telemetry import REVERSED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_sql

ROUTES_WITH_BODY = [
    ("PUT", "devices/shed/board"),
    ("POST", "devices/shed/samples"),
    ("POST", "alerts/1/ack"),
    ("POST", "alerts/1/shelve"),
    ("POST", "alerts/1/notes"),
    ("POST", "session"),
]


def test_every_route_rejects_a_body_over_a_limit(serve):
    service = serve(limits_nesting=4, limits_array_samples=100, limits_payload_bytes=300_000)
    for body, status, expected_text in [
        (b'{"a":[[[[1]]]]}', 400, "limits.nesting, which is 4"),
        (b" \n" + b"[" * 100_000 + b"]" * 100_000, 400, "limits.nesting"),
        (b"[" + b"{}," * 100 + b"{}]", 400, "limits.array_samples is 100"),
        (b'{"a":[' + b"{}," * 50_000 + b"{}]}", 400, "objects and arrays"),
        (b" " * 300_001, 413, "limits.payload_bytes"),
        (b'{"note":"\xff"}', 400, "UTF-8"),
    ]:
        for method, path in ROUTES_WITH_BODY:
            response = service.http.request(method, f"/api/v1/{path}", content=body)
            assert (response.status_code, expected_text in response.json()["detail"]) == (status, True), (
                path,
                response.text,
            )
    samples = [{"ts": 1_780_000_000 + index, "v_bat": 3.9, "extra": [[1]]} for index in range(100)]
    assert service.call("POST", "/devices/shed/samples", samples)["stored"] == 100


def test_legacy_dot_dot_device_can_be_read_and_deleted_but_not_created(serve, mqtt, db):
    service = serve(db=db)
    Charger(mqtt, "dots").send(REVERSED)
    wait_for_alert(service, "dots")
    service.stop()
    run_sql(db, "UPDATE devices SET id = '..'")
    for table in metadata.tables.values():
        if "device" in table.c:
            run_sql(db, f"UPDATE {table.name} SET device = '..'")
    service.start()

    def send_raw_request(method, path="", body=None):
        """Send the path unchanged, like `curl --path-as-is`. httpx and browsers would resolve the dots."""
        connection = http.client.HTTPConnection("127.0.0.1", service.port)
        connection.request(method, f"/api/v1/devices/..{path}", body)
        with connection.getresponse() as response:
            return response.status, json.loads(response.read() or "null")

    assert send_raw_request("GET")[1]["faults"][0]["fault"] == "input_reversed"
    assert len(send_raw_request("GET", "/samples")[1]["items"]) == 20
    assert "input_reversed" in service.run_cli("alerts", "--device", "..").stdout
    assert service.run_cli("days", "..").returncode == 0
    assert send_raw_request("DELETE") == (204, None)
    assert "cannot be part of a URL" in send_raw_request("PUT", "/board", "{}")[1]["detail"]
    Charger(mqtt, "..").send(REVERSED)
    assert "cannot be part of a URL" in wait_until(lambda: service.get_items("/rejected"))[0]["reason"]
    assert service.get_items("/devices") == []
