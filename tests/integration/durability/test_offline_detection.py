"""A device's offline timeout counts only the time in which the service is listening, and continues across restarts."""

import time

import pytest

from service.runtime.settings import ServiceLimits
from tests.support.history.harness import PipelineHarness
from tests.support.scenarios.telemetry import CHARGING, wait_for_alert
from tests.support.service import run_sql

SILENT_DEVICE_ALERT = ("silent", "device_offline", "active")


def read_alerts(db):
    return run_sql(
        db, "SELECT device, fault, CASE WHEN cleared_at IS NULL THEN 'active' ELSE 'cleared' END FROM alerts"
    )


async def report_every_second(harness, device, duration_s):
    """Advance the clock by `duration_s`. The pipeline runs a tick after it commits each report."""
    for _ in range(duration_s):
        harness.advance_clock(1)
        harness.send(CHARGING, device=device)
        await harness.wait_for_commit()


@pytest.mark.parametrize("shutdown_method", ["stop", "kill"])
async def test_repeated_restarts_do_not_prevent_an_offline_alert(tmp_path, shutdown_method):
    """The offline timeout is 16 s, and the pipeline never runs for more than 8 s."""
    async with PipelineHarness(f"sqlite:///{tmp_path}/test.db") as harness:
        for device in ("silent", "reporting"):
            harness.send({"report_period": 4}, device=device, subtopic="board")
        await report_every_second(harness, "silent", 3)
        for _ in range(12):
            await report_every_second(harness, "reporting", 8)
            if read_alerts(harness.db):
                break
            await getattr(harness, shutdown_method)()
            await harness.start()
        assert read_alerts(harness.db) == [SILENT_DEVICE_ALERT]


async def test_service_downtime_does_not_count_towards_the_offline_timeout(db):
    """A report period of 1 s gives an offline timeout of 15 s."""
    async with PipelineHarness(db) as harness:
        for device in ("silent", "reporting"):
            harness.send({"report_period": 1}, device=device, subtopic="board")
            harness.send(CHARGING, device=device)
        await harness.kill()
        harness.advance_clock(3600)
        await harness.start()
        await report_every_second(harness, "reporting", 6)
        assert read_alerts(db) == []
        await report_every_second(harness, "reporting", 12)
        assert read_alerts(db) == [SILENT_DEVICE_ALERT]


def test_broker_outage_does_not_count_towards_the_offline_timeout(serve, tmp_path, mosquitto, connect):
    db, timeout_s = f"sqlite:///{tmp_path}/test.db", 4
    service, mqtt = serve(db=db), connect()
    for device in ("silent", "reporting"):
        mqtt.publish(f"chargers/{device}/telemetry", CHARGING)
    service.wait_for_samples(2)
    service.stop()
    run_sql(db, "UPDATE twins SET patience = :timeout_s", timeout_s=timeout_s)  # no board gives less than 15 s
    service.start()
    mosquitto.stop()
    time.sleep(timeout_s + 2)  # the outage must outlast the timeout
    assert not service.get_items("/alerts")
    mosquitto.start()
    connect().publish("chargers/reporting/telemetry", CHARGING)
    service.wait_for_samples(3)
    assert not service.get_items("/alerts")
    wait_for_alert(service, "silent", fault="device_offline", state="active")
    assert read_alerts(db) == [SILENT_DEVICE_ALERT]


async def test_full_fleet_is_reported_and_offline_devices_do_not_count_against_the_limit(tmp_path, caplog):
    db, boards_file = f"sqlite:///{tmp_path}/test.db", tmp_path / "boards.toml"
    boards_file.write_text('["*"]\nreport_period = 1\n[listed]\nreport_period = 600\n')
    async with PipelineHarness(db, limits=ServiceLimits(devices=3), boards=str(boards_file)) as harness:
        for device in ("boot-1", "boot-2", "boot-3", "real", "listed"):
            harness.send(CHARGING, device=device)
        await harness.wait_until(lambda: "fleet" in harness.health.warnings)
        warning = harness.health.warnings["fleet"]
        assert ("limits.devices" in warning, warning in caplog.text) == (True, True)

        await report_every_second(harness, "listed", 17)
        offline_alerts = sorted(alert for alert in read_alerts(db) if "device_offline" in alert)
        assert offline_alerts == [(f"boot-{number}", "device_offline", "active") for number in (1, 2, 3)]
        assert run_sql(db, "SELECT id FROM devices ORDER BY id") == [("boot-1",), ("boot-2",), ("boot-3",), ("listed",)]

        for device in ("real", "boot-1"):
            harness.send(CHARGING, device=device)
        await harness.wait_for_commit()
    sample_counts = dict(run_sql(db, "SELECT device, count(*) FROM samples GROUP BY device"))
    assert (sample_counts["real"], sample_counts["boot-1"]) == (1, 2)
    assert ("boot-1", "device_offline", "cleared") in read_alerts(db)
