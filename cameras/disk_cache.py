"""Arrays that wait in a folder, so that memory does not grow with the number of images."""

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

_LAYOUT = b"3"  # of the stored arrays, so that a run never takes those of another release


def fingerprint(*parts: ArrayLike) -> str:
    """Return a short name for some arrays, numbers or texts, which any change in them changes."""
    digest = hashlib.sha1(_LAYOUT, usedforsecurity=False)
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()[:20]


class Store:
    """What is missing is made again, so a copy on a machine that lacks the folder still works.

    Without a `folder` it is a temporary one, which goes with the original.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder.absolute() if folder else Path(tempfile.mkdtemp(prefix="surfrec-"))
        if folder is None:
            weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def has(self, name: str) -> bool:
        """Asking marks it as used now, so that what no run asks for any more can be told by its age."""
        with suppress(OSError):
            os.utime(self._path(name))
        return self._path(name).exists()

    def keep(self, name: str, arrays: Sequence[Any]) -> None:
        """They are written one after another. An archive's checksums would take longer than the reading."""

        def write(file: Any) -> None:
            for each in (len(arrays), *arrays):
                np.save(file, each)

        _write_whole(self._path(name), write)

    def recall(self, name: str, make: Callable[[], Sequence[Any]], *, mapped: bool = False) -> list[Any]:
        """Of arrays that are `mapped`, only the parts that are used are read."""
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
    """An image that waits decoded in a file, so that many large ones need little memory. `read` makes it anew."""

    def __init__(self, store: Store, name: str, read: Callable[[], np.ndarray]) -> None:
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
    """Tiles may write side by side, and any of them may be killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
        write(file.file)
    Path(file.name).replace(path)
