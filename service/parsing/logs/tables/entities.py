"""Reads histories with one value per row (entity, value, time), as Home Assistant and InfluxDB export them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from schemas.sample import SIGNALS
from service.parsing.logs.diagnostics import ProblemCallback, ignore_problem
from service.parsing.logs.tables.table import MAX_COLUMNS, LogTable, NumberedRow
from service.parsing.logs.tables.topics import TopicTable
from service.parsing.values.fields import normalize_key
from service.parsing.values.names import NameConfidence, parse_column_name
from service.parsing.values.topics import split_value_topic

_NamedRow = tuple[int, dict[str, str]]

_ENTITY_COLUMNS = ("entityid", "entity", "field", "topic", "metric", "sensor", "variable", "signal", "key", "name")
_VALUE_COLUMNS = ("value", "state", "payload", "reading")
_DOMAIN = re.compile(r"^(?:binary_)?sensor\.")
_DEVICE_SIGNAL_NAME = re.compile(rf"(.+?)[_./]({'|'.join(SIGNALS)}|battery_voltage)", re.IGNORECASE)


def pivot_entity_table(table: LogTable) -> LogTable:
    """Wrap `table` in an `EntityTable` if it has one value per row. Otherwise return it unchanged."""
    next(table.iter_rows(ignore_problem), None)
    names = [normalize_key(header) for header in table.headers]
    entity_index = next((names.index(name) for name in _ENTITY_COLUMNS if name in names), None)
    value_index = next((names.index(name) for name in _VALUE_COLUMNS if name in names), None)
    has_signals = any(
        parsed_name.field in SIGNALS and parsed_name.confidence > NameConfidence.POSSIBLE
        for parsed_name in map(parse_column_name, table.headers)
    )
    return (
        table
        if entity_index is None or value_index is None or has_signals
        else EntityTable(table, entity_index, value_index)
    )


class EntityTable(LogTable):
    """Pivots each entity to a column. Names such as `shed_v_bat` and `barn_v_bat` also identify the devices."""

    has_partial_rows = True
    carries_values_forward = True

    def __init__(self, table: LogTable, entity_index: int, value_index: int) -> None:
        super().__init__()
        self._table, self._entity_index, self._value_index = table, entity_index, value_index
        self.description = f"{table.description}, one value a row"
        entities: set[str] = set()
        for _, cells in table.iter_rows(ignore_problem):
            if len(entities) < MAX_COLUMNS and entity_index < len(cells):
                entities.add(cells[entity_index].strip())
        self._targets = {} if isinstance(table, TopicTable) else _map_entities(entities)
        self._targets = self._targets or _map_topics({entity_index for entity_index in entities if "/" in entity_index})

    def iter_rows(self, report_problem: ProblemCallback) -> Iterator[NumberedRow]:
        values = self._iter_named_rows(report_problem)
        for line, named_cells in _group_report_cycles(values) if len(self._table.headers) == 2 else values:
            yield line, self.build_row(named_cells.items())

    def _iter_named_rows(self, report_problem: ProblemCallback) -> Iterator[_NamedRow]:
        for line, cells in self._table.iter_rows(report_problem):
            named_cells = dict(zip(self._table.headers, cells, strict=False))
            entity = named_cells.pop(self._table.headers[self._entity_index], "").strip()
            value = named_cells.pop(self._table.headers[self._value_index], "").strip() or "unknown"
            device, column = self._targets.get(entity, ("", entity))
            if device:
                named_cells.setdefault("device", device)
            yield line, named_cells | {column: value}


def _group_report_cycles(values: Iterable[_NamedRow]) -> Iterator[_NamedRow]:
    """Merge each device's values into one row until a value repeats. Used for logs without times."""
    open_rows: dict[str, _NamedRow] = {}
    for line, named_cells in values:
        device = named_cells.get("device", "")
        if device in open_rows and (open_rows[device][1].keys() & named_cells.keys()) - {"device"}:
            yield open_rows.pop(device)
        open_rows.setdefault(device, (line, {}))[1].update(named_cells)
    yield from open_rows.values()


def _map_topics(topics: set[str]) -> dict[str, tuple[str, str]]:
    """Return each topic's device and column.

    The device id is the prefix's last level, or all levels if that is not unique.
    """
    parts = {topic: split_value_topic(topic) for topic in topics}
    prefixes = {prefix for prefix, _ in parts.values()}
    last_levels = Counter(prefix[-1:] for prefix in prefixes)
    device_ids = {prefix: "_".join(prefix[-1:] if last_levels[prefix[-1:]] == 1 else prefix) for prefix in prefixes}
    return {topic: (device_ids[prefix], name) for topic, (prefix, name) in parts.items()}


def _map_entities(entities: set[str]) -> dict[str, tuple[str, str]]:
    """Return each entity's device and column. If there is only one device, all entities belong to it."""
    short_names = {entity: _DOMAIN.sub("", entity) for entity in entities}
    matches = {entity: match for entity, name in short_names.items() if (match := _DEVICE_SIGNAL_NAME.fullmatch(name))}
    devices = sorted({match[1] for match in matches.values()}, key=len)
    targets: dict[str, tuple[str, str]] = {}
    for entity, name in short_names.items():
        if len(devices) == 1:
            targets[entity] = devices[0], matches[entity][2] if entity in matches else entity
        for device in devices if len(devices) > 1 else ():
            if name.startswith(device) and name[len(device) : len(device) + 1] in ("_", ".", "/"):
                targets[entity] = device, name[len(device) + 1 :]
    return targets
