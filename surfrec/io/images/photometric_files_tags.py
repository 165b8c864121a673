"""What photographs' tags say of their brightness and their orientation."""

import io
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import warn
from surfrec.io.images.pixels import CAMERA_TAGS, colour_profile, exif_of, orientation, png_chunks, stored_shape

Curve = float | Literal["srgb"]
_SECONDS, _APERTURE, _ISO, _FLASH = 33434, 33437, 34855, 37385
_SAME_EXPOSURE = 1.02


def curve_of(path: Path) -> Curve:
    """Return the power that makes a file's values linear. Without a tag, JPEG is sRGB and all else is linear."""
    chunks = png_chunks(path) or {}
    if b"sRGB" in chunks:
        return "srgb"
    if (curve := _curve_of_profile(colour_profile(path))) is not None:
        return curve
    if encoding := int.from_bytes(chunks.get(b"gAMA", b"")):
        return round(1e5 / encoding, 2)
    with path.open("rb") as file:
        return "srgb" if file.read(2) == b"\xff\xd8" else 1.0


def exposures_of(paths: Sequence[Path]) -> FloatArray | None:
    """Return how much light each photograph gathered, relative to the others, if that is known and differs."""
    exposures = np.array([_exposure(path) for path in paths])
    if not (
        np.isfinite(exposures).all() and exposures.min() > 0 and exposures.max() > _SAME_EXPOSURE * exposures.min()
    ):
        return None
    return exposures / np.median(exposures)


def common_orientations(paths: Sequence[Path]) -> list[int]:
    """A fixed camera that looks down tags its frames at random. Frames of one shape then take the usual tag."""
    codes = [orientation(path) for path in paths]
    if len(set(codes)) < 2 or len(set(map(stored_shape, paths))) > 1:
        return codes
    usual, count = Counter(codes).most_common(1)[0]
    warn(f"{paths[0].parent}: {len(codes) - count} photographs have another EXIF orientation, which is ignored.")
    return [usual] * len(codes)


def _exposure(path: Path) -> float:
    exif = exif_of(path)
    tags = {**exif, **exif.get_ifd(CAMERA_TAGS)}
    try:
        seconds = 1.0 if tags.get(_FLASH, 0) & 1 else float(tags[_SECONDS])  # a flash is over before the shutter is
        return seconds * float(np.ravel(tags.get(_ISO, 1))[0]) / float(tags.get(_APERTURE) or 1) ** 2
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return math.nan


def _curve_of_profile(profile: bytes | None) -> Curve | None:
    """See where the profile puts a dark and a middle grey."""
    from PIL import Image, ImageCms

    if not profile:
        return None
    greys = np.array([[24, 128]], np.uint8)
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        image = Image.fromarray(greys).convert("L" if source.profile.xcolor_space == "GRAY" else "RGB")
        shown = np.asarray(ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB"))
    except (OSError, ImageCms.PyCMSError):
        return None
    if np.abs(shown[..., 1].astype(int) - greys).max() <= 1:
        return "srgb"
    return round(2.4 * math.log((shown[0, 1, 1] / 255 + 0.055) / 1.055) / math.log(128 / 255), 1)
