"""`chargetwin explain`: shows how the service would decode one message, or why it would reject it."""

import difflib
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Annotated

import msgspec
import typer

from schemas.board import Board
from schemas.errors import InputError, quote_value
from schemas.sample import NUMERIC_SIGNALS, PIN_SIGNALS, SIGNALS, Sample, to_utc_datetime
from service.cli.options import ConfigOption, DialectsOption
from service.parsing.documents.boards import read_chips
from service.parsing.messages import DIALECTS
from service.parsing.messages.inputs import BoardReport, DecodedInput, Fragment, Presence, Rejection, Telemetry
from service.parsing.messages.payload import is_empty, parse_json_payload
from service.parsing.values.aliases import find_signal_alias
from service.parsing.values.fields import find_board_field, find_sample_field, get_signals
from service.parsing.values.formatting import escape_unprintable
from service.parsing.values.names import ELAPSED_WORDS, parse_column_name
from service.runtime.settings import Settings, load_settings
from twin import VALID_RANGES, find_chip

LabeledLine = tuple[str, str]

_MAX_SAMPLES_SHOWN = 5
_UNITS_BY_PREFIX = {"v": "V", "i": "A", "t": "°C"}
# A reading above this multiple of its maximum suggests a wrong unit. One slightly above the maximum is a fault, which
# the twin diagnoses.
_WRONG_UNIT_FACTOR = 2


def explain_message(
    topic: Annotated[str, typer.Argument(help="The topic, such as chargers/shed/telemetry.")],
    payload: Annotated[str, typer.Argument(help="The payload, or - for standard input. Put -- before a negative one.")],
    dialect: DialectsOption = None,
    config: ConfigOption = None,
    retained: Annotated[bool, typer.Option("--retained", help="Treat it as a retained message.")] = False,
) -> None:
    """Show how a message is decoded, or why it is rejected. Exits with 1 unless the whole message is usable."""
    settings = load_settings(config, dialect=dialect)
    body = sys.stdin.buffer.read() if payload == "-" else os.fsencode(payload)
    decoder = settings.create_decoder()
    decoded_inputs = decoder.decode(topic, body, time.time(), retained)
    decoded_inputs += _check_chip_names(decoded_inputs, settings)
    readers = decoder.describe_routes(topic)
    lines = [("fits", reader) for reader in readers]
    for decoded_input in decoded_inputs:
        lines += _describe_input(decoded_input)
    if readers and readers[0].endswith("/telemetry (native)"):
        lines += _describe_other_keys(_parse_first_object(body, settings), decoded_inputs)
    if readers and readers[0].endswith("/board (native)"):
        lines += _warn_about_misspellings(
            _parse_first_object(body, settings), find_board_field, Board.__struct_fields__
        )
    if not decoded_inputs:
        lines.append(("ignored", _explain_ignored_message(topic, body, retained, settings)))
    if all(isinstance(decoded_input, Rejection) for decoded_input in decoded_inputs):
        lines += _suggest_dialects(topic, body, settings)
    for label, text in lines:
        typer.echo(f"{label:<9}{escape_unprintable(text)}".rstrip())
    if not decoded_inputs or any(isinstance(decoded_input, Rejection) for decoded_input in decoded_inputs):
        raise typer.Exit(1)


def _check_chip_names(decoded_inputs: list[DecodedInput], settings: Settings) -> list[DecodedInput]:
    """Return a rejection if a board report names an unknown chip. The service checks this after decoding."""
    for decoded_input in decoded_inputs:
        if isinstance(decoded_input, BoardReport) and "chip" in decoded_input.fields:
            chips = read_chips(settings.chip_files)
            try:
                find_chip(decoded_input.fields["chip"], chips)
            except InputError as error:
                return [Rejection(str(error))]
    return []


def _describe_input(decoded_input: DecodedInput) -> Iterator[LabeledLine]:
    if isinstance(decoded_input, Rejection):
        yield "refused", decoded_input.reason
        return
    yield "device", decoded_input.device
    match decoded_input:
        case Telemetry():
            for sample in decoded_input.samples[:_MAX_SAMPLES_SHOWN]:
                yield "sample", _format_sample_time(sample)
                yield from _describe_readings(get_signals(sample))
            if len(decoded_input.samples) > _MAX_SAMPLES_SHOWN:
                yield "sample", f"and {len(decoded_input.samples) - _MAX_SAMPLES_SHOWN} more"
            yield from _warn_about_units([get_signals(sample) for sample in decoded_input.samples])
        case Fragment():
            retained_description = "retained, so a replay: pins are held for the next sample, and numbers are dropped"
            yield (
                "part",
                retained_description
                if decoded_input.retained
                else "joined with the values that arrive around it into one sample",
            )
            yield from _describe_readings(decoded_input.values)
            yield from _warn_about_units([decoded_input.values])
        case Presence():
            condition = "" if decoded_input.registers_device else ", if the device is already known"
            yield "status", ("online" if decoded_input.online else "offline") + condition
        case BoardReport():
            yield "board", "as the device reports it" if decoded_input.fields else "withdrawn"
            yield from (
                ("", f"{name} = {msgspec.json.encode(value).decode()}") for name, value in decoded_input.fields.items()
            )


