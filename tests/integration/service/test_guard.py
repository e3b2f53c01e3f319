"""HTTP authorization, and the redaction of secrets from the service's output."""

import re

import httpx

from tests.support.scenarios.telemetry import REVERSED, Charger, wait_for_alert
from tests.support.servers import find_free_port, wait_until
from tests.support.service import run_chargetwin

OPERATOR_TOKEN, READER_TOKEN = "operator-secret", "reader-secret"


def build_bearer_headers(token):
    return {"Authorization": f"Bearer {token}"}


def test_only_probes_and_sign_in_page_are_public(serve):
    service = serve(token=OPERATOR_TOKEN, read_token=READER_TOKEN)
    routes = [
        (method.upper(), re.sub(r"\{\w+\}", "1", path))
        for path, methods in service.http.get("/openapi.json").json()["paths"].items()
        for method in methods
        if path not in ("/healthz", "/readyz", "/api/v1/session")
    ]
    assert len(routes) > 20
    with httpx.Client(base_url=service.url, trust_env=False) as anonymous_client:
        for method, path in [*routes, ("GET", "/openapi.json"), ("GET", "/docs"), ("GET", "/static/%2e%2e/metrics")]:
            assert anonymous_client.request(method, path).status_code == 401, path
            assert anonymous_client.request(method, path, headers=build_bearer_headers("wrong")).status_code == 401, (
                path
            )
            if method != "GET":
                assert (
                    anonymous_client.request(
                        method, path, headers=build_bearer_headers(READER_TOKEN), json={}
                    ).status_code
                    == 403
                ), path
        assert [anonymous_client.get(path).status_code for path in ("/", "/healthz", "/readyz")] == [200] * 3
        assert (
            anonymous_client.get("/api/v1/access", headers=build_bearer_headers(READER_TOKEN)).json()["role"]
            == "reader"
        )
    assert "CHARGETWIN_TOKEN" in run_chargetwin("alerts", url=service.url).stderr
    assert service.run_cli("alerts").returncode == 0


def test_session_cookie_is_rejected_cross_origin(serve):
    service = serve(token=OPERATOR_TOKEN)
    with httpx.Client(base_url=f"{service.url}/api/v1", trust_env=False) as browser:
        assert browser.post("/session", json={"token": "wrong"}).status_code == 401
        cookie = browser.post("/session", json={"token": OPERATOR_TOKEN}).headers["set-cookie"]
        assert "HttpOnly" in cookie
        assert OPERATOR_TOKEN not in cookie
        assert browser.put("/devices/a/board", json={}, headers={"Origin": service.url}).status_code == 200
        assert browser.put("/devices/a/board", json={}, headers={"Origin": "http://127.0.0.1:1"}).status_code == 403
        browser.delete("/session")
        assert browser.get("/fleet").status_code == 401


def test_cross_site_requests_are_rejected_without_a_token(service):
    for headers in ({"Origin": "https://other.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "cross-site"}):
        assert service.http.put("/api/v1/devices/a/board", json={}, headers=headers).status_code == 403
        assert service.http.get("/api/v1/fleet", headers=headers).status_code == 403
    assert service.http.get("/api/v1/fleet", headers={"Host": "rebound.example"}).status_code == 403
    assert service.http.get("/api/v1/fleet", headers={"Host": "localhost:1"}).json()["devices"] == 0
    assert "frame-ancestors 'none'" in service.http.get("/").headers["content-security-policy"]


def test_non_loopback_address_requires_a_token(tmp_path):
    result = run_chargetwin("serve", "--http", "0.0.0.0:0", cwd=tmp_path)
    assert (result.returncode, "CHARGETWIN_TOKEN" in result.stderr) == (2, True)


def test_passwords_are_redacted_from_errors(tmp_path):
    port = find_free_port()
    for settings in (
        {"db": f"postgresql://me:hunter22@127.0.0.1:{port}/x"},
        {"db": f"postgresql://me:hunter22@x@127.0.0.1:{port}/x"},
        {"db": "mysql://me:hunter22@127.0.0.1/x"},
        {"broker": f"mqtt://me:hunter22@127.0.0.1:{port}"},
        {"broker": "mqtt://me:hunter22/x@127.0.0.1"},
        {"notify": "nonsense://hunter22@127.0.0.1"},
        {"notify": "hunter22"},
    ):
        result = run_chargetwin("serve", cwd=tmp_path, http="127.0.0.1:0", embedded_broker="127.0.0.1:0", **settings)
        assert result.returncode == 2
        assert "hunter22" not in result.stdout + result.stderr


def test_reader_role_never_receives_payload_content(serve, mqtt):
    service = serve("--discover", token=OPERATOR_TOKEN, read_token=READER_TOKEN)
    Charger(mqtt, "shed").send(REVERSED)
    alert_id = wait_for_alert(service, "shed")["id"]
    rejected_messages = [
        ("chargers/shed/telemetry", {"v_bat": "hunter22"}),
        ("chargers/shed/telemetry", {"v_bat": 3.8, "ts": "hunter22"}),
        ("chargers/shed/telemetry", "password=hunter22"),
        ("chargers/shed/status", "hunter22"),
        ("chargers/shed/board", {"chip": "hunter22"}),
        ("chargers/shed/board", {"hunter22": 1}),
    ]
    unused_messages = [
        ("chargers/mast/board", {"r_prog": 1200, "hunter22": 1}),
        ("chargers/shed/telemetery", {"v_bat": 3.8, "key": "hunter22"}),
        ("door/lock", {"pin": "hunter22", "hunter22": 7}),
    ]
    for topic, payload in rejected_messages + unused_messages:
        mqtt.publish(topic, payload)
    wait_until(lambda: len(service.get_items("/rejected")) == len(rejected_messages))
    wait_until(
        lambda: {topic for topic, _ in unused_messages} <= {item["topic"] for item in service.get_items("/heard")}
    )
    assert all("hunter22" in item["payload"] for item in service.get_items("/rejected"))
    assert "hunter22" in str(service.get_items("/heard"))

    for path, methods in service.http.get("/openapi.json").json()["paths"].items():
        if "get" in methods and not path.endswith("/stream"):
            response = service.http.get(
                path.format(device="shed", alert_id=alert_id), headers=build_bearer_headers(READER_TOKEN)
            )
            assert (response.status_code, "hunter22" in response.text) == (200, False), path
    items = service.http.get("/api/v1/rejected", headers=build_bearer_headers(READER_TOKEN)).json()["items"]
    assert sorted(item["topic"] for item in items) == sorted(topic for topic, _ in rejected_messages)
    assert (
        service.http.get("/api/v1/heard?q=hunter22", headers=build_bearer_headers(READER_TOKEN)).json()["items"] == []
    )
