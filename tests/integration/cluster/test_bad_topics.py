"""RabbitMQ accepts MQTT topics that it cannot deliver over AMQP."""

import asyncio

import aio_pika
import pytest

from service.cluster.topology import RoutingKeys, declare_topology, format_shard_queue
from tests.support.cluster.workers import SHARD_COUNT
from tests.support.raw_client import encode_packet
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import run_sql

pytestmark = pytest.mark.xdist_group("rabbitmq")


async def declare_queues(amqp):
    async with await aio_pika.connect(amqp) as connection:
        await declare_topology(connection, RoutingKeys("chargers"), SHARD_COUNT)


async def exhaust_delivery_limit(amqp, queue):
    """Consume without acknowledging until the messages are dead-lettered. Return the remaining message count."""
    async with await aio_pika.connect(amqp) as connection:
        for _ in range(21):
            async with connection.channel() as channel:
                delivered = asyncio.Queue()
                await (await channel.get_queue(queue)).consume(delivered.put)
                await delivered.get()
        async with connection.channel() as channel:
            return (await channel.declare_queue(queue, passive=True)).declaration_result.message_count


def test_undeliverable_topic_is_rejected_and_other_messages_stay_in_order(cluster):
    amqp, mqtt = cluster.rabbit.amqp, cluster.connect()
    asyncio.run(declare_queues(amqp))
    chargers = [Charger(mqtt, f"unit-{index}") for index in range(12)]

    def send_all(readings):
        for charger in chargers:
            for _ in range(2):
                charger.send(readings, 10)
            mqtt.publish(f"chargers/{charger.id}/board", {"name": str(charger.ts)})

    send_all(CHARGING)
    for message_type in ("telemetry", "board"):
        mqtt.publish(f"chargers/{'x' * 300}/{message_type}", "long")
        topic = b"chargers/caf\xe9/" + message_type.encode()  # paho's `publish` accepts only UTF-8, so write the packet
        mqtt.client.socket().sendall(
            encode_packet(0x32, len(topic).to_bytes(2) + topic + (60_000).to_bytes(2) + b"latin")
        )
    send_all(REVERSED)
    worker, _ = cluster.start_two_workers()

    for charger in chargers:
        wait_for_alert(worker, charger.id, fault="input_reversed")
        wait_until(lambda charger=charger: worker.get(f"/devices/{charger.id}")["board"]["name"] == str(charger.ts))
    wait_until(lambda: worker.get("/fleet")["rejected"] == 4)
    assert {
        (rejection["topic"], rejection["reason"], rejection["payload"]) for rejection in worker.get_items("/rejected")
    } == {
        (f"chargers/{'x' * 300}/telemetry", "The topic has 319 bytes, and a cluster takes at most 255.", "long"),
        (f"chargers/{'x' * 300}/board", "The topic has 315 bytes, and a cluster takes at most 255.", "long"),
        ("chargers/caf\\xe9/telemetry", "The topic is not UTF-8.", "latin"),
        ("chargers/caf\\xe9/board", "The topic is not UTF-8.", "latin"),
    }
    worker.wait_for_samples(480)
    stored = [ts for (ts,) in run_sql(cluster.db, "SELECT ts FROM samples ORDER BY device, received, ts")]
    assert stored == [ts for (ts,) in run_sql(cluster.db, "SELECT ts FROM samples ORDER BY device, ts")]
    assert "Lost RabbitMQ" not in worker.log


def test_valid_dead_lettered_message_is_stored(cluster):
    amqp, mqtt = cluster.rabbit.amqp, cluster.connect()
    asyncio.run(declare_queues(amqp))
    for index in range(24):
        Charger(mqtt, f"unit-{index}").send(CHARGING, 1)
    assert asyncio.run(exhaust_delivery_limit(amqp, format_shard_queue(0))) == 0
    cluster.start_worker().wait_for_samples(24)
