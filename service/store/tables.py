"""The current table definitions, which migrations/ creates. Times are epoch seconds. See docs/reference/database.md."""

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    ColumnElement,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    false,
    literal,
    text,
)

from schemas.sample import NUMERIC_SIGNALS, SIGNALS

metadata = MetaData()

# Ids sort by byte value on both databases, which is also the fastest collation.
IdentifierText = Text().with_variant(Text(collation="C"), "postgresql")


def _build_id_column() -> Column[int]:
    return Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True)


def _build_required_column(name: str, column_type: Any) -> Column[Any]:
    return Column(name, column_type, nullable=False)


def _build_partial_index_options(condition: str) -> dict[str, Any]:
    return {"sqlite_where": text(condition), "postgresql_where": text(condition)}


shards = Table(
    "shards",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    _build_required_column("uid", Text),
    _build_required_column("epoch", BigInteger),
    _build_required_column("samples", BigInteger),
    _build_required_column("rejected", BigInteger),
    Column("listened", Double, nullable=False, server_default="0"),
)

host_clock = Table(
    "host_clock",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    _build_required_column("believed", Double),
    _build_required_column("doubted_s", Double),
)

devices = Table(
    "devices",
    metadata,
    Column("id", IdentifierText, primary_key=True),
    _build_required_column("shard", Integer),
    Column("name", Text),
    _build_required_column("search", Text),
    _build_required_column("chip", Text),
    _build_required_column("phase", Text),
    _build_required_column("rank", Integer),
    _build_required_column("online", Boolean),
    Column("site", IdentifierText),
    Column("supply", Text),
    *(Column(name, Double) for name in ("heard", "v_bat", "charge", "health", "empty_at")),
    Column("visit_tier", Integer, nullable=False, server_default="99"),
    Column("visit_at", Double, nullable=False, server_default="0"),
    Column("visit_fault", Text),
    Column("faults", IdentifierText, nullable=False, server_default=""),
    Index("devices_by_site", "site", "rank", "id", "online"),
    Index("devices_to_visit", "visit_tier", "visit_at", "id", "site", "visit_fault", "faults", "search"),
    Index("devices_by_rank", "rank", "id", "online", "faults", "search"),
    Index("devices_to_count", "rank", "phase", "faults", "chip", "online"),
    Index("devices_by_chip", "chip", "rank", "id"),
    Index("devices_by_phase", "phase", "rank", "id"),
)

device_tags = Table(
    "device_tags",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    Column("tag", IdentifierText, primary_key=True),
    Index("device_tags_by_tag", "tag", "device"),
)

boards = Table(
    "boards",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    _build_required_column("reported", JSON),
    _build_required_column("operator", JSON),
    _build_required_column("board", JSON),
)

twins = Table(
    "twins",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    _build_required_column("ts", Double),
    Column("patience", Double),  # the offline timeout in seconds
    Column("assembly_due", Double),
    Column("assembly", LargeBinary),
    _build_required_column("snapshot", LargeBinary),
    Column("deadline", Double),
    Column("clock", LargeBinary),
    Column("checkpoint_due", Double),
    Column("revise_from", Double),
)

checkpoints = Table(
    "checkpoints",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    Column("ts", Double, primary_key=True),
    _build_required_column("snapshot", LargeBinary),
)

# The time of each device's newest sample that the retention worker has deleted.
pruned = Table(
    "pruned", metadata, Column("device", IdentifierText, primary_key=True), _build_required_column("last_ts", Double)
)

operator_changes = Table(
    "turns",
    metadata,
    _build_id_column(),
    _build_required_column("device", IdentifierText),
    _build_required_column("after_ts", Double),
    _build_required_column("ts", Double),
    Column("old_board", JSON(none_as_null=True)),
    Column("act", Text),
    Column("fault", Text),
    Index("turns_by_device", "device", "after_ts"),
    sqlite_autoincrement=True,
)

