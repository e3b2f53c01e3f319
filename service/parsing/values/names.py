"""Maps a column header, JSON key or topic name to a sample field and a unit."""

import re
import unicodedata
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from service.parsing.values.fields import find_sample_field
from service.parsing.values.units import Quantity, Unit, find_unit, get_quantity


class NameConfidence(IntEnum):
    """How confidently a name identifies a field. The highest confidence wins, and the user must resolve a tie."""

    POSSIBLE = 1  # used only if its values agree: `Bus voltage`, `id`
    GENERIC = 2  # `Voltage`, `Time`
    NAMED = 3  # `Battery voltage`, `Test time`
    EXACT = 4  # `v_bat`, `VBAT (mV)`


class ParsedName(NamedTuple):
    """A parsed name. `field` is a sample field, `device`, or `mode` (a cycler's charge or discharge marker)."""

    field: str | None
    confidence: NameConfidence
    unit: Unit | None
    words: frozenset[str]


def build_word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_QUANTITY_WORDS: dict[Quantity, frozenset[str]] = {
    "voltage": build_word_set("v u volt volts voltage vol vdc potential spannung tension tensione voltaje 电压"),
    "current": build_word_set("i amp amps current curr cur amperage strom courant corrente corriente 电流"),
    "temperature": build_word_set("t temp temperature temperatur temperatura 温度"),
}
BATTERY_WORDS = build_word_set(
    "bat batt battery batterie bateria batteria cell akku accu lipo liion terminal pack 电池"
)
PANEL_WORDS = build_word_set("solar panel pv")
_SUPPLY_WORDS = build_word_set("cc in input usb supply") | PANEL_WORDS
_AMBIENT_WORDS = build_word_set("amb ambient air room env environment chamber")
LOCATION_WORDS = BATTERY_WORDS | _SUPPLY_WORDS | _AMBIENT_WORDS | build_word_set("load output charge cpu")
"""Words for the point on a device where a quantity is measured."""
_STOP_WORDS = build_word_set(
    "measured actual value reading avg average mean sensor dc of the local utc gmt data fields payload object"
)
# A limit, a total or a rate is not the reading itself.
_DERIVED_VALUE_WORDS = build_word_set(
    "max min maximum minimum limit lim set setpoint target cutoff threshold nominal range control ctrl shunt drop "
    "delta diff dv dt dq ocv error std capacity cap energy power percent percentage pct soc soh health resistance "
    "start end initial final count cycles low ok status state full empty float warn warning alarm cal calibration "
    "factor offset gain divider"
)
# The backup battery of a real-time clock is not the cell on the charger.
_BACKUP_CELL_WORDS = build_word_set("rtc coin cmos")
# A fuel gauge chip always measures the cell.
_FUEL_GAUGE = re.compile(
    r"(?<![a-z])(?:max17[0-3]\d\d|lc70920\d|bq27\d{3}|cw201\d|stc311\d)[a-z]?(?![a-z])", re.IGNORECASE
)
ADC_WORDS = build_word_set("raw adc counts")
_TIME_WORDS = build_word_set(
    "t time timestamp stamp datetime date zeit datum uhrzeit temps heure tiempo fecha epoch unix 时间"
)
ELAPSED_WORDS = build_word_set(
    "elapsed uptime up runtime test total prog millis micros duration since boot relative rel"
)
_STEP_TIME_WORDS = build_word_set("step cycle remaining left delta interval zone charge discharge")
_COMPOUND_WORD = re.compile(
    r"(v|u|i|t)(batt?|battery|cell|lipo|akku|prog|cc|in|usb|solar|panel|amb)(mv|ma)?|(v)(sys|dd)(mv)?"
    r"|(batt?|batter(?:y|ie)|cell|lipo|akku|bus|load|solar|usb)"
    r"(v|i|mv|ma|vol|volts?|voltage|millivolts|spannung|current|strom|temp|temperature)"
    r"|(test|step|total|elapsed|unix)(time)"
)
_KNOWN_NAMES = {
    name: (field, confidence)
    for field, confidence, names in (
        ("v_bat", NameConfidence.NAMED, "ecell"),
        ("v_bat", NameConfidence.GENERIC, "ewe"),
        ("v_cc", NameConfidence.NAMED, "vbus"),
        ("v_temp", NameConfidence.NAMED, "vntc ntcvoltage"),
        ("chrg", NameConfidence.NAMED, "chrgpin pinchrg nchrg chrgn chgpin"),
        ("chrg", NameConfidence.POSSIBLE, "chg charging ischarging"),
        ("stdby", NameConfidence.NAMED, "stdbypin pinstdby nstdby stdbyn stby standby standbypin"),
        ("stdby", NameConfidence.POSSIBLE, "charged full done chargedone"),
        ("powered", NameConfidence.NAMED, "usbpresent usbconnected usbpowered plugged pluggedin"),
        ("ce", NameConfidence.NAMED, "cepin chipenable chargeenable"),
        ("device", NameConfidence.EXACT, "device"),
        (
            "device",
            NameConfidence.NAMED,
            "deviceid devid deveui chargerid nodeid enddeviceidsdeviceid deviceinfodeveui",
        ),
        ("device", NameConfidence.GENERIC, "devicename node nodename host hostname batteryid cellid"),
        (
            "device",
            NameConfidence.POSSIBLE,
            "id charger site sitecode siteid station stationid serial mac board channel",
        ),
        ("device", NameConfidence.POSSIBLE, "sensor sensorid name logger loggerid clientid location"),
        ("device", NameConfidence.POSSIBLE, "from"),  # a packet's sender
        ("mode", NameConfidence.NAMED, "md steptype stepname"),
        ("mode", NameConfidence.GENERIC, "state status mode command"),
        ("ts", NameConfidence.GENERIC, "lastchanged lastupdated createdat receivedat"),
    )
    for name in names.split()
}
_BRACKETED_UNIT = re.compile(r"(?:[(\[{]| in (?=\S+$))([^()\[\]{}]*)(?:[)\]}]|$)")
_PREFIXED_UNIT = re.compile(r"(?<![A-Z])[muμ][VAW]h?(?![a-z])")
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[^\W\d])(?=\d)")


