"""A deployment from its first start, through stops and outages."""

import re

from tests.support.deploy.clients import (
    ACCOUNTS,
    add_account,
    can_connect,
    can_publish,
    get_api,
    get_open_file_limits,
    parse_login,
    run_accounts_script,
    send_http_request,
    send_samples,
    wait_for_samples,
)
from tests.support.deploy.manual import run_documented_commands
from tests.support.deploy.project import ON_DOCKER, SERVICES, run_git
from tests.support.servers import wait_until

pytestmark = ON_DOCKER

SERVERS = ["chargetwin", "mosquitto", "postgres"]


def read_secrets(project):
    command = "cat /secrets/*/*token /secrets/*/*password"
    return project.run_compose("run", "--rm", "--entrypoint=sh", "secrets", "-c", command).split()


def find_in_logs(project, *words):
    logs = project.run_compose("logs")
    return [word for word in words if word in logs]


def test_generated_secrets_persist_and_are_not_logged(project, new_project):
    *_, token = run_documented_commands("Start", project)
    assert send_http_request(project, "/api/v1/fleet", token)[0] == 200  # at once
    generated_secrets, account = read_secrets(project), add_account(project, "shed")
    send_samples(project, account, "shed", 3)
    wait_for_samples(project, 3)
    project.run_compose("stop")
    assert {(container["State"], container["ExitCode"]) for container in project.list_containers()} == {("exited", 0)}
    assert find_in_logs(project, *generated_secrets, account[-1], "Traceback") == []
    project.run_compose("down")
    project.up()
    assert read_secrets(project) == generated_secrets
    assert can_connect(project, account)
    assert get_api(project, "/fleet")["samples"] == 3
    other = new_project()
    other.run_compose("run", "--rm", "secrets")
    assert len({*generated_secrets, *read_secrets(other)}) == 10
    assert all(len(value) == 48 for value in generated_secrets)


def test_broker_raises_its_open_file_limit_to_the_hard_limit(project):
    low_limit_override = "services: {mosquitto: {ulimits: {nofile: {soft: 1024, hard: 4096}}}}"
    (project.directory / "docker-compose.override.yml").write_text(low_limit_override)
    project.run_compose("up", "-d", "--wait", "mosquitto")
    assert get_open_file_limits(project, "mosquitto", "mosquitto") == (4096, 4096)


def test_the_health_checks_fail_with_their_servers_and_pass_again(project):
    project.up()
    for name in ("mosquitto", "postgres"):
        project.run_compose("stop", name)
        program, *arguments = SERVICES[name]["healthcheck"]["test"][1:]
        result = project.run("docker", "compose", "run", "--rm", "--no-deps", "--entrypoint", program, name, *arguments)
        assert result.returncode
        assert re.search("Error: |no response", result.stdout + result.stderr)
        wait_until(lambda: not project.is_healthy("chargetwin"), 60)
        project.run_compose("start", name)
        project.wait_for("chargetwin")
    assert find_in_logs(project, *read_secrets(project)) == []


def test_the_broker_keeps_a_long_queue_through_its_own_restart_and_a_new_account(project):
    """Mosquitto's defaults would keep 1,000 messages, none at QoS 0, and none across a restart."""
    shed = add_account(project.up(), "shed")
    project.run_compose("stop", "chargetwin")
    send_samples(project, shed, "shed", 3000)
    project.restart("mosquitto")
    added = project.exec("mosquitto", *ACCOUNTS, "add", "porch")  # a reload now would stop the queue
    assert (added.returncode, "docker compose restart mosquitto" in added.stderr) == (1, True)
    assert can_publish(project, shed, "chargers/shed/telemetry")
    project.restart("mosquitto")
    send_samples(project, parse_login(added.stdout.splitlines()), "porch", 20, qos=0)
    wait_for_samples(project.up(), 3021)


