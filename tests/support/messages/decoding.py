"""Helpers that decode one message."""

import json

import msgspec

from service.parsing.messages import MessageDecoder, PayloadLimits, TopicMapping
from service.parsing.messages.inputs import Rejection, Telemetry

NOW = 1_780_315_200.0  # 2026-06-01T12:00:00Z


def build_decoder(dialects=(), mappings=(), limits=None, prefix="chargers", **options):
    return MessageDecoder(
        prefix=prefix,
        dialects=dialects,
        mappings=msgspec.convert(mappings, list[TopicMapping]),
        limits=PayloadLimits(**limits or {}),
        **options,
    )


def encode_payload(payload):
    if isinstance(payload, bytes):
        return payload
    return (payload if isinstance(payload, str) else json.dumps(payload)).encode()


def decode_message(payload, topic="chargers/shed/telemetry", *, retained=False, **settings):
    return build_decoder(**settings).decode(topic, encode_payload(payload), NOW, retained)


def decode_single_sample(*args, **settings):
    (telemetry,) = decode_message(*args, **settings)
    assert isinstance(telemetry, Telemetry), telemetry
    (sample,) = telemetry.samples
    return sample


def decode_rejection_reason(*args, **settings):
    (rejection,) = decode_message(*args, **settings)
    assert isinstance(rejection, Rejection), rejection
    return rejection.reason
