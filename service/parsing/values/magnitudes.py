"""Thresholds for inferring a unit from a value's magnitude when its name states none."""

# The range of a lithium cell in use, with a margin for ADC error. It excludes a 5 V supply.
CELL_VOLTAGE_RANGE_V = (2.0, 4.6)
# A `Battery` column that measures the 5 V rail is passed to the twin to diagnose. A higher value is a multi-cell pack
# or ADC counts.
MAX_SINGLE_CELL_V = 6.0
# No pin of these chips survives 50 V, and no single-cell charger gives 50 A: larger numbers are in a smaller unit.
MAX_BASE_UNIT_VALUE = 50


def is_cell_in_millivolts(number: float) -> bool:
    """Return True if `number` is a plausible cell voltage in mV.

    The range excludes 1,900 to 2,700, which a 12-bit ADC behind a 1:2 divider reads for a cell.
    """
    return 2800 <= number <= 5500


def is_unit_conversion(factor: float) -> bool:
    """Return True if `factor` converts ADC counts or millivolts to volts. A larger one only corrects a divider."""
    return abs(factor) < 0.1
