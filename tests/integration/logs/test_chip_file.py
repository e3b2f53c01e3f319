"""`chargetwin replay --chip-file` with a user-defined chip profile."""

import json
import subprocess
import sys

USER_PROFILE = """
name = "My4056"
like = "tp4056"
input_cutoff_v = 6.5
"""


def test_chip_file_changes_the_diagnosis(tmp_path):
    (tmp_path / "chip.toml").write_text(USER_PROFILE)
    rows = [f"{1_780_000_000 + 60 * minute},3.7,0,1,1,7.0" for minute in range(10)]
    (tmp_path / "log.csv").write_text("\n".join(["ts,v_bat,v_prog,chrg,stdby,v_cc", *rows]))
    command = [sys.executable, "-m", "chargetwin", "replay", tmp_path / "log.csv", "--json"]
    command += ["--chip-file", tmp_path / "chip.toml", "--chip", "my4056"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    (alert,) = [event for event in map(json.loads, output.splitlines()) if "fault" in event]
    assert alert["fault"] == "input_overvoltage"
    assert "MY4056 cuts off at about 6.5 V" in alert["message"]
