"""The service's settings. A flag overrides a `CHARGETWIN_*` variable, which overrides the config file."""

import difflib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from schemas.errors import InputError, quote_value
from schemas.events import Fault, Severity
from service.parsing.documents.structured import convert_document, read_document
from service.parsing.messages import MessageDecoder, PayloadLimits, TopicMapping

PositiveInt = Annotated[int, Meta(ge=1)]
Duration = Annotated[float, Meta(ge=0, le=1e9)]

_DEFAULT_ROW_DAYS = 30.0
_VARIABLE_PREFIX = "CHARGETWIN_"
_PASSWORD_FIELDS = ("token", "read_token", "broker_password", "device_password")
_SECRET_FIELDS = (*_PASSWORD_FIELDS, "broker", "twin_broker", "db", "amqp", "client_id")
_PATH_FIELDS = ("boards", "broker_ca", "broker_cert", "broker_key")
_LIST_FIELDS = ("dialect", "chip_files", "prefer_shards")
_TABLE_FIELDS = ("mapping", "notify")


class ServiceLimits(PayloadLimits, forbid_unknown_fields=True):
    """Limits that keep one faulty sender from affecting the others. All are far above normal use."""

    devices: PositiveInt = 1_000_000
    rejected_kept: PositiveInt = 10_000
    # A device may send two days of one-second samples in a burst, and 20 samples a second continuously.
    device_burst: PositiveInt = 200_000
    device_rate: Annotated[float, Meta(gt=0)] = 20.0


