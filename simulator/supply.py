"""The sources of V_CC: an adapter or USB port with its cable, or a solar panel."""

import math
from dataclasses import dataclass
from random import Random

DAY = 86_400.0


@dataclass(slots=True, kw_only=True)
class PowerSource:
    """A voltage source with series resistance `ohms`, whose output collapses above `max_amps`.

    Negative `volts` model reversed polarity.
    """

    volts: float
    ohms: float = 0.0
    max_amps: float = math.inf
    is_connected: bool = True

    def advance(self, seconds: float) -> None:
        """Advance time by `seconds`. An adapter's output is constant, so there is nothing to update."""


@dataclass(slots=True, kw_only=True)
class SolarPanel(PowerSource):
    """A solar panel. Its current is proportional to irradiance, and its open-circuit voltage is logarithmic in it.

    `weather_factor` scales the irradiance of the whole day, and `cloud_factor` models passing clouds.
    """

    rng: Random
    noon_volts: float
    noon_amps: float
    daylight_s: float
    time_since_midnight_s: float
    cloudiness: float
    weather_factor: float = 1.0
    cloud_factor: float = 1.0
    next_cloud_change_s: float = 0.0

    def advance(self, seconds: float) -> None:
        self.time_since_midnight_s += seconds
        if self.time_since_midnight_s >= self.next_cloud_change_s:
            self.cloud_factor = self.rng.uniform(0.15, 0.6) if self.rng.random() < self.cloudiness else 1.0
            # Cloudy and clear intervals last 25 minutes on average.
            self.next_cloud_change_s = self.time_since_midnight_s + self.rng.expovariate(1 / 1500)
        noon_distance = abs(self.time_since_midnight_s % DAY - DAY / 2) / (self.daylight_s / 2)
        irradiance = (
            math.cos(noon_distance * math.pi / 2) * self.weather_factor * self.cloud_factor
            if noon_distance < 1
            else 0.0
        )
        self.max_amps = self.noon_amps * irradiance
        # A silicon panel loses about 6 % of its voltage for each factor e of irradiance. In twilight, leakage reduces
        # it to zero.
        self.volts = (
            self.noon_volts * (1 + 0.06 * math.log(irradiance)) * min(1, irradiance / 0.01)
            if irradiance > 1e-4
            else 0.0
        )
