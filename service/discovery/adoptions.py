"""An adoption specifies how one source is decoded, as mappings of exact topics like those in a config file."""

from collections.abc import Container, Iterable, Sequence

import msgspec

from schemas.discovery import Pick
from schemas.errors import InputError, build_unknown_name_error, quote_value
from schemas.sample import SIGNALS, check_device_id
from service.discovery.classification import CELL_RANGE_V
from service.discovery.sender_identity import slugify_device_id
from service.discovery.sources import DiscoveredSource
from service.parsing.messages.mapping import FieldRule, TopicMapping
from service.parsing.messages.timestamps import get_plausible_timestamp, parse_timestamp

_MAX_GATEWAYS = 8


class Adoption(msgspec.Struct, frozen=True, kw_only=True):
    """Stored in the database, so the encoded field names must not change.

    An adoption without `mappings` has been ended, and prevents automatic adoption of its source. If `is_manual`, an
    operator made it, and signals are not added automatically. `shared_picks` are the picks with generic keys, if they
    also apply to similar sources.
    """

    source_id: str = msgspec.field(name="source")
    device: str
    picks: tuple[Pick, ...] = ()
    mappings: tuple[TopicMapping, ...] = ()
    is_manual: bool = msgspec.field(name="chosen", default=False)
    shared_picks: tuple[Pick, ...] = msgspec.field(name="alike", default=())


def build_adoption(
    source: DiscoveredSource,
    device: str,
    picks: Sequence[Pick],
    previous: Adoption | None = None,
    *,
    is_manual: bool = False,
) -> Adoption:
    """Build an adoption. Values not received since the last restart keep their rules from `previous`."""
    check_device_id(device)
    _validate_picks(picks, {*source.values, *(pick.key for pick in (previous.picks if previous else ()))})
    previous_mappings = {
        mapping.topic: mapping for mapping in (previous.mappings if previous else ()) if mapping.format != "status"
    }
    picks_by_topic: dict[str, list[Pick]] = {}
    for pick in picks:
        for topic in (
            list_gateway_topics(source, previous) if source.identity.is_multi_gateway else [pick.key.partition("#")[0]]
        ):
            picks_by_topic.setdefault(topic, []).append(pick)
    is_partial = source.identity.dialect == "esphome" or (
        len(picks_by_topic) > 1 and not source.identity.is_multi_gateway
    )
    mappings = [
        _build_mapping(source, device, topic, topic_picks, is_partial, previous_mappings.get(topic))
        for topic, topic_picks in picks_by_topic.items()
    ]
    if source.identity.status_topic:
        mappings.append(TopicMapping(topic=source.identity.status_topic, format="status", device=device))
    return Adoption(
        source_id=source.id, device=device, picks=tuple(picks), mappings=tuple(mappings), is_manual=is_manual
    )


def list_gateway_topics(source: DiscoveredSource, previous: Adoption | None) -> list[str]:
    """Return up to `_MAX_GATEWAYS` topics on which a multi-gateway source has been received."""
    known_topics = (mapping.topic for mapping in (previous.mappings if previous else ()))
    return list(dict.fromkeys((*known_topics, *source.latest_messages)))[:_MAX_GATEWAYS]


def _validate_picks(picks: Sequence[Pick], keys: Container[str]) -> None:
    if not picks:
        raise InputError("Pick at least one value, such as the one that is v_bat.")
    signals = [pick.signal for pick in picks]
    for pick in picks:
        if pick.signal not in SIGNALS:
            raise build_unknown_name_error("signal", pick.signal, SIGNALS)
        if pick.key not in keys:
            raise InputError(f"No value with the key {quote_value(pick.key)} has been heard from this sender.")
        if signals.count(pick.signal) > 1:
            raise InputError(f"Only one value can be {pick.signal}.")


