"""Runs the `chargetwin` command in a fork of a process that has imported it, since imports are most of a start."""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from subprocess import PIPE

# Modules that the command and its libraries import only when a service starts.
_SERVICE_MODULES = (
    "service.app",
    "service.mqtt.embedded.gateway",
    "amqtt.plugins.authentication",
    "litestar.plugins.attrs",
    "litestar.plugins.pydantic",
    "psycopg",
    "uvicorn.protocols.http.auto",
)
_COMMAND_MODULES = ("httpx",)
_ORIGINAL_ENVIRONMENT = dict(os.environ)
_REQUEST_LOCK = threading.Lock()


class ForkedProcess:
    """The part of `subprocess.Popen` that tests use. `stdout` and `stderr` are paths of files to append to.

    Consecutive values of `restart` use different fork servers, so that the two runs do not share a hash seed.
    """

    def __init__(self, arguments, *, env, cwd, stdout, stderr, restart=0):
        self.args, self.returncode = arguments, None
        is_service = arguments[:1] in (["serve"], ["worker"])
        self._server_key = _SERVICE_MODULES if is_service else _COMMAND_MODULES, restart % 2
        self.pid = _send_request(self._server_key, arguments=arguments, env=env, cwd=cwd, stdout=stdout, stderr=stderr)

    def poll(self):
        if self.returncode is None:
            self.returncode = _send_request(self._server_key, poll=self.pid)
        return self.returncode

    def wait(self, timeout=None):
        start_time = time.monotonic()
        while self.poll() is None:
            if timeout is not None and time.monotonic() - start_time > timeout:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.01)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _start_fork_server(modules, _instance):
    command, root = [sys.executable, "-m", __name__, *modules], Path(__file__).parents[2]
    server = subprocess.Popen(command, cwd=root, env=_ORIGINAL_ENVIRONMENT, stdin=PIPE, stdout=PIPE, text=True)
    atexit.register(server.communicate)
    return server


def _send_request(server_key, **request):
    with _REQUEST_LOCK:
        server = _start_fork_server(*server_key)
        print(json.dumps(request, default=str), file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())


def _serve_requests():
    """Answer requests until standard input ends. Each forked child leaves this loop to run the command."""
    for name in ("service.cli", "httpx", "httpcore", *sys.argv[1:]):
        importlib.import_module(name)
    gc.freeze()
    for request in map(json.loads, sys.stdin):
        if "poll" in request:
            exited_pid, status = os.waitpid(request["poll"], os.WNOHANG)
            print(json.dumps(os.waitstatus_to_exitcode(status) if exited_pid else None), flush=True)
        elif child_pid := os.fork():
            print(child_pid, flush=True)
        else:
            _run_command(**request)


def _run_command(arguments, env, cwd, stdout, stderr):
    for descriptor, path in enumerate((os.devnull, stdout, stderr)):
        with Path(path).open("a" if descriptor else "r") as file:
            os.dup2(file.fileno(), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    time.tzset()
    sys.argv[1:] = arguments
    sys.modules["service.cli"].main()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        _serve_requests()
