"""Queries and changes over HTTP and the command line, on both databases."""

import csv
import io
import json
import re
import subprocess
import time

import pytest

from tests.support.scenarios.telemetry import CHARGING, FLAT, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import COMMAND, ROOT, build_environment, run_sql


@pytest.fixture
def fleet(serve, mqtt, db):
    service = serve(db=db)
    Charger(mqtt, "well", name="100% [red]fine[/red]", tags=["north"]).send(CHARGING)
    Charger(mqtt, "lost", hours_ago=1, chip="tp4100", supply="mains", tags=["north", "it's"]).send(CHARGING, 5).send(
        UNPOWERED
    )
    Charger(mqtt, "-back", hours_ago=5, tags=["south"]).send(REVERSED)
    Charger(mqtt, "mended").send(REVERSED).send(CHARGING)
    service.wait_for_samples(105)
    return service


def get_device_ids(service, path, **query):
    return [item.get("device") or item["id"] for item in service.get_items(path, **query)]


def test_filters_counts_and_pagination_return_the_expected_items(fleet):
    assert get_device_ids(fleet, "/devices", limit=1) == ["-back", "lost", "mended", "well"]
    for query, expected in [
        ({"q": "100%"}, ["well"]),
        ({"q": "_"}, []),
        ({"q": "MEND"}, ["mended"]),
        ({"phase": "idle"}, ["-back", "lost"]),
        ({"fault": "input_reversed"}, ["-back"]),
        ({"severity": "ok,warning"}, ["lost", "mended", "well"]),
        ({"tag": "it's"}, ["lost"]),
        ({"chip": "TP4100"}, ["lost"]),
    ]:
        assert get_device_ids(fleet, "/devices", **query) == expected, query
    assert get_device_ids(fleet, "/alerts", limit=1) == ["lost", "-back", "mended"]
    for query, expected in [
        ({"state": "active"}, ["lost", "-back"]),
        ({"state": "cleared"}, ["mended"]),
        ({"acknowledged": True}, []),
        ({"shelved": False, "fault": "input_reversed"}, ["-back", "mended"]),
        ({"severity": "warning"}, ["lost"]),
        ({"device": ["lost", "mended"]}, ["lost", "mended"]),
        ({"tag": "south"}, ["-back"]),
        ({"chip": "tp4100"}, ["lost"]),
        ({"since": "2h"}, ["lost"]),
        ({"since": "6 hours ago", "until": time.time() - 7200}, ["-back"]),
    ]:
        assert get_device_ids(fleet, "/alerts", **query) == expected, query
    assert fleet.get("/alerts/counts") == {
        "total": 3,
        "fault": {"input_reversed": 2, "input_lost": 1},
        "chip": {"tp4056": 2, "tp4100": 1},
        "tag": {"north": 1, "it's": 1, "south": 1},
    }
    assert fleet.get("/alerts/counts", state="cleared", fault="input_reversed")["chip"] == {"tp4056": 1}
    assert fleet.get("/alerts/counts", since="2h")["tag"] == {"north": 1, "it's": 1}
    counts = fleet.get("/fleet")
    assert (counts["devices"], counts["samples"], counts["phases"]["cc"]) == (4, 105, 2)
    assert counts["faults"] == {"input_lost": 1, "input_reversed": 1}
    assert counts["severities"] == {"critical": 1, "warning": 1, "info": 0, "ok": 2}

    samples = fleet.get_items("/devices/mended/samples", limit=7)
    assert len(samples) == 40
    assert fleet.get_items("/devices/mended/samples", order="desc", limit=7) == samples[::-1]
    assert fleet.get_items("/devices/mended/samples", since=samples[3]["ts"], until=samples[5]["ts"]) == samples[3:6]
    chart = fleet.get("/devices/mended/chart", since=samples[15]["ts"])
    assert [band["phase"] for band in chart["phases"]] == ["idle", "cc"]
    assert [(mark["fault"], mark["cleared"] is None) for mark in chart["alerts"]] == [("input_reversed", False)]


