"""Starts the service and its commands, with clients for its HTTP API, its topics and its database."""

import contextlib
import functools
import itertools
import json
import os
import ssl
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import httpx
import sqlalchemy
from paho.mqtt import client as paho

from service.store.database import parse_url
from simulator.wire import payload
from tests.support.fork_server import ForkedProcess
from tests.support.servers import NotFoundError, find_free_port, wait_until

COMMAND = [sys.executable, "-m", "chargetwin"]
ROOT = Path(__file__).parents[2]
_NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # otherwise each HTTP client would load every CA certificate


def build_environment(**settings):
    """Return the environment with `settings` as its only CHARGETWIN_* variables."""
    clean = {name: value for name, value in os.environ.items() if not name.startswith("CHARGETWIN_")}
    return clean | {"PYTHONPATH": str(ROOT)} | {f"CHARGETWIN_{k.upper()}": str(v) for k, v in settings.items()}


def run_chargetwin(*arguments, cwd=None, **settings):
    """Run a `chargetwin` command, and return its CompletedProcess."""
    arguments = list(map(str, arguments))
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        run = ForkedProcess(
            arguments, env=build_environment(**settings), cwd=cwd or Path.cwd(), stdout=out.name, stderr=err.name
        )
        try:
            return subprocess.CompletedProcess(arguments, run.wait(120), out.read(), err.read())
        finally:
            run.kill()


@functools.lru_cache(8)
def _get_engine(db):
    return sqlalchemy.create_engine(parse_url(db), poolclass=sqlalchemy.NullPool)


def run_sql(db, statement, **parameters):
    """Execute `statement` on a new connection, commit, and return its rows."""
    with _get_engine(db).begin() as connection:
        result = connection.execute(sqlalchemy.text(statement), parameters)
        return [tuple(row) for row in result] if result.returns_rows else []


class ServiceProcess:
    """`chargetwin serve` with these flags, and these settings as variables."""

    def __init__(self, directory, *arguments, command="serve", **settings):
        self.directory, self.arguments, self.settings = Path(directory), [command, *map(str, arguments)], settings
        self.port, self.process, self._runs = find_free_port(), None, itertools.count()
        self.url, self.program = f"http://127.0.0.1:{self.port}", COMMAND
        self._log = self.directory / f"service-{self.port}.log"
        headers = {"Authorization": f"Bearer {settings['token']}"} if "token" in settings else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=60, trust_env=False, verify=_NO_TLS)

    def start(self, *, ready=True):
        arguments, env = [*self.arguments, "--http", f"127.0.0.1:{self.port}"], build_environment(**self.settings)
        if self._needs_a_new_interpreter():
            with self._log.open("a") as log:
                command = [*self.program, *arguments]
                self.process = subprocess.Popen(command, env=env, cwd=self.directory, stdout=log, stderr=log)
        else:
            log, restart = self._log, next(self._runs)
            self.process = ForkedProcess(
                arguments, env=env, cwd=self.directory, stdout=log, stderr=log, restart=restart
            )
        wait_until(self.is_ready if ready else lambda: self.get_status("/healthz") == 200, 60, "the service")
        return self

    def _needs_a_new_interpreter(self):
        """Return True for benchmarks, for the demo, and for LD_PRELOAD, none of which can use the fork server."""
        return "PYTEST_CURRENT_TEST" not in os.environ or self.arguments[0] == "demo" or "LD_PRELOAD" in os.environ

    def get_status(self, path):
        assert self.process.poll() is None, f"the service has ended:\n{self.log}"
        with contextlib.suppress(httpx.TransportError):
            return self.http.get(path).status_code

    def is_ready(self):
        return self.get_status("/readyz") == 200

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def call(self, method, path, body=None, **query):
        """Request a route under /api/v1, assert that it succeeds, and return its JSON."""
        response = self.http.request(method, f"/api/v1{path}", json=body, params=query)
        if response.status_code == 404:
            raise NotFoundError(response.text)
        assert response.is_success, response.text
        return response.json() if response.content else None

    def get(self, path, **query):
        return self.call("GET", path, **query)

    def get_items(self, path, **query):
        """Return the items of all pages of a list."""
        page = self.get(path, **{"limit": 1000, **query})
        return page["items"] + (self.get_items(path, **{**query, "cursor": page["next"]}) if page["next"] else [])

    def wait_for_samples(self, count, seconds=60):
        wait_until(lambda: self.get("/fleet")["samples"] >= count, seconds, f"{count} samples")

    def run_cli(self, *arguments):
        """Run a client command against this service."""
        return run_chargetwin(*arguments, url=self.url, token=self.settings.get("token", ""))


class MqttClient:
    """A client that publishes at QoS 1, and keeps what it receives as (topic, payload, retained)."""

    def __init__(self, port, *topics, login=None):
        self.received = []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.max_inflight_messages_set(500)
        subscribed = threading.Event()
        self.client.on_connect = lambda *_: self.client.subscribe([(topic, 1) for topic in topics or ["nothing"]])
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _c, _u, m: self.received.append((m.topic, m.payload, bool(m.retain)))
        if login:
            self.client.username_pw_set(*login)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(30)

    def publish(self, topic, message, *, retain=False, wait=True):
        message = message if isinstance(message, str | bytes) else json.dumps(message)
        sent = self.client.publish(topic, message, qos=1, retain=retain)
        if wait:
            sent.wait_for_publish(60)
        return sent

    def send(self, trace, *, chunk_size=200):
        """Publish a simulated trace: its board, then its samples in arrays of `chunk_size`."""
        self.publish(f"chargers/{trace.device}/board", trace.board, retain=True)
        for start in range(0, len(trace.samples), chunk_size):
            self.publish(f"chargers/{trace.device}/telemetry", payload(trace.samples[start : start + chunk_size]))

    def get_payloads(self, topic):
        """Return the JSON payloads received on `topic` so far, with None for an empty message."""
        return [json.loads(body) if body else None for name, body, _ in list(self.received) if name == topic]

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()
