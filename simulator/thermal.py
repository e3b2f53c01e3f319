"""Thermal model of the chip, and the current that its thermal loop allows."""

import math
from dataclasses import dataclass

# The die responds to power within a second. The copper under it, which is most of θ_JA, takes minutes.
DIE_THETA_FRACTION = 0.3


@dataclass(slots=True, kw_only=True)
class ThermalModel:
    """`theta_ja` is the junction-to-ambient resistance in °C/W. `copper_rise_c` is relative to `ambient_c`."""

    theta_ja: float
    ambient_c: float
    copper_time_constant_s: float = 90.0
    copper_rise_c: float = 0.0

    def get_max_watts(self, limit_c: float, seconds: float) -> float:
        """Return the constant power that heats the junction to `limit_c` in `seconds`."""
        decay = math.exp(-seconds / self.copper_time_constant_s)
        margin_c = limit_c - self.ambient_c - self.copper_rise_c * decay
        return max(margin_c, 0.0) / (self.theta_ja * (1 - (1 - DIE_THETA_FRACTION) * decay))

    def apply_power(self, watts: float, seconds: float) -> None:
        decay = math.exp(-seconds / self.copper_time_constant_s)
        self.copper_rise_c = self.copper_rise_c * decay + watts * self.theta_ja * (1 - DIE_THETA_FRACTION) * (1 - decay)


def solve_current_for_power(watts: float, headroom: float, ohms: float) -> float:
    """Return the lowest current at which the chip dissipates `watts`.

    `headroom` is the voltage across the chip and the external series resistance `ohms` together.
    """
    return 2 * watts / (headroom + math.sqrt(max(headroom * headroom - 4 * ohms * watts, 0.0)))
