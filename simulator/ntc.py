"""The voltage divider on TEMP: R1 to V_CC, and R2 in parallel with the cell's thermistor to ground."""

import math
from dataclasses import dataclass

ZERO_CELSIUS_K = 273.15


def get_thermistor_ohms(celsius: float, r25: float, beta: float) -> float:
    return r25 * math.exp(beta * (1 / (celsius + ZERO_CELSIUS_K) - 1 / (25 + ZERO_CELSIUS_K)))


@dataclass(frozen=True, slots=True)
class NtcDivider:
    r1: float
    r2: float
    r25: float
    beta: float

    @classmethod
    def from_temperature_window(
        cls, cold_c: float, hot_c: float, window: tuple[float, float], r25: float = 10_000, beta: float = 3950
    ) -> NtcDivider:
        """Compute R1 and R2 with the datasheet's formulas.

        V_TEMP / V_CC then equals the limits in `window` at the temperatures `hot_c` and `cold_c`.
        """
        low, high = window
        r_cold, r_hot = get_thermistor_ohms(cold_c, r25, beta), get_thermistor_ohms(hot_c, r25, beta)
        numerator = r_cold * r_hot * (high - low)
        r1 = numerator / ((r_cold - r_hot) * low * high)
        r2 = numerator / (r_cold * (low - low * high) - r_hot * (high - low * high))
        return cls(r1, r2, r25, beta)

    def get_ratio(self, celsius: float | None) -> float:
        """Return V_TEMP / V_CC at temperature `celsius`, or with the thermistor disconnected if it is None."""
        siemens = 1 / self.r2 + (0 if celsius is None else 1 / get_thermistor_ohms(celsius, self.r25, self.beta))
        return 1 / (1 + self.r1 * siemens)
