"""One observed sender, with the latest of each of its values."""

import hashlib
import math

import msgspec

from schemas.discovery import Pick, SenderCategory
from service.discovery.payload_values import MAX_PAYLOAD_BYTES, Leaf
from service.discovery.sender_identity import SenderIdentity
from service.discovery.sensor_metadata import SensorMetadata

_MAX_VALUES, _MAX_TOPICS = 64, 64


class ObservedMessage(msgspec.Struct, gc=False):
    """`is_subscribed` is true if the topic is configured. `adopted_source_id` names the adoption that decoded it."""

    topic: str
    payload: bytes
    arrival_time: float
    monotonic_time: float
    retained: bool
    is_subscribed: bool = False
    adopted_source_id: str = ""


class ObservedValue(msgspec.Struct, gc=False):
    """`key` is the topic and path, and `generic_key` its form for similar devices. The extremes cover all messages."""

    key: str
    generic_key: str
    topic: str
    names: tuple[str, ...]
    leaf: Leaf
    metadata: SensorMetadata
    is_live: bool
    minimum: float = math.inf
    maximum: float = -math.inf

    @property
    def name(self) -> str:
        return self.metadata.name or ".".join(self.names) or self.topic.rpartition("/")[2]

    @property
    def number(self) -> float | None:
        return self.leaf.value if isinstance(self.leaf.value, float) else None


class SourceClassification(msgspec.Struct, frozen=True):
    """The most likely `picks`, and the `uncertainty` that prevents their automatic adoption (empty if none).

    `is_possible_cell` is true if the source may be one cell despite the uncertainty.
    """

    picks: tuple[Pick, ...] = ()
    uncertainty: str = "No value has a name that indicates a cell voltage."
    is_possible_cell: bool = False


class DiscoveredSource:
    """`diagnostic` describes an error in the topic or the board. `adoption_error` is why adoption failed."""

    def __init__(self, source_id: str, identity: SenderIdentity) -> None:
        self.id, self.identity = source_id, identity
        self.values: dict[str, ObservedValue] = {}
        self.identities_by_topic: dict[str, SenderIdentity] = {}
        self.latest_messages: dict[str, ObservedMessage] = {}
        self.senml_topics: set[str] = set()
        self.kind: SenderCategory = "other"
        self.classification = SourceClassification()
        self.message_count = 0
        self.diagnostic = self.adoption_error = ""

    @property
    def newest_message(self) -> ObservedMessage:
        return next(reversed(self.latest_messages.values()))

    def record_message(
        self, message: ObservedMessage, identity: SenderIdentity, annotated_leaves: list[tuple[Leaf, SensorMetadata]]
    ) -> None:
        """Values beyond `_MAX_VALUES` are dropped, so `annotated_leaves` should have the most relevant first."""
        topic = message.topic
        self.message_count += 1
        previous = self.latest_messages.pop(topic, message)
        # If several message types share a topic, keep the message that has the cell voltage.
        cell_value = self.values.get(self.classification.picks[0].key) if self.classification.picks else None
        lacks_cell_value = (
            cell_value
            and cell_value.topic == topic
            and all(leaf.path != cell_value.leaf.path for leaf, _ in annotated_leaves)
        )
        self.latest_messages[topic] = previous if lacks_cell_value else message
        self.identities_by_topic[topic] = identity
        while len(self.latest_messages) > 1 and (
            len(self.latest_messages) > _MAX_TOPICS
            or sum(len(stored.payload) for stored in self.latest_messages.values()) > MAX_PAYLOAD_BYTES
        ):
            picked_topics = {
                self.values[pick.key].topic for pick in self.classification.picks if pick.key in self.values
            }
            self.remove_topic(
                next(
                    (
                        old_topic
                        for old_topic in self.latest_messages
                        if old_topic not in picked_topics and old_topic != topic
                    ),
                    next(iter(self.latest_messages)),
                )
            )
        for index, (leaf, metadata) in enumerate(annotated_leaves):
            generic_key = f"{identity.generic_topic}#{leaf.path}"
            key = generic_key if identity.is_multi_gateway else f"{topic}#{leaf.path}"
            if (value := self.values.get(key)) is None:
                if len(self.values) >= _MAX_VALUES + (0 if index else _MAX_TOPICS):  # reserve one value per topic
                    continue
                value = self.values[key] = ObservedValue(
                    key, generic_key, topic, (*identity.value_names, *leaf.names), leaf, metadata, False
                )
            value.topic, value.leaf, value.metadata, value.is_live = topic, leaf, metadata, not message.retained
            if isinstance(leaf.value, float):
                value.minimum, value.maximum = min(value.minimum, leaf.value), max(value.maximum, leaf.value)

    def remove_topic(self, topic: str) -> None:
        del self.latest_messages[topic], self.identities_by_topic[topic]
        self.senml_topics.discard(topic)
        self.values = {key: value for key, value in self.values.items() if value.topic != topic}


def compute_source_id(sender_key: str) -> str:
    """Return an id that is short, URL-safe and stable across restarts."""
    return hashlib.sha256(sender_key.encode(errors="replace")).hexdigest()[:16]
