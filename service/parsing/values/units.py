"""Units of measurement and their spellings in headers and cells."""

import unicodedata
from contextlib import suppress
from functools import lru_cache
from typing import Literal, NamedTuple

from schemas.errors import InputError, quote_value

Quantity = Literal["voltage", "current", "temperature", "time", "other"]


class Unit(NamedTuple):
    """A unit whose values convert to V, A, °C or s as `value * multiplier / divisor + offset`.

    `divisor` is separate because dividing by 1000 gives exactly the float that a device sending volts would report, and
    multiplying by 0.001 does not.
    """

    name: str
    quantity: Quantity
    multiplier: float = 1
    divisor: float = 1
    offset: float = 0

    def convert(self, value: float) -> float:
        return value * self.multiplier / self.divisor + self.offset


VOLTS = Unit("V", "voltage")
MILLIVOLTS = Unit("mV", "voltage", divisor=1e3)
AMPS = Unit("A", "current")
MILLIAMPS = Unit("mA", "current", divisor=1e3)
CELSIUS = Unit("°C", "temperature")
SECONDS = Unit("s", "time")

_SPELLINGS = {
    VOLTS: "v volt volts vdc",
    MILLIVOLTS: "mv millivolt millivolts",
    Unit("µV", "voltage", divisor=1e6): "uv μv microvolts",
    AMPS: "a amp amps ampere amperes",
    MILLIAMPS: "ma milliamp milliamps milliampere",
    Unit("µA", "current", divisor=1e6): "ua μa microamps",
    CELSIUS: "c degc celsius",
    Unit("°F", "temperature", 5, 9, -160 / 9): "f degf fahrenheit",
    Unit("K", "temperature", offset=-273.15): "k kelvin",
    SECONDS: "s sec secs second seconds",
    Unit("ms", "time", divisor=1e3): "ms msec millis milliseconds",
    Unit("µs", "time", divisor=1e6): "us μs usec micros microseconds",
    Unit("ns", "time", divisor=1e9): "ns nanoseconds",
    Unit("min", "time", 60): "min mins mn minute minutes",
    Unit("h", "time", 3600): "h hr hrs hour hours",
    Unit("d", "time", 86400): "d days",
    Unit("another unit", "other"): "% pct ah mah wh mwh w mw ohm ohms mohm ω hz db dbm v/s mv/s ah/v v/ah c/s ma/g",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}


@lru_cache(maxsize=1024)
def find_unit(text: str) -> Unit | None:
    """Return the unit that `text` names, ignoring brackets, dots and degree signs, or None."""
    normalized = unicodedata.normalize("NFKC", text.replace("º", "")).lower()
    return _UNITS.get("".join(char for char in normalized if char not in " ()[].·°\ufffd"))


def get_quantity(field: str) -> Quantity:
    """Return the physical quantity that the sample field `field` measures."""
    quantities_by_prefix: dict[str, Quantity] = {"v_": "voltage", "i_": "current", "t_": "temperature", "ts": "time"}
    return quantities_by_prefix.get(field[:2], "other")


def parse_unit_option(field: str, text: str) -> Unit:
    """Parse `text` from `--unit FIELD=TEXT`, which is a unit name or a multiplier."""
    quantity = get_quantity(field)
    unit = find_unit(text)
    if unit and unit.quantity == quantity:
        return unit
    with suppress(ValueError):
        if 0 < abs(float(text)) < 1e6:
            return Unit(f"× {float(text):g}", quantity, float(text))
    names = ", ".join(unit.name for unit in _SPELLINGS if unit.quantity == quantity)
    raise InputError(
        f"The unit of {field} cannot be {quote_value(text)}; give one of {names}, or a number to multiply by."
    )
