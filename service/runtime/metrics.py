"""The metrics of `/metrics`. The ingest updates the counters, and gauges are read from the database at each scrape."""

from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from schemas.api import Fleet
from schemas.events import FAULTS, PHASES

_HISTOGRAM_BUCKETS_S = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def create_counter(name: str, description: str, *labels: str) -> Counter:
            return Counter(name, description, labels, namespace="chargetwin", registry=registry)

        def create_gauge(name: str, description: str, *labels: str) -> Gauge:
            return Gauge(name, description, labels, namespace="chargetwin", registry=registry)

        def create_histogram(name: str, description: str) -> Histogram:
            return Histogram(name, description, namespace="chargetwin", registry=registry, buckets=_HISTOGRAM_BUCKETS_S)

        self.messages = create_counter("messages", "Messages committed and acknowledged")
        self.samples = create_counter("samples", "New samples stored")
        self.rejected = create_counter("rejected", "Messages, or parts of them, refused")
        self.relayed = create_counter("relayed", "Messages that a worker passed on to their shard")
        self.sent = create_counter("lane_sent", "Messages that a worker sent from its shards' lanes")
        self.raised = create_counter("alerts_raised", "Alerts raised", "fault")
        self.notifications = create_counter("notifications", "Attempts to notify", "route", "outcome")
        self.commit_seconds = create_histogram("commit_seconds", "Time to diagnose and commit one batch")
        self.lag_seconds = create_histogram("lag_seconds", "From the arrival of a batch's first message to its commit")
        self._ready = create_gauge("ready", "1 when /readyz says so")
        self._devices = create_gauge("devices", "Devices in each phase", "phase")
        self._active_alerts = create_gauge("alerts_active", "Active alerts", "fault")
        self._outbox_depth = create_gauge("outbox_depth", "Messages waiting to be sent", "lane")

    def update_gauges(self, fleet: Fleet, queue_depths: Mapping[str, int]) -> None:
        for phase in PHASES:
            self._devices.labels(phase).set(fleet.phases.get(phase, 0))
        for fault in FAULTS:
            self._active_alerts.labels(fault).set(fleet.faults.get(fault, 0))
        self._outbox_depth.clear()
        for queue, depth in {"mqtt": 0, **queue_depths}.items():
            self._outbox_depth.labels(queue).set(depth)

    def render(self, *, ready: bool) -> bytes:
        self._ready.set(ready)
        return generate_latest(self._registry)
