"""Telemetry of faulty devices, in a few messages each."""

import time

from tests.support.scenarios.telemetry import UNPOWERED, Charger

DAY = 86_400


def publish_lost_supply(mqtt, device, volts, *, hours_ago=2, **board):
    """Publish the samples of a mains device that has lost its supply."""
    return Charger(mqtt, device, hours_ago=hours_ago, supply="mains", **board).send(UNPOWERED | {"v_bat": volts}, 30)


def build_solar_samples(days, nightly, *, end=None):
    """Return half-hourly samples up to midnight. `nightly` maps a day to its voltage, and daylight adds 0.04 V."""
    start = (end or time.time()) // DAY * DAY - days * DAY
    return [
        {
            "ts": start + 1800 * index,
            "v_bat": round(nightly(index / 48) + 0.04 * (18 < index % 48 < 34) + index % 3 / 1000, 3),
        }
        for index in range(48 * days + 2)
    ]
