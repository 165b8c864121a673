"""The Dask scheduler of `--scheduler`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from surfrec.exceptions import InputError, warn

_PATIENCE = 10  # seconds, for the scheduler to answer
_WORKER_PATIENCE = 20  # seconds, for a cluster that starts its workers on demand


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Give a client with at least one worker, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client, fire_and_forget
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with `pip install 'dask[distributed]'`.") from None
    try:
        client = Client(address, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no scheduler answers ({error}). Check the address.") from None
    with client:
        if not client.nthreads():
            warn(f"--scheduler {address}: it has no workers yet. Waiting {_WORKER_PATIENCE} s for one.")
            fire_and_forget(client.submit(int))  # the demand to which such a cluster answers
            try:
                client.wait_for_workers(1, timeout=_WORKER_PATIENCE)
            except TimeoutError:
                raise InputError(
                    f"--scheduler {address}: it has no workers. Start one: dask worker {address}"
                ) from None
        yield client
