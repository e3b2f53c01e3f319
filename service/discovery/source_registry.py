"""The bounded registry of observed senders. It does no I/O, and is used by both the service and `scan`."""

from collections.abc import Callable, Iterator
from typing import get_args

import msgspec

from schemas.discovery import SenderCategory
from schemas.errors import InputError
from schemas.sample import SIGNALS
from service.discovery.classification import analyze_names, classify_source
from service.discovery.near_misses import describe_unknown_keys, find_near_miss
from service.discovery.payload_values import MAX_PAYLOAD_BYTES, Leaf, extract_leaves, parse_payload
from service.discovery.sender_identity import SenderIdentity, identify_sender, slugify_device_id
from service.discovery.sensor_metadata import SensorMetadata, SensorMetadataCache
from service.discovery.sources import DiscoveredSource, ObservedMessage, SourceClassification, compute_source_id
from service.parsing.messages import senml
from service.parsing.messages.inputs import Telemetry
from service.parsing.messages.message import RoutedMessage
from service.parsing.messages.payload import is_empty
from service.parsing.values.fields import get_signals
from service.runtime.settings import Settings

# The limit is per kind, so that a flood of one kind cannot evict sources of another.
MAX_SOURCES_PER_KIND = 250
_MAX_TOPIC_CHARS = 300
_PRESENCE_PAYLOADS = ("online", "offline")
_NO_METADATA = SensorMetadata()
_UNREADABLE = SourceClassification(
    uncertainty=f"It is neither text nor JSON, or is over {MAX_PAYLOAD_BYTES // 1024} KiB."
)
_PLACEHOLDER_DOCUMENTS: tuple[object, ...] = ("", {})


class SourceRegistry:
    """Unless `keep_all_topics` is true, only near misses are kept from topics that are not subscribed.

    A source in `pinned` is not listed and cannot be evicted. `dropped_count` counts the evicted sources.
    """

    def __init__(
        self, settings: Settings, *, keep_all_topics: bool, is_adopted: Callable[[str], object] = lambda _: False
    ) -> None:
        self._settings, self._keeps_all_topics, self._is_adopted = settings, keep_all_topics, is_adopted
        self._metadata_cache = SensorMetadataCache(settings.home_assistant_prefix)
        self._sources_by_kind: dict[SenderCategory, dict[str, DiscoveredSource]] = {
            kind: {} for kind in get_args(SenderCategory)
        }
        self.pinned: dict[str, DiscoveredSource] = {}
        self.dropped_count = 0

    def __iter__(self) -> Iterator[DiscoveredSource]:
        """Iterate by kind, most important first, and within each kind from the newest source."""
        return (source for sources in self._sources_by_kind.values() for source in reversed(sources.values()))

    def get(self, source_id: str) -> DiscoveredSource | None:
        return next(
            (sources[source_id] for sources in (*self._sources_by_kind.values(), self.pinned) if source_id in sources),
            None,
        )

    def record_message(self, message: ObservedMessage) -> list[DiscoveredSource]:
        """Record `message`, and return the sources that it changed."""
        if len(message.topic) > _MAX_TOPIC_CHARS:
            self.dropped_count += 1
            return []
        if (announced_topics := self._metadata_cache.record_announcement(message.topic, message.payload)) is not None:
            return [source for topic in announced_topics for source in self._reprocess_topic(topic)]
        if is_empty(message.payload):
            return []
        document = parse_payload(message.payload)
        topic_typo = None if message.is_subscribed else find_near_miss(message.topic, self._settings.prefix)
        diagnostic = topic_typo.diagnostic if topic_typo else ""
        if not diagnostic and _is_ignorable(document):
            return []
        identity = self._identify_sender(message.topic, document)
        if topic_typo and topic_typo.device and not identity.match_fields:
            generic_topic = "/".join("+" if level == topic_typo.device else level for level in message.topic.split("/"))
            identity = msgspec.structs.replace(
                identity,
                candidate_ids=(slugify_device_id(topic_typo.device), *identity.candidate_ids),
                generic_topic=generic_topic,
            )
        senml_leaves = _extract_senml_leaves(message, self._settings)
        annotated_leaves = self._attach_metadata(
            message.topic, senml_leaves or _extract_body_leaves(identity, document)
        )
        has_native_field = any(leaf.path in SIGNALS for leaf, _ in annotated_leaves)
        if not (
            self._keeps_all_topics
            or diagnostic
            or has_native_field
            or message.is_subscribed
            or message.adopted_source_id
        ):
            return []
        source_id = message.adopted_source_id or compute_source_id(identity.sender_key)
        source = self.get(source_id) or DiscoveredSource(source_id, identity)
        if len(message.payload) > MAX_PAYLOAD_BYTES:
            message = msgspec.structs.replace(message, payload=message.payload[:1000] + b"...")
        source.record_message(message, identity, annotated_leaves)
        source.diagnostic = diagnostic or source.diagnostic
        if senml_leaves:
            source.senml_topics.add(message.topic)
        source.classification = _UNREADABLE if document is None and not source.values else classify_source(source)
        if source_id not in self.pinned:
            self.categorize_source(source)
        return [source]

    def pin_source(self, source: DiscoveredSource) -> None:
        self._sources_by_kind[source.kind].pop(source.id, None)
        self.pinned[source.id] = source

    def categorize_source(self, source: DiscoveredSource) -> None:
        """Unpin `source`, and list it under its current kind."""
        self.pinned.pop(source.id, None)
        self._insert_source(source, "adopted" if self._is_adopted(source.id) else _determine_kind(source))

    def record_board_message(self, message: ObservedMessage) -> list[DiscoveredSource]:
        """List the board's topic for as long as its latest message has an ignored key."""
        source = DiscoveredSource(compute_source_id(f"board {message.topic}"), identify_sender(message.topic, {}, ""))
        source.diagnostic = describe_unknown_keys(parse_payload(message.payload))
        if not source.diagnostic:
            self._sources_by_kind["board_key"].pop(source.id, None)
            return []
        source.record_message(message, source.identity, [])
        self._insert_source(source, "board_key")
        return [source]

    def _identify_sender(self, topic: str, document: object) -> SenderIdentity:
        identity = identify_sender(topic, document, self._settings.home_assistant_prefix)
        announced_devices = {
            (metadata.device, metadata.device_name)
            for metadata in self._metadata_cache.get_metadata(topic).values()
            if metadata.device
        }
        if len(announced_devices) != 1 or identity.dialect or identity.match_fields:
            return identity
        ((device_id, device_name),) = announced_devices
        return msgspec.structs.replace(
            identity,
            sender_key=f"announced {device_id}",
            candidate_ids=(slugify_device_id(device_name), slugify_device_id(device_id), *identity.candidate_ids),
        )

    def _attach_metadata(self, topic: str, payload_leaves: list[Leaf]) -> list[tuple[Leaf, SensorMetadata]]:
        metadata_by_path = self._metadata_cache.get_metadata(topic)
        annotated_leaves = [(leaf, metadata_by_path.get(leaf.path, _NO_METADATA)) for leaf in payload_leaves]
        return sorted(
            annotated_leaves, key=lambda pair: analyze_names(pair[0].names, pair[0].unit, pair[1]).field not in SIGNALS
        )

    def _reprocess_topic(self, topic: str) -> list[DiscoveredSource]:
        """Process the latest message on `topic` again, because a retained value often precedes its announcement."""
        for document in _PLACEHOLDER_DOCUMENTS:
            for identity in (
                identify_sender(topic, document, self._settings.home_assistant_prefix),
                self._identify_sender(topic, document),
            ):
                source = self.get(compute_source_id(identity.sender_key))
                if source and (message := source.latest_messages.get(topic)) and not message.adopted_source_id:
                    source.remove_topic(topic)
                    source.classification = classify_source(source)
                    if not source.latest_messages:
                        self._sources_by_kind[source.kind].pop(source.id, None)
                        self.pinned.pop(source.id, None)
                    return self.record_message(message)
        return []

    def _insert_source(self, source: DiscoveredSource, kind: SenderCategory) -> None:
        self._sources_by_kind[source.kind].pop(source.id, None)
        source.kind, sources = kind, self._sources_by_kind[kind]
        sources[source.id] = source
        if len(sources) > MAX_SOURCES_PER_KIND:
            del sources[next(iter(sources))]
            self.dropped_count += kind != "adopted"


