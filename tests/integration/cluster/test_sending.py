"""A shard's publisher stops when its claim is stale, and waits for the common outbox queue."""

import asyncio
import contextlib

import pytest

from service.cluster.outbox_senders import PublisherFactory
from service.mqtt.client.broker import Broker
from service.runtime.health import Health
from service.runtime.metrics import Metrics
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background
from service.store import outbox
from service.store.database import Database
from service.store.migrate import open_database
from service.store.outbox import OutboxMessage
from service.store.shards import WriterFencedError, claim_shard
from tests.support.servers import find_free_port, wait_until

STATE_TOPIC = "twins/shed/state"


@pytest.fixture
async def database(postgres):
    with contextlib.closing(Database(postgres.create_database())) as database:
        await open_database(database)
        yield database


@pytest.fixture
def publisher_factory(mosquitto):
    """A factory for a broker with two nodes, of which one is unreachable."""
    brokers = [Broker.parse(url, Settings()) for url in (f"127.0.0.1:{find_free_port()}", mosquitto.url)]
    return PublisherFactory(brokers, "sender", Settings(), Health(), Metrics())


async def enqueue_states(database, *messages):
    await database.write(
        outbox.enqueue_messages, [OutboxMessage(queue, STATE_TOPIC, b"%d" % value, True) for queue, value in messages]
    )


async def wait_until_async(condition):
    await asyncio.to_thread(wait_until, condition)


async def test_shard_queue_waits_for_common_queue_and_supersedes_its_rejected_messages(
    database, publisher_factory, mqtt
):
    await enqueue_states(database, ("mqtt", 1), ("mqtt/3", 3))
    assert await database.read(outbox.get_queue_depths) == {"mqtt": 2}
    shard_publisher = publisher_factory.create_shard_publisher(database, await database.write(claim_shard, 3))
    async with run_in_background(shard_publisher.run()):
        await wait_until_async(lambda: mqtt.received)  # the `online` status
        await asyncio.sleep(0.3)
        async with run_in_background(publisher_factory.create_common_publisher(database).run()):
            await wait_until_async(lambda: len(mqtt.get_payloads(STATE_TOPIC)) == 2)
        await enqueue_states(database, ("mqtt-refused", 2), ("mqtt/3", 4))
        await shard_publisher.flush()
    await wait_until_async(lambda: len(mqtt.get_payloads(STATE_TOPIC)) == 3)
    assert (mqtt.get_payloads(STATE_TOPIC), await database.read(outbox.get_queue_depths)) == ([1, 3, 4], {})


async def test_fenced_publisher_sends_nothing_and_status_stays_online(database, publisher_factory, mqtt):
    claim = await database.write(claim_shard, 3)
    publisher_task = asyncio.create_task(publisher_factory.create_shard_publisher(database, claim).run())
    await wait_until_async(lambda: mqtt.received)
    later_claim = await database.write(claim_shard, 3)
    await enqueue_states(database, ("mqtt/3", 1))
    for attempt in (publisher_task, publisher_factory.create_shard_publisher(database, claim).run()):
        with pytest.raises(WriterFencedError):
            await attempt
    async with run_in_background(publisher_factory.create_shard_publisher(database, later_claim).run()):
        await wait_until_async(lambda: mqtt.get_payloads(STATE_TOPIC))
    mqtt.publish("twins/end", "end")
    await wait_until_async(lambda: mqtt.received[-1][1] == b"end")
    assert [body for _, body, _ in mqtt.received] == [b"online", b"online", b"1", b"end"]
