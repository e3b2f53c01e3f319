"""No message is lost or stored twice when a worker, the broker or the database fails."""

import asyncio
import signal
import time

import psycopg
import pytest

from service.runtime import health
from tests.support.cluster.fleet_load import (
    assert_events_published_in_order,
    build_fleet_messages,
    load_history,
    publish_messages,
)
from tests.support.cluster.workers import IN_PROCESS, SHARD_COUNT, list_claimed_shards, run_worker
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger, wait_for_alert
from tests.support.servers import suspend_process, wait_until
from tests.support.service import run_sql

pytestmark = [pytest.mark.xdist_group("rabbitmq"), IN_PROCESS]


def test_events_match_single_process_after_worker_is_killed_under_load(cluster, service, connect):
    boards, reports = build_fleet_messages(400)
    killed_worker, survivor = cluster.start_balanced_workers()
    publish_messages(connect(), boards + reports)  # meanwhile each worker starts consuming from the other's queues
    service.wait_for_samples(len(reports), 120)

    mqtt, subscriber, split_index = cluster.connect(), cluster.connect("twins/#"), len(reports) * 3 // 4
    publish_messages(mqtt, boards + reports[:split_index])
    survivor.wait_for_samples(len(reports) // 5)
    killed_worker.kill()
    publish_messages(mqtt, reports[split_index:])
    survivor.wait_for_samples(len(reports), 120)

    assert sorted(list_claimed_shards(survivor)) == [0, 1, 2, 3]
    assert run_sql(cluster.db, "SELECT count(*) FROM samples") == [(len(reports),)]
    assert load_history(survivor) == load_history(service)
    assert survivor.get("/alerts/counts") == service.get("/alerts/counts")
    assert len(service.get_items("/alerts")) > 10
    assert_events_published_in_order(cluster.db, subscriber)


def test_resumed_worker_cannot_overwrite_its_successor(cluster):
    frozen_worker, successor = cluster.start_with_standby()
    mqtt = cluster.connect("twins/+/alerts/+")
    shed, barn = Charger(mqtt, "shed").send(CHARGING), Charger(mqtt, "barn").send(CHARGING)
    frozen_worker.wait_for_samples(40)
    with psycopg.connect(cluster.db) as lock_connection:  # makes it freeze within a transaction, holding its locks
        lock_connection.execute("SELECT FROM shards FOR UPDATE")
        shed.send(REVERSED)
        wait_until(lambda: run_sql(cluster.db, "SELECT pid FROM pg_locks WHERE NOT granted"))
        suspend_process(frozen_worker.process)
    barn.send(REVERSED)  # stays unread in the frozen worker's socket

    successor.wait_for_samples(80, 90)
    wait_until(
        lambda: mqtt.get_payloads("twins/shed/alerts/input_reversed"), description="the successor to send the outbox"
    )
    successor.call("DELETE", "/devices/barn")
    shed.send(CHARGING)
    wait_for_alert(successor, "shed", state="cleared")
    assert "Ended a transaction" in successor.log
    events, state = successor.get_items("/devices/shed/events"), successor.get("/devices/shed")

    frozen_worker.process.send_signal(signal.SIGCONT)
    wait_until(
        lambda: frozen_worker.log.count("Ready at") == 2 and frozen_worker.is_ready(), description="it to join again"
    )
    assert (successor.get_items("/devices/shed/events"), successor.get("/devices/shed")) == (events, state)
    assert list(cluster.get_device_shards()) == ["shed"]

    assert successor.stop() == 0
    shed.send(REVERSED)
    wait_for_alert(frozen_worker, "shed", state="active", count=2)  # uses the stored twin, not its stale copy


def test_worker_with_stale_claim_commits_nothing(cluster):
    worker = cluster.start_worker(twin_broker="none")  # otherwise the publisher would detect the later claim first
    shed = Charger(cluster.connect(), "shed").send(CHARGING)
    worker.wait_for_samples(20)
    shard = cluster.get_device_shards()["shed"]
    with psycopg.connect(cluster.db) as successor:
        successor.execute("UPDATE shards SET epoch = epoch + 1 WHERE id = %s", [shard])
        shed.send(REVERSED)
        wait_until(lambda: run_sql(cluster.db, "SELECT pid FROM pg_locks WHERE NOT granted"))
    wait_for_alert(worker, "shed", count=1)
    assert f"Shard {shard} was claimed anew" in worker.log
    assert list_claimed_shards(worker).count(shard) == 2
    wait_until(lambda: "chargetwin_samples_total 40.0" in worker.http.get("/metrics").text)


def test_accepted_messages_survive_broker_crash(cluster):
    worker, mqtt = cluster.start_worker(), cluster.connect()
    chargers = [Charger(mqtt, f"unit-{index}").send(CHARGING) for index in range(12)]
    worker.wait_for_samples(240)
    shards = cluster.get_device_shards()
    time.sleep(3)  # RabbitMQ persists new queues after a delay, which cannot be observed
    try:
        with psycopg.connect(cluster.db) as lock_connection:  # keeps the next messages only in the broker
            lock_connection.execute("LOCK samples IN SHARE MODE")
            for charger in chargers:
                charger.send(REVERSED)
            cluster.rabbit.kill()
            wait_until(lambda: "Lost RabbitMQ" in worker.http.get("/readyz").text)
            lock_connection.execute("SELECT pg_terminate_backend(pid) FROM pg_locks WHERE NOT granted")
        response = worker.http.delete("/api/v1/devices/unit-0")
        assert (response.status_code, "Lost RabbitMQ" in response.text) == (503, True)
        assert worker.get("/fleet")["samples"] == 240
    finally:
        cluster.rabbit.kill()
        cluster.rabbit.start()
    worker.wait_for_samples(480)
    wait_until(worker.is_ready)
    mqtt = cluster.connect()
    for charger in chargers:
        charger.mqtt = mqtt
        charger.send(CHARGING)
    for charger in chargers:
        wait_for_alert(worker, charger.id, fault="input_reversed", state="cleared", count=1)
    assert cluster.get_device_shards() == shards


def test_messages_stay_queued_during_database_outage(cluster, postgres):
    worker, mqtt = cluster.start_worker(), cluster.connect()
    known_charger = Charger(mqtt, "known").send(CHARGING)
    worker.wait_for_samples(20)
    postgres.stop()
    try:
        known_charger.send(REVERSED)
        Charger(mqtt, "new", name="New").send(REVERSED)
        wait_until(lambda: "Waiting for" in worker.log)
    finally:
        postgres.start()
    wait_until(worker.is_ready)
    for device in ("known", "new"):
        wait_for_alert(worker, device, fault="input_reversed")
    assert worker.get("/fleet")["samples"] == 60


async def test_shard_reports_blocked_relay_until_it_resumes(cluster, monkeypatch, caplog):
    caplog.set_level("INFO", "chargetwin")
    monkeypatch.setattr(health, "STALL_TIMEOUT_S", 0.3)
    mqtt = cluster.connect()
    async with run_worker(cluster.build_settings()) as worker:
        await asyncio.to_thread(wait_until, lambda: caplog.text.count("Took shard") == SHARD_COUNT)
        with psycopg.connect(cluster.db) as lock_connection:
            lock_connection.execute("LOCK boards_ahead IN EXCLUSIVE MODE")
            Charger(mqtt, "shed", name="Shed").send(CHARGING)
            await asyncio.to_thread(wait_until, lambda: "the relay" in str(worker.health.problems))
        await asyncio.to_thread(wait_until, lambda: run_sql(cluster.db, "SELECT 1 FROM samples"))
        await asyncio.to_thread(wait_until, lambda: not worker.health.problems)
