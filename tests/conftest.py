"""Fixtures for tests of the running system."""

import gc
from collections import defaultdict

import pytest

from tests.support.servers import NOT_INSTALLED, Mosquitto, Postgres
from tests.support.service import MqttClient, ServiceProcess
from tests.support.webhook import receiver  # noqa: F401


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        yield broker


@pytest.fixture(scope="session")
def postgres():
    with Postgres(fsync="off", jit="off") as cluster:  # no test cuts the power
        yield cluster


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, tmp_path):
    """The URL of an empty database, of each kind in turn."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'test.db'}"
    return request.getfixturevalue("postgres").create_database()


@pytest.fixture
def launch(tmp_path):
    """Start a service: `launch(*flags, **settings)`."""
    started = []

    def launch(*arguments, ready=True, **settings):
        started.append(ServiceProcess(tmp_path, *arguments, **settings))
        return started[-1].start(ready=ready)

    yield launch
    for service in started:
        service.kill()
        assert "Traceback" not in service.log or getattr(service, "expects_traceback", False), service.log


@pytest.fixture
def serve(launch, mosquitto):
    """Start a service on the test's Mosquitto, and on SQLite unless given `db=`."""
    return lambda *arguments, **settings: launch("--broker", mosquitto.url, *arguments, **settings)


@pytest.fixture
def service(serve):
    return serve()


@pytest.fixture
def connect(request):
    """Connect a client: `connect(*topics)` to the test's Mosquitto, or to `port=`."""
    clients = []

    def connect(*topics, port=None, login=None):
        clients.append(MqttClient(port or request.getfixturevalue("mosquitto").port, *topics, login=login))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()


@pytest.fixture
def mqtt(connect):
    """A client that is subscribed to all of `twins/`."""
    return connect("twins/#")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Disable the garbage collector during collection, since nearly all imported objects stay alive."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(items):
    """Tests that share a module's fixture run in one process, so that it is set up once. xdist starts groups first."""
    for item in items:
        scopes = {definitions[-1].scope for definitions in item._fixtureinfo.name2fixturedefs.values()}
        if "module" in scopes and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


def pytest_terminal_summary(terminalreporter):
    missing_programs = defaultdict(set)
    for report in terminalreporter.stats.get("skipped", []):
        program, separator, install = report.longrepr[2].removeprefix("Skipped: ").partition(NOT_INSTALLED)
        if separator:
            missing_programs[install].add(program)
    for install, programs in missing_programs.items():
        terminalreporter.write_line(
            f"Tests that need {', '.join(sorted(programs))} were skipped. To run them: {install}"
        )
