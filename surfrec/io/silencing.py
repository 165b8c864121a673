"""Silence a library's warnings while files are read, on any number of threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock, _caught, _readers = threading.Lock(), ExitStack(), [0]


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Filters belong to the process, so they are put back only when the last thread is done."""
    with _lock:
        if not _readers[0]:
            _caught.enter_context(warnings.catch_warnings())
        _readers[0] += 1
        warnings.simplefilter("ignore", category)
    try:
        yield
    finally:
        with _lock:
            _readers[0] -= 1
            if not _readers[0]:
                _caught.close()
