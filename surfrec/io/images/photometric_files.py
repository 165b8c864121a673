"""Read a photometric-stereo capture, with what its photographs' tags say of their gamma, exposure and orientation."""

import io
import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._progress import stage
from surfrec.cameras import Photometric
from surfrec.cameras.disk_cache import DiskCache, ImageOnDisk
from surfrec.exceptions import InputError, option, warn
from surfrec.io.calibration.intrinsics import read_intrinsics_for, read_mask_for
from surfrec.io.files import AnyPath, Select, as_path, as_paths, optional_path, selected
from surfrec.io.images.light_files import Frame, find_mask, read_lit_frames
from surfrec.io.images.pixels import (
    colour_profile,
    exif_of,
    orientation,
    png_chunks,
    read_image,
    stored_shape,
    turned,
)
from surfrec.io.read_notes import tell, with_accounts
from surfrec.io.text import to_number

_SHORTEST_POSITION = 5.0  # a light file's vectors that are all longer than this are positions, and not directions
_MAX_BYTES_HELD = 3e8  # more wait in a temporary folder

Curve = float | Literal["srgb"]
_SECONDS, _APERTURE, _ISO, _FLASH = 33434, 33437, 34855, 37385
_SAME_EXPOSURE = 1.02


@with_accounts
def read_photometric(
    folder: AnyPath,
    *,
    lights: AnyPath | None = None,
    chrome: AnyPath | None = None,
    mask: AnyPath | None = None,
    intrinsics: AnyPath | None = None,
    gamma: str | float = "auto",
    skip: Sequence[AnyPath] = (),
    select: Select | None = None,
    pixel: float | None = None,
    dome: float | None = None,
    ball: Sequence[float] | None = None,
    invert: bool = False,
    check: bool = True,
) -> Photometric:
    """Read photographs and their lights, as `surfrec photometric` does.

    Parameters
    ----------
    folder : path
        The photographs, and by default their lights and their mask.
    lights : path, optional
        A `.lp` file, or x, y and z on each line.
    chrome : path, optional
        Instead, a folder of photographs of a mirror ball, with its mask. It may be `folder` itself.
    mask : path, optional
        An image that is white on the subject.
    intrinsics : path, optional
        A 3×3 camera matrix. By default the view is orthographic.
    gamma : str or float
        "linear", "srgb" or a power. "auto" follows the files' colour tags, and else is sRGB for JPEG only.
    skip : sequence of str
        The names of images to leave out, which need not exist.
    select : callable, optional
        Takes the list of the photographs' paths, and returns those to use.
    pixel, dome : float, optional
        As for `cameras.Photometric`. With `pixel`, a light file that holds positions gives each lamp's distance.
    ball, invert, check
        As for `cameras.Photometric`. They serve where there is no light file, and `check` where there is one.

    Returns
    -------
    cameras.Photometric

    Examples
    --------
    >>> read_photometric("examples/relief", skip=["5.png"]).lights.shape
    (5, 3)
    """
    folder = as_path(folder)
    skipped = [path.name for path in as_paths(skip)] if skip else []
    lit = read_lit_frames(folder, optional_path(lights), optional_path(chrome), skipped, has_ball=ball is not None)
    paths = list(dict.fromkeys(frame.path for frame in lit.frames))
    if not paths:
        raise InputError(f"{folder}: it has no photographs, or all are skipped. At least three are needed.")
    chosen = set(selected(paths, select))
    used = [index for index, frame in enumerate(lit.frames) if frame.path in chosen]
    frames = [lit.frames[index] for index in used]
    paths = [frame.path for frame in frames]
    with stage("reading"):
        images = _images_of(frames)
    mask, curve = optional_path(mask) or find_mask(folder), _curve(gamma, paths)
    subject = read_mask_for(mask, images[0].shape) if mask and images else None
    if chrome and as_path(chrome).samefile(folder) and subject is not None and mask == find_mask(folder):
        subject = _subject_beside(subject, images[0][:])
    intensities = None if lit.intensities is None else lit.intensities[used]
    if intensities is None or np.ptp(intensities) == 0:
        intensities = _by_exposure(paths, folder, intensities)
    directions, distances = None, None
    if lit.lights is not None and lit.source is not None:
        directions = lit.lights[used]
        distances = _distances_of(directions, pixel, lit.source) if dome is None else None
    source = lit.source.name if lit.source else "the images"
    words = f"{len(frames)} images, gamma {curve}, lights of {source}" + (f", {mask.name}" if mask else "")
    tell(
        folder,
        "lit photographs",
        words,
        left_out={"skipped": len(skipped), "not selected": len(lit.frames) - len(frames)},
    )
    return Photometric(
        images,
        directions,
        subject,
        intensities=intensities,
        gamma=curve,
        intrinsics=read_intrinsics_for(intrinsics, images[0].shape) if intrinsics is not None else None,
        names=[frame.name for frame in frames],
        name=str(folder),
        pixel=pixel,
        dome=distances if dome is None else dome,
        ball=ball,
        invert=invert,
        check=check,
    )


