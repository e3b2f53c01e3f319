"""Incremental alert counters, so that counting a long history does not read every alert.

An alert is counted once under `NO_TAG` and once under each tag of its device, with the device's current chip. Each of
these has an all-time counter, and a counter for the period of each of `PERIOD_LENGTHS_DAYS` in which the alert was
raised. Period counters of a tag are not split by chip or fault, because that would need as many rows as there are
alerts. Retracted alerts are not counted. Counters are updated only by deltas, so workers need no coordination.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import batched
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, select

from schemas.api import Alert
from schemas.state import DeviceState
from service.parsing.values.times import DAY_S
from service.runtime.health import Health
from service.store.bulk_insert import insert_rows
from service.store.database import MAX_IN_LIST, Database
from service.store.retry import retry_with_warning
from service.store.tables import alert_counters, alerts, build_state_condition, device_tags, devices

log = logging.getLogger("chargetwin")

NO_TAG = ""
PERIOD_LENGTHS_DAYS = (1, 8, 64)
ALL_TIME = (alert_counters.c.span == 0) & (alert_counters.c.first_day == 0)

CountsByKey = Counter[tuple[Any, ...]]
"""Counts or deltas, by the primary key of the table `alert_tallies`."""

AlertChanges = Iterable[tuple[Alert | None, Alert | None]]
"""Pairs of an alert before and after a change. None means that it did not exist."""

_KEY_COLUMNS = alert_counters.primary_key.columns
_GROUP_FIELDS = ("fault", "severity", "state", "acknowledged")
_COUNTED_ALERTS = select(alerts.c.device, alerts.c.ts, *(alerts.c[name] for name in _GROUP_FIELDS)).where(
    ~alerts.c.retracted
)
_CHECK_INTERVAL_S, _RETRY_INTERVAL_S = 3600.0, 60.0


class _DeviceLabels(NamedTuple):
    chip: str
    tags: frozenset[str]

    @classmethod
    def from_state(cls, state: DeviceState) -> _DeviceLabels:
        return cls(state.board.chip, frozenset(state.board.tags))


class AlertCounterUpdate:
    """Collects one transaction's counter deltas. Create it before the boards of `changed_board_ids` are stored."""

    def __init__(self, connection: Connection, changed_board_ids: Collection[str]) -> None:
        self._connection, self._stored_labels = connection, _load_labels(connection, changed_board_ids)
        self._deltas: CountsByKey = Counter()

    def add_changes(
        self, changes: AlertChanges, states: Mapping[str, DeviceState], deleted_states: Sequence[DeviceState]
    ) -> None:
        """Add the deltas for `changes`. Call it after storing the alerts and before deleting `deleted_states`."""
        deleted_labels = {state.id: _DeviceLabels.from_state(state) for state in deleted_states}
        old_labels = deleted_labels | self._stored_labels
        for old_alert, new_alert in changes:
            for alert, delta in ((old_alert, -1), (new_alert, 1)):
                if alert and not alert.retracted:
                    labels = old_labels.get(alert.device) or _DeviceLabels.from_state(states[alert.device])
                    _count_alert(
                        self._deltas,
                        labels,
                        alert.ts.timestamp(),
                        [getattr(alert, name) for name in _GROUP_FIELDS],
                        delta,
                    )
        new_labels = {
            device: _DeviceLabels.from_state(states[device]) for device in old_labels if device not in deleted_labels
        }
        for chunk in batched(
            (device for device in old_labels if old_labels[device] != new_labels.get(device)), MAX_IN_LIST
        ):
            for device, ts, *group_values in self._connection.execute(
                _COUNTED_ALERTS.where(alerts.c.device.in_(chunk))
            ):
                _count_alert(self._deltas, old_labels[device], ts, group_values, -1)
                if device in new_labels:
                    _count_alert(self._deltas, new_labels[device], ts, group_values, 1)

    def save(self) -> None:
        _save_deltas(self._connection, self._deltas)


