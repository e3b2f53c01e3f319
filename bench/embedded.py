"""The embedded broker with default settings, under a publisher that never waits: rate, memory, and loss at a stop."""

import contextlib
import signal
import tempfile
import threading
import time
from collections.abc import Iterator

from bench.environment import get_memory_mb, print_result
from tests.support.raw_client import RawClient, encode_header, encode_string, publish_until_disconnected
from tests.support.servers import find_free_port
from tests.support.service import ServiceProcess, run_sql

_DURATION_S = 10
_OVERSIZED_BYTES = 100 * 2**20


def run(databases: list[str]) -> None:
    for signal_number in (signal.SIGTERM, signal.SIGKILL):
        _measure_flood(signal_number)
    with _start_service() as service, RawClient(service, "large") as client:
        memory_before, head = get_memory_mb(service), encode_string("chargers/large/telemetry") + b"\0\1"
        client.socket.sendall(encode_header(0x32, len(head) + _OVERSIZED_BYTES) + head + bytes(_OVERSIZED_BYTES - 1))
        print_result(
            "embedded broker: memory for a 100 MiB message", f"{get_memory_mb(service) - memory_before:.1f} MB"
        )


@contextlib.contextmanager
def _start_service() -> Iterator[ServiceProcess]:
    with tempfile.TemporaryDirectory(prefix="chargetwin-bench-") as directory:
        port = find_free_port()
        service = ServiceProcess(directory, "--embedded-broker", f"127.0.0.1:{port}").start()
        service.broker_port = port
        try:
            yield service
        finally:
            service.kill()


def _measure_flood(signal_number: signal.Signals) -> None:
    with _start_service() as service, RawClient(service, "flood") as client:
        idle_memory = peak_memory = get_memory_mb(service)
        threading.Thread(target=publish_until_disconnected, args=[client], daemon=True).start()
        byte_count, deadline = 0, time.monotonic() + _DURATION_S
        while time.monotonic() < deadline:
            byte_count += len(client.socket.recv(65_536))
            peak_memory = max(peak_memory, get_memory_mb(service))
        rate = byte_count / 4 / _DURATION_S
        service.process.send_signal(signal_number)
        with contextlib.suppress(ConnectionResetError):
            while chunk := client.socket.recv(65_536):
                byte_count += len(chunk)
        service.process.wait()
        ((stored_count,),) = run_sql(f"sqlite:///{service.directory}/chargetwin.db", "SELECT count(*) FROM samples")
    print_result("embedded broker", f"{rate:,.0f} messages/s; {idle_memory:.0f} MB idle, {peak_memory:.0f} MB at most")
    counts = f"{byte_count // 4:,} acknowledged, {stored_count:,} stored"
    print_result(f"  after {signal_number.name}", counts, "no loss", stored_count >= byte_count // 4)
