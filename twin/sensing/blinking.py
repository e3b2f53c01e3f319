"""Detection of the pin blinking that a chip shows without a cell.

The pins toggle every few seconds, and slower reports sample them at random, so a window of samples is evaluated.
"""

from schemas.sample import Sample
from twin.sensing.signals import MAX_ADC_FLOOR_V, MIN_ADEQUATE_SUPPLY_V
from twin.sensing.state import FilteredSignals, ScreeningState
from twin.sensing.timing import UNKNOWN_INTERVAL_S
from twin.spec import BoardSpec

WINDOW_SAMPLES = 16  # a randomly sampled blink rarely goes undetected for this many samples
STEADY_SAMPLES = 8
SAWTOOTH_NOISE_V = 0.015  # the apparent noise of a capacitor that cycles between float and recharge; a cell shows less
MIN_SWING_V, MIN_SWING_COUNT = 0.05, 4  # a larger swing is excluded from the noise estimate, so it is counted
SLOW_PIN_PERIOD_S = 300  # at longer report periods, real recharges can change the pins in every sample
_HISTORY_MASK = (1 << 3 * WINDOW_SAMPLES) - 1
_CHRG, _STDBY, _BOTH = 1, 2, 3


def record_pin_changes(signals: FilteredSignals, spec: BoardSpec, sample: Sample) -> None:
    """Record pin changes that no charge explains. It runs before screening, which would drop a blink as a glitch."""
    screening = signals.screening
    if sample.chrg is None:
        if screening.previous_sample is None or screening.previous_sample.chrg is None:  # CHRG is no longer reported
            screening.blink_bits = screening.both_on_bits = screening.swing_bits = screening.opposing_bits = 0
        return
    if sample.stdby is None and screening.previous_sample is not None and screening.previous_sample.stdby is not None:
        return  # a pin that one report omits is treated as unchanged
    pins = (_CHRG if sample.chrg else 0) + (_STDBY if sample.stdby else 0)
    if pins == screening.pin_bits != _BOTH and not screening.blink_bits and not screening.both_on_bits:
        return
    previous_pins, screening.pin_bits = screening.pin_bits, pins
    # The capacitor also draws current, but rarely. With frequent reports, two such readings are needed to show a cell.
    has_current = (sample.v_prog or 0.0) > MAX_ADC_FLOOR_V + 0.06 or (sample.i_bat or 0.0) > 0.02
    is_isolated = (
        signals.last_phase == "no_battery"
        and (signals.timing.period_s or 0.0) <= SLOW_PIN_PERIOD_S
        and previous_pins != _CHRG
    )
    is_charging = has_current and pins == _CHRG and not is_isolated
    # A chip also toggles on a marginal supply, for example at dusk.
    is_unpowered = sample.powered is False or (sample.v_cc is not None and sample.v_cc < MIN_ADEQUATE_SUPPLY_V - 0.1)
    is_voltage_low = sample.v_bat is not None and sample.v_bat < spec.min_recharge_v - 0.05
    # In the phase `no_battery`, one contrary reading does not reset the history.
    is_corroborated = (
        signals.last_phase != "no_battery" or has_current or screening.unconfirmed_jump or pins == previous_pins == 0
    )
    if is_charging or ((is_voltage_low or is_unpowered) and is_corroborated):
        screening.blink_bits = screening.both_on_bits = screening.swing_bits = screening.opposing_bits = 0
    else:
        screening.blink_bits = (
            screening.blink_bits << 1 | (pins != previous_pins and screening.previous_sample is not None)
        ) & _HISTORY_MASK
        screening.both_on_bits = (screening.both_on_bits << 1 | (pins == _BOTH)) & _HISTORY_MASK
        rise_v = 0.0 if sample.v_bat is None else sample.v_bat - (screening.last_v_bat or sample.v_bat)
        screening.swing_bits = (
            screening.swing_bits << 1 | (abs(rise_v) > MIN_SWING_V and not has_current)
        ) & _HISTORY_MASK
        # A cell reads higher while it is charging, and its voltage does not rise otherwise.
        opposes_chrg = (
            rise_v < (-MIN_SWING_V if previous_pins & _CHRG else 0.0) if pins & _CHRG else rise_v > MIN_SWING_V
        )
        screening.opposing_bits = (screening.opposing_bits << 1 | opposes_chrg) & _HISTORY_MASK


def count_recent_bits(bits: int) -> int:
    """Return how many of the latest `WINDOW_SAMPLES` samples have their bit set in `bits`."""
    return (bits & (1 << WINDOW_SAMPLES) - 1).bit_count()


def are_both_pins_steady(screening: ScreeningState) -> bool:
    """Return True if both pins were on in all or in none of the latest `STEADY_SAMPLES`, which excludes a blink."""
    return screening.both_on_bits & (1 << STEADY_SAMPLES) - 1 in (0, (1 << STEADY_SAMPLES) - 1)


def is_blinking(signals: FilteredSignals, spec: BoardSpec, *, has_just_terminated: bool) -> bool:
    """Return True if the pins blink as they do without a cell."""
    screening = signals.screening
    change_count, both_on_count = count_recent_bits(screening.blink_bits), count_recent_bits(screening.both_on_bits)
    is_sawtooth = count_recent_bits(screening.swing_bits) >= MIN_SWING_COUNT or (
        signals.voltage is not None and signals.voltage.raw_noise > SAWTOOTH_NOISE_V
    )
    if signals.last_phase == "no_battery":
        is_stable = (
            not (screening.blink_bits | screening.swing_bits) & (1 << STEADY_SAMPLES) - 1
            and (signals.timing.period_s or 0.0) > SLOW_PIN_PERIOD_S
        )
        return not is_stable and (change_count > 0 or (is_sawtooth and screening.blink_bits > 0))
    if both_on_count:
        # Glitches on CHRG look the same, so more samples are required directly after a completed charge.
        required_count = 5 if has_just_terminated and not is_sawtooth else 3
        if (
            both_on_count >= required_count
            and count_recent_bits(screening.both_on_bits & ~(screening.both_on_bits >> 1)) >= 2
        ):
            return True
    asserts_both_pins = spec.chip.no_cell_pins == "stdby_on_chrg_blinks" and signals.sample.stdby is not None
    if (asserts_both_pins and screening.are_pins_verified and not both_on_count) or (
        spec.is_solar and signals.sample.v_cc is None
    ):
        return False
    # Load bursts can trigger a recharge every few reports, but a cell then keeps V_BAT steadier than a capacitor.
    if (signals.timing.period_s or UNKNOWN_INTERVAL_S) > SLOW_PIN_PERIOD_S:
        return (
            change_count >= 4
            and count_recent_bits(screening.swing_bits) >= 6
            and count_recent_bits(screening.opposing_bits) >= (2 if signals.current_ratio and spec.is_mains else 4)
        )
    if signals.current_ratio is not None and not screening.are_pins_verified:
        return change_count >= 5 and (is_sawtooth or signals.voltage is None)
    return change_count >= 5 and (count_recent_bits(screening.swing_bits) >= MIN_SWING_COUNT or signals.voltage is None)