def _subject_beside(ball: BoolArray, image: np.ndarray) -> BoolArray:
    """The mask of `chrome` marks the ball. The subject is all else, or the ball itself if all else is dark."""
    return ~ball if (~ball).any() and image[~ball].mean() > 0.2 * image[ball].mean() else ball


def _images_of(frames: Sequence[Frame]) -> list[np.ndarray | ImageOnDisk]:
    codes = common_orientations([frame.path for frame in frames])
    readers = [
        partial(_read_turned, frame.path.absolute(), frame.page, code)
        for frame, code in zip(frames, codes, strict=True)
    ]
    first = readers[0]()
    if first.nbytes * len(frames) <= _MAX_BYTES_HELD:
        return [first, *(read() for read in readers[1:])]
    store = DiskCache(None)
    return [ImageOnDisk(store, str(index), read) for index, read in enumerate(readers)]


def _read_turned(path: Path, page: int, orientation: int) -> np.ndarray:
    return turned(read_image(path, upright=False, page=page), orientation)


def _distances_of(lights: FloatArray, pixel: float | None, source: Path) -> FloatArray | None:
    """Directions have a length near 1, or near a lamp's strength. Much longer vectors are positions."""
    distances = np.linalg.norm(lights, axis=1)
    if distances.min() < _SHORTEST_POSITION:
        return None
    if pixel is None:
        warn(
            f"{source}: it seems to hold the positions of lamps, about {np.median(distances):.3g} away, but they are "
            f"taken to be distant. If they are near, give {option('pixel')} in that unit."
        )
    return None if pixel is None else distances


def _by_exposure(paths: list[Path], folder: Path, otherwise: FloatArray | None) -> FloatArray | None:
    if (exposures := exposures_of(paths)) is None:
        return otherwise
    warn(
        f"{folder}: by the EXIF, exposures differ {exposures.max() / exposures.min():.2g}-fold, which is allowed for. "
        "A light_intensities.txt would replace that."
    )
    return exposures[:, None]


def _curve(gamma: str | float, paths: Sequence[Path]) -> Curve:
    if not isinstance(gamma, str):
        return gamma
    rule = gamma.lower()
    if rule == "auto":
        curves = Counter(map(curve_of, dict.fromkeys(paths)))
        if len(curves) > 1:
            warn(
                f"{paths[0].parent}: its images' colour tags differ. The usual one is used for all, or give "
                f"{option('gamma')}."
            )
        return curves.most_common(1)[0][0]
    if rule == "srgb":
        return "srgb"
    if (power := 1.0 if rule == "linear" else to_number(rule)) is None:
        raise InputError(f"{option('gamma')} takes auto, linear, srgb or a number, not {gamma!r}.")
    return power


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
    tags = exif_of(path).tags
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
