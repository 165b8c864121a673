"""Public names that are imported on first use, so that the command line starts at once."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any


def find_public_name(package: str, homes: Mapping[str, Sequence[str]], name: str) -> Any:
    """Import a name from the module that `homes` lists it under. Those under "" are subpackages."""
    home = next((module for module, names in homes.items() if name in names), None)
    if home is None:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    if not home:
        return import_module(f"{package}.{name}")
    return getattr(import_module(f"{package}.{home}"), name)
