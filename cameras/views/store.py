"""Arrays that wait in a folder, so that memory does not grow with the number of photographs."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np


class Store:
    """What is missing is made again, so a copy on a machine that lacks the folder still works.

    Without a `folder` it is a temporary one, which goes with the original.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder.absolute() if folder else Path(tempfile.mkdtemp(prefix="surfrec-"))
        if folder is None:
            weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def has(self, name: str) -> bool:
        return self._path(name).exists()

    def keep(self, name: str, arrays: Sequence[Any]) -> None:
        """Tiles may write side by side, and any of them may be killed."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=self.folder, suffix=".part", delete=False) as file:
            np.savez(file, *arrays)
        Path(file.name).replace(self._path(name))

    def recall(self, name: str, make: Callable[[], Sequence[Any]]) -> list[Any]:
        if not self.has(name):
            self.keep(name, make())
        with np.load(self._path(name)) as stored:
            return [stored[key][()] for key in stored.files]

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"
