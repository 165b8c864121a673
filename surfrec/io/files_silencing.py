"""Silence a library's warnings while files are read, on any number of threads."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from surfrec._threads import ProcessSetting

_own_filters = ProcessSetting(warnings.catch_warnings)


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    with _own_filters():
        warnings.simplefilter("ignore", category)
        yield