def _determine_kind(source: DiscoveredSource) -> SenderCategory:
    if source.diagnostic:
        return "near_miss"
    if source.classification.is_possible_cell:
        return "possible_cell"
    return "no_known_field" if source.newest_message.is_subscribed else "other"


def _is_ignorable(document: object) -> bool:
    """Return True for a birth message, a will, or twin output from another instance of the service."""
    if isinstance(document, dict):
        return "blind_spots" in document or ("evidence" in document and "fault" in document)
    return isinstance(document, str) and document.lower() in _PRESENCE_PAYLOADS


def _extract_body_leaves(identity: SenderIdentity, document: object) -> list[Leaf]:
    """Return the leaves inside the dialect's envelope."""
    if identity.dialect == "meshtastic":
        body = document.get("payload") if isinstance(document, dict) else None
        return extract_leaves({"payload": body}) if isinstance(body, dict) and "battery_level" in body else []
    for key in filter(None, identity.payload_path.split(".")):
        document = document.get(key) if isinstance(document, dict) else None
    return [] if document is None else extract_leaves(document)


def _extract_senml_leaves(message: ObservedMessage, settings: Settings) -> list[Leaf]:
    """Return the latest readings of a SenML pack with native field names, which the dialect reads with timestamps."""
    if len(message.payload) > MAX_PAYLOAD_BYTES or not senml.is_pack(message.payload):
        return []
    try:
        decoded = senml.read_pack(
            settings.limits, RoutedMessage("pack", "", message.payload, message.arrival_time, retained=False)
        )
    except InputError:
        return []
    samples = [sample for item in decoded if isinstance(item, Telemetry) for sample in item.samples]
    latest = {signal: value for sample in samples for signal, value in get_signals(sample).items()}
    return [Leaf(signal, (signal,), value) for signal, value in latest.items()]
