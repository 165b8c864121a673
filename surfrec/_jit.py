"""Loops that are compiled on first use."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a loop that fills arrays of its caller's. It cannot make any.

    That spares counting references to them, over which two threads would contend.
    """
    return _cached(function, _nrt=False)


def allocating_kernel(function: F) -> F:
    """Compile a loop that makes arrays of its own."""
    return _cached(function)


def subroutine(function: F) -> F:
    """Compile a part of a kernel, to be inlined there. Python must not call it, which spares compiling a wrapper."""
    return cast(F, numba.njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


class _Cache(FunctionCache):
    """A cache only saves time. So one that is damaged, as by a power cut, is made anew, and a full disk is no fault."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except (EOFError, pickle.UnpicklingError, ValueError):
            self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def _cached(function: F, **options: bool) -> F:
    """Compile on first use. The cache is beside the source, or in the user's cache folder."""
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # neither folder can be written
        compiled._cache = _Cache(function)  # noqa: SLF001, which is all that numba's `cache=True` does
    return cast(F, compiled)
