"""Air temperature and irradiance at a device, by time of day and season."""

import math
from dataclasses import dataclass
from random import Random

from simulator.supply import DAY

AXIAL_TILT_RAD = math.radians(23.44)
MEAN_CLEARNESS = 0.6
WARMEST_HOUR = 15.0


@dataclass(slots=True, kw_only=True)
class ClimateModel:
    """The climate at one location. `day_of_year` is counted from the winter solstice.

    `solar_heating_c` is the temperature rise inside the enclosure in full sun. Fault causes change `offset_c`, a
    lasting temperature shift, and `afternoon_heating_c`, the peak rise around the chip each afternoon.
    """

    rng: Random
    latitude: float
    day_of_year: float
    annual_mean_c: float
    seasonal_amplitude_c: float
    daily_amplitude_c: float
    anomaly_std_c: float
    solar_heating_c: float = 0.0
    offset_c: float = 0.0
    afternoon_heating_c: float = 0.0
    _temperature_anomaly: float = 0.0
    _clearness_anomaly: float = 0.0

    def advance(self, seconds: float) -> None:
        """Advance by `seconds`. Temperature and clearness anomalies are random, with a correlation time of 2.5 days."""
        self.day_of_year += seconds / DAY
        decay = math.exp(-seconds / (2.5 * DAY))
        noise_std = math.sqrt(1 - decay * decay)
        self._temperature_anomaly = self._temperature_anomaly * decay + self.rng.gauss(0, noise_std)
        self._clearness_anomaly = self._clearness_anomaly * decay + self.rng.gauss(0, noise_std)

    @property
    def hour(self) -> float:
        return self.day_of_year % 1 * 24

    @property
    def _declination(self) -> float:
        return -AXIAL_TILT_RAD * math.cos(2 * math.pi * self.day_of_year / 365)

    @property
    def daylight_s(self) -> float:
        """Seconds from sunrise to sunset."""
        return DAY / math.pi * math.acos(-math.tan(math.radians(self.latitude)) * math.tan(self._declination))

    @property
    def noon_irradiance(self) -> float:
        """The irradiance on a tilted panel at noon under a clear sky, as a fraction of the maximum."""
        return math.sqrt(math.cos(math.radians(self.latitude) - self._declination))

    @property
    def clearness(self) -> float:
        """The fraction of the sunlight that passes through the clouds."""
        return min(max(MEAN_CLEARNESS + 0.3 * self._clearness_anomaly, 0.08), 1.0)

    @property
    def seasonal_mean_c(self) -> float:
        """The mean air temperature for the season, which lags the solstice by 30 days."""
        return self.annual_mean_c - self.seasonal_amplitude_c * math.cos(2 * math.pi * (self.day_of_year - 30) / 365)

    @property
    def celsius(self) -> float:
        """The temperature inside the enclosure."""
        air_c = self.seasonal_mean_c + self.offset_c + self.anomaly_std_c * self._temperature_anomaly
        air_c += self.daily_amplitude_c * math.cos(2 * math.pi * (self.hour - WARMEST_HOUR) / 24)
        sun_factor = math.cos(min(abs(self.hour - 12) * 3600 / self.daylight_s, 0.5) * math.pi)
        return air_c + self.solar_heating_c * sun_factor * self.noon_irradiance * self.clearness

    @property
    def extra_heating_c(self) -> float:
        """The current part of `afternoon_heating_c`: all from 13:00 to 17:00, and none before 11:00 or after 19:00."""
        return self.afternoon_heating_c * min(max(2 - abs(self.hour - WARMEST_HOUR) / 2, 0.0), 1.0)


def draw_outdoor_climate(rng: Random, *, in_direct_sun: bool) -> ClimateModel:
    """Draw a climate at 25 to 56° of latitude, on any day of the year."""
    latitude = rng.uniform(25, 56)
    return ClimateModel(
        rng=Random(rng.random()),
        latitude=latitude,
        day_of_year=rng.uniform(0, 365),
        annual_mean_c=32 - 0.4 * latitude,
        seasonal_amplitude_c=rng.uniform(5, 9),
        daily_amplitude_c=rng.uniform(2.5, 6),
        anomaly_std_c=2.5,
        solar_heating_c=rng.uniform(2, 10) if in_direct_sun else 0.0,
    )


def draw_indoor_climate(rng: Random) -> ClimateModel:
    return ClimateModel(
        rng=Random(rng.random()),
        latitude=45,
        day_of_year=rng.uniform(0, 365),
        annual_mean_c=rng.uniform(18, 26),
        seasonal_amplitude_c=2,
        daily_amplitude_c=rng.uniform(0.5, 2.5),
        anomaly_std_c=0.7,
    )