days = Table(
    "days",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    Column("day", Integer, primary_key=True, autoincrement=False),
    *(Column(name, Double) for name in ("v_min", "v_mean", "v_max", "charged_mah")),
    _build_required_column("hours", JSON),
    *(Column(name, Double) for name in ("state_of_charge", "capacity_mah", "state_of_health", "resistance_ohm")),
    sqlite_with_rowid=False,
)

maintenance = Table(
    "maintenance",
    metadata,
    Column("site", IdentifierText, primary_key=True),
    _build_required_column("until", Double),
    _build_required_column("note", Text),
)

# Active alerts that get a reminder when their device is no longer in the maintenance of `site`; at once if it is null.
reminders = Table(
    "reminders",
    metadata,
    Column("alert_id", BigInteger, primary_key=True, autoincrement=False),
    Column("site", IdentifierText),
)

# For each `v_bat_gain` that a meter reading has set: the gain before any such correction, and the allowed deviation.
calibrations = Table(
    "calibrations",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    Column("gain", Double, primary_key=True),
    _build_required_column("nominal_gain", Double),
    _build_required_column("tolerance_v", Double),
)

site_findings = Table(
    "site_findings",
    metadata,
    Column("site", IdentifierText, primary_key=True),
    Column("cause", IdentifierText, primary_key=True),
    Column("device", IdentifierText, primary_key=True),
    Column("fault", Text),
    _build_required_column("devices", Integer),
    _build_required_column("since", Double),
    _build_required_column("message", Text),
)

deleted_devices = Table("deleted_devices", metadata, Column("device", IdentifierText, primary_key=True))

# A sample's `ts` exceeds `received` by more than this only if a clock was wrong, so the partial index is nearly empty.
MAX_FUTURE_OFFSET_S = 600
IS_FUTURE_DATED_SQL = f"ts > received + {MAX_FUTURE_OFFSET_S}"

# On SQLite, WITHOUT ROWID would save a quarter of the space, but cost 50 % more CPU per insert into a long history.
samples = Table(
    "samples",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    Column("ts", Double, primary_key=True),
    *(Column(signal, Double if signal in NUMERIC_SIGNALS else Boolean) for signal in SIGNALS),
    _build_required_column("ts_from_arrival", Boolean),
    _build_required_column("received", Double),
    Column("device_clock", Double),
    Index("samples_ahead", "device", "received", **_build_partial_index_options(IS_FUTURE_DATED_SQL)),
)

archive = Table(
    "archive",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    Column("last_ts", Double, primary_key=True),
    _build_required_column("first_ts", Double),
    _build_required_column("samples", Integer),
    _build_required_column("received", Double),
    _build_required_column("data", LargeBinary),
    Index("archive_by_arrival", "device", "received"),
)

sample_rollups = Table(
    "outlines",
    metadata,
    Column("device", IdentifierText, primary_key=True),
    Column("last_ts", Double, primary_key=True),
    _build_required_column("first_ts", Double),
    _build_required_column("after_ts", Double),
    _build_required_column("data", LargeBinary),
)

events = Table(
    "events",
    metadata,
    _build_id_column(),
    _build_required_column("device", IdentifierText),
    _build_required_column("ts", Double),
    _build_required_column("type", Text),
    Column("alert_id", BigInteger),
    _build_required_column("body", JSON),
    Index("events_by_device", "device", "ts", "id"),
    Index("events_by_alert", "alert_id", "id"),
    sqlite_autoincrement=True,
)

