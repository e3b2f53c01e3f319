import contextlib
import shutil

import pytest

from tests.support.deploy.dockerfile import build_image
from tests.support.deploy.local_project import WITHOUT_ENGINE, LocalProject
from tests.support.deploy.project import ON_DOCKER, Project, run_git
from tests.support.service import ROOT


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """A repository of the working tree as it is now, without what Git ignores."""
    directory = tmp_path_factory.mktemp("release")
    run_git(directory, "init", "--quiet", "--bare")
    for command in (["add", "--all"], ["commit", "--quiet", "--message=Release"]):
        run_git(ROOT, f"--git-dir={directory}", "--work-tree=.", *command)
    return directory


@pytest.fixture
def new_project(release, tmp_path_factory):
    """Make a checkout in which nothing has run yet."""
    with contextlib.ExitStack() as stack:
        yield lambda: stack.enter_context(Project(tmp_path_factory.mktemp("project"), release))


@pytest.fixture
def project(new_project):
    return new_project()


@pytest.fixture(scope="session")
def image(release, tmp_path_factory):
    """The Dockerfile's last stage, built without an engine."""
    directory = tmp_path_factory.mktemp("image")
    run_git(directory, "clone", "--quiet", release, "checkout")
    yield build_image(directory / "checkout", directory)
    shutil.rmtree(directory)


@pytest.fixture
def create_local_project(release, image, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield lambda: stack.enter_context(LocalProject(tmp_path_factory.mktemp("local"), release, image))


@pytest.fixture
def local_project(create_local_project):
    return create_local_project()


@pytest.fixture(
    scope="module", params=[pytest.param("docker", marks=ON_DOCKER), pytest.param("local", marks=WITHOUT_ENGINE)]
)
def deployment(request, release, tmp_path_factory):
    """A running deployment with both firmware dialects, for tests that only add devices of their own to it."""
    directory = tmp_path_factory.mktemp("shared")
    if request.param == "docker":
        project = Project(directory, release)
    else:
        project = LocalProject(directory, release, request.getfixturevalue("image"))
    with project:
        (project.directory / "deploy/config/chargetwin.toml").write_text('dialect = ["esphome", "tasmota"]\n')
        yield project.up()