def test_alert_pagination_works_for_selective_and_broad_filters(serve, mqtt, db):
    service = serve(db=db)
    for index in range(300):
        tags = ["all", *["rare"] * (index in (7, 250))]
        Charger(mqtt, f"d{index}", hours_ago=10 - index / 100, tags=tags).send(REVERSED, 10)
    service.wait_for_samples(3000)
    assert get_device_ids(service, "/alerts", tag="all", limit=70) == [f"d{index}" for index in range(299, -1, -1)]
    assert get_device_ids(service, "/alerts", tag="rare", chip="tp4056", limit=1) == ["d250", "d7"]
    assert service.get("/alerts/counts", tag="rare")["tag"] == {"all": 2, "rare": 2}


def test_invalid_request_error_names_the_cause(fleet):
    for method, path, body, status, expected_text in [
        ("GET", "/alerts?fault=thermal_limt", None, 400, "did you mean 'thermal_limit'"),
        ("GET", "/alerts?since=soonish", None, 400, "soonish"),
        ("GET", "/alerts?since=1h&until=2h", None, 400, "later than"),
        ("GET", "/alerts?cursor=WzFd", None, 400, "cursor"),
        ("GET", "/alerts?cursor=%C3%A9", None, 400, "cursor"),
        ("GET", "/alerts?limit=0", None, 400, "limit"),
        ("GET", "/alerts?acknowledged=perhaps", None, 400, "acknowledged"),
        ("GET", "/alerts?tag=%00", None, 400, "NUL"),
        ("GET", f"/alerts/{10**30}", None, 404, "no alert"),
        ("GET", "/devices/ghost/samples", None, 404, "no device 'ghost'"),
        ("DELETE", "/devices/ghost", None, 404, "no device"),
        ("PUT", "/devices/well/board", {"r_porg": 1}, 400, "did you mean 'r_prog'"),
        ("PUT", "/devices/well/board", {"chip": "tp4065"}, 400, "tp4056"),
        ("PUT", "/devices/well/board", {"r_prog": -1}, 400, "r_prog"),
        ("PUT", "/devices/a b/board", {}, 400, "device id"),
        ("POST", "/alerts/1/shelve", {}, 400, "until"),
        ("POST", "/alerts/1/shelve", {"until": "yesterday"}, 400, "past"),
        ("POST", "/alerts/1/ack", {"note": "\0"}, 400, "note"),
        ("POST", "/devices/well/samples", [{"ts": 5, "v_bat": 4}], 400, "epoch seconds"),
    ]:
        response = fleet.http.request(method, f"/api/v1{path}", json=body)
        assert (response.status_code, expected_text in response.json()["detail"]) == (status, True), (
            path,
            response.text,
        )


def test_commands_print_tables_json_and_csv(fleet):
    table = fleet.run_cli("alerts", "--state", "active", "--since", "2h").stdout
    assert re.search(r"lost +active .* input_lost", table)
    assert "mended" not in table
    assert json.loads(fleet.run_cli("alerts", "--json").stdout) == fleet.get_items("/alerts")
    assert json.loads(fleet.run_cli("devices", "--json").stdout) == fleet.get_items("/devices")
    assert re.search(r"-back +tp4056 +idle +3.80 .* input_reversed", fleet.run_cli("devices").stdout)
    assert re.match(r"device +chip +phase +V +mA +% +health +left +heard +faults", fleet.run_cli("devices").stdout)
    assert re.search(r"fault +input_reversed +2", fleet.run_cli("alerts", "--counts").stdout)
    assert fleet.run_cli("alerts", "--search", "none").stdout == "No alerts match.\n"
    assert (
        fleet.run_cli("alerts", "--csv").stdout.splitlines()
        == fleet.http.get("/api/v1/alerts/export").text.splitlines()
    )


def test_alert_export_is_complete_and_escapes_formulas(fleet):
    assert fleet.get("/alerts/export", format="json") == fleet.get_items("/alerts")
    assert fleet.get("/alerts/export", format="json", q="none") == []
    text = fleet.http.get("/api/v1/alerts/export?state=active").content.decode("utf-8-sig")
    assert [row["device"] for row in csv.DictReader(io.StringIO(text))] == ["lost", "'-back"]