def _format_sample_time(sample: Sample) -> str:
    source = " (by the receiver's clock: the message has no plausible timestamp)"
    return to_utc_datetime(sample.ts).isoformat().replace("+00:00", "Z") + (source if sample.ts_from_arrival else "")


def _describe_readings(values: Mapping[str, float | bool | None]) -> Iterator[LabeledLine]:
    for name, value in values.items():
        if value is None:
            text = "no reading"
        elif name in NUMERIC_SIGNALS:
            text = f"{value:g} {_UNITS_BY_PREFIX[name[0]]}"
        elif name in PIN_SIGNALS:
            text = "asserted (pin low)" if value else "not asserted (pin high)"
        else:
            text = "yes" if value else "no"
        yield "", f"{name:<9}{text}"
    if not values:
        yield "", "no readings"


def _warn_about_units(samples: list[Mapping[str, float | bool | None]]) -> Iterator[LabeledLine]:
    for name, (_, max_value) in VALID_RANGES.items():
        max_magnitude = max(abs(sample.get(name) or 0) for sample in samples)
        if max_magnitude <= _WRONG_UNIT_FACTOR * max_value:
            continue
        if name == "i_bat":
            yield "warning", "i_bat looks like milliamps. Send amps, or set scale = 0.001 in a mapping."
        elif name.startswith("v_"):
            yield (
                "warning",
                f"{name} is {max_magnitude:g}, which looks like millivolts or raw counts. Send volts, or set "
                f"{name}_gain on the board or scale in a mapping (0.001 for millivolts).",
            )


def _parse_first_object(body: bytes, settings: Settings) -> dict[str, object]:
    try:
        document = parse_json_payload(body, settings.limits)
    except InputError:
        return {}
    first_item = document[0] if isinstance(document, list) and document else document
    return first_item if isinstance(first_item, dict) else {}


def _describe_other_keys(json_object: dict[str, object], decoded_inputs: list[DecodedInput]) -> Iterator[LabeledLine]:
    """Describe how each key that is not a native field name is handled."""
    native_fields = set(map(find_sample_field, json_object)) - {None}
    sample = next(
        (decoded_input.samples[0] for decoded_input in decoded_inputs if isinstance(decoded_input, Telemetry)), None
    )
    for key, value in json_object.items():
        if find_sample_field(key) or isinstance(value, dict):
            continue
        parsed_name = parse_column_name(key[:100])
        if find_signal_alias(key[:100]) and "v_bat" not in native_fields and parsed_name.field not in native_fields:
            yield "name", f"{quote_value(key)} stands for {parsed_name.field}."
        elif parsed_name.field == "ts" and not native_fields and sample and not sample.ts_from_arrival:
            continue
        elif (
            parsed_name.field in ("ts", *SIGNALS)
            and parsed_name.field not in native_fields
            and not parsed_name.words & ELAPSED_WORDS
        ):
            yield "warning", f"The key {quote_value(key)} is ignored; did you mean {parsed_name.field!r}?"
        else:
            yield from _warn_about_misspellings([key], find_sample_field, ("ts", *SIGNALS))


def _warn_about_misspellings(
    keys: Iterable[str], find_field: Callable[[str], str | None], valid_names: Sequence[str]
) -> Iterator[LabeledLine]:
    """Warn about `keys` that resemble `valid_names`, since the service silently ignores unknown keys."""
    for key in keys:
        if find_field(key) is None and (
            close_matches := difflib.get_close_matches(key.lower()[:100], valid_names, 1, 0.7)
        ):
            yield "warning", f"The key {quote_value(key)} is ignored; did you mean {close_matches[0]!r}?"


def _explain_ignored_message(topic: str, body: bytes, retained: bool, settings: Settings) -> str:
    decoder = settings.create_decoder()
    if not decoder.describe_routes(topic):
        return f"Nothing reads this topic. The service subscribes to {', '.join(decoder.subscriptions)}."
    if is_empty(body):
        return "The payload is empty, as when a retained message is cleared."
    if retained and decoder.decode(topic, body, time.time(), False):
        return "A retained message without a timestamp is a replay of old data."
    return (
        f"The message has no sample or status, or nothing in it is named like a field ({', '.join(SIGNALS)}). "
        "Rename the value, or give its path in a [[mapping]]."
    )


def _suggest_dialects(topic: str, body: bytes, settings: Settings) -> Iterator[LabeledLine]:
    for name in DIALECTS:
        if name not in settings.dialect:
            decoder = msgspec.structs.replace(settings, dialect=[name]).create_decoder()
            if not all(
                isinstance(decoded_input, Rejection)
                for decoded_input in decoder.decode(topic, body, time.time(), False)
            ):
                yield "hint", f"--dialect {name} would read it."
