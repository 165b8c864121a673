"""Find the photographs in a folder as a memory card or a user leaves it."""

import re
from collections.abc import Sequence
from pathlib import Path

from surfrec._threads import in_parallel
from surfrec.exceptions import InputError, warn
from surfrec.io.files import files_below, some_of
from surfrec.io.images.pixels import IMAGE_SUFFIXES, check_whole, images_in
from surfrec.io.results.folder import SUMMARY

_CARD_FOLDER = re.compile(r"\d{3}\w{5}")  # as 101MEDIA or 100CANON: a camera starts the next when one is full


def images_below(base: Path) -> list[Path]:
    """Return the images in a folder and its subfolders, apart from those of results that were written there."""
    found = files_below(base, IMAGE_SUFFIXES)
    results = {folder for folder in {path.parent for path in found} - {base} if (folder / SUMMARY).exists()}
    return [path for path in found if results.isdisjoint(path.parents)] or images_in(base)


def of_one_shoot(paths: Sequence[Path], base: Path) -> list[Path]:
    """Beside photographs in the folder itself, a subfolder counts only if a camera made it."""
    if all(path.parent != base for path in paths):
        return list(paths)
    return [path for path in paths if path.parent == base or _CARD_FOLDER.fullmatch(path.parent.name)]


def warn_of_other_folders(paths: Sequence[Path], used: Sequence[Path], base: Path) -> None:
    if others := sorted({path.parent for path in paths} - {path.parent for path in used}):
        names = some_of([folder.relative_to(base).as_posix() for folder in others])
        warn(f"{base}: the images in its subfolders are left out: {names}. Move them beside the rest to use them.")


def without_damaged(paths: Sequence[Path]) -> list[Path]:
    """Name and leave out the files that cannot be read, as long as two others can."""

    def fault_of(path: Path) -> InputError | None:
        try:
            check_whole(path)
        except InputError as fault:
            return fault
        return None

    faults = in_parallel(fault_of, paths)
    whole = [path for path, fault in zip(paths, faults, strict=True) if fault is None]
    for fault in filter(None, faults):
        if len(whole) < 2:
            raise fault
        warn(f"{fault} It is left out.")
    return whole
