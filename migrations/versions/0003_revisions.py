"""Diagnosing the past again, clocks and silences, sessions on a broker; sites, visits and days; adoptions."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    _for_the_past()
    _for_the_fleet()
    op.create_table(
        "adoptions", sa.Column("source", sa.Text, primary_key=True), sa.Column("adoption", sa.JSON, nullable=False)
    )


def _only(condition: str) -> dict[str, Any]:
    return {"sqlite_where": sa.text(condition), "postgresql_where": sa.text(condition)}


def _for_the_fleet() -> None:
    """The service fills the new columns of `devices` from the twins, in its first minutes."""
    op.add_column("devices", sa.Column("site", NAME))
    op.add_column("devices", sa.Column("supply", sa.Text))
    for name in ("heard", "v_bat", "charge", "health", "empty_at"):
        op.add_column("devices", sa.Column(name, sa.Double))
    op.add_column("devices", sa.Column("visit_tier", sa.Integer, nullable=False, server_default="99"))
    op.add_column("devices", sa.Column("visit_at", sa.Double, nullable=False, server_default="0"))
    op.add_column("devices", sa.Column("visit_fault", sa.Text))
    op.execute("UPDATE devices SET visit_tier = 2 + rank WHERE rank < 3")
    op.create_index("devices_by_site", "devices", ["site", "rank", "id", "online"])
    op.create_index("devices_to_visit", "devices", ["visit_tier", "visit_at", "id"])
    op.add_column("alerts", sa.Column("verdict", sa.Text))
    op.create_index("alerts_closed", "alerts", ["fault", "verdict"], **_only("verdict IS NOT NULL"))
    op.create_table(
        "days",
        sa.Column("device", NAME, primary_key=True),
        sa.Column("day", sa.Integer, primary_key=True, autoincrement=False),
        *(sa.Column(name, sa.Double) for name in ("v_min", "v_mean", "v_max", "charged_mah")),
        sa.Column("hours", sa.JSON, nullable=False),
        *(sa.Column(n, sa.Double) for n in ("state_of_charge", "capacity_mah", "state_of_health", "resistance_ohm")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "maintenance",
        sa.Column("site", NAME, primary_key=True),
        sa.Column("until", sa.Double, nullable=False),
        sa.Column("note", sa.Text, nullable=False),
    )
    op.create_table(
        "site_findings",
        *(sa.Column(name, NAME, primary_key=True) for name in ("site", "cause", "device")),
        sa.Column("fault", sa.Text),
        sa.Column("devices", sa.Integer, nullable=False),
        sa.Column("since", sa.Double, nullable=False),
        sa.Column("message", sa.Text, nullable=False),
    )


def _for_the_past() -> None:
    op.add_column("shards", sa.Column("listened", sa.Double, nullable=False, server_default="0"))
    op.add_column("samples", sa.Column("device_clock", sa.Double))
    op.add_column("alerts", sa.Column("retracted", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("twins", sa.Column("deadline", sa.Double))
    op.add_column("twins", sa.Column("clock", sa.LargeBinary))
    op.add_column("twins", sa.Column("checkpoint_due", sa.Double))
    op.add_column("twins", sa.Column("revise_from", sa.Double))
    op.execute("UPDATE twins SET deadline = patience")
    op.create_table(
        "host_clock",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("believed", sa.Double, nullable=False),
        sa.Column("doubted_s", sa.Double, nullable=False),
    )
    op.create_table(
        "checkpoints",
        sa.Column("device", NAME, primary_key=True),
        sa.Column("ts", sa.Double, primary_key=True),
        sa.Column("snapshot", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "subscriptions",
        sa.Column("session", sa.Text, primary_key=True),
        sa.Column("filters", sa.JSON, nullable=False),
        sa.Column("complete", sa.Boolean, nullable=False),
    )
    op.create_table("deleted_devices", sa.Column("device", NAME, primary_key=True))
    op.create_table(
        "turns",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("device", NAME, nullable=False),
        sa.Column("after_ts", sa.Double, nullable=False),
        sa.Column("ts", sa.Double, nullable=False),
        sa.Column("old_board", sa.JSON),
        sa.Column("act", sa.Text),
        sa.Column("fault", sa.Text),
        sqlite_autoincrement=True,
    )
    op.create_index("turns_by_device", "turns", ["device", "after_ts"])
    # Only this fault waits for an acknowledgement, which came after the samples that had arrived by then.
    op.execute("""
        INSERT INTO turns (device, after_ts, ts, act, fault)
        SELECT e.device,
               coalesce((SELECT max(s.ts) FROM samples s WHERE s.device = e.device AND s.received <= e.ts), e.ts),
               e.ts, 'acknowledged', a.fault
        FROM alerts a JOIN events e ON e.alert_id = a.id
        WHERE a.fault = 'battery_deep_discharge' AND e.type = 'alert_acknowledged'
        ORDER BY e.id
    """)
