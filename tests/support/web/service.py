"""The service that the page's tests use, and its simulated chargers."""

import time

from tests.support.scenarios.fleet import publish_lost_supply
from tests.support.scenarios.web import MARKUP, simulate_until_alert
from tests.support.servers import find_free_port, wait_until
from tests.support.service import MqttClient, ServiceProcess

TOKEN = "the-operators-token-for-tests"
READ_TOKEN = "the-readers-token-for-tests"
SPARE_DEVICE_COUNT = 55  # more than one page of the device list


class WebService(ServiceProcess):
    def __init__(self, directory, **settings):
        self.broker_port = find_free_port()
        settings = settings or {"token": TOKEN, "read_token": READ_TOKEN}
        super().__init__(directory, embedded_broker=f"127.0.0.1:{self.broker_port}", **settings)

    def __enter__(self):
        self.start()
        self.mqtt = MqttClient(self.broker_port)
        return self

    def __exit__(self, *_):
        self.mqtt.close()
        self.kill()
        assert "Traceback" not in self.log, self.log

    def add_device(self, device, scenario="thermal_limit", signals="core", **board):
        """Publish a trace of `scenario` for `device` that ends now. Return the device's active alert, or None."""
        trace = simulate_until_alert(scenario, device, signals=signals, end_ts=time.time())
        trace.board |= {"report_period": 3600, **board}  # the long report period keeps it online during the tests
        self.mqtt.send(trace)
        self.wait_for_device(device, lambda state: state["ts"])
        wait_until(lambda: len(self.get_items(f"/devices/{device}/samples")) == len(trace.samples))
        return next(iter(self.get_items("/alerts", device=device, state="active")), None)

    def simulate_power_cut(self, site, prefix):
        """Add three chargers at `site` that lost mains power together. The last has the lowest charge."""
        for index, volts in enumerate((4.0, 3.9, 3.7)):
            publish_lost_supply(self.mqtt, f"{prefix}-{index}", volts, hours_ago=0.6, site=site, report_period=3600)
        wait_until(
            lambda: any(summary["findings"] for summary in self.get_items("/sites", site=site)),
            description="the power cut",
        )

    def wait_for_device(self, device, condition):
        path = f"/devices/{device}"
        wait_until(lambda: self.get_status(f"/api/v1{path}") == 200 and condition(self.get(path)), description=device)

    def add_default_fleet(self):
        """Add the devices that tests share and must not modify. A test that modifies a device adds its own."""
        self.ntc_alert = self.add_device("hot", "ntc_out_of_range", "full", name="Cold store", tags=["usual", "north"])
        self.thermal_alert = self.add_device("slow", "thermal_limit", name=MARKUP, tags=["usual", MARKUP], site=MARKUP)
        self.add_device("fine", "full_cycle", tags=["usual"])
        for index in range(SPARE_DEVICE_COUNT):
            self.mqtt.publish(f"chargers/spare-{index:02}/board", {"tags": ["spare"]})
        self.mqtt.publish("chargers/broken/telemetry", MARKUP)
        wait_until(lambda: self.get("/fleet")["rejected"])
