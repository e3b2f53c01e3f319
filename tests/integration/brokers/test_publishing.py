"""The outbox is published in order under each broker limit. Rejected messages are reported and kept."""

import asyncio
import contextlib
import dataclasses
import signal

import pytest

from service.mqtt.client.broker import Broker
from service.mqtt.publisher import OutboxPublisher
from service.mqtt.throttle import Throttle
from service.runtime.health import Health
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background
from service.store import outbox
from service.store.database import Database
from service.store.migrate import open_database
from service.store.outbox import OutboxMessage
from tests.support.broker_proxy import BrokerProxy
from tests.support.servers import Mosquitto, wait_until

EVENTS_TOPIC, STATE_TOPIC, DISCOVERY_TOPIC = "twins/shed/events", "twins/shed/state", "homeassistant/device/shed/config"


class PublisherHarness:
    def __init__(self, database):
        self.database, self.health = database, Health()

    async def enqueue_messages(self, topic, payloads, *, retain=False):
        await self.database.write(
            outbox.enqueue_messages,
            [OutboxMessage("mqtt", topic, str(payload).encode(), retain) for payload in payloads],
        )

    @contextlib.asynccontextmanager
    async def run_publisher(self, url, version="auto", rate=None, birth_handlers=None, **broker_options):
        broker = dataclasses.replace(Broker.parse(url, Settings(mqtt_version=version)), **broker_options)
        publisher = OutboxPublisher(
            broker, "publisher", "twins", self.database, self.health, rate, birth_handlers=birth_handlers
        )
        async with run_in_background(publisher.run()):
            yield

    async def wait_for_depths(self, depths):
        def read_depths():
            with self.database.engine.connect() as connection:
                return outbox.get_queue_depths(connection)

        await wait_until_async(lambda: read_depths() == depths)


async def wait_until_async(condition):
    return await asyncio.to_thread(wait_until, condition, 90)


@pytest.fixture
async def harness(tmp_path):
    with contextlib.closing(Database(str(tmp_path / "outbox.db"))) as database:
        await open_database(database)
        yield PublisherHarness(database)


async def test_in_flight_messages_stay_within_receive_maximum(harness, tmp_path, connect):
    with Mosquitto(tmp_path, "max_inflight_messages 10") as broker, BrokerProxy(broker, max_in_flight=10) as proxy:
        mqtt = connect(EVENTS_TOPIC, port=broker.port)
        await harness.enqueue_messages(EVENTS_TOPIC, range(1000))
        async with harness.run_publisher(proxy.url):
            await wait_until_async(lambda: len(mqtt.received) >= 1000)
            assert (proxy.violation_count, harness.health.warnings) == (0, {})
    assert mqtt.get_payloads(EVENTS_TOPIC) == list(range(1000))


@pytest.mark.parametrize(("over_limit_action", "version"), [("ignored", "3.1.1"), ("quota", "5"), ("disconnect", "5")])
async def test_rate_limit_is_learned_and_reported(harness, mosquitto, mqtt, caplog, over_limit_action, version):
    await harness.enqueue_messages(STATE_TOPIC, range(350), retain=True)
    with BrokerProxy(mosquitto, max_rate=100, over_limit_action=over_limit_action) as proxy:
        async with harness.run_publisher(proxy.url, version, ack_timeout_s=1.0):
            await harness.wait_for_depths({})
            await wait_until_async(lambda: not harness.health.warnings and mqtt.get_payloads(STATE_TOPIC)[-1:] == [349])
    assert proxy.violation_count
    assert set(mqtt.get_payloads(STATE_TOPIC)) == set(range(350))
    assert len(mqtt.get_payloads(STATE_TOPIC)) < 700
    assert "limits the publish rate" in caplog.text
    assert "refuses" not in caplog.text


async def test_configured_rate_is_never_exceeded(harness, mosquitto, mqtt):
    await harness.enqueue_messages(EVENTS_TOPIC, range(150))
    with BrokerProxy(mosquitto, max_rate=100) as proxy:
        async with harness.run_publisher(proxy.url, rate=60):
            await wait_until_async(lambda: len(mqtt.get_payloads(EVENTS_TOPIC)) >= 150)
    assert (proxy.violation_count, mqtt.get_payloads(EVENTS_TOPIC)) == (0, list(range(150)))


def test_learned_rate_expires_and_configured_rate_does_not():
    for max_rate, expected_rate in [(None, float("inf")), (500, 500)]:
        throttle = Throttle(max_rate)
        throttle.record_sent(100, now=0)
        throttle.reduce_rate(now=1)
        assert throttle.get_rate(1) == throttle.get_rate(30) == 80
        assert 80 < throttle.get_rate(50) < throttle.get_rate(1000) == expected_rate


