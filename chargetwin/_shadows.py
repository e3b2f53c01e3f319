"""Raises ImportError if a user's own module, such as `schemas.py` or `service.py`, shadows one of our packages."""

import sys
from importlib.util import find_spec
from pathlib import Path

_INSTALL_DIRECTORY = Path(__file__).resolve().parent.parent


def _check_not_shadowed(package_name: str) -> None:
    if package_name in sys.modules:
        module_path = getattr(sys.modules[package_name], "__file__", None)
    else:
        module_path = spec.origin if (spec := find_spec(package_name)) else None
    if not module_path or Path(module_path).resolve().parent == _INSTALL_DIRECTORY / package_name:
        return
    shadowing_path = Path(module_path).parent if Path(module_path).stem == "__init__" else Path(module_path)
    raise ImportError(
        f"{shadowing_path} hides chargetwin's own package {package_name!r}, since Python finds it first. "
        f"Rename it, for example to my_{shadowing_path.name}, or move it into one of your packages.",
        name="chargetwin",
    )


for _package_name in ("schemas", "twin", "service"):
    _check_not_shadowed(_package_name)
