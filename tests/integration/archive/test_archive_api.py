"""The API returns the same data for archived samples as for unarchived ones."""

import time

from tests.support.history.expected import wait_for_revisions
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_chargetwin, run_sql

AGE_SAMPLES_SQL = "UPDATE samples SET received = received - 31 * 86400"


def fetch_responses(service):
    alert = wait_for_alert(service, "shed", fault="input_reversed")
    return (
        service.get_items("/devices/shed/samples", limit=70),
        service.get_items("/devices/shed/samples", limit=70, order="desc", until=alert["ts"]),
        service.get("/devices/shed/chart"),
        service.get("/devices/shed/chart", points=30),
        service.http.get(f"/api/v1/alerts/{alert['id']}/samples").raise_for_status().text,
        service.get_items("/devices/shed/events"),
        service.get("/fleet")["samples"],
    )


def test_history_reads_and_revisions_include_archived_samples(serve, mqtt, db):
    service = serve(db=db)
    charger = Charger(mqtt, "shed").send(CHARGING, 100)
    gap_ts, charger.ts = charger.ts, charger.ts + 20 * 60
    charger.send(CHARGING, 60).send(REVERSED).send(CHARGING, 100)
    wait_for_alert(service, "shed", state="cleared")
    expected_responses = fetch_responses(service)
    service.stop()
    run_sql(db, AGE_SAMPLES_SQL)
    service.start()
    wait_until(lambda: run_sql(db, "SELECT count(*) FROM samples") == [(0,)])
    assert fetch_responses(service) == expected_responses

    assert service.call("POST", "/devices/shed/samples", [{"ts": gap_ts, "v_bat": 1.0}])["stored"] == 0
    charger.ts = gap_ts - 20 * 60
    charger.send(CHARGING)  # a redelivery
    service.call("POST", "/devices/shed/rediagnose")
    wait_for_revisions(db)
    assert fetch_responses(service) == expected_responses

    charger.send(REVERSED)  # late samples, within the archived range
    service.wait_for_samples(300)
    wait_for_revisions(db)
    assert (wait_for_alert(service, "shed")["count"], len(service.get_items("/devices/shed/samples"))) == (2, 300)
    service.call("PUT", "/devices/shed/board", {"v_cc_gain": 0.01})
    service.call("POST", "/devices/shed/rediagnose")
    wait_for_alert(service, "shed", fault="input_reversed", retracted=True)

    service.stop()
    service = serve(db=db, retention_days=30)
    wait_until(lambda: "archive_days is not set" in service.log)
    assert len(service.get_items("/devices/shed/samples")) == 300
    service.call("DELETE", "/devices/shed")
    assert (service.get("/fleet")["samples"], run_sql(db, "SELECT count(*) FROM archive")) == (0, [(0,)])


def test_archiving_resumes_after_kill(serve, mqtt, db):
    service, total_count = serve(db=db, archive_days=0), 40_000
    Charger(mqtt, "shed").send(CHARGING)
    service.wait_for_samples(20)
    service.stop()
    run_sql(
        db,
        f"""WITH RECURSIVE steps(n) AS (SELECT 21 UNION ALL SELECT n + 1 FROM steps WHERE n < {total_count})
        INSERT INTO samples (device, ts, v_bat, ts_from_arrival, received)
        SELECT 'shed', {time.time() // 1} - 86400 - n, n, false, {time.time()} FROM steps""",
    )
    run_sql(db, AGE_SAMPLES_SQL)
    run_sql(db, f"UPDATE shards SET samples = {total_count}")
    service.start(ready=False)
    wait_until(lambda: run_sql(db, "SELECT count(*) FROM archive") > [(0,)])
    service.kill()
    ((row_count, archived_count),) = run_sql(
        db, "SELECT (SELECT count(*) FROM samples), (SELECT sum(samples) FROM archive)"
    )
    assert (row_count > 0, row_count + archived_count) == (True, total_count)
    service.start()
    wait_until(lambda: run_sql(db, "SELECT count(*) FROM samples") == [(0,)])
    assert [sample["v_bat"] for sample in service.get_items("/devices/shed/samples")][:-20] == list(
        range(total_count, 20, -1)
    )
    assert service.get("/fleet")["samples"] == total_count


def test_archive_days_below_retention_days_is_rejected(tmp_path):
    limits = {"retention_days": 30, "archive_days": 29}
    result = run_chargetwin("serve", cwd=tmp_path, **limits, http="127.0.0.1:0", embedded_broker="127.0.0.1:0")
    assert (result.returncode, "cannot be shorter than retention_days" in result.stderr) == (2, True)
