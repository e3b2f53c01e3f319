"""`chargetwin watch`: prints events as they occur, from the service's stream or from the broker."""

import asyncio
import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated

import msgspec
import typer
lazy import aiomqtt

from schemas.errors import InputError, find_nearest
from schemas.events import AlertEvent, Event
from schemas.sample import check_device_id
from service.cli.options import BrokerOption, DeviceIdsOption, JsonOption, TokenOption, UrlOption
from service.cli.output import DEVICE_ID_WIDTH, print_event, print_json
from service.client import Client, Query, ServiceDownError
from service.runtime.settings import Settings, load_settings, read_variable
from service.runtime.tasks import run_until_signal, run_until_stopped
lazy from service.mqtt.client.broker import Broker as BrokerAddress

_RETRY_INTERVAL_S = 2.0
_RETAINED_TIMEOUT_S = 2.0
_MAX_CANDIDATES = 1000
_MIN_FAILURE_CODE = 0x80  # the lowest MQTT reason code that means a failure


def watch_events(
    device: DeviceIdsOption = None,
    alerts_only: Annotated[bool, typer.Option("--alerts", help="Show only alert events.")] = False,
    as_json: JsonOption = False,
    url: UrlOption = None,
    token: TokenOption = None,
    broker: BrokerOption = None,
) -> None:
    """Follow events live. They come from the service, or with --broker from its MQTT topics."""
    device_ids = [check_device_id(item.strip()) for value in device or () for item in value.split(",")]

    def print_payload(payload: bytes) -> None:
        try:
            event: Event = msgspec.json.decode(payload, type=Event)
        except msgspec.DecodeError:
            return  # not an event, or an event type of a newer release
        if (device_ids and event.device not in device_ids) or (alerts_only and not isinstance(event, AlertEvent)):
            return
        if as_json:
            print_json(event)
        else:
            print_event(event, device_width=DEVICE_ID_WIDTH)
        sys.stdout.flush()

    settings = load_settings(broker=broker)
    if broker or (settings.broker and settings.twin_broker != "none" and not url and not read_variable("url")):
        run_until_signal(
            lambda stop_event: run_until_stopped(
                stop_event, _follow_topics(settings, bool(broker), device_ids, print_payload)
            )
        )
    else:
        _follow_stream(Client(url, token), {"device": device_ids or None}, print_payload)


def _print_status(text: str) -> None:
    print(text, file=sys.stderr)


def _follow_stream(
    client: Client, query: Query, handle_payload: Callable[[bytes], None], retry_interval_s: float = _RETRY_INTERVAL_S
) -> None:
    """Pass each event of the service's stream to `handle_payload`, and resume from the last id after a disconnect."""
    headers: dict[str, str] = {}
    has_connected = False
    while True:
        is_connected = False
        try:
            with client.open_response("/stream", query=query, headers=headers) as response:
                if not has_connected:
                    _print_status(f"Watching {client.url}; times are in UTC. Ctrl-C stops.")
                has_connected = is_connected = True
                for line in _split_lines(response.iter_bytes()):
                    if line.startswith(b"id: "):
                        headers = {"Last-Event-ID": line[4:].strip().decode()}
                    elif line.startswith(b"data: "):
                        handle_payload(line[6:])
        except ServiceDownError:
            if not has_connected:
                raise
        if is_connected:
            _print_status("Lost the service; trying again.")
        time.sleep(retry_interval_s)


def _split_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Split at line feeds only. httpx's `iter_lines` also splits at U+2028, which an event's note may contain."""
    partial_line = b""
    for chunk in chunks:
        *lines, partial_line = (partial_line + chunk).split(b"\n")
        yield from lines


async def _follow_topics(
    settings: Settings, is_broker_explicit: bool, device_ids: list[str], handle_payload: Callable[[bytes], None]
) -> None:
    broker = BrokerAddress.parse(
        str(settings.broker if is_broker_explicit else settings.twin_broker or settings.broker), settings
    )
    topic, has_connected, is_connected = f"{settings.twin_prefix}/+/events", False, False
    while True:
        try:
            if device_ids and not has_connected:
                async with broker.create_client() as client:
                    await _require_retained_states(client, settings.twin_prefix, device_ids)
            async with broker.create_client() as client:
                (reason_code,) = await client.subscribe(topic, qos=1)
                if (reason_code if isinstance(reason_code, int) else reason_code.value) >= _MIN_FAILURE_CODE:
                    raise InputError(f"The broker at {broker} does not let this account read {topic}.")
                _print_status(f"Watching {broker}; times are in UTC. Ctrl-C stops.")
                has_connected = is_connected = True
                async for message in client.messages:
                    handle_payload(message.payload)
        except aiomqtt.MqttError as error:
            if not has_connected:
                raise InputError(f"Cannot watch the broker at {broker}: {error}.") from None
            if is_connected:
                _print_status("Lost the broker; trying again. Events until then will not be shown.")
            is_connected = False
        await asyncio.sleep(_RETRY_INTERVAL_S)


async def _require_retained_states(client: aiomqtt.Client, prefix: str, device_ids: list[str]) -> None:
    """The service retains a state for each device, so an id without one is unknown."""
    found_ids = await _read_state_ids(client, prefix, device_ids, len(set(device_ids)))
    for device_id in device_ids:
        if device_id not in found_ids:
            nearest_id = find_nearest(device_id, await _read_state_ids(client, prefix, ["+"], _MAX_CANDIDATES))
            hint = (
                f"did you mean {nearest_id!r}?" if nearest_id else "if this account may not read that topic, use --url."
            )
            raise InputError(f"There is no device {device_id!r} at {prefix}/{device_id}/state on the broker; {hint}")


async def _read_state_ids(client: aiomqtt.Client, prefix: str, topic_levels: list[str], max_count: int) -> set[str]:
    """Return the ids of the states that arrive within `_RETAINED_TIMEOUT_S`, up to `max_count` of them."""
    device_ids: set[str] = set()
    await client.subscribe([(f"{prefix}/{level}/state", 0) for level in topic_levels])
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_RETAINED_TIMEOUT_S):
            while len(device_ids) < max_count:
                device_ids.add((await anext(client.messages)).topic.value.split("/")[-2])
    return device_ids
