"""The host's clock is wrong or is stepped. libfaketime changes the time for the service's process only."""

import time
from itertools import pairwise
from pathlib import Path

import pytest

from tests.support.history.expected import parse_timestamp, read_stored_samples, wait_for_revisions
from tests.support.scenarios.telemetry import CHARGING, Charger
from tests.support.servers import skip_missing_program, wait_until
from tests.support.service import run_sql

YEAR = 365 * 86_400


@pytest.fixture
def set_clock_offset(tmp_path, monkeypatch, mosquitto, db):
    """A function that sets the offset in seconds of each service's wall clock from the true time."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None) or skip_missing_program("faketime")
    offset_file = tmp_path / "faketime"

    def write_offset(seconds):
        offset_file.with_suffix(".new").write_text(f"{seconds:+}\n")
        offset_file.with_suffix(".new").replace(offset_file)

    write_offset(0)
    for name, value in {
        "LD_PRELOAD": library,
        "FAKETIME_TIMESTAMP_FILE": offset_file,
        "FAKETIME_CACHE_DURATION": 1,
        "FAKETIME_DONT_FAKE_MONOTONIC": 1,
        "FAKETIME_FORCE_MONOTONIC_FIX": 0,
    }.items():
        monkeypatch.setenv(name, str(value))
    return write_offset


def get_warnings(service):
    return service.http.get("/readyz").json()["warnings"]


def send_reports(mqtt, service, count, first_index=0):
    """Send `count` reports each from a device with a clock and one without, and wait for each pair to be stored."""
    initial_count = service.get("/fleet")["samples"]
    for index in range(first_index, first_index + count):
        reading = CHARGING | {"v_bat": 3.8 + index / 1000}
        mqtt.publish("chargers/timed/telemetry", reading | {"ts": time.time()})
        mqtt.publish("chargers/untimed/telemetry", reading)
        service.wait_for_samples(initial_count + 2 * (index - first_index + 1))


def assert_in_order(db, count):
    for device in ("timed", "untimed"):
        samples = read_stored_samples(db, device)
        assert [sample.v_bat for sample in samples] == [3.8 + index / 1000 for index in range(count)]
        assert all(0 < later.ts - earlier.ts < 300 for earlier, later in pairwise(samples))


def test_backward_clock_step_loses_no_sample_and_is_reported(set_clock_offset, serve, db, mqtt):
    service = serve(db=db)
    send_reports(mqtt, service, 5)
    set_clock_offset(-5 * 3600)
    assert "jumped back by 5" in wait_until(lambda: get_warnings(service).get("clock"))
    send_reports(mqtt, service, 10, 5)
    wait_for_revisions(db)
    assert_in_order(db, 15)
    assert not any(sample.ts_from_arrival for sample in read_stored_samples(db, "timed"))
    assert "ahead of the service's" in service.get("/devices/timed")["warnings"][0]
    assert not service.get_items("/rejected")


@pytest.mark.parametrize("with_restart", [False, True])
def test_temporary_forward_clock_step_prunes_nothing_and_its_timestamps_are_corrected(
    set_clock_offset, serve, db, mqtt, with_restart
):
    service = serve(db=db)
    Charger(mqtt, "old").send(CHARGING, 50)
    service.wait_for_samples(50)
    send_reports(mqtt, service, 5)
    set_clock_offset(YEAR)
    wait_until(lambda: get_warnings(service))
    service.stop()
    service.start()  # retention runs at startup
    send_reports(mqtt, service, 5, 5)
    wait_until(lambda: run_sql(db, "SELECT doubted_s FROM host_clock") > [(0,)])
    assert parse_timestamp(service.get("/devices/untimed")["ts"]) > time.time() + YEAR - 600
    if with_restart:
        service.stop()
        set_clock_offset(0)
        service.start()
        wait_until(lambda: parse_timestamp(service.get("/devices/untimed")["ts"]) < time.time() + 300)
    else:
        set_clock_offset(0)
        wait_until(lambda: "back" in get_warnings(service).get("clock", ""))
    send_reports(mqtt, service, 5, 10)
    wait_for_revisions(db)
    assert_in_order(db, 15)
    assert parse_timestamp(service.get("/devices/untimed")["ts"]) == pytest.approx(time.time(), abs=300)
    assert len(read_stored_samples(db, "old")) == 50
    assert all(ts < time.time() + 300 for (ts,) in run_sql(db, "SELECT ts FROM events"))


def test_forward_clock_step_is_trusted_after_a_day(set_clock_offset, serve, db, mqtt):
    service = serve(db=db)
    Charger(mqtt, "old").send(CHARGING, 50)
    service.wait_for_samples(50)
    service.stop()
    set_clock_offset(YEAR)
    run_sql(db, "UPDATE host_clock SET doubted_s = 86400")
    service.start()
    wait_until(lambda: not read_stored_samples(db, "old"))


def test_note_and_offline_alert_are_shifted_back_with_the_samples(set_clock_offset, serve, db, mqtt):
    set_clock_offset(YEAR)
    service = serve(db=db)
    send_reports(mqtt, service, 3)
    service.stop()
    run_sql(db, "UPDATE twins SET patience = 0.1, deadline = 0.1 WHERE device = 'untimed'")
    service.start()
    (alert,) = wait_until(lambda: service.get_items("/alerts", device="untimed", fault="device_offline"))
    service.call("POST", f"/alerts/{alert['id']}/notes", {"note": "Checked the antenna."})
    assert parse_timestamp(alert["ts"]) > time.time() + YEAR - 600
    service.stop()
    set_clock_offset(0)
    service.start()
    wait_until(lambda: parse_timestamp(service.get("/devices/untimed")["ts"]) < time.time() + 300)
    wait_for_revisions(db)
    events = [event for event in service.get_items("/devices/untimed/events") if event.get("alert_id") == alert["id"]]
    assert [event["type"] for event in events] == ["alert_raised", "alert_noted"]
    (alert,) = service.get_items("/alerts", device="untimed", fault="device_offline")
    times = [alert["ts"], alert["since"], *(event["ts"] for event in events)]
    assert list(map(parse_timestamp, times)) == pytest.approx([time.time()] * 4, abs=300)
