import pytest
import typer
from typer.testing import CliRunner

from service.cli.explain import explain_message

TELEMETRY_TOPIC = "chargers/shed/telemetry"


def run_explain(*arguments, stdin=None):
    app = typer.Typer()
    app.command()(explain_message)
    result = CliRunner().invoke(app, arguments, input=stdin, catch_exceptions=False)
    return result.exit_code, " ".join(result.output.split())


@pytest.mark.parametrize(
    ("arguments", "expected_exit_code", "expected_text"),
    [
        (
            (TELEMETRY_TOPIC, '{"ts": 1780315200, "chrg": 0}'),
            0,
            "device shed sample 2026-06-01T12:00:00Z chrg asserted",
        ),
        ((TELEMETRY_TOPIC, '{"v_bat": 3.9}'), 0, "by the receiver's clock"),
        ((TELEMETRY_TOPIC, '{"v_bat": 3912}'), 0, "millivolts or raw counts. Send volts, or set v_bat_gain"),
        ((TELEMETRY_TOPIC, '{"i_bat": -450}'), 0, "milliamps"),
        ((TELEMETRY_TOPIC, '{"v_bat": 3.9, "stby": 1}'), 0, "'stby' is ignored; did you mean 'stdby'?"),
        ((TELEMETRY_TOPIC, '{"v_bat": 3.9, "chrg": 7}'), 1, "v_bat 3.9 V refused chrg must be"),
        ((TELEMETRY_TOPIC, '{"v_bat": 3.9}', "--retained"), 1, "replay"),
        ((TELEMETRY_TOPIC, '{"v_bat": 3.9, "timestamp": 1}'), 0, "'timestamp' is ignored; did you mean 'ts'?"),
        ((TELEMETRY_TOPIC, '{"v_bat": 3.9,}\0junk'), 1, "not JSON: "),
        (("chargers/shed/board", '{"rProg": 1200, "suply": "usb"}'), 0, "r_prog = 1200.0 warning The key 'suply'"),
        (("chargers/shed/board", '{"chip": "tp9999"}'), 1, "refused Unknown chip"),
        ((TELEMETRY_TOPIC, ""), 1, "payload is empty"),
        ((TELEMETRY_TOPIC, '[{"n": "v_bat", "v": 3.9}]'), 1, "--dialect senml would read it"),
        (("chargers/shed/board", '{"name": "[red]\\u001b[2J"}'), 0, 'name = "[red]\\u001b[2J"'),
        (("chargers/shed", "{}"), 1, "subscribes to chargers/+/telemetry"),
        (("shed/sensor/v_bat/state", "3.9"), 1, "--dialect esphome would read it"),
        (("shed/sensor/v_bat/state", "3.9", "--dialect", "esphome"), 0, "one sample v_bat 3.9 V"),
        (("shed/sensor/volts/state", "3.9", "--dialect", "esphome"), 1, "give its path in a [[mapping]]"),
        (("--dialect", "esphome", "--", "shed/sensor/i_bat/state", "-0.5"), 0, "i_bat -0.5 A"),
        (("shed/status", "offline", "--dialect", "esphome"), 0, "offline, if the device is already known"),
    ],
)
def test_explain_describes_the_decoding_or_the_rejection(arguments, expected_exit_code, expected_text):
    exit_code, output = run_explain(*arguments)
    assert expected_text in output
    assert exit_code == expected_exit_code


def test_explain_uses_config_mappings_and_reads_stdin(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text('[[mapping]]\ntopic = "a/{device}"\nfields.v_bat = { path = "mv", scale = 0.001 }')
    exit_code, output = run_explain("a/shed", "-", "--config", str(config), stdin=b'{"mv": 3912}\0')
    assert exit_code == 0
    assert output.startswith("fits a/{device} (mapping 1)")
    assert output.endswith("v_bat 3.912 V")


@pytest.mark.parametrize("reading", ['{"v_temp": 12}', '{"v_bat": 8.2}', '{"t_bat": 900}'])
def test_possible_fault_value_gets_no_unit_warning(reading):
    assert "millivolts" not in run_explain(TELEMETRY_TOPIC, reading)[1]
