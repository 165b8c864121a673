"""Read a focus stack: a folder of frames in the order of the numbers in their names, or the pages of one TIFF."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from surfrec._arrays import size_text
from surfrec._progress import in_steps
from surfrec.cameras import FocusStack
from surfrec.cameras.disk_cache import DiskCache, ImageOnDisk
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.units import conversion, unit_named
from surfrec.io.files import AnyPath, as_path, require_file, some_of
from surfrec.io.images.microscopes import Length, Scale, layout_of, unlisted_page
from surfrec.io.images.pixels import TIFF_SUFFIXES, images_in, read_image
from surfrec.io.read_notes import tell, with_accounts
from surfrec.io.text import to_number

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
_UNEVEN = 0.4  # of the usual step, by which one may differ through rounding


@with_accounts
def read_focus(
    path: AnyPath,
    *,
    step: float | str | None = None,
    pixel: float | str | None = None,
    unit: str | None = None,
    estimate_offset: bool = False,
    offset: bool = False,
    register: bool = True,
    align: bool = True,
    check: bool = True,
) -> FocusStack:
    """Read a focus stack, as `surfrec focus` does.

    Parameters
    ----------
    path : path
        A folder whose frames are numbered in the order of their focus, or one TIFF of many pages.
    step, pixel : float or str, optional
        The height that each frame adds, and a pixel's size on the subject. Text may have a unit, as in "2.5um".
        By default they are those of OME or ImageJ metadata, or else 1.
    unit : str, optional
        To which both are converted. By default it is the first that is named.
    estimate_offset, offset, register, align, check : bool
        As for `cameras.FocusStack`.

    Returns
    -------
    FocusStack
        Its frames wait decoded in temporary files.

    Examples
    --------
    >>> grid = read_focus("examples/stack", step="2um", pixel="0.001 mm").grid
    >>> grid.cell, grid.unit
    ((1.0, 1.0), 'µm')
    """
    path, given = as_path(path), (_length("step", step), _length("pixel", pixel))
    files = frame_files(path)
    layout = layout_of(files[0], is_stack=len(files) == 1) if files[0].suffix.lower() in TIFF_SUFFIXES else None
    readers: list[Callable[[], np.ndarray]] = [partial(_read_pages, file.absolute(), [0]) for file in files]
    names = [file.name for file in files]
    if layout and len(files) == 1:
        read = _read_unlisted if layout.is_unlisted else _read_pages
        readers = [partial(read, files[0].absolute(), pages) for pages in layout.pages.tolist()]
        names = [f"page {pages[0] + 1} of {files[0].name}" for pages in layout.pages]

    store = DiskCache(None)
    frames = in_steps("reading", lambda index: ImageOnDisk(store, str(index), readers[index]), range(len(readers)))
    rise, size, unit = _in_one_unit(path, layout.scale if layout else Scale(), *given, unit)
    steps = f"steps of {rise:g} and pixels of {size[0]:g} {unit or 'in no unit'}"
    tell(
        path,
        "focus stack",
        f"{len(frames)} frames of {size_text(frames[0].shape)} pixels, {names[0]} to {names[-1]}; {steps}",
    )
    return FocusStack(
        frames,
        rise,
        size,
        unit=unit,
        estimate_offset=estimate_offset or offset,
        register=register and align,
        check=check,
        names=names,
        name=path.absolute().name,
    )


def frame_files(path: Path) -> list[Path]:
    return in_numbered_order(images_in(path)) if path.is_dir() else [require_file(path)]


def _read_pages(path: Path, pages: Sequence[int]) -> np.ndarray:
    return _as_frame([read_image(path, page=page) for page in pages])


def _read_unlisted(path: Path, pages: Sequence[int]) -> np.ndarray:
    return _as_frame([unlisted_page(path, page) for page in pages])


def _as_frame(channels: Sequence[np.ndarray]) -> np.ndarray:
    """Three channels are taken for colours, and any other number is averaged."""
    image = np.nan_to_num(np.dstack(channels))
    return image if image.shape[2] in (1, 3) else image.mean(axis=2, keepdims=True, dtype=np.float32)


def _length(name: str, given: float | str | None) -> Length | None:
    if not isinstance(given, str):
        return None if given is None else Length(given, None)
    number, word = re.split(r"\s*(?=[^\d\s.,+-]*$)", given.strip(), maxsplit=1)
    size, unit = to_number(number), unit_named([word])
    if size is None or (word and unit is None):
        raise InputError(f"the {name} must be a number, with or without a unit, as in 2.5um. It is {given!r}.")
    return Length(size, unit)


def _in_one_unit(
    path: Path, stored: Scale, step: Length | None, pixel: Length | None, wanted: str | None
) -> tuple[float, tuple[float, float], str | None]:
    """Return the step and a pixel's sides in one unit, which numbers without any are taken to have."""
    lengths = [step or stored.step, pixel or stored.width, pixel or stored.height]
    unit = next((each.unit for each in (step, pixel, *stored) if each and each.unit), wanted)
    rise, width, height = (
        float(f"{each.size * conversion(each.unit or unit, wanted or unit):.12g}") if each else None for each in lengths
    )
    unit = wanted or unit
    if unit and rise is None:
        warn(
            f"{path}: the step between its frames is not known, so heights are counted in frames. Give "
            f"{option('step')}."
        )
        unit = None
    elif unit and width is None:
        warn(
            f"{path}: the size of a pixel is not known, and is taken for 1 {unit}. Give {option('pixel')}, for "
            "true slopes."
        )
    return 1.0 if rise is None else rise, (1.0, 1.0) if width is None or height is None else (width, height), unit