@lru_cache(maxsize=4096)
def parse_column_name(header: str) -> ParsedName:
    """Return the field that `header` most likely names, and the unit that it states."""
    words, unit = _tokenize_header(header)
    unique_words = frozenset(words)
    field, confidence = (
        _find_known_name(words)
        or _find_known_name(_tokenize_header(header.rpartition(".")[2])[0])
        or _classify_words(unique_words, unit)
    )
    if field and unit and get_quantity(field) not in (unit.quantity, "other"):
        field, confidence = _classify_words(unique_words, unit)
    return ParsedName(field, confidence, unit, unique_words)


def _tokenize_header(header: str) -> tuple[list[str], Unit | None]:
    """Return the lowercase words of `header`, and its unit.

    The unit may be in brackets, after a slash or `in`, or the last word.
    """
    text = _FUEL_GAUGE.sub(" cell ", unicodedata.normalize("NFKC", header.replace("º", "°")))
    unit = None
    for bracket in _BRACKETED_UNIT.finditer(text):
        if bracket_unit := find_unit(bracket[1]):
            unit, text = bracket_unit, text.replace(bracket[0], " ")
    if unit is None and "/" in text and (unit := find_unit(text.partition("/")[2])):
        text = text.partition("/")[0]
    text = _PREFIXED_UNIT.sub(lambda unit_match: f" {unit_match[0].lower()} ", text)
    text = "".join(char for char in unicodedata.normalize("NFD", text) if not unicodedata.combining(char))
    words: list[str] = []
    for word in filter(None, _WORD_BREAK.split(text)):
        compound_match = _COMPOUND_WORD.fullmatch(word.lower())
        words += filter(None, compound_match.groups()) if compound_match else [word.lower()]
    if unit is None and words and (trailing_unit := find_unit(words[-1])):
        # `C`, `K`, `D` and `min` are more often labels than units, unless the name also states their quantity.
        is_label = trailing_unit.quantity in ("temperature", "time") and (len(words[-1]) == 1 or words[-1] == "min")
        if not is_label or set(words[:-1]) & _QUANTITY_WORDS.get(trailing_unit.quantity, _TIME_WORDS | ELAPSED_WORDS):
            return words[:-1] or words, trailing_unit
    return words, unit


