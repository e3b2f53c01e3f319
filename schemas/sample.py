"""One report from one charger, after decoding."""

import re
from datetime import UTC, datetime

import msgspec

from schemas.errors import InputError, quote_value

# The ids `.` and `..` are excluded: they are relative path segments in a URL, so the device would be unreachable.
DEVICE_ID_PATTERN = r"(?!\.\.?(?![A-Za-z0-9_.:-]))[A-Za-z0-9_.:-]{1,64}"
_DEVICE_ID_REGEX = re.compile(DEVICE_ID_PATTERN)

NUMERIC_SIGNALS = ("v_bat", "v_prog", "v_cc", "v_temp", "v_bp", "i_bat", "t_bat", "t_amb")
PIN_SIGNALS = ("chrg", "stdby")
SWITCH_SIGNALS = ("powered", "ce")
SIGNALS = NUMERIC_SIGNALS + PIN_SIGNALS + SWITCH_SIGNALS


class Sample(msgspec.Struct, omit_defaults=True, gc=False):
    """Readings as the device sent them, before the board's gains, offsets and inversions are applied.

    `ts` is in epoch seconds. Numbers are finite, in volts, amps and °C. A pin is true when asserted (low).
    `ts_from_arrival` is true if `ts` is the arrival time, which is unreliable when samples arrive in a burst.
    """

    ts: float
    v_bat: float | None = None
    v_prog: float | None = None
    chrg: bool | None = None
    stdby: bool | None = None
    v_cc: float | None = None
    v_temp: float | None = None
    v_bp: float | None = None
    powered: bool | None = None
    ce: bool | None = None
    i_bat: float | None = None
    t_bat: float | None = None
    t_amb: float | None = None
    ts_from_arrival: bool = False


def check_device_id(device: str) -> str:
    """Return `device` if it is a valid device id, or raise InputError."""
    if device in (".", ".."):
        raise InputError(f"The device id {quote_value(device)} cannot be part of a URL; choose another id.")
    if not _DEVICE_ID_REGEX.fullmatch(device):
        raise InputError(
            f"The device id {quote_value(device)} must be 1 to 64 letters, digits or the characters _ . : -"
        )
    return device


def to_utc_datetime(ts: float) -> datetime:
    """Convert epoch seconds to a datetime in UTC."""
    return datetime.fromtimestamp(ts, UTC)
