"""The connection instructions that `serve --lan` prints.

Lines for pasting are not indented, since indentation is significant in YAML and Python.
"""

import json
import shlex
from urllib.parse import urlsplit

from service.cli.lan_settings import LanSetup
from service.runtime.addresses import is_loopback, join_address
from service.runtime.keys import KEYS_FILE
from service.runtime.settings import Settings

_EXAMPLE_PAYLOAD = '{"v_bat": 3.91, "v_prog": 1.0, "chrg": 0, "stdby": 1}'
_EMBEDDED_BROKER_WARNING = (
    "Nothing here is encrypted, so use it on a network that you trust. Boards cannot publish while the service\n"
    "is down. To queue their messages during that time, use a broker of your own with --broker."
)


def format_connection_instructions(lan_setup: LanSetup, url: str, broker_port: int) -> str:
    """Return the instructions. `url` and `broker_port` are the addresses that the service actually listens on."""
    settings = lan_setup.settings
    page_address = join_address(lan_setup.get_reachable_host(settings.http), urlsplit(url).port or 80)
    token = settings.token if lan_setup.is_token_generated else "the one that you set"
    sections = [f"Page:  http://{page_address}\nToken: {token}"]
    if not settings.broker:
        sections += _format_board_snippets(
            settings, lan_setup.get_reachable_host(settings.embedded_broker), broker_port
        )
    sections.append("\n".join(_build_notes(lan_setup)))
    return "\n" + "\n\n".join(sections) + "\n"


def _format_board_snippets(settings: Settings, host: str, port: int) -> list[str]:
    password = settings.device_password or ""
    quoted_host, quoted_password, quoted_prefix = (
        json.dumps(text, ensure_ascii=False) for text in (host, password, f"{settings.prefix}/")
    )
    esphome_lines = [
        "mqtt:",
        f"  broker: {quoted_host}",
        f"  port: {port}",
        "  username: device",
        f"  password: {quoted_password}",
    ]
    esphome_lines += ["  discovery: false", "  log_topic: null"]
    arduino_lines = [
        f"const char BROKER[] = {quoted_host};",
        f"const int PORT = {port};",
        f"const char PASSWORD[] = {quoted_password};",
    ]
    micropython_lines = [f"BROKER = {quoted_host}", f"PORT = {port}", f"PASSWORD = {quoted_password}"]
    if settings.prefix != Settings().prefix:
        arduino_lines.append(f'#define TOPIC {quoted_prefix} DEVICE "/"')
        micropython_lines.append(f'TOPIC = {quoted_prefix} + DEVICE + "/"')
    connection_arguments = ["-h", host, "-p", str(port), "-u", "device", "-P", password]
    publish_command = [
        "mosquitto_pub",
        *connection_arguments,
        "-q",
        "1",
        "-t",
        f"{settings.prefix}/bench/telemetry",
        "-m",
        _EXAMPLE_PAYLOAD,
    ]
    snippets = {
        "ESPHome: in place of the mqtt block of examples/esphome/charger.yaml, or of your own node": esphome_lines,
        "Arduino: in place of the same lines of examples/arduino/charger/charger.ino": arduino_lines,
        "MicroPython: in place of the same lines of examples/micropython/main.py": micropython_lines,
        "No board yet: one sample from a terminal": [shlex.join(publish_command)],
    }
    return ["\n".join([f"--- {title}", *lines]) for title, lines in snippets.items()]


def _build_notes(lan_setup: LanSetup) -> list[str]:
    settings, notes = lan_setup.settings, []
    listeners = {"page": settings.http} | ({} if settings.broker else {"broker": settings.embedded_broker})
    if not lan_setup.addresses:
        notes.append("This machine has no network address. Connect it, and start again to see the address.")
    else:
        loopback_listeners = [
            name for name, address in listeners.items() if is_loopback(lan_setup.get_reachable_host(address))
        ]
        notes += [
            f"The {name} is set to listen on loopback, so no other machine can reach it." for name in loopback_listeners
        ]
    if other_addresses := lan_setup.addresses[1:]:
        notes.append(f"If that address is on the wrong network, this machine also has {', '.join(other_addresses)}.")
    if lan_setup.is_token_generated or (not settings.broker and KEYS_FILE.exists()):
        notes.append(f"The generated passwords are stored in {KEYS_FILE.absolute()}.")
    return [
        *notes,
        "The page is not encrypted, so use it on a network that you trust."
        if settings.broker
        else _EMBEDDED_BROKER_WARNING,
    ]
