"""The limits derived from a board and its chip. They are computed once and shared by twins with equal boards."""

from dataclasses import dataclass
from functools import lru_cache

import msgspec

from schemas.board import Board, Supply
from schemas.sample import Sample
from twin.profiles import Chip

HOUR_S, DAY_S = 3600, 86_400
MAX_DAYLIGHT_S = 18 * HOUR_S  # outside the polar circles, no solar panel supplies current for longer
DEEP_DISCHARGE_V = 2.5  # below this voltage, copper dissolves from the anode
NO_CELL_V = 0.35  # an ESP32 behind a divider reads up to about 0.3 V for an input of 0 V
MAX_ADC_ERROR_V = 0.3  # errors of 0.2 V have been reported, in addition to the chip's tolerance
TYPICAL_ADC_ERROR_V = 0.12  # a larger error is a gain error, and does not increase the noise
MIN_TREND_STEP_V = 0.008  # the smallest drop in V_BAT that the end of a taper causes
PROG_FLOATING_FACTOR = 1.4  # times the PROG voltage in CC, which is beyond every chip's tolerance
MAX_CELL_V = {"lifepo4": 3.7, "lihv": 4.45, **dict.fromkeys(("lco", "nmc", "nca", "lmo"), 4.3)}  # by chemistry
VOLTAGE_SIGNALS = ("v_bat", "v_prog", "v_cc", "v_temp", "v_bp")
_MAX_READING = 1e300  # keeps a corrected reading finite


@dataclass(frozen=True, slots=True, kw_only=True)
class BoardSpec:
    """Derived limits. Voltage thresholds apply to `v_bat` readings, so they include the board's `v_bat_error`."""

    board: Board
    chip: Chip
    corrections: tuple[tuple[str, float, float], ...]  # (signal, gain, offset)
    has_corrections: bool  # whether `correct_sample` can change a sample
    supply: Supply | None  # as configured on the board, or else as learned
    is_solar: bool
    is_mains: bool
    has_ntc: bool
    set_current_a: float | None
    adc_error_v: float
    min_trend_step_v: float  # a smaller change of v_bat may be one count of a coarse ADC
    prog_floating_v: float
    float_v: float
    max_float_v: float  # the lower of the chip's maximum and the cell's maximum
    overvoltage_v: float
    min_plateau_v: float  # the lowest reading of a healthy chip's CV plateau
    min_recharge_v: float  # every healthy chip charges a cell below this voltage
    min_trickle_threshold_v: float
    max_trickle_threshold_v: float

    def correct_sample(self, sample: Sample) -> Sample:
        """Return a copy of `sample` with the board's gains, offsets and inversions, and no pin that the chip lacks."""
        result = msgspec.structs.replace(sample)
        for signal, gain, offset in self.corrections:
            value = getattr(sample, signal)
            if value is not None:
                setattr(result, signal, max(-_MAX_READING, min(_MAX_READING, value * gain + offset)))
        if self.board.chrg_inverted and sample.chrg is not None:
            result.chrg = not sample.chrg
        if not self.chip.has_stdby:
            result.stdby = None
        elif self.board.stdby_inverted and sample.stdby is not None:
            result.stdby = not sample.stdby
        return result


def build_spec(board: Board, chip: Chip, learned_supply: Supply | None) -> BoardSpec:
    """Return the limits for `board`. Boards that differ only in name, tags and site share one instance."""
    if board.name is not None or board.tags or board.site is not None:
        board = msgspec.structs.replace(board, name=None, tags=(), site=None)
    return _build_shared_spec(board, chip, board.supply if board.supply_given else learned_supply)


@lru_cache(maxsize=4096)
def _build_shared_spec(board: Board, chip: Chip, supply: Supply | None) -> BoardSpec:
    adc_error_v = board.v_bat_error
    float_shift_v = board.float_voltage - chip.float_v.typ
    min_float_v, max_float_v = chip.float_v.min + float_shift_v, chip.float_v.max + float_shift_v
    max_float_v = min(max_float_v, MAX_CELL_V.get(board.chemistry or "", max_float_v))
    scales = [(name, getattr(board, f"{name}_gain"), getattr(board, f"{name}_offset")) for name in VOLTAGE_SIGNALS]
    corrections = tuple(scale for scale in scales if scale[1:] != (1, 0))
    return BoardSpec(
        board=board,
        chip=chip,
        corrections=corrections,
        has_corrections=bool(corrections) or board.chrg_inverted or board.stdby_inverted or not chip.has_stdby,
        supply=supply,
        is_solar=supply == "solar",
        is_mains=supply == "mains",
        has_ntc=board.ntc and chip.has_temp,
        set_current_a=board.charge_current or (chip.compute_set_current_a(board.r_prog) if board.r_prog else None),
        adc_error_v=adc_error_v,
        min_trend_step_v=max(MIN_TREND_STEP_V, min(adc_error_v, TYPICAL_ADC_ERROR_V) / 6),
        prog_floating_v=PROG_FLOATING_FACTOR * chip.v_prog_v.typ,
        float_v=board.float_voltage,
        max_float_v=max_float_v,
        overvoltage_v=max_float_v + adc_error_v,
        min_plateau_v=min_float_v - adc_error_v,
        min_recharge_v=min_float_v - chip.recharge_drop_v.max - adc_error_v,
        min_trickle_threshold_v=chip.trickle_below_v.min - chip.trickle_hysteresis_v.max - adc_error_v,
        max_trickle_threshold_v=chip.trickle_below_v.max + adc_error_v,
    )
