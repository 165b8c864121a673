"""Lazy public names, so that the command line starts at once, and lazy properties that are safe on threads."""

import functools
import threading
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

__all__ = ["cached_property", "find_public_name"]

_locks: WeakValueDictionary[tuple[int, str], Any] = WeakValueDictionary()  # of the properties being worked out
_finding_lock = threading.Lock()


class _OncePerInstance(functools.cached_property):  # type: ignore[type-arg]
    """A thread that asks while another is working it out waits for that answer. Other instances do not wait.

    The standard one has a lock for all instances in Python 3.11, which makes tiles queue, and none from 3.12 on.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        name, known = str(self.attrname), vars(instance)
        with _finding_lock:
            lock = _locks.setdefault((id(instance), name), threading.RLock())
        with lock:
            if name not in known:
                known[name] = self.func(instance)
        return known[name]


if TYPE_CHECKING:
    from functools import cached_property
else:
    cached_property = _OncePerInstance


def find_public_name(package: str, homes: Mapping[str, Sequence[str]], name: str) -> Any:
    """Import a name from the module that `homes` lists it under. Those under "" are subpackages."""
    home = next((module for module, names in homes.items() if name in names), None)
    if home is None:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    if not home:
        return import_module(f"{package}.{name}")
    return getattr(import_module(f"{package}.{home}"), name)
