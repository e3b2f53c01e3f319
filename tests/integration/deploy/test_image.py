"""The Dockerfile's result, built without an engine."""

import contextlib
import tomllib

from tests.support.deploy.dockerfile import copy_build_context
from tests.support.deploy.local_project import WITHOUT_ENGINE
from tests.support.deploy.project import run_git
from tests.support.deploy.sandbox import build_sandbox_command, stop_sandbox
from tests.support.lan.network import NetworkNamespace
from tests.support.servers import wait_until
from tests.support.service import ROOT

pytestmark = WITHOUT_ENGINE


def test_the_build_context_excludes_secrets_and_databases(release, tmp_path):
    checkout = tmp_path / "checkout"
    run_git(tmp_path, "clone", "--quiet", release, checkout)
    private_files = [".env", "chargetwin.db", "deploy/chargetwin.env", "deploy/ca/ca.key", "twin/__pycache__/a.pyc"]
    for name in private_files:
        (checkout / name).parent.mkdir(exist_ok=True)
        (checkout / name).touch()
    context = copy_build_context(checkout, tmp_path / "context")
    assert [name for name in [*private_files, ".git"] if (context / name).exists()] == []
    assert (context / "service/api/web/static/index.html").is_file()


def test_the_image_has_this_version_with_its_extras_and_no_build_tools(image):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert image.run(*image.entrypoint, "--version") == f"chargetwin {version}\n"
    image.run("python", "-c", "import aio_pika, psycopg, psycopg_binary")
    image.run("pip", "check")
    assert "hatchling" not in image.run("pip", "list")


def test_the_default_command_serves_from_sqlite_as_an_unprivileged_user(image, tmp_path):
    command = [*image.entrypoint, *image.command]
    arguments = build_sandbox_command(image.root, command, user=image.user, directory=image.directory)
    variables, log = [f"{name}={value}" for name, value in image.environment.items()], tmp_path / "serve.log"
    with contextlib.ExitStack() as stack:
        machine = NetworkNamespace(stack)
        process = machine.start("env", "-i", *variables, *arguments, output=log)
        stack.callback(stop_sandbox, process)
        wait_until(lambda: process.poll() is not None or machine.fetch("http://127.0.0.1:8000/readyz")[0] == 200, 120)
        assert machine.fetch("http://127.0.0.1:8000/")[0] == 200, log.read_text()
    assert image.resolve_path("chargetwin.db").stat().st_uid == 10001
