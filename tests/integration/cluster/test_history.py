"""A cluster revises history with the same result as a single process."""

import pytest

from tests.support.fleet_load import publish_messages
from tests.support.history.expected import assert_history_matches_replay
from tests.support.history.reordering import assert_fleet_matches_replay, build_reordered_fleet

pytestmark = pytest.mark.xdist_group("rabbitmq")


def test_late_samples_and_rediagnose_survive_worker_failure(cluster):
    traces, messages = build_reordered_fleet(3)
    killed_worker, survivor = cluster.start_with_standby()
    mqtt = cluster.connect()
    publish_messages(mqtt, [(f"chargers/{trace.device}/board", trace.board) for trace in traces])
    publish_messages(mqtt, messages[: len(messages) * 3 // 4])
    survivor.wait_for_samples(sum(len(trace.samples) for trace in traces) // 2)
    killed_worker.kill()
    publish_messages(mqtt, messages[len(messages) * 3 // 4 :])
    assert_fleet_matches_replay(survivor, cluster.db, traces)

    trace = traces[0]
    survivor.call("PUT", f"/devices/{trace.device}/board", {"v_bat_gain": 0.5})
    assert "of 1 has changed" in survivor.run_cli("rediagnose", trace.device).stdout
    assert_history_matches_replay(survivor, cluster.db, trace.device, trace.board | {"v_bat_gain": 0.5})
