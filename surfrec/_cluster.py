"""Run tasks on a Dask cluster. Dask is an extra, so it is imported on first use."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from surfrec.exceptions import names_flags, naming_flags

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_PER_THREAD = 2  # submitted at once, so that no worker waits and few inputs are in memory
_RETRIES = 2  # of a task that fails, as it may when its worker runs out of memory


def map_on_cluster(client: Any, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[tuple[int, Result]]:
    """Give each task's index and its result, in the order in which they finish.

    `work` is sent once, with whatever is bound to it. Everything travels in the task graph, not as scattered data,
    so that it survives the loss of any worker.
    """
    import dask
    from distributed import as_completed

    waiting, finished = enumerate(tasks), as_completed()
    index_of: dict[Any, int] = {}
    shared_work = _submit(client, dask.delayed(work, traverse=False))

    def top_up() -> None:
        room = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(index_of)
        for index, task in islice(waiting, max(room, 0)):
            future = _submit(client, dask.delayed(_run)(shared_work, dask.delayed(task, traverse=False), names_flags()))
            index_of[future.key] = index
            finished.add(future)

    top_up()
    for future in finished:
        index, result = index_of.pop(future.key), future.result()
        top_up()
        yield index, result


def _submit(client: Any, delayed: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.compute(delayed, retries=_RETRIES)


def _run(work: Callable[[Task], Result], task: Task, is_command: bool) -> Result:
    """Do one task on a worker, whose messages name options as the caller's do."""
    with naming_flags(is_command):
        return work(task)
