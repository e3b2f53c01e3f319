"""Web sessions, receipts of committed messages, a stored copy of the boards file, reminders and calibrations.

Also converts what release 0.5.0 stored for maintenance and for dangers.
"""

import json
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import op
from alembic.util import load_python_file

revision = "0005"
down_revision = "0004"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
OUTBOX = sa.table(
    "outbox",
    *map(sa.column, ("id", "lane", "topic", "due")),
    sa.column("payload", sa.LargeBinary),
    sa.column("retain", sa.Boolean),
)
EVENTS = sa.table("events", *map(sa.column, ("device", "ts", "type", "alert_id")), sa.column("body", sa.JSON))
UPGRADE_NOTE = "The upgrade to 0.6.0 removed a shelving that no operator had set on this alert."
MAINTENANCE_NOTES = ("The site is in maintenance.", "The site's maintenance has ended.")
DANGEROUS_FAULTS = (
    "battery_overvoltage",
    "unsafe_temperature",
    "ntc_out_of_range",
    "battery_reversed",
    "battery_deep_discharge",
    "precharge_stalled",
    "input_overvoltage",
    "input_reversed",
)


def upgrade() -> None:
    op.create_table(
        "pruned",
        sa.Column("device", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), primary_key=True),
        sa.Column("last_ts", sa.Double, nullable=False),
    )
    op.create_table(
        "sessions", sa.Column("digest", sa.Text, primary_key=True), sa.Column("expires", sa.Double, nullable=False)
    )
    op.create_table(
        "receipts",
        sa.Column("shard", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("sequence", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("digests", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "boards_file",
        sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("pattern", sa.Text, nullable=False),
        sa.Column("fields", sa.JSON, nullable=False),
    )
    load_python_file(Path(__file__).parents[1], "boards_file_0005.py").infer_boards_file(op.get_bind())
    op.create_table(
        "chip_profiles",
        sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("profile", sa.Text, nullable=False),
    )
    op.create_table(
        "reminders",
        sa.Column("alert_id", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("site", NAME),
    )
    op.create_table(
        "calibrations",
        sa.Column("device", NAME, primary_key=True),
        sa.Column("gain", sa.Double, primary_key=True),
        sa.Column("nominal_gain", sa.Double, nullable=False),
        sa.Column("tolerance_v", sa.Double, nullable=False),
    )
    connection = op.get_bind()
    _convert_notices(connection, _lift_shelvings(connection))
    _rank_dangers_first(connection)


def _is_danger(fault: str, severity: str) -> bool:
    return severity == "critical" and fault in DANGEROUS_FAULTS


def _lift_shelvings(connection: sa.Connection) -> dict[int, float | None]:
    """Reset each `shelved_until` to what operators have set, and return the new values that differ, by alert id.

    An active alert whose notification was still suppressed gets a reminder.
    """
    shelved = sa.text("SELECT * FROM alerts WHERE shelved_until IS NOT NULL")
    update = sa.text("UPDATE alerts SET shelved_until = :until WHERE id = :id")
    pending_ids = {notice["alert"]["id"] for _, notice in _read_notices(connection) if notice["kind"] == "unshelved"}
    changed = {}
    for alert in connection.execute(shelved).all():
        until = _replay_shelvings(connection, alert.id)
        if _is_same_time(until, alert.shelved_until) or (until is None and _has_inherited_shelving(connection, alert)):
            continue
        changed[alert.id] = until
        connection.execute(update, {"id": alert.id, "until": until})
        if alert.shelved_until > time.time():
            _record_shelving(connection, alert, until)
        if alert.state == "active" and (alert.shelved_until > time.time() or alert.id in pending_ids):
            connection.execute(sa.text("INSERT INTO reminders (alert_id) VALUES (:id)"), {"id": alert.id})
    return changed


def _record_shelving(connection: sa.Connection, alert: sa.Row[Any], until: float | None) -> None:
    """Add the change to the alert's events, since a re-diagnosis rebuilds `shelved_until` from them."""
    now = datetime.now(UTC)
    keys = {"device": alert.device, "type": "alert_shelved", "alert_id": alert.id}
    end = now if until is None else datetime.fromtimestamp(until, UTC)
    body = keys | {"fault": alert.fault, "ts": now.isoformat(), "until": end.isoformat(), "note": UPGRADE_NOTE}
    connection.execute(sa.insert(EVENTS).values(ts=now.timestamp(), body=body, **keys))


def _is_same_time(first: float | None, second: float) -> bool:
    return first is not None and abs(first - second) < 1e-3


def _has_inherited_shelving(connection: sa.Connection, alert: sa.Row[Any]) -> bool:
    """Return True if `alert` keeps an operator's shelving of another alert that was not closed.

    A danger keeps only that of an alert which a re-diagnosis merged into it, and which is therefore retracted.
    """
    query = sa.text(
        "SELECT id, retracted FROM alerts WHERE device = :device AND fault = :fault AND id <> :id "
        "AND verdict IS NULL AND shelved_until = :until"
    )
    others = connection.execute(
        query, {"device": alert.device, "fault": alert.fault, "id": alert.id, "until": alert.shelved_until}
    ).all()
    return any(
        _is_same_time(_replay_shelvings(connection, other.id), alert.shelved_until)
        for other in others
        if other.retracted or not _is_danger(alert.fault, alert.severity)
    )


def _replay_shelvings(connection: sa.Connection, alert_id: int) -> float | None:
    """Return the end of the last shelving by an operator, unless the alert has since become a danger or a worse one."""
    events = sa.text("SELECT body FROM events WHERE alert_id = :id ORDER BY id").columns(body=sa.JSON)
    until, severity = None, None
    for event in connection.scalars(events, {"id": alert_id}):
        if event["type"] == "alert_shelved" and event.get("note") not in MAINTENANCE_NOTES:
            end, start = (datetime.fromisoformat(event[name]).timestamp() for name in ("until", "ts"))
            until = end if end > start else None
        elif "severity" in event:
            escalated = event.get("worsened") or severity not in (None, event["severity"])
            severity = event["severity"]
            if escalated and _is_danger(event["fault"], severity):
                until = None
    return until


def _read_notices(connection: sa.Connection) -> Iterator[tuple[sa.Row[Any], dict[str, Any]]]:
    """Yield each notification's row with its payload. The sender logs and deletes those that cannot be parsed."""
    for row in connection.execute(sa.select(OUTBOX).where(OUTBOX.c.lane.startswith("notify/"))).all():
        try:
            notice = json.loads(row.payload)
        except ValueError:
            continue
        if isinstance(notice, dict) and {"kind", "alert"} <= notice.keys():
            yield row, notice


def _convert_notices(connection: sa.Connection, changed_shelvings: dict[int, float | None]) -> None:
    """Delete the notices that reminders replace. Those of dangers no longer expire, or wait for a return to persist."""
    for row, notice in _read_notices(connection):
        alert, is_this_row = notice["alert"], OUTBOX.c.id == row.id
        if notice["kind"] == "unshelved" and alert["id"] in changed_shelvings:
            notice_until = datetime.fromisoformat(alert["shelved_until"]).timestamp()
            if not _is_same_time(changed_shelvings[alert["id"]], notice_until):
                connection.execute(sa.delete(OUTBOX).where(is_this_row))
                continue
        if _is_danger(alert["fault"], alert["severity"]):
            is_delayed = (notice["kind"], row.topic) == ("returned", "held")
            schedule = {"topic": "prompt", "due": time.time()} if is_delayed else {}
            connection.execute(sa.update(OUTBOX).where(is_this_row).values(retain=True, **schedule))


def _rank_dangers_first(connection: sa.Connection) -> None:
    """Give tier 0 to each device with an active danger. Release 0.5.0 ranked an acknowledged one lower."""
    critical = "SELECT device, fault, acknowledged, since FROM alerts WHERE state = 'active' AND severity = 'critical'"
    dangers = [row for row in connection.execute(sa.text(critical)) if row.fault in DANGEROUS_FAULTS]
    dangers.sort(key=lambda row: (bool(row.acknowledged), DANGEROUS_FAULTS.index(row.fault)))
    update = sa.text(
        "UPDATE devices SET visit_tier = 0, visit_at = :since, visit_fault = :fault WHERE id = :id AND visit_tier <> 0"
    )
    for row in dangers:
        connection.execute(update, {"id": row.device, "since": row.since, "fault": row.fault})
