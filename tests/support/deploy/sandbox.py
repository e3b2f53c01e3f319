"""Runs a command on a root directory of its own, with this machine's programs in place of a base image's."""

import os
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support.servers import IS_ROOT, find_program, skip_missing_program

_SYSTEM_DIRECTORIES = ["/usr", "/bin", "/sbin", "/lib", "/lib64"]
_ACCOUNT_FILE_PREFIXES = ("passwd", "group", "shadow", "gshadow", "subuid", "subgid", ".pwd")
_BASE_PATH = "/base/bin:/usr/sbin:/usr/bin"


def create_base_root(root):
    """Create a root directory whose only accounts are root and mosquitto, and whose `python` is the tests'."""
    if not IS_ROOT:
        skip_missing_program("The right to make mount namespaces", "run as root")
    for name in ("etc", "opt", "tmp", "base/bin"):
        (root / name).mkdir(parents=True)
    root.chmod(0o755)
    (root / "tmp").chmod(0o1777)
    (root / "etc/passwd").write_text("root:x:0:0::/root:/bin/sh\nmosquitto:x:1883:1883::/:/bin/false\n")
    (root / "etc/group").write_text("root:x:0:\nmosquitto:x:1883:\n")
    (root / "base/bin/python").symlink_to(Path(sys.executable).resolve())
    return root


def add_busybox(root):
    """Put BusyBox's shell and tools first on the PATH, as in an Alpine image."""
    subprocess.run([find_program("busybox"), "--install", "-s", root / "base/bin"], check=True)
    return root


def build_sandbox_command(root, command, *, mounts=(), user=None, directory="/", read_only=False):
    """Return the arguments that run `command` under `root`. `mounts` holds (source, target, is_read_only) tuples."""
    host_paths = [*_SYSTEM_DIRECTORIES, sys.base_prefix, *Path("/opt").glob("*"), Path.home() / ".config/pip"]
    host_paths += [path for path in Path("/etc").iterdir() if not path.name.startswith(_ACCOUNT_FILE_PREFIXES)]
    arguments = [find_program("bwrap"), "--die-with-parent", "--bind", root, "/", "--dev", "/dev", "--proc", "/proc"]
    for path in host_paths:
        if not str(path).endswith("/chargetwin"):  # an installation on this machine must not replace the image's
            arguments += ["--perms", "0755", "--dir", Path(path).parent, "--ro-bind-try", path, path]
    for source, target, is_read_only in mounts:
        arguments += ["--perms", "0755", "--dir", Path(target).parent]
        arguments += ["--ro-bind" if is_read_only else "--bind", source, target]
    arguments += ["--dir", directory, "--chdir", directory]
    if read_only:
        arguments += ["--remount-ro", "/"]
    if user:
        uid, gid = user.split(":")
        command = [find_program("setpriv"), f"--reuid={uid}", f"--regid={gid}", "--clear-groups", *command]
    return list(map(str, [*arguments, *command]))


def stop_sandbox(process):
    """Send SIGTERM to the sandboxed command. bwrap forwards no signal, and a command that changed uid outlives it."""
    if process.poll() is None:
        for child in psutil.Process(process.pid).children():
            child.terminate()
    process.wait(60)


def get_base_environment():
    return {"PATH": _BASE_PATH, "LANG": "C.UTF-8"}


def get_pip_environment():
    """Return the variables with which pip finds this machine's package index."""
    return {
        name: value
        for name, value in os.environ.items()
        if name == "HOME" or name.startswith("PIP_") or name.lower().endswith("_proxy")
    }
