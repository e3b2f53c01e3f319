"""Logging configuration: text on a terminal and JSON elsewhere, with secrets redacted in both."""

import logging
import re
import sys
from collections.abc import Iterable
from urllib.parse import unquote

import msgspec

from schemas.sample import to_utc_datetime
from service.runtime.settings import Settings

_URL_PASSWORD = re.compile(r"(?<=://)([^/:\s]*):(\S+)@")
_STANDARD_ATTRIBUTES = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime", "color_message"}
# Redacting a shorter secret would also alter ordinary words, and so reveal it.
_MIN_SECRET_LENGTH = 6


class RedactingFormatter(logging.Formatter):
    def __init__(self, *, as_json: bool, secrets: Iterable[str]) -> None:
        super().__init__()
        self._as_json = as_json
        self._secrets = sorted(
            (secret for secret in secrets if len(secret) >= _MIN_SECRET_LENGTH), key=len, reverse=True
        )

    def format(self, record: logging.LogRecord) -> str:
        message = _URL_PASSWORD.sub(r"\1:***@", super().format(record))
        for secret in self._secrets:
            message = message.replace(secret, "***")
        timestamp = to_utc_datetime(record.created)
        if not self._as_json:
            return f"{timestamp:%H:%M:%S} {record.levelname.lower():7} {message}"
        extras = {name: value for name, value in vars(record).items() if name not in _STANDARD_ATTRIBUTES}
        message = message.encode(errors="replace").decode()
        line = {"ts": timestamp, "level": record.levelname.lower(), "logger": record.name, "message": message} | extras
        return msgspec.json.encode(line, enc_hook=str).decode()


def set_up_logging(settings: Settings) -> None:
    """Send the service's log to standard error. Libraries log only errors."""
    as_json = settings.log_format == "json" or (settings.log_format == "auto" and not sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(RedactingFormatter(as_json=as_json, secrets=_collect_secrets(settings)))
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    logging.getLogger("chargetwin").setLevel(settings.log_level.upper())
    # The service logs these libraries' errors itself.
    for name in ("amqtt", "mqtt", "sqlalchemy.pool"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    # Apprise may log a URL with its key, so its warnings go only to the notification sender, which reads a status from
    # them.
    logging.getLogger("apprise").setLevel(logging.WARNING)
    logging.getLogger("apprise").propagate = False
    logging.getLogger("asyncio").addFilter(_is_not_a_closed_socket)


def _is_not_a_closed_socket(record: logging.LogRecord) -> bool:
    """Drop the error that occurs when aiomqtt registers a socket one loop iteration after it was closed."""
    return not re.match(r"Exception in callback \S*add_(reader|writer)\(", record.getMessage())


def _collect_secrets(settings: Settings) -> list[str]:
    candidates = [settings.token, settings.read_token, settings.broker_password, settings.device_password]
    candidates += [route.url for route in settings.notify]
    for url in (settings.db, settings.broker, settings.twin_broker, settings.amqp):
        if match := _URL_PASSWORD.search(url or ""):
            candidates += [match[2], unquote(match[2])]
    return [secret for secret in candidates if secret]
