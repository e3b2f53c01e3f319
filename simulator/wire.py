"""Encodes samples in the JSON format that firmware sends."""

from collections.abc import Sequence

import msgspec

from schemas.sample import NUMERIC_SIGNALS, PIN_SIGNALS, SWITCH_SIGNALS, Sample


def payload(samples: Sequence[Sample]) -> bytes:
    """Encode a telemetry message: a JSON object for one sample, or an array for several."""
    reports = [_to_wire_fields(sample) for sample in samples]
    return msgspec.json.encode(reports[0] if len(reports) == 1 else reports)


def _to_wire_fields(sample: Sample) -> dict[str, float]:
    report = {"ts": sample.ts}
    for name in (*NUMERIC_SIGNALS, *SWITCH_SIGNALS):
        if (value := getattr(sample, name)) is not None:
            report[name] = value
    for name in PIN_SIGNALS:
        if (is_asserted := getattr(sample, name)) is not None:
            report[name] = 0 if is_asserted else 1  # the pins are active low
    return report