def _find_known_name(words: list[str]) -> tuple[str, NameConfidence] | None:
    name = "".join(words)
    field = find_sample_field(name)
    return (field, NameConfidence.EXACT) if field else _KNOWN_NAMES.get(name)


def _classify_words(words: frozenset[str], unit: Unit | None) -> tuple[str | None, NameConfidence]:
    """Return the field and confidence for `words` that state a quantity and, optionally, where it is measured."""
    quantities = [quantity for quantity, spellings in _QUANTITY_WORDS.items() if words & spellings]
    quantity = unit.quantity if unit else quantities[0] if len(quantities) == 1 and words != {"t"} else None
    qualifiers = frozenset(
        word for word in words - _STOP_WORDS if not word.isdigit() and find_unit(word) != (unit or "")
    )
    if quantity == "time" or (quantity is None and words & (_TIME_WORDS | {"uptime", "runtime", "elapsed"})):
        return _classify_time(words, qualifiers)
    if (
        quantity == "other"
        or words & (_DERIVED_VALUE_WORDS | _BACKUP_CELL_WORDS)
        or (words & ADC_WORDS and unit is None)
    ):
        return None, NameConfidence.POSSIBLE
    qualifiers -= _QUANTITY_WORDS.get(quantity, frozenset()) if quantity else frozenset()
    if quantity == "voltage":
        return _classify_voltage(qualifiers)
    if quantity == "current" and not qualifiers & (_SUPPLY_WORDS | {"load", "discharge", "out", "output"}):
        if qualifiers & BATTERY_WORDS or ("measured" in words and not qualifiers):
            return "i_bat", NameConfidence.NAMED
        return "i_bat", NameConfidence.POSSIBLE if qualifiers - {"charge", "charging"} else NameConfidence.GENERIC
    if quantity == "temperature" and qualifiers & (BATTERY_WORDS | _AMBIENT_WORDS):
        return "t_amb" if qualifiers & _AMBIENT_WORDS else "t_bat", NameConfidence.NAMED
    if quantity is None and qualifiers & BATTERY_WORDS:
        return "v_bat", NameConfidence.POSSIBLE
    return None, NameConfidence.POSSIBLE


def _classify_time(words: frozenset[str], qualifiers: frozenset[str]) -> tuple[str | None, NameConfidence]:
    if words & _STEP_TIME_WORDS or words & {"amp", "watt"}:
        return None, NameConfidence.POSSIBLE
    if words & ELAPSED_WORDS:
        return "ts", NameConfidence.NAMED
    if not qualifiers - _TIME_WORDS:
        return "ts", NameConfidence.GENERIC
    return "ts" if words & _TIME_WORDS else None, NameConfidence.POSSIBLE


def _classify_voltage(qualifiers: frozenset[str]) -> tuple[str, NameConfidence]:
    for field, location_words in (
        ("v_prog", {"prog"}),
        ("v_bp", {"bp"}),
        ("v_bat", BATTERY_WORDS),
        ("v_cc", _SUPPLY_WORDS),
    ):
        if qualifiers & location_words:
            return field, NameConfidence.NAMED
    return "v_bat", NameConfidence.POSSIBLE if qualifiers else NameConfidence.GENERIC
