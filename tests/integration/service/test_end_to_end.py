"""Telemetry is published to a real broker, and the phases and alerts are read from topics, the API and SQL."""

import asyncio
import csv
import gzip
import json
from dataclasses import replace
from datetime import datetime

import aiomqtt
import msgspec
import pytest

from schemas.board import merge_boards
from simulator.scenarios import simulate
from simulator.wire import payload
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger, wait_for_alert
from tests.support.servers import find_free_port, wait_until
from tests.support.service import ROOT, run_sql
from twin.charger import Twin

CORE_FAULTS = ("ntc_out_of_range", "thermal_limit", "input_reversed", "premature_termination")
MEASURED_TRACES_DIRECTORY = ROOT.parent / "shared" / "traces" / "measured"
START_TS = 1_780_000_000


def simulate_trace(name, signals):
    return simulate(
        name, device=f"{name}-{signals}", seed=3, start=START_TS, chip="tp4056x", signals=signals, period=60
    )


def strip_ids(events):
    return [{key: value for key, value in event.items() if key not in ("id", "alert_id")} for event in events]


def replay_trace(trace):
    twin = Twin(trace.device, merge_boards(trace.board))
    return [json.loads(msgspec.json.encode(event)) for sample in trace.samples for event in twin.observe(sample)]


async def test_charge_cycle_and_core_faults_reach_topics_api_and_sql(serve, mosquitto, db):
    service = await asyncio.to_thread(serve, db=db)
    traces = [
        simulate_trace("full_cycle", "core"),
        *(simulate_trace(fault, signals) for fault in CORE_FAULTS for signals in ("core", "full")),
    ]
    published_events = {trace.device: [] for trace in traces}
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client, asyncio.timeout(90):
        await client.subscribe("twins/+/events", qos=1)
        for trace in traces:
            await client.publish(f"chargers/{trace.device}/board", json.dumps(trace.board), qos=1, retain=True)
            for sample in trace.samples:
                await client.publish(f"chargers/{trace.device}/telemetry", payload([sample]), qos=1)
        for _ in range(sum(len(replay_trace(trace)) for trace in traces)):
            event = json.loads((await anext(client.messages)).payload)
            published_events[event["device"]].append(event)
    service.wait_for_samples(sum(len(trace.samples) for trace in traces))

    cycle_events = published_events["full_cycle-core"]
    assert [event["phase"] for event in cycle_events if event["type"] == "phase_changed"][-3:] == ["cc", "cv", "done"]
    assert [event["ended"] for event in cycle_events if event["type"] == "cycle_finished"] == ["complete"]
    assert service.get_items("/alerts", device="full_cycle-core") == []
    assert [cycle["ended"] for cycle in service.get_items("/devices/full_cycle-core/cycles")] == ["complete"]
    for trace in traces:
        assert strip_ids(published_events[trace.device]) == replay_trace(trace)
        assert service.get_items(f"/devices/{trace.device}/events") == published_events[trace.device]
        assert run_sql(db, "SELECT count(*) FROM samples WHERE device = :d", d=trace.device) == [(len(trace.samples),)]
    for fault in CORE_FAULTS:
        alerts = (service.get_items("/alerts", device=f"{fault}-{signals}") for signals in ("core", "full"))
        (suspected,), (confirmed,) = (
            [alert for alert in device_alerts if alert["severity"] != "info"] for device_alerts in alerts
        )
        assert fault in suspected["candidates"]
        assert (confirmed["fault"], confirmed["confidence"]) == (fault, "confirmed")
        assert suspected["state"] == confirmed["state"] == "cleared"
        rows = run_sql(
            db, "SELECT fault, state FROM alerts WHERE device = :d AND severity != 'info'", d=f"{fault}-full"
        )
        assert rows == [(fault, "cleared")]


def test_alert_is_retained_while_active_and_emptied_when_cleared(service, mqtt, connect):
    charger = Charger(mqtt, "shed").send(REVERSED)
    wait_until(lambda: mqtt.get_payloads("twins/shed/state") and mqtt.get_payloads("twins/shed/state")[-1]["faults"])
    late_subscriber = connect("twins/#")
    wait_until(lambda: len(late_subscriber.received) == 3)
    assert late_subscriber.get_payloads("twins/shed/alerts/input_reversed")[0]["confidence"] == "confirmed"
    assert late_subscriber.get_payloads("twins/shed/state")[0]["phase"] == "idle"
    assert ("twins/status", b"online", True) in late_subscriber.received
    charger.send(CHARGING)
    wait_until(lambda: late_subscriber.get_payloads("twins/shed/alerts/input_reversed")[-1] is None)
    service.kill()
    wait_until(lambda: ("twins/status", b"offline", False) in late_subscriber.received)


def test_state_is_not_published_for_every_sample(service, mqtt):
    charger = Charger(mqtt, "shed").send(CHARGING, 5)
    wait_until(lambda: mqtt.get_payloads("twins/shed/state"))
    for sample_count in range(6, 16):
        charger.send(CHARGING, 1)
        service.wait_for_samples(sample_count)  # so that each sample is committed in its own batch
    assert len(mqtt.get_payloads("twins/shed/state")) == 1
    assert datetime.fromisoformat(service.get("/devices/shed")["ts"]).timestamp() == charger.ts


