"""What a TIFF from a microscope, or from ImageJ, says of its pages and of their scale."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from surfrec.exceptions import InputError, warn
from surfrec.geometry.units import unit_named

_IN_A_PAGE = "YXS"  # tifffile's letters for the axes


class Length(NamedTuple):
    size: float
    unit: str | None


class Scale(NamedTuple):
    """A step between frames, and a pixel's width and height, as far as they are known."""

    step: Length | None = None
    width: Length | None = None
    height: Length | None = None


class Layout(NamedTuple):
    """`pages` is (frames, channels), counted in the order in which the file holds them.

    Above 4 GB, ImageJ lists only the first, and the rest follow it. They are then `is_unlisted`.
    """

    pages: np.ndarray
    scale: Scale
    is_unlisted: bool


def layout_of(path: Path, *, is_stack: bool = True) -> Layout:
    """Of a file that is only one frame of a stack, just the scale counts."""
    import tifffile

    try:
        with _refusing_damage(), tifffile.TiffFile(path, _multifile=False) as file:
            series, scale = file.series[0], _scale_of(file)
            is_unlisted = series.is_truncated
            axes = {axis: size for axis, size in zip(series.axes, series.shape, strict=True) if axis not in _IN_A_PAGE}
            pages = _pages_of(file, axes, path) if is_stack else np.zeros(tuple(axes.values()), int)
    except InputError:
        raise
    except (tifffile.TiffFileError, IndexError, ValueError) as error:
        raise InputError(f"{path}: it cannot be read as a TIFF ({error}). It may be cut off: copy it again.") from None
    if len(axes.keys() - {"C"}) > 1:
        raise InputError(f"{path}: it holds several stacks, along the axes {''.join(axes)}. Save one by itself.")
    if list(axes) == ["C"] or "C" not in axes:  # programs that know no better call a stack's pages channels
        return Layout(pages.reshape(-1, 1), scale, is_unlisted)
    return Layout(np.moveaxis(pages, list(axes).index("C"), -1), scale, is_unlisted)


def _pages_of(file: Any, axes: dict[str, int], path: Path) -> np.ndarray:
    """Return the numbers of the first stack's pages along its axes, in the order that the metadata give."""
    series = file.series[0]
    others = [each for each in file.series[1:] if not each.keyframe.is_reduced]  # which are thumbnails
    if not axes:  # each page was written by itself
        return np.array(
            [page.index for page in file.pages if page.shape == series.keyframe.shape and not page.keyframe.is_reduced]
        )
    if others:
        warn(f"{path}: only the first of its {len(others) + 1} images is used. Save any other by itself.")
    if series.is_truncated:
        return np.arange(math.prod(axes.values())).reshape(tuple(axes.values()))
    if any(page is None for page in series):
        raise InputError(f"{path}: some of its planes are missing, or lie in other files. Give the folder of those.")
    return np.array([page.index for page in series]).reshape(tuple(axes.values()))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs that a file ends early, and reads what is there."""
    logger, complaints = logging.getLogger("tifffile"), []

    def note(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if any(re.search("invalid (page )?offset|corrupted", each) for each in complaints):
        raise ValueError("some of its pages are missing")


def unlisted_page(path: Path, page: int) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        shape = file.series[0].keyframe.shape
    values = tifffile.memmap(path, mode="r").reshape(-1, *shape)[page]
    return np.array(values, values.dtype.newbyteorder("="))


def _scale_of(file: Any) -> Scale:
    with suppress(ElementTree.ParseError, ValueError, TypeError, ZeroDivisionError):
        if file.ome_metadata:
            return _scale_in_ome(ElementTree.fromstring(file.ome_metadata))
        if (notes := file.imagej_metadata) and (unit := _unit(notes.get("unit"))):
            width, height = (Length(1 / each, unit) for each in file.pages[0].get_resolution())
            step = Length(float(notes["spacing"]), _unit(notes.get("zunit")) or unit) if notes.get("spacing") else None
            return Scale(step, width, height._replace(unit=_unit(notes.get("yunit")) or unit))
    return Scale()


def _scale_in_ome(root: ElementTree.Element) -> Scale:
    """Sizes that name no unit are in micrometres."""
    pixels = root.find(".//{*}Pixels")
    tags = {} if pixels is None else pixels.attrib
    step, width, height = (
        Length(size, _unit(tags.get(f"PhysicalSize{axis}Unit", "µm")))
        if (size := float(tags.get(f"PhysicalSize{axis}", 0)))
        else None
        for axis in "ZXY"
    )
    return Scale(step, width, height or width)


def _unit(name: object) -> str | None:
    """ImageJ escapes every letter beyond ASCII."""
    return unit_named([re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(name))]) if name else None
