"""Find a stereo calibration's files, and fit it to the images at hand: to their size, and to their epipolar geometry.

A raw pair may be rectified by its calibration only once a usual mistake is undone, such as swapped cameras.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, size_text
from surfrec.cameras import StereoCalibration, StereoRig
from surfrec.cameras.image_filters import as_image, shrink
from surfrec.cameras.mvs.costs import standard_colours
from surfrec.cameras.mvs.rectification import as_pair, resized
from surfrec.cameras.mvs.rectified import match_at_low_resolution
from surfrec.cameras.mvs.vertical_parallax import measure_vertical_parallax
from surfrec.exceptions import InputError, option, warn
from surfrec.io.calibration.rig_formats import Calibrated, read_entries, rig_from_entries
from surfrec.io.files import about, files_below, find_in

Calibration = StereoCalibration | StereoRig
_SUFFIXES = (".yaml", ".yml", ".xml", ".json", ".npz", ".txt")
_USUAL = r"(?i).*(calib|stereo|camchain|trinsics|left|right|camera_?info|sensor).*"
_HALVED = 0.2  # octaves by which a lens's centre may miss that of images of half or twice the size

Images = tuple[np.ndarray, np.ndarray]
_WIDEST = 640  # pixels, about, at which the readings are tried
_SOUND = 0.25, 0.3  # a reading that matches this fraction, with a vertical parallax below these pixels, is accepted
_BETTER = 3.0  # the factor by which another reading must match more, or have less vertical parallax


def find_calibration(folder: Path) -> Path | None:
    """Return the file, or the folder of files, beside a pair."""
    if found := find_in(folder, r"calib\.txt", r"calib_cam_to_cam\.txt"):
        return found
    usual = [path for path in files_below(folder, _SUFFIXES[:3], depth=2) if re.fullmatch(_USUAL, path.stem)]
    if not usual:
        return None
    try:
        read_calibration(found := usual[0] if len(usual) == 1 else folder, in_colour=False)
    except InputError as error:  # nobody said that it is one
        warn(f"{error} It is not used.")
        return None
    return found


def read_calibration(path: Path, *, in_colour: bool) -> Calibrated:
    with about(path):
        return rig_from_entries([read_entries(each) for each in _files_of(path)], in_colour=in_colour)


def fitted_to(shape: tuple[int, ...], found: Calibrated, path: Path, size: tuple[int, int] | None) -> list[Calibration]:
    """Return what may hold for images of this shape: the raw rig first, then the rectified one."""
    sizes = (found.raw_size, found.rectified_size) if size is None else (np.array(size),) * 2
    listed = [(each, own) for each, own in zip((found.raw, found.rectified), sizes, strict=True) if each]
    if not listed:
        raise InputError(f"{path}: its second camera does not stand to the right of the first. Check their order.")
    factors = [(each, _factor(each, own, shape)) for each, own in listed]
    fitting = [(each, 1.0) for each, factor in factors if factor == 1] or [each for each in factors if each[1]]
    if not fitting:
        stated = "" if (own := listed[0][1]) is None else f" of {own[0]:g} × {own[-1]:g} pixels"
        raise InputError(
            f"{path}: it is for another image size{stated}, and the images are {size_text(shape)}. They were cropped "
            f"or turned since. Use the originals, or give {option('calibrated_for')}."
        )
    if (factor := fitting[0][1]) != 1 and size is None:
        warn(
            f"{path}: it is for images of {1 / factor:.3g} times this size, and was scaled. "
            f"{option('calibrated_for')} overrides."
        )
    return [resized(each, factor) for each, factor in fitting]


def _files_of(path: Path) -> list[Path]:
    """Return a folder's files, or a file with its other half."""
    if path.is_dir():
        files = [each for each in files_below(path, _SUFFIXES, depth=2) if each.stat().st_size]
        files = [each for each in files if each.suffix.lower() in _SUFFIXES[:3]] or files
        if not files:
            raise InputError(f"{path}: it holds no calibration. Name the file.")
        return [each for each in files if re.fullmatch(_USUAL, each.stem)] or files
    for halves in (("left", "right"), ("intrinsics", "extrinsics"), ("cam0", "cam1")):
        both = [
            Path(*path.parts[:-2], *(re.sub("|".join(halves), half, part) for part in path.parts[-2:]))
            for half in halves
        ]
        if both[0] != both[1] and all(each.is_file() for each in both):
            return both
    return [path]


def _factor(calibration: Calibration, size: FloatArray | None, shape: tuple[int, ...]) -> float:
    """Return how many times as large the images are as those of the calibration, or 0 if they do not suit it."""
    if size is not None:
        factor = shape[1] / float(size[0])
        return factor if len(size) < 2 or abs(size[1] * factor - shape[0]) <= 1 + factor else 0.0
    centre = calibration.matrices[0][:2, 2] if isinstance(calibration, StereoRig) else calibration.centre
    if centre is None or min(centre) <= 0:
        return 1.0
    octaves = np.log2(np.divide(shape[1::-1], 2 * np.array(centre) + 1))
    if np.abs(octaves - round(octaves.mean())).max() < _HALVED:
        return 2.0 ** round(octaves.mean())
    return float(octaves.min() > -1 or np.ptp(octaves) > _HALVED)  # a crop may put the centre anywhere


class _Agreement(NamedTuple):
    matched: float
    row_error: float

    def beats(self, other: "_Agreement") -> bool:
        is_closer = self.matched > 0.9 * other.matched and _BETTER * self.row_error < other.row_error
        is_fuller = self.matched > _BETTER * other.matched and self.row_error < 1
        return self.matched > _SOUND[0] and (is_closer or is_fuller)


def as_rows_agree(path: Path, rig: StereoRig, images: Images) -> tuple[StereoRig, Images]:
    """Return the rig and the left and the right image, read so that their rows agree. Any change gets a warning."""
    if images[0].shape != images[1].shape:
        return rig, images
    given = _agreement(rig, images)
    if given.matched > _SOUND[0] and given.row_error < _SOUND[1]:
        return rig, images
    readings = {
        "with the two images in the other order": (rig, images[::-1]),
        "with its rotation transposed": (replace(rig, rotation=rig.rotation.T), images),
    }
    tried = {cause: _agreement(*reading) for cause, reading in readings.items()}
    if not (better := [cause for cause in tried if tried[cause].beats(given)]):
        return rig, images
    cause = min(better, key=lambda each: tried[each].row_error)
    warn(f"{path.name}: the pair's rows agree only {cause}, so it was read that way.")
    return readings[cause]


def _agreement(rig: StereoRig, images: Images) -> _Agreement:
    factor = max(round(images[0].shape[1] / _WIDEST), 1)
    first, second = (shrink(as_image(image, "an image"), factor) for image in images)
    try:
        pair = as_pair(first, second, resized(rig, 1 / factor))
    except InputError:  # `Stereo` says why, if this reading is the one that stays
        return _Agreement(0.0, np.inf)
    left, right = (standard_colours(np.rot90(image, pair.quarter_turns)) for image in (pair.left, pair.right))
    if min(left.shape[:2]) < 16:
        return _Agreement(0.0, np.inf)
    coarse, step = match_at_low_resolution(left, right)
    is_in_front = coarse + pair.offset > -step
    return _Agreement(
        float(is_in_front.mean() / pair.grid.inside.mean()),
        measure_vertical_parallax(left, right, coarse, step).typical,
    )
