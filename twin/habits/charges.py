"""A device's usual charge, against which the next one is forecast and judged.

When the current stops, V_BAT falls by that current times the resistance. A load cannot add to the fall, as the chip's
current includes it. So a fall that is far over this device's usual one shows an end at too high a current, or too
much resistance; either leaves the cell short.
"""

from twin.habits.state import TerminationStats
from twin.phases.state import ChargeEnd, Taper
from twin.sensing.state import FilteredSignals

KEPT = 0b1111  # the last four ends
USUAL_ENDS = 4  # before the usual end is known
SOONER = 0.12  # of the set current
FURTHER_V = 0.03
STIFF_V = 0.1  # by itself; a tenth of the current through a sound cell and its leads drops a third of this


def learn_from_end(charges: TerminationStats, signals: FilteredSignals, taper: Taper | None, stop: ChargeEnd) -> None:
    """The chip has said that it is done."""
    further_v, current_ratio = stop.drop_v - charges.drop_v, stop.current_ratio or 0.0
    further = charges.end_count >= USUAL_ENDS and further_v > max(FURTHER_V, 3 * charges.drop_deviation_v)
    sooner = current_ratio - charges.end_ratio
    far_sooner = charges.end_count >= USUAL_ENDS and sooner > 4 * charges.end_ratio_deviation and further_v > FURTHER_V
    early = sooner > SOONER and (further or far_sooner)
    stiff = further and not early and stop.drop_v > max(STIFF_V, 2.5 * charges.drop_v)
    charges.early_end_bits = (charges.early_end_bits << 1 | early) & KEPT
    charges.high_resistance_bits = (charges.high_resistance_bits << 1 | stiff) & KEPT
    charges.end_ts = signals.sample.ts
    if early or stiff:
        charges.max_abnormal_drop_v = max(
            stop.drop_v,
            charges.max_abnormal_drop_v * bool((charges.early_end_bits | charges.high_resistance_bits) >> 1),
        )
    if not (further or early) and abs(stop.drop_v) < 2 * STIFF_V:
        charges.end_count = min(charges.end_count + 1, 40)
        charges.end_ratio += sooner / charges.end_count
        charges.drop_v += further_v / charges.end_count
        if charges.end_count > 1:
            charges.drop_deviation_v += (abs(further_v) - charges.drop_deviation_v) / (charges.end_count - 1)
            charges.end_ratio_deviation += (abs(sooner) - charges.end_ratio_deviation) / (charges.end_count - 1)
    if (
        taper is not None
        and stop.has_tapered
        and taper.first_ratio > 0.7
        and taper.duration_s
        and signals.current_ratio is not None
    ):
        gain = 0.6 if charges.taper_s else 1.0
        charges.taper_s = (1 - gain) * (charges.taper_s or 0.0) + gain * taper.duration_s
        charges.taper_ratio_integral_s += gain * (taper.ratio_integral_s - charges.taper_ratio_integral_s)
