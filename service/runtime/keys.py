"""The token and device password that `serve --lan` generates. They are stored in the working directory."""

import secrets
from pathlib import Path

import msgspec

from schemas.errors import InputError
from service.runtime.atomic_write import open_atomic

KEYS_FILE = Path("chargetwin-keys.json")
# Easy to type on a phone, and without look-alike characters.
_KEY_ALPHABET = "abcdefghjkmnpqrstuvwxyz23456789"


class LanKeys(msgspec.Struct, forbid_unknown_fields=True):
    """An empty string means that the key has not been generated."""

    token: str = ""
    device_password: str = ""


def load_keys() -> LanKeys:
    try:
        return msgspec.json.decode(KEYS_FILE.read_text(encoding="utf-8-sig"), type=LanKeys)
    except FileNotFoundError:
        return LanKeys()
    except OSError as error:
        raise InputError(f"Cannot read {KEYS_FILE}: {error.strerror}.") from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(
            f"Cannot parse {KEYS_FILE}: {error}. Expected a JSON object with `token` and `device_password`. "
            "Correct the file, or delete it to generate new passwords."
        ) from None


def ensure_keys() -> LanKeys:
    """Return the stored keys, after generating and saving any that is missing."""
    stored_keys = load_keys()
    keys = LanKeys(stored_keys.token or _generate_key(), stored_keys.device_password or _generate_key())
    if keys != stored_keys:
        _save_keys(keys)
    return keys


def _generate_key() -> str:
    """Return a random key with 79 bits of entropy."""
    return "-".join("".join(secrets.choice(_KEY_ALPHABET) for _ in range(4)) for _ in range(4))


def _save_keys(keys: LanKeys) -> None:
    """Write `keys` atomically with mode 0600. Devices are flashed with them, so a partial write would lock them out."""
    with open_atomic(KEYS_FILE.absolute(), mode=0o600) as file:
        file.write(msgspec.json.format(msgspec.json.encode(keys)) + b"\n")
