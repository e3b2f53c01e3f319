"""The operator's discovery operations: list senders, and preview, create or end an adoption."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import get_args

import msgspec

from schemas.discovery import Choice, Heard, HeardList, Outcome, SenderCategory
from schemas.errors import InputError
from service.discovery import listing
from service.discovery.adopter import Adopter
from service.discovery.adoption_registry import AdoptionRegistry
from service.discovery.adoptions import (
    Adoption,
    build_adoption,
    find_unused_device_id,
    generalize_picks,
    match_generic_picks,
)
from service.discovery.classification import CELL_RANGE_V
from service.discovery.listener import DiscoveryListener
from service.discovery.source_registry import MAX_SOURCES_PER_KIND
from service.discovery.sources import DiscoveredSource
from service.discovery.store import find_reporting_devices
from service.parsing.messages.inputs import Fragment, Rejection, Telemetry
from service.parsing.values.fields import get_signals
from service.runtime.health import UnavailableError
from service.runtime.settings import Settings
from service.store.database import Database
from service.store.queries.name_lookup import NotFoundError

_NOT_LISTENING_MESSAGE = (
    "This instance is not listening: it is starting, a standby, or a cluster's worker, which has no discovery."
)
_Entry = tuple[SenderCategory, str, Callable[[], Heard]]


class DiscoveryService:
    """`catalog_devices` are the devices of the boards file.

    `get_listener` returns None unless this instance is receiving the broker's messages.
    """

    def __init__(
        self,
        settings: Settings,
        database: Database,
        catalog_devices: Sequence[str],
        get_listener: Callable[[], DiscoveryListener | None],
    ) -> None:
        self._settings, self._database, self._unreported_devices = settings, database, list(catalog_devices)
        self._get_listener = get_listener

    @property
    def _listener(self) -> DiscoveryListener | None:
        return self._get_listener()

    async def list_entries(
        self, kinds: Sequence[str], search_text: str, offset: int, limit: int, *, is_operator: bool
    ) -> HeardList:
        entries = await self._build_entries(is_operator)
        matching_builders = [
            build_entry
            for kind, searchable_text, build_entry in entries
            if (not kinds or kind in kinds) and search_text.lower() in searchable_text
        ]
        items = [build_entry() for build_entry in matching_builders[offset : offset + limit]]
        return HeardList(
            discovering=self._settings.discover,
            counts=dict(Counter(kind for kind, _, _ in entries)),
            notes=self._build_notes(),
            items=items if is_operator else [listing.redact_entry(item) for item in items],
            next=str(offset + limit) if offset + limit < len(matching_builders) else None,
        )

    async def preview_adoption(self, source_id: str, choice: Choice) -> Outcome:
        """Return the outcome that `choice` would have, without changing anything."""
        return await self._compute_outcome(*self._build_manual_adoption(source_id, choice))

    async def adopt_source(self, source_id: str, choice: Choice) -> Outcome:
        adopter = self._require_listener().adopter
        async with adopter.lock:
            source, adoption = self._build_manual_adoption(source_id, choice)
            outcome = await self._compute_outcome(source, adoption)
            await adopter.apply_adoptions([adoption])
            similar_adoptions = (
                await adopter.plan_adoptions(self._find_similar_sources(source, adoption)) if choice.alike else []
            )
            await adopter.apply_adoptions(similar_adoptions)
        return msgspec.structs.replace(outcome, alike=[other.device for other in similar_adoptions])

    async def end_adoption(self, source_id: str) -> None:
        """End the adoption of `source_id`. The device and its history are kept."""
        adopter = self._require_listener().adopter
        async with adopter.lock:
            if (adoption := adopter.adoption_registry.get_active(source_id)) is None:
                raise NotFoundError("No sender with this id is adopted.")
            await adopter.apply_adoptions([Adoption(source_id=source_id, device=adoption.device)])

    def _require_listener(self) -> DiscoveryListener:
        if self._listener is None:
            raise UnavailableError(_NOT_LISTENING_MESSAGE)
        return self._listener

    def _build_manual_adoption(self, source_id: str, choice: Choice) -> tuple[DiscoveredSource, Adoption]:
        adopter = self._require_listener().adopter
        adoption_registry, source = adopter.adoption_registry, adopter.source_registry.get(source_id)
        if source is None:
            raise NotFoundError("This sender has not been heard lately; try again after its next message.")
        previous = adoption_registry.get_active(source_id)
        device = (choice.device or "").strip() or self._suggest_device_id(source, adoption_registry)
        if adoption_registry.source_ids_by_device.get(device, source_id) != source_id:
            raise InputError(f"Another sender is already adopted as {device}; give this one another id.")
        suggested_picks = previous.picks if previous else source.classification.picks
        adoption = build_adoption(
            source, device, suggested_picks if choice.picks is None else choice.picks, previous, is_manual=True
        )
        return source, msgspec.structs.replace(
            adoption, shared_picks=generalize_picks(source, adoption.picks) if choice.alike else ()
        )

    @staticmethod
    def _suggest_device_id(source: DiscoveredSource, adoption_registry: AdoptionRegistry) -> str:
        previous = adoption_registry.adoptions.get(source.id)
        is_id_available = (
            previous and adoption_registry.source_ids_by_device.get(previous.device, source.id) == source.id
        )
        return (
            previous.device
            if previous and is_id_available
            else find_unused_device_id(source, adoption_registry.source_ids_by_device)
        )

    def _find_similar_sources(self, source: DiscoveredSource, adoption: Adoption) -> list[DiscoveredSource]:
        adopter, generic_picks = self._require_listener().adopter, generalize_picks(source, adoption.picks)
        candidates = (other for other in adopter.source_registry if other is not source and not other.adoption_error)
        return [
            other
            for other in candidates
            if other.id not in adopter.adoption_registry.adoptions and match_generic_picks(other, generic_picks)
        ]

    async def _compute_outcome(self, source: DiscoveredSource, adoption: Adoption) -> Outcome:
        adoption_registry = self._require_listener().adopter.adoption_registry
        preview_registry = AdoptionRegistry(self._settings.limits, [adoption])
        readings: dict[str, float | bool | None] = {}
        warnings = []
        for message in source.latest_messages.values():
            for item in preview_registry.decode_message(msgspec.structs.replace(message, retained=False)):
                if isinstance(item, Rejection):
                    warnings.append(item.reason)
                elif isinstance(item, Fragment):
                    readings |= item.values
                elif isinstance(item, Telemetry):
                    readings |= get_signals(item.samples[-1])
        if (volts := readings.get("v_bat")) is not None and not CELL_RANGE_V[0] <= volts <= CELL_RANGE_V[1]:
            warnings.append(f"{volts:g} V is not the voltage of one lithium cell; check the factor.")
        similar_devices = [
            self._suggest_device_id(other, adoption_registry) for other in self._find_similar_sources(source, adoption)
        ]
        existing_devices = await self._database.read(find_reporting_devices, [adoption.device])
        if existing_devices and adoption.device not in adoption_registry.source_ids_by_device:
            warnings.append(f"A device with the id {adoption.device} already exists, and would receive these readings.")
        return Outcome(device=adoption.device, readings=readings, warnings=warnings, alike=similar_devices)

    async def _build_entries(self, operator: bool) -> list[_Entry]:
        """Return each entry's kind, searchable text and builder, sorted by kind and text for a stable order."""
        candidate_devices = [
            source.identity.candidate_ids[0] for source in self._list_sources() if source.kind == "no_known_field"
        ]
        reporting_devices = (
            await self._database.read(find_reporting_devices, [*self._unreported_devices, *candidate_devices])
            if self._unreported_devices or candidate_devices
            else set()
        )
        self._unreported_devices = [device for device in self._unreported_devices if device not in reporting_devices]
        entries: list[_Entry] = [
            ("not_reported", device.lower(), partial(listing.build_not_reported_entry, device))
            for device in self._unreported_devices
        ]
        entries += (
            self._build_source_entries(self._listener.adopter, reporting_devices, operator) if self._listener else ()
        )
        return sorted(entries, key=lambda entry: (get_args(SenderCategory).index(entry[0]), entry[1]))

    def _build_source_entries(self, adopter: Adopter, reporting_devices: set[str], operator: bool) -> Iterator[_Entry]:
        adoption_registry, source_registry = adopter.adoption_registry, adopter.source_registry
        for source in sorted(source_registry, key=lambda source: source.id):
            # Omit the other sensors of a device that a dialect already reads.
            is_read_by_dialect = (
                source.kind == "no_known_field" and source.identity.candidate_ids[0] in reporting_devices
            )
            if not (
                adoption_registry.get_active(source.id)
                if source.id in adoption_registry.adoptions
                else is_read_by_dialect
            ):
                searchable_text = " ".join(sorted(source.latest_messages))
                yield (
                    source.kind,
                    searchable_text.lower(),
                    partial(self._build_unused_entry, source, adoption_registry, operator),
                )
        for source_id in adoption_registry.source_ids_by_device.values():
            adoption = adoption_registry.adoptions[source_id]
            searchable_text = f"{adoption.device} {adoption.mappings[0].topic}"
            yield (
                "adopted",
                searchable_text.lower(),
                partial(listing.build_adopted_entry, adoption, source_registry.get(source_id)),
            )

    def _list_sources(self) -> list[DiscoveredSource]:
        return list(self._listener.adopter.source_registry) if self._listener else []

    def _build_unused_entry(
        self, source: DiscoveredSource, adoption_registry: AdoptionRegistry, operator: bool
    ) -> Heard:
        reason = listing.explain_unused_source(source, is_discovery_enabled=self._settings.discover)
        if source.adoption_error and not operator:
            reason = "It could not be adopted. Only operators see the reason, since it may quote the payload."
        if source.id in adoption_registry.adoptions:
            reason = "Its adoption was ended, so it is not adopted again automatically."
        return listing.build_unused_entry(source, self._suggest_device_id(source, adoption_registry), reason)

    def _build_notes(self) -> list[str]:
        if self._listener is None:
            return [_NOT_LISTENING_MESSAGE]
        adopter, notes = self._listener.adopter, [self._listener.error_message]
        if self._listener.discovery_subscriber.uses_narrow_filters:
            notes.append("The message rate is high, so only the most likely topic typos are monitored continuously.")
        if adopter.source_registry.dropped_count:
            notes.append(
                f"The list keeps the latest {MAX_SOURCES_PER_KIND} senders of each kind, and has dropped others."
            )
        if adopter.message_queue.skipped_count:
            notes.append(f"{adopter.message_queue.skipped_count:,} messages arrived too fast to be inspected.")
        return list(filter(None, notes))
