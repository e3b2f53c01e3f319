"""Converts sources and adoptions to the entries that the API and the page show."""

from schemas.discovery import Heard, HeardValue, SenderCategory
from schemas.sample import to_utc_datetime
from service.discovery.adoptions import Adoption
from service.discovery.payload_values import truncate_text
from service.discovery.sources import DiscoveredSource, SourceClassification

_MAX_PAYLOAD_CHARS = 500
_REDACTED_REASONS: dict[SenderCategory, str] = {"board_key": "A key of this board is ignored."}


def explain_unused_source(source: DiscoveredSource, *, is_discovery_enabled: bool) -> str:
    """Return why `source` is not used.

    The text is also logged, so it contains no payload value. `diagnostic` and `adoption_error` may quote a key.
    """
    if source.diagnostic or source.adoption_error:
        return f"{source.diagnostic} {source.adoption_error}".strip()
    unknown_fields_note = "No key matches a known field name. " if source.newest_message.is_subscribed else ""
    if source.classification.uncertainty:
        return (
            unknown_fields_note.strip()
            if unknown_fields_note and source.classification == SourceClassification()
            else unknown_fields_note + source.classification.uncertainty
        )
    if not is_discovery_enabled:
        return f"{unknown_fields_note}It looks like a lithium cell, which --discover would adopt."
    if not source.values[source.classification.picks[0].key].is_live:
        return "It looks like a lithium cell, but only a retained message was received. Its next report adopts it."
    return "It looks like a lithium cell, and is being adopted."


def build_unused_entry(source: DiscoveredSource, device: str, reason: str) -> Heard:
    """`device` is the device id to suggest."""
    message = source.newest_message
    return Heard(
        id=source.id,
        kind=source.kind,
        reason=reason,
        topic=source.values[source.classification.picks[0].key].topic
        if source.classification.picks and not source.diagnostic
        else message.topic,
        ts=to_utc_datetime(message.arrival_time),
        device=device,
        payload=truncate_text(
            message.payload[: 4 * _MAX_PAYLOAD_CHARS].decode(errors="backslashreplace"), _MAX_PAYLOAD_CHARS
        ),
        values=_list_values(source),
        picks=list(source.classification.picks),
    )


def build_adopted_entry(adoption: Adoption, source: DiscoveredSource | None) -> Heard:
    values = _list_values(source) if source else []
    for pick in adoption.picks:
        if not source or pick.key not in source.values:
            topic, _, path = pick.key.partition("#")
            values.append(HeardValue(pick.key, path or topic, None))
    origin = "by an operator" if adoption.is_manual else "automatically"
    return Heard(
        id=adoption.source_id,
        kind="adopted",
        reason=f"Adopted {origin}{', with all alike' if adoption.shared_picks else ''}.",
        topic=adoption.mappings[0].topic,
        ts=to_utc_datetime(source.newest_message.arrival_time) if source else None,
        device=adoption.device,
        values=values,
        picks=list(adoption.picks),
        alike=bool(adoption.shared_picks),
    )


def build_not_reported_entry(device: str) -> Heard:
    reason = "It is in the boards file, and has not reported. Check that it sends under exactly this id."
    return Heard(id=f"board:{device}", kind="not_reported", reason=reason, device=device)


def redact_entry(entry: Heard) -> Heard:
    """Remove all payload data from `entry`, for the reader role. Readers may see the ids of registered devices."""
    device = entry.device if entry.kind in ("adopted", "not_reported") else None
    reason = _REDACTED_REASONS.get(entry.kind, entry.reason)
    return Heard(id=entry.id, kind=entry.kind, reason=reason, topic=entry.topic, ts=entry.ts, device=device)


def _list_values(source: DiscoveredSource) -> list[HeardValue]:
    return [
        HeardValue(
            value.key,
            value.name,
            value.leaf.value,
            value.metadata.unit if value.metadata.scale == 1 and value.metadata.unit else value.leaf.unit,
        )
        for value in source.values.values()
    ]
