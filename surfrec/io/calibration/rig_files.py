"""Find a stereo calibration's files, and fit it to the images at hand."""

import re
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray, size_text
from surfrec.cameras import StereoCalibration, StereoRig
from surfrec.cameras.mvs.rectification import resized
from surfrec.exceptions import InputError, warn
from surfrec.io.calibration.rig_formats import Calibrated, understood
from surfrec.io.calibration.rig_formats_entries import read_entries
from surfrec.io.files import about, files_below, find_in

Calibration = StereoCalibration | StereoRig
_SUFFIXES = (".yaml", ".yml", ".xml", ".json", ".npz", ".txt")
_USUAL = r"(?i).*(calib|stereo|camchain|trinsics|left|right|camera_?info|sensor).*"
_HALVED = 0.2  # octaves by which a lens's centre may miss that of images of half or twice the size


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
        return understood([read_entries(each) for each in _files_of(path)], in_colour=in_colour)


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
            "or turned since. Use the originals, or give --calibrated-for."
        )
    if (factor := fitting[0][1]) != 1 and size is None:
        warn(
            f"{path}: it is for images of {1 / factor:.3g} times this size, and was scaled. --calibrated-for overrides."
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
