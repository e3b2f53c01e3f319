"""Kills one of three RabbitMQ nodes and one of three workers under load. Only `make test-nodes` runs this."""

import contextlib
import re

import pytest

from tests.support.cluster.fleet_load import (
    assert_events_published_in_order,
    build_fleet_messages,
    load_history,
    publish_messages,
)
from tests.support.cluster.rabbitmq import USER, RabbitMQ
from tests.support.cluster.workers import Cluster, list_claimed_shards
from tests.support.scenarios.telemetry import CHARGING, Charger
from tests.support.servers import wait_until
from tests.support.service import run_sql

SHARD_COUNT = 6


@pytest.fixture
def nodes():
    with RabbitMQ() as first, RabbitMQ(seed_node=first) as second, RabbitMQ(seed_node=first) as third:
        assert "Starting RabbitMQ 4." in first.log
        yield first, second, third


@pytest.fixture
def cluster(nodes, postgres, tmp_path):
    with contextlib.closing(Cluster(nodes[0], postgres.create_database(), tmp_path, SHARD_COUNT)) as cluster:
        yield cluster


def find_connected_node(worker, nodes):
    port = int(re.findall(r"shards on amqp://127.0.0.1:(\d+)", worker.log)[-1])
    return next(node for node in nodes if node.amqp_port == port)


def count_online_replicas(node):
    """Return the number of online replicas of each quorum queue."""
    result = node.run("rabbitmqctl", "--silent", "list_queues", "type", "online")
    assert result.returncode == 0, result.stderr
    return [line.count("@") for line in result.stdout.splitlines() if line.startswith("quorum")]


@pytest.mark.timeout(900)
def test_events_match_single_process_after_node_and_worker_failure(nodes, cluster, service, connect):
    boards, reports = build_fleet_messages(400, copies=2)
    publish_messages(connect(), boards + reports)
    service.wait_for_samples(len(reports), 300)

    def start_worker(shards, amqp_nodes):
        account = f"%40service:{nodes[0].password}"
        amqp = f"amqp://{account}@" + ",".join(f"127.0.0.1:{node.amqp_port}" for node in amqp_nodes)
        broker = f"mqtt://{account}@" + ",".join(f"127.0.0.1:{node.port}" for node in nodes)
        return cluster.start_worker(*shards, amqp=amqp, broker=broker)

    # The devices and exactly one of the surviving workers are connected to the node that is killed.
    preferred_shards = [(0, 1), (2, 3), (4, 5)]
    survivor = start_worker(preferred_shards[0], nodes)
    killed_node = find_connected_node(survivor, nodes)
    surviving_node, _ = other_nodes = [node for node in nodes if node is not killed_node]
    killed_worker = start_worker(preferred_shards[1], nodes)
    other_worker = start_worker(preferred_shards[2], other_nodes)
    workers = (survivor, killed_worker, other_worker)
    wait_until(
        lambda: all(
            {*shards} <= {*list_claimed_shards(worker)}
            for worker, shards in zip(workers, preferred_shards, strict=True)
        ),
        60,
    )
    assert count_online_replicas(nodes[0]) == [3] * (2 * SHARD_COUNT + 1)

    subscriber = connect("twins/#", port=surviving_node.port, login=(USER, surviving_node.password))
    devices = connect(port=killed_node.port, login=(USER, killed_node.password))
    devices.client.on_disconnect = lambda client, *_: client.connect_async(
        "127.0.0.1", surviving_node.port
    )  # the devices resend to the surviving node
    split_index = len(reports) * 3 // 4
    publish_messages(devices, boards + reports[:split_index])
    survivor.wait_for_samples(len(reports) // 10, 120)
    killed_node.kill()
    killed_worker.kill()
    samples_at_kill = survivor.get("/fleet")["samples"]
    assert samples_at_kill < split_index
    survivor.wait_for_samples(split_index, 240)
    assert find_connected_node(survivor, nodes) is not killed_node
    shards = cluster.get_device_shards()

    killed_node.start()
    publish_messages(devices, reports[split_index:])
    survivor.wait_for_samples(len(reports), 240)
    assert run_sql(cluster.db, "SELECT count(*) FROM samples") == [(len(reports),)]
    assert load_history(survivor) == load_history(service)
    assert survivor.get("/alerts/counts") == service.get("/alerts/counts")
    assert_events_published_in_order(cluster.db, subscriber)
    assert cluster.get_device_shards() == shards
    print(f"\n{len(reports)} samples of {len(boards)} devices, with the kills after {samples_at_kill}:", end=" ")
    print(f"the same {run_sql(cluster.db, 'SELECT count(*) FROM events')[0][0]} events as in one process")

    # The restarted node hashes like the others, and an undeliverable topic blocks nothing.
    restarted_node_client = connect(port=killed_node.port, login=(USER, killed_node.password))
    restarted_node_client.publish(f"chargers/{'x' * 300}/telemetry", "{}")
    for device in shards:
        Charger(restarted_node_client, device).send(CHARGING, 1)
    survivor.wait_for_samples(len(reports) + len(shards))
    wait_until(lambda: len(survivor.get_items("/rejected")) == 1, 60)
    assert cluster.get_device_shards() == shards
    assert count_online_replicas(killed_node) == [3] * (2 * SHARD_COUNT + 1)
    wait_until(lambda: survivor.is_ready() and other_worker.is_ready())
