"""Masks for an object that turns before a fixed camera: whatever stays in place from one photograph to the next goes.

A backdrop would tell structure from motion that the camera never moved. Each photograph is compared with its
neighbours in the sequence, so the camera may be raised between one turn and the next.
"""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._progress import in_steps
from surfrec._threads import in_parallel
from surfrec.cameras.image_filters import box_mean, local_extreme
from surfrec.io.images.pixels import read_grey, stored_shape

# Set by hand. Levels are out of 255, and lengths are in pixels of the shrunk photographs.
_TRIAL_SIDE, _SIDE = 500, 1000
_TRIALS = 3  # pairs, which tell whether there is a backdrop at all
_NEIGHBOURS = (-2, -1, 1, 2)
_LIGHTING = 4  # the radius beyond which a change of brightness is one of exposure or of shadow
_NOISE, _ALIKE = 2.5, 0.3  # by which a still pixel may change: in levels, and as a fraction of the contrast around it
_CORNER = 2.0  # levels for each pixel in every direction, which pin a place down. An edge may slide along itself
_MIN_STILL = 0.1  # of such corners, for there to be a backdrop
_MIN_MOVING = 0.01  # of the picture; with less, it is the same photograph twice
_MIN_HOLE, _MIN_CORNERS = 0.001, 0.1  # of the picture, for backdrop that shows through the subject; and of that hole
_SPECK, _FRINGE = 2, 1  # radii: of moving specks that are noise, and of the backdrop that clings to the subject


def moving_parts(paths: Sequence[Path]) -> dict[Path, BoolArray]:
    """Return a coarse mask for each photograph as it is stored, or none if no patterned backdrop stands still."""
    firsts = {(len(paths) - 2) * trial // (_TRIALS - 1) for trial in range(_TRIALS)}
    if len(paths) < 3 or np.median(in_parallel(lambda k: _still_fraction(*paths[k : k + 2]), firsts)) < _MIN_STILL:
        return {}
    detail_of = lru_cache(4 * len(_NEIGHBOURS))(lambda index: _detail(paths[index], _SIDE))

    def mask_of(index: int) -> BoolArray:
        others = [detail_of(index + step) for step in _NEIGHBOURS if 0 <= index + step < len(paths)]
        return _subject_in(detail_of(index), others)

    return dict(zip(paths, in_steps("masking the backdrop", mask_of, range(len(paths))), strict=True))


def _detail(path: Path, side: int) -> FloatArray:
    shape = stored_shape(path)
    rows, columns = (max(round(size * min(side / max(shape), 1)), 2) for size in shape)
    grey = read_grey(path, (rows, columns)).astype(np.float32)
    return grey - box_mean(grey, _LIGHTING)


def _is_still(own: FloatArray, other: FloatArray) -> BoolArray:
    if own.shape != other.shape:
        return np.zeros(own.shape, bool)
    return box_mean((own - other) ** 2, 1) < _NOISE**2 + _ALIKE**2 * box_mean(own**2, 2)


def _is_corner(detail: FloatArray) -> BoolArray:
    """Test the smaller eigenvalue of the structure tensor (Shi and Tomasi 1994)."""
    down, across = np.gradient(detail)
    a, b, c = (box_mean(each, 2) for each in (down**2, down * across, across**2))
    return (a + c) / 2 - np.hypot((a - c) / 2, b) > _CORNER**2


def _opened(marked: BoolArray, radius: int) -> BoolArray:
    return local_extreme(local_extreme(marked, radius, np.minimum), radius, np.maximum)


def _still_fraction(first: Path, second: Path) -> float:
    own, other = _detail(first, _TRIAL_SIDE), _detail(second, _TRIAL_SIDE)
    is_still, is_corner = _is_still(own, other), _is_corner(own)
    if _opened(~is_still, _SPECK).mean() < _MIN_MOVING:
        return 0.0
    return float(_opened(is_still, _SPECK)[is_corner].mean()) if is_corner.any() else 0.0


def _subject_in(own: FloatArray, others: Sequence[FloatArray]) -> BoolArray:
    """A blank part of the subject looks still too. It is kept unless it is joined to the backdrop."""
    from scipy import ndimage

    stills = [
        each for each in (_is_still(own, other) for other in others) if _opened(~each, _SPECK).mean() > _MIN_MOVING
    ]
    if not stills:
        return np.ones(own.shape, bool)
    labels = ndimage.label(np.any([_opened(each, 1) for each in stills], axis=0))[0]
    sizes, corners = np.bincount(labels.ravel()), np.bincount(labels.ravel(), _is_corner(own).ravel())
    is_backdrop = (sizes > _MIN_HOLE * own.size) & (corners > _MIN_CORNERS * sizes)
    is_backdrop[np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()])] = True
    is_backdrop[0] = False
    return local_extreme(_opened(~is_backdrop[labels], _SPECK), _FRINGE, np.minimum)
