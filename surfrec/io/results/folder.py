"""The one owner of result folders. It locks them, and replaces only the files that surfrec wrote.

A new result is written into a hidden draft inside its folder, so the folder itself is never moved: it keeps its
mode, its owner and the user's own files, and may be a mount point. One rename commits the draft. Its files then move
into place, and if that is cut short, the next reader finishes it. So a kill leaves the old result or the new one.
"""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from surfrec.exceptions import InputError, warn
from surfrec.io.files import SIDECARS
from surfrec.io.results.archive import check_version

SUMMARY, EPOCHS, ORTHOPHOTO, PHOTOGRAPHS = "summary.json", "epochs", "orthophoto.tif", "photographs.npz"
_LOCK, _DRAFT, _COMMITTED = ".surfrec-lock", ".surfrec-draft", ".surfrec-committed"
_OUTDATED = ".outdated.json"  # in a committed draft: the files of the old result that the new one lacks
_MADE_BY_THE_SYSTEM = ("lost+found", "Thumbs.db", "desktop.ini")
_WITHIN_BEFORE_FORMAT_3 = re.compile(  # whose summaries list a subfolder, and not its files
    r"tiles/\d+_\d+\.npz|colmap/((cameras|images|points3D|rigs|frames)\.bin|crs\.prj|pose_error\.json)"
    r"|epochs/\d{4}[^/]*/(summary\.json|(height|sigma|support|change|change_sigma|significant)\.tif)"
)


def read_summary(folder: Path) -> dict[str, Any]:
    _finish_commit(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such result folder. Check the path.")
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        summary = None
    if not isinstance(summary, dict) or "surfrec" not in summary:
        raise InputError(f"{folder}: this is not a surfrec result, as it has no {SUMMARY} of one. Name another folder.")
    check_version(folder, summary.get("format_version", 1))
    return summary


def read_field_summary(folder: Path) -> dict[str, Any]:
    """Return the summary of a result that must have a height field."""
    summary = read_summary(folder)
    if "grid" not in summary:
        raise InputError(f"{folder}: it holds only a solid, and this needs a height field. `Solid.load` opens it.")
    return summary


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    (folder / SUMMARY).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n", encoding="utf-8")


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Refuse a folder that is no result, and keep other runs out of one that is. They wait their turn.

    An update must hold this from before it reads the result. It may be held several times over.
    """
    from filelock import FileLock, Timeout

    _finish_commit(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file, and the result is a folder. Choose another name.")
    if not folder.exists():
        yield
        return
    if any(path.name[0] != "." and path.name not in _MADE_BY_THE_SYSTEM for path in folder.iterdir()):
        read_summary(folder)
    lock = FileLock(path := folder.resolve() / _LOCK, is_singleton=True)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        warn(f"{folder}: another run is writing it, so this one waits its turn.")
        lock.acquire()
    try:
        _finish_commit(folder)
        yield
    finally:
        if lock.lock_counter == 1:
            with suppress(OSError):  # Windows removes no open file
                path.unlink()
        lock.release()


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Give a draft to write in, whose files take the place of the result's at the end."""
    _finish_commit(folder)
    is_new = not folder.exists()
    if is_new:
        folder.resolve().mkdir(parents=True, exist_ok=True)
    try:
        with owning(folder):
            shutil.rmtree(draft := folder.absolute() / _DRAFT, ignore_errors=True)  # that of a run which was killed
            draft.mkdir()
            try:
                yield draft
                _commit(draft, folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    finally:
        if is_new:
            with suppress(OSError):  # it goes only if the run failed, and left it empty
                folder.rmdir()


def copy_from_result(folder: Path, draft: Path, is_wanted: Callable[[str], bool]) -> None:
    """Copy surfrec's own files under each name at the top of a result that is wanted."""
    for name in _own_files(folder) - {SUMMARY}:
        if is_wanted(name.partition("/")[0]) and (folder / name).exists():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / name, draft / name)


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Give a draft of the same name in a folder of its own. All that is written there moves into place."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: it is a folder, or its folder does not exist. Choose another name.")
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent) as holder:
        yield Path(holder) / path.name
        for sidecar in SIDECARS if path.suffix.lower() in (".tif", ".tiff") else ():
            path.with_name(path.name + sidecar).unlink(missing_ok=True)  # it describes the file that is replaced
        for written in Path(holder).iterdir():
            _move_over(written, path.parent / written.name)


