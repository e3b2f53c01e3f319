"""An empty, unknown or repeated filter is an error on every route, command and library call."""

import inspect
import re
import subprocess

import pytest
import typer.main
from sqlalchemy import insert

import chargetwin
from schemas.errors import InputError
from service.cli import app
from service.runtime.settings import load_settings
from service.store.database import Database
from service.store.migrate import open_database
from service.store.queries.name_lookup import NotFoundError, require_names
from service.store.tables import device_tags
from tests.support.scenarios.telemetry import REVERSED, Charger, wait_for_alert
from tests.support.servers import Mosquitto, wait_until
from tests.support.service import COMMAND, MqttClient, ServiceProcess, build_environment

# For each filter: a misspelt value, and the suggestion that it must get.
TYPOS_BY_FILTER = {
    "device": ("shed-l", "shed-1"),
    "tag": ("acne", "Acme"),
    "site": ("north barn", "North Barn"),
    "chip": ("tp4O56", "tp4056"),
    "fault": ("input_lots", "input_lost"),
    "phase": ("idel", "idle"),
    "severity": ("warnign", "warning"),
    "state": ("activ", "active"),
    "verdict": ("fixd", "fixed"),
    "type": ("alert_rasied", "alert_raised"),
    "kind": ("near_mis", "near_miss"),
    "sort": ("nmae", "name"),
    "order": ("dsc", "desc"),
    "format": ("jsno", "json"),
}
COMMA_SEPARATED_FILTERS = TYPOS_BY_FILTER.keys() - {"tag", "site", "kind", "sort", "order", "format"}
BODIES_BY_PATH = {"/api/v1/boards": {"name": "changed"}, "/api/v1/alerts/shelve": {"until": "1h"}}
CLI = typer.main.get_command(app)
REQUIRED_ARGUMENTS = {
    "export": ["samples"],
    "shelve": ["--until", "1h"],
    "maintenance": ["--until", "1h"],
    "board": ["--set", "name=changed"],
    "measured": ["4.1"],
}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A service with two customers' devices, each with an alert. Tests must not modify them."""
    directory = tmp_path_factory.mktemp("filters")
    with Mosquitto(directory / "mosquitto") as broker:
        service = ServiceProcess(directory, "--broker", broker.url).start()
        mqtt = MqttClient(broker.port, "twins/+/state")
        try:
            service.broker_url = broker.url
            for device, tag, site in (("shed-1", "Acme", "North Barn"), ("mast", "Globex", "Quay, east")):
                Charger(mqtt, device, tags=[tag], site=site).send(REVERSED)
                wait_for_alert(service, device)
                wait_until(lambda device=device: mqtt.get_payloads(f"twins/{device}/state"))
            yield service
            assert not any(alert["acknowledged"] or alert["shelved_until"] for alert in service.get_items("/alerts"))
            assert [state["board"].get("name") for state in service.get_items("/devices")] == [None, None]
        finally:
            mqtt.close()
            service.kill()


@pytest.fixture(scope="module")
def operations(fleet):
    """(method, path template, schemas of the query parameters by name) for each operation of the API."""
    api_operations = [
        (
            method,
            path,
            {
                parameter["name"]: parameter["schema"]
                for parameter in operation.get("parameters", [])
                if parameter["in"] == "query"
            },
        )
        for path, methods in fleet.http.get("/openapi.json").json()["paths"].items()
        for method, operation in methods.items()
        if path.startswith("/api/")
    ]
    assert len(api_operations) > 40
    return api_operations


def get_error(service, method, path, query=None):
    """Return the `detail` of a request that must fail. The body of a stream that wrongly opens is not read."""
    url = re.sub(r"\{\w+\}", "1", path.replace("{device}", "shed-1"))
    with service.http.stream(method, url, params=query, json=BODIES_BY_PATH.get(path, {})) as response:
        assert response.status_code in (400, 404, 405), (method, path, query)
        response.read()
        return response.json()["detail"]


