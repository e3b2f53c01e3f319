"""The deployment's broker through restarts and changes of configuration, without an engine."""

from tests.support.deploy.clients import (
    ACCOUNTS,
    add_account,
    can_connect,
    can_publish,
    get_api,
    parse_login,
    read_first_message,
    run_accounts_script,
    send_samples,
    wait_for_samples,
)
from tests.support.deploy.local_project import WITHOUT_ENGINE
from tests.support.deploy.manual import run_host_commands
from tests.support.servers import wait_until

pytestmark = WITHOUT_ENGINE


def write_prefixes(project, **prefixes):
    lines = [f"CHARGETWIN_{name.upper()}={value}\n" for name, value in prefixes.items()]
    (project.directory / "deploy/prefixes.env").write_text("".join(lines))


def test_a_queue_survives_a_broker_restart_and_a_new_account(local_project):
    project = local_project.up()
    shed = add_account(project, "shed")
    project.stop("chargetwin")
    send_samples(project, shed, "shed", 3000)
    project.restart("mosquitto")
    added = project.exec("mosquitto", *ACCOUNTS, "add", "porch")  # a reload now would drop the queued messages
    assert (added.returncode, "docker compose restart mosquitto" in added.stderr) == (1, True)
    assert can_publish(project, shed, "chargers/shed/telemetry")
    project.restart("mosquitto")
    send_samples(project, parse_login(added.stdout.splitlines()), "porch", 20, qos=0)
    project.start("chargetwin")
    wait_for_samples(project, 3021)


def test_exported_accounts_work_in_another_installation_with_another_prefix(create_local_project):
    source, target = create_local_project().up(), create_local_project()
    shed = add_account(source, "shed")
    archive = source.exec("mosquitto", *ACCOUNTS, "export").stdout.encode()
    write_prefixes(target, prefix="lab")
    assert target.up().exec("mosquitto", *ACCOUNTS, "import", stdin=archive[:700]).returncode == 2
    assert run_accounts_script(target, "list") == ["@reader", "@service"]
    assert target.exec("mosquitto", *ACCOUNTS, "import", stdin=archive).returncode == 0
    assert run_accounts_script(target, "list") == ["@reader", "@service", "shed"]
    wait_until(lambda: can_publish(target, shed, "lab/shed/telemetry"))
    target.restart("chargetwin")  # the import has not replaced the password of @service
    wait_for_samples(target, 1)


def test_tls_accepts_passwords_and_then_only_client_certificates(local_project):
    project, topic = local_project.up(), "chargers/shed/telemetry"
    shed, tls = add_account(project, "shed"), ["-p", project.tls_port, "--cafile", "deploy/ca/ca.crt"]
    run_host_commands("TLS", "reference/compose", project.directory)
    project.restart("mosquitto")
    assert can_publish(project, tls + shed, topic)
    assert not can_connect(project, tls)

    run_host_commands("Client certificates", "reference/compose", project.directory)
    project.restart("mosquitto")
    certificate = [*tls, "--cert", "deploy/ca/shed.crt", "--key", "deploy/ca/shed.key"]
    assert can_publish(project, certificate, topic)
    assert not can_publish(project, certificate, "chargers/other/telemetry")
    assert not can_publish(project, tls + shed, topic)
    wait_for_samples(project, 2)
    run_accounts_script(project, "remove", "shed")
    wait_until(lambda: not can_connect(project, shed))
    assert not can_publish(project, certificate, topic)


def test_existing_accounts_follow_a_change_of_every_prefix(local_project):
    project = local_project.up()
    shed, reader = (
        add_account(project, "shed"),
        add_account(project, "home", "--home-assistant", subcommand="add-reader"),
    )
    write_prefixes(project, prefix="/lab/cell bank/", twin_prefix="état", home_assistant_prefix="ha")
    (project.directory / "deploy/config/chargetwin.toml").write_text("home_assistant = true\n")
    assert can_publish(project.up(), shed, "lab/cell bank/shed/telemetry")
    wait_for_samples(project, 1)
    assert read_first_message(project, reader, "état/shed/state")
    assert read_first_message(project, reader, "ha/device/+/config")
    assert can_publish(project, reader, "ha/status", "online")
    for topic in ("lab/cell bank/other/telemetry", "état/shed/state"):
        assert not can_publish(project, shed, topic)
    for node in ("lab", "ha"):
        assert "belongs to others" in project.exec("mosquitto", *ACCOUNTS, "add", node, "--esphome").stderr

    def is_listed_as_near_miss():
        assert can_publish(project, shed, "chargers/shed/telemetry")
        return "chargers/shed/telemetry" in str(get_api(project, "/heard"))

    wait_until(is_listed_as_near_miss)


def test_the_service_refuses_a_prefix_that_the_broker_does_not_have(local_project):
    (local_project.directory / "deploy/config/chargetwin.toml").write_text('prefix = "lab"\n')
    assert local_project.load_config().exec("secrets").returncode == 0
    result = local_project.exec("chargetwin")
    assert result.returncode == 2
    assert "Set CHARGETWIN_PREFIX=lab in deploy/prefixes.env" in result.stderr


def test_an_invalid_or_conflicting_prefix_is_refused(local_project):
    add_account(local_project.up(), "hive", "--esphome")
    for prefixes, expected_error in [
        ({"prefix": "lab/+"}, "CHARGETWIN_PREFIX must be a topic without"),
        ({"twin_prefix": "//"}, "CHARGETWIN_TWIN_PREFIX must have at least one topic level"),
        ({"prefix": "lab", "twin_prefix": "chargers"}, "cannot be chargers"),
        ({"twin_prefix": "hive/twins"}, "ESPHome account hive"),
    ]:
        write_prefixes(local_project, **prefixes)
        result = local_project.load_config().exec("secrets")
        assert (result.returncode, expected_error in result.stderr) == (2, True), result.stderr


def test_the_demo_account_exists_only_while_the_demo_runs(local_project):
    write_prefixes(local_project, prefix="lab")
    project = local_project.up(DEMO="1")
    wait_until(lambda: get_api(project, "/fleet")["samples"], 180)
    demo = ["-u", "@demo", "-P", project.exec("demo", "cat", "/secrets/broker_password").stdout.strip()]
    assert can_connect(project, demo)
    assert not can_connect(project.up(), demo)
    assert run_accounts_script(project, "list") == ["@reader", "@service"]
