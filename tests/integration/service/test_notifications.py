"""Notifications through Apprise to a local receiver, and Home Assistant's discovery."""

import json
import socket
import time

import jinja2
import msgspec
import pytest
import sqlalchemy

from schemas.board import Board
from schemas.events import AlertEvent
from schemas.sample import Sample
from service.ingest.batch_result import BatchResult
from service.notifications.notices import Notice, build_notice_rows
from service.runtime.settings import Route
from service.store.alert_projection import record_events
from service.store.tables import metadata
from tests.support.scenarios.telemetry import CHARGING, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.scenarios.twin import ScriptedDevice, send_frost_mornings
from tests.support.servers import find_free_port, wait_until
from tests.support.service import run_chargetwin
from twin.charger import Twin


def encode_routes(*urls):
    return json.dumps([{"url": url, "gather_seconds": 0.5} for url in urls])


def test_a_notification_is_retried_across_a_restart_and_sent_once(serve, mqtt, receiver, db):
    receiver.is_down = True
    service = serve(db=db, notify=encode_routes(receiver.url))
    charger = Charger(mqtt, "shed").send(REVERSED)
    wait_until(lambda: len(receiver.rejected) >= 2)
    service.kill()
    receiver.is_down = False
    service.start()
    wait_until(lambda: receiver.accepted)
    charger.send(CHARGING)
    wait_until(lambda: len(receiver.accepted) >= 2)
    assert [(message["title"], message["type"]) for message in receiver.accepted] == [
        ("shed: input_reversed (critical, confirmed)", "failure"),
        ("shed: input_reversed has cleared", "success"),
    ]
    assert "Could not notify" in service.log
    assert "hook-secret" not in service.log + service.http.get("/metrics").text


def test_unresponsive_endpoint_does_not_delay_other_routes_or_shutdown(serve, mqtt, receiver):
    with socket.create_server(("127.0.0.1", 0)) as unresponsive_socket:
        service = serve(
            notify=encode_routes(f"json://127.0.0.1:{unresponsive_socket.getsockname()[1]}/?rto=250", receiver.url)
        )
        for count, device in enumerate(("one", "two"), 1):
            Charger(mqtt, device).send(REVERSED)
            wait_until(lambda count=count: len(receiver.accepted) == count)
        assert mqtt.get_payloads("twins/two/alerts/input_reversed")
        assert service.stop() == 0


def test_site_outage_sends_one_summary(serve, mqtt, receiver):
    service = serve(notify=json.dumps([{"url": receiver.url, "gather_seconds": 4}]))
    for number in range(30):
        Charger(mqtt, f"pump-{number}", report_period=2, tags=["quarry"])
    for number in range(30):
        mqtt.publish(f"chargers/pump-{number}/telemetry", CHARGING)
        time.sleep(0.06)  # spreads the reports over one report period, as in a real fleet
    wait_until(lambda: receiver.accepted, 120)
    wait_until(lambda: 'lane="notify' not in service.http.get("/metrics").text)
    (message,) = receiver.accepted
    assert message["title"] == "30 devices: device_offline (warning)"
    assert "30 tagged quarry" in message["message"]


def build_notices(story, db):
    """Return the notices for the alert events of `story`, each recorded at its own timestamp."""
    engine = sqlalchemy.create_engine(db.replace("postgresql:", "postgresql+psycopg:"), json_serializer=encode_json)
    notices = []
    metadata.create_all(engine)
    for event in story.get_events(AlertEvent):
        with engine.begin() as connection:
            result = BatchResult(now=event.ts.timestamp(), states={"bench": story.state})
            result.entries = record_events(connection, [event], 24 * 3600)
        notices += [
            msgspec.json.decode(row.payload, type=Notice) for row in build_notice_rows([Route(url="json://x")], result)
        ]
    engine.dispose()
    return notices


def test_an_overheated_cell_escalates_the_thermistor_alert_that_suppresses_unsafe_temperature():
    readings = {"v_bat": 3.9, "v_prog": 0.0, "chrg": False, "stdby": False, "v_cc": 5.0, "v_temp": 1.0}
    twin = Twin("shed", Board(ntc=True))
    temperatures = [50] * 10 + [75] * 10
    samples = [
        Sample(ts=1_780_000_000 + 60 * index, t_bat=t_bat, **readings) for index, t_bat in enumerate(temperatures)
    ]
    events = [event for sample in samples for event in twin.observe(sample) if isinstance(event, AlertEvent)]
    assert [(event.fault, event.worsened) for event in events] == [
        ("ntc_out_of_range", False),
        ("ntc_out_of_range", True),
    ]