def test_a_killed_broker_restarts_with_its_last_saved_queue(project):
    shed = add_account(project.up(), "shed")
    project.run_compose("stop", "chargetwin")
    assert can_publish(project, shed, "chargers/shed/telemetry", {"v_bat": 3.87654})
    saved = ("grep", "-q", "3.87654", "/mosquitto/data/mosquitto.db")
    wait_until(lambda: project.exec("mosquitto", *saved).returncode == 0, 60)
    project.exec("mosquitto", "sh", "-c", "kill -KILL $(cat /accounts/broker.pid)")
    wait_until(lambda: len(re.findall(r"version \S+ running", project.run_compose("logs", "mosquitto"))) == 2, 60)
    project.wait_for("mosquitto")
    wait_for_samples(project.up(), 1)


def test_the_demo_adds_a_fleet_and_an_account_that_ends_with_it(project):
    assert run_accounts_script(project.up(), "list") == ["@reader", "@service"]
    assert project.list_running_services() == SERVERS
    run_documented_commands("Start the demo", project)
    wait_until(lambda: get_api(project, "/fleet")["devices"] > 20 and get_api(project, "/alerts")["items"], 180)
    assert "demo" in project.list_running_services()
    assert get_api(project, "/rejected")["items"] == []
    run_documented_commands("End the demo", project)
    assert project.list_running_services() == SERVERS
    assert run_accounts_script(project, "list") == ["@reader", "@service"]


def test_down_removes_the_demo_and_down_v_removes_all_resources(project):
    run_documented_commands("Start the demo", project)
    project.run_compose("down")
    assert project.list_remaining_resources() == {"volumes"}
    run_documented_commands("Start the demo", project)
    project.run_compose("down", "-v")
    assert project.list_remaining_resources() == set()


def test_an_upgrade_runs_the_new_release_on_the_same_data_and_dependencies(project, tmp_path):
    def list_layers():
        image = f"{project.name}-chargetwin"
        return project.check_output("docker", "inspect", "--format={{join .RootFS.Layers ` `}}", image).split()

    shed = add_account(project.up(), "shed")
    send_samples(project, shed, "shed", 3)
    wait_for_samples(project, 3)
    generated_secrets, before = read_secrets(project), list_layers()

    run_git(tmp_path, "clone", "--quiet", project.directory, ".")
    for name, old, new in [
        ("pyproject.toml", r'(?m)^version = ".*"', 'version = "99.0.0"'),
        ("service/__init__.py", r"\Z", "# changed\n"),
        ("deploy/mosquitto/mosquitto.conf", r"log_timestamp_format .*", "log_timestamp_format upgraded"),
    ]:
        (tmp_path / name).write_text(re.sub(old, new, (tmp_path / name).read_text()))
    run_git(tmp_path, "commit", "--quiet", "--all", "--message=The next release")
    run_git(project.directory, "remote", "set-url", "origin", tmp_path)

    assert run_documented_commands("Upgrade", project)[-1] == "chargetwin 99.0.0"
    assert "upgraded: " in project.run_compose("logs", "mosquitto")
    assert len(set(list_layers()) - set(before)) == 1, "only the package's own layer may be new"
    assert read_secrets(project) == generated_secrets
    assert can_publish(project, shed, "chargers/shed/telemetry")
    wait_for_samples(project, 4)


def test_tls_with_a_private_ca_and_then_with_client_certificates(project):
    shed, topic = add_account(project.up(), "shed"), "chargers/shed/telemetry"
    tls = ["-p", project.tls_port, "--cafile", "deploy/ca/ca.crt"]
    run_documented_commands("TLS", project, "reference/compose")
    project.wait_for("mosquitto")
    assert can_publish(project, tls + shed, topic)
    assert not can_connect(project, tls)

    run_documented_commands("Client certificates", project, "reference/compose")
    project.wait_for("mosquitto")
    assert run_git(project.directory, "status", "--porcelain") == ""
    certified = [*tls, "--cert", "deploy/ca/shed.crt", "--key", "deploy/ca/shed.key"]
    assert can_publish(project, certified, topic)
    assert not can_publish(project, certified, "chargers/other/telemetry")
    assert not can_publish(project, tls + shed, topic)
    wait_for_samples(project, 2)
    run_accounts_script(project, "remove", "shed")
    wait_until(lambda: not can_connect(project, shed))
    assert not can_publish(project, certified, topic)