async def test_acl_rejection_is_reported_blocks_nothing_and_is_retried(harness, tmp_path, connect):
    acl = tmp_path / "acl"
    acl.write_text("topic read #\ntopic write twins/+/state\n")
    with Mosquitto(tmp_path, f"acl_file {acl}") as broker:
        mqtt = connect("#", port=broker.port)
        await harness.enqueue_messages(DISCOVERY_TOPIC, range(3), retain=True)
        await harness.enqueue_messages(EVENTS_TOPIC, range(3))
        await harness.enqueue_messages(STATE_TOPIC, [1], retain=True)
        async with harness.run_publisher(broker.url):
            await harness.wait_for_depths({"mqtt-refused": 4})
            await wait_until_async(
                lambda: mqtt.get_payloads(STATE_TOPIC) and "publisher_refused" in harness.health.warnings
            )
            assert f"refuses {DISCOVERY_TOPIC} (not authorized)" in harness.health.warnings["publisher_refused"]
            assert "refuses twins/status (not authorized)" in harness.health.warnings["publisher_status"]
            assert not harness.health.problems
            acl.write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            await harness.wait_for_depths({})
            await wait_until_async(
                lambda: "publisher_refused" not in harness.health.warnings and len(mqtt.get_payloads(EVENTS_TOPIC)) == 3
            )
    assert (mqtt.get_payloads(DISCOVERY_TOPIC), sorted(mqtt.get_payloads(EVENTS_TOPIC))) == ([2], [0, 1, 2])


@pytest.mark.parametrize(
    ("limit", "version"), [("max_packet_size", "5"), ("max_packet_size", "3.1.1"), ("message_size_limit", "5")]
)
async def test_oversized_message_does_not_block_others(harness, tmp_path, connect, limit, version):
    with Mosquitto(tmp_path, f"{limit} 500") as broker:
        mqtt = connect(EVENTS_TOPIC, port=broker.port)
        await harness.enqueue_messages(DISCOVERY_TOPIC, ["x" * 1000], retain=True)
        await harness.enqueue_messages(EVENTS_TOPIC, range(50))
        async with harness.run_publisher(broker.url, version):
            await harness.wait_for_depths({"mqtt-refused": 1})
            await wait_until_async(
                lambda: (
                    len(set(mqtt.get_payloads(EVENTS_TOPIC))) == 50 and "publisher_refused" in harness.health.warnings
                )
            )
            assert f"refuses {DISCOVERY_TOPIC}" in harness.health.warnings["publisher_refused"]


async def test_message_that_causes_disconnection_is_deferred_until_restart(harness, mosquitto, connect):
    mqtt = connect("#")
    await harness.enqueue_messages(EVENTS_TOPIC, range(5))
    await harness.enqueue_messages(DISCOVERY_TOPIC, [1])
    await harness.enqueue_messages(EVENTS_TOPIC, range(5, 10))
    with BrokerProxy(mosquitto, forbidden_prefix="homeassistant/") as proxy:
        async with harness.run_publisher(proxy.url, "3.1.1"):
            await harness.wait_for_depths({"mqtt-refused": 1})
            await wait_until_async(lambda: set(mqtt.get_payloads(EVENTS_TOPIC)) == set(range(10)))
            assert "(connection closed)" in harness.health.warnings["publisher_refused"]
    async with harness.run_publisher(mosquitto.url):
        await wait_until_async(lambda: mqtt.get_payloads(DISCOVERY_TOPIC))


async def test_rejected_state_never_overwrites_newer_state(harness, tmp_path, connect):
    with Mosquitto(tmp_path, "max_packet_size 500") as broker:
        mqtt = connect(STATE_TOPIC, port=broker.port)
        await harness.enqueue_messages(STATE_TOPIC, ["1" * 1000, 2], retain=True)
        async with harness.run_publisher(broker.url):
            await harness.wait_for_depths({})
            await wait_until_async(lambda: mqtt.received and not harness.health.warnings)
    assert mqtt.get_payloads(STATE_TOPIC) == [2]


@pytest.mark.parametrize("version", ["auto", "3.1.1"])
@pytest.mark.parametrize(
    ("config", "missing_features"),
    [
        ("", []),
        ("retain_available false", ["retain"]),
        ("max_qos 0", ["qos"]),
        ("max_qos 0\nretain_available false", ["qos", "retain"]),
    ],
)
async def test_publisher_uses_best_supported_qos_and_retain_options(
    harness, tmp_path, connect, config, missing_features, version
):
    with Mosquitto(tmp_path, config) as broker:
        mqtt = connect("twins/#", port=broker.port)
        await harness.enqueue_messages(STATE_TOPIC, range(300), retain=True)
        async with harness.run_publisher(broker.url, version):
            await harness.wait_for_depths({})
            assert sorted(harness.health.warnings) == [f"publisher_{feature}" for feature in missing_features]
            assert not harness.health.problems
        await wait_until_async(lambda: mqtt.received and mqtt.received[-1][:2] == ("twins/status", b"offline"))
        assert mqtt.get_payloads(STATE_TOPIC) == list(range(300))
        if "retain" not in missing_features:
            late_subscriber = connect(STATE_TOPIC, port=broker.port)
            assert await wait_until_async(lambda: late_subscriber.get_payloads(STATE_TOPIC)) == [299]


async def test_denied_birth_topic_subscription_is_reported(harness, mosquitto):
    with BrokerProxy(mosquitto, denied_filter="homeassistant/status") as proxy:
        async with harness.run_publisher(proxy.url, birth_handlers={proxy.denied_filter: None}):
            assert "read homeassistant/status" in await wait_until_async(
                lambda: harness.health.warnings.get("publisher_topics")
            )
