"""Serialization of a twin's state, and its adjustment when the board changes.

Every release reads the snapshots of earlier releases. A field with a default can be added without changing FORMAT,
because unknown fields are ignored and missing fields get their defaults. A renamed field must keep its encoded name
with `field(name=...)`. Any other change needs a new FORMAT, a step in `upgrade.py` that rewrites the older
JSON, and new files in `tests/unit/twin/saved/`.
"""

import msgspec
from msgspec import field

from schemas.errors import InputError
from twin.cell.state import CellState
from twin.faults.twin_state import TwinState
from twin.habits.state import TerminationStats
from twin.sensing.state import ScreeningState
from twin.sensing.trends import ExcursionFilter
from twin.spec import DEEP_DISCHARGE_V, BoardSpec
from twin.upgrade import upgrade_format_1

FORMAT = 2


class BoardBasis(msgspec.Struct, frozen=True, omit_defaults=True):
    """The board settings that a twin's state depends on. `scales` maps each corrected signal to (gain, offset)."""

    chip: str = ""
    float_v: float = 4.2
    set_current: float | None = None
    capacity_mah: float | None = None
    scales: dict[str, tuple[float, float]] = {}
    inverted: tuple[bool, bool] = (False, False)
    chemistry: str | None = None
    empty_v: float = 3.0


class FormatHeader(msgspec.Struct):
    """The field that every snapshot format has."""

    format: int


class Snapshot(FormatHeader):
    """The stored form of a twin, which is encoded as JSON."""

    basis: BoardBasis
    state: TwinState = field(name="memory")


_ENCODER = msgspec.json.Encoder()
_FORMAT_DECODER = msgspec.json.Decoder(FormatHeader)
_DECODER = msgspec.json.Decoder(Snapshot)


def build_basis(spec: BoardSpec) -> BoardBasis:
    board = spec.board
    scales = {signal: (gain, offset) for signal, gain, offset in spec.corrections}
    inverted = (board.chrg_inverted, board.stdby_inverted)
    cell_fields = (board.chemistry, board.empty_voltage)
    return BoardBasis(
        spec.chip.name, spec.float_v, spec.set_current_a, board.capacity_mah, scales, inverted, *cell_fields
    )


def encode_snapshot(state: TwinState, spec: BoardSpec) -> bytes:
    return _ENCODER.encode(Snapshot(FORMAT, build_basis(spec), state))


def decode_snapshot(data: bytes, spec: BoardSpec) -> TwinState:
    try:
        format_version = _FORMAT_DECODER.decode(data).format
        if format_version > FORMAT:
            raise InputError(
                f"The saved twin has format {format_version}, from a later release; this one reads {FORMAT}."
            )
        snapshot = _DECODER.decode(upgrade_format_1(data) if format_version == 1 else data)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"The saved twin is damaged, or from a later release: {error}.") from None
    state = snapshot.state
    signals = state.signals
    # These three samples are usually equal, and separate copies would add a tenth to the twin's memory.
    if signals.raw_sample == signals.sample:
        signals.raw_sample = signals.sample
    if signals.screening.previous_sample == signals.sample:
        signals.screening.previous_sample = signals.sample
    rebase_state(state, snapshot.basis, build_basis(spec))
    return state


def rebase_state(state: TwinState, old_basis: BoardBasis, new_basis: BoardBasis) -> None:
    """Reset the parts of `state` that are invalid under `new_basis`.

    Alerts stay active, and clear normally if the next samples do not confirm them.
    """
    if old_basis == new_basis:
        return
    signals, charger, habits = state.signals, state.charger, state.habits
    calibration, cycle = signals.calibration, charger.cycle
    rescaled_signals = {
        signal
        for signal in {*old_basis.scales, *new_basis.scales}
        if old_basis.scales.get(signal) != new_basis.scales.get(signal)
    }
    is_current_rescaled = "v_prog" in rescaled_signals or (
        old_basis.set_current != new_basis.set_current and signals.sample.i_bat is None
    )
    state.recurrences.clear()
    if rescaled_signals or old_basis.inverted != new_basis.inverted or old_basis.chip != new_basis.chip:
        signals.screening = ScreeningState()
        signals.dips = ExcursionFilter()
        signals.bursts = ExcursionFilter()
        habits.terminations = TerminationStats()
        state.debounces.clear()
        state.cleared_at.clear()
    if "v_bat" in rescaled_signals:
        _rescale_deep_discharge_alert(
            state, old_basis.scales.get("v_bat", (1.0, 0.0)), new_basis.scales.get("v_bat", (1.0, 0.0))
        )
        signals.voltage = signals.trend = habits.day = habits.decline = charger.rest_v = charger.last_end = None
        state.cell, habits.daily_lows_v = CellState(), ()
        if cycle is not None:
            cycle.v_start = cycle.v_last = cycle.taper = cycle.limited_segment = None
            cycle.peak_v = 0.0
    if "v_bat" in rescaled_signals or old_basis.float_v != new_basis.float_v:
        calibration.plateau_v, calibration.peak_v, calibration.peak_count = None, 0.0, 0
    if "v_prog" in rescaled_signals or old_basis.inverted != new_basis.inverted:
        calibration.floor_v = calibration.full_scale_v = charger.last_end = None
    if "v_prog" in rescaled_signals or (
        old_basis.set_current != new_basis.set_current and signals.sample.v_prog is None
    ):
        signals.current_ratio = None
        if cycle is not None:
            cycle.last_ratio = cycle.taper = cycle.limited_segment = None
    if is_current_rescaled and cycle is not None:
        cycle.charged_mah = cycle.current_a = None
        cycle.is_partial = True
    has_capacity_changed = old_basis.capacity_mah not in (None, new_basis.capacity_mah)
    have_curves_changed = (old_basis.chemistry, old_basis.float_v, old_basis.empty_v) != (
        new_basis.chemistry,
        new_basis.float_v,
        new_basis.empty_v,
    )
    if is_current_rescaled or has_capacity_changed or have_curves_changed:
        state.cell = CellState(rest_v=state.cell.rest_v, last_v=state.cell.last_v)
    if has_capacity_changed:
        habits.terminations = TerminationStats()


def _rescale_deep_discharge_alert(
    state: TwinState, old_scale: tuple[float, float], new_scale: tuple[float, float]
) -> None:
    """Rescale the alert's lowest voltage, and acknowledge the alert if only a wrong gain had caused it."""
    alert = state.alerts.get("battery_deep_discharge")
    if alert is None or alert.metric is None or abs(old_scale[0]) < 1e-9:
        return
    alert.metric = (alert.metric - old_scale[1]) / old_scale[0] * new_scale[0] + new_scale[1]
    alert.acknowledged |= alert.metric >= DEEP_DISCHARGE_V
