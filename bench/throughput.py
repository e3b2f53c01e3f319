"""Compares throughput at 5,000 devices with the baselines, and measures alert latency at half of that load."""

import json
import statistics
import time
from datetime import datetime

from bench import baselines
from bench.environment import (
    Consumer,
    Cost,
    Environment,
    create_environment,
    format_steal,
    measure_alternating,
    print_result,
    read_steal_percent,
)
from bench.load import LoadFleet
from tests.support.service import MqttClient

DEVICES = 5000
_WARM_UP, _MEASURED = 20 * DEVICES, 50 * DEVICES
_LATENCY_S = 120
_ROUNDS = 240


def run(databases: list[str]) -> None:
    if "sqlite" in databases:
        for tls in (False, True):
            _compare_with_paho(tls=tls)
    if "postgresql" in databases:
        _compare_with_node_red()


def _compare_with_paho(*, tls: bool) -> None:
    fleet, label_suffix = LoadFleet(DEVICES, _ROUNDS), ", with TLS" * tls
    with create_environment("sqlite", tls=tls) as environment, environment.start_service(fleet) as service:
        with baselines.start_paho_baseline(LoadFleet(DEVICES, _ROUNDS), tls=tls) as paho:
            baseline_cost, cost = _measure_after_warm_up(
                (paho, _MEASURED), (environment.create_consumer(service, fleet), _MEASURED)
            )
        print_result(f"floor: paho receives and acknowledges{label_suffix}", baseline_cost)
        print_result(f"chargetwin on sqlite{label_suffix}", cost)
        ratio = cost.cpu_us / baseline_cost.cpu_us
        print_result("  CPU against the floor's", f"{ratio:.2f} times", "2", ratio <= 2)
        if not tls:
            _report_latency(environment, fleet, cost)


def _compare_with_node_red() -> None:
    fleet = LoadFleet(DEVICES, _ROUNDS)
    with create_environment("postgresql") as environment, environment.start_service(fleet) as service:
        with baselines.start_node_red(LoadFleet(DEVICES, _ROUNDS)) as flow:
            baseline_loads = [(flow, _MEASURED // 2)] if flow else []
            *baseline_costs, cost = _measure_after_warm_up(
                *baseline_loads, (environment.create_consumer(service, fleet), _MEASURED)
            )
        print_result("chargetwin on postgresql", cost)
        if baseline_costs:
            ratio = cost.rate / baseline_costs[0].rate
            print_result("Node-RED on postgresql", baseline_costs[0])
            print_result("  our rate against Node-RED's", f"{ratio:.2f} times", "2.5", ratio >= 2.5)
        _report_latency(environment, fleet, cost)


def _measure_after_warm_up(*loads: tuple[Consumer, int]) -> list[Cost]:
    for consumer, messages in loads:
        consumer.feed_messages(messages * _WARM_UP // _MEASURED)
    return measure_alternating(*loads)


def _report_latency(environment: Environment, fleet: LoadFleet, full_load: Cost) -> None:
    delays = _measure_alert_delays(environment, fleet, full_load.rate / 2)
    p50, p99 = statistics.median(delays), statistics.quantiles(delays, n=100, method="inclusive")[-1]
    summary = f"median {p50:.0f} ms, p99 {p99:.0f} ms, of {len(delays)} alerts{format_steal(read_steal_percent())}"
    print_result("  sample to published alert, at half load", summary, "250 ms", p99 < 250)
    counts = {
        table: environment.query_int(f"SELECT count(*) FROM {table}") for table in ("samples", "events", "alerts")
    }
    print_result("  it stored", ", ".join(f"{count:,} {table}" for table, count in counts.items()))


def _measure_alert_delays(environment: Environment, fleet: LoadFleet, rate: float) -> list[float]:
    """Milliseconds from sending each deciding sample to receiving its alert from the broker."""
    send_times, received = {}, []

    def record_send_times():
        for topic, body in fleet.samples:
            send_times[topic.split("/")[1], int(body[6:16])] = time.monotonic()
            yield topic, body

    listener = MqttClient(environment.broker.port, "twins/+/alerts/+")
    listener.client.on_message = lambda _c, _u, m: received.append((m.payload, time.monotonic()))
    remaining_past_samples = _ROUNDS * DEVICES - _WARM_UP - _MEASURED  # later ones would show clocks that run ahead
    environment.publisher.send_at_rate(record_send_times(), rate, min(_LATENCY_S, remaining_past_samples / rate))
    time.sleep(3)
    listener.close()
    alerts = [(json.loads(body), receive_time) for body, receive_time in received if body]
    causes = [
        ((alert["device"], datetime.fromisoformat(alert["ts"]).timestamp()), receive_time)
        for alert, receive_time in alerts
    ]
    return [1000 * (receive_time - send_times[cause]) for cause, receive_time in causes if cause in send_times]