def test_last_will_sets_offline_state_without_an_alert(service, mqtt):
    Charger(mqtt, "shed").send(CHARGING)
    mqtt.publish("chargers/shed/status", "offline")
    wait_until(lambda: [state for state in mqtt.get_payloads("twins/shed/state") if not state["online"]])
    assert [device["id"] for device in service.get_items("/devices", online=False)] == ["shed"]
    assert service.get_items("/alerts") == []


def test_recreated_device_does_not_inherit_the_offline_deadline(service, mqtt):
    for device in ("remade", "silent"):
        Charger(mqtt, device, report_period=1).send(CHARGING, 1)
    service.wait_for_samples(2)
    service.call("DELETE", "/devices/remade")
    service.call("PUT", "/devices/remade/board", {"report_period": 1})
    alerts = wait_until(lambda: service.get_items("/alerts"), 60, "the device_offline alert")
    assert [(alert["device"], alert["fault"]) for alert in alerts] == [("silent", "device_offline")]


@pytest.mark.parametrize("stop_method", ["stop", "kill"])
def test_twins_resume_after_a_restart(serve, mqtt, db, stop_method):
    service, trace = serve(db=db), simulate_trace("thermal_limit", "core")
    midpoint_index = len(trace.samples) // 2
    mqtt.send(replace(trace, samples=trace.samples[:midpoint_index]), chunk_size=7)
    service.wait_for_samples(midpoint_index)
    assert getattr(service, stop_method)() in (0, None)
    mqtt.send(replace(trace, samples=trace.samples[midpoint_index:]), chunk_size=7)
    service.start().wait_for_samples(len(trace.samples))
    assert strip_ids(service.get_items(f"/devices/{trace.device}/events")) == replay_trace(trace)


def test_serve_runs_with_the_embedded_broker_and_sqlite(launch, connect, tmp_path):
    port = find_free_port()
    service = launch(embedded_broker=f"127.0.0.1:{port}")
    mqtt = connect("twins/#", port=port)
    Charger(mqtt, "shed").send(REVERSED)
    wait_until(lambda: mqtt.get_payloads("twins/shed/alerts/input_reversed"))
    assert (tmp_path / "chargetwin.db").exists()
    assert service.stop() == 0
    service.start()
    late_subscriber = connect("twins/#", port=port)
    wait_until(
        lambda: late_subscriber.get_payloads("twins/shed/alerts/input_reversed"),
        description="the alert to be retained again",
    )


def test_topic_prefixes_are_configurable(serve, connect):
    service, mqtt = serve(prefix="site/in", twin_prefix="site/out"), connect("site/out/#")
    mqtt.publish("site/in/shed/telemetry", CHARGING)
    assert wait_until(lambda: mqtt.get_payloads("site/out/shed/state"))[0]["phase"] == "cc"
    assert service.get("/devices/shed/samples")["items"][0]["ts_from_arrival"] is True


def test_twin_topics_can_be_disabled(serve, mqtt, tmp_path):
    service = serve(twin_broker="none")
    Charger(mqtt, "shed").send(REVERSED)
    wait_for_alert(service, "shed", fault="input_reversed")
    assert mqtt.received == []
    assert run_sql(str(tmp_path / "chargetwin.db"), "SELECT count(*) FROM outbox") == [(0,)]


@pytest.mark.skipif(not MEASURED_TRACES_DIRECTORY.exists(), reason="the measured traces are not in ../shared")
def test_measured_charges_have_the_expected_phases_and_no_fault(service, mqtt):
    boards, ground_truth = (
        json.loads((MEASURED_TRACES_DIRECTORY / name).read_text()) for name in ("boards.json", "truth.json")
    )
    device_ids = ("reefwing", "haluska", "imperial")
    with gzip.open(MEASURED_TRACES_DIRECTORY / "samples.csv.gz", "rt") as file:
        rows = [row for row in csv.DictReader(file) if row["device"] in device_ids]
    for device in device_ids:
        mqtt.publish(f"chargers/{device}/board", boards[device] | {"report_period": None})
    for row in rows:
        sample = {name: float(value) for name, value in row.items() if name != "device" and value}
        mqtt.publish(f"chargers/{row['device']}/telemetry", sample, wait=False)
    service.wait_for_samples(len({(row["device"], row["ts"]) for row in rows}), 120)
    assert [alert for alert in service.get_items("/alerts") if alert["fault"] != "device_offline"] == []
    for device in device_ids:
        changes = service.get_items(f"/devices/{device}/events", type="phase_changed")
        for start, end, phase in ground_truth[device]["phases"]:
            for fraction in (0.1, 0.5, 0.9):
                ts = start + fraction * (end - start)
                earlier_changes = [event for event in changes if datetime.fromisoformat(event["ts"]).timestamp() <= ts]
                assert earlier_changes[-1]["phase"] == phase, (device, ts)
