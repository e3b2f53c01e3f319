"""Daily summaries, long charts, calibration, cell replacement and alert verdicts."""

import json
import random
import time

import pytest

from tests.support.history.expected import wait_for_revisions
from tests.support.scenarios.fleet import DAY, build_solar_samples
from tests.support.scenarios.telemetry import CHARGING, FLAT, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_chargetwin, run_sql


def build_daily_charge_samples(day_count):
    """Return samples for `day_count` days, each with six hours of charging at 0.5 A and eighteen of rest."""
    start = time.time() // DAY * DAY - day_count * DAY
    samples = []
    for index in range(144 * day_count):
        hour = index % 144 / 6
        volts = 3.6 + 0.06 * hour if hour < 6 else 3.9 - 0.3 * (hour - 6) / 18
        samples.append((CHARGING if hour < 6 else UNPOWERED) | {"ts": start + 600 * index, "v_bat": round(volts, 3)})
    return samples


def test_daily_summaries_ignore_arrival_order_and_survive_a_kill_and_sample_deletion(service, db, mqtt):
    samples = build_daily_charge_samples(5)
    for device in ("orderly", "late"):
        mqtt.publish(f"chargers/{device}/board", {"charge_current": 0.5})
    for index in range(0, 300, 5):
        mqtt.publish("chargers/orderly/telemetry", samples[index : index + 5])
    service.wait_for_samples(300)
    service.kill()
    service.start()
    mqtt.publish("chargers/orderly/telemetry", samples[300:])
    for batch in (samples[:100], samples[500:], samples[100:500]):
        mqtt.publish("chargers/late/telemetry", batch)
    service.wait_for_samples(2 * len(samples))
    wait_for_revisions(db)
    days = service.get_items("/devices/orderly/days", limit=2)
    assert (
        days
        == service.get_items("/devices/late/days")
        == service.get_items("/devices/late/days", order="desc", limit=2)[::-1]
    )
    assert len(days) == 5
    for day in days[1:]:
        assert day["hours"] == pytest.approx({"cc": 6, "idle": 18}, abs=0.2)
        assert day["charged_mah"] == pytest.approx(3000, rel=0.03)
        assert (day["v_min"], day["v_mean"], day["v_max"]) == pytest.approx((3.6, 3.76, 3.95), abs=0.01)
    run_sql(db, "DELETE FROM samples")
    assert service.get_items("/devices/late/days", until=days[3]["day"]) == days[:4]
    assert service.run_cli("days", "orderly", "late").stdout.count(days[1]["day"]) == 2
    assert len(json.loads(service.run_cli("cycles", "orderly", "--json").stdout)) == 5


def test_downsampled_chart_keeps_spikes_and_gaps(service, db, mqtt):
    start, random_generator = time.time() // 60 * 60 - 10 * DAY, random.Random(1)
    samples = [
        CHARGING | {"ts": start + 60 * index, "v_bat": 1.9 + random_generator.random() / 100} for index in range(9000)
    ]
    samples[1234] |= {"v_bat": 2.05, "t_bat": 31.0}
    del samples[5000:6500]
    mqtt.publish("chargers/shed/board", {"v_bat_gain": 2, "charge_current": 0.5})
    mqtt.publish("chargers/shed/telemetry", samples)
    service.wait_for_samples(len(samples))
    wait_for_revisions(db)  # the older samples of a large backlog are diagnosed in the background
    chart = service.get("/devices/shed/chart", since="11d", points=600)
    volts = chart["series"]["v_bat"]
    assert (300 < len(volts) <= 600, chart["ts"] == sorted(chart["ts"]), volts.count(None)) == (True, True, 1)
    assert (max(filter(None, volts)), max(filter(None, chart["series"]["t_bat"]))) == (4.1, 31)
    assert chart["ts"][volts.index(4.1)] == pytest.approx(start + 60 * 1234, abs=3600)
    assert (set(chart["series"]["chrg"]), set(chart["series"]["current"])) == ({1, None}, {0.5, None})
    assert [band["phase"] for band in chart["phases"]] == ["cc", "cc"]