def count_offline_devices(connection: Connection) -> int:
    columns = alert_counters.c
    conditions = (ALL_TIME, columns.tag == NO_TAG, columns.fault == "device_offline", columns.state == "active")
    return int(connection.scalar(select(func.sum(columns.alerts)).where(*conditions)) or 0)


async def verify_counters_periodically(database: Database, health: Health) -> None:
    """Periodically correct the counters if another program has added, cleared or deleted alerts.

    The recount runs in a read transaction, so it blocks no write.
    """

    async def verify_counters() -> None:
        if corrections := await database.read(_compute_corrections):
            await database.write(_save_deltas, corrections)
            log.warning("Alerts were changed outside this service, and have been counted again.")

    while True:
        await retry_with_warning(
            verify_counters, health, "database/counts", "The counts of alerts are not being checked", _RETRY_INTERVAL_S
        )
        await asyncio.sleep(_CHECK_INTERVAL_S)


def _count_alert(
    counts: CountsByKey, labels: _DeviceLabels, ts: float, group_values: Sequence[Any], delta: int
) -> None:
    fault, *status_values = group_values
    day = int(ts // DAY_S)
    for tag in {NO_TAG, *labels.tags}:
        counts[0, 0, tag, fault, labels.chip, *status_values] += delta
        fault_and_chip = (fault, labels.chip) if tag == NO_TAG else ("", "")
        for period_days in PERIOD_LENGTHS_DAYS:
            counts[period_days, day - day % period_days, tag, *fault_and_chip, *status_values] += delta


def _save_deltas(connection: Connection, deltas: CountsByKey) -> None:
    # Sorted keys give all workers the same lock order, which prevents deadlocks.
    key_names = _KEY_COLUMNS.keys()
    for chunk in batched(sorted(key for key, count in deltas.items() if count), 10_000):
        insert_rows(connection, alert_counters, [*key_names, "alerts"], [(*key, deltas[key]) for key in chunk], "add")
        if decremented_keys := [dict(zip(key_names, key, strict=True)) for key in chunk if deltas[key] < 0]:
            key_conditions = (column == bindparam(column.name) for column in _KEY_COLUMNS)
            connection.execute(
                delete(alert_counters).where(*key_conditions, alert_counters.c.alerts == 0), decremented_keys
            )


def _compute_corrections(connection: Connection) -> CountsByKey:
    """Return the deltas that correct the counters. Alerts are recounted only if the total or active count differs."""
    columns = alert_counters.c
    counter_total = select(func.coalesce(func.sum(columns.alerts), 0)).where(ALL_TIME, columns.tag == NO_TAG)
    alert_total = select(func.count()).select_from(alerts).where(~alerts.c.retracted)
    active_totals = counter_total.where(columns.state == "active"), alert_total.where(build_state_condition("active"))
    corrections: CountsByKey = Counter()
    if any(
        connection.scalar(left) != connection.scalar(right)
        for left, right in ((counter_total, alert_total), active_totals)
    ):
        labels = _load_labels(connection, connection.scalars(select(devices.c.id)).all())
        for device, ts, *group_values in connection.execute(_COUNTED_ALERTS.execution_options(yield_per=5000)):
            if device in labels:
                _count_alert(corrections, labels[device], ts, group_values, 1)
        for *key, count in connection.execute(select(*_KEY_COLUMNS, columns.alerts).execution_options(yield_per=5000)):
            corrections[tuple(key)] -= count
    return Counter({key: count for key, count in corrections.items() if count})


def _load_labels(connection: Connection, device_ids: Collection[str]) -> dict[str, _DeviceLabels]:
    """Return the stored chip and tags of each of `ids` that exists."""
    query = select(devices.c.id, devices.c.chip, device_tags.c.tag)
    query = query.outerjoin(device_tags, device_tags.c.device == devices.c.id)
    tags: dict[tuple[str, str], set[str]] = {}
    for chunk in batched(device_ids, MAX_IN_LIST):
        for device, chip, tag in connection.execute(query.where(devices.c.id.in_(chunk))):
            tags.setdefault((device, chip), set()).add(tag)
    return {device: _DeviceLabels(chip, frozenset(filter(None, tag_set))) for (device, chip), tag_set in tags.items()}
