"""Packed samples and outlines for long charts; counts of alerts by period, and each device's active faults."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    _archive()
    _tally_by_period()
    _list_faults()


def _archive() -> None:
    """Old samples are now found by device, and no longer by arrival."""
    op.drop_index("samples_by_arrival", "samples")
    ahead = sa.text("ts > received + 600")
    op.create_index("samples_ahead", "samples", ["device", "received"], sqlite_where=ahead, postgresql_where=ahead)
    op.create_table(
        "archive",
        sa.Column("device", NAME, primary_key=True),
        sa.Column("last_ts", sa.Double, primary_key=True),
        sa.Column("first_ts", sa.Double, nullable=False),
        sa.Column("samples", sa.Integer, nullable=False),
        sa.Column("received", sa.Double, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
    op.create_index("archive_by_arrival", "archive", ["device", "received"])
    op.create_table(
        "outlines",
        sa.Column("device", NAME, primary_key=True),
        sa.Column("last_ts", sa.Double, primary_key=True),
        sa.Column("first_ts", sa.Double, nullable=False),
        sa.Column("after_ts", sa.Double, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )


def _list_faults() -> None:
    op.add_column("devices", sa.Column("faults", NAME, nullable=False, server_default=""))
    joined = "group_concat" if op.get_bind().dialect.name == "sqlite" else "string_agg"
    op.execute(f"""
        UPDATE devices SET faults = coalesce(
            (SELECT {joined}('<' || fault || '>', '') FROM alerts WHERE device = devices.id AND state = 'active'), '')
        WHERE rank < 3
    """)
    op.drop_index("devices_to_visit")
    op.drop_index("devices_by_rank")
    visits = ["visit_tier", "visit_at", "id", "site", "visit_fault", "faults", "search"]
    op.create_index("devices_to_visit", "devices", visits)
    op.create_index("devices_by_rank", "devices", ["rank", "id", "online", "faults", "search"])
    op.create_index("devices_to_count", "devices", ["rank", "phase", "faults", "chip", "online"])


def _tally_by_period() -> None:
    op.drop_table("alert_tallies")
    op.create_table(
        "alert_tallies",
        *(sa.Column(name, sa.Integer, primary_key=True, autoincrement=False) for name in ("span", "first_day")),
        *(sa.Column(name, NAME, primary_key=True) for name in ("tag", "fault", "chip", "severity", "state")),
        sa.Column("acknowledged", sa.Boolean, primary_key=True),
        sa.Column("alerts", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    # SQLite cuts a number off where PostgreSQL rounds it. No alert is from before 1970.
    seconds = "CAST(ts AS INTEGER)" if op.get_bind().dialect.name == "sqlite" else "CAST(floor(ts) AS BIGINT)"
    rest = "severity, state, acknowledged"
    # Their rows are wide, so the alerts are read once, in the order stored. An outer join keeps SQLite to that order.
    op.execute(f"""
        CREATE TEMPORARY TABLE counted AS SELECT device, {seconds} / 86400 AS day, chip, fault, {rest}
        FROM alerts LEFT JOIN devices ON devices.id = alerts.device WHERE NOT retracted
    """)
    plain, tagged = "counted WHERE chip IS NOT NULL", "counted CROSS JOIN device_tags t WHERE t.device = counted.device"

    def fill(key: str, source: str, count: str = "count(*)") -> None:
        op.execute(f"INSERT INTO alert_tallies SELECT {key}, {rest}, {count} FROM {source} GROUP BY 2, 3, 4, 5, {rest}")

    fill("0, 0, '', fault, chip", plain)
    fill("0, 0, tag, fault, chip", tagged)
    fill("1, day, '', fault, chip", plain)
    fill("1, day, tag, '', ''", tagged)
    op.execute("DROP TABLE counted")
    for span in (8, 64):
        fill(f"{span}, first_day / {span} * {span}, tag, fault, chip", "alert_tallies WHERE span = 1", "sum(alerts)")
