"""What a job of photographs will cost, and the folder in which its features, poses and depth maps stay."""

import math
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from surfrec._threads import core_count
from surfrec.cameras.mvs.image_set import BYTES_IF_WHOLE, Sizing
from surfrec.cli.terminal import say
from surfrec.exceptions import InputError, warn
from surfrec.io.images.pixels import stored_shape
from surfrec.io.photographs.video import FRAMES
from surfrec.io.results.folder import beside

_REUSED = ("features-", "poses-", "depths-")  # the rest of a store is soon made again from these

# Rounded up from the jobs of docs/performance.md. Seconds are those of one core, and pixels those that are matched.
_SECONDS_AT_START, _SECONDS_FOR_POSE = 20.0, 2.5
_SECONDS_TO_MATCH, _SECONDS_FOR_THE_REST = 1.5e-6, 1.5e-6  # for a pixel
_WORK_BYTES, _TILE_BYTES, _RESULT_BYTES = 26, 18, 15  # for a pixel; the last holds the orthophoto, with its draft
_BYTES_AT_REST, _MEMORY_BYTES = 0.6e9, 150  # the latter for a pixel, until --memory is reached


class Cost(NamedTuple):
    """The expected seconds on this machine's cores, and the bytes of memory, of work files and beside the result."""

    seconds: float
    memory: float
    work: float
    result: float

    @classmethod
    def of(cls, photographs: Sequence[Path], sizing: Sizing, gigabytes: float, work: Path, *, is_posed: bool) -> "Cost":
        """What an earlier run left in `work` is taken to serve again."""
        sizes = (rows * columns for rows, columns in map(stored_shape, photographs))
        pixels = sum(size / sizing.factor_for(size) ** 2 for size in sizes)
        unmatched = max(1 - len(list(work.glob("depths-*"))) / len(photographs), 0)
        needs_poses = not (is_posed or any(work.glob("poses-*")))
        seconds = _SECONDS_FOR_POSE * len(photographs) * needs_poses
        seconds += (_SECONDS_TO_MATCH * unmatched + _SECONDS_FOR_THE_REST) * pixels
        return cls(
            seconds=_SECONDS_AT_START + seconds / core_count(),
            memory=min(_BYTES_AT_REST + _MEMORY_BYTES * pixels, gigabytes * 1e9),
            work=max(_WORK_BYTES * pixels - _bytes_in(work), 0),
            result=(_TILE_BYTES + _RESULT_BYTES) * pixels,
        )

    def in_words(self) -> str:
        minutes, cores = max(round(self.seconds / 60), 1), core_count()
        duration = f"{minutes / 60:.1f} hours" if minutes > 100 else f"{minutes} minute{'s' * (minutes > 1)}"
        return (
            f"Expect about {duration} on {cores} core{'s' * (cores > 1)}, up to {_size_text(self.memory)} of memory "
            f"and {_size_text(self.work + self.result)} of disk."
        )

    def require_disk(self, work: Path, result: Path) -> None:
        """Refuse a disk that would fill up, before any work is lost to it."""
        homes = [next(each for each in path.absolute().parents if each.exists()) for path in (work / "any", result)]
        is_one_disk = homes[0].stat().st_dev == homes[1].stat().st_dev
        needs = [self.work + self.result] * 2 if is_one_disk else [self.work, self.result]
        for home, needed in zip(homes, needs, strict=True):
            if (free := shutil.disk_usage(home).free) < needed:
                raise InputError(
                    f"{home}: this job needs about {_size_text(needed)} there, and {_size_text(free)} is free. "
                    "Make room, name another disk with -o or --work, or use --quality draft."
                )


def warn_if_shrunk(photographs: Sequence[Path], sizing: Sizing) -> None:
    """Tell a user who asked for high quality how much memory the full resolution takes."""
    pixels = max(rows * columns for rows, columns in map(stored_shape, photographs))
    if (factor := sizing.factor_for(pixels)) > 1:
        warn(
            f"photographs of {pixels / 1e6:.0f} megapixels are matched at 1/{factor} of their width. "
            f"--memory {math.ceil(BYTES_IF_WHOLE * pixels / 1e9)} matches them whole."
        )


@contextmanager
def work_folder(result: Path, given: Path | None, *, keep: bool) -> Iterator[Path]:
    """Give the folder of a run's work. All of it stays if the run is cut short, so that the next one resumes.

    After a run only what is costly stays. In the default folder, that is only what this run used.
    """
    work, started = given or beside(result, "work", is_hidden=False), time.time()
    if work.exists() and not work.is_dir():
        raise InputError(f"{work}: this is a file, and the work needs a folder. Name another with --work.")
    if given and given.resolve().is_relative_to(result.resolve()):
        raise InputError(f"{work}: it lies in the result. Name another with --work.")
    shutil.rmtree(beside(result, "views"), ignore_errors=True)  # which the last release left if it was cut short
    try:
        yield work
    except InputError:
        if not any(work.glob("depths-*")) and not any(work.glob("poses-*")):
            _clear(work, ())
        raise
    _clear(work, _REUSED if keep else (), 0 if given else started - 2)  # some file systems count in even seconds
    if size := _bytes_in(work):
        say(
            f"The features, poses and depth maps stay in {work} ({_size_text(size)}), so that another run is quick. "
            f"Delete {'its .arrays files' if given else 'that folder'} to free the space.",
            error=True,
        )


def _clear(work: Path, kept: tuple[str, ...], used_since: float = 0) -> None:
    """Remove only what a store wrote, as the folder may be the user's own."""
    for path in [*work.glob("*.arrays"), *work.glob("tmp*.part")]:
        if not (path.name.startswith(kept) and path.stat().st_mtime >= used_since):
            path.unlink()
    for folder in work.glob(f"{FRAMES}{'[0-9a-f]' * 20}"):
        if not kept or folder.stat().st_mtime < used_since:
            shutil.rmtree(folder)
    with suppress(OSError):
        work.rmdir()


def _bytes_in(work: Path) -> int:
    return sum(path.stat().st_size for path in work.glob("*.arrays"))


def _size_text(size: float) -> str:
    return f"{size / 1e9:.{1 if size < 1e10 else 0}f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"