def test_calibration_sets_the_gain_and_can_rediagnose(serve, mqtt):
    service = serve()
    Charger(mqtt, "shed", hours_ago=0.35).send({"v_bat": 2.0})
    Charger(mqtt, "gone", hours_ago=9).send({"v_bat": 4.0})
    wait_for_alert(service, "shed", fault="battery_deep_discharge")
    assert "chargetwin rediagnose shed" in service.run_cli("measured", "shed", "4.0", "--force").stdout
    calibration = service.call("POST", "/devices/shed/calibration", {"v_bat": 4.17, "rediagnose": True})
    assert (calibration["read"], calibration["v_bat_gain"]) == pytest.approx((4.0, 4.17 / 2.001), abs=0.002)
    wait_for_alert(service, "shed", fault="battery_deep_discharge", retracted=True)
    assert service.get("/devices/shed")["readings"]["v_bat"] == pytest.approx(4.17, abs=0.005)
    assert "hours old" in service.run_cli("measured", "gone", "4.1").stderr


def post_calibration(service, device, v_bat, **options):
    return service.http.post(f"/api/v1/devices/{device}/calibration", json={"v_bat": v_bat, **options})


def test_implausible_or_stale_calibration_is_rejected(serve, mqtt):
    service = serve()
    charger = Charger(mqtt, "shed", hours_ago=0.4).send({"v_bat": 4.19})
    Charger(mqtt, "stale", hours_ago=70 / 60, report_period=3600).send({"v_bat": 4.19})
    service.wait_for_samples(40)
    result = service.run_cli("measured", "shed", "3.19")
    assert result.returncode == 2
    assert all(value in result.stderr for value in ("4.191 V", "3.190 V", "0.76115", "0.9405 to 1.06", "--force"))
    for force in (False, True):
        response = post_calibration(service, "stale", 4.15, force=force)
        assert (response.status_code, "50 minutes old" in response.json()["detail"]) == (400, True)
    assert [state["board"]["v_bat_gain"] for state in service.get_items("/devices")] == [1, 1]
    charger.send({"v_bat": 4.6}, 8)
    wait_for_alert(service, "shed", fault="battery_overvoltage")


def test_gain_limit_is_cumulative_and_follows_v_bat_error_and_force(service, mqtt):
    Charger(mqtt, "shed", hours_ago=0.35).send({"v_bat": 4.0})
    Charger(mqtt, "coarse", hours_ago=0.35, v_bat_gain=2, v_bat_error=0.5).send({"v_bat": 2.0})
    service.wait_for_samples(40)

    def get_statuses(device, *values):
        return [post_calibration(service, device, v_bat).status_code for v_bat in values]

    assert get_statuses("shed", 3.9, 3.8, 3.7, 4.2) == [200, 200, 409, 200]
    assert post_calibration(service, "shed", 3.5, force=True).status_code == 200
    assert get_statuses("shed", 3.4, 3.2) == [200, 409]
    assert get_statuses("coarse", 3.6, 3.55, 3.4) == [200, 200, 409]


def test_calibration_hides_an_overvoltage_only_with_force(serve, mqtt):
    service = serve()
    Charger(mqtt, "shed", hours_ago=0.35).send({"v_bat": 4.4})
    wait_for_alert(service, "shed", fault="battery_overvoltage")
    response = post_calibration(service, "shed", 4.2)
    assert (response.status_code, "would hide an overvoltage" in response.json()["detail"]) == (409, True)
    assert post_calibration(service, "shed", 4.35).status_code == 200  # still above the overvoltage limit
    assert post_calibration(service, "shed", 4.2, force=True).json()["v_bat_gain"] == pytest.approx(
        4.2 / 4.4, abs=0.001
    )


def test_cell_replacement_clears_wear_alerts_and_survives_rediagnosis(service, mqtt):
    charger = Charger(mqtt, "shed").send(FLAT)
    wait_for_alert(service, "shed", fault="battery_deep_discharge")
    assert service.run_cli("replaced", "shed").returncode == 0
    wait_for_alert(service, "shed", fault="battery_deep_discharge", state="cleared", verdict="fixed")
    charger.send(CHARGING, 40)
    service.wait_for_samples(60)
    events = service.get_items("/devices/shed/events")
    assert [event["message"] for event in events if event["type"] == "cell_replaced"] == [
        "An operator has replaced the cell."
    ]
    service.run_cli("rediagnose", "shed")
    assert service.get_items("/devices/shed/events") == events


