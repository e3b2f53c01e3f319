"""The cluster overlay, by the commands in docs/reference/cluster.md."""

import json

from tests.support.deploy.clients import (
    add_account,
    can_connect,
    get_open_file_limits,
    parse_login,
    read_secret,
    send_http_request,
    send_samples,
    wait_for_samples,
)
from tests.support.deploy.manual import run_documented_commands
from tests.support.deploy.project import ON_DOCKER
from tests.support.servers import wait_until

pytestmark = ON_DOCKER


def run_cluster_accounts_script(project, *arguments):
    return project.run_compose("exec", "rabbitmq", "timeout", "180", "sh", "/deploy/cluster/accounts.sh", *arguments)


def list_workers(project):
    return [
        container
        for container in project.list_containers()
        if (container["Service"], container["State"]) == ("worker", "running")
    ]


def wait_for_every_worker(project, token, samples):
    ports = [worker["Publishers"][0]["PublishedPort"] for worker in list_workers(project)]

    def get_sample_counts():
        return {
            json.loads(send_http_request(project, "/api/v1/fleet", token, port=port)[1])["samples"] for port in ports
        }

    wait_until(lambda: get_sample_counts() == {samples}, 120, f"{samples} samples")


def test_a_cluster_replaces_the_plain_deployment_and_survives_a_worker_stop(project):
    send_samples(project, add_account(project.up(), "shed"), "shed", 3)
    wait_for_samples(project, 3)
    plain_token = read_secret(project, "token")

    *_, token, username, password = run_documented_commands("Start a cluster", project, "reference/cluster")
    assert token == plain_token
    assert project.list_running_services() == ["postgres", "rabbitmq", "worker", "worker"]
    limit, allowed = get_open_file_limits(project, "rabbitmq", "beam.smp")
    assert limit == min(allowed, 65536)

    # rabbitmqctl would take this id for an option.
    old, dash_login = (
        parse_login([username, password]),
        parse_login(run_cluster_accounts_script(project, "add", "-x").splitlines()),
    )
    send_samples(project, old, "shed", 1)
    send_samples(project, dash_login, "-x", 5)
    wait_for_every_worker(project, token, 9)

    new = parse_login(run_cluster_accounts_script(project, "add", "shed").splitlines())
    assert not can_connect(project, old)
    project.check_output("docker", "stop", list_workers(project)[0]["ID"])
    send_samples(project, new, "shed", 1)
    send_samples(project, dash_login, "-x", 1)
    wait_for_every_worker(project, token, 11)

    run_cluster_accounts_script(project, "remove", "-x")
    assert run_cluster_accounts_script(project, "list").split() == ["@service", "shed"]
    logs = project.run_compose("logs")
    assert [word for word in (old[-1], new[-1], dash_login[-1], token, "Traceback") if word in logs] == []
    project.run_compose("down", "-v")
    assert project.list_remaining_resources() == set()