def in_numbered_order(images: Sequence[Path]) -> list[Path]:
    """Return the images that are named alike but for their numbers. They come in natural order."""
    patterns = [_NUMBER.sub("#", image.stem.casefold()) + image.suffix.casefold() for image in images]
    usual, count = Counter(patterns).most_common(1)[0]
    if count <= len(images) / 2 or count < 3:
        return list(images)
    folder, frames = images[0].parent, [image for image, each in zip(images, patterns, strict=True) if each == usual]
    if others := [image.name for image in images if image not in frames]:
        warn(f"{folder}: left out, as they are not named like the frames: {some_of(others)}.")

    fields = [
        texts for texts in zip(*(_NUMBER.findall(frame.stem) for frame in frames), strict=True) if len(set(texts)) > 1
    ]
    if len(fields) > 1 and math.prod(len(set(texts)) for texts in fields) == count:
        raise InputError(
            f"{folder}: two numbers count in its names, as in {frames[0].name} and {frames[-1].name}. It holds several "
            "channels or several stacks. Put each in a folder of its own."
        )
    if len(fields) != 1:
        return frames
    numbers = _as_numbers(fields[0])
    frames, steps = [frames[k] for k in np.argsort(numbers, kind="stable")], np.diff(np.sort(numbers))
    if (is_uneven := np.abs(steps - np.median(steps)) > _UNEVEN * np.median(steps)).any():
        before, after = frames[is_uneven.argmax() :][:2]
        warn(
            f"{folder}: the numbers leap from {before.name} to {after.name}. "
            "If a frame is missing, all heights beyond it are off by a step."
        )
    return frames


def _as_numbers(texts: Sequence[str]) -> np.ndarray:
    """A dash before every number is no minus, and a point after the same digits may only part two counts."""
    numbers = np.array(texts, float)
    numbers = -numbers if all(text.startswith("-") for text in texts) else numbers
    wholes, _, fractions = zip(*(text.partition(".") for text in texts), strict=True)
    if len(set(wholes)) == 1 and all(fractions) and (np.diff(np.sort(counts := np.array(fractions, float))) == 1).all():
        return counts
    return numbers
