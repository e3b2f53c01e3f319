"""The service on a broker of the operator's own: each transport, each MQTT version, and TLS."""

import pytest

from tests.support.deploy.manual import run_host_commands
from tests.support.scenarios.telemetry import CHARGING, REVERSED, Charger
from tests.support.servers import Mosquitto, find_free_port, find_program, wait_until
from tests.support.service import run_chargetwin


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    find_program("openssl")
    directory = tmp_path_factory.mktemp("certificates")
    for heading in ("TLS", "Client certificates"):
        run_host_commands(heading, "reference/compose", directory)
    return directory / "deploy"


@pytest.fixture
def identity(certificates):
    files = {"broker_ca": "ca.crt", "broker_cert": "shed.crt", "broker_key": "shed.key"}
    return {setting: certificates / "ca" / name for setting, name in files.items()}


@pytest.fixture
def ports():
    return {scheme: find_free_port() for scheme in ("mqtt", "ws", "mqtts", "wss")}


@pytest.fixture
def mosquitto(tmp_path, certificates, ports):
    files = certificates / "mosquitto/tls"
    tls = f"certfile {files}/server.crt\nkeyfile {files}/server.key\ncafile {files}/clients-ca.crt\n"
    tls, web = tls + "require_certificate true\n", "protocol websockets\nsocket_domain ipv4\n"
    options = {"mqtt": "", "ws": web, "mqtts": tls, "wss": web + tls}
    with Mosquitto(tmp_path, "".join(f"listener {ports[s]} 127.0.0.1\n{options[s]}" for s in ports)) as broker:
        yield broker


@pytest.mark.parametrize(
    ("scheme", "version"), [("mqtt", "3.1.1"), ("ws", "3.1.1"), ("ws", "5"), ("mqtts", "auto"), ("wss", "auto")]
)
def test_every_transport_ingests_a_backlog_and_publishes_alerts(launch, mqtt, ports, identity, scheme, version):
    service = launch(broker=f"{scheme}://localhost:{ports[scheme]}", mqtt_version=version, **identity)
    assert service.stop() == 0
    Charger(mqtt, "large", hours_ago=100).send(CHARGING, 3000)  # many TLS records and WebSocket frames long
    shed = Charger(mqtt, "shed")
    for _ in range(200):
        shed.send(REVERSED, 1)
    service.start().wait_for_samples(3200)
    wait_until(lambda: mqtt.get_payloads("twins/shed/alerts/input_reversed"))


@pytest.mark.parametrize(
    ("host", "omitted_settings", "reason"),
    [
        ("localhost", ["broker_ca"], "certificate"),
        ("127.0.0.1", [], "mismatch"),
        ("localhost", ["broker_cert", "broker_key"], "client certificate"),
    ],
)
def test_tls_that_cannot_be_trusted_is_refused_with_its_reason(
    mosquitto, ports, identity, tmp_path, host, omitted_settings, reason
):
    settings = {name: file for name, file in identity.items() if name not in omitted_settings}
    result = run_chargetwin(
        "serve", cwd=tmp_path, http="127.0.0.1:0", broker=f"mqtts://{host}:{ports['mqtts']}", **settings
    )
    assert result.returncode == 2
    assert reason in result.stderr
    assert "Traceback" not in result.stderr
