"""Static checks of the deployment's files."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.deploy.project import SERVICES
from tests.support.service import ROOT

OVERLAY = yaml.safe_load((ROOT / "docker-compose.cluster.yml").read_text())["services"]
EVERY_SERVICE = [*SERVICES.items(), *OVERLAY.items()]


def run_linter(program, *arguments):
    command = [Path(sys.executable).with_name(program), *arguments]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_compose_files_meet_their_specification():
    run_linter("check-jsonschema", "--builtin-schema", "vendor.compose-spec", *ROOT.glob("docker-compose*.yml"))


def test_the_dockerfile_passes_hadolint():
    run_linter("hadolint", "Dockerfile")


def test_the_scripts_pass_shellcheck():
    run_linter(
        "shellcheck", "--external-sources", "--source-path", ROOT, *ROOT.glob("deploy/**/*.sh"), *ROOT.glob(".ci/*")
    )


def test_every_image_is_pinned_to_a_release():
    images = [spec["image"] for _, spec in EVERY_SERVICE if "image" in spec]
    images += re.findall(r"^FROM (?!base\b|dependencies\b)(\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    assert [image for image in images if not re.search(r":\d+\.\d+(\.\d+|-alpine\d)", image)] == []


def test_the_three_servers_restart_and_are_checked():
    for name in ("mosquitto", "postgres", "chargetwin"):
        assert SERVICES[name]["restart"] == "unless-stopped"
        assert SERVICES[name]["healthcheck"]["test"]


def test_only_the_broker_is_open_to_other_machines():
    ports = {n: [re.sub(r"\$\{\w+:-(.*)\}", r"\1", p) for p in s["ports"]] for n, s in EVERY_SERVICE if "ports" in s}
    assert ports == {
        "mosquitto": ["1883:1883", "8883:8883"],
        "chargetwin": ["127.0.0.1:8000:8000"],
        "rabbitmq": ["1883:1883"],
        "worker": ["127.0.0.1:8000-8007:8000"],
    }


def test_no_service_has_a_profile_or_ulimits():
    """`down -v` skips a service in an inactive profile and keeps its volumes. A ulimit above the host's fails."""
    assert [name for name, spec in EVERY_SERVICE if {"profiles", "ulimits"} & spec.keys()] == []


def test_a_worker_is_set_up_as_the_single_service_is():
    worker, single = OVERLAY["worker"], SERVICES["chargetwin"]
    differing_keys = {"command", "deploy", "depends_on", "ports", "environment"}
    assert {key: worker[key] for key in worker.keys() - differing_keys} == {
        key: single[key] for key in single.keys() - differing_keys
    }
    rabbit = {"CHARGETWIN_BROKER": "mqtt://rabbitmq:1883", "CHARGETWIN_AMQP_FILE": "/secrets/amqp"}
    assert worker["environment"] == single["environment"] | rabbit


@pytest.mark.parametrize(
    "page", ["README.md", "docs/deploy.md", "docs/operate.md", "docs/reference/compose.md", "docs/reference/cluster.md"]
)
def test_the_manual_waits_for_each_start_and_sends_no_file_through_a_terminal(page):
    text = (ROOT / page).read_text()
    assert re.findall(r"docker compose up(?! -d --wait).*", text) == []
    assert re.findall(r"docker compose exec (?!-T).* [<>|] .*", text) == []