def test_a_danger_that_flaps_within_its_daily_occurrence_is_reported_once_a_day():
    twin, recurrence_days = Twin("shed", Board()), []
    for minute in range(3 * 1440):
        is_hot = 600 < minute % 1440 < 840 and minute // 4 % 2
        sample = Sample(ts=1_780_000_000 + 60 * minute, v_bat=3.8 + minute % 3 / 1000, t_bat=62 if is_hot else 57)
        recurrence_days += [minute // 1440 for event in twin.observe(sample) if getattr(event, "recurred", False)]
    assert recurrence_days == [1, 2]


def test_worsened_danger_is_notified_when_the_alert_is_already_critical(db):
    story = send_frost_mornings(ScriptedDevice(period=600, supply="solar"), [1] * 4).send_cc_phase(
        60, (3.9, 4.0), t_bat=80
    )
    assert [notice.notice_type for notice in build_notices(story, db)] == [
        "raised",
        "cleared",
        *["returned"] * 3,
        "worse",
    ]


@pytest.mark.parametrize("frost_flags", [[1] * 8, [1, 0, 1, 1, 0, 0, 1, 1]], ids=["daily", "with mild days"])
def test_a_danger_that_recurs_each_morning_is_one_alert_and_each_occurrence_is_notified(db, frost_flags):
    story = send_frost_mornings(ScriptedDevice(period=600, supply="solar"), [*frost_flags, 0, 0, 0, 0])
    notices = build_notices(story, db)
    assert [notice.notice_type for notice in notices] == ["raised", "cleared", *["returned"] * (sum(frost_flags) - 1)]
    assert "keeps coming back" in notices[-1].alert.message
    assert len({event.alert_id for event in story.get_events(AlertEvent)}) == 1
    assert story.active_faults == []


def encode_json(value):
    return msgspec.json.encode(value).decode()


def test_an_import_notifies_only_the_dangers_that_it_leaves_active(serve, receiver):
    service = serve(notify=encode_routes(receiver.url))
    histories = {"ended": [REVERSED, CHARGING], "warning": [CHARGING, UNPOWERED], "active": [CHARGING, REVERSED]}
    for device, (first, second) in histories.items():
        service.call("PUT", f"/devices/{device}/board", {"supply": "mains"})
        samples = [(first if index < 20 else second) | {"ts": 1_780_000_000 + 60 * index} for index in range(40)]
        assert service.call("POST", f"/devices/{device}/samples", samples) == {"received": 40, "stored": 40}
        assert service.call("POST", f"/devices/{device}/samples", samples)["stored"] == 0
        wait_for_alert(service, device, fault="input_lost" if device == "warning" else "input_reversed")
    assert wait_until(lambda: receiver.accepted)[0]["title"] == "active: input_reversed (critical, confirmed)"


def test_notify_test_command_sends_a_test_notification(receiver):
    result = run_chargetwin("notify-test", notify=f"{receiver.url} json://127.0.0.1:{find_free_port()}")
    assert [message["title"] for message in receiver.accepted] == ["chargetwin: test"]
    assert (result.stdout.count("Sent to"), result.stderr.count("Could not notify"), result.returncode) == (1, 1, 2)


def test_home_assistant_discovery_is_republished_on_restart_and_cleared_on_delete(serve, connect):
    service, mqtt = serve("--home-assistant"), connect("twins/#", "homeassistant/device/#")
    Charger(mqtt, "shed", name="Shed", r_prog=2400).send(CHARGING)
    Charger(mqtt, "a.b").send(REVERSED)
    topic = "homeassistant/device/chargetwin_shed/config"
    wait_until(lambda: mqtt.get_payloads("twins/a.b/state"))
    config = mqtt.get_payloads(topic)[-1]

    def render_template(template, state_topic=config["state_topic"]):
        return jinja2.Template(template, undefined=jinja2.StrictUndefined).render(
            value_json=mqtt.get_payloads(state_topic)[-1]
        )

    components = config["components"]
    assert (config["device"]["name"], config["origin"]["name"]) == ("Shed", "chargetwin")
    assert len({component["unique_id"] for component in components.values()}) == 7
    values = {name: render_template(component["value_template"]) for name, component in components.items()}
    assert (values["phase"], values["problem"]) == ("cc", "OFF")
    assert (float(values["voltage"]), float(values["current"])) == pytest.approx((3.8, 0.5), abs=0.03)
    assert 0 <= float(values["charge"]) <= 100
    assert (values["health"], values["time_to_empty"]) == ("None", "None")
    state = {"estimates": {"state_of_health": 91, "time_to_empty_s": 7200}}
    templates = (jinja2.Template(components[name]["value_template"]) for name in ("health", "time_to_empty"))
    assert [template.render(value_json=state) for template in templates] == ["91", "7200"]
    assert render_template(components["problem"]["value_template"], "twins/a.b/state") == "ON"
    assert render_template(components["phase"]["availability"][1]["value_template"]) == "online"
    assert all("." not in name for name, *_ in mqtt.received if name.startswith("homeassistant"))

    announcement_count = len(mqtt.get_payloads(topic))
    mqtt.publish("homeassistant/status", "online")
    wait_until(lambda: len(mqtt.get_payloads(topic)) > announcement_count)
    service.call("DELETE", "/devices/shed")
    wait_until(lambda: mqtt.get_payloads(topic)[-1] is None)
