"""Accounts of what was read of each file, so that nothing is chosen or dropped in silence.

A reader gives its account with `tell`, where it learns the facts. The public reader around it, and the command, listen.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

if TYPE_CHECKING:
    from surfrec.camera import Camera
    from surfrec.geometry.map_frame import MapFrame

Account = dict[str, Any]  # as `summary.json` holds it
P = ParamSpec("P")
C = TypeVar("C", bound="Camera")

_listeners: ContextVar[tuple[Callable[[Account], None], ...]] = ContextVar("listeners", default=())


def tell(
    path: Path, kind: str, used: str, frame: "MapFrame | None" = None, left_out: Mapping[str, int] | None = None
) -> None:
    """`left_out` counts by the reason, which is worded to follow its number."""
    account = {
        "file": str(path),
        "kind": kind,
        "used": used,
        "unit": frame and frame.unit,
        "frame": frame and frame.describe(),
        "left_out": {reason: int(count) for reason, count in (left_out or {}).items() if count},
    }
    for listener in _listeners.get():
        listener(account)


@contextmanager
def hearing(listener: Callable[[Account], None]) -> Iterator[None]:
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


def with_accounts(reader: Callable[P, C]) -> Callable[P, C]:
    """Have a reader's camera hold the `accounts` of its files."""

    @wraps(reader)
    def reading(*arguments: P.args, **options: P.kwargs) -> C:
        accounts: list[Account] = []
        with hearing(accounts.append):
            camera = reader(*arguments, **options)
        camera.accounts = accounts
        return camera

    return reading


def in_words(account: Account) -> str:
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in account["left_out"].items())
    parts = (account["kind"], account["used"], account["frame"], left_out and f"left out {left_out}")
    return f"{Path(account['file']).name or account['file']}: {'; '.join(filter(None, parts))}."
