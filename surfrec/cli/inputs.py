"""The files that went into a result, known by their content, so that none counts twice."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from surfrec.errors import InputError, warn
from surfrec.io.files import about, require_file

_HASHED = 2**26  # bytes; a larger file is told from others by 64 samples of it
_SAMPLE = 2**20  # bytes


class Inputs:
    """`records` holds each file's path and digest, as the summary does. `earlier` is the result that they came from."""

    def __init__(self, records: list[dict[str, str]], earlier: Path | None) -> None:
        self.records, self._earlier = records, earlier

    def admit(self, paths: Sequence[Path]) -> list[Path]:
        """Note files, and return those that were not added before. The others get a warning."""
        fresh = []
        for path in paths:
            if twin := self._add(path):
                warn(f"{path}: the same file was added before, as {twin}. It is left out, to count once.")
            else:
                fresh.append(path)
        if not fresh:
            raise self._nothing_new(paths[0])
        return fresh

    def admit_together(self, paths: Sequence[Path]) -> list[Path]:
        """Note files that make one measurement. They are refused only if all were added before."""
        twins = [self._add(path) for path in paths]
        if all(twins):
            raise self._nothing_new(paths[0])
        return list(paths)

    def _add(self, path: Path) -> str | None:
        """Record a file, unless it has a twin, whose path is then returned. A result stands for its heights."""
        if path.is_dir() and (path / "height.tif").exists():
            path = path / "height.tif"
        with about(path):
            digest = _digest(path)
        twin = next((record["path"] for record in self.records if record["digest"] == digest), None)
        if twin is None:
            self.records.append({"path": str(path), "digest": digest})
        return twin

    def _nothing_new(self, path: Path) -> InputError:
        return InputError(f"{path}: it is already in {self._earlier}, so there is nothing to add.")


def _digest(path: Path) -> str:
    size, digest = require_file(path).stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, max(size // 64, _SAMPLE) if size > _HASHED else _SAMPLE):
            file.seek(start)
            digest.update(file.read(_SAMPLE))
    return digest.hexdigest()[:32]
