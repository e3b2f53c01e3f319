"""Read and run the manual's command blocks, so that the tests use exactly the documented commands."""

import re
import subprocess

from tests.support.service import ROOT


def read_documented_commands(heading, page="deploy"):
    """Return the lines of the only `sh` block under the level 2 `heading` of docs/`page`.md."""
    sections = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8").split("\n## ")
    [section] = [text for text in sections if text.startswith(f"{heading}\n")]
    [code_block] = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    return code_block.replace("\\\n", "").splitlines()


def run_shell_command(command, directory):
    """Run `command` in `directory`, assert that its exit status is 0, and return its standard output."""
    result = subprocess.run(command, shell=True, cwd=directory, capture_output=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def run_host_commands(heading, page, directory):
    """Run the commands under `heading` in `directory`, except those that call docker."""
    for command in read_documented_commands(heading, page):
        if not command.startswith("docker"):
            run_shell_command(command, directory)


def run_documented_commands(heading, project, page="deploy"):
    """Run the commands under `heading` in one shell of `project`, and return the lines of their standard output."""
    return project.check_output("sh", "-ec", "\n".join(read_documented_commands(heading, page))).splitlines()
