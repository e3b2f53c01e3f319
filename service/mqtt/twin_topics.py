"""The `twins/` topics, and the messages that are published on them."""

from collections.abc import Iterator

import msgspec

from schemas.events import AlertCleared, Diagnosis, Event
from service.ingest.batch_result import BatchResult
from service.store.outbox import OutboxMessage
from service.store.outbox_queues import MQTT_QUEUE


def format_status_topic(prefix: str) -> str:
    return f"{prefix}/status"


def format_state_topic(prefix: str, device: str) -> str:
    return f"{prefix}/{device}/state"


def format_alert_topic(prefix: str, device: str, fault: str) -> str:
    return f"{prefix}/{device}/alerts/{fault}"


def build_retained_message(topic: str, value: object = None) -> OutboxMessage:
    """Return a retained message with `value` as JSON. If `value` is None, the message clears the topic."""
    return OutboxMessage(MQTT_QUEUE, topic, b"" if value is None else msgspec.json.encode(value), retain=True)


def build_twin_messages(prefix: str, result: BatchResult) -> Iterator[OutboxMessage]:
    def build_alert_message(device: str, fault: str, value: object = None) -> OutboxMessage:
        return build_retained_message(format_alert_topic(prefix, device, fault), value)

    def build_event_message(event: Event) -> OutboxMessage:
        return OutboxMessage(MQTT_QUEUE, f"{prefix}/{event.device}/events", msgspec.json.encode(event))

    yield from map(build_event_message, result.revised_events)
    yield from (build_alert_message(device, fault) for device, fault in result.inactive_faults)
    for event in (entry.event for entry in result.entries):
        yield build_event_message(event)
        if isinstance(event, Diagnosis):
            yield build_alert_message(event.device, event.fault, event)
        elif isinstance(event, AlertCleared):
            yield build_alert_message(event.device, event.fault)
    yield from (
        build_alert_message(event.device, event.fault, event)
        for event in result.active_diagnoses
        if isinstance(event, Diagnosis)
    )
    yield from (
        build_retained_message(format_state_topic(prefix, device), state) for device, state in result.states.items()
    )
    for state in result.deleted_states:
        yield from (build_alert_message(state.id, active_fault.fault) for active_fault in state.faults)
        yield build_retained_message(format_state_topic(prefix, state.id))
