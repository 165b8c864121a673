"""A stereo pair, with its calibration."""

from pathlib import Path

import numpy as np

from surfrec._arrays import size_text
from surfrec.cameras import Stereo, StereoRig
from surfrec.cameras.image_filters import as_image
from surfrec.cameras.mvs.rectification import as_pair
from surfrec.cameras.mvs.rectified import fraction_matched
from surfrec.exceptions import InputError, option, warn
from surfrec.io.calibration.intrinsics import size_of
from surfrec.io.calibration.rig_files import Calibration, as_rows_agree, find_calibration, fitted_to, read_calibration
from surfrec.io.files import AnyPath, about, as_path, optional_path
from surfrec.io.images.pixels import images_in, read_image, resized
from surfrec.io.read_notes import tell, with_accounts

_CLEARLY_MORE = 1.1  # matches, with which a pair shows that it was rectified already


@with_accounts
def read_stereo(
    left: AnyPath,
    right: AnyPath | None = None,
    *,
    calib: AnyPath | None = None,
    disparities: tuple[int, int] | None = None,
    calibrated_for: str | tuple[int, int] | None = None,
    disparity: AnyPath | None = None,
    disparity_scale: float | None = None,
) -> Stereo:
    """Read a pair, as `surfrec stereo` does.

    Parameters
    ----------
    left : path
        The left image, one image that holds both, or a folder with both images and any calibration.
    right : path, optional
        The right image.
    calib : path, optional
        A file or a folder, as Middlebury, OpenCV, ROS, Kalibr, EuRoC or KITTI have it. Without one the pair must be
        rectified, and the surface is disparity.
    disparities : (int, int), optional
        The lowest and the highest to search. By default they are found.
    calibrated_for : str or (int, int), optional
        The width and the height of the images for which the calibration holds.
    disparity : path, optional
        The left view's map from another matcher, as PFM, `.npy`, TIFF or PNG. It is resized to the images.
    disparity_scale : float, optional
        Pixels of the images for each of its values. By default it is 1/256 for 16-bit integers, and else 1.

    Returns
    -------
    cameras.Stereo

    Examples
    --------
    >>> read_stereo("examples/pair").grid.unit
    'mm'
    """
    left, right, calib = stereo_files(as_path(left), optional_path(right), optional_path(calib))
    images = _halves(read_image(left)) if left == right else (read_image(left), read_image(right))
    if np.array_equal(*images):
        raise InputError(f"{left} and {right} are the same picture. A pair needs two viewpoints.")
    used = f"{'its two halves' if left == right else f'with {right.name}'}, {size_text(images[0].shape)} pixels"
    calibration = None
    if calib is None:
        warn(f"there is no calibration, so the result is disparity only. Pass {option('calib')} for depth.")
    else:
        found = read_calibration(calib, in_colour=bool(np.ptp(images[0][::4, ::4], axis=2).any()))
        with about(calib):
            calibration = _likeliest(fitted_to(images[0].shape, found, calib, size_of(calibrated_for)), *images)
        if isinstance(calibration, StereoRig):
            calibration, images = as_rows_agree(calib, calibration, images)
        state = "to be rectified" if isinstance(calibration, StereoRig) else "rectified"
        used += f", {state} by {calib.name} ({found.kind}), in {calibration.unit or 'its own unit'}"
    tell(left, "stereo pair", used)
    name = left.name if left == right else f"{left.name} and {right.name}"
    given = None if disparity is None else _read_disparity(as_path(disparity), images[0].shape, disparity_scale)
    with about(left):
        return Stereo(*images, calibration, disparities=disparities, name=name, disparity=given)


def stereo_files(left: Path, right: Path | None, calib: Path | None) -> tuple[Path, Path, Path | None]:
    """Return the two images and any calibration. Without `right`, `left` is their folder, or holds both."""
    if right is not None:
        if left.resolve() == right.resolve():
            raise InputError(f"{left}: it is given twice, as the same picture. A pair needs two viewpoints.")
        return left, right, calib
    return (left, left, calib) if left.is_file() else (*_find_pair(left), calib or find_calibration(left))


def _read_disparity(path: Path, shape: tuple[int, ...], scale: float | None) -> np.ndarray:
    """Integers have 0 where nothing is known, as KITTI's do."""
    stored = read_image(path)
    if np.ptp(stored, axis=2).any():
        raise InputError(
            f"{path}: it is a picture in colours, not a map of disparities. Save the numbers, as .npy or PFM."
        )
    stored, is_integer = stored[..., 0], stored.dtype.kind in "ui"
    scale = scale or (1 / 256 if stored.dtype == np.uint16 else 1.0)
    values = np.where(np.isfinite(stored) & ((stored != 0) | (not is_integer)), stored * scale, np.nan)
    if abs(stored.shape[0] * shape[1] / stored.shape[1] - shape[0]) > 0.02 * shape[0]:
        raise InputError(
            f"{path}: it is {size_text(stored.shape)}, and the images are {size_text(shape)}. Undo its crop."
        )
    tell(
        path,
        "disparity map",
        f"{size_text(stored.shape)} pixels, times {scale:.4g}",
        left_out={"blank": np.isnan(values).sum()},
    )
    return resized(values, shape)


def _halves(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split side by side, or one above the other, whichever gives halves that are more alike."""
    rows, columns = image.shape[0] // 2, image.shape[1] // 2
    splits = (image[:, :columns], image[:, -columns:]), (image[:rows], image[-rows:])
    return max(splits, key=lambda halves: fraction_matched(*(as_image(half, "the image") for half in halves)))


def _likeliest(calibrations: list[Calibration], left: np.ndarray, right: np.ndarray) -> Calibration:
    """A file that describes raw and rectified images alike does not say which these are."""
    if len(calibrations) == 1 or left.shape[:2] != right.shape[:2]:
        return calibrations[0]
    images = as_image(left, "the left image"), as_image(right, "the right image")
    pair = as_pair(*images, calibrations[0])
    as_raw = fraction_matched(np.rot90(pair.left, pair.quarter_turns), np.rot90(pair.right, pair.quarter_turns))
    return calibrations[int(fraction_matched(*images) > _CLEARLY_MORE * as_raw / pair.grid.inside.mean())]


def _find_pair(folder: Path) -> tuple[Path, Path]:
    images = images_in(folder)
    for names in (("im0", "im1"), ("left", "right"), ("view1", "view5"), ("im2", "im6")):
        left, right = (next((path for path in images if path.stem.lower() == name), None) for name in names)
        if left and right:
            return left, right
        if alone := left or right:
            raise InputError(f"{folder}: it has {alone.name}, but no {names[bool(left)]}. Restore that image.")
    if len(images) != 2:
        raise InputError(f"{folder}: it is unclear which of its {len(images)} images are the pair. Name the two.")
    return images[0], images[1]
