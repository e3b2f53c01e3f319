"""Open-circuit voltage (OCV) against state of charge (SOC), for each cell family."""

import math
from bisect import bisect_right
from functools import lru_cache

import msgspec
from msgspec import field

from schemas.board import Chemistry

# How far below the float voltage a cell rests after a charge that ended at a tenth of the set current.
RELAXATION_V = 0.02

CurveSegment = tuple[float, float, float, float]
"""A linear segment of a curve, as (start voltage, start SOC, voltage span, SOC span)."""


class OcvCurve(msgspec.Struct, frozen=True, gc=False):
    """A piecewise linear curve whose knots increase in both voltage and state of charge."""

    voltages: tuple[float, ...] = field(name="volts")
    socs: tuple[float, ...] = field(name="shares")

    def interpolate_soc(self, voltage: float) -> float:
        return _interpolate_linear(voltage, self.voltages, self.socs)

    def interpolate_voltage(self, soc: float) -> float:
        return _interpolate_linear(soc, self.socs, self.voltages)

    def find_segment(self, voltage: float) -> CurveSegment:
        index = bisect_right(self.voltages, voltage)
        if not 0 < index < len(self.voltages):
            return 0.0, self.socs[-1 if index else 0], 1.0, 0.0
        start_v, start_soc = self.voltages[index - 1], self.socs[index - 1]
        return start_v, start_soc, self.voltages[index] - start_v, self.socs[index] - start_soc


def _interpolate_linear(x: float, xs: tuple[float, ...], ys: tuple[float, ...]) -> float:
    index = bisect_right(xs, x)
    if not 0 < index < len(xs):
        return ys[-1 if index else 0]
    return ys[index - 1] + (ys[index] - ys[index - 1]) * (x - xs[index - 1]) / (xs[index] - xs[index - 1])


class CellFamily(msgspec.Struct, frozen=True):
    """A cell type. `weight` is its prior probability on a small charger."""

    chemistry: Chemistry
    weight: float
    curve: OcvCurve


def _build_family(chemistry: Chemistry, weight: float, *millivolts: int) -> CellFamily:
    socs = (-0.02, 0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0)
    return CellFamily(chemistry, weight, OcvCurve((2.0, *(mv / 1000 for mv in millivolts)), socs))


class FamilySet(msgspec.Struct, frozen=True):
    """The candidate families of one cell, indexed so that one binary search locates a voltage on all their curves.

    `segments` has one entry for the interval below each of the `knots`, and one for the interval above the last. Every
    curve is linear within an interval.
    """

    members: tuple[CellFamily, ...]
    knots: tuple[float, ...]
    segments: tuple[tuple[CurveSegment, ...], ...]


_FAMILIES = (
    # Pouch cells: Zephyr's table for lithium polymer, with the low end of the next curve.
    _build_family("lco", 3, 3000, 3450, 3630, 3687, 3741, 3775, 3793, 3821, 3884, 3945, 4008, 4086, 4135, 4200),
    # A phone's 4.35 V cell: the table in Linux's device tree for the Longcheer L8150.
    _build_family("lihv", 1, 3000, 3457, 3641, 3680, 3729, 3767, 3798, 3839, 3919, 4001, 4100, 4208, 4265, 4350),
    # The next four are computed from the electrode potentials in PyBaMM's parameter sets. Mohtat2020, NMC532:
    _build_family("nmc", 3, 3000, 3344, 3473, 3513, 3588, 3640, 3672, 3717, 3799, 3881, 3972, 4077, 4136, 4200),
    # Chen2020, an LG M50, which has silicon in its anode as most dense cylindrical cells do:
    _build_family("nmc", 2, 3000, 3123, 3233, 3392, 3507, 3605, 3682, 3767, 3852, 3957, 4048, 4097, 4125, 4200),
    # NCA_Kim2011:
    _build_family("nca", 1.5, 3000, 3158, 3202, 3258, 3381, 3499, 3603, 3688, 3771, 3877, 3982, 4081, 4136, 4200),
    # Prada2013, an A123 cell, raised by 10 mV to the middle of its hysteresis:
    _build_family("lifepo4", 1, 2500, 2736, 2903, 3042, 3186, 3224, 3266, 3277, 3280, 3285, 3320, 3324, 3335, 3450),
    # Manganese spinel stays high for most of its charge. Doyle and Newman's cathode (1996) on Mohtat2020's graphite:
    _build_family("lmo", 1, 3000, 3546, 3737, 3777, 3832, 3875, 3915, 3970, 4009, 4023, 4026, 4036, 4068, 4200),
    # The typical shape of blends of manganese spinel with a layered oxide; not a specific cell:
    _build_family("lmo", 0.7, 3000, 3400, 3620, 3720, 3820, 3880, 3930, 3970, 4010, 4050, 4080, 4110, 4140, 4200),
)


@lru_cache(maxsize=256)
def select_families(chemistry: Chemistry | None, float_v: float, empty_v: float) -> FamilySet:
    """Return a board's candidate families, with SOC scaled from 0 at `empty_v` to 1 after a charge to `float_v`."""
    selected_chemistry = chemistry or ("lifepo4" if float_v < 3.8 else "lihv" if float_v > 4.3 else None)
    candidates = [
        family
        for family in _FAMILIES
        if (
            family.chemistry == selected_chemistry
            if selected_chemistry
            else family.chemistry not in ("lihv", "lifepo4")
        )
    ]
    total_weight = sum(family.weight for family in candidates)
    members = tuple(
        CellFamily(family.chemistry, family.weight / total_weight, _rescale_curve(family.curve, empty_v, float_v))
        for family in candidates
    )
    knots = tuple(sorted({knot for family in members for knot in family.curve.voltages}))
    segments = tuple(tuple(family.curve.find_segment(voltage) for family in members) for voltage in (-math.inf, *knots))
    return FamilySet(members, knots, segments)


def _rescale_curve(curve: OcvCurve, empty_v: float, float_v: float) -> OcvCurve:
    full_v = max(min(float_v - RELAXATION_V, curve.voltages[-1]), curve.voltages[2])
    empty_v = min(empty_v, full_v - 0.1)
    voltages = (empty_v, *(knot for knot in curve.voltages if empty_v + 0.001 < knot < full_v - 0.001), full_v)
    empty_soc, full_soc = curve.interpolate_soc(empty_v), curve.interpolate_soc(full_v)
    return OcvCurve(
        voltages, tuple((curve.interpolate_soc(knot) - empty_soc) / (full_soc - empty_soc) for knot in voltages)
    )
