"""Readers for the native telemetry, status and board topics."""

from typing import Annotated, Literal

import msgspec

from schemas.board import parse_board_fields
from schemas.errors import InputError, quote_value
from schemas.sample import SIGNALS, Sample
from service.parsing.messages.inputs import BoardReport, DecodedInput, Presence, Rejection, Telemetry
from service.parsing.messages.limits import PayloadLimits, check_sample_count
from service.parsing.messages.message import DecodeResultBuilder, RoutedMessage
from service.parsing.messages.payload import is_empty, parse_json_payload, parse_text_payload
from service.parsing.messages.slicing import yield_if_due
from service.parsing.messages.timestamps import get_plausible_timestamp, normalize_timestamp, parse_timestamp
from service.parsing.values.aliases import AliasReader
from service.parsing.values.fields import MAX_READING, Reading, find_board_field, find_sample_field, parse_signal

_Number = Annotated[float, msgspec.Meta(ge=-MAX_READING, le=MAX_READING)] | None
_Flag = bool | Literal[0, 1] | None
_PRESENCE = {"online": True, "1": True, "true": True, "offline": False, "0": False, "false": False}


class _CanonicalSample(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """A sample with exactly the documented keys.

    Unknown keys are forbidden, because one may be another spelling of a field.
    """

    ts: float | str | None = None
    v_bat: _Number = None
    v_prog: _Number = None
    chrg: _Flag = None
    stdby: _Flag = None
    v_cc: _Number = None
    v_temp: _Number = None
    v_bp: _Number = None
    powered: _Flag = None
    ce: _Flag = None
    i_bat: _Number = None
    t_bat: _Number = None
    t_amb: _Number = None


_decode_canonical = msgspec.json.Decoder(_CanonicalSample | list[_CanonicalSample]).decode


def read_telemetry(limits: PayloadLimits, message: RoutedMessage) -> list[DecodedInput]:
    """Decode a payload on the telemetry topic."""
    return read_canonical(limits, message) or read_tolerant(limits, message)


def read_canonical(limits: PayloadLimits, message: RoutedMessage) -> list[DecodedInput] | None:
    """Fast path. Return the same result as `read_tolerant`, or None if the payload is not canonical."""
    if message.retained or len(message.payload) > limits.payload_bytes:
        return None
    if len(message.payload) > limits.array_samples and message.payload.count(b"{") > limits.array_samples:
        return None
    try:
        document = _decode_canonical(message.payload)
        if isinstance(document, _CanonicalSample):
            sample = _build_sample(document, message.arrival_time)
            timestamp = _parse_sample_timestamp(document) if sample.ts_from_arrival else None
            return [Telemetry(message.device, [sample], None if timestamp is None else [timestamp])]
        if 0 < len(document) <= limits.array_samples:
            samples = [_build_sample(item, message.arrival_time) for item in document]
            timestamps = [
                _parse_sample_timestamp(item) if sample.ts_from_arrival else None
                for item, sample in zip(document, samples, strict=True)
            ]
            return [
                Telemetry(
                    message.device, samples, timestamps if any(value is not None for value in timestamps) else None
                )
            ]
    except ValueError:
        pass
    return None


def _parse_sample_timestamp(raw_sample: _CanonicalSample) -> float | None:
    if isinstance(raw_sample.ts, float):
        return normalize_timestamp(raw_sample.ts)
    yield_if_due()  # parsing a date is the one slow step of the fast path
    return parse_timestamp(raw_sample.ts)


def _build_sample(raw_sample: _CanonicalSample, arrival_time: float) -> Sample:
    if raw_sample.v_bat is None and raw_sample.v_prog is None and raw_sample.chrg is None:
        raise ValueError("The object may have no telemetry field.")
    ts = get_plausible_timestamp(_parse_sample_timestamp(raw_sample), arrival_time)
    chrg, stdby = raw_sample.chrg, raw_sample.stdby
    return Sample(
        round(arrival_time, 6) if ts is None else ts,
        raw_sample.v_bat,
        raw_sample.v_prog,
        chrg if chrg is None or isinstance(chrg, bool) else chrg == 0,
        stdby if stdby is None or isinstance(stdby, bool) else stdby == 0,
        raw_sample.v_cc,
        raw_sample.v_temp,
        raw_sample.v_bp,
        None if raw_sample.powered is None else raw_sample.powered == 1,
        None if raw_sample.ce is None else raw_sample.ce == 1,
        raw_sample.i_bat,
        raw_sample.t_bat,
        raw_sample.t_amb,
        ts is None,
    )


def read_tolerant(limits: PayloadLimits, message: RoutedMessage) -> list[DecodedInput]:
    """Slow path. Keep every field and sample that can be parsed, and report the others."""
    if is_empty(message.payload):
        return []
    document = parse_json_payload(message.payload, limits)
    builder = DecodeResultBuilder(message)
    alias_reader = AliasReader(builder.add_error)
    if isinstance(document, list):
        check_sample_count(len(document), limits)
        for number, raw_sample in enumerate(document, 1):
            yield_if_due()
            builder.error_prefix = f"Sample {number}: "
            _read_object(raw_sample, message, builder, alias_reader)
    else:
        _read_object(document, message, builder, alias_reader)
    return builder.build_result()


def _read_object(
    raw_sample: object, message: RoutedMessage, builder: DecodeResultBuilder, alias_reader: AliasReader
) -> None:
    if not isinstance(raw_sample, dict):
        builder.add_error(f'A sample is an object such as {{"v_bat": 3.9}}, not {quote_value(raw_sample)}.')
        return
    timestamp = None
    readings: dict[str, Reading] = {}
    standard_fields: set[str] = set()
    for key, value in raw_sample.items():
        yield_if_due()
        name = find_sample_field(key)
        try:
            if name == "ts":
                timestamp = parse_timestamp(value)
            elif name:
                standard_fields.add(name)
                reading = parse_signal(name, value)
                readings[name] = readings.get(name) if reading is None else reading
        except InputError as error:
            builder.add_error(error)
    # Firmware that sends `v_bat` follows the documented format, in which other keys are ignored.
    aliased_readings = None if "v_bat" in standard_fields else alias_reader.read_signals(raw_sample, standard_fields)
    if (
        aliased_readings
        and not standard_fields
        and "ts" not in map(find_sample_field, raw_sample)
        and (seconds := alias_reader.find_timestamp(raw_sample))
    ):
        timestamp = normalize_timestamp(seconds)
    if readings := readings | (aliased_readings or {}):
        builder.add_sample(message.device, timestamp, readings)
    elif not standard_fields and aliased_readings is None:
        builder.add_error(
            f"None of the keys {quote_value(list(raw_sample))} is a telemetry field ({', '.join(SIGNALS)}).",
            has_no_known_keys=True,
        )


def read_status(limits: PayloadLimits, message: RoutedMessage) -> list[DecodedInput]:
    """Decode a birth message or last will."""
    if is_empty(message.payload):
        return []
    status = parse_text_payload(message.payload, limits)
    online = _PRESENCE.get(status.lower())
    if online is None:
        raise InputError(f"A status is online or offline, not {quote_value(status)}.")
    # The broker resends a retained `online` at every reconnection, even if a device without a last will went offline
    # long ago.
    return [] if online and message.retained else [Presence(message.device, online)]


def read_board(limits: PayloadLimits, message: RoutedMessage) -> list[DecodedInput]:
    """Decode a device's board report. An invalid field is omitted and reported in a `Rejection`."""
    if is_empty(message.payload):
        return [BoardReport(message.device, {})]
    document = parse_json_payload(message.payload, limits)
    if not isinstance(document, dict):
        # `board_fields` raises the error that describes the expected format.
        return [BoardReport(message.device, parse_board_fields(document))]
    fields, errors = {}, []
    for key, value in document.items():
        yield_if_due()
        try:
            fields.update(parse_board_fields({find_board_field(key) or key: value}, ignore_unknown=True))
        except InputError as error:
            errors.append(str(error))
    if document and not fields and not errors and any(value is not None for value in document.values()):
        reason = f"None of the keys {quote_value(list(document))} is a board field such as chip or r_prog."
        return [Rejection(reason, has_no_known_keys=True)]
    if not errors:
        return [BoardReport(message.device, fields)]
    if not fields:
        return [Rejection(errors[0])]
    return [BoardReport(message.device, fields), Rejection(f"{errors[0]} The rest was kept.")]