def test_documented_sql_returns_rows(fleet, db):
    statements = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/reference/database.md").read_text(), re.DOTALL)
    assert len(statements) >= 4
    for statement in statements:
        assert run_sql(db, statement.replace("'shed'", "'lost'")), statement


def test_deleting_a_device_removes_its_rows_and_retained_topics(fleet, mqtt, db):
    fleet.call("DELETE", "/devices/-back")
    for table in ("samples", "events", "alerts", "twins", "boards", "device_tags"):
        assert run_sql(db, f"SELECT count(*) FROM {table} WHERE device = '-back'") == [(0,)]
    assert (fleet.get("/fleet")["devices"], fleet.get("/fleet")["samples"]) == (3, 85)
    assert fleet.get("/alerts/counts")["fault"] == {"input_lost": 1, "input_reversed": 1}
    for topic in ("state", "alerts/input_reversed"):
        wait_until(lambda topic=topic: mqtt.get_payloads(f"twins/-back/{topic}")[-1:] == [None])
    Charger(mqtt, "-back").send(CHARGING)
    fleet.wait_for_samples(105)
    assert fleet.get("/devices/-back")["faults"] == []


def test_board_layers_apply_in_precedence_order(serve, mqtt, db, tmp_path):
    boards = tmp_path / "boards.toml"
    boards.write_text('["*"]\nchip = "tp4100"\nr_prog = 1000\ncapacity_mah = 500\n[shed]\nsupply = "solar"\n')
    service = serve("--boards", boards, db=db)
    Charger(mqtt, "shed", charge_current=0.4, supply="mains", ntc=True).send(CHARGING)
    service.wait_for_samples(20)
    board = service.call("PUT", "/devices/shed/board", {"ntc": False, "tags": ["a"]})["board"]
    expected = {"chip": "tp4100", "r_prog": None, "charge_current": 0.4, "supply": "solar", "ntc": False}
    assert expected.items() <= board.items()
    assert service.get("/devices/shed/board")["operator"] == {"ntc": False, "tags": ["a"]}
    service.stop()
    boards.write_text('["*"]\nchip = "tb4016"\n')
    (device,) = service.start().get_items("/devices", chip="tb4016", tag="a")
    assert (device["board"]["supply"], device["board"]["capacity_mah"], device["phase"]) == ("mains", None, "cc")


def test_alert_state_and_history_survive_a_restart(serve, mqtt, db):
    service = serve(db=db)
    charger = Charger(mqtt, "shed").send(REVERSED)
    alert = wait_for_alert(service, "shed", state="active")["id"]
    assert "acknowledged" in service.run_cli("ack", alert, "--note", "[bold]on my way").stdout
    assert "shelved until" in service.run_cli("shelve", alert, "--for", "2h").stdout
    assert service.run_cli("note", alert, "plug swapped").returncode == 0
    service.kill()
    service.start()
    assert [item["id"] for item in service.get_items("/alerts", acknowledged=True, shelved=True)] == [alert]
    charger.send(CHARGING)
    wait_for_alert(service, "shed", state="cleared")
    charger.send(REVERSED)
    assert wait_for_alert(service, "shed", state="active", count=2, acknowledged=False, id=alert)["shelved_until"]
    assert service.call("POST", f"/alerts/{alert}/shelve", {"until": "now"})["shelved_until"] is None
    event_types = [
        event["type"].removeprefix("alert_") for event in service.get_items(f"/alerts/{alert}/history", limit=2)
    ]
    assert event_types == ["raised", "acknowledged", "shelved", "noted", "cleared", "raised", "shelved"]
    assert "[bold]on my way" in service.run_cli("history", alert).stdout


