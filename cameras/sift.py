"""The points that two photographs have in common, by scikit-image's SIFT (Lowe 2004) at a reduced size."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.cameras.image_filters import as_image, shrink

# Set by hand.
MIN_MATCHES = 20  # of a pair; fewer come by chance
_RATIO_TEST = 0.7  # a match's distance over that of the second best, at most
_SIDE = 500  # pixels, about, of the images in which keypoints are found


class Keypoints(NamedTuple):
    pixels: FloatArray  # columns and rows at the full size
    descriptors: np.ndarray
    shape: tuple[int, ...]  # of the photograph
    factor: int  # by which the photograph was shrunk, and so about their precision in pixels


def find_keypoints(photograph: ArrayLike) -> Keypoints:
    from skimage.feature import SIFT

    image = as_image(photograph, "a photograph")
    factor = max(round(max(image.shape[:2]) / _SIDE), 1)
    grey = np.nan_to_num(shrink(image, factor)).mean(axis=2)
    sift = SIFT(upsampling=2 if max(grey.shape) < _SIDE / 2 else 1)
    try:
        sift.detect_and_extract((grey - grey.min()) / (np.ptp(grey) or 1))
    except (RuntimeError, IndexError):  # it found none
        return Keypoints(np.empty((0, 2)), np.empty((0, 0)), image.shape, factor)
    return Keypoints((sift.positions[:, ::-1] + 0.5) * factor - 0.5, sift.descriptors, image.shape, factor)


def match_keypoints(first: Keypoints, second: Keypoints) -> tuple[FloatArray, FloatArray] | None:
    """Return the matches' columns and rows in each photograph, or None if they are so few that they may be chance."""
    from skimage.feature import match_descriptors

    if min(len(first.pixels), len(second.pixels)) < MIN_MATCHES:
        return None
    pairs = match_descriptors(first.descriptors, second.descriptors, max_ratio=_RATIO_TEST)
    return (first.pixels[pairs[:, 0]], second.pixels[pairs[:, 1]]) if len(pairs) >= MIN_MATCHES else None
