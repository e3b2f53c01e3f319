"""The library function `replay`, which is the equivalent of `chargetwin replay`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import msgspec

from schemas.board import Board, BoardFields, Supply, apply_board_changes, parse_board_fields
from schemas.errors import InputError
from schemas.events import AlertRaised, CycleFinished, Event
from schemas.state import DeviceState
from service.parsing.documents.boards import check_boards, read_boards, read_chips
from service.parsing.logs.diagnostics import LogDiagnostics
from service.parsing.logs.flags import parse_read_options
from service.parsing.logs.iterable_source import DataFrameLike, open_rows
from service.parsing.logs.options import CurrentDirection
from service.parsing.logs.reader import open_log, read_log
from service.parsing.logs.twin_factory import TwinFactory
from service.parsing.values.dates import DateOrder
from service.parsing.values.formatting import format_count
from service.parsing.values.numbers import DecimalMark
from twin import Twin

FilePath = str | os.PathLike[str]


class LogWarning(UserWarning):
    """Part of a log was skipped or may have been misinterpreted. `Replay.notes` has all the details."""


@dataclass(frozen=True)
class Replay:
    """The result of `replay`.

    `states` are as of each device's last sample, and the `twins` can observe more samples. `notes` describe how the log
    was parsed; they are the lines that the command prints on standard error.
    """

    events: list[Event] = field(repr=False)
    states: dict[str, DeviceState] = field(repr=False)
    twins: dict[str, Twin] = field(repr=False)
    notes: list[str] = field(repr=False)

    @property
    def state(self) -> DeviceState:
        """The final state of the log's only device."""
        if len(self.states) != 1:
            raise InputError(
                f"The log has {format_count(len(self.states), 'device')}; select one from `states` by its id."
            )
        return next(iter(self.states.values()))

    @property
    def alerts(self) -> list[AlertRaised]:
        """The `AlertRaised` events. The faults that are still active are in each state's `faults`."""
        return [event for event in self.events if isinstance(event, AlertRaised)]

    @property
    def cycles(self) -> list[CycleFinished]:
        """The `CycleFinished` events."""
        return [event for event in self.events if isinstance(event, CycleFinished)]

    def __repr__(self) -> str:
        items_by_noun = {"device": self.states, "event": self.events, "alert": self.alerts, "cycle": self.cycles}
        return f"<Replay: {', '.join(format_count(len(items), noun) for noun, items in items_by_noun.items())}>"


def replay(
    log: FilePath | DataFrameLike | Iterable[object],
    *,
    chip: str | None = None,
    r_prog: float | None = None,
    supply: Supply | None = None,
    board: Board | Mapping[str, object] | None = None,
    boards: FilePath | Mapping[str, Board | Mapping[str, object]] | None = None,
    chip_files: Iterable[FilePath] = (),
    column: Mapping[str, str | int] | None = None,
    unit: Mapping[str, str | float] | None = None,
    device: str | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
    start: datetime | str | float | None = None,
    period: float | None = None,
    restart_gap: float | None = None,
    decimal: DecimalMark | None = None,
    positive_current: CurrentDirection | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **fields: Any,
) -> Replay:
    """Diagnose a log: a file, a DataFrame, a dict of columns, or rows as dicts, named tuples or Samples.

    Each keyword argument has the meaning of the command's flag with that name. Any other keyword is a board field, such
    as `capacity_mah=2000`. Raises InputError if the log or an argument is invalid, and issues a LogWarning if rows are
    skipped.
    """
    options = parse_read_options(
        column=_format_pairs(column),
        unit=_format_pairs(unit),
        device=device,
        date_order=date_order,
        timezone=None if timezone is None else str(timezone),
        start=None if start is None else str(start),
        period=period,
        restart_gap=restart_gap,
        decimal=decimal,
        positive_current=positive_current,
        encoding=encoding,
        sheet=sheet,
    )
    keyword_fields = parse_board_fields({"chip": chip, "r_prog": r_prog, "supply": supply, **fields})
    chip_paths = [chip_files] if isinstance(chip_files, str | os.PathLike) else chip_files
    fleet = TwinFactory(
        _load_boards(boards),
        apply_board_changes(_convert_to_layer(board or {}), keyword_fields),
        read_chips(os.fspath(chip_path) for chip_path in chip_paths),
    )
    options = replace(options, scaled=fleet.find_scaled_signals())
    messages: list[str] = []
    notes = LogDiagnostics(messages.append)
    if isinstance(log, str | os.PathLike):
        log_context = open_log(os.path.expanduser(log), options, notes, default_device=fleet.find_only_device())  # noqa: PTH111
    else:
        log_context = read_log(open_rows(log, notes.progress), options, notes, fleet.find_only_device() or "device")
    with log_context as parsed_log:
        fleet.create_twins(parsed_log.devices, notes)
        events = [event for name, sample in parsed_log.iter_samples() for event in fleet.twins[name].observe(sample)]
    if notes.warnings:
        suffix = f" The result's `notes` have {len(notes.warnings) - 1} more." if len(notes.warnings) > 1 else ""
        warnings.warn(notes.warnings[0] + suffix, LogWarning, stacklevel=2)
    return Replay(events, {name: twin.state() for name, twin in fleet.twins.items()}, fleet.twins, messages)


def _format_pairs(values_by_field: Mapping[str, object] | None) -> list[str]:
    """Format the `column` or `unit` argument as the FIELD=VALUE strings that the flags take."""
    if values_by_field is not None and not isinstance(values_by_field, Mapping):
        raise InputError('`column` and `unit` take a dict by field, such as {"v_bat": "mV"}.')
    return [f"{name}={value}" for name, value in (values_by_field or {}).items()]


def _convert_to_layer(board: Board | Mapping[str, object]) -> BoardFields:
    """Convert `board` to a layer.

    A Board contributes only the fields that differ from the defaults, so that it overrides no more of a boards file
    than the equivalent dict does.
    """
    if not isinstance(board, Board):
        return parse_board_fields(board)
    default_board = Board()
    fields = {
        name: value for name, value in msgspec.structs.asdict(board).items() if value != getattr(default_board, name)
    }
    return parse_board_fields(fields | ({"supply": board.supply} if board.supply_given else {}))


def _load_boards(boards: FilePath | Mapping[str, Board | Mapping[str, object]] | None) -> dict[str, BoardFields]:
    if isinstance(boards, str | os.PathLike):
        return read_boards(os.fspath(boards))
    layers = {
        key: _convert_to_layer(board) if isinstance(board, Board) else board for key, board in (boards or {}).items()
    }
    return check_boards(layers, "`boards`")