def beside(folder: Path, purpose: str, *, is_hidden: bool = True) -> Path:
    """Return the folder in which work on a result waits. It is inside where the result has a disk to itself."""
    folder = folder.resolve()
    if folder.is_dir() and (folder.is_mount() or not os.access(folder.parent, os.W_OK)):
        return folder / f".surfrec-{purpose}"
    return folder.with_name(f"{'.' * is_hidden}{folder.name}.{purpose}")


def clear_abandoned_tiles(folder: Path, wanted: Path | None = None) -> None:
    """Remove what runs with other inputs or options left of their tiles, since no later one can use that."""
    prefix = beside(folder, "tiles-")
    for path in prefix.parent.iterdir() if prefix.parent.is_dir() else ():
        if path.name.startswith(prefix.name) and path != wanted:
            shutil.rmtree(path, ignore_errors=True)


def _files_in(folder: Path) -> set[str]:
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def _own_files(folder: Path) -> set[str]:
    """Return the files of a result that surfrec wrote. Only those that are there count, whatever a summary lists."""
    if not (folder / SUMMARY).exists():
        return set()
    summary, there = read_summary(folder), _files_in(folder)
    top = summary.get("files", [])
    unlisted = (name for name in there if _WITHIN_BEFORE_FORMAT_3.fullmatch(name) and name.split("/")[0] in top)
    return there & {SUMMARY, *top, *summary.get("files_within", unlisted)}


def _commit(draft: Path, folder: Path) -> None:
    summary, new, old = json.loads((draft / SUMMARY).read_text(encoding="utf-8")), _files_in(draft), _own_files(folder)
    listed = {
        "files": sorted(path.name for path in draft.iterdir()),
        "files_within": sorted(n for n in new if "/" in n),
    }
    write_summary(draft, summary | listed)
    if EPOCHS not in summary and (epochs := {name for name in old if name.startswith(f"{EPOCHS}/")}):
        warn(f"{folder}: it is no longer a track. Its earlier epochs stay in {EPOCHS}/, until you delete them.")
        old -= epochs
    old |= {name + sidecar for name in old for sidecar in SIDECARS}
    for name in sorted(new - old):
        if (folder / name).exists():
            _set_aside(folder / name)
    (draft / _OUTDATED).write_text(json.dumps(sorted(old - new)))
    for name in (*new, _OUTDATED):
        with (draft / name).open("rb+") as file:
            os.fsync(file.fileno())
    draft.rename(folder / _COMMITTED)
    _finish_commit(folder)


def _set_aside(path: Path) -> None:
    kept = next(each for k in count(1) if not (each := path.with_stem(f"{path.stem}-yours-{k}")).exists())
    warn(f"{path}: the result needs this name, so your own file is now {kept.name}.")
    path.rename(kept)


def _finish_commit(folder: Path) -> None:
    """Move a committed draft into place. Each step may be repeated, and a reader may help the writer along."""
    previous, committed = folder.absolute().parent / f".{folder.name}.previous", folder / _COMMITTED
    if not folder.exists() and previous.is_dir():  # releases before format 3 moved the folder aside for a moment
        previous.rename(folder)
    if not committed.is_dir():
        return
    with suppress(FileNotFoundError):
        for name in _files_in(folder) & set(json.loads((committed / _OUTDATED).read_text())):
            (folder / name).unlink(missing_ok=True)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):  # it holds more
                    (folder / parent).rmdir()
    for name in sorted(_files_in(committed) - {_OUTDATED}, key=lambda name: name == SUMMARY):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            _move_over(committed / name, folder / name)
    shutil.rmtree(committed, ignore_errors=True)


def _move_over(new: Path, path: Path) -> None:
    """A file that its owner made private stays so."""
    if path.is_file():
        new.chmod(path.stat().st_mode & 0o777 | 0o200)
    new.replace(path)