def run_command(*arguments):
    """Run a command in this process, since the tests run hundreds of command lines."""
    CLI.main(list(arguments), standalone_mode=False)


def test_every_route_rejects_unknown_empty_and_repeated_parameters(fleet, operations):
    for method, path, schemas in operations:
        assert "Unknown parameter 'customer'" in get_error(fleet, method, path, {"customer": "acme"})
        for name, schema in schemas.items():
            assert f"did you mean {name!r}?" in get_error(fleet, method, path, {f"{name}s": "x"})
            for values in ([""], [" "], ["x", ""]):
                assert f"`{name}` is empty" in get_error(fleet, method, path, {name: values})
            if "'array'" not in str(schema):
                assert f"`{name}` takes one value" in get_error(fleet, method, path, {name: ["1", "2"]})


def test_every_route_rejects_unknown_values_and_suggests_the_nearest(fleet, operations):
    tested_names = set()
    for method, path, schemas in operations:
        for name in schemas.keys() & TYPOS_BY_FILTER.keys():
            tested_names.add(name)
            typo, expected = TYPOS_BY_FILTER[name]
            assert f"did you mean {expected!r}?" in get_error(fleet, method, path, {name: typo})
            if name in COMMA_SEPARATED_FILTERS:
                assert f"did you mean {expected!r}?" in get_error(fleet, method, path, {name: f"{expected},{typo}"})
                for value in (",", f"{expected},", f"{expected}, ,{expected}"):
                    assert "has an empty item" in get_error(fleet, method, path, {name: value})
        if "id" in schemas:
            assert get_error(fleet, method, path, {"id": [1, 99]}) == "There is no alert 99."
        assert {name for name, schema in schemas.items() if "'array'" in str(schema)} <= {*TYPOS_BY_FILTER, "id"}
    assert tested_names == TYPOS_BY_FILTER.keys()


def test_every_route_rejects_an_empty_id(fleet, operations):
    for method, path, _ in operations:
        if "{" in path:
            assert re.search(
                "empty segment|Not Found|Not Allowed", get_error(fleet, method, re.sub(r"\{\w+\}", "", path))
            )


def test_valid_filters_that_match_nothing_are_not_errors(fleet):
    assert fleet.get_items("/devices", tag="Acme", site="Quay, east") == []
    assert fleet.get_items("/devices", chip="tp4100") == fleet.get_items("/devices", q="nobody") == []
    assert [state["id"] for state in fleet.get_items("/devices", site="Quay, east")] == ["mast"]
    assert get_error(fleet, "get", "/api/v1/visits", {"tag": "_" * 30_000}).startswith("No device has the tag")
    assert [fleet.get_status(f"{path}?cache=1") for path in ("/", "/healthz", "/readyz", "/metrics")] == [200] * 4


def test_every_command_rejects_empty_and_repeated_values():
    for name, command in CLI.commands.items():
        arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
        for index, argument in enumerate(arguments):
            if argument.name != "payload":
                with pytest.raises(InputError, match=f"{argument.name.upper()} is empty"):
                    run_command(name, *["1"] * index, "", *["1"] * (len(arguments) - index - 1))
        for option in command.params:
            if option in arguments or option.is_flag or option.name in ("note", "token"):
                continue
            flag = option.opts[0]
            for value in ("", " "):
                with pytest.raises(InputError, match=f"{flag} is empty"):
                    run_command(name, *["1"] * len(arguments), flag, value)
            if flag in ("--search", "--since", "--until", "--state", "--verdict"):
                with pytest.raises(InputError, match=f"{flag} can be given once"):
                    run_command(name, *["1"] * len(arguments), flag, "1", flag, "2")
    with pytest.raises(InputError, match="--online/--offline can be given once"):
        run_command("devices", "--online", "--offline")


