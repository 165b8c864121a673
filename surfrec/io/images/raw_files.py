"""The raw files of cameras, which rawpy develops as a camera would for its own JPEG, with no lens correction."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.exceptions import InputError
from surfrec.io.files import import_extra

RAW_SUFFIXES = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw", ".3fr", ".iiq")
_SRGB_CURVE = (2.4, 12.92)
_ORIENTATIONS = {3: 3, 5: 8, 6: 6}  # LibRaw's code, and the EXIF's


def developed(path: Path) -> np.ndarray:
    """Return (rows, columns, 3) bytes, as the sensor lies."""
    with _header_of(path) as raw:
        raw.unpack()
        return raw.postprocess(use_camera_wb=True, user_flip=0, gamma=_SRGB_CURVE, auto_bright_thr=0.001)


def raw_shape(path: Path) -> tuple[int, int]:
    with _header_of(path) as raw:
        return raw.sizes.height, raw.sizes.width


@contextmanager
def raw_exif(path: Path, orientation_tag: int) -> Iterator[Any]:
    """Most raw files are TIFFs, with an EXIF of their own. The others have it in their preview."""
    from PIL import Image

    exif = Image.Exif()
    with _header_of(path) as raw, path.open("rb") as file:
        code = _ORIENTATIONS.get(raw.sizes.flip, 1)
        with suppress(SyntaxError, struct.error, import_extra("rawpy", path).LibRawError, OSError):
            if file.peek(4).startswith((b"II*\0", b"MM\0*")):
                exif.load_from_fp(file)
            elif isinstance(preview := raw.extract_thumb().data, bytes):
                exif = Image.open(io.BytesIO(preview)).getexif()
        exif[orientation_tag] = code
        yield exif


@contextmanager
def _header_of(path: Path) -> Iterator[Any]:
    rawpy = import_extra("rawpy", path)
    try:
        with rawpy.RawPy() as raw:
            raw.open_file(str(path))
            yield raw
    except rawpy.LibRawError as error:
        raise InputError(
            f"{path}: it cannot be read as a raw file ({error}). It may be cut off, or from a camera that is newer "
            "than rawpy: copy it again, or convert it to DNG."
        ) from None
