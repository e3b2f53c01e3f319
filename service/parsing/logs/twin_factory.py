"""Creates the twins through which a log is replayed."""

from collections.abc import Mapping

from schemas.board import BoardFields, merge_boards
from schemas.sample import NUMERIC_SIGNALS
from service.parsing.documents.boards import WILDCARD_KEY
from service.parsing.documents.patterns import BoardsFile
from service.parsing.logs.diagnostics import LogDiagnostics
from service.parsing.values.formatting import format_count
from service.parsing.values.magnitudes import is_unit_conversion
from twin import Chip, Twin, find_chip


class TwinFactory:
    """Creates a twin for each device.

    Its board merges `*`, other patterns, its own entry and `overrides`, in that order.
    """

    def __init__(self, boards: Mapping[str, BoardFields], overrides: BoardFields, chips: Mapping[str, Chip]) -> None:
        self._boards_file, self._overrides, self._chips = BoardsFile(boards), overrides, chips
        self.twins: dict[str, Twin] = {}
        # Report an unknown chip before a long file is read.
        for fields in (*boards.values(), overrides):
            if "chip" in fields:
                find_chip(fields["chip"], chips)

    def find_only_device(self) -> str | None:
        """Return the device id if the boards file lists exactly one. It is the default for a log without ids."""
        devices = self._boards_file.devices
        return devices[0] if len(devices) == 1 and not self._boards_file.has_patterns else None

    def find_scaled_signals(self) -> frozenset[str]:
        """Return the signals for which some board's gain converts the unit."""
        layers = (*self._boards_file.entries.values(), self._overrides)
        gains = ((name, fields.get(f"{name}_gain", 1)) for fields in layers for name in NUMERIC_SIGNALS)
        return frozenset(name for name, gain in gains if is_unit_conversion(gain))

    def create_twins(self, devices: list[str], diagnostics: LogDiagnostics) -> None:
        boards_file = self._boards_file
        for device in devices:
            board = merge_boards(boards_file.default_fields, boards_file.merge_device_fields(device), self._overrides)
            self.twins[device] = Twin(device, board, find_chip(board.chip, self._chips))
        unlisted_devices = [device for device in devices if not boards_file.find_matching_keys(device)]
        if (
            unlisted_devices
            and (boards_file.devices or boards_file.has_patterns)
            and (WILDCARD_KEY not in boards_file.entries or unlisted_devices == devices)
        ):
            suffix = (
                f" and {format_count(len(unlisted_devices) - 1, 'other device')}" if len(unlisted_devices) > 1 else ""
            )
            diagnostics.add_warning(f"The boards file has no entry for {unlisted_devices[0]}{suffix}.")
