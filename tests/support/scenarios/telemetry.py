"""Short telemetry sequences with an unambiguous diagnosis."""

import time

from tests.support.servers import wait_until

SAMPLE_PERIOD_S = 60
CHARGING = {"v_bat": 3.8, "v_prog": 1.0, "chrg": 0, "stdby": 1, "v_cc": 5.0}
REVERSED = {"v_bat": 3.8, "v_prog": 0.0, "chrg": 1, "stdby": 1, "v_cc": -5.0}
UNPOWERED = REVERSED | {"v_cc": 0.0}
FLAT = UNPOWERED | {"v_bat": 2.1}


class Charger:
    """A device whose clock starts ten hours ago, and moves a minute with each sample."""

    def __init__(self, mqtt, device, *, hours_ago=10, **board):
        self.mqtt, self.id, self.ts = mqtt, device, int(time.time() - hours_ago * 3600)
        if board:
            mqtt.publish(f"chargers/{device}/board", board)

    def send(self, readings, count=20):
        samples = []
        for _ in range(count):
            self.ts += SAMPLE_PERIOD_S
            samples.append(
                readings | {"ts": self.ts, "v_bat": readings["v_bat"] + self.ts // SAMPLE_PERIOD_S % 3 / 1000}
            )
        self.mqtt.publish(f"chargers/{self.id}/telemetry", samples)
        return self


def wait_for_alert(service, device, **expected):
    """Wait until the device's latest alert, of the `fault` if one is named, has these fields, and return it."""

    def find_alert():
        alerts = service.get_items("/alerts", device=device)
        alerts = [alert for alert in alerts if expected.get("fault") in (None, alert["fault"])]
        return alerts and expected.items() <= alerts[0].items() and alerts[0]

    return wait_until(find_alert, description=f"an alert of {device} with {expected}")
