"""Equivalent-circuit model of a lithium cell: an open-circuit voltage curve, a series resistor and one RC pair."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise


class PiecewiseOcvCurve:
    """Piecewise-linear open-circuit voltage by state of charge, extrapolated beyond both ends."""

    def __init__(self, *points: tuple[float, float]) -> None:
        self.points = points
        self._charges = [charge for charge, _ in points]
        self._volts = [volts for _, volts in points]
        self._slopes = [(v1 - v0) / (q1 - q0) for (q0, v0), (q1, v1) in pairwise(points)]

    def get_volts_and_slope(self, charge: float) -> tuple[float, float]:
        """Return the open-circuit voltage at state of charge `charge`, and the slope of the curve there."""
        segment = bisect_right(self._charges, charge, 1, len(self._slopes)) - 1
        slope = self._slopes[segment]
        return self._volts[segment] + slope * (charge - self._charges[segment]), slope

    def get_charge(self, volts: float) -> float:
        segment = bisect_right(self._volts, volts, 1, len(self._slopes)) - 1
        return self._charges[segment] + (volts - self._volts[segment]) / self._slopes[segment]


def _build_curve(*decile_volts: float) -> PiecewiseOcvCurve:
    """Build a curve from `decile_volts`, the voltages at 10 %, 20 % … 100 % charge.

    The steep segments below 10 % and the overcharge segment have the same shape for every chemistry.
    """
    low_charge_points = [
        (-0.02, 0.0),
        (-0.01, 2.0),
        (0.0, 2.5),
        (0.02, 2.9),
        (0.035, decile_volts[0] - 0.25),
        (0.06, decile_volts[0] - 0.08),
    ]
    decile_points = [(decile / 10, volts) for decile, volts in enumerate(decile_volts, start=1)]
    return PiecewiseOcvCurve(*low_charge_points, *decile_points, (1.2, decile_volts[-1] + 0.4))


# These curves have the typical shape of each chemistry. They are not taken from a manufacturer's data.
OCV_CURVES = {
    "lco": _build_curve(3.68, 3.74, 3.77, 3.80, 3.84, 3.89, 3.95, 4.02, 4.11, 4.20),  # pouch cells: flat in the middle
    "nmc": _build_curve(3.45, 3.55, 3.61, 3.66, 3.73, 3.83, 3.92, 4.00, 4.09, 4.20),
    # Has a short plateau near full charge.
    "nca": _build_curve(3.30, 3.46, 3.57, 3.66, 3.75, 3.84, 3.94, 4.04, 4.09, 4.20),
    # Close to the float voltage for half of its capacity.
    "lmo": _build_curve(3.70, 3.85, 3.92, 3.96, 3.99, 4.03, 4.07, 4.10, 4.13, 4.20),
    "lihv": _build_curve(3.69, 3.75, 3.79, 3.83, 3.88, 3.96, 4.04, 4.13, 4.24, 4.35),  # for 4.35 V chips
    "lifepo4": PiecewiseOcvCurve(  # for 3.6 V chips: two plateaus, and steep at both ends
        *((-0.02, 0.0), (-0.01, 2.0), (0.0, 2.5), (0.02, 2.88), (0.04, 3.05), (0.07, 3.17), (0.1, 3.205)),
        *((0.2, 3.245), (0.3, 3.277), (0.4, 3.289), (0.5, 3.293), (0.6, 3.298), (0.7, 3.318), (0.8, 3.33)),
        *((0.9, 3.335), (0.95, 3.345), (0.975, 3.38), (0.99, 3.46), (1.0, 3.6), (1.03, 4.2)),
    ),
}


@dataclass(slots=True, kw_only=True)
class SimulatedCell:
    """A cell whose `charge` ranges from 0 (2.5 V open-circuit) to 1.

    `series_ohms` includes the wiring and responds instantly. `rc_ohms` is the resistor of the RC pair.
    """

    curve: PiecewiseOcvCurve
    capacity_ah: float
    series_ohms: float
    rc_ohms: float
    rc_time_constant_s: float
    charge: float
    leak_siemens: float = 0.0
    polarisation_volts: float = 0.0

    @property
    def open_circuit_volts(self) -> float:
        return self.curve.get_volts_and_slope(self.charge)[0]

    def set_open_circuit_volts(self, volts: float) -> None:
        self.charge = self.curve.get_charge(volts)

    def get_thevenin_equivalent(self, seconds: float) -> tuple[float, float]:
        """Return (volts, ohms) such that the terminal voltage is volts + amps × ohms after `seconds` at constant amps.

        Solving for the end of the step (an implicit step) keeps the CV taper stable with steps of one minute.
        """
        volts, slope = self.curve.get_volts_and_slope(self.charge)
        decay = math.exp(-seconds / self.rc_time_constant_s)
        charge_gain_ohms = slope * seconds / (3600 * self.capacity_ah)
        volts += self.polarisation_volts * decay - volts * self.leak_siemens * charge_gain_ohms
        return volts, self.series_ohms + self.rc_ohms * (1 - decay) + charge_gain_ohms

    def apply_current(self, amps: float, seconds: float) -> None:
        """Advance the cell by `seconds` at a current of `amps`, which is positive into the cell."""
        leak_amps = self.open_circuit_volts * self.leak_siemens if self.leak_siemens else 0.0
        decay = math.exp(-seconds / self.rc_time_constant_s)
        self.polarisation_volts = self.polarisation_volts * decay + amps * self.rc_ohms * (1 - decay)
        self.charge += (amps - leak_amps) * seconds / (3600 * self.capacity_ah)

    def reduce_capacity(self, lost_fraction: float) -> None:
        """Reduce the capacity by `lost_fraction`, and increase the resistance by twice that fraction."""
        self.capacity_ah *= 1 - lost_fraction
        self.series_ohms *= 1 + 2 * lost_fraction
        self.rc_ohms *= 1 + 2 * lost_fraction
