"""Progress reports: stages of work, announced to any listener. The library itself prints nothing."""

import math
import threading
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol, TypeVar

from surfrec._threads import as_they_come

T = TypeVar("T")
R = TypeVar("R")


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


def _listener() -> Listener | None:
    """Only the main thread's stages are shown, since they nest."""
    return _listeners[-1] if _listeners and threading.current_thread() is threading.main_thread() else None


def stage(name: str, steps: int | None = None) -> AbstractContextManager[None]:
    return listener.stage(name, steps) if (listener := _listener()) else nullcontext()


def advance() -> None:
    """Count one step of the stage that was opened last."""
    if listener := _listener():
        listener.advance()


def steps(name: str, items: Collection[T]) -> Iterator[T]:
    """The items, as the steps of one stage."""
    with stage(name, len(items)):
        for item in items:
            yield item
            advance()


def streamed(
    name: str, work: Callable[[T], R], items: Collection[T], max_at_once: float = math.inf
) -> Generator[R, None, None]:
    """`as_they_come`, as the steps of one stage."""
    return (result for _, result in zip(steps(name, items), as_they_come(work, items, max_at_once), strict=True))


def in_steps(name: str, work: Callable[[T], R], items: Collection[T], max_at_once: float = math.inf) -> list[R]:
    """`in_parallel`, as the steps of one stage."""
    return list(streamed(name, work, items, max_at_once))
