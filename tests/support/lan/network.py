"""Two network namespaces linked by a veth pair, with no route to any other network."""

import contextlib
import json
import shutil
import subprocess
from pathlib import Path

from tests.support.servers import find_program, skip_missing_program, wait_until
from tests.support.service import COMMAND, build_environment

SERVER_ADDRESS, CLIENT_ADDRESS, BRIDGE_ADDRESS = "192.168.77.20", "192.168.77.30", "172.17.0.1"


class NetworkNamespace:
    """Processes started in the namespace are killed when `stack` closes."""

    def __init__(self, stack):
        if not (shutil.which("unshare") and shutil.which("nsenter")):
            skip_missing_program("unshare", "on Linux, apt-get install util-linux iproute2")
        self.stack, self.ip = stack, find_program("ip")
        namespace_process = self._spawn(["unshare", "--net", "sh", "-c", "echo made; exec cat"], stdout=subprocess.PIPE)
        if not namespace_process.stdout.readline():
            skip_missing_program("The right to make network namespaces", "run as root")
        self.pid = namespace_process.pid
        self.nsenter_command = ["nsenter", f"--net=/proc/{self.pid}/ns/net"]
        self.run_ip_commands("link set lo up")

    def _spawn(self, command, **options):
        process = self.stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, **options))
        self.stack.callback(process.kill)
        return process

    def run_ip_commands(self, *lines):
        subprocess.run([*self.nsenter_command, self.ip, "-batch", "-"], input="\n".join(lines), text=True, check=True)

    def start(self, *command, output, **settings):
        with output.open("w") as file:
            options = {"cwd": output.parent, "env": _build_environment(settings), "stdout": file, "stderr": file}
            return self._spawn([*self.nsenter_command, *map(str, command)], **options)

    def run(self, *command, cwd=None):
        command = [*self.nsenter_command, *map(str, command)]
        return subprocess.run(command, cwd=cwd, env=_build_environment({}), capture_output=True, text=True, timeout=120)

    def start_service(self, directory, *flags, until="Ready at", **settings):
        """Start `serve`, wait until it prints `until`, and return the process and its output."""
        output = directory / "serve.txt"
        process = self.start(*COMMAND, "serve", *flags, output=output, **settings)
        wait_until(lambda: until in output.read_text() or process.poll() is not None, 60, "the service")
        assert process.poll() is None, output.read_text()
        return process, output.read_text()

    def fetch(self, url, token=None):
        """Return the HTTP status, which is 0 if the connection fails, and the body."""
        header = ["-H", f"Authorization: Bearer {token}"] if token else []
        output = self.run(find_program("curl"), "-s", "-w", "%{http_code}", *header, url).stdout
        return int(output[-3:]), output[:-3]

    def get_json(self, url, token):
        status, body = self.fetch(url, token)
        return json.loads(body) if status == 200 else None

    def count_sent_packets(self):
        """Return the number of packets sent on all interfaces except loopback."""
        rows = [line.split() for line in Path(f"/proc/{self.pid}/net/dev").read_text().splitlines()[2:]]
        return sum(int(row[10]) for row in rows if row[0] != "lo:")


def _build_environment(settings):
    return {name: value for name, value in build_environment(**settings).items() if not name.lower().endswith("_proxy")}


@contextlib.contextmanager
def create_linked_namespaces():
    """Yield a server and a client namespace. The server also has a container bridge address, as many hosts do."""
    with contextlib.ExitStack() as stack:
        server, client = NetworkNamespace(stack), NetworkNamespace(stack)
        server.run_ip_commands(f"link add name eth0 type veth peer name eth0 netns {client.pid}")
        server.run_ip_commands(
            "link add name docker0 type veth peer name spare", f"addr add {BRIDGE_ADDRESS}/16 dev docker0"
        )
        for namespace, address in ((server, SERVER_ADDRESS), (client, CLIENT_ADDRESS)):
            # Without an IPv6 address, the kernel sends no packets by itself.
            namespace.run_ip_commands(
                "link set eth0 addrgenmode none", f"addr add {address}/24 dev eth0", "link set eth0 up"
            )
        server.run_ip_commands(f"route add default via {CLIENT_ADDRESS}")
        yield server, client
