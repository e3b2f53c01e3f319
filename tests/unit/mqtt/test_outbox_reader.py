"""Outbox messages are read until their result is recorded, and are then deleted."""

from contextlib import closing

from service.mqtt.outbox_reader import OutboxReader
from service.store import outbox
from service.store.database import Database
from service.store.migrate import open_database
from service.store.outbox_queues import MQTT_QUEUE


async def test_next_read_deletes_accepted_messages_and_returns_the_rest(tmp_path):
    with closing(Database(str(tmp_path / "test.db"))) as database:
        await open_database(database)
        await database.write(outbox.enqueue_messages, [outbox.OutboxMessage(MQTT_QUEUE, topic, b"") for topic in "abc"])
        reader = OutboxReader(database)
        accepted, _ = await reader.read_messages(2)
        reader.record_result(accepted, "")
        assert [message.topic for message in await reader.read_messages(9)] == ["b", "c"]
        assert await database.read(outbox.get_queue_depths) == {MQTT_QUEUE: 2}
