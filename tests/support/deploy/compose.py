"""Reads the compose files through Docker Compose, which needs no engine for that."""

import json
import os
import shlex
import shutil
import subprocess

from tests.support.deploy.project import CLEAN_ENVIRONMENT
from tests.support.servers import skip_missing_program


def find_compose():
    command = shlex.split(os.environ.get("DOCKER_COMPOSE", "docker compose"))
    if not shutil.which(command[0]) or subprocess.run([*command, "version"], capture_output=True).returncode:
        skip_missing_program(
            "Docker Compose", "install version 2.24 or newer; DOCKER_COMPOSE names a standalone docker-compose"
        )
    return command


def load_compose_config(checkout, **variables):
    """Return the output of `docker compose config`, which must print no warning."""
    command = [*find_compose(), "config", "--format=json"]
    result = subprocess.run(command, cwd=checkout, env=CLEAN_ENVIRONMENT | variables, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)
