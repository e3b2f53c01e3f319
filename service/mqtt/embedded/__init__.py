"""An MQTT 3.1.1 broker inside the service. It acknowledges a device's message only after the ingest has committed it.

socket → gateway (authentication) → connection → ingress → pipeline → commit → PUBACK
                                               → router (amqtt) → subscribers
"""

import contextlib
import secrets
from collections.abc import AsyncIterator

from schemas.errors import InputError
from service.mqtt.client.broker import Broker
from service.runtime.addresses import is_loopback, open_listening_socket, split_address
from service.runtime.keys import load_keys
from service.runtime.settings import Settings

# amqtt and the ingest are slow to import, and most commands need neither.
lazy from service.mqtt.embedded.gateway import Gateway
lazy from service.mqtt.embedded.ingress import Ingress
lazy from service.mqtt.embedded.router import run_router

_LOOPBACK_BY_WILDCARD = {"0.0.0.0": "127.0.0.1"}


@contextlib.asynccontextmanager
async def run_embedded_broker(settings: Settings, ingress: Ingress) -> AsyncIterator[Broker]:
    """Yield the broker's address, with a random password that identifies the service's own connections."""
    host, port = split_address(settings.embedded_broker, "--embedded-broker")
    if ":" in host:
        raise InputError("The embedded broker listens on IPv4 only; give it such an address, or use --broker.")
    if not settings.device_password and not is_loopback(host):
        raise InputError(f"For the embedded broker to listen on {host}, add --lan, which gives it a password.")
    if settings.home_assistant and settings.twin_broker in (None, "none"):
        raise InputError(
            "Home Assistant requires MQTT 5, and the embedded broker supports only MQTT 3.1.1. Add --broker "
            "mqtt://HOST with the broker that Home Assistant uses, such as its Mosquitto add-on; or, to keep your "
            "devices on the embedded broker, set CHARGETWIN_TWIN_BROKER to that address."
        )
    password = secrets.token_urlsafe()
    with open_listening_socket(host, port, "--broker or --embedded-broker") as listener:
        async with run_router() as router, Gateway(settings, password, router, ingress).serve(listener):
            host, port = _LOOPBACK_BY_WILDCARD.get(host, host), listener.getsockname()[1]
            yield Broker("mqtt", host, port, "", "chargetwin", password, None, "3.1.1", settings.limits.payload_bytes)


def get_device_login(settings: Settings) -> Broker:
    """Return the address and device password of a running service's embedded broker on this machine."""
    host, port = split_address(settings.embedded_broker, "--embedded-broker")
    host = _LOOPBACK_BY_WILDCARD.get(host, host)
    password = settings.device_password or settings.broker_password or load_keys().device_password or None
    return Broker("mqtt", host, port, username="device" if password else None, password=password, version="3.1.1")
