"""Input variants and shell conventions that the commands and routes support."""

import os
import subprocess
import time

import pytest

from service.parsing.values.times import parse_time
from tests.support.scenarios.telemetry import REVERSED, Charger
from tests.support.servers import find_free_port
from tests.support.service import COMMAND, build_environment, run_chargetwin

NOW = 1_780_315_200


@pytest.mark.parametrize("ahead", [False, True])
@pytest.mark.parametrize(("text", "hours"), [("now+2h", 2), ("now 2h", 2), ("in 2h", 2), ("-2h", -2), ("now-2h", -2)])
def test_signed_duration_ignores_the_default_direction(text, hours, ahead):
    assert parse_time(text, is_future=ahead, now=NOW) == NOW + hours * 3600


def test_closed_pipe_exits_with_status_zero(service):
    for arguments in (["alerts"], ["alerts", "--json"], ["alerts", "--csv"]):
        read_fd, write_fd = os.pipe()
        os.close(read_fd)
        with os.fdopen(write_fd) as pipe:
            command = [*COMMAND, *arguments, "--url", service.url]
            result = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, env=build_environment(), check=False)
        assert (result.returncode, result.stderr) == (0, b""), arguments


def test_routes_handle_comma_lists_head_requests_and_huge_values(service, mqtt):
    for device in "abc":
        Charger(mqtt, device).send(REVERSED)
    service.wait_for_samples(60)
    assert {alert["device"] for alert in service.get_items("/alerts", device="a,c")} == {"a", "c"}
    assert [service.http.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    oversized_samples = [{"ts": NOW, "v_bat": 1e300}]
    assert "too large" in service.http.post("/api/v1/devices/a/samples", json=oversized_samples).json()["detail"]


def test_import_reports_history_changes(service, tmp_path):
    def import_sample(days_ago):
        (tmp_path / "shed.csv").write_text(f"ts,v_bat\n{int(time.time()) - days_ago * 86_400},3.9\n")
        return service.run_cli("import", tmp_path / "shed.csv").stdout

    assert "1 of them new" in (first_output := import_sample(2))
    assert "added" not in first_output
    assert "1 event added" in import_sample(3)


def test_plain_http_webhook_error_suggests_json_scheme():
    assert "json://" in run_chargetwin("notify-test", f"http://127.0.0.1:{find_free_port()}/hook").stderr
