"""A real RabbitMQ with the deployment's configuration, and every listener on a free loopback port.

It is the installed RabbitMQ, unless RABBITMQ_PROGRAMS names the bin directory of another.
"""

import os
import secrets
import subprocess
import tempfile
from pathlib import Path

from tests.support.servers import find_free_port, find_program, is_port_open, wait_until
from tests.support.service import ROOT, ServiceProcess

DEPLOY_DIRECTORY = ROOT / "deploy" / "cluster"
USER = "@service"
DEBIAN_BIN_DIRECTORY = Path(
    "/usr/lib/rabbitmq/bin"
)  # the programs in /usr/sbin are wrappers that serve only the system's node
# Without these flags, Erlang's schedulers busy-wait on cores that the workers need.
_ERLANG_FLAGS = "-kernel inet_dist_use_interface {127,0,0,1} -start_epmd false +sbwt none +sbwtdcpu none +sbwtdio none"


class RabbitMQ:
    """`extra_config` may use {user} and {password} of the workers' account. With `seed_node`, it joins that cluster."""

    def __init__(self, extra_config="", seed_node=None):
        if configured_directory := os.environ.get("RABBITMQ_PROGRAMS"):
            self._bin_directory = Path(configured_directory).resolve()
            self._epmd = Path(configured_directory).resolve() / "epmd"
        else:
            server = Path(find_program("rabbitmq-server"))
            self._bin_directory = DEBIAN_BIN_DIRECTORY if DEBIAN_BIN_DIRECTORY.exists() else server.parent
            self._epmd = find_program("epmd")
        self._temporary_directory = tempfile.TemporaryDirectory(prefix="chargetwin-rabbitmq-")
        directory = self.directory = Path(self._temporary_directory.name)
        ports = set()
        while len(ports) < 5:
            ports.add(find_free_port())
        self.amqp_port, self.port, distribution_port, control_port, self._epmd_port = self.ports = sorted(ports)
        self.password, self.process, self._epmd_process = secrets.token_hex(12), None, None
        self.name, self._seed_node = f"test-{self.port}@localhost", seed_node
        if seed_node:
            self.password, self._epmd_port = seed_node.password, seed_node._epmd_port
        (directory / "output").touch()
        (directory / ".erlang.cookie").touch(0o600)
        (directory / ".erlang.cookie").write_text(self.password)
        self.amqp = f"amqp://%40service:{self.password}@127.0.0.1:{self.amqp_port}"
        self.url = f"mqtt://%40service:{self.password}@127.0.0.1:{self.port}"
        if seed_node:
            peers_option = "cluster_formation.classic_config.nodes"
            extra_config += (
                f"\ncluster_formation.peer_discovery_backend = classic_config\n{peers_option}.1 = {seed_node.name}"
            )
            extra_config += f"\n{peers_option}.2 = {self.name}"
        (directory / "rabbitmq.conf").write_text(
            f"{(DEPLOY_DIRECTORY / 'rabbitmq.conf').read_text()}\n"
            f"{extra_config.format(user=USER, password=self.password)}\n"
            f"listeners.tcp.1 = 127.0.0.1:{self.amqp_port}\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
        )
        (directory / "enabled_plugins").write_text((DEPLOY_DIRECTORY / "enabled_plugins").read_text())
        self._environment = {
            "PATH": f"{self._bin_directory}{os.pathsep}{os.environ['PATH']}",
            "HOME": str(directory),
            "LANG": "C.UTF-8",
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(self._epmd_port),
            "ERL_AFLAGS": _ERLANG_FLAGS,
            "RABBITMQ_NODENAME": self.name,
            "RABBITMQ_DIST_PORT": str(distribution_port),
            "RABBITMQ_CTL_DIST_PORT_MIN": str(control_port),
            "RABBITMQ_CTL_DIST_PORT_MAX": str(control_port),
            "RABBITMQ_CONF_ENV_FILE": str(directory / "none"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(directory / "none.config"),
            "RABBITMQ_CONFIG_FILE": str(directory / "rabbitmq.conf"),
            "RABBITMQ_CONFIG_FILES": str(directory / "none"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(directory / "enabled_plugins"),
            "RABBITMQ_MNESIA_BASE": str(directory / "data"),
            "RABBITMQ_LOG_BASE": str(directory / "log"),
            "RABBITMQ_DEFAULT_PASS": self.password,
            "RABBITMQ_ALLOW_INPUT": "1",  # makes the script exec the server, so that signals reach it
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-noinput",
        }

    def _spawn(self, *command):
        with (self.directory / "output").open("a") as log:
            return subprocess.Popen(
                command, env=self._environment, cwd=self.directory, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    @property
    def log(self):
        return (self.directory / "output").read_text()

    def start(self):
        def has_started():
            assert self.process.poll() is None, self.log
            return self.log.count("Server startup complete") > start_count

        start_count = self.log.count("Server startup complete")
        self.process = self._spawn(self._bin_directory / "rabbitmq-server")
        wait_until(has_started, 180, "RabbitMQ")

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def run(self, *command):
        """Run `command` in an environment in which rabbitmqctl addresses this node."""
        return subprocess.run(
            command, env=self._environment, cwd=self.directory, input="", capture_output=True, text=True, timeout=120
        )

    def create_worker(self, directory, db, *arguments, **settings):
        """Return a worker that is not started yet."""
        settings = {"amqp": self.amqp, "broker": self.url, "db": db} | settings
        return ServiceProcess(directory, *arguments, command="worker", **settings)

    def __enter__(self):
        self._epmd_process = None if self._seed_node else self._spawn(self._epmd)
        try:
            wait_until(lambda: is_port_open(self._epmd_port), description="epmd")
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        if self._epmd_process:
            self._epmd_process.kill()
            self._epmd_process.wait()
        self._temporary_directory.cleanup()
