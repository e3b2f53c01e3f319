"""Generates a simulated fleet's messages, and publishes them at a minimal CPU cost."""

import contextlib
import json
import socket
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache
from itertools import count, islice
from random import Random

from simulator.scenarios import SCENARIOS, simulate
from simulator.wire import payload

PERIOD = 30
_TRACE_COUNT = 400
_FAULTY_FRACTION = 0.15
_SITE_COUNT = 200
_MAX_BACKLOG = 8000  # messages that may wait for the consumer: enough that it never idles
_MESSAGES_PER_WRITE = 500
_POLL_INTERVAL_S, _STALL_TIMEOUT_S = 0.05, 120
_CONNECT = b"\x10\x11\x00\x04MQTT\x04\x02\x00\x00\x00\x05bench"  # version 3.1.1, clean session, no keep-alive


@cache
def _simulate_traces() -> list[tuple[dict, list[bytes]]]:
    """Return boards with their payloads, less the leading `ts`. Two in five have more than the four core signals."""
    rng = Random(1)
    traces = []
    for seed in range(_TRACE_COUNT):
        is_faulty = rng.random() < _FAULTY_FRACTION
        name = rng.choice([name for name, scenario in SCENARIOS.items() if bool(scenario.fault) == is_faulty])
        signals = "full" if rng.random() < 0.4 else "core"
        trace = simulate(name, device="", seed=seed, start=0, signals=signals, period=PERIOD)
        traces.append((trace.board, [payload([sample]).partition(b",")[2] for sample in trace.samples[:3000]]))
    return traces


class LoadFleet:
    """Devices that report in turn, each from its own point in a simulated story, one sample a message."""

    def __init__(self, size: int, rounds: int, shuffle_window: int = 1) -> None:
        """Each device's first `rounds` samples are in the past. They are shuffled in groups of `shuffle_window`."""
        rng = Random(2)
        self.size, self._start = size, int(time.time()) - PERIOD * (rounds + 1)
        self.ids = [f"{rng.getrandbits(48):012x}" for _ in range(size)]
        self._traces = [rng.choice(_simulate_traces()) for _ in range(size)]
        self._offsets = [rng.randrange(max(1, len(payload_suffixes) - rounds)) for _, payload_suffixes in self._traces]
        self.samples = self._generate_samples(shuffle_window, rng)

    def generate_boards(self) -> Iterator[tuple[str, bytes]]:
        for number, (device, (board, _)) in enumerate(zip(self.ids, self._traces, strict=True)):
            site = f"site-{number % _SITE_COUNT}"
            yield f"chargers/{device}/board", json.dumps(board | {"tags": [site], "site": site}).encode()

    def _generate_samples(self, shuffle_window: int, rng: Random) -> Iterator[tuple[str, bytes]]:
        topics = [f"chargers/{device}/telemetry" for device in self.ids]
        for step in (
            first + offset_in_window
            for first in count(0, shuffle_window)
            for offset_in_window in rng.sample(range(shuffle_window), shuffle_window)
        ):
            payload_prefix = b'{"ts":%d,' % (self._start + PERIOD * step)
            for topic, (_, payload_suffixes), offset in zip(topics, self._traces, self._offsets, strict=True):
                yield topic, payload_prefix + payload_suffixes[(offset + step) % len(payload_suffixes)]


class LoadPublisher:
    """Writes QoS 1 packets straight to the socket. A client library would take one of the two cores."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.sendall(_CONNECT)
        self._ids = count()
        threading.Thread(target=self._discard_replies, daemon=True).start()

    def _discard_replies(self) -> None:
        with contextlib.suppress(OSError):
            while self._socket.recv(1 << 16):
                time.sleep(0.02)

    def close(self) -> None:
        self._socket.close()

    def send(self, messages: Iterator[tuple[str, bytes]]) -> None:
        packets = []
        for topic, body in messages:
            packet_body = len(topic).to_bytes(2) + topic.encode() + (next(self._ids) % 65535 + 1).to_bytes(2) + body
            high, low = divmod(len(packet_body), 128)
            packets.append(bytes([0x32, low | 128, high] if high else [0x32, low]) + packet_body)
        self._socket.sendall(b"".join(packets))

    def saturate(self, messages: Iterator[tuple[str, bytes]], total: int, count_finished: Callable[[], int]) -> None:
        """Send as fast as the consumer's count of finished messages allows, and return when it has them all."""
        for _ in self.stream_saturating(messages, total, count_finished):
            pass

    def stream_saturating(
        self, messages: Iterator[tuple[str, bytes]], total: int, count_finished: Callable[[], int]
    ) -> Iterator[int]:
        """Send as `saturate` does, and yield the count of finished messages twenty times a second."""
        first, sent, finished, stalled_s = count_finished(), 0, 0, 0.0
        while finished < total:
            while sent < min(total, finished + _MAX_BACKLOG):
                self.send(islice(messages, burst := min(_MESSAGES_PER_WRITE, total - sent)))
                sent += burst
            time.sleep(_POLL_INTERVAL_S)
            previous_count, finished = finished, count_finished() - first
            if (stalled_s := 0.0 if finished > previous_count else stalled_s + _POLL_INTERVAL_S) > _STALL_TIMEOUT_S:
                raise SystemExit(f"The consumer stalled at {finished:,} of {total:,} messages.")
            yield finished

    def send_at_rate(self, messages: Iterator[tuple[str, bytes]], rate: float, seconds: float) -> None:
        """Send at a steady rate, whatever the consumer does."""
        start_time, sent = time.monotonic(), 0
        while (elapsed := time.monotonic() - start_time) < seconds:
            self.send(islice(messages, due_count := int(elapsed * rate) - sent))
            sent += due_count
            time.sleep(0.005)
