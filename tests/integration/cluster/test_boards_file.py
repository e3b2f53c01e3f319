"""A worker without the boards file uses the stored copy."""

from tests.support.scenarios.telemetry import CHARGING, Charger


def test_a_worker_without_the_file_keeps_its_entries(cluster, tmp_path):
    file = tmp_path / "boards.toml"
    file.write_text('["s*"]\nr_prog = 1200\n')
    first = cluster.start_worker(boards=file)
    Charger(cluster.connect(), "shed").send(CHARGING)
    first.wait_for_samples(20)
    first.stop()
    second = cluster.start_worker()
    Charger(cluster.connect(), "sled").send(CHARGING)
    second.wait_for_samples(40)
    assert [device["board"]["r_prog"] for device in second.get_items("/devices")] == [1200, 1200]
