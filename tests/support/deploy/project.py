"""An operator's checkout and its containers, on the Docker engine that DOCKER_HOST names and on no other."""

import itertools
import json
import os
import re
import subprocess
import uuid

import pytest
import yaml

from tests.support.servers import find_program, wait_until
from tests.support.service import ROOT

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
# In one process, so that one deployment starts at a time. The first test also waits for the image to be built.
ON_DOCKER = [
    pytest.mark.deploy,
    pytest.mark.skipif(not os.environ.get("DOCKER_HOST"), reason="DOCKER_HOST names no Docker engine for tests"),
    pytest.mark.xdist_group("docker"),
    pytest.mark.timeout(1200),
]
_EXCLUDED_VARIABLES = re.compile(r"COMPOSE_.*|GIT_.*|DOCKER_CONTEXT|DEMO|(HTTP|MQTTS?)_PORTS?")
CLEAN_ENVIRONMENT = {name: value for name, value in os.environ.items() if not _EXCLUDED_VARIABLES.fullmatch(name)}
_PORTS = itertools.count(21000, 10)  # below those that Linux gives to outgoing connections


def run_git(directory, *arguments):
    git_variables = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_SYSTEM": os.devnull}
    command = [find_program("git"), "-c", "user.name=test", "-c", "user.email=test@example.org", *arguments]
    return subprocess.check_output(command, cwd=directory, env=CLEAN_ENVIRONMENT | git_variables, text=True)


class Project:
    """Its name and ports are its own, so a real deployment on the same engine is safe."""

    def __init__(self, directory, release):
        self.directory, self.name = directory, f"chargetwin-test-{uuid.uuid4().hex[:8]}"
        self.mqtt_port = next(_PORTS)
        self.tls_port, self.http_port = self.mqtt_port + 1, self.mqtt_port + 2
        run_git(directory, "clone", "--quiet", release, ".")
        (directory / ".env").write_text(
            f"MQTT_PORT=127.0.0.1:{self.mqtt_port}\nMQTTS_PORT=127.0.0.1:{self.tls_port}\n"
            f"HTTP_PORT=127.0.0.1:{self.http_port}\nHTTP_PORTS=127.0.0.1:{self.http_port}-{self.http_port + 7}\n"
        )

    def __enter__(self):
        mount_options = ["--network=host", f"--volume={self.directory}:/checkout:ro", "--workdir=/checkout"]
        idle_command = ["--entrypoint=tail", SERVICES["mosquitto"]["image"], "-f", "/dev/null"]
        self.check_output("docker", "run", "--detach", f"--name={self.name}-client", *mount_options, *idle_command)
        return self

    def __exit__(self, *_):
        print(self.run("docker", "compose", "logs", "--tail=40").stdout)  # which pytest shows after a failure
        self.run("docker", "rm", "--force", "--volumes", f"{self.name}-client")
        self.run_compose("down", "--volumes", "--remove-orphans", "--rmi=local", "--timeout=0")

    def run(self, *command, stdin=b""):
        """A command in the checkout, which may fail."""
        environment = CLEAN_ENVIRONMENT | {"COMPOSE_PROJECT_NAME": self.name}
        command = list(map(str, command))
        result = subprocess.run(command, cwd=self.directory, env=environment, input=stdin, capture_output=True)
        result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
        return result

    def check_output(self, *command):
        result = self.run(*command)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def run_compose(self, *arguments):
        return self.check_output("docker", "compose", *arguments)

    def exec(self, service, *command, stdin=b""):
        return self.run("docker", "compose", "exec", "-T", service, *command, stdin=stdin)

    def run_on_host(self, *command, stdin=""):
        """A client on the engine's own network, where it reaches only the ports that are published."""
        return self.run("docker", "exec", "--interactive", f"{self.name}-client", *command, stdin=stdin.encode())

    def up(self):
        self.run_compose("up", "-d", "--wait")
        return self

    def list_containers(self):
        return [json.loads(line) for line in self.run_compose("ps", "--all", "--format=json").splitlines()]

    def list_running_services(self):
        return sorted(container["Service"] for container in self.list_containers() if container["State"] == "running")

    def list_remaining_resources(self):
        """Return the types of resource that the engine still has under this project's label."""
        label_filter = f"--filter=label=com.docker.compose.project={self.name}"
        lists = {"containers": ["ps", "--all"], "networks": ["network", "ls"], "volumes": ["volume", "ls"]}
        return {
            resource_type
            for resource_type, command in lists.items()
            if self.check_output("docker", *command, "--quiet", label_filter)
        }

    def is_healthy(self, service):
        """Run the service's health check now, since the status that Docker reports lags behind."""
        return self.exec(service, *SERVICES[service]["healthcheck"]["test"][1:]).returncode == 0

    def wait_for(self, service):
        wait_until(lambda: self.is_healthy(service), 120, f"{service} to be healthy")

    def restart(self, service):
        self.run_compose("restart", service)
        self.wait_for(service)

    def read_process_status(self, service, name):
        """The text of /proc/PID/status and /proc/PID/limits for each process of that name."""
        script = 'for p in /proc/[0-9]*; do [ "$(cat $p/comm)" != "$0" ] || cat $p/status $p/limits; done'
        return self.exec(service, "sh", "-c", script, name).stdout
