"""How sharp an image is around each pixel."""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._jit import kernel


def sharpness(grey: FloatArray, softness: float) -> FloatArray:
    """Return the modified Laplacian (Nayar and Nakagawa 1994), after a blur of so many pixels that tames noise."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(grey, softness, truncate=3) if softness else grey
    found = np.empty(grey.shape, np.float32)
    _second_differences(np.pad(smooth, 1, "reflect"), found)
    return found


@kernel
def _second_differences(padded: FloatArray, found: FloatArray) -> None:
    for i in range(found.shape[0]):
        above, row, below = padded[i], padded[i + 1], padded[i + 2]
        for j in range(found.shape[1]):
            twice = row[j + 1] + row[j + 1]
            found[i, j] = abs(row[j] + row[j + 2] - twice) + abs(above[j + 1] + below[j + 1] - twice)