def test_persistent_fault_is_raised_again_after_fixed_but_not_after_wrong(service, mqtt, tmp_path):
    chargers = {verdict: Charger(mqtt, verdict, supply="mains").send(UNPOWERED) for verdict in ("fixed", "wrong")}
    for verdict, charger in chargers.items():
        assert (
            service.run_cli(
                "close", wait_for_alert(service, verdict)["id"], f"--{verdict}", "--note", "seen"
            ).returncode
            == 0
        )
        closed = wait_for_alert(service, verdict, state="cleared", verdict=verdict)
        charger.send(UNPOWERED)
    service.wait_for_samples(80)
    assert [(alert["device"], alert["count"]) for alert in service.get_items("/alerts", state="active")] == [
        ("fixed", 1)
    ]
    assert service.get("/alerts/verdicts")["items"] == [{"fault": "input_lost", "fixed": 1, "wrong": 1}]
    assert "50 %" in service.run_cli("verdicts").stdout
    alerts = service.get_items("/alerts")
    service.run_cli("rediagnose", "--all")
    assert (service.get_items("/alerts"), service.get_items("/alerts", verdict="wrong")) == (alerts, [closed])


def test_danger_closed_as_wrong_is_raised_again(serve, mqtt):
    service = serve()
    charger = Charger(mqtt, "shed").send(REVERSED)
    assert "raised again" in service.run_cli("close", wait_for_alert(service, "shed")["id"], "--wrong").stdout
    charger.send(REVERSED)
    wait_for_alert(service, "shed", fault="input_reversed", state="active", verdict=None)


def test_latest_verdict_controls_suppression_after_restart_and_rediagnosis(service, db, mqtt):
    verdicts = {"unmuted": ("wrong", "fixed"), "muted": ("fixed", "wrong")}
    chargers = [Charger(mqtt, device, supply="mains").send(UNPOWERED) for device in verdicts]
    for device, sequence in verdicts.items():
        alert_id = wait_for_alert(service, device, fault="input_lost")["id"]
        for verdict in sequence:
            service.call("POST", f"/alerts/{alert_id}/close", {"verdict": verdict})
    service.kill()
    service.start()
    for charger in chargers:
        charger.send(UNPOWERED)
    service.wait_for_samples(80)
    alerts = service.get_items("/alerts")
    assert sorted((alert["device"], alert["state"], alert["verdict"]) for alert in alerts) == [
        ("muted", "cleared", "wrong"),
        ("unmuted", "active", None),
        ("unmuted", "cleared", "fixed"),
    ]
    service.run_cli("rediagnose", "--all")
    assert service.get_items("/alerts") == alerts
    (superseded,) = service.get_items("/alerts", verdict="fixed")
    service.call("POST", f"/alerts/{superseded['id']}/close", {"verdict": "wrong"})
    assert len(service.get_items("/alerts", state="active")) == 1


def test_shared_samples_are_anonymized_and_reproduce_the_alert(serve, mqtt, tmp_path):
    service = serve()
    board = {"name": "Mrs Secret", "site": "Secret St", "tags": ["secret"], "v_cc_gain": 2, "r_prog": 1200}
    Charger(mqtt, "secret-1", **board).send(CHARGING | {"v_cc": 2.5, "powered": 1}).send(REVERSED | {"v_cc": -2.5})
    alert = wait_for_alert(service, "secret-1", fault="input_reversed")
    service.call("POST", f"/alerts/{alert['id']}/close", {"verdict": "wrong", "note": "a secret note"})
    service.call("PATCH", "/boards", {"v_cc_gain": 1}, device="secret-1")
    output = service.run_cli("share", alert["id"], "--to", tmp_path / "case").stdout
    files = sorted((tmp_path / "case").iterdir())
    assert (len(files), "secret" in "".join(file.name + file.read_text() for file in files).lower()) == (2, False)
    command = output.strip().splitlines()[-1].split()
    replayed_events = [json.loads(line) for line in run_chargetwin(*command[1:], "--json").stdout.splitlines()]
    stored_events = service.get_items("/devices/secret-1/events", type="phase_changed,alert_raised")
    assert [
        (event["ts"], event.get("message"), event.get("phase"))
        for event in replayed_events
        if event["type"] != "cycle_finished"
    ] == [(event["ts"], event.get("message"), event.get("phase")) for event in stored_events]