def test_null_note_is_treated_as_absent(service, mqtt):
    Charger(mqtt, "shed").send(REVERSED)
    alert = f"/alerts/{wait_for_alert(service, 'shed')['id']}"
    assert service.call("POST", f"{alert}/ack", {"note": None})["acknowledged"]
    assert service.call("POST", f"{alert}/shelve", {"until": "1h", "note": None})["shelved_until"]
    assert service.http.post(f"/api/v1{alert}/notes", json={"note": None}).status_code == 400


def test_deep_discharge_stays_active_until_acknowledged(service, mqtt):
    charger = Charger(mqtt, "shed").send(FLAT)
    for millivolts in range(2200, 3800, 100):
        charger.send(CHARGING | {"v_bat": millivolts / 1000, "v_prog": 1.0 if millivolts > 2900 else 0.1}, 2)
    service.wait_for_samples(52)
    alert = wait_for_alert(service, "shed", fault="battery_deep_discharge", state="active")
    assert service.http.post(f"/api/v1/alerts/{alert['id']}/ack").json()["state"] == "cleared"


def test_stream_resumes_after_last_event_id(service, mqtt):
    Charger(mqtt, "shed").send(REVERSED)
    wait_for_alert(service, "shed")
    first_event, second_event = service.get_items("/devices/shed/events")
    with service.http.stream("GET", "/api/v1/stream", headers={"Last-Event-ID": str(first_event["id"])}) as stream:
        assert stream.headers["content-type"].startswith("text/event-stream")
        assert json.loads(next(line for line in stream.iter_lines() if line.startswith("data: "))[6:]) == second_event


@pytest.mark.parametrize("source", ["--url", "--broker", "no twin topics"])
def test_watch_follows_events_live(service, mosquitto, mqtt, source):
    flags, settings = {
        "--url": (["--url", service.url], {}),
        "--broker": (["--broker", mosquitto.url], {}),
        "no twin topics": ([], {"broker": mosquitto.url, "twin_broker": "none", "http": f"127.0.0.1:{service.port}"}),
    }[source]
    command = [*COMMAND, "watch", "--alerts", *flags]
    with subprocess.Popen(
        command, env=build_environment(**settings), text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        try:
            assert "Watching" in process.stderr.readline()
            Charger(mqtt, "shed").send(REVERSED)
            assert re.search(r"shed +critical +input_reversed", process.stdout.readline())
        finally:
            process.kill()


def test_watch_reports_a_lost_broker_connection(mosquitto):
    command = [*COMMAND, "watch", "--broker", mosquitto.url]
    with subprocess.Popen(command, env=build_environment(), text=True, stderr=subprocess.PIPE) as process:
        try:
            assert "Watching" in process.stderr.readline()
            mosquitto.stop()
            mosquitto.start()
            assert "Lost the broker" in process.stderr.readline()
            assert "Watching" in process.stderr.readline()
        finally:
            process.kill()


def test_openapi_paths_and_metrics_are_documented(service, mqtt):
    paths = service.http.get("/openapi.json").json()["paths"]
    manual = (ROOT / "docs/reference/http.md").read_text()
    for path in paths:
        assert re.sub(r"\{\w+\}", "{id}", path.removeprefix("/api/v1")) in manual
    assert {"name": "state", "in": "query"}.items() <= next(
        parameter for parameter in paths["/api/v1/alerts"]["get"]["parameters"] if parameter["name"] == "state"
    ).items()
    for asset in re.findall(r'(?:src|href)="(docs/[^"]+)"', service.http.get("/docs").text):
        assert service.get_status(f"/{asset}") == 200
    Charger(mqtt, "shed").send(REVERSED)
    mqtt.publish("chargers/shed/telemetry", "{")
    wait_until(lambda: "chargetwin_messages_total 2.0" in service.http.get("/metrics").text)
    metrics = service.http.get("/metrics").text
    for line in ('alerts_active{fault="input_reversed"} 1.0', "samples_total 20.0", "rejected_total 1.0", "ready 1.0"):
        assert f"chargetwin_{line}" in metrics
    operations_manual = (ROOT / "docs/reference/monitoring.md").read_text()
    for name in re.findall(r"# TYPE (chargetwin_\w+)", metrics):
        assert name.endswith("_created") or name in operations_manual
