"""The active adoptions, and decoding messages with their mappings."""

from collections.abc import Iterable, Sequence

import msgspec

from schemas.discovery import Pick
from schemas.errors import InputError
from service.discovery.adoptions import Adoption
from service.discovery.sources import ObservedMessage
from service.parsing.messages.decoder import build_reader, report_decoder_failure
from service.parsing.messages.inputs import DecodedInput, Rejection
from service.parsing.messages.limits import PayloadLimits
from service.parsing.messages.message import MessageReader, RoutedMessage
from service.parsing.messages.topics import filters_overlap


class AdoptionRegistry:
    """`adoptions` includes ended adoptions. `source_ids_by_device` has only the active ones."""

    def __init__(self, limits: PayloadLimits, adoptions: Iterable[Adoption] = ()) -> None:
        self._limits = limits
        self.adoptions: dict[str, Adoption] = {}
        self.source_ids_by_device: dict[str, str] = {}
        self.shared_picks: dict[str, tuple[Pick, ...]] = {}
        self.readers_by_topic: dict[str, dict[str, tuple[str, MessageReader]]] = {}
        for adoption in adoptions:
            self.set_adoption(adoption)

    def get_active(self, source_id: str) -> Adoption | None:
        adoption = self.adoptions.get(source_id)
        return adoption if adoption and adoption.mappings else None

    def list_subscriptions(self, filters: Sequence[str]) -> list[str]:
        """Return the configured `filters`, followed by the adopted topics that none of them matches."""
        unmatched = [
            topic for topic in self.readers_by_topic if not any(filters_overlap(topic, pattern) for pattern in filters)
        ]
        return [*filters, *unmatched]

    def set_adoption(self, adoption: Adoption) -> None:
        """Store `adoption`, replacing any previous adoption of its source."""
        source_id = adoption.source_id
        if previous := self.get_active(source_id):
            self.source_ids_by_device.pop(previous.device, None)
            self.shared_picks.pop(source_id, None)
            for topic in {mapping.topic for mapping in previous.mappings}:
                del self.readers_by_topic[topic][source_id]
                if not self.readers_by_topic[topic]:
                    del self.readers_by_topic[topic]
        self.adoptions[source_id] = adoption
        if adoption.shared_picks:
            self.shared_picks[source_id] = adoption.shared_picks
        for mapping in reversed(adoption.mappings):
            self.source_ids_by_device[adoption.device] = source_id
            self.readers_by_topic.setdefault(mapping.topic, {})[source_id] = (
                adoption.device,
                build_reader(mapping, self._limits),
            )

    def decode_message(self, message: ObservedMessage) -> list[DecodedInput]:
        """Return the first non-empty result of the topic's adoptions, and set `message.adopted_source_id`."""
        for source_id, (device, read_payload) in self.readers_by_topic.get(message.topic, {}).items():
            try:
                decoded = read_payload(
                    RoutedMessage(device, "", message.payload, message.arrival_time, message.retained)
                )
            except InputError as error:
                decoded = [Rejection(str(error))]
            except Exception as error:  # after a crash, the broker would redeliver the same message
                decoded = [report_decoder_failure(message.topic, error)]
            if decoded:
                message.adopted_source_id = source_id
                return decoded
        return []

    def match_retained_message(self, message: ObservedMessage) -> None:
        """Set `adopted_source_id` on a retained message, which gives no sample, as if it were a live message."""
        live_message = msgspec.structs.replace(message, retained=False)
        self.decode_message(live_message)
        message.adopted_source_id = live_message.adopted_source_id
