"""Run `chargetwin` with this script's arguments, unless its topic prefixes differ from the broker's.

The broker takes its prefixes from deploy/prefixes.env, and drops messages under any other prefix.
"""

import os
import sys
from pathlib import Path

from schemas.errors import InputError
from service.runtime.settings import load_settings

BROKER_PREFIXES_FILE = Path("/secrets/prefixes")  # written by deploy/secrets.sh, one `setting=value` per line


def check_prefixes() -> None:
    settings = load_settings()
    for line in BROKER_PREFIXES_FILE.read_text(encoding="utf-8").splitlines():
        name, _, broker_prefix = line.partition("=")
        if (service_prefix := getattr(settings, name)) != broker_prefix:
            raise InputError(
                f"The setting {name} is {service_prefix!r}, but the broker's access rules use {broker_prefix!r}. "
                f"Set CHARGETWIN_{name.upper()}={service_prefix} in deploy/prefixes.env, "
                "and run: docker compose up -d --wait"
            )


if __name__ == "__main__":
    try:
        check_prefixes()
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    os.execvp("chargetwin", ["chargetwin", *sys.argv[1:]])
