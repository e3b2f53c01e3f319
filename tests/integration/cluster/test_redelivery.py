"""RabbitMQ's redelivery of committed messages stores nothing twice, also without a `ts`."""

import asyncio

import pytest

from service.cluster.amqp import ChannelLostError, DeliveryBuffer
from tests.support.cluster.workers import run_worker
from tests.support.servers import wait_until
from tests.support.service import run_sql

pytestmark = pytest.mark.xdist_group("rabbitmq")
TOPIC = "chargers/shed/telemetry"


async def test_a_channel_lost_between_commit_and_acknowledgement_repeats_no_sample(cluster, monkeypatch):
    acknowledge, failures = DeliveryBuffer.acknowledge_through, []

    async def fail_once_after_a_sample(buffer, last_delivery):
        if not failures and any(b"v_bat" in delivery.body for delivery in buffer._unacknowledged):
            failures.append(last_delivery)
            raise ChannelLostError("the channel was closed")
        await acknowledge(buffer, last_delivery)

    def publish_samples():
        mqtt = cluster.connect()
        for _ in range(10):
            mqtt.publish(TOPIC, {"v_bat": 3.9}, wait=False)
        wait_until(lambda: failures)
        mqtt.publish(TOPIC, {"v_bat": 3.91})  # queued behind every redelivery
        wait_until(lambda: run_sql(cluster.db, "SELECT ts FROM samples WHERE v_bat > 3.9"), 60)

    monkeypatch.setattr(DeliveryBuffer, "acknowledge_through", fail_once_after_a_sample)
    async with run_worker(cluster.build_settings()):
        await asyncio.to_thread(publish_samples)
    assert run_sql(cluster.db, "SELECT count(*) FROM samples") == [(11,)]
