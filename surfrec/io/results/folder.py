"""Replace a result folder so that a kill, at any moment, leaves the old one or the new one whole."""

import ctypes
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from surfrec.errors import InputError
from surfrec.io.files import SIDECARS

SUMMARY = "summary.json"


def read_summary(folder: Path) -> dict[str, Any]:
    _recover(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such result folder. Check the path.")
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        summary = None
    if not isinstance(summary, dict) or "surfrec" not in summary:
        raise InputError(f"{folder}: this is not a surfrec result, as it has no {SUMMARY} of one. Name another folder.")
    return summary


def read_field_summary(folder: Path) -> dict[str, Any]:
    """Return the summary of a result that must have a height field."""
    summary = read_summary(folder)
    if "grid" not in summary:
        raise InputError(f"{folder}: it holds only a solid, and this needs a height field. `Solid.load` opens it.")
    return summary


def check_replaceable(folder: Path) -> None:
    _recover(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file, and the result is a folder. Choose another name.")
    if folder.is_dir() and any(folder.iterdir()):
        read_summary(folder)


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """A draft to write in. It takes the folder's place at the end, with the user's own files carried over."""
    check_replaceable(folder)
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    _sweep(folder)
    holder = Path(tempfile.mkdtemp(prefix=f".{folder.name}.draft-{os.getpid()}-", dir=folder.parent))
    try:
        (draft := holder / "result").mkdir()
        yield draft
        summary = json.loads((draft / SUMMARY).read_text(encoding="utf-8"))
        write_summary(draft, summary | {"files": sorted(path.name for path in draft.iterdir())})
        _carry_over(folder, draft)
        for path in draft.rglob("*"):
            if path.is_file() and not path.is_symlink() and os.access(path, os.W_OK):
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        _swap(draft, folder)
    finally:
        shutil.rmtree(holder, ignore_errors=True)


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """A draft of the same name in a folder of its own. All that is written there moves into place."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: it is a folder, or its folder does not exist. Choose another name.")
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent) as holder:
        yield Path(holder) / path.name
        for written in Path(holder).iterdir():
            written.replace(path.parent / written.name)


def beside(folder: Path, purpose: str) -> Path:
    """Return the hidden folder in which work on a result waits."""
    return folder.resolve().with_name(f".{folder.resolve().name}.{purpose}")


def clear_abandoned_tiles(folder: Path, wanted: Path | None = None) -> None:
    """Remove what runs with other inputs or options left of their tiles, since no later one can use that."""
    prefix = beside(folder, "tiles-")
    for path in prefix.parent.iterdir() if prefix.parent.is_dir() else ():
        if path.name.startswith(prefix.name) and path != wanted:
            shutil.rmtree(path, ignore_errors=True)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    (folder / SUMMARY).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _carry_over(folder: Path, draft: Path) -> None:
    if not (folder / SUMMARY).exists():
        return
    ours = {name + tail for name in read_summary(folder).get("files", []) for tail in ("", *SIDECARS)}
    for path in folder.iterdir():
        if path.name not in ours and not (draft / path.name).exists():
            if path.is_dir() and not path.is_symlink():
                shutil.copytree(path, draft / path.name, symlinks=True)
            else:
                shutil.copy2(path, draft / path.name, follow_symlinks=False)


def _previous(folder: Path) -> Path:
    return folder.absolute().parent / f".{folder.name}.previous"


def _swap(draft: Path, folder: Path) -> None:
    if not folder.exists():
        draft.rename(folder)
    elif not _exchange(draft, folder):
        shutil.rmtree(_previous(folder), ignore_errors=True)
        folder.rename(_previous(folder))
        draft.rename(folder)
        shutil.rmtree(_previous(folder))


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    current_folder, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    return rename is not None and rename(current_folder, bytes(first), current_folder, bytes(second), exchange) == 0


def _recover(folder: Path) -> None:
    """Put back a result that was moved aside by a swap in two steps, which was cut short."""
    if not folder.exists() and _previous(folder).is_dir():
        _previous(folder).rename(folder)


def _sweep(folder: Path) -> None:
    """Remove the drafts of runs that were killed."""
    prefix = f".{folder.name}.draft-"
    for path in folder.parent.iterdir() if os.name == "posix" else ():
        if path.name.startswith(prefix) and (owner := path.name.removeprefix(prefix).partition("-")[0]).isdecimal():
            try:
                os.kill(int(owner), 0)
            except ProcessLookupError:
                shutil.rmtree(path, ignore_errors=True)
            except PermissionError:
                continue
