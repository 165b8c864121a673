"""Choose sharp and well-spaced frames of a video, and write them as photographs.

A first pass follows how far the picture has changed, by phase correlation in blocks. Of each stretch in which it
changes by one step, the sharpest frame is taken. So a pause adds no frames, and a hurried part loses none.
"""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._progress import advance, stage
from surfrec.cameras.disk_cache import fingerprint
from surfrec.cameras.image_filters import shrink
from surfrec.exceptions import InputError, option, warn
from surfrec.io.files import files_in, import_extra, require_file

VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mts", ".3gp", ".mpg")
FRAMES = "frames-"  # begins the name of their folder

# Set by hand. A step is a change of the picture by one of the first two, as a fraction of its longer side.
_SHIFT, _PARALLAX = 0.15, 0.025  # of it all; and of some parts against the rest, as from 10° round an object
_MOVING = 85  # the percentile of the blocks that counts, so that a subject in a fraction of the picture does
_MIN_STEPS, _MAX_FRAMES = 1.5, 200
_LEEWAY = 0.35  # of a step, by which a frame may be early or late for being sharper
_SIDE, _SMALL, _BLOCK = 960, 2, 64  # pixels at which sharpness is measured; how much smaller for motion; and a block's
_MIN_CONTRAST, _MIN_PEAK = 2.0, 0.45  # of a block that is followed: in levels of 255, and of its phase correlation
_BAND = 0.12  # cycles a pixel; finer detail is what motion blur garbles
_FOLLOWED = 4  # pixels of motion after which a frame becomes the reference; a sum of tiny moves would lose some
_MIN_FOLLOWED = 0.25  # of the blocks with contrast; with fewer, the picture has jumped by a step or more
_QUALITY = 95
_TURNED = {1: 8, 2: 3, 3: 6}  # the EXIF orientation for so many quarter turns anticlockwise


def videos_at(path: Path) -> list[Path]:
    """Return a video itself, or those in a folder."""
    if path.is_dir():
        return files_in(path, VIDEO_SUFFIXES)
    return [require_file(path)] if path.suffix.lower() in VIDEO_SUFFIXES else []


def frames_folder(videos: Sequence[Path], home: Path, count: int | None) -> Path:
    """Return a folder in `home` with `count` frames in all, or one for each step. An earlier run's serves again."""
    if count is not None and count < 3:
        raise InputError(f"{option('frames')} must be 3 or more, not {count}.")
    states = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in videos]
    folder = home / f"{FRAMES}{fingerprint(repr((states, count)))}"
    if not folder.exists():
        measured = [_progress_and_sharpness(path) for path in videos]
        step = _step_for(videos, sum(progress[-1] for progress, _ in measured), count)
        shutil.rmtree(draft := folder.with_suffix(".part"), ignore_errors=True)
        draft.mkdir(parents=True)
        for path, (progress, sharpness) in zip(videos, measured, strict=True):
            _write_frames(path, _sharpest(progress / step, sharpness), draft)
        draft.rename(folder)
    folder.touch()  # which tells that this run used it
    return folder


def _step_for(videos: Sequence[Path], total: float, count: int | None) -> float:
    if total < _MIN_STEPS:
        raise InputError(
            f"{videos[0]}: the picture hardly moves in this video, so it shows no depth. Walk round the subject, or "
            "turn it, while you film."
        )
    if count is None and total > _MAX_FRAMES:
        warn(
            f"{videos[0]}: it moves enough for {total:.0f} frames, and {_MAX_FRAMES} are taken. If they do not hold "
            f"together, raise {option('frames')}."
        )
    return total / max((count or min(round(total) + 1, _MAX_FRAMES)) - len(videos), 1)


def _sharpest(progress: FloatArray, sharpness: FloatArray) -> IntArray:
    """Return the sharpest frame near each whole number of steps."""
    stretch = np.rint(progress)
    order = np.lexsort((-sharpness, np.abs(progress - stretch) > _LEEWAY, stretch))
    return order[np.unique(stretch[order], return_index=True)[1]]


def _decoded(path: Path, doing: str) -> Iterator[Any]:
    av = import_extra("av", path)
    count = 0
    try:
        with path.open("rb") as file, av.open(file) as container:  # by its name, FFmpeg would take it for an address
            stream = container.streams.video[0]
            stream.codec_context.thread_type = "AUTO"
            with stage(doing, stream.frames or None):
                for frame in container.decode(stream):
                    yield frame
                    count += 1
                    advance()
    except (av.FFmpegError, IndexError) as error:
        if count:
            warn(f"{path}: it is damaged after {count} frames, and the rest is left out.")
            return
        cause = getattr(error, "strerror", "it has no pictures")
        raise InputError(f"{path}: it cannot be read as a video ({cause}). It may be cut off: copy it again.") from None
    if not count:
        raise InputError(f"{path}: this video has no frames. It may be cut off: copy it again.")


