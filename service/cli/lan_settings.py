"""Derives the other settings from `lan`. Values that the user has set are not changed."""

from typing import NamedTuple

import msgspec

from service.runtime.addresses import is_loopback, join_address, split_address
from service.runtime.interfaces import list_local_addresses
from service.runtime.keys import ensure_keys
from service.runtime.settings import Settings, read_variable

_ALL_INTERFACES = "0.0.0.0"


class LanSetup(NamedTuple):
    """The settings for `serve --lan`, and the facts that its instructions need.

    `addresses` are this machine's, with the most likely LAN address first. `is_token_generated` is false if the user
    set the token.
    """

    settings: Settings
    addresses: list[str]
    is_token_generated: bool

    def get_reachable_host(self, listen_address: str) -> str:
        """Return the host that clients connect to, for the HOST:PORT `listen_address`."""
        host, _ = split_address(listen_address, "--lan")
        return [*self.addresses, "127.0.0.1"][0] if host in (_ALL_INTERFACES, "::") else host


def configure_lan(user_settings: Settings, *, http: str | None, embedded_broker: str | None) -> LanSetup:
    """Apply `lan` to `user_settings`.

    `http` and `embedded_broker` are the flags' values, which distinguish a default address from the same address given
    explicitly.
    """
    settings = msgspec.structs.replace(user_settings, http=_resolve_listen_address(user_settings, "http", http))
    if not settings.broker:
        settings.embedded_broker = _resolve_listen_address(user_settings, "embedded_broker", embedded_broker)
        settings.dialect = [*user_settings.dialect, "esphome"]
        settings.device_password = user_settings.device_password or ensure_keys().device_password
    settings.token = user_settings.token or ensure_keys().token
    lan_setup = LanSetup(settings, list_local_addresses(), is_token_generated=not user_settings.token)
    host, (_, port) = lan_setup.get_reachable_host(settings.http), split_address(settings.http, "--http")
    if not settings.public_url and port and not is_loopback(host):
        settings.public_url = f"http://{join_address(host, port)}"
    return lan_setup


def _resolve_listen_address(settings: Settings, setting_name: str, flag_value: str | None) -> str:
    """Return the address in the setting `setting_name`. The default, or a port alone, is bound to all interfaces."""
    address: str = getattr(settings, setting_name)
    _, port = split_address(address, f"--{setting_name.replace('_', '-')}")
    is_default = address == getattr(Settings(), setting_name) and not flag_value and not read_variable(setting_name)
    return f"{_ALL_INTERFACES}:{port}" if is_default or address.strip().lstrip(":").isdigit() else address
