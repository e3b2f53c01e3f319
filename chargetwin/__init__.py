"""Digital twins for single-cell lithium chargers.

`replay` diagnoses a log file or a table, a `Twin` processes one `Sample` at a time, and a `Client` calls the HTTP API
of a running service.
"""

from chargetwin import _shadows  # noqa: F401 - must be first: it explains why a later import would fail
from schemas.api import Alert, Fleet, StoredSample
from schemas.board import Board
from schemas.errors import InputError
from schemas.events import (
    AlertAcknowledged,
    AlertCleared,
    AlertNoted,
    AlertRaised,
    AlertShelved,
    AlertUpdated,
    BoardChanged,
    CellReplaced,
    CycleFinished,
    Event,
    HistoryChanged,
    PhaseChanged,
)
from schemas.sample import Sample
from schemas.state import DeviceState
from service.client import Client, ServiceDownError
from service.replay import LogWarning, Replay, replay
from twin import Twin

__all__ = [
    "Alert",
    "AlertAcknowledged",
    "AlertCleared",
    "AlertNoted",
    "AlertRaised",
    "AlertShelved",
    "AlertUpdated",
    "Board",
    "BoardChanged",
    "CellReplaced",
    "Client",
    "CycleFinished",
    "DeviceState",
    "Event",
    "Fleet",
    "HistoryChanged",
    "InputError",
    "LogWarning",
    "PhaseChanged",
    "Replay",
    "Sample",
    "ServiceDownError",
    "StoredSample",
    "Twin",
    "replay",
]
