"""The threads, and the rare child process, that share the work.

Kernels release the GIL and run on plain Python threads, with BLAS held to one thread. So the two
never fight over the cores, and the number of threads changes no result beyond rounding.
"""

import math
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_worker = threading.local()


def thread_count() -> int:
    """Return the cores to use here. Work that is already in parallel gets one."""
    return 1 if getattr(_worker, "busy", False) else core_count()


def core_count() -> int:
    """Return the cores to use in all: `SURFREC_THREADS`, else those there are."""
    if (asked := os.environ.get("SURFREC_THREADS", "")).isdigit():
        return max(int(asked), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`[work(item) for item in items]` on all cores. The caller takes part, so it never waits for a free thread."""
    waiting, results = deque(enumerate(items)), {}
    threads = min(thread_count(), len(waiting))
    if threads < 2:
        return [work(item) for _, item in waiting]

    def take_part() -> None:
        _mark_busy()
        try:
            while (task := _next_of(waiting)) is not None:
                results[task[0]] = work(task[1])
        finally:
            _worker.busy = False
            waiting.clear()  # after an error, the others stop too

    helpers = [_helpers(thread_count() - 1, os.getpid()).submit(take_part) for _ in range(threads - 1)]
    try:
        take_part()
    finally:
        started = wait([helper for helper in helpers if not helper.cancel()]).done
    for helper in started:
        helper.result()
    return [results[index] for index in range(len(results))]


def at_once(*jobs: Callable[[], Any]) -> list[Any]:
    """`[job() for job in jobs]` on all cores."""
    return in_parallel(lambda job: job(), jobs)


def in_bands(work: Callable[..., R], size: int, *arguments: Any, each: int = 1) -> list[R]:
    """Call `work(start, stop, *arguments)` on bands that cover `range(size)`, in parallel.

    Where the work is uneven, it helps if `each` thread has several.
    """
    threads = thread_count()
    count = min(1 if threads == 1 else threads * each, max(size, 1))
    return in_parallel(lambda k: work(size * k // count, size * (k + 1) // count, *arguments), range(count))


def as_they_come(work: Callable[[T], R], items: Iterable[T], max_at_once: float = math.inf) -> Iterator[R]:
    """The results in order. Work runs only a little ahead of them, so few are held at once."""
    items, threads = list(items), int(min(thread_count(), max_at_once))
    if threads == 1 or len(items) < 2:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads, initializer=_mark_busy)
    with one_blas_thread():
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


@contextmanager
def meanwhile(job: Callable[[], R]) -> Iterator[Future[R]]:
    """Do a job on one more thread, while the caller goes on as it would. The block ends only when the job has."""
    if thread_count() == 1:
        done: Future[R] = Future()
        done.set_result(job())
        yield done
        return
    with ThreadPoolExecutor(1, initializer=_mark_busy) as pool:
        future = pool.submit(job)
        yield future
    future.result()


def start_python(code: str, *arguments: object) -> "subprocess.Popen[bytes]":
    """Run code in a silent child that finds this very package, and leaves no core file if it crashes."""
    quiet = "import resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); " if os.name == "posix" else ""
    home = "import sys; sys.path.append(sys.argv.pop(1)); "
    command = [sys.executable, "-P", "-c", quiet + home + code, Path(__file__).parents[1], *arguments]
    return subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


class ProcessSetting:
    """A context that changes the whole process. The first thread to ask enters it, and the last one leaves it."""

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make, self._lock, self._entered, self._users = make, threading.Lock(), ExitStack(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._make())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._entered.close()


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


# Its threads spin for a while after each call, and would take a core from ours.
one_blas_thread = ProcessSetting(lambda: _blas_libraries().limit(limits=1, user_api="blas"))


def _mark_busy() -> None:
    _worker.busy = True


def _next_of(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@cache
def _helpers(count: int, _process: int) -> ThreadPoolExecutor:
    """Return threads that stay for later work. Those of a parent process do not survive a fork."""
    return ThreadPoolExecutor(count)
