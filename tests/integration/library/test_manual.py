"""The examples of docs/reference/python.md, and the client, against one running service."""

import doctest
from datetime import UTC, datetime, timedelta

import pytest

import chargetwin
from tests.support.servers import find_free_port
from tests.support.service import ROOT, ServiceProcess


@pytest.fixture(scope="module")
def shared_service(tmp_path_factory):
    service = ServiceProcess(
        tmp_path_factory.mktemp("service"), embedded_broker=f"127.0.0.1:{find_free_port()}", retention_days=0
    )
    try:
        import_result = service.start().run_cli("import", ROOT / "examples/charge.csv", "--device", "shed")
        assert import_result.returncode == 0, import_result.stderr
        yield service
    finally:
        service.kill()


def test_documented_examples_pass(shared_service, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("CHARGETWIN_URL", shared_service.url)
    failure_count, example_count = doctest.testfile(
        str(ROOT / "docs/reference/python.md"), module_relative=False, encoding="utf-8"
    )
    assert example_count > 20
    assert not failure_count


def test_client_accepts_datetimes_timedeltas_and_iterables(shared_service):
    client = chargetwin.Client(shared_service.url)
    assert (client.fleet().samples, client.device("shed").phase) == (200, "done")
    first_sample, second_sample = client.samples("shed", since=datetime(2026, 6, 1, 13, tzinfo=UTC), limit=2)
    assert (first_sample.ts.hour, second_sample.ts - first_sample.ts) == (13, timedelta(minutes=1))
    assert client.samples("shed", since=timedelta(hours=1)) == []
    assert client.events("shed", type={"cycle_finished"}) == client.cycles("shed") != []
    assert client.devices(limit=0) == client.devices("barn") == []
    shelved_alert = client.shelve(client.alerts()[0].id, timedelta(hours=8))
    assert timedelta(hours=7) < shelved_alert.shelved_until - datetime.now(UTC) <= timedelta(hours=8)


def test_client_errors_name_the_cause(shared_service):
    with pytest.raises(chargetwin.InputError, match="barn"):
        chargetwin.Client(shared_service.url).device("barn")
    with pytest.raises(chargetwin.ServiceDownError, match="No service answers"):
        chargetwin.Client(f"127.0.0.1:{find_free_port()}").fleet()
