"""Compiled kernels, and the threads that run them.

Kernels release the GIL and run on plain Python threads, with BLAS held to one thread. So the two
never fight over the cores, and the order of every sum is the same for any number of threads.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")

# Sums may be reordered so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_worker = threading.local()


def kernel(function: F) -> F:
    """Compile on first use. The cache is beside the source, or in the user's cache folder."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither folder can be written
        return cast(F, numba.njit(**options)(function))


def thread_count() -> int:
    """The cores to use: `SURFREC_THREADS`, else all. Work that is already in parallel gets one."""
    if getattr(_worker, "busy", False):
        return 1
    if (asked := os.environ.get("SURFREC_THREADS", "")).isdigit():
        return max(int(asked), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`[work(item) for item in items]` on all cores."""
    return list(as_they_come(work, items))


def as_they_come(work: Callable[[T], R], items: Iterable[T], threads: int | None = None) -> Iterator[R]:
    """The results in order. Work runs only a little ahead of them, so few are held at once."""
    items, threads = list(items), min(threads or thread_count(), thread_count())
    if threads == 1 or len(items) < 2:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "busy", True))
    try:
        waiting = deque(pool.submit(work, item) for item in items[: 2 * threads])
        for item in items[2 * threads :]:
            waiting[0].result()
            waiting.append(pool.submit(work, item))
            yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_bands(work: Callable[..., None], size: int, *arguments: Any) -> None:
    """Call `work(start, stop, *arguments)` on bands that cover `range(size)`, in parallel."""
    count = thread_count()
    in_parallel(lambda k: work(size * k // count, size * (k + 1) // count, *arguments), range(count))
