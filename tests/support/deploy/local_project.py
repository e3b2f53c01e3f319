"""The compose project without an engine: each service is a sandboxed process in one private network namespace.

Commands, variables and mounts come from `docker compose config`. The service runs from the Dockerfile's last stage, on
SQLite instead of PostgreSQL. The other services use this machine's Mosquitto and BusyBox.
"""

import contextlib
import subprocess

import pytest

from tests.support.deploy.compose import load_compose_config
from tests.support.deploy.dockerfile import Image
from tests.support.deploy.project import run_git
from tests.support.deploy.sandbox import add_busybox, build_sandbox_command, create_base_root, stop_sandbox
from tests.support.lan.network import NetworkNamespace
from tests.support.servers import find_program, wait_until

# In one process, so that the image is built once. The first test waits for that.
WITHOUT_ENGINE = [pytest.mark.deploy, pytest.mark.xdist_group("sandbox"), pytest.mark.timeout(1200)]


class LocalProject:
    """Has the attributes and methods of `Project` that tests/support/deploy/clients.py uses."""

    mqtt_port, tls_port, http_port = 1883, 8883, 8000

    def __init__(self, directory, release, image):
        find_program("mosquitto")
        self._directory, self._image, self._processes = directory, image, {}
        self.directory = directory / "checkout"
        run_git(directory, "clone", "--quiet", release, self.directory)
        self._broker_image = Image(add_busybox(create_base_root(directory / "broker-root")))
        (directory / "hosts").write_text("127.0.0.1 localhost mosquitto chargetwin\n")
        (directory / "tmp").mkdir()
        (directory / "tmp").chmod(0o1777)

    def __enter__(self):
        self._stack = contextlib.ExitStack()
        self._network = NetworkNamespace(self._stack)
        return self

    def __exit__(self, *_):
        with self._stack:
            self.stop(*reversed(self._processes))
            for log in self._directory.glob("*.log"):
                print(log.read_text()[-4000:])  # pytest shows it after a failure

    def _build_invocation(self, service, command=None):
        """Return Popen's arguments for `command` in `service`, or for the service's own command."""
        definition = self._services[service]
        image = self._image if "build" in definition else self._broker_image
        mounts = [(self._directory / "hosts", "/etc/hosts", True), (self._directory / "tmp", "/tmp", False)]
        for volume in definition["volumes"]:
            source = self._directory / volume["source"]  # the source of a bind mount is absolute
            source.mkdir(exist_ok=True)
            mounts.append((source, volume["target"], volume.get("read_only", False)))
        command = command or [*(definition.get("entrypoint") or image.entrypoint), *(definition.get("command") or [])]
        options = {"user": image.user, "directory": image.directory, "read_only": definition.get("read_only", False)}
        environment = image.environment | definition.get("environment", {})
        if environment.pop("CHARGETWIN_DB_FILE", None):
            environment["CHARGETWIN_DB"] = "sqlite:////tmp/chargetwin.db"
        arguments = build_sandbox_command(image.root, command, mounts=mounts, **options)
        return {"args": [*self._network.nsenter_command, *arguments], "env": environment}

    def exec(self, service, *command, stdin=b""):
        """Run `command` with the service's mounts and variables. Without one, run the service's own to its end."""
        result = subprocess.run(**self._build_invocation(service, command), input=stdin, capture_output=True)
        result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
        return result

    def run_on_host(self, *command, stdin=""):
        image, mounts = self._broker_image, [(self.directory, "/checkout", True)]
        arguments = build_sandbox_command(image.root, command, mounts=mounts, directory="/checkout")
        options = {"env": image.environment, "input": stdin, "capture_output": True, "text": True}
        return subprocess.run([*self._network.nsenter_command, *arguments], **options)

    def load_config(self, **variables):
        self._services = load_compose_config(self.directory, **variables)["services"]
        return self

    def up(self, **variables):
        """Recreate every service that has a replica, with `variables` in Compose's environment."""
        self.stop(*reversed(self._processes))
        result = self.load_config(**variables).exec("secrets")
        assert result.returncode == 0, result.stderr
        for service in ("mosquitto", "chargetwin", "demo"):
            if self._services[service].get("deploy", {}).get("replicas", 1):
                self.start(service)
        return self

    def start(self, service):
        with (self._directory / f"{service}.log").open("a") as log:
            invocation = self._build_invocation(service)
            self._processes[service] = subprocess.Popen(**invocation, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        if "healthcheck" in self._services[service]:
            self.wait_for(service)

    def stop(self, *services):
        for service in services:
            stop_sandbox(self._processes.pop(service))

    def restart(self, service):
        self.stop(service)
        self.start(service)

    def wait_for(self, service):
        def is_healthy():
            assert self._processes[service].poll() is None, (self._directory / f"{service}.log").read_text()
            return self.exec(service, *self._services[service]["healthcheck"]["test"][1:]).returncode == 0

        wait_until(is_healthy, 120, f"{service} to be healthy")
