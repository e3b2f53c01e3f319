"""Starts a broker and a database for a consumer process, and measures the consumer's rate and CPU time."""

import contextlib
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import psutil
import sqlalchemy

from bench.load import LoadFleet, LoadPublisher
from service.store.database import parse_url
from tests.support.servers import Mosquitto, Postgres, find_free_port, find_program, wait_until
from tests.support.service import ServiceProcess

DATABASES = ("sqlite", "postgresql")


@dataclass
class Cost:
    rate: float
    cpu_us: float
    steal_percent: float = 0.0

    def __str__(self) -> str:
        return f"{self.rate:,.0f} messages/s, {self.cpu_us:.0f} µs of CPU a message{format_steal(self.steal_percent)}"


def read_steal_percent() -> float:
    """Return the percentage of CPU time since the last call that the hypervisor gave to other virtual machines."""
    return getattr(psutil.cpu_times_percent(), "steal", 0.0)


def format_steal(percent: float) -> str:
    return f" [{percent:.0f} % stolen]" if percent >= 1 else ""


@dataclass
class Consumer:
    """A process that consumes a fleet's messages. `wait_for_output` waits until their results are published."""

    pid: int
    publisher: LoadPublisher
    fleet: LoadFleet
    count_finished: Callable[[], int]
    wait_for_output: Callable[[], object] = lambda: None

    @property
    def cpu_s(self) -> float:
        """CPU seconds of all the consumer's threads. The broker's and PostgreSQL's time affects only the rate."""
        return sum(psutil.Process(self.pid).cpu_times()[:2])

    def stream_messages(self, message_count: int) -> Iterator[int]:
        return self.publisher.stream_saturating(self.fleet.samples, message_count, self.count_finished)

    def feed_messages(self, message_count: int) -> Cost:
        return measure_alternating((self, message_count), round_count=1)[0]


def measure_alternating(*loads: tuple[Consumer, int], round_count: int = 12) -> list[Cost]:
    """Feed each consumer its messages in `round_count` parts, while the other consumers are suspended.

    A shared host's speed can halve within a minute. Alternating makes that affect all consumers equally.
    """
    cpu, seconds, _ = [consumer.cpu_s for consumer, _ in loads], [0.0] * len(loads), read_steal_percent()
    streams = [consumer.stream_messages(message_count) for consumer, message_count in loads]
    for round_number in range(1, round_count + 1):
        for index, (consumer, message_count) in enumerate(loads):
            with suspend_processes(*(other.pid for other, _ in loads if other is not consumer)):
                start_time = time.monotonic()
                any(finished >= message_count * round_number / round_count for finished in streams[index])
                if round_number == round_count:
                    consumer.wait_for_output()
                seconds[index] += time.monotonic() - start_time
    steal_percent = read_steal_percent()
    return [
        Cost(message_count / seconds[index], (consumer.cpu_s - cpu[index]) / message_count * 1e6, steal_percent)
        for index, (consumer, message_count) in enumerate(loads)
    ]


@contextlib.contextmanager
def suspend_processes(*pids: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for process in map(psutil.Process, pids):
            process.suspend()
            stack.callback(process.resume)
        yield


@dataclass
class Environment:
    directory: Path
    broker: Mosquitto
    publisher: LoadPublisher
    db: str
    connection: sqlalchemy.Connection
    settings: dict[str, object] = field(default_factory=dict)

    def query_int(self, query: str) -> int:
        return int(self.connection.exec_driver_sql(query).scalar() or 0)

    def count_samples(self) -> int:
        return self.query_int("SELECT sum(samples) FROM shards")

    def create_consumer(self, service: ServiceProcess, fleet: LoadFleet) -> Consumer:
        """Wrap `service` as a consumer that is finished when its outbox is empty."""
        return Consumer(service.process.pid, self.publisher, fleet, self.count_samples, self.wait_for_outbox)

    def feed_messages(self, service: ServiceProcess, fleet: LoadFleet, message_count: int) -> Cost:
        return self.create_consumer(service, fleet).feed_messages(message_count)

    def wait_for_outbox(self) -> None:
        newest = self.query_int("SELECT max(id) FROM outbox")
        wait_until(lambda: not self.query_int(f"SELECT count(*) FROM outbox WHERE id = {newest}"), 600, "the outbox")

    @contextlib.contextmanager
    def start_service(self, fleet: LoadFleet) -> Iterator[ServiceProcess]:
        """Start `chargetwin serve` with its default settings, and register the fleet's boards."""
        service = ServiceProcess(self.directory, **{"broker": self.broker.url, "db": self.db, **self.settings}).start()
        try:
            boards = fleet.generate_boards()
            for registered in range(0, fleet.size, 20_000):
                self.publisher.send(islice(boards, 20_000))
                expected_count = min(fleet.size, registered + 20_000)
                wait_until(
                    lambda n=expected_count: self.query_int("SELECT count(*) FROM devices") == n, 600, "the boards"
                )
            yield service
        finally:
            service.kill()


@contextlib.contextmanager
def create_environment(database: str, *, tls: bool = False) -> Iterator[Environment]:
    """Start a broker with the deployment's in-flight limit, and create an empty database."""
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="chargetwin-bench-")))
        listener, settings = _configure_tls_listener(directory) if tls else ("", {})
        broker = stack.enter_context(Mosquitto(directory / "broker", f"max_inflight_messages 4000\n{listener}"))
        db = (
            f"sqlite:///{directory}/bench.db"
            if database == "sqlite"
            else stack.enter_context(Postgres()).create_database()
        )
        engine = sqlalchemy.create_engine(parse_url(db), isolation_level="AUTOCOMMIT")
        stack.callback(engine.dispose)
        publisher = stack.enter_context(contextlib.closing(LoadPublisher(broker.port)))
        yield Environment(directory, broker, publisher, db, stack.enter_context(engine.connect()), settings)


def _configure_tls_listener(directory: Path) -> tuple[str, dict[str, object]]:
    """Return Mosquitto's configuration for a TLS listener, and the service's settings to connect to it."""
    port, key, certificate = find_free_port(), directory / "broker.key", directory / "broker.crt"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=bench -addext subjectAltName=IP:127.0.0.1"
    command = [find_program("openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    lines = f"listener {port} 127.0.0.1\ncertfile {certificate}\nkeyfile {key}"
    return lines, {"broker": f"mqtts://127.0.0.1:{port}", "broker_ca": certificate}


def wait_until_idle(service: ServiceProcess) -> None:
    """Wait until the retention worker's round is over, which only the service's CPU usage shows."""
    process = psutil.Process(service.process.pid)
    wait_until(lambda: process.cpu_percent(2) < 5, 600, "the service to rest")


def get_memory_mb(service: ServiceProcess) -> float:
    return psutil.Process(service.process.pid).memory_info().rss / 1e6


def print_result(label: str, value: object, target: str = "", is_met: bool = True) -> None:
    verdict = f"  (target {target}: {'met' if is_met else 'MISSED'})" if target else ""
    print(f"{label:52}{value}{verdict}", flush=True)