def _build_mapping(
    source: DiscoveredSource,
    device: str,
    topic: str,
    picks: list[Pick],
    is_partial: bool,
    previous_mapping: TopicMapping | None,
) -> TopicMapping:
    if "{" in topic:
        raise InputError(f"The topic {quote_value(topic)} contains a brace, which a mapping cannot match.")
    if topic in source.senml_topics or (previous_mapping and previous_mapping.format == "senml"):
        return TopicMapping(topic=topic, format="senml", device=device)
    fields: dict[str, str | FieldRule] = {}
    for pick in picks:
        value = source.values.get(pick.key)
        previous_rule = previous_mapping.build_rules().get(pick.signal) if previous_mapping else None
        suffix = value.leaf.suffix if value else previous_rule.suffix if previous_rule else ""
        ignored_value = 0 if source.identity.dialect == "meshtastic" and pick.signal == "v_bat" else None
        rule = FieldRule(pick.key.partition("#")[2], pick.scale, pick.offset, pick.invert, None, ignored_value, suffix)
        fields[pick.signal] = str(rule.path) if rule == FieldRule(rule.path) else rule
    if (identity := source.identities_by_topic.get(topic)) is None and previous_mapping:
        timestamp_fields = {name: rule for name, rule in previous_mapping.fields.items() if name == "ts"}
        return msgspec.structs.replace(
            previous_mapping, device=device, fields=fields | timestamp_fields, partial=is_partial
        )
    identity = identity or source.identity
    if (
        identity.timestamp_field
        and not is_partial
        and (identity.dialect or _is_timestamp_key(source, topic, str(identity.timestamp_field)))
    ):
        fields["ts"] = identity.timestamp_field
    return TopicMapping(
        topic=topic,
        device=device,
        within=identity.payload_path,
        when=identity.match_fields,
        fields=fields,
        partial=is_partial,
        only_listed=True,
    )


def _is_timestamp_key(source: DiscoveredSource, topic: str, key: str) -> bool:
    """Return True if the value of `key` is a plausible timestamp. A `time` may also be an uptime or a time of day."""
    value = source.values.get(f"{topic}#{key}")
    try:
        return bool(
            value
            and get_plausible_timestamp(
                parse_timestamp(value.leaf.value, None), source.latest_messages[topic].arrival_time
            )
        )
    except InputError:
        return False


def generalize_picks(source: DiscoveredSource, picks: Iterable[Pick]) -> tuple[Pick, ...]:
    """Return `picks` with generic keys, which match the same values of any similar source."""
    observed_picks = (pick for pick in picks if pick.key in source.values)
    return tuple(msgspec.structs.replace(pick, key=source.values[pick.key].generic_key) for pick in observed_picks)


def match_generic_picks(source: DiscoveredSource, generic_picks: Sequence[Pick]) -> tuple[Pick, ...]:
    """Return the source's picks that match `generic_picks`.

    The result is empty unless the source has the cell voltage under the same generic key and within `CELL_RANGE_V`.
    """
    values = {value.generic_key: value for value in source.values.values()}
    cell_pick = next(
        (pick for pick in generic_picks if pick.signal == "v_bat"), generic_picks[0] if generic_picks else None
    )
    if cell_pick is None or cell_pick.key not in values:
        return ()
    volts = (values[cell_pick.key].number or 0) * cell_pick.scale + cell_pick.offset
    if cell_pick.signal == "v_bat" and not CELL_RANGE_V[0] <= volts <= CELL_RANGE_V[1]:
        return ()
    return tuple(
        msgspec.structs.replace(pick, key=values[pick.key].key) for pick in generic_picks if pick.key in values
    )


def find_unused_device_id(source: DiscoveredSource, used_ids: Container[str]) -> str:
    """Return the shortest of the source's candidate ids that is not in `used_ids`."""
    ids = source.identity.candidate_ids
    return next((name for name in ids if name not in used_ids), slugify_device_id(f"{ids[0][:50]}-{source.id[:6]}"))
