"""A broker's address, credentials and connection options."""

import socket
import ssl
from dataclasses import dataclass, field
from typing import Any, Literal
from urllib.parse import unquote, urlsplit

import aiomqtt

from schemas.errors import InputError
from service.parsing.messages.limits import PayloadLimits
from service.runtime.addresses import join_address
from service.runtime.settings import Settings

KEEPALIVE_S = 20
TCP_NODELAY_OPTION = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_SCHEME_ALIASES = {"tcp": "mqtt", "ssl": "mqtts", "tls": "mqtts"}


@dataclass(frozen=True)
class Broker:
    scheme: str
    host: str
    port: int
    path: str = ""
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    version: Literal["auto", "5", "3.1.1"] = "auto"
    max_payload_bytes: int = PayloadLimits().payload_bytes
    ack_timeout_s: float = 10.0

    @classmethod
    def parse(cls, url: str, settings: Settings) -> Broker:
        """Parse a broker URL. Credentials in `url` take precedence over those in `settings`."""
        usage_message = (
            "The broker must look like mqtt://HOST:PORT (or mqtts, ws, wss), with / ? # in a password %-escaped."
        )
        try:
            parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
            scheme = _SCHEME_ALIASES.get(parts.scheme, parts.scheme)
            port = parts.port or _DEFAULT_PORTS[scheme]
            (parts.hostname or "").encode("idna")
        except ValueError, KeyError:
            raise InputError(usage_message) from None
        if scheme not in _DEFAULT_PORTS or not parts.hostname or "@" in parts.path + parts.query + parts.fragment:
            raise InputError(usage_message)
        username = unquote(parts.username) if parts.username else settings.broker_username
        password = unquote(parts.password) if parts.password else settings.broker_password
        path = (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else "")
        tls = _create_broker_ssl_context(settings) if scheme in ("mqtts", "wss") else None
        version, max_payload_bytes = settings.mqtt_version, settings.limits.payload_bytes
        return cls(scheme, parts.hostname, port, path, username, password, tls, version, max_payload_bytes)

    def __str__(self) -> str:
        return f"{self.scheme}://{join_address(self.host, self.port)}"

    @property
    def transport(self) -> Literal["tcp", "websockets"]:
        return "websockets" if self.scheme.startswith("ws") else "tcp"

    def create_client(self, **options: Any) -> aiomqtt.Client:
        """Create an aiomqtt client for the commands. It uses MQTT 3.1.1 unless `version` is "5"."""
        return aiomqtt.Client(
            self.host,
            self.port,
            username=self.username,
            password=self.password,
            protocol=aiomqtt.ProtocolVersion.V5 if self.version == "5" else aiomqtt.ProtocolVersion.V311,
            transport=self.transport,
            websocket_path=self.path if self.transport == "websockets" else None,
            tls_context=self.tls,
            keepalive=KEEPALIVE_S,
            socket_options=[TCP_NODELAY_OPTION],
            **options,
        )


def create_ssl_context(ca_file: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=ca_file)
    # Strict verification, the default since Python 3.13, rejects a CA certificate without a key usage extension.
    # Mosquitto's manual creates such certificates.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def _create_broker_ssl_context(settings: Settings) -> ssl.SSLContext:
    setting_names = "broker_ca"
    try:
        context = create_ssl_context(settings.broker_ca)
        if settings.broker_cert:
            setting_names = "broker_cert and broker_key"
            context.load_cert_chain(settings.broker_cert, settings.broker_key, password="")
    except OSError as error:
        reason = (
            "not an unencrypted PEM file, or the certificate and key do not match"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise InputError(f"Cannot use {setting_names}: {reason}.") from None
    return context