def _progress_and_sharpness(path: Path) -> tuple[FloatArray, FloatArray]:
    """Return for each frame the steps by which the picture has changed so far, and its finest contrast."""
    progress: list[float] = []
    sharpness, reference, done, earlier = [], None, 0.0, np.zeros((1, 2))
    for frame in _decoded(path, "choosing frames"):
        if reference is None:
            sides = frame.width, frame.height
            width, height = (max(side * _SIDE // max(sides), _SMALL * _BLOCK) for side in sides)
        grey = frame.reformat(width, height, "gray", interpolation="AREA").to_ndarray().astype(np.float32)
        sharpness.append(min(np.mean(np.diff(grey, 2, axis) ** 2) for axis in (0, 1)))
        now = _spectra(shrink(grey, _SMALL))
        latest = _moves_between(reference, now) if reference else np.zeros((len(now[1]), 2))
        moves = earlier + latest  # as vectors, so that a hand's tremor cancels
        steps = _steps_in(moves[now[1]] * _SMALL / _SIDE)
        progress.append(max([done + steps, *progress[-1:]]))
        if steps >= 1:
            reference, done, earlier = now, done + steps, np.zeros((1, 2))
        elif reference is None or np.mean(np.abs(latest).max(axis=1) > _FOLLOWED) > 1 - _MOVING / 100:
            reference, earlier = now, moves if np.isfinite(moves).all() else earlier
    return np.array(progress), np.array(sharpness)


def _spectra(grey: FloatArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Fourier transforms of overlapping blocks, and which of them have contrast."""
    from scipy import fft

    blocks = np.lib.stride_tricks.sliding_window_view(grey, (_BLOCK, _BLOCK))[:: _BLOCK // 2, :: _BLOCK // 2]
    blocks = blocks.reshape(-1, _BLOCK, _BLOCK)
    window = np.outer(np.hanning(_BLOCK), np.hanning(_BLOCK)).astype(np.float32)
    detail = (blocks - np.average(blocks.reshape(len(blocks), -1), 1, window.ravel())[:, None, None]) * window
    return fft.rfft2(detail), detail.std(axis=(1, 2)) > _MIN_CONTRAST * window.mean()


def _moves_between(before: tuple[np.ndarray, np.ndarray], now: tuple[np.ndarray, np.ndarray]) -> FloatArray:
    """Return (blocks, 2) pixels. A block that is lost moves as the others do, and if most are lost it is infinite."""
    from scipy import fft

    product = now[0] * before[0].conj()
    band = np.exp(-(fft.fftfreq(_BLOCK)[:, None] ** 2 + fft.rfftfreq(_BLOCK) ** 2) / _BAND**2)
    peaks = fft.irfft2(band * product / (np.abs(product) + 1e-6)) / fft.irfft2(band)[0, 0]
    peaks = fft.fftshift(peaks, (1, 2)).reshape(len(peaks), -1)
    highest, moves = peaks.max(axis=1), np.transpose(np.divmod(peaks.argmax(axis=1), _BLOCK)) - _BLOCK / 2
    is_followed = before[1] & now[1] & (highest > _MIN_PEAK)
    if is_followed.sum() <= _MIN_FOLLOWED * now[1].sum():
        return np.full(moves.shape, np.inf)
    return np.where(is_followed[:, None], moves, np.median(moves[is_followed], axis=0))


def _steps_in(moves: FloatArray) -> float:
    """A picture without contrast, as of a covered lens, has not changed."""
    if not len(moves) or np.isinf(moves).any():
        return float(len(moves) > 0)
    shift = np.median(moves, axis=0)
    parallax = np.percentile(np.linalg.norm(moves - shift, axis=1), _MOVING)
    return float(min(max(np.linalg.norm(shift) / _SHIFT, parallax / _PARALLAX), 1 + _LEEWAY))


def _write_frames(path: Path, numbers: IntArray, folder: Path) -> None:
    """A phone stores how it was held beside the frames. That becomes their EXIF orientation."""
    from PIL import ExifTags, Image

    wanted, tags = set(numbers.tolist()), Image.Exif()
    tags[ExifTags.Base.Model] = fingerprint(path.name)  # each video may have another zoom
    for number, frame in enumerate(_decoded(path, "writing frames")):
        if number in wanted:
            tags[ExifTags.Base.Orientation] = _TURNED.get(round(frame.rotation / 90) % 4, 1)
            name = f"{path.name.replace('.', '_')}_{number:05}.jpg"
            frame.to_image().save(folder / name, quality=_QUALITY, exif=tags)
