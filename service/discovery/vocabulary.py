"""Word lists that discovery needs in addition to those of `service.parsing.values.names`.

A log file is known to describe one cell, but a broker carries any data. Most of these words therefore indicate that a
value is not a cell's voltage.
"""

import re
from functools import lru_cache

from service.parsing.values.names import ParsedName, build_word_set, parse_column_name

# Fuel gauge chips and cell sizes, which imply a cell. The next pattern has general-purpose power monitors.
_FUEL_GAUGE_PATTERN = re.compile(
    r"max1704\d|max1726\d|lc70920\df?|bq27\d+|cw201\d|fuel[ _-]?gauge|18650|21700", re.IGNORECASE
)
POWER_MONITOR_PATTERN = re.compile(r"ina[ _-]?(2\d\d|3221)", re.IGNORECASE)
_CONCATENATED_WORDS = re.compile(
    r"\b(v?batt?(?:ery)?|lipo)(mv|millivolts|vol|volts?|voltage|level|percent)\b", re.IGNORECASE
)
_MILLIVOLTS = re.compile("milli ?volts?", re.IGNORECASE)

CHARGE_LEVEL_WORDS = build_word_set("level percent percentage pct soc")
MULTI_CELL_WORDS = build_word_set("cell cells pack terminal")
NON_READING_WORDS = build_word_set(
    "backup rtc cmos coin float absorption bulk boost equalize equalization full empty warn warning alarm critical "
    "high highest lowest min max minimum maximum limit limits cutoff threshold thresholds target nominal design rated "
    "over under overvoltage undervoltage protection recovery cal calib calibration factor divider multiplier ratio "
    "offset ref reference config cfg conf settings setting set desired cmd cmnd command life age days hours time"
)
PACK_WORDS = build_word_set("bms balancer balance balancing")
INVERTER_WORDS = build_word_set("grid inverter")
CHARGER_INPUT_WORDS = build_word_set("usb vbus solar panel pv")
# Topic levels that name a message type, and not a device.
_GENERIC_LEVELS = build_word_set(
    "state status stat data telemetry tele sensor sensors json up uplink out event events info value values val "
    "reading readings measurement measurements metrics report rpc power energy adc analog system sys attributes "
    "device devices node nodes home raw rx messages get pub publish voltages cells pmu diag diagnostics health "
    "devicepower t payload object env environment weather climate heartbeat stats update updates msg debug log all "
    "sample samples vitals monitor live latest feeds"
)
WRAPPER_LEVELS = build_word_set("state value val stat_t status get raw_value")
_INDEX_SUFFIX = re.compile(r":\d+$")


@lru_cache(maxsize=8192)
def parse_value_name(name: str) -> ParsedName:
    """Parse the name of a value. A fuel gauge's name is treated as the word "battery"."""
    normalized = _CONCATENATED_WORDS.sub(
        r"\1 \2", _FUEL_GAUGE_PATTERN.sub(" battery ", name[:200]).replace("_", " ").replace("LiPo", "lipo")
    )
    normalized = _MILLIVOLTS.sub(" mV ", normalized)
    return parse_column_name(normalized.replace("/", " ").replace(":", " ").strip())


@lru_cache(maxsize=8192)
def is_generic_level(level: str) -> bool:
    """Return True if the topic `level` is a generic word such as `sensor` or `battery`, and not a device name."""
    word = _INDEX_SUFFIX.sub("", level.lower())
    if not word or word in _GENERIC_LEVELS or word in WRAPPER_LEVELS or word.endswith("tomqtt"):
        return True
    if len(word) < 3:
        return False
    if POWER_MONITOR_PATTERN.fullmatch(word) or _FUEL_GAUGE_PATTERN.fullmatch(word):
        return True
    parsed_name = parse_value_name(level)
    is_bare_quantity = len(parsed_name.words) == 1 or (
        len(parsed_name.words) == 2 and bool(parsed_name.words & {"voltage", "volt", "v"})
    )
    return parsed_name.field in ("v_bat", "v_cc", "i_bat") and is_bare_quantity and not any(map(str.isdigit, word))
