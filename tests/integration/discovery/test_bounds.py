"""Discovery's memory limits and deduplication under a high message rate."""

import asyncio

from service.discovery.handover import SubscriptionHandover
from service.discovery.near_misses import build_filters, find_near_miss
from service.discovery.source_registry import MAX_SOURCES_PER_KIND, SourceRegistry
from service.discovery.sources import ObservedMessage
from service.mqtt.client.broker import Broker
from service.mqtt.discovery_subscriber import DiscoverySubscriber
from service.runtime.settings import Settings
from service.runtime.tasks import run_in_background
from tests.support.messages.decoding import NOW, encode_payload


def record_message(registry, topic, payload):
    return registry.record_message(ObservedMessage(topic, encode_payload(payload), NOW, 0.0, retained=False))


def test_flood_of_other_senders_evicts_no_cell_or_near_miss():
    registry = SourceRegistry(Settings(), keep_all_topics=True)
    record_message(registry, "pico/Vsys", "3.9")
    record_message(registry, "chargers/shed", {"v_bat": 3.9})
    for index in range(2 * MAX_SOURCES_PER_KIND):
        record_message(registry, f"lamp{index}/brightness", "7")
    assert [source.kind for source in registry] == ["near_miss", "possible_cell", *["other"] * MAX_SOURCES_PER_KIND]
    assert registry.dropped_count == MAX_SOURCES_PER_KIND


def test_source_size_is_bounded_and_its_cell_is_still_found():
    registry = SourceRegistry(Settings(), keep_all_topics=True)
    for index in range(300):
        record_message(registry, f"hub/reading{index}", "1")
        record_message(registry, "hub/state", {f"key{index}": "x" * 1000})
    record_message(registry, "hub/camera", b"\xff" * 1_000_000)
    (source,) = record_message(registry, "hub/vbat", "3.9")
    assert len(source.values) <= 128
    assert sum(len(message.payload) for message in source.latest_messages.values()) <= 32 * 1024
    assert source.classification.uncertainty == ""


def test_handover_accepts_only_the_first_of_two_copies():
    handover = SubscriptionHandover()
    handover.add_topics(["t"])
    assert handover.accept_discovery_message("t", b"3.9", 0, is_requested=False)
    handover.update_topics({"t"}, {"t"}, 1)
    discovery_first = [
        handover.accept_discovery_message("t", b"3.9", 1, is_requested=True),
        handover.accept_session_message("t", b"3.9"),
    ]
    session_first = [
        handover.accept_session_message("t", b"3.9"),
        handover.accept_discovery_message("t", b"3.9", 2, is_requested=True),
    ]
    after_overlap = [
        handover.accept_discovery_message("t", b"3.9", 30, is_requested=True),
        handover.accept_session_message("t", b"3.9"),
    ]
    assert (discovery_first, session_first, after_overlap) == ([True, False], [True, False], [False, True])


def test_near_miss_suggests_the_intended_topic():
    misspelled_topics = [
        "chargers/a",
        "/chargers/a/telemetry",
        "Chargers/a/Telemetry",
        "chrgers/a/telemetry",
        "chargers/a/data",
    ]
    for topic in [*misspelled_topics, "home/chargers/a/telemetry", "chargers/a/telemetry/"]:
        assert find_near_miss(topic, "chargers").diagnostic.endswith("did you mean chargers/a/telemetry?"), topic
    assert find_near_miss("v1/devices/telemetry", "chargers") is find_near_miss("chargers/a/status", "chargers") is None


async def test_discovery_subscriber_narrows_filters_under_load_and_still_receives_typos(mosquitto, mqtt):
    received_topics = []

    def report_many_duplicates(messages):
        received_topics.extend(topic for topic, *_ in messages)
        return 100_000 * len(messages)

    subscribed = asyncio.Queue()
    subscriber = DiscoverySubscriber(
        Broker.parse(mosquitto.url, Settings()), "discovery", report_many_duplicates, *build_filters("chargers")
    )
    async with asyncio.timeout(60), run_in_background(subscriber.run_connection(lambda: subscribed.put_nowait(None))):
        await subscribed.get()
        mqtt.publish("chargers/first/status", "online")
        await subscribed.get()
        mqtt.publish("chargers/second/status", "online")
        mqtt.publish("chargers/third/telemetery", "{}")
        while len(received_topics) < 2:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    assert received_topics == ["chargers/first/status", "chargers/third/telemetery"]
