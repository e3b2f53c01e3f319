"""The parameters of one chip, sampled from the tolerance ranges in its profile."""

import math
from dataclasses import dataclass
from random import Random

from twin.profiles import Chip, Range


@dataclass(frozen=True, slots=True)
class OutputProtectionLimits:
    """The thresholds at which a protected output disconnects the load."""

    min_volts: float
    overload_volts: float
    max_amps: float


@dataclass(slots=True, kw_only=True)
class ChipParameters:
    """Parameters in volts, amps, ohms and °C. Ratios are relative to `set_amps`.

    A scenario may set a parameter outside its range to inject a defect. `droop_volts` is how far below the float
    voltage the voltage loop regulates at full current, which smooths the transition from CC to CV.
    """

    set_amps: float
    prog_volts: float
    float_volts: float
    droop_volts: float
    trickle_threshold_volts: float
    trickle_hysteresis: float
    trickle_ratio: float
    termination_ratio: float
    recharge_drop_volts: float
    uvlo: float
    uvlo_hysteresis: float
    start_headroom_volts: float
    stop_headroom_volts: float
    input_regulation_volts: float
    overvoltage_cutoff: float
    overvoltage_hysteresis: float
    junction_limit_c: float
    r_on: float
    temp_window: tuple[float, float] | None
    temp_hysteresis: tuple[float, float]
    output_protection: OutputProtectionLimits | None
    no_cell_pins: str | None
    blink_duty_cycle: float
    reversed_cell_pins: tuple[bool, bool]


def sample_chip_parameters(
    chip: Chip, r_prog: float, rng: Random | None = None, float_voltage: float = 4.2
) -> ChipParameters:
    """Sample each parameter uniformly from its tolerance range in `chip`. Without `rng`, use the typical values."""

    def sample_between(minimum: float, typical: float, maximum: float) -> float:
        return rng.uniform(minimum, maximum) if rng else typical

    def sample_range(value_range: Range | None, default: float = 0.0) -> float:
        return sample_between(value_range.min, value_range.typ, value_range.max) if value_range else default

    prog_volts = sample_range(chip.v_prog_v)
    # The current follows V_PROG, and the current mirror adds its own error. The datasheets allow 10 % in total.
    current_factor = min(max(prog_volts / chip.v_prog_v.typ * sample_between(0.95, 1, 1.05), 0.9), 1.1)
    output_protection = chip.output_guard
    # A reversed cell leaks microamps through the status pins, which may or may not overcome a GPIO's pull-up.
    leakage_reads_as_on = chip.has_stdby and sample_between(0, 0, 1) > 0.7
    return ChipParameters(
        set_amps=chip.compute_set_current_a(r_prog) * current_factor,
        prog_volts=prog_volts,
        float_volts=sample_range(chip.float_v) + float_voltage - chip.float_v.typ,
        droop_volts=sample_between(0, 0, 0.012),
        trickle_threshold_volts=sample_range(chip.trickle_below_v),
        trickle_hysteresis=sample_range(chip.trickle_hysteresis_v),
        trickle_ratio=sample_range(chip.trickle_ratio),
        termination_ratio=sample_range(chip.termination_ratio),
        recharge_drop_volts=sample_range(chip.recharge_drop_v),
        uvlo=sample_range(chip.uvlo_v),
        uvlo_hysteresis=sample_range(chip.uvlo_hysteresis_v),
        start_headroom_volts=sample_range(chip.headroom_start_v),
        stop_headroom_volts=sample_range(chip.headroom_stop_v),
        input_regulation_volts=sample_range(chip.input_regulation_v),
        overvoltage_cutoff=sample_range(chip.input_cutoff_v, default=math.inf),
        overvoltage_hysteresis=chip.input_cutoff_hysteresis_v,
        junction_limit_c=sample_range(chip.junction_limit_c),
        r_on=chip.r_on_ohm,
        temp_window=(sample_range(chip.temp_hot_ratio), sample_range(chip.temp_cold_ratio)) if chip.has_temp else None,
        temp_hysteresis=(chip.temp_hot_hysteresis_ratio, chip.temp_cold_hysteresis_ratio),
        output_protection=OutputProtectionLimits(
            sample_range(output_protection.undervoltage_v),
            output_protection.overload_below_v,
            sample_range(output_protection.overcurrent_a),
        )
        if output_protection
        else None,
        no_cell_pins=chip.no_cell_pins,
        blink_duty_cycle=sample_between(0.25, 0.5, 0.6),
        reversed_cell_pins=(leakage_reads_as_on and output_protection is not None, leakage_reads_as_on),
    )
