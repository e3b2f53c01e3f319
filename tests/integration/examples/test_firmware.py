import importlib.util
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from schemas.sample import Sample
from service.parsing.messages.inputs import BoardReport, Fragment, Presence, Telemetry
from tests.support.messages.decoding import NOW, decode_message
from tests.support.servers import skip_missing_program

EXAMPLES = Path(__file__).parents[3] / "examples"
CHARGING = {"v_bat": 3.912, "v_prog": 0.998, "chrg": True, "stdby": False}
BOARD = BoardReport("shed", {"chip": "tp4056", "r_prog": 1200})


def test_esphome_accepts_the_example_and_its_entities_are_our_fields(tmp_path):
    esphome = os.environ.get("ESPHOME") or shutil.which("esphome")
    if not esphome:
        skip_missing_program("ESPHome", "pip install esphome in a venv of its own, and set ESPHOME to its command")
    shutil.copy(EXAMPLES / "esphome/charger.yaml", tmp_path)
    shutil.copy(EXAMPLES / "esphome/secrets.example.yaml", tmp_path / "secrets.yaml")
    run = subprocess.run([esphome, "config", tmp_path / "charger.yaml"], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr

    config = yaml.load(run.stdout, yaml.BaseLoader)
    prefix = config["mqtt"]["topic_prefix"]
    received = [
        part
        for kind, payload in (("sensor", "1.0"), ("binary_sensor", "ON"))
        for entity in config[kind]
        for part in decode_message(payload, f"{prefix}/{kind}/{entity['name']}/state", dialects=["esphome"])
    ]
    assert received == [Fragment("shed", {name: 1}, False) for name in CHARGING]
    assert all(entity["pin"]["inverted"] == "true" for entity in config["binary_sensor"])


def test_the_arduino_sketch_compiles_and_its_messages_are_read(tmp_path):
    if not shutil.which("g++"):
        skip_missing_program("g++", "apt-get install g++")
    main = Path(__file__).parent / "fake_arduino/main.cpp"
    flags = ["-std=c++17", "-Wall", "-Wextra", "-Werror", "-I", main.parent, "-I", EXAMPLES / "arduino/charger"]
    subprocess.run(["g++", *flags, main, "-o", tmp_path / "sketch"], check=True)
    lines = subprocess.run([tmp_path / "sketch"], capture_output=True, text=True, check=True).stdout.splitlines()
    received = [part for topic, payload in map(str.split, lines) for part in decode_message(payload, topic)]
    sample = Telemetry("shed", [Sample(NOW, **CHARGING, ts_from_arrival=True)])
    assert received == [Presence("shed", False), Presence("shed", True), BOARD, sample, sample]


class PowerCutError(Exception):
    pass


class FakeEsp32:
    """MicroPython's modules on a charging board. `outage` holds the periods in which the network is down.

    As in umqtt.simple, `pid` counts publishes without end, and each reply takes the socket's timeout away.
    """

    def __init__(self, periods, outage=(), ntp=True, pid=0):
        self.periods, self.outage, self.ntp, self.pid = periods, outage, ntp, pid
        self.period, self.boot_time = 0, 946_684_800
        self.received, self.will = [], None
        self.sock = SimpleNamespace(settimeout=lambda seconds: setattr(self, "timeout", seconds))

    def build_modules(self):
        def pin(number, mode=None, pull=None):
            return SimpleNamespace(number=number, value=lambda: int(number != 25 and pull == "up"))

        def adc(pin, atten):
            return SimpleNamespace(read_uv=lambda: {34: 1_956_000, 35: 998_000}[pin.number])

        pin.IN, pin.PULL_UP, adc.ATTN_11DB, adc.ATTN_6DB = "in", "up", 3, 2
        wlan = SimpleNamespace(active=bool, connect=lambda ssid, key: None, isconnected=lambda: True)
        return {
            "machine": SimpleNamespace(ADC=adc, Pin=pin),
            "network": SimpleNamespace(WLAN=lambda interface: wlan, STA_IF=0),
            "ntptime": SimpleNamespace(settime=self.settime),
            "umqtt.simple": SimpleNamespace(MQTTClient=lambda *args, **named: self, MQTTException=LookupError),
        }

    def time(self):
        return self.boot_time + 30 * self.period

    def gmtime(self):
        return time.gmtime(self.time())

    def settime(self):
        if not self.ntp:
            raise OSError("timed out")
        self.boot_time = NOW - 30 * self.periods

    def sleep(self, seconds):
        self.period += 1
        if self.period == self.periods:
            raise PowerCutError

    def set_last_will(self, topic, msg, retain=False, qos=0):
        self.will = decode_message(msg, topic)

    def connect(self, clean_session=True, timeout=None):
        if self.period in self.outage:
            raise OSError("unreachable")
        self.timeout = timeout

    def publish(self, topic, msg, retain=False, qos=0):
        assert self.timeout, "a lost reply would be awaited for ever"
        self.connect()
        self.pid += 1
        assert self.pid <= 0xFFFF, "no reply can have this id"
        self.received += decode_message(msg, topic)

    def get_samples(self):
        return [sample for part in self.received if isinstance(part, Telemetry) for sample in part.samples]


@pytest.fixture
def run_micropython(monkeypatch):
    def run(board):
        for name, module in board.build_modules().items():
            monkeypatch.setitem(sys.modules, name, module)
        spec = importlib.util.spec_from_file_location("publisher", EXAMPLES / "micropython/main.py")
        publisher = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(publisher)
        publisher.time = board
        with pytest.raises(PowerCutError):
            publisher.main()
        return board

    return run


def test_the_micropython_publisher_sends_its_status_board_and_samples(run_micropython):
    board = run_micropython(FakeEsp32(periods=1))
    assert board.received == [Presence("shed", True), BOARD, Telemetry("shed", [Sample(NOW - 30, **CHARGING)])]
    assert board.will == [Presence("shed", False)]


def test_the_micropython_publisher_loses_nothing_in_an_outage(run_micropython):
    board = run_micropython(FakeEsp32(periods=10, outage=range(2, 7)))
    assert [sample.ts for sample in board.get_samples()] == [NOW - 300 + 30 * n for n in range(10)]


def test_the_micropython_publisher_keeps_the_newest_samples_of_a_long_outage(run_micropython):
    board = run_micropython(FakeEsp32(periods=300, outage=range(299)))
    assert [sample.ts for sample in board.get_samples()] == [NOW - 30 * n for n in range(240, 0, -1)]


def test_the_micropython_publisher_goes_on_past_the_last_packet_id(run_micropython):
    assert len(run_micropython(FakeEsp32(periods=20, pid=65_525)).get_samples()) == 20


def test_the_drawn_pull_ups_read_high_against_a_weak_pull_down():
    schematic = (EXAMPLES.parent / "docs/reference/wiring.md").read_text(encoding="utf-8").split("```")[1]
    weak_amps, min_high_v = 20e-6, 0.75 * 3.3  # an LTC4054 that is done, and an ESP32's input
    levels = [3.3 - weak_amps * 1000 * int(kilohms) for kilohms in re.findall(r"\[(\d+)k\]── 3V3", schematic)]
    assert len(levels) == 2
    assert min(levels) > min_high_v + 0.5


def test_the_micropython_publisher_works_without_a_time_server(run_micropython):
    board = run_micropython(FakeEsp32(periods=1, ntp=False))
    assert board.get_samples() == [Sample(NOW, **CHARGING, ts_from_arrival=True)]
