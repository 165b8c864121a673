"""A cache of arrays on disk, so that memory does not grow with the number of images."""

import hashlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import map_npy, read_npy

_LAYOUT = b"3"  # the version of the cached arrays; it enters every key, so that another release's are not reused


def fingerprint(*parts: ArrayLike) -> str:
    """Return a short name for some arrays, numbers or texts, which any change in them changes."""
    digest = hashlib.sha1(_LAYOUT, usedforsecurity=False)
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()[:20]


class DiskCache:
    """A folder of cached arrays. Missing entries are recomputed, so it still works on a machine that lacks the folder.

    Without a `folder` it is temporary, and is deleted with this object.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder.absolute() if folder else Path(tempfile.mkdtemp(prefix="surfrec-"))
        if folder is None:
            weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def has(self, name: str) -> bool:
        """Tell whether an entry exists, and touch it, so that entries which no run uses can be found by their age."""
        with suppress(OSError):
            os.utime(self._path(name))
        return self._path(name).exists()

    def keep(self, name: str, arrays: Sequence[Any]) -> None:
        """Store arrays one after another in one file. A zip archive's checksums would take longer than the reading."""

        def write(file: Any) -> None:
            for each in (len(arrays), *arrays):
                np.save(file, each)

        _write_whole(self._path(name), write)

    def recall(self, name: str, make: Callable[[], Sequence[Any]], *, mapped: bool = False) -> list[Any]:
        """Return an entry's arrays, calling `make` if it is missing. With `mapped` they are memory-mapped."""
        if self.has(name):
            with suppress(ValueError, EOFError):  # it is damaged, as by a power cut
                return self._read(name, mapped)
        self.keep(name, make())
        return self._read(name, mapped)

    def _read(self, name: str, mapped: bool) -> list[Any]:
        with self._path(name).open("rb") as file:
            return [read_npy(file, mapped=mapped)[()] for _ in range(read_npy(file))]

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.arrays"


class ImageOnDisk:
    """A decoded image in a cache file, so that many large ones need little memory.

    `read` decodes it again if needed.
    """

    def __init__(self, store: DiskCache, name: str, read: Callable[[], np.ndarray]) -> None:
        self._store, self._path, self._read = store, store.folder / f"{name}.npy", read
        image = self._written()
        self.shape, self.dtype, self._max = image.shape, image.dtype, image.max()

    def __getitem__(self, window: slice | tuple[slice, slice]) -> np.ndarray:
        return np.array((map_npy(self._path) if self._path.exists() else self._written())[window])

    def max(self) -> float:
        return self._max

    def _written(self) -> np.ndarray:
        image = self._read()
        _write_whole(self._path, lambda file: np.save(file, image))
        return image


def _write_whole(path: Path, write: Callable[[Any], None]) -> None:
    """Write a file atomically, since tiles may write at the same time and any of them may be killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
        write(file.file)
    Path(file.name).replace(path)
