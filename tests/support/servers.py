"""Real Mosquitto, PostgreSQL and PgBouncer, started on free loopback ports."""

import contextlib
import itertools
import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import psutil
import psycopg
import pytest

INSTALL_COMMAND = (
    "sudo apt-get install mosquitto mosquitto-clients postgresql pgbouncer chromium-headless-shell "
    "rabbitmq-server faketime iproute2 sqlite3 curl openssl g++ bubblewrap busybox"
)
_FIRST_PORT = 22_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw9")[2:]) % 10)
_PORTS = itertools.cycle(random.sample(range(_FIRST_PORT, _FIRST_PORT + 1000), 1000))
NOT_INSTALLED = " is not installed: "
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0


def skip_missing_program(program, install=INSTALL_COMMAND):
    """Skip the test because `program` is not installed. With the variable CI set, fail it instead."""
    if os.environ.get("CI"):
        pytest.fail(f"{program} is not installed, and CI must run every test: {install}")
    pytest.skip(f"{program}{NOT_INSTALLED}{install}")


def find_program(name):
    """Return the path of `name`, searching also the directories where Debian installs servers."""
    directories = [
        os.environ.get("PATH", ""),
        "/usr/sbin",
        *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True),
    ]
    return shutil.which(name, path=os.pathsep.join(map(str, directories))) or skip_missing_program(name)


def find_free_port():
    """Return a free port from this test process's range, which is below Linux's ephemeral ports."""
    while True:
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port := next(_PORTS)))
            return port


class NotFoundError(AssertionError):
    """The service answered 404, as it does for a device, tag or site that has not registered yet."""


def wait_until(condition, timeout_s=30, description=None):
    """Return the condition's first true value, polling at growing intervals. A NotFoundError counts as false."""
    start_time = time.monotonic()
    while True:
        last_error = ""
        try:
            if value := condition():
                return value
        except NotFoundError as error:
            last_error = f": {error}"
        waited = time.monotonic() - start_time
        assert waited < timeout_s, f"waited {timeout_s} s for {description or condition}{last_error}"
        time.sleep(min(0.04 + waited / 50, 0.25))


def suspend_process(process):
    """Suspend `process` and wait for that, since its other threads can run on for a while after SIGSTOP."""
    target = psutil.Process(process.pid)
    target.suspend()
    wait_until(lambda: target.status() == psutil.STATUS_STOPPED, description="the process to stop")


def is_port_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    """A persistent broker with a long queue that allows anonymous clients. `extra` is added to its configuration."""

    def __init__(self, directory, extra=""):
        self.program, self.port, self.process = find_program("mosquitto"), find_free_port(), None
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        (self.directory / "mosquitto.conf").write_text(
            f"{'user root' if IS_ROOT else ''}\npersistence true\npersistence_location {self.directory}/\n"
            f"max_queued_messages 10000000\nallow_anonymous true\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{extra}\n"
        )

    def start(self):
        with (self.directory / "mosquitto.log").open("a") as log:
            self.process = subprocess.Popen([self.program, "-c", self.directory / "mosquitto.conf"], stderr=log)
        wait_until(lambda: is_port_open(self.port), description="Mosquitto")
        return self

    def stop(self):
        self.process.terminate()
        self.process.send_signal(signal.SIGCONT)  # a failed test may have left it suspended
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Postgres:
    """A new cluster that trusts local connections. `settings` override the server's defaults."""

    def __init__(self, **settings):
        self._options = "".join(f" -c {name}={value}" for name, value in settings.items())
        self.programs, self.port = Path(find_program("initdb")).resolve().parent, find_free_port()
        self.directory = Path(tempfile.mkdtemp(prefix="chargetwin-postgres-"))
        if IS_ROOT:  # which PostgreSQL refuses to run as
            shutil.chown(self.directory, "postgres")
        self._run("initdb", "--username=chargetwin", "--auth=trust", "--encoding=UTF8", "--no-sync")

    def _run(self, program, *arguments):
        command = [self.programs / program, "-D", self.directory / "data", *arguments]
        user = "postgres" if IS_ROOT else None
        subprocess.run(command, user=user, cwd=self.directory, check=True, stdout=subprocess.DEVNULL)

    def url(self, name):
        return f"postgresql://chargetwin@127.0.0.1:{self.port}/{name}"

    def create_database(self):
        name = f"test_{uuid.uuid4().hex[:8]}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self.directory}{self._options}"
        self._run("pg_ctl", "-w", "-l", self.directory / "log", "-o", options, "start")
        return self

    def stop(self, mode="immediate"):
        self._run("pg_ctl", "-w", "-m", mode, "stop")

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        if (self.directory / "data" / "postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self.directory)


class PgBouncer:
    """A pooler in transaction mode in front of `postgres`. It assigns server connections round robin."""

    def __init__(self, postgres):
        self.program, self.port, self.postgres = find_program("pgbouncer"), find_free_port(), postgres
        self.config = postgres.directory / f"pgbouncer-{self.port}.ini"
        self.config.write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=chargetwin\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\nauth_type = any\n"
            "pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 4\n"
        )

    def create_database(self):
        return self.postgres.create_database().replace(f":{self.postgres.port}/", f":{self.port}/")

    def __enter__(self):
        user = "postgres" if IS_ROOT else None
        self.process = subprocess.Popen([self.program, "--quiet", self.config], user=user, cwd=self.postgres.directory)
        wait_until(lambda: is_port_open(self.port), description="PgBouncer")
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
