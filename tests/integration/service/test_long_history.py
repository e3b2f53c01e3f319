"""The cost of reading a device's state does not grow with its history."""

from contextlib import closing

import pytest

from service.runtime.catalog import Catalog
from service.runtime.settings import Settings
from service.store.database import Database
from service.store.devices import load_device_states
from tests.support.scenarios.telemetry import CHARGING, Charger
from tests.support.service import run_sql

INSERT_SAMPLES_AROUND_SNAPSHOTS = """
    INSERT INTO samples (device, ts, v_bat, ts_from_arrival, received)
    SELECT device, ts + 60 * n, 3.8, false, ts FROM generate_series(-2000, 5) AS n, twins ON CONFLICT DO NOTHING
"""
COUNT_ROWS_READ = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'samples'"


@pytest.mark.parametrize("device_count", [1, 3, 30])
def test_postgresql_reads_only_the_samples_since_each_snapshot(serve, mqtt, postgres, device_count):
    db, ids = postgres.create_database(), [f"d{number}" for number in range(device_count)]
    service = serve(db=db)
    chargers = [Charger(mqtt, device).send(CHARGING) for device in ids]
    service.wait_for_samples(20 * device_count)
    service.stop()
    run_sql(db, INSERT_SAMPLES_AROUND_SNAPSHOTS)
    run_sql(db, "ANALYZE")
    with closing(Database(db)) as database, database.engine.begin() as connection:
        states = load_device_states(connection, Catalog.from_settings(Settings()), ids)
        rows_read = connection.exec_driver_sql(COUNT_ROWS_READ).scalar()
    assert [state.ts.timestamp() for state in states] == [charger.ts + 5 * 60 for charger in chargers]
    assert rows_read == 5 * device_count
