"""Stages of work, announced to whoever listens. The library itself prints nothing."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol, TypeVar

T = TypeVar("T")


class Listener(Protocol):
    def stage(self, name: str, steps: int | None) -> AbstractContextManager[None]: ...

    def advance(self) -> None: ...


_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.pop()


def stage(name: str, steps: int | None = None) -> AbstractContextManager[None]:
    return _listeners[-1].stage(name, steps) if _listeners else nullcontext()


def steps(name: str, items: Collection[T]) -> Iterator[T]:
    """The items, as the steps of one stage."""
    with stage(name, len(items)):
        for item in items:
            yield item
            if _listeners:
                _listeners[-1].advance()