alerts = Table(
    "alerts",
    metadata,
    _build_id_column(),
    _build_required_column("device", IdentifierText),
    _build_required_column("state", Text),
    _build_required_column("acknowledged", Boolean),
    Column("shelved_until", Double),
    _build_required_column("fault", Text),
    _build_required_column("severity", Text),
    _build_required_column("confidence", Text),
    _build_required_column("ts", Double),
    _build_required_column("since", Double),
    Column("cleared_at", Double),
    _build_required_column("count", Integer),
    _build_required_column("candidates", JSON),
    _build_required_column("settled_by", JSON),
    _build_required_column("evidence", JSON),
    _build_required_column("message", Text),
    _build_required_column("advice", Text),
    Column("retracted", Boolean, nullable=False, server_default=false()),
    Column("verdict", Text),
    # The columns after `id` let a query filter alerts in the index, without reading their rows.
    Index("alerts_by_time", "ts", "id", "state", "acknowledged"),
    Index("alerts_by_severity", "severity", "ts", "id", "state", "acknowledged"),
    Index("alerts_by_fault", "fault", "ts", "id", "state", "acknowledged", "severity"),
    Index(
        "alerts_active",
        "state",
        "ts",
        "id",
        "acknowledged",
        "severity",
        "fault",
        "device",
        **_build_partial_index_options("state = 'active'"),
    ),
    Index("alerts_shelved", "shelved_until", **_build_partial_index_options("shelved_until IS NOT NULL")),
    Index("alerts_closed", "fault", "verdict", **_build_partial_index_options("verdict IS NOT NULL")),
    Index("alerts_by_device", "device", "fault", "id"),
    sqlite_autoincrement=True,
)

alert_counters = Table(
    "alert_tallies",
    metadata,
    *(Column(name, Integer, primary_key=True, autoincrement=False) for name in ("span", "first_day")),
    *(Column(name, IdentifierText, primary_key=True) for name in ("tag", "fault", "chip", "severity", "state")),
    Column("acknowledged", Boolean, primary_key=True),
    _build_required_column("alerts", BigInteger),
    sqlite_with_rowid=False,
)

outbox = Table(
    "outbox",
    metadata,
    _build_id_column(),
    _build_required_column("lane", Text),
    _build_required_column("topic", Text),
    _build_required_column("payload", LargeBinary),
    _build_required_column("retain", Boolean),
    _build_required_column("due", Double),
    Index("outbox_by_lane", "lane", "id"),
    sqlite_autoincrement=True,
)

rejected = Table(
    "rejected",
    metadata,
    _build_id_column(),
    Column("digest", Text, nullable=False, unique=True),
    _build_required_column("ts", Double),
    _build_required_column("topic", Text),
    _build_required_column("reason", Text),
    _build_required_column("payload", Text),
    _build_required_column("count", BigInteger),
    Index("rejected_by_time", "ts", "id"),
    sqlite_autoincrement=True,
)

subscriptions = Table(
    "subscriptions",
    metadata,
    Column("session", Text, primary_key=True),
    _build_required_column("filters", JSON),
    _build_required_column("complete", Boolean),
)

adoptions = Table(
    "adoptions",
    metadata,
    Column("source", Text, primary_key=True),
    _build_required_column("adoption", JSON),
)

# The entries of the last boards file that was read. They stay in force when the service starts without a file.
boards_file = Table(
    "boards_file",
    metadata,
    Column("position", Integer, primary_key=True, autoincrement=False),
    _build_required_column("pattern", Text),
    _build_required_column("fields", JSON),
)

# The TOML texts of the last chip files that were read. They stay in force when the service starts without any.
chip_profiles = Table(
    "chip_profiles",
    metadata,
    Column("position", Integer, primary_key=True, autoincrement=False),
    _build_required_column("profile", Text),
)

# Digests of recently committed messages, by which a redelivery is recognised.
receipts = Table(
    "receipts",
    metadata,
    Column("shard", Integer, primary_key=True, autoincrement=False),
    Column("sequence", BigInteger, primary_key=True, autoincrement=False),
    _build_required_column("digests", LargeBinary),
)

# Sessions of the web page. `digest` is the role and an HMAC of the cookie, keyed with the token that signed in.
sessions = Table(
    "sessions", metadata, Column("digest", Text, primary_key=True), _build_required_column("expires", Double)
)


def build_state_condition(state: str) -> ColumnElement[bool]:
    """Return a condition with `state` as an SQL literal. The planner uses the partial index only for a literal."""
    return alerts.c.state == literal(state, literal_execute=True)
