"""Migrates a database to the current format in one transaction, so a failure leaves it unchanged."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, func, select

from schemas.errors import InputError
from service.store.database import Database, format_error_cause

# Located by path, since `import migrations` would find a user's own package of that name first.
MIGRATIONS_DIRECTORY = Path(__file__).parents[2] / "migrations"
# An arbitrary advisory lock key that no other program on the database uses.
_MIGRATION_LOCK_KEY = 0x63_74_77_6D


def apply_migrations(connection: Connection, script_directory: Path = MIGRATIONS_DIRECTORY) -> None:
    if connection.dialect.name == "postgresql":
        connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK_KEY)))
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(script_directory).replace("%", "%%"))
    known_revisions = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    current_revision = MigrationContext.configure(connection).get_current_revision()
    if current_revision is not None and current_revision not in known_revisions:
        raise InputError(
            f"The database has format {current_revision}, from a newer release or another program, and this release "
            f"knows formats up to {max(known_revisions)}; upgrade chargetwin, or restore a backup. "
            "Nothing was changed."
        )
    command.upgrade(config, "head")


async def open_database(database: Database, script_directory: Path = MIGRATIONS_DIRECTORY) -> None:
    """Migrate `database`, and convert any failure to an InputError with a one-line cause."""
    try:
        await database.write(apply_migrations, script_directory)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot open the database {database}: {format_error_cause(error)}. Nothing was changed."
        ) from None
