"""The files that went into a result, known by their content, so that none counts twice."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from surfrec.exceptions import InputError, warn
from surfrec.io.files import about, files_below
from surfrec.io.rasters.subdatasets import parts_of
from surfrec.io.results.folder import read_summary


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
        if self._earlier and self._is_own_raster(path, digest):
            return f"a part of {self._earlier} itself"
        twin = next((record["path"] for record in self.records if record["digest"] == digest), None)
        if twin is None:
            self.records.append({"path": str(path), "digest": digest})
        return twin

    def _is_own_raster(self, path: Path, digest: str) -> bool:
        """Tell whether a file is one of the earlier result's own rasters, or a copy of one."""
        assert self._earlier is not None
        rasters = (self._earlier / f"{name}.tif" for name in read_summary(self._earlier).get("rasters", []))
        alike = (
            each for each in rasters if path.is_file() and each.is_file() and each.stat().st_size == path.stat().st_size
        )
        return any(_digest(each) == digest for each in alike)

    def _nothing_new(self, path: Path) -> InputError:
        return InputError(f"{path}: it is already in {self._earlier}, so there is nothing to add.")


def states_of_files(values: Iterable[object]) -> list[tuple[str, int, int]]:
    """Return the size and the time of each file that the values of some options name, or that lies in such a folder.

    Noise rasters, calibrations and masks are no measurements, so `Inputs` does not know them.
    """
    listed = [each for value in values for each in (value if isinstance(value, list) else [value])]
    paths = [Path(each) for each in listed if isinstance(each, str | Path) and os.path.exists(each)]
    files = [file for path in paths for file in (files_below(path, None) if path.is_dir() else parts_of(path))]
    inputs = (file for file in files if file.suffix not in (".arrays", ".part"))  # and not a run's own work
    return sorted((str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in inputs)


def _digest(path: Path) -> str:
    """Cover every byte of a file, and of those that it is made of."""
    digest = hashlib.sha256()
    for part in parts_of(path):
        with part.open("rb") as file:
            while piece := file.read(2**22):
                digest.update(piece)
    return digest.hexdigest()[:32]
