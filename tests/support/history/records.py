"""Builds samples for a `PipelineHarness`, and reads a device's stored history."""

import time
from itertools import batched

import msgspec
from sqlalchemy import select

from schemas.sample import Sample
from service.parsing.messages.inputs import ImportSamples
from service.runtime.catalog import Catalog
from service.runtime.settings import Settings
from service.store import tables
from service.store.alert_projection import parse_alert_row, parse_event_row
from service.store.days import parse_day_row
from service.store.devices import load_devices

DAY = 86_400
START_TS = time.time() // DAY * DAY - 100 * DAY
CHARGING = {"v_bat": 3.8, "v_prog": 1.0, "chrg": True, "stdby": False, "v_cc": 5.0}
FULL = {"v_bat": 4.15, "v_prog": 0.0, "chrg": False, "stdby": True, "v_cc": 5.0}
UNPOWERED = {"v_bat": 3.8, "v_prog": 0.0, "chrg": False, "stdby": False, "v_cc": 0.0}
REVERSED = UNPOWERED | {"v_bat": 4.15, "v_cc": -5.0}


class DeviceRecord(msgspec.Struct):
    events: list
    alerts: list
    days: list
    twin: dict


def build_samples(*segments, start=START_TS, period=300):
    """Each segment is a pair of readings and a sample count."""
    rows = [readings for readings, count in segments for _ in range(count)]
    return [
        Sample(start + period * index, **row | {"v_bat": row["v_bat"] + index % 3 / 1000})
        for index, row in enumerate(rows)
    ]


async def import_samples(harness, device, samples, chunk_size=100):
    await harness.submit(*(ImportSamples(device, list(chunk)) for chunk in batched(samples, chunk_size, strict=False)))


def read_record(connection, device):
    def select_rows(table, *order):
        return connection.execute(select(table).where(table.c.device == device).order_by(*order))

    devices, _ = load_devices(connection, Catalog.from_settings(Settings()), [device])
    return DeviceRecord(
        [parse_event_row(row) for row in select_rows(tables.events, "ts", "id")],
        [parse_alert_row(row) for row in select_rows(tables.alerts, "ts", "id")],
        [parse_day_row(row) for row in select_rows(tables.days, "day")],
        msgspec.json.decode(devices[device].twin.save()),
    )