def test_deleting_a_device_deletes_its_daily_summaries(serve, mqtt, tmp_path):
    service = serve(db=(db := f"sqlite:///{tmp_path}/test.db"))
    mqtt.publish("chargers/shed/telemetry", build_solar_samples(3, lambda day: 4.0))
    wait_until(lambda: run_sql(db, "SELECT day FROM days"))
    service.call("DELETE", "/devices/shed")
    assert [run_sql(db, f"SELECT * FROM {table}") for table in ("days", "checkpoints", "turns")] == [[], [], []]


def test_late_sample_keeps_the_summaries_of_pruned_days(serve, mqtt, tmp_path):
    service, samples = serve(db=(db := f"sqlite:///{tmp_path}/test.db")), build_solar_samples(20, lambda day: 3.9)
    mqtt.publish(
        "chargers/shed/telemetry",
        steady_samples := [sample | {"v_bat": 3.9 + index % 3 / 1000} for index, sample in enumerate(samples)],
    )
    service.wait_for_samples(len(steady_samples))
    days = service.get_items("/devices/shed/days")
    run_sql(db, "DELETE FROM samples WHERE ts < :ts", ts=steady_samples[17 * 48]["ts"])
    mqtt.publish("chargers/shed/telemetry", steady_samples[6 * 48] | {"ts": steady_samples[6 * 48]["ts"] + 60})
    service.wait_for_samples(len(steady_samples) + 1)
    wait_for_revisions(db)
    assert service.get_items("/devices/shed/days")[:17] == days[:17]


def test_buffered_samples_of_a_replaced_cell_raise_no_new_alert(service, db, mqtt):
    charger = Charger(mqtt, "shed", hours_ago=1).send(FLAT)
    original_alert = wait_for_alert(service, "shed", fault="battery_deep_discharge")
    service.call("POST", "/devices/shed/replacement")
    charger.send(FLAT)
    mqtt.publish("chargers/shed/telemetry", CHARGING | {"ts": time.time() + 1})
    service.wait_for_samples(41)
    wait_for_revisions(db)
    (alert,) = service.get_items("/alerts", fault="battery_deep_discharge", retracted=False)
    assert (alert["id"], alert["state"], alert["verdict"]) == (original_alert["id"], "cleared", "fixed")


def test_late_samples_preserve_verdicts_and_acknowledgements(service, db, mqtt):
    closed = Charger(mqtt, "closed").send(REVERSED).send(CHARGING, 40)
    first_alert = wait_for_alert(service, "closed", fault="input_reversed", state="cleared")
    for verdict in ("fixed", "wrong"):
        service.call("POST", f"/alerts/{first_alert['id']}/close", {"verdict": verdict})
    closed.send(REVERSED)
    Charger(mqtt, "joined", hours_ago=40).send(REVERSED).send(CHARGING, 40)
    Charger(mqtt, "joined", hours_ago=2).send(REVERSED)
    service.wait_for_samples(160)
    assert service.call("POST", "/alerts/ack", fault="input_reversed")["done"] == 2
    mqtt.publish("chargers/closed/telemetry", REVERSED | {"ts": closed.ts - 60 * 79 - 30})
    Charger(mqtt, "joined", hours_ago=20).send(REVERSED).send(CHARGING, 40)
    service.wait_for_samples(221)
    wait_for_revisions(db)
    alerts = service.get_items("/alerts", fault="input_reversed", retracted=False)
    assert sorted(
        (alert["device"], alert["state"], alert["acknowledged"], alert["verdict"], alert["count"]) for alert in alerts
    ) == [
        ("closed", "active", True, None, 1),
        ("closed", "cleared", False, "wrong", 1),
        ("joined", "active", True, None, 3),
    ]
