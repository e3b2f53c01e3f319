"""No message is lost in an upgrade from 0.3.0, or in a switch between a single process and a cluster."""

import asyncio

import aio_pika
import pytest

from service.cluster.topology import (
    DEAD_LETTER_QUEUE,
    LEGACY_RELAY_QUEUE,
    SHARD_EXCHANGE,
    format_shard_queue,
    has_queue,
)
from tests.support.cluster.fleet_load import assert_events_published_in_order
from tests.support.cluster.rabbitmq import DEPLOY_DIRECTORY
from tests.support.cluster.workers import SHARD_COUNT
from tests.support.scenarios.telemetry import CHARGING, REVERSED, UNPOWERED, Charger, wait_for_alert
from tests.support.servers import find_free_port, wait_until
from tests.support.service import run_sql

pytestmark = pytest.mark.xdist_group("rabbitmq")


async def declare_legacy_topology(amqp):
    arguments = {"x-queue-type": "quorum", "x-single-active-consumer": True, "x-delivery-limit": 1_000_000}
    async with await aio_pika.connect(amqp) as connection, connection.channel() as channel:
        hash_exchange = await channel.declare_exchange(SHARD_EXCHANGE, "x-consistent-hash", durable=True)
        for shard in range(SHARD_COUNT):
            await (await channel.declare_queue(format_shard_queue(shard), durable=True, arguments=arguments)).bind(
                hash_exchange, "1"
            )
        relay = await channel.declare_queue(LEGACY_RELAY_QUEUE, durable=True, arguments=arguments)
        for message_type in ("board", "status", "senml"):
            await relay.bind("amq.topic", f"chargers.#.{message_type}")
        await hash_exchange.bind("amq.topic", "chargers.#.telemetry")


async def is_queue_declared(amqp, queue):
    async with await aio_pika.connect(amqp) as connection:
        return await has_queue(connection, queue)


def test_messages_in_0_3_0_queues_are_stored_despite_undeliverable_topic(cluster):
    asyncio.run(declare_legacy_topology(cluster.rabbit.amqp))
    mqtt = cluster.connect()
    for message_type in ("board", "telemetry"):
        mqtt.publish(f"chargers/{'x' * 300}/{message_type}", "{}")
    chargers = [Charger(mqtt, f"unit-{index}", supply="mains").send(UNPOWERED) for index in range(12)]
    result = cluster.rabbit.run("sh", DEPLOY_DIRECTORY / "upgrade-queues.sh")
    assert result.returncode == 0, result.stderr

    worker, _ = cluster.start_two_workers()
    for charger in chargers:
        wait_for_alert(worker, charger.id, fault="input_lost")  # requires the board's `supply: mains`
    wait_until(lambda: len(worker.get_items("/rejected")) == 2)
    assert not asyncio.run(is_queue_declared(cluster.rabbit.amqp, LEGACY_RELAY_QUEUE))


async def publish_legacy_dead_letter(amqp):
    x_death = {"queue": LEGACY_RELAY_QUEUE, "exchange": "amq.topic", "routing-keys": ["chargers.shed.board"]}
    message = aio_pika.Message(b'{"supply": "mains"}', headers={"x-death": [x_death]})
    async with await aio_pika.connect(amqp) as connection, connection.channel() as channel:
        await channel.default_exchange.publish(message, DEAD_LETTER_QUEUE)


def test_board_dead_lettered_from_0_3_0_relay_is_applied(cluster):
    worker = cluster.start_worker()
    asyncio.run(publish_legacy_dead_letter(cluster.rabbit.amqp))
    wait_until(lambda: [device["board"]["supply"] for device in worker.get_items("/devices")] == ["mains"])


def test_outbox_survives_switch_between_single_process_and_cluster(cluster, serve, connect):
    unreachable_broker, mqtt = f"mqtt://127.0.0.1:{find_free_port()}", connect("twins/#")
    chargers = [Charger(mqtt, f"unit-{index}") for index in range(12)]

    def send_and_wait_for_alerts(service, device_client, readings, **expected):
        for charger in chargers:
            charger.mqtt = device_client
            charger.send(readings)
        for charger in chargers:
            wait_for_alert(service, charger.id, fault="input_reversed", **expected)

    standalone = serve(db=cluster.db, twin_broker=unreachable_broker, ready=False)
    wait_until(lambda: "Ready at" in standalone.log)
    send_and_wait_for_alerts(standalone, mqtt, REVERSED, state="active")
    standalone.kill()

    worker = cluster.start_worker(twin_broker=f"mqtt://127.0.0.1:{mqtt.client.port}")
    send_and_wait_for_alerts(worker, cluster.connect(), CHARGING, state="cleared", count=1)
    assert set(cluster.get_device_shards().values()) == set(range(SHARD_COUNT))
    assert_events_published_in_order(cluster.db, mqtt)

    worker.kill()
    worker = cluster.start_worker(twin_broker=unreachable_broker, ready=False)
    wait_until(lambda: "Ready at" in worker.log)
    send_and_wait_for_alerts(worker, cluster.connect(), REVERSED, state="active", count=2)
    worker.kill()
    assert len(run_sql(cluster.db, "SELECT DISTINCT lane FROM outbox")) == SHARD_COUNT

    standalone = serve(db=cluster.db)
    assert set(cluster.get_device_shards().values()) == {0}  # required for offline detection
    send_and_wait_for_alerts(standalone, mqtt, CHARGING, state="cleared", count=2)
    assert_events_published_in_order(cluster.db, mqtt)
