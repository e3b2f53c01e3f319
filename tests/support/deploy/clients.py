"""MQTT and HTTP clients for a running deployment."""

import json
import re
import time

from tests.support.scenarios.telemetry import CHARGING
from tests.support.servers import wait_until

ACCOUNTS = ("sh", "/deploy/mosquitto/accounts.sh")


def read_output(project, service, *command):
    result = project.exec(service, *command)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def read_secret(project, name):
    return read_output(project, "chargetwin", "cat", f"/secrets/{name}").strip()


def parse_login(lines):
    """Convert the output of accounts.sh into options for mosquitto_pub and mosquitto_sub."""
    fields = dict(line.split(": ") for line in lines)
    return ["-u", fields["username"], "-P", fields["password"]]


def run_accounts_script(project, *arguments):
    return read_output(project, "mosquitto", *ACCOUNTS, *arguments).splitlines()


def add_account(project, *arguments, subcommand="add"):
    account = parse_login(run_accounts_script(project, subcommand, *arguments))
    wait_until(lambda: can_connect(project, account), description="the broker to read its accounts again")
    return account


def run_mqtt_client(project, program, *options, stdin=""):
    """On the plain port, unless the options name another."""
    return project.run_on_host(program, "-h", "localhost", "-p", project.mqtt_port, *options, stdin=stdin)


def can_connect(project, account):
    return run_mqtt_client(project, "mosquitto_pub", *account, "-t", "nowhere", "-n").returncode == 0


def can_publish(project, account, topic, message=CHARGING):
    """Return True if the broker accepts the message. Only MQTT 5 reports a refusal."""
    message = message if isinstance(message, str) else json.dumps(message)
    result = run_mqtt_client(project, "mosquitto_pub", "-V", 5, "-q", 1, *account, "-t", topic, "-m", message)
    return result.returncode == 0 and not result.stderr


def send_samples(project, account, device, count, *, qos=1):
    """Publish `count` samples, one in each message, a second apart and ending now."""
    lines = "".join(json.dumps(CHARGING | {"ts": time.time() - count + index}) + "\n" for index in range(count))
    options = ["-q", qos, *account, "-t", f"chargers/{device}/telemetry", "-l"]
    result = run_mqtt_client(project, "mosquitto_pub", *options, stdin=lines)
    assert result.returncode == 0, result.stderr


def read_first_message(project, account, topic, seconds=30):
    return run_mqtt_client(project, "mosquitto_sub", *account, "-t", topic, "-C", 1, "-W", seconds).stdout.strip()


def send_http_request(project, path, token="", *options, port=None):
    """The status, and the body of a success. The options are wget's."""
    url = f"http://127.0.0.1:{port or project.http_port}{path}"
    result = project.run_on_host(
        "wget", "-qSO-", "-Y", "off", "--header", f"Authorization: Bearer {token}", *options, url
    )
    status = re.search(r"HTTP/1\.1 (\d+)", result.stderr)
    assert status, result.stderr
    return int(status[1]), result.stdout


def get_api(project, path):
    """A route under /api/v1, or None if it is not found."""
    status, body = send_http_request(project, f"/api/v1{path}", read_secret(project, "token"))
    assert status in (200, 404)
    return json.loads(body) if status == 200 else None


def wait_for_samples(project, count):
    wait_until(lambda: get_api(project, "/fleet")["samples"] == count, 120, f"{count} samples")


def get_open_file_limits(project, service, process):
    """The server's limit on open files, and the most that it could have."""
    [limit] = re.findall(r"Max open files +(\d+)", project.read_process_status(service, process))
    return int(limit), int(project.run_compose("exec", service, "sh", "-c", "ulimit -Hn"))
