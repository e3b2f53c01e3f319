"""The cell model for lives. It adds an individual OCV curve, diffusion, temperature and contact resistance."""

import math
from dataclasses import dataclass
from random import Random

from simulator.cell import OCV_CURVES, PiecewiseOcvCurve, SimulatedCell
from simulator.ntc import ZERO_CELSIUS_K

# Arrhenius slopes. Relative to 25 °C, the series resistance at 0 °C is 1.6 times higher and the slow terms 2.5 times.
SERIES_ARRHENIUS_K, SLOW_ARRHENIUS_K = 1500.0, 3000.0
FADE_PER_CYCLE = 0.0004  # 20 % of the capacity in 500 cycles
FADE_PER_YEAR = 0.03  # calendar ageing at 25 °C; doubles for every 10 °C
SELF_DISCHARGE_PER_HOUR = 0.02 / (30 * 24)  # as a fraction of the charge


@dataclass(slots=True, kw_only=True)
class DiffusionCell(SimulatedCell):
    """A cell with diffusion. `series_ohms` and `rc_ohms` are the values at 25 °C.

    The voltage follows the charge at the electrode surface, which is `charge + surface_charge_offset`. At constant
    current, the offset converges to the charge that flows in `surface_offset_s`, with the time constant
    `diffusion_time_constant_s`.
    """

    initial_capacity_ah: float
    surface_offset_s: float
    diffusion_time_constant_s: float
    surface_charge_offset: float = 0.0
    contact_ohms: float = 0.0
    cycle_count: float = 0.0
    series_cold_factor: float = 1.0
    slow_cold_factor: float = 1.0

    @property
    def state_of_health(self) -> float:
        return self.capacity_ah / self.initial_capacity_ah

    @property
    def resistance(self) -> float:
        """The resistance in ohms after some minutes of constant current, including the contact."""
        return self.series_ohms * self.series_cold_factor + self.rc_ohms * self.slow_cold_factor + self.contact_ohms

    def set_temperature(self, celsius: float) -> None:
        inverse_kelvin_delta = 1 / (celsius + ZERO_CELSIUS_K) - 1 / (25 + ZERO_CELSIUS_K)
        self.series_cold_factor, self.slow_cold_factor = (
            math.exp(SERIES_ARRHENIUS_K * inverse_kelvin_delta),
            math.exp(SLOW_ARRHENIUS_K * inverse_kelvin_delta),
        )

    def get_thevenin_equivalent(self, seconds: float) -> tuple[float, float]:
        decay, diffusion_decay = (
            math.exp(-seconds / self.rc_time_constant_s),
            math.exp(-seconds / self.diffusion_time_constant_s),
        )
        volts, slope = self.curve.get_volts_and_slope(self.charge + self.surface_charge_offset)
        charge_gain_ohms = (
            slope
            * (seconds + self.surface_offset_s * self.slow_cold_factor * (1 - diffusion_decay))
            / (3600 * self.capacity_ah)
        )
        ohms = (
            self.series_ohms * self.series_cold_factor
            + self.contact_ohms
            + self.rc_ohms * self.slow_cold_factor * (1 - decay)
        )
        return volts + self.polarisation_volts * decay - slope * self.surface_charge_offset * (
            1 - diffusion_decay
        ), ohms + charge_gain_ohms

    def apply_current(self, amps: float, seconds: float) -> None:
        decay, diffusion_decay = (
            math.exp(-seconds / self.rc_time_constant_s),
            math.exp(-seconds / self.diffusion_time_constant_s),
        )
        charge_per_second = amps / (3600 * self.capacity_ah)
        self.polarisation_volts = self.polarisation_volts * decay + amps * self.rc_ohms * self.slow_cold_factor * (
            1 - decay
        )
        self.surface_charge_offset = (
            self.surface_charge_offset * diffusion_decay
            + charge_per_second * self.surface_offset_s * self.slow_cold_factor * (1 - diffusion_decay)
        )
        self.charge += charge_per_second * seconds
        self.cycle_count += abs(charge_per_second) * seconds / 2

    def apply_ageing(self, hours: float, celsius: float) -> None:
        """Apply `hours` of calendar ageing and self-discharge, and the cycle ageing since the previous call."""
        self.reduce_capacity(
            self.cycle_count * FADE_PER_CYCLE + FADE_PER_YEAR * hours / (365 * 24) * 2 ** ((celsius - 25) / 10)
        )
        self.charge -= max(self.charge, 0.0) * SELF_DISCHARGE_PER_HOUR * hours
        self.cycle_count = 0.0

    def get_termination_charge(self, float_volts: float, termination_amps: float) -> float:
        """Return the charge at which the CV taper ends, at 25 °C and without contact resistance."""
        surface_charge = self.curve.get_charge(float_volts - termination_amps * (self.series_ohms + self.rc_ohms))
        return surface_charge - termination_amps * self.surface_offset_s / (3600 * self.capacity_ah)


def draw_ocv_curve(chemistry: str, rng: Random) -> PiecewiseOcvCurve:
    """Return the curve of `chemistry`, perturbed by up to about 25 mV between its ends and still increasing."""
    base_curve = OCV_CURVES[chemistry]
    max_amplitude = 0.004 if chemistry == "lifepo4" else 0.02
    amplitudes = [rng.uniform(-max_amplitude, max_amplitude) / harmonic for harmonic in (1, 2, 3)]
    points: list[tuple[float, float]] = []
    for charge, volts in base_curve.points:
        if 0 < charge < 1:
            volts += sum(
                amplitude * math.sin(harmonic * math.pi * charge)
                for harmonic, amplitude in enumerate(amplitudes, start=1)
            )
            volts = max(volts, points[-1][1] + 0.002)
        points.append((charge, volts))
    return PiecewiseOcvCurve(*points)


def draw_cell(chemistry: str, rated_mah: float, rng: Random, *, lost_fraction: float) -> DiffusionCell:
    """Draw a cell that had `rated_mah` within 5 % when new, and has since lost `lost_fraction` of it."""
    amp_hours = rated_mah / 1000 * rng.uniform(0.95, 1.04)
    ohms = rng.uniform(0.05, 0.14) / amp_hours
    cell = DiffusionCell(
        curve=draw_ocv_curve(chemistry, rng),
        capacity_ah=amp_hours,
        initial_capacity_ah=amp_hours,
        series_ohms=ohms + rng.uniform(0.03, 0.1),
        rc_ohms=ohms * rng.uniform(0.3, 0.8),
        rc_time_constant_s=rng.uniform(30, 200),
        surface_offset_s=rng.uniform(60, 240),
        diffusion_time_constant_s=rng.uniform(600, 2400),
        charge=rng.uniform(0.4, 0.9),
    )
    cell.reduce_capacity(lost_fraction)
    return cell
