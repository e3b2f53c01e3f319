"""`serve --lan` as seen from another host, and the README's example, both on the default ports."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import yaml

from tests.support.lan.network import BRIDGE_ADDRESS, CLIENT_ADDRESS, SERVER_ADDRESS, create_linked_namespaces
from tests.support.servers import find_program, skip_missing_program, wait_until
from tests.support.service import COMMAND, ROOT, run_chargetwin

EXAMPLES = ROOT / "examples"
END_OF_INSTRUCTIONS = "a broker of your own"
NOT_AUTHORIZED = 5
CHARGING = {"v_bat": 3.912, "v_prog": 0.998, "chrg": True, "stdby": False}


class LanDeployment:
    """A service started with `--lan` as the manual describes, and its printed output."""

    def __init__(self, directory, server, remote):
        self.directory = directory
        self.server = server
        self.client = remote
        self.notifications_file = directory / "phone.txt"
        remote.start(sys.executable, ROOT / "tests/support/lan/ntfy.py", CLIENT_ADDRESS, output=self.notifications_file)
        flags = ["--lan", "--notify", f"ntfy://{CLIENT_ADDRESS}/chargers"]
        self.process, self.output = server.start_service(directory, *flags, until=END_OF_INSTRUCTIONS)
        self.startup_packet_count = server.count_sent_packets()
        self.page_url, self.token = re.search(r"Page: +(\S+)\nToken: (\S+)", self.output).groups()

    def get_printed_block(self, title):
        return re.search(rf"--- {title}.*\n((?:.+\n)+)", self.output)[1]

    def apply_printed_block(self, title, example, device):
        """Return the source of `example`, with each assignment replaced by the printed one of the same name."""
        source = (EXAMPLES / example).read_text(encoding="utf-8").replace('"shed"', f'"{device}"')
        for line in self.get_printed_block(title).splitlines():
            source, count = re.subn(rf"(?m)^{re.escape(line.partition(' = ')[0])} = .*", line, source)
            assert count == 1, line
        return source

    def publish(self, login, topic, payload):
        flags = [part for pair in zip(("-h", "-p", "-u", "-P"), login, strict=False) for part in pair]
        return self.client.run(find_program("mosquitto_pub"), *flags, "-q", "1", "-t", topic, "-m", payload).returncode

    def wait_for_readings(self, device):
        url = f"{self.page_url}/api/v1/devices/{device}"
        return wait_until(lambda: (self.client.get_json(url, self.token) or {}).get("readings"), description=device)


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with create_linked_namespaces() as namespaces:
        instance = LanDeployment(tmp_path_factory.mktemp("home"), *namespaces)
        yield instance
        assert "Traceback" not in (instance.directory / "serve.txt").read_text()


@pytest.fixture
def namespaces():
    with create_linked_namespaces() as pair:
        yield pair


def test_lan_address_is_detected_without_sending_packets(deployment):
    assert (deployment.page_url, deployment.startup_packet_count) == (f"http://{SERVER_ADDRESS}:8000", 0)
    assert f"also has {BRIDGE_ADDRESS}" in deployment.output


def test_only_the_sign_in_page_is_accessible_without_credentials(deployment):
    password = yaml.safe_load(deployment.get_printed_block("ESPHome"))["mqtt"]["password"]
    assert deployment.client.fetch(deployment.page_url)[0] == 200
    for path in ("/api/v1/fleet", "/metrics", "/readyz", "/healthz", "/docs"):
        assert [
            deployment.client.fetch(deployment.page_url + path, key)[0] for key in (None, password, deployment.token)
        ] == [
            401,
            401,
            200,
        ]
    assert deployment.server.fetch("http://127.0.0.1:8000/readyz")[0] == 200
    assert deployment.publish([SERVER_ADDRESS, 1883], "a", "b") == NOT_AUTHORIZED
    assert deployment.publish([SERVER_ADDRESS, 1883, "device", deployment.token], "a", "b") == NOT_AUTHORIZED
    assert (deployment.directory / "chargetwin-keys.json").stat().st_mode & 0o077 == 0


def build_esphome_config(deployment):
    example = (EXAMPLES / "esphome/charger.yaml").read_text(encoding="utf-8")
    return re.sub(r"(?m)^mqtt:\n(.+\n)+", deployment.get_printed_block("ESPHome"), example)


def test_the_esphome_block_works_as_pasted(deployment):
    node = yaml.load(build_esphome_config(deployment), yaml.BaseLoader)
    login, name = [node["mqtt"][key] for key in ("broker", "port", "username", "password")], node["esphome"]["name"]
    values = {"v_bat": "3.912", "v_prog": "0.998", "chrg": "ON", "stdby": "OFF"}
    for platform in ("binary_sensor", "sensor"):
        for entity in node[platform]:
            assert deployment.publish(login, f"{name}/{platform}/{entity['name']}/state", values[entity["name"]]) == 0
    wait_until(lambda: deployment.wait_for_readings(name) == CHARGING)


def test_esphome_accepts_the_pasted_block(deployment, tmp_path):
    if not (esphome := os.environ.get("ESPHOME") or shutil.which("esphome")):
        skip_missing_program("ESPHome", "pip install esphome in a venv of its own, and set ESPHOME to its command")
    (tmp_path / "charger.yaml").write_text(build_esphome_config(deployment), encoding="utf-8")
    shutil.copy(EXAMPLES / "esphome/secrets.example.yaml", tmp_path / "secrets.yaml")
    result = deployment.client.run(esphome, "config", tmp_path / "charger.yaml")
    assert (result.returncode, f"broker: {SERVER_ADDRESS}" in result.stdout) == (0, True), result.stdout + result.stderr


def test_the_arduino_lines_work_as_pasted(deployment, tmp_path):
    sketch = deployment.apply_printed_block("Arduino", "arduino/charger/charger.ino", "sketch")
    (tmp_path / "charger.ino").write_text(sketch, encoding="utf-8")
    fakes = ROOT / "tests/integration/examples/fake_arduino"
    build = [find_program("g++"), "-std=c++17", "-I", fakes, "-I", tmp_path, fakes / "main.cpp", "-o", tmp_path / "run"]
    subprocess.run(build, check=True)
    result = subprocess.run([tmp_path / "run"], capture_output=True, text=True, check=True)
    for line in result.stdout.splitlines():
        assert deployment.publish(result.stderr.split(), *line.split()) == 0
    assert deployment.wait_for_readings("sketch") == CHARGING


def test_the_micropython_lines_work_as_pasted(deployment, monkeypatch):
    def create_mqtt_client(_name, server, port, user, password, keepalive):
        def publish(topic, message, **_):
            assert deployment.publish([server, port, user, password], topic, message) == 0

        return mock.Mock(pid=0, publish=publish)

    machine = mock.Mock()
    machine.ADC.return_value.read_uv.return_value, machine.Pin.return_value.value.return_value = 1_956_000, 1
    modules = {"machine": machine, "network": mock.Mock(), "ntptime": mock.Mock()}
    for name, module in {
        **modules,
        "umqtt.simple": SimpleNamespace(MQTTClient=create_mqtt_client, MQTTException=OSError),
    }.items():
        monkeypatch.setitem(sys.modules, name, module)
    program = {"__name__": "board"}
    exec(deployment.apply_printed_block("MicroPython", "micropython/main.py", "micro"), program)
    program["time"] = mock.Mock(wraps=program["time"], sleep=mock.Mock(side_effect=SystemExit))
    with pytest.raises(SystemExit):
        program["main"]()
    assert deployment.wait_for_readings("micro")["v_bat"] == 3.912


def test_notification_has_a_link_with_the_lan_address(deployment):
    *publish, _ = shlex.split(deployment.get_printed_block("No board yet"))
    for _ in range(3):
        assert deployment.client.run(*publish, '{"v_bat": 3.7, "v_cc": -5}').returncode == 0
    wait_until(lambda: "connected backwards" in deployment.notifications_file.read_text(), 60)
    assert f"{deployment.page_url}/#/" in deployment.notifications_file.read_text()


def test_commands_send_the_saved_token_only_to_loopback(deployment):
    assert deployment.server.run(*COMMAND, "devices", cwd=deployment.directory).returncode == 0
    assert (
        "valid token"
        in deployment.client.run(*COMMAND, "devices", "--url", deployment.page_url, cwd=deployment.directory).stderr
    )


def test_saved_passwords_are_reused_and_explicit_settings_take_precedence(namespaces, tmp_path):
    server, remote = namespaces
    keys = {"token": "the-kept-token", "device_password": "the-kept-password"}
    (tmp_path / "chargetwin-keys.json").write_text(json.dumps(keys))
    flags = ["--lan", "--http", "127.0.0.1:8000", "--embedded-broker", "1884"]
    _, output = server.start_service(tmp_path, *flags, until=END_OF_INSTRUCTIONS, token="my-own-token", prefix="site")
    assert "my-own-token" not in output
    assert server.fetch("http://127.0.0.1:8000/api/v1/fleet", "the-kept-token")[0] == 401
    assert "The page is set to listen on loopback" in output
    assert remote.fetch(f"http://{SERVER_ADDRESS}:8000")[0] == 0
    command = shlex.split(re.search(r"mosquitto_pub .*-p 1884 .*the-kept-password.*", output)[0])
    assert remote.run(*command).returncode == 0
    wait_until(lambda: server.get_json("http://127.0.0.1:8000/api/v1/devices/bench", "my-own-token"))
    assert json.loads((tmp_path / "chargetwin-keys.json").read_text()) == keys


def test_readme_example_raises_an_alert_and_listens_only_on_loopback(namespaces, tmp_path):
    server, remote = namespaces
    example = (ROOT / "README.md").read_text(encoding="utf-8").split("## With your own chargers")[1].split("```")[1]
    server_commands, client_commands = example.split("# in a second terminal")
    assert re.search(r"(?m)^chargetwin serve +#", server_commands)
    server.start_service(tmp_path)
    result = server.run(
        "sh", "-ec", f'chargetwin() {{ {shlex.join(COMMAND)} "$@"; }}\n#{client_commands}', cwd=tmp_path
    )
    assert (result.returncode, result.stdout.count("input_reversed")) == (0, 2), result.stdout + result.stderr
    assert remote.fetch(f"http://{SERVER_ADDRESS}:8000")[0] == 0
    assert "refused" in remote.run("mosquitto_pub", "-h", SERVER_ADDRESS, "-t", "a", "-m", "b").stderr
    assert not (tmp_path / "chargetwin-keys.json").exists()


@pytest.mark.parametrize(
    ("flags", "expected_text"),
    [
        ("--lan", "Cannot parse chargetwin-keys.json"),
        ("--embedded-broker 0.0.0.0:0", "add --lan"),
        ("--notify nonsense", "Apprise cannot use"),
    ],
)
def test_invalid_configuration_error_names_the_cause(tmp_path, flags, expected_text):
    (tmp_path / "chargetwin-keys.json").write_text('{"token": ')
    result = run_chargetwin("serve", *flags.split(), cwd=tmp_path, http="127.0.0.1:0", embedded_broker="127.0.0.1:0")
    assert (result.returncode, expected_text in result.stderr) == (2, True), result.stderr
