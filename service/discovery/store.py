"""The database queries of discovery."""

from collections.abc import Iterable
from itertools import batched

import msgspec
from sqlalchemy import Connection, exists, select

from service.discovery.adoptions import Adoption
from service.store import tables
from service.store.database import MAX_IN_LIST, upsert


def load_adoptions(connection: Connection) -> list[Adoption]:
    return msgspec.convert(list(connection.scalars(select(tables.adoptions.c.adoption))), list[Adoption])


def save_adoptions(connection: Connection, adoptions: Iterable[Adoption]) -> None:
    rows = [{"source": adoption.source_id, "adoption": msgspec.to_builtins(adoption)} for adoption in adoptions]
    upsert(connection, tables.adoptions, rows)


def find_reporting_devices(connection: Connection, device_ids: Iterable[str]) -> set[str]:
    """Return the `device_ids` that have ever reported a sample."""
    twins = tables.twins.c
    has_samples = twins.patience.is_not(None) | (twins.ts > 0) | exists().where(tables.samples.c.device == twins.device)
    results = (
        connection.scalars(select(twins.device).where(twins.device.in_(batch), has_samples))
        for batch in batched(device_ids, MAX_IN_LIST)
    )
    return {device for batch in results for device in batch}


def find_devices_with_voltage(connection: Connection, device_ids: Iterable[str]) -> set[str]:
    """Return the `device_ids` that have a stored v_bat, or had one in their last report."""
    samples, devices = tables.samples.c, tables.devices.c
    has_voltage = (devices.v_bat > 0) | exists().where(samples.device == devices.id, samples.v_bat > 0)
    results = (
        connection.scalars(select(devices.id).where(devices.id.in_(batch), has_voltage))
        for batch in batched(device_ids, MAX_IN_LIST)
    )
    return {device for batch in results for device in batch}
