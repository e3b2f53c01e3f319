"""The service uses nothing that Python or a library has deprecated."""

import subprocess
import sys

from tests.support.scenarios.telemetry import REVERSED, Charger, wait_for_alert
from tests.support.servers import wait_until
from tests.support.service import ServiceProcess, build_environment


def test_serve_runs_with_warnings_as_errors(tmp_path, mosquitto, mqtt):
    (tmp_path / "migrations").mkdir()  # a user's own package in the working directory must not replace ours
    (tmp_path / "migrations" / "__init__.py").write_text("raise RuntimeError('the wrong package was imported')")
    service = ServiceProcess(tmp_path, token="secret")
    command = [sys.executable, "-W", "error", "-m", "chargetwin", "serve", "--broker", mosquitto.url]
    log_path = tmp_path / f"service-{service.port}.log"
    with log_path.open("w") as log:
        env = build_environment(token="secret", http=f"127.0.0.1:{service.port}")
        service.process = subprocess.Popen(command, env=env, cwd=tmp_path, stdout=log, stderr=log)
    try:
        wait_until(service.is_ready, 60, "the service")
        Charger(mqtt, "shed").send(REVERSED)
        alert_id = wait_for_alert(service, "shed")["id"]
        paths = service.http.get("/openapi.json").json()["paths"]
        get_paths = [path for path, methods in paths.items() if "get" in methods and not path.endswith("/stream")]
        for path in (*get_paths, "/", "/docs", "/static/js/app.js"):
            assert service.get_status(path.format(device="shed", alert_id=alert_id)) == 200, path
        with service.http.stream("GET", "/api/v1/stream") as response:
            assert next(response.iter_lines()).startswith("retry:")
        service.call("POST", "/session", {"token": "secret"})
        service.call("POST", "/alerts/ack", {"note": "seen"}, device="shed")
        assert service.get_status("/api/v1/devices?limit=many") == 400
        assert service.stop() == 0
    finally:
        service.kill()
    assert "Warning" not in service.log
    assert "Traceback" not in service.log
