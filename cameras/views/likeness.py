"""Compare the photographs along a surface: who sees each pixel, how far the surface is off, and how sure that is."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras._images import box_mean
from surfrec.cameras.views.pictures import Others

_RADIUS = 2  # pixels, of a window
_FAINTEST = np.float32(0.3)  # the variance in grey levels that rounding and compression leave, even of a blank wall
_PATCHES, _PATCH_RADIUS, _REGIONS = 3000, 4, 4  # in which the poses' error is measured; the last along each side


class Likeness(NamedTuple):
    """In each pixel, with depths counted in steps of the sweep.

    Attributes
    ----------
    by_view : (others, rows, columns); the correlation of the windows, or NaN where that view shows nothing.
    shift : what would make the views that agree fit best, by one step of Lucas and Kanade.
    information : the texture that they share over what they do not share, which is their noise.
    """

    by_view: FloatArray
    shift: FloatArray
    information: FloatArray


def compare(grey: FloatArray, others: Others, inverse: FloatArray, step: float) -> Likeness:
    """The others are warped onto the surface, so windows slant with it. Each window has its own exposure."""
    own = np.nan_to_num(grey)
    own_mean = box_mean(own, _RADIUS)
    own_variance = (box_mean(own * own, _RADIUS) - own_mean**2).clip(0) + _FAINTEST
    by_view = np.empty((len(others.greys), *own.shape), np.float32)
    pull, information = np.zeros((2, *own.shape), np.float32)
    for view, correlation in enumerate(by_view):
        other, change = _warped_with_change(others, view, inverse, step)
        is_unseen = np.isnan(change + other + grey)
        other[is_unseen], change[is_unseen] = 0, 0
        mean, mean_change = box_mean(other, _RADIUS), box_mean(change, _RADIUS)
        variance = (box_mean(other * other, _RADIUS) - mean**2).clip(0) + _FAINTEST
        correlation[:] = (box_mean(own * other, _RADIUS) - own_mean * mean) / np.sqrt(own_variance * variance)
        correlation *= box_mean(is_unseen.astype(np.float32), _RADIUS) < 0.01

        gain = np.sqrt(own_variance / variance)
        with_own = box_mean(change * own, _RADIUS) - mean_change * own_mean
        with_other = box_mean(change * other, _RADIUS) - mean_change * mean
        alike = correlation.clip(0, 0.999)
        weight = alike**4 * gain / (2 * own_variance * (1 - alike))
        pull += weight * (with_own - gain * with_other)
        information += weight * gain * (box_mean(change * change, _RADIUS) - mean_change**2).clip(0)
        correlation[is_unseen] = np.nan
    return Likeness(by_view, (pull / (information + np.float32(1e-3))).clip(-1, 1), information)


def misfit_of_poses(grey: FloatArray, others: Others, inverse: FloatArray, sure: BoolArray) -> FloatArray:
    """Return for each of the others by how many pixels it is typically off across the line of sight, or NaN.

    No depth can explain that, so it is the error of the poses and the lens. They err alike along that line.
    """
    rows, columns = np.nonzero(sure[_PATCH_RADIUS:-_PATCH_RADIUS, _PATCH_RADIUS:-_PATCH_RADIUS])
    rows, columns = (each[:: len(each) // _PATCHES + 1] for each in (rows, columns))
    region = rows * _REGIONS // len(sure) * _REGIONS + columns * _REGIONS // sure.shape[1]
    down, across = np.indices((2 * _PATCH_RADIUS + 1,) * 2)
    patches = rows[:, None, None] + down, columns[:, None, None] + across
    own, misfits = _standardised(grey[patches]), np.full(len(others.greys), np.nan)
    for view, matrix in enumerate(others.matrices):
        other = _standardised(others.warped(view, inverse)[patches])
        is_alike = np.mean(own * other, axis=(1, 2)) > 0.7
        slopes = np.stack(np.gradient((own + other)[is_alike] / 2, axis=(2, 1)), -1)[:, 1:-1, 1:-1]
        normal = np.einsum("pija,pijb->pab", slopes, slopes) + 0.05 * np.eye(2)
        pull = np.einsum("pija,pij->pa", slopes, (own - other)[is_alike, 1:-1, 1:-1])
        x, y = np.linalg.solve(normal, pull[..., None])[..., 0].T

        epipole = np.linalg.solve(matrix[:, :3], matrix[:, 3])
        toward_x, toward_y = (epipole[k] - epipole[2] * at[is_alike] for k, at in enumerate((columns, rows)))
        off = (y * toward_x - x * toward_y) / np.hypot(toward_x, toward_y)
        in_regions = [off[region[is_alike] == each] for each in range(_REGIONS**2)]
        if medians := [np.median(each) for each in in_regions if len(each) >= 30]:
            misfits[view] = np.sqrt(np.mean(np.square(medians)))
    return misfits


def _warped_with_change(others: Others, view: int, inverse: FloatArray, step: float) -> tuple[FloatArray, FloatArray]:
    """Return a view on the surface, and how it changes with one step toward the camera."""
    nearer, farther = (others.warped(view, inverse + np.float32(move * step)) for move in (0.5, -0.5))
    return others.warped(view, inverse), nearer - farther


def _standardised(patches: FloatArray) -> FloatArray:
    centred = patches - patches.mean(axis=(1, 2), keepdims=True)
    return centred / np.sqrt(np.mean(centred**2, axis=(1, 2), keepdims=True) + _FAINTEST)
