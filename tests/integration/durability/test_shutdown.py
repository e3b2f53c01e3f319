"""The service or the broker is stopped gracefully or killed."""

import asyncio
import random
import signal
import time
from contextlib import closing

import pytest

from service.mqtt.client.broker import Broker
from service.mqtt.publisher import OutboxPublisher
from service.runtime.health import Health
from service.runtime.settings import Settings
from service.store.database import Database
from service.store.migrate import open_database
from tests.support.fleet_load import (
    assert_all_published,
    block_writes,
    build_message_chunks,
    get_problems,
    get_sample_count,
    publish_messages,
    read_final_state,
)
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger, wait_for_alert
from tests.support.servers import suspend_process, wait_until
from tests.support.service import run_sql

KILL_COUNT = 6


def test_sigkill_at_random_times_loses_and_duplicates_no_message(serve, db, mqtt, expected_state):
    service, rng, interrupted_count = serve(db=db), random.Random(db[:6]), 0
    sent_count = 0
    for chunk in build_message_chunks(KILL_COUNT):
        # All messages of the part queue up, so that the kill interrupts work in progress.
        suspend_process(service.process)
        publish_messages(mqtt, chunk)
        service.process.send_signal(signal.SIGCONT)
        time.sleep(0.005 * 100 ** rng.random())  # 5 to 500 ms, so that some kills land on a machine of any speed
        service.kill()
        sent_count += sum(topic.endswith("/telemetry") for topic, _ in chunk)
        interrupted_count += run_sql(db, "SELECT count(*) FROM samples") < [(sent_count,)]
        service.start()
    assert interrupted_count
    assert read_final_state(service, db) == expected_state
    assert_all_published(mqtt, db)


def test_sigterm_during_a_batch_exits_cleanly_without_message_loss(serve, db, mqtt, expected_state):
    service = serve(db=db)
    first_chunk, last_chunk = build_message_chunks(2)
    with block_writes(db):
        publish_messages(mqtt, first_chunk)
        service.process.terminate()
        wait_until(lambda: "stopping" in get_problems(service).get("broker", ""))
    assert service.process.wait(60) == 0
    wait_until(
        lambda: mqtt.received and (b"offline" in [body for topic, body, _ in mqtt.received if topic == "twins/status"])
    )
    publish_messages(mqtt, last_chunk)
    assert read_final_state(service.start(), db) == expected_state
    assert_all_published(mqtt, db)


def test_graceful_stop_does_not_duplicate_samples_without_timestamps(serve, db, mqtt):
    service, count = serve(db=db), 6000
    with block_writes(db):
        publish_messages(
            mqtt, [(f"chargers/d{index % 20}/telemetry", CHARGING | {"t_amb": index / 1000}) for index in range(count)]
        )
        service.process.terminate()
        wait_until(lambda: "stopping" in get_problems(service).get("broker", ""))
    assert service.process.wait(60) == 0
    assert 0 < run_sql(db, "SELECT count(*) FROM samples")[0][0] < count
    service.start()
    wait_until(lambda: run_sql(db, "SELECT count(DISTINCT t_amb) FROM samples") == [(count,)])
    assert get_sample_count(service) == count


def test_broker_restart_loses_no_message(serve, db, mosquitto, connect, expected_state):
    service, mqtt = serve(db=db), connect()
    first_chunk, last_chunk = build_message_chunks(2)
    with block_writes(db):  # so that messages are in flight and queued when it stops
        publish_messages(mqtt, first_chunk)
        mosquitto.stop()
    wait_until(lambda: {"broker", "publisher"} <= get_problems(service).keys())
    wait_until(lambda: run_sql(db, "SELECT id FROM outbox"), description="messages to wait in the outbox")
    assert "the broker at" in service.log
    mosquitto.start()
    publish_messages(connect(), last_chunk)
    assert read_final_state(service, db) == expected_state
    wait_until(lambda: service.is_ready() and not run_sql(db, "SELECT id FROM outbox"))
    assert "Recovered: broker" in service.log


def test_retained_messages_are_republished_after_the_broker_loses_its_state(serve, db, mosquitto, connect):
    service = serve(db=db)
    Charger(connect(), "shed").send(REVERSED)
    wait_for_alert(service, "shed", fault="input_reversed")
    wait_until(lambda: not run_sql(db, "SELECT id FROM outbox"))
    mosquitto.process.kill()
    mosquitto.process.wait()
    mosquitto.start()
    mqtt = connect("twins/#")
    wait_until(lambda: mqtt.get_payloads("twins/shed/state") and mqtt.get_payloads("twins/shed/alerts/input_reversed"))


@pytest.mark.parametrize("stopped_server", ["broker", "database"])
def test_sigterm_stops_the_service_during_an_outage(serve, postgres, mosquitto, connect, stopped_server):
    service = serve(db=postgres.create_database())
    server = mosquitto if stopped_server == "broker" else postgres
    mqtt = connect()
    server.stop()
    try:
        mqtt.publish("chargers/shed/telemetry", CHARGING, wait=False)
        wait_until(lambda: stopped_server in get_problems(service))
        assert service.stop() == 0
    finally:
        server.start()


@pytest.mark.parametrize("loop_iterations", [0, 2, 4, 6])
async def test_publisher_can_be_cancelled_while_the_broker_disconnects(mosquitto, tmp_path, loop_iterations):
    with closing(Database(str(tmp_path / "outbox.db"))) as database:
        await open_database(database)
        publisher = OutboxPublisher(Broker.parse(mosquitto.url, Settings()), "publisher", "twins", database, Health())
        publisher_task = asyncio.create_task(publisher.run())
        await publisher.flush()
        mosquitto.stop()
        for _ in range(loop_iterations):
            await asyncio.sleep(0)
        publisher_task.cancel()
        await asyncio.wait([publisher_task], timeout=20)
        assert publisher_task.cancelled()