class Route(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """A notification target and its alert filter. If `faults` or `tags` is omitted, it matches all."""

    url: str
    name: str = ""
    severity: Severity = "warning"
    faults: list[Fault] | None = None
    tags: list[str] | None = None
    cleared: bool = True
    gather_seconds: Duration = 10.0


class Settings(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """See docs/reference/configuration.md."""

    broker: str | None = None
    broker_username: str | None = None
    broker_password: str | None = None
    broker_ca: str | None = None
    broker_cert: str | None = None
    broker_key: str | None = None
    mqtt_version: Literal["auto", "5", "3.1.1"] = "auto"
    client_id: str | None = None
    embedded_broker: str = "127.0.0.1:1883"
    device_password: str | None = None
    lan: bool = False
    twin_broker: str | None = None
    publish_rate: Annotated[float, Meta(ge=0.01, le=1e9)] | None = None
    prefix: str = "chargers"
    twin_prefix: str = "twins"
    dialect: list[str] = []
    mapping: list[TopicMapping] = []
    discover: bool = False
    near_misses: bool = True
    home_assistant: bool = False
    home_assistant_prefix: str = "homeassistant"

    db: str = "sqlite:///chargetwin.db"
    retention_days: Duration | None = None
    archive_days: Duration | None = None
    boards: str | None = None
    chip_files: list[str] = []

    http: str = "127.0.0.1:8000"
    token: str | None = None
    read_token: str | None = None
    public_url: str | None = None

    amqp: str | None = None
    shards: Annotated[int, Meta(ge=1, le=1024)] = 16
    prefer_shards: list[Annotated[int, Meta(ge=0)]] = []

    notify: list[Route] = []
    repeat_hours: Duration = 24.0
    limits: ServiceLimits = msgspec.field(default_factory=ServiceLimits)
    log_format: Literal["auto", "text", "json"] = "auto"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    def __repr__(self) -> str:
        return "Settings(…)"  # the fields contain secrets

    def get_row_days(self) -> float:
        """Return the number of days that a sample stays in the table `samples`; 0 is no limit."""
        if self.retention_days is not None:
            return self.retention_days
        return min(_DEFAULT_ROW_DAYS, self.archive_days or _DEFAULT_ROW_DAYS)

    def get_archive_days(self) -> float | None:
        """Return the age in days at which packed samples are deleted; 0 is no limit, and None packs no samples.

        `retention_days` without `archive_days` is a limit that the user has set, so older samples are deleted.
        """
        return 0.0 if self.retention_days is None and self.archive_days is None else self.archive_days

    def create_decoder(self) -> MessageDecoder:
        """Return a decoder for the topics that these settings configure."""
        return MessageDecoder(
            prefix=self.prefix,
            twin_prefix=self.twin_prefix,
            home_assistant_prefix=self.home_assistant_prefix,
            dialects=self.dialect,
            mappings=self.mapping,
            limits=self.limits,
        )


def load_settings(config: Path | None = None, **flags: object) -> Settings:
    """Load and validate the settings. A flag whose value is None or an empty list is ignored."""
    if config is None and os.environ.get("CHARGETWIN_CONFIG"):
        config = Path(os.environ["CHARGETWIN_CONFIG"])
    merged: dict[str, Any] = msgspec.to_builtins(_load_config_file(config) if config else Settings())
    variables = _read_environment()
    merged["limits"] |= variables.pop("limits")
    settings = convert_document(merged | variables, Settings, "the CHARGETWIN_* variables")
    flag_values = {name: _stringify_paths(value) for name, value in flags.items() if value is not None and value != []}
    settings = convert_document(msgspec.to_builtins(settings) | flag_values, Settings, "the flags")
    _validate_settings(settings)
    return settings


def read_variable(name: str) -> str | None:
    """Return the environment variable of setting `name`, or for a secret the content of its `_FILE` variable's file."""
    key = _VARIABLE_PREFIX + name.upper()
    if os.environ.get(key):
        return os.environ[key]
    if name not in _SECRET_FIELDS or not (path := os.environ.get(f"{key}_FILE")):
        return None
    try:
        return Path(path).read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {path}, which {key}_FILE names: {type(error).__name__}.") from None


def _stringify_paths(value: object) -> object:
    if isinstance(value, list):
        return [_stringify_paths(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _load_config_file(config: Path) -> Settings:
    """Load `config`. Relative paths in it are resolved against its directory."""
    document = read_document(config)
    for key, value in document.items():
        if key.lower() in _LIST_FIELDS and isinstance(value, str):
            document[key] = [value]
        elif key.lower() == "mqtt_version":
            document[key] = str(value)
    settings = convert_document(document, Settings, str(config))
    for name in _PATH_FIELDS:
        if path := getattr(settings, name):
            setattr(settings, name, str(config.parent / path))
    settings.chip_files = [str(config.parent / path) for path in settings.chip_files]
    return settings


def _read_variables(names: Iterable[str], prefix: str = "") -> dict[str, Any]:
    return {name: value for name in names if (value := read_variable(prefix + name)) is not None}


def _reject_misspelled_variables() -> None:
    """Reject only names close to a known one, because Kubernetes and others also set variables with this prefix."""
    names = [*Settings.__struct_fields__, *(f"limits_{name}" for name in ServiceLimits.__struct_fields__)]
    known_names = [name.upper() for name in (*names, *(f"{name}_file" for name in _SECRET_FIELDS), "config", "url")]
    for name in (key.removeprefix(_VARIABLE_PREFIX) for key in os.environ if key.startswith(_VARIABLE_PREFIX)):
        if name not in known_names and (
            nearest := difflib.get_close_matches(name.upper(), known_names, n=1, cutoff=0.85)
        ):
            raise InputError(
                f"Unknown variable {quote_value(_VARIABLE_PREFIX + name)}; did you mean {_VARIABLE_PREFIX}{nearest[0]}?"
            )


def _read_environment() -> dict[str, Any]:
    _reject_misspelled_variables()
    values = _read_variables(Settings.__struct_fields__)
    for name in values.keys() & set(_LIST_FIELDS):
        values[name] = [item.strip() for item in values[name].split(",") if item.strip()]
    for name in values.keys() & set(_TABLE_FIELDS):
        try:
            values[name] = msgspec.json.decode(values[name])
        except msgspec.DecodeError:
            if name != "notify":
                raise InputError(f"CHARGETWIN_{name.upper()} must be a JSON array of objects.") from None
            values[name] = [{"url": url} for url in values[name].split()]
    return values | {"limits": _read_variables(ServiceLimits.__struct_fields__, "limits_")}


def _validate_settings(settings: Settings) -> None:
    for name in ("prefix", "twin_prefix", "home_assistant_prefix"):
        prefix = getattr(settings, name).strip("/")
        if not prefix or any(character in prefix for character in "+#\0"):
            raise InputError(f"The {name} must be a topic without + or #, such as {getattr(Settings(), name)!r}.")
        setattr(settings, name, prefix)
    if settings.prefix == settings.twin_prefix:
        raise InputError("The prefix and the twin_prefix must differ.")
    for number, route in enumerate(settings.notify, 1):
        for name, values in (("faults", route.faults), ("tags", route.tags)):
            if values is not None and not (values and all(value.strip() for value in values)):
                raise InputError(
                    f"`{name}` of notify route {number} is empty or has an empty item; omit it to match all {name}."
                )
    if settings.read_token and not settings.token:
        raise InputError("A read_token needs an operator's token as well; set CHARGETWIN_TOKEN too.")
    if settings.token and settings.token == settings.read_token:
        raise InputError("The token and the read_token must differ.")
    if settings.token and settings.token == settings.device_password:
        raise InputError("The token and the device_password must differ, or any device could act as the operator.")
    if settings.archive_days and not 0 < settings.get_row_days() <= settings.archive_days:
        raise InputError(
            f"archive_days ({settings.archive_days:g}) cannot be shorter than retention_days "
            f"({settings.get_row_days():g}). Both count from a sample's arrival, and 0 means no limit."
        )
    if settings.home_assistant and settings.twin_broker == "none":
        raise InputError('Home Assistant reads the twins\' topics, so twin_broker cannot be "none".')
