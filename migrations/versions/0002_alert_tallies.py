"""Running counts of alerts, filled from those that are stored."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
KIND = "chip, fault, severity, state, acknowledged"


def upgrade() -> None:
    op.create_table(
        "alert_tallies",
        sa.Column("tag", NAME, primary_key=True),
        sa.Column("chip", NAME, primary_key=True),
        sa.Column("fault", NAME, primary_key=True),
        sa.Column("severity", NAME, primary_key=True),
        sa.Column("state", NAME, primary_key=True),
        sa.Column("acknowledged", sa.Boolean, primary_key=True),
        sa.Column("alerts", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    owned = "alerts JOIN devices ON devices.id = alerts.device"
    op.execute(f"INSERT INTO alert_tallies SELECT '', {KIND}, count(*) FROM {owned} GROUP BY {KIND}")
    tagged = f"{owned} JOIN device_tags ON device_tags.device = alerts.device"
    op.execute(f"INSERT INTO alert_tallies SELECT tag, {KIND}, count(*) FROM {tagged} GROUP BY tag, {KIND}")
