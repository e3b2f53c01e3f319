"""Baselines for the throughput benchmark: a paho subscriber that only receives (the floor), and a Node-RED flow."""

import contextlib
import json
import multiprocessing
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from paho.mqtt import client as paho

from bench.environment import Consumer, create_environment
from bench.load import LoadFleet
from tests.support.servers import wait_until

_TOPIC = "chargers/+/telemetry"
_NODE_RED_DIRECTORY = Path(__file__).parents[1] / "build" / "node-red"
_PACKAGES = ("node-red@4.1.18", "pg@8.23.1")
_TABLE = """CREATE TABLE readings (id bigserial PRIMARY KEY, device text, ts float8,
    v_bat float8, v_prog float8, chrg int, stdby int, phase text, fault text)"""
_RULES = """
const s = msg.payload;
const phase = s.stdby === 0 ? "done" : s.chrg !== 0 ? "idle" : s.v_bat < 2.9 ? "trickle" : s.v_bat < 4.15 ? "cc" : "cv";
const fault = s.v_bat > 4.3 ? "overvoltage" : s.v_bat < 2.5 ? "deep_discharge"
    : phase === "cc" && s.v_prog < 0.85 ? "thermal_limit" : null;
context.get("pool").query(
    "INSERT INTO readings (device, ts, v_bat, v_prog, chrg, stdby, phase, fault) VALUES ($1,$2,$3,$4,$5,$6,$7,$8)",
    [msg.topic.split("/")[1], s.ts, s.v_bat, s.v_prog, s.chrg, s.stdby, phase, fault],
).catch((error) => node.error(error));
"""


def _run_subscriber(port: int, certificate: Path | None, received) -> None:
    def on_message(client, _data, message) -> None:
        client.ack(message.mid, message.qos)
        received.value += 1

    client = paho.Client(paho.CallbackAPIVersion.VERSION2, manual_ack=True)
    client.on_message = on_message
    client.on_subscribe = lambda *_: setattr(received, "value", 0)
    if certificate:
        client.tls_set(str(certificate))
    client.connect("127.0.0.1", port)
    client.subscribe(_TOPIC, qos=1)
    client.loop_forever()


@contextlib.contextmanager
def start_paho_baseline(fleet: LoadFleet, *, tls: bool = False) -> Iterator[Consumer]:
    """Start a paho subscriber that only receives and acknowledges. It uses MQTT 3.1.1, which costs paho less than 5."""
    context = multiprocessing.get_context("spawn")
    received = context.Value("q", -1, lock=False)
    with create_environment("sqlite", tls=tls) as environment:
        port = urlsplit(str(environment.settings.get("broker", environment.broker.url))).port
        process = context.Process(target=_run_subscriber, args=(port, environment.settings.get("broker_ca"), received))
        process.start()
        try:
            wait_until(lambda: received.value == 0)
            yield Consumer(process.pid, environment.publisher, fleet, lambda: received.value)
        finally:
            process.kill()


@contextlib.contextmanager
def start_node_red(fleet: LoadFleet) -> Iterator[Consumer | None]:
    """Start a flow that applies thresholds and inserts one row for each message. Yield None if npm is missing."""
    if not shutil.which("npm"):
        yield None
        return
    program = _NODE_RED_DIRECTORY / "node_modules" / "node-red" / "red.js"
    if not program.exists():
        install = [
            "npm",
            "install",
            "--prefix",
            _NODE_RED_DIRECTORY,
            "--no-save",
            "--no-audit",
            "--no-fund",
            *_PACKAGES,
        ]
        subprocess.run(install, check=True, stdout=subprocess.DEVNULL)
    with create_environment("postgresql") as environment:
        environment.connection.exec_driver_sql(_TABLE)
        (environment.directory / "flows.json").write_text(json.dumps(_build_flow(environment.broker.port)))
        pg, database = (
            json.dumps(str(_NODE_RED_DIRECTORY / "node_modules" / "pg")),
            json.dumps({"connectionString": environment.db}),
        )
        (environment.directory / "settings.js").write_text(
            "module.exports = {flowFile: 'flows.json', httpAdminRoot: false, httpNodeRoot: false, "
            f"telemetry: {{enabled: false}}, functionGlobalContext: {{pool: new (require({pg}).Pool)({database})}}}};"
        )

        def count_inserted() -> int:
            return environment.query_int("SELECT max(id) FROM readings")

        def is_listening() -> bool:
            environment.publisher.send(iter([(_TOPIC.replace("+", "probe"), b'{"v_bat": 4}')]))
            return count_inserted() > 0

        with subprocess.Popen(
            ["node", program, "--userDir", environment.directory], stdout=subprocess.DEVNULL
        ) as process:
            try:
                wait_until(is_listening, 120, "Node-RED")
                yield Consumer(process.pid, environment.publisher, fleet, count_inserted)
            finally:
                process.kill()


def _build_flow(port: int) -> list[dict]:
    source = {"topic": _TOPIC, "qos": "1", "datatype": "json", "broker": "broker", "wires": [["rules"]]}
    setup = 'context.set("pool", global.get("pool"));'
    return [
        {"id": "tab", "type": "tab"},
        {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": port, "autoConnect": True},
        {"id": "source", "type": "mqtt in", "z": "tab", **source},
        {"id": "rules", "type": "function", "z": "tab", "func": _RULES, "initialize": setup, "wires": []},
    ]