def test_every_filter_flag_rejects_an_unknown_value(fleet, capsys):
    flag_count = 0
    for name, command in CLI.commands.items():
        options = {parameter.name: parameter for parameter in command.params}
        if "url" not in options or name == "import":  # `import --device` may name a new device
            continue
        for flag in options.keys() & TYPOS_BY_FILTER.keys() - {"format"}:
            flag_count += 1
            typo, expected = TYPOS_BY_FILTER[flag]
            arguments = [f"--{flag}", typo] if options[flag].param_type_name == "option" else [typo]
            with pytest.raises(InputError, match=f"did you mean {expected!r}"):
                run_command(name, *arguments, *REQUIRED_ARGUMENTS.get(name, []), "--url", fleet.url)
    assert flag_count > 40
    assert capsys.readouterr().out == ""


def test_commands_exit_with_the_error_and_no_data(fleet):
    for arguments, expected in [
        (["export", "samples", "--site", ""], "The value of --site is empty."),
        (["visits", "--tag", "zzz"], "No device has the tag 'zzz'."),
        (["watch", "--device", "mast,", "--broker", fleet.broker_url], "The device id '' must be"),
        (["watch", "--device", "mast,shed-l", "--broker", fleet.broker_url], "did you mean 'shed-1'?"),
    ]:
        result = fleet.run_cli(*arguments)
        assert (result.returncode, result.stdout) == (2, ""), arguments
        assert expected in result.stderr


def test_stream_sends_only_the_requested_devices(fleet):
    headers = {"Last-Event-ID": "0"}
    with fleet.http.stream("GET", "/api/v1/stream", params={"device": "mast"}, headers=headers) as response:
        first_event = next(line for line in response.iter_lines() if line.startswith("data:"))
    assert '"device":"mast"' in first_event  # shed-1 has the earlier events


def test_library_rejects_empty_and_unknown_filters(fleet):
    client = chargetwin.Client(fleet.url)
    for method, arguments in ((client.devices, []), (client.alerts, []), (client.events, ["mast"])):
        for name in inspect.signature(method).parameters.keys() - {"limit", *["device"] * len(arguments)}:
            for value in ("", " ", [], (), set(), iter([]), [""]):
                with pytest.raises(chargetwin.InputError, match="empty"):
                    method(*arguments, **{name: value})
            if name in TYPOS_BY_FILTER:
                with pytest.raises(chargetwin.InputError, match=f"did you mean {TYPOS_BY_FILTER[name][1]!r}"):
                    method(*arguments, **{name: TYPOS_BY_FILTER[name][0]})
    with pytest.raises(chargetwin.InputError, match="device id ''"):
        client.device("")
    assert [state.id for state in client.devices(site="North Barn")] == ["shed-1"]
    assert [alert.device for alert in client.alerts(site=["Quay, east"])] == ["mast"]


@pytest.mark.parametrize("route_filter", [{"tags": []}, {"tags": ["barn", " "]}, {"faults": []}])
def test_notification_route_rejects_an_empty_filter(route_filter):
    with pytest.raises(InputError, match=f"`{next(iter(route_filter))}` of notify route 2 is empty"):
        load_settings(notify=[{"url": "json://127.0.0.1/a"}, {"url": "json://127.0.0.1/b", **route_filter}])


async def test_suggestion_finds_a_typo_in_either_half_among_many_names(db):
    database = Database(db)
    try:
        await open_database(database)
        rows = [{"device": "a", "tag": f"customer-{index:04}-lot"} for index in range(2000)]
        await database.write(lambda connection: connection.execute(insert(device_tags), rows))
        await database.read(require_names, "tag", ["customer-0000-lot", "customer-1999-lot"])
        for typo in ("xustomer-1234-lot", "customer-1234-lto", "CUSTOMER-1234-LOT"):
            with pytest.raises(NotFoundError, match="did you mean 'customer-1234-lot'"):
                await database.read(require_names, "tag", [typo])
    finally:
        database.close()


def test_watch_on_the_broker_starts_for_existing_devices(fleet):
    command = [*COMMAND, "watch", "--broker", fleet.broker_url, "--device", "mast,shed-1", "--device", "mast"]
    with subprocess.Popen(command, env=build_environment(), stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline().startswith("Watching")
        finally:
            process.kill()
