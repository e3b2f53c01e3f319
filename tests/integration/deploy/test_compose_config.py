"""Each variant of the compose files, as `docker compose config` resolves it."""

from pathlib import Path

import pytest

from tests.support.deploy.compose import load_compose_config
from tests.support.deploy.manual import run_host_commands
from tests.support.deploy.project import run_git

pytestmark = pytest.mark.deploy

CLUSTER = {"COMPOSE_FILE": "docker-compose.yml:docker-compose.cluster.yml"}
PLAIN_SERVICES = {"secrets", "mosquitto", "postgres", "chargetwin"}
CLUSTER_SERVICES = {"secrets", "rabbitmq", "postgres", "worker"}


@pytest.fixture
def checkout(release, tmp_path):
    run_git(tmp_path, "clone", "--quiet", release, ".")
    return tmp_path


def load_enabled_services(checkout, **variables):
    services = load_compose_config(checkout, **variables)["services"]
    return {name: service for name, service in services.items() if service.get("deploy", {}).get("replicas", 1)}


@pytest.mark.parametrize(
    ("variables", "expected_services"),
    [
        ({}, PLAIN_SERVICES),
        ({"DEMO": "1"}, PLAIN_SERVICES | {"demo"}),
        (CLUSTER, CLUSTER_SERVICES),
        (CLUSTER | {"DEMO": "1"}, CLUSTER_SERVICES),
    ],
)
def test_each_variant_enables_its_services_with_their_dependencies_and_files(checkout, variables, expected_services):
    services = load_enabled_services(checkout, **variables)
    assert services.keys() == expected_services
    for service in services.values():
        assert service.get("depends_on", {}).keys() <= expected_services
        binds = {volume["target"]: Path(volume["source"]) for volume in service["volumes"] if volume["type"] == "bind"}
        assert all(source.is_dir() for source in binds.values())
        for script in map(Path, (service.get("entrypoint") or [])[1:]):
            assert any(
                (source / script.relative_to(target, walk_up=True)).is_file() for target, source in binds.items()
            )


def test_the_tls_variant_publishes_only_the_encrypted_port_to_other_machines(checkout):
    run_host_commands("TLS", "reference/compose", checkout)
    (checkout / ".env").write_text("MQTT_PORT=127.0.0.1:1883\n")
    services = load_enabled_services(checkout).values()
    addresses = {port["target"]: port.get("host_ip") for service in services for port in service.get("ports", [])}
    assert addresses == {1883: "127.0.0.1", 8883: None, 8000: "127.0.0.1"}


@pytest.mark.parametrize("variables", [{"DEMO": "1"}, CLUSTER])
def test_prefixes_reach_every_mqtt_service_and_secret_settings_only_chargetwin(checkout, variables):
    (checkout / "deploy/prefixes.env").write_text("CHARGETWIN_PREFIX=lab\n")
    (checkout / "deploy/chargetwin.env").write_text("CHARGETWIN_NOTIFY=json://127.0.0.1/secret\n")
    for name, service in load_enabled_services(checkout, **variables).items():
        assert service["environment"].get("CHARGETWIN_PREFIX") == (None if name == "postgres" else "lab")
        assert ("CHARGETWIN_NOTIFY" in service["environment"]) == (name in {"chargetwin", "worker"})


def test_ending_the_demo_changes_the_brokers_definition_so_that_compose_recreates_it(checkout):
    assert load_enabled_services(checkout, DEMO="1")["mosquitto"] != load_enabled_services(checkout)["mosquitto"]
