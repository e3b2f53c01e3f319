"""Rate limits and deferred background work, which keep alerts from being delayed."""

from contextlib import closing

from service.ingest.device_link import DeviceLink
from service.ingest.registry import DeviceRegistry
from service.store.database import Database


def test_state_refresh_rate_is_independent_of_polling_frequency():
    registry = DeviceRegistry()
    for device in map(str, range(1000)):
        registry.links[device] = DeviceLink(published_at=0.0)
        registry.schedule_refresh(device, registry.links[device])
    # An idle period accumulates at most one second's allowance.
    assert len(registry.pop_due_refreshes(500.0, 100)) == 100
    batch_sizes = [len(registry.pop_due_refreshes(500 + step / 250, 100)) for step in range(1, 501)]
    assert (sum(batch_sizes), max(batch_sizes)) == (200, 1)


async def test_background_checkpoint_resets_wal_without_data_loss(tmp_path):
    def insert_row(connection, index):
        connection.exec_driver_sql("INSERT INTO numbers VALUES (?, zeroblob(40000))", (index,))

    def fetch_row(connection, query):
        return connection.exec_driver_sql(query).one()

    with closing(Database(str(tmp_path / "test.db"), checkpoint_interval_s=0)) as database:
        await database.write(lambda connection: connection.exec_driver_sql("CREATE TABLE numbers (number, padding)"))
        for index in range(400):
            await database.write(insert_row, index)
            if index % 10 == 0:
                assert await database.read(fetch_row, "SELECT count(*) FROM numbers") == (index + 1,)
        assert (tmp_path / "test.db-wal").stat().st_size < (tmp_path / "test.db").stat().st_size
        assert await database.read(fetch_row, "PRAGMA integrity_check") == ("ok",)
