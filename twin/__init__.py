"""The model of one charger: chip profiles, signal filtering, the phase machine, faults and cycles.

It performs no I/O and reads no clock. The service imports only the names that this module exports.
"""

from twin.charger import MAX_TS, MIN_TS, Twin
from twin.faults.alerts import LATCHING_FAULTS
from twin.faults.rule import format_duration
from twin.habits.daily_totals import to_epoch_day
from twin.phases import CHARGING_PHASES
from twin.profiles import Chip, Range, find_chip, load_chips
from twin.sensing.screening import MAX_OVER_FLOAT_V, MAX_STEP_DOWN_V, VALID_RANGES
from twin.sensing.timing import (
    BURST_INTERVAL_S,
    GAP_PERIODS,
    MAX_INTERVAL_COUNT,
    MAX_TYPICAL_PERIOD_S,
    MIN_GAP_S,
    MIN_INTERVAL_COUNT,
)
from twin.spec import DEEP_DISCHARGE_V, HOUR_S, NO_CELL_V, build_spec

__all__ = [
    "BURST_INTERVAL_S",
    "CHARGING_PHASES",
    "DEEP_DISCHARGE_V",
    "GAP_PERIODS",
    "HOUR_S",
    "LATCHING_FAULTS",
    "MAX_INTERVAL_COUNT",
    "MAX_OVER_FLOAT_V",
    "MAX_STEP_DOWN_V",
    "MAX_TS",
    "MAX_TYPICAL_PERIOD_S",
    "MIN_GAP_S",
    "MIN_INTERVAL_COUNT",
    "MIN_TS",
    "NO_CELL_V",
    "VALID_RANGES",
    "Chip",
    "Range",
    "Twin",
    "build_spec",
    "find_chip",
    "format_duration",
    "load_chips",
    "to_epoch_day",
]
