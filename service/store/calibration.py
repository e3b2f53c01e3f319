"""Derives `v_bat_gain` from a meter reading, and rejects a result that is more likely a typing error."""

from statistics import median

import msgspec
from sqlalchemy import Connection, select

from schemas.board import Board, BoardFields, parse_board_changes
from schemas.errors import InputError
from schemas.fleet import Calibration, Measurement
from schemas.state import DeviceState
from service.runtime.catalog import Catalog
from service.store.database import upsert
from service.store.queries.devices import get_device
from service.store.samples import reader
from service.store.tables import calibrations
from twin import build_spec, format_duration

_MAX_ADC_ERROR_V = 0.2  # the largest error reported for an uncalibrated ADC on a full cell
_RESIDUAL_ERROR_V = 0.05  # after calibration: the meter's error, and the ADC's nonlinearity
_MAX_READING_AGE_S = 600.0
_MEDIAN_READING_COUNT = 5  # the median then ignores two dips under load
_MIN_RAW_READING = 0.01


class UnsafeGainError(InputError):
    """The calibration is accepted only with `force`."""


def prepare_calibration(
    connection: Connection, catalog: Catalog, device: str, measurement: Measurement, now: float
) -> tuple[Calibration, BoardFields]:
    """Validate `measurement`, and return the result with the board fields that the caller must set.

    The new gain is compared with the nominal gain, which is the last one that was configured or forced. That is
    stored under the new gain, so a series of small corrections has the same limit as a single one.
    """
    state = get_device(connection, catalog, device)
    board, raw_reading = state.board, _get_raw_reading(connection, device, now)
    gain = float(f"{(measurement.v_bat - board.v_bat_offset) / raw_reading:.5g}")
    fields = parse_board_changes({"v_bat_gain": gain, "v_bat_error": min(board.v_bat_error, _RESIDUAL_ERROR_V)})
    reading = round(raw_reading * board.v_bat_gain + board.v_bat_offset, 3)
    result = Calibration(read=reading, measured=measurement.v_bat, previous_gain=board.v_bat_gain, v_bat_gain=gain)

    nominal_gain, tolerance_v = _get_nominal_gain(connection, device, board)
    max_deviation = abs(nominal_gain) * tolerance_v / board.float_voltage
    problems = []
    if abs(gain - nominal_gain) > max_deviation:
        problems.append(
            f"An ADC error of up to {tolerance_v:.2f} V explains only {nominal_gain - max_deviation:.4g} to "
            f"{nominal_gain + max_deviation:.4g}, around the nominal gain of {nominal_gain:g}."
        )
        nominal_gain = gain
    if _hides_overvoltage(catalog, state, result, msgspec.structs.replace(board, **fields)):
        problems.append("The lower gain would hide an overvoltage that the device reports.")
    if problems and not measurement.force:
        raise UnsafeGainError(
            f"{device} reads {reading:.3f} V, so a meter value of {measurement.v_bat:.3f} V would change v_bat_gain "
            f"from {board.v_bat_gain:g} to {gain:g}. {' '.join(problems)} Nothing was changed. Check the value; if "
            "the divider or the ADC really is that far off, repeat with the force option (--force)."
        )
    row = {"device": device, "gain": gain, "nominal_gain": nominal_gain, "tolerance_v": tolerance_v}
    upsert(connection, calibrations, [row])
    return result, fields


def _get_raw_reading(connection: Connection, device: str, now: float) -> float:
    """Return the median of the latest uncorrected `v_bat` values that are at most `_MAX_READING_AGE_S` old."""
    samples = reader.read_samples(connection, device, limit=3 * _MEDIAN_READING_COUNT, descending=True)
    readings = [(now - sample.ts, sample.v_bat) for sample in samples if sample.v_bat is not None]
    if not readings:
        raise InputError(f"The latest samples of {device} have no v_bat to compare with the meter.")
    recent = [v_bat for age_s, v_bat in readings[:_MEDIAN_READING_COUNT] if age_s <= _MAX_READING_AGE_S]
    if not recent:
        age_s, v_bat = readings[0]
        raise InputError(
            f"The last v_bat of {device}, {v_bat:g}, is {format_duration(age_s)} old, and the limit is "
            f"{format_duration(_MAX_READING_AGE_S)}. Measure again just after its next report."
        )
    if (raw_reading := median(recent)) < _MIN_RAW_READING:
        raise InputError(f"{device} sends a v_bat of {raw_reading:g}, which no gain can correct. Check its wiring.")
    return raw_reading


def _get_nominal_gain(connection: Connection, device: str, board: Board) -> tuple[float, float]:
    """Return the nominal gain, and the volts by which a calibration may move a reading of `float_voltage` from it."""
    tolerance_v = max(_MAX_ADC_ERROR_V, board.v_bat_error) + _RESIDUAL_ERROR_V
    query = select(calibrations).where(calibrations.c.device == device, calibrations.c.gain == board.v_bat_gain)
    row = connection.execute(query).first()
    return (row.nominal_gain, max(row.tolerance_v, tolerance_v)) if row else (board.v_bat_gain, tolerance_v)


def _hides_overvoltage(catalog: Catalog, state: DeviceState, result: Calibration, new_board: Board) -> bool:
    old_limit, new_limit = (
        build_spec(board, catalog.get_chip(board), None).overvoltage_v for board in (state.board, new_board)
    )
    is_reported = result.read > old_limit or any(active.fault == "battery_overvoltage" for active in state.faults)
    return is_reported and result.measured < result.read and result.measured <= new_limit
