"""Authentication and access rules of a running deployment, on a Docker engine and without one."""

import json
import re

import pytest

from tests.support.deploy.clients import (
    ACCOUNTS,
    add_account,
    can_connect,
    can_publish,
    get_api,
    parse_login,
    read_first_message,
    read_secret,
    run_accounts_script,
    run_mqtt_client,
    send_http_request,
)
from tests.support.deploy.manual import read_documented_commands, run_documented_commands
from tests.support.deploy.project import ON_DOCKER
from tests.support.scenarios.telemetry import CHARGING
from tests.support.servers import wait_until

ONLY_ON_DOCKER = pytest.mark.parametrize("deployment", [pytest.param("docker", marks=ON_DOCKER)], indirect=True)


def test_the_broker_refuses_anonymous_clients_and_wrong_passwords(deployment):
    for account in ([], ["-u", "@service"], ["-u", "@service", "-P", "wrong"]):
        assert "not authorised" in run_mqtt_client(deployment, "mosquitto_pub", *account, "-t", "a", "-n").stderr


@ONLY_ON_DOCKER
def test_one_command_adds_a_device_and_the_operator_can_see_it(deployment):
    output_lines = run_documented_commands("Add a device", deployment)
    wait_until(lambda: can_publish(deployment, parse_login(output_lines), "chargers/shed/telemetry"))
    wait_until(lambda: get_api(deployment, "/devices/shed"))
    devices, subscriber_output, sql_output = (
        deployment.check_output("sh", "-c", line) for line in read_documented_commands("Inspect the deployment")
    )
    assert "shed" in devices
    assert subscriber_output.startswith("twins/")
    assert "(1 row)" in sql_output
    assert "shed" in run_accounts_script(deployment, "list")


@ONLY_ON_DOCKER
def test_the_manual_leads_to_a_first_alert(deployment):
    run_documented_commands("Raise a test alert", deployment)
    *_, query_command = read_documented_commands("Raise a test alert")
    wait_until(
        lambda: re.search("trial.*battery_overvoltage", deployment.check_output("sh", "-c", query_command)),
        60,
        "the alert",
    )


@pytest.mark.parametrize("device", ["porch", "a4:cf:12:00:00:01", "-.-"])
def test_a_device_publishes_under_its_own_id_and_nowhere_else(deployment, device):
    account = add_account(deployment, device)
    assert can_publish(deployment, account, f"chargers/{device}/telemetry")
    assert can_publish(deployment, account, f"chargers/{device}/status", "online")
    assert can_publish(deployment, account, f"chargers/{device}/board", {"r_prog": 1200})
    for topic in ("chargers/other/telemetry", f"twins/{device}/state", "twins/status", f"{device}/status"):
        assert not can_publish(deployment, account, topic)
    wait_until(lambda: device in [device_state["id"] for device_state in get_api(deployment, "/devices")["items"]])
    assert not get_api(deployment, "/devices/other")


def test_a_device_reads_nothing_and_a_reader_writes_nothing(deployment):
    device, reader = add_account(deployment, "attic"), add_account(deployment, "dashboard", subcommand="add-reader")
    assert can_publish(deployment, device, "chargers/attic/telemetry")
    assert json.loads(read_first_message(deployment, reader, "twins/attic/state"))["id"] == "attic"
    assert read_first_message(deployment, device, "#", seconds=2) == ""
    for topic in ("chargers/attic/telemetry", "twins/attic/state", "homeassistant/status"):
        assert not can_publish(deployment, reader, topic)


def test_the_home_assistant_account_may_publish_its_status(deployment):
    account = add_account(deployment, "home", "--home-assistant", subcommand="add-reader")
    assert can_publish(deployment, account, "homeassistant/status", "online")
    assert not can_publish(deployment, account, "homeassistant/device/x/config")


def test_a_new_password_or_a_removal_revokes_the_old_password(deployment):
    old, new = add_account(deployment, "cellar"), add_account(deployment, "cellar")
    assert not can_connect(deployment, old)
    run_accounts_script(deployment, "remove", "cellar")
    wait_until(lambda: not can_connect(deployment, new))


def test_esphome_and_tasmota_accounts_publish_only_under_their_own_names(deployment):
    esphome, tasmota = add_account(deployment, "hive", "--esphome"), add_account(deployment, "pump", "--tasmota")
    assert can_publish(deployment, esphome, "hive/status", "online")
    assert can_publish(deployment, esphome, "hive/sensor/v_bat/state", "3.8")
    assert can_publish(deployment, tasmota, "tele/pump/LWT", "Online")
    assert can_publish(deployment, tasmota, "tele/pump/SENSOR", {"Charger": CHARGING})
    for device in ("hive", "pump"):
        wait_until(lambda device=device: (get_api(deployment, f"/devices/{device}") or {}).get("ts"))
    assert not can_publish(deployment, esphome, "pump/sensor/v_bat/state", "3.8")
    assert not can_publish(deployment, tasmota, "tele/hive/SENSOR")


def test_a_gateway_gets_the_topics_that_it_is_given(deployment):
    account = add_account(deployment, "gateway", "--topic", "application/+/device/+/event/up")
    assert can_publish(deployment, account, "application/1/device/2/event/up")
    assert not can_publish(deployment, account, "application/1/device/2/command/down")


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["add", "+"], "letters, digits"),
        (["add", "a\ntopic write #"], "letters, digits"),
        (["add", "@service"], "letters, digits"),
        (["add", "a" * 65], "at most 64"),
        (["add", "twins", "--esphome"], "belongs to others"),
        (["add", "a", "--topic", "#"], "other than twins"),
        (["add", "a", "--topic", "twins/a"], "other than twins"),
        (["add", "a", "--topic", "a/#/b"], "only as the last"),
        (["add", "a", "--topic", "a\ntopic write #"], "printable"),
        (["add", "a", "--topic"], "other than twins"),
        (["add-reader", "service"], "own accounts"),
        (["add-reader", "demo"], "own accounts"),
        (["remove", "@service"], "own accounts"),
        (["remove", "nobody"], "no account"),
        (["import"], "not a whole export"),
        ([], "Usage"),
    ],
)
def test_a_bad_account_is_refused_with_its_reason(deployment, arguments, reason):
    before = run_accounts_script(deployment, "list")
    result = deployment.exec("mosquitto", *ACCOUNTS, *arguments)
    assert result.returncode == 2
    assert reason in result.stderr
    assert run_accounts_script(deployment, "list") == before


def test_http_needs_a_generated_token(deployment):
    token, read_token = read_secret(deployment, "token"), read_secret(deployment, "read_token")
    assert [
        send_http_request(deployment, "/api/v1/fleet", bearer)[0] for bearer in ("", "wrong", read_token, token)
    ] == [
        401,
        401,
        200,
        200,
    ]
    assert send_http_request(deployment, "/api/v1/alerts/1/ack", read_token, "--post-data={}")[0] == 403


def test_the_image_holds_the_page_and_its_files(deployment):
    for path in ("/", "/docs", "/static/js/chart.js"):
        assert send_http_request(deployment, path, read_secret(deployment, "token"))[0] == 200


@ONLY_ON_DOCKER
@pytest.mark.parametrize(("server", "uid"), [("mosquitto", "1883"), ("postgres", "70"), ("chargetwin", "10001")])
def test_no_server_runs_as_root_or_can_become_it(deployment, server, uid):
    status = deployment.read_process_status(server, server)
    assert set(re.findall(r"Uid:\t\d+\t(\d+)", status)) == {uid}
    assert set(re.findall(r"NoNewPrivs:\t(\d)", status)) == {"1"}
