"""A solid's sums in a third of their bytes.

Sums cancel each other when they are read, so they cannot be rounded. The means and variances that they give can:
to 0.4% of themselves, and a distance to a four-thousandth.
"""

from collections.abc import Mapping

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.solids.voxel_sums import (
    BLURRED,
    COMMON,
    DISTANCE,
    NOISE,
    SHARES,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    VIEWS,
    WEIGHT,
)

_USUAL_BITS, _FINE_BITS = 7, 11  # of the mantissa
_PER_WEIGHT = {
    "distance": DISTANCE,
    "noise": NOISE,
    "signed_weight": SIGNED_WEIGHT,
    "common": COMMON,
    "blurred": BLURRED,
}
_BANDS = ("red", "green", "blue")


def pack_sums(sums: FloatArray, is_measured: np.ndarray) -> dict[str, np.ndarray]:
    """Return arrays of bytes for the measured voxels of (blocks, voxels, sums). Few columns are held at once."""

    def per_weight(column: int) -> FloatArray:
        return sums[..., column][is_measured] / weight

    weight = sums[..., WEIGHT][is_measured]
    packed = {name: _upper_bytes(per_weight(column)) for name, column in _PER_WEIGHT.items() if name != "distance"}
    mean = per_weight(DISTANCE)
    return packed | {
        "weight": _upper_bytes(weight),
        "distance": _upper_bytes(mean, _FINE_BITS),
        "views": _upper_bytes(sums[..., VIEWS][is_measured], _FINE_BITS),
        "scatter": _upper_bytes((per_weight(SQUARES) - mean**2).clip(0)),
        "freedom": _upper_bytes(sums[..., SHARES][is_measured] - per_weight(NOISE)),
        "error": _upper_bytes(per_weight(SIGNED_DISTANCE) - per_weight(SIGNED_WEIGHT) * mean),
    }


def unpack_sums(packed: Mapping[str, np.ndarray], sums: FloatArray, is_measured: np.ndarray) -> None:
    def put(column: int, values: FloatArray) -> None:
        sums[..., column][is_measured] = values

    def read(name: str) -> FloatArray:
        return _from_upper_bytes(packed[name])

    weight, mean = read("weight"), read("distance")
    for name, column in _PER_WEIGHT.items():
        put(column, weight * read(name))
    put(WEIGHT, weight)
    put(VIEWS, read("views"))
    put(SQUARES, weight * (read("scatter") + mean**2))
    put(SHARES, read("freedom") + read("noise"))
    put(SIGNED_DISTANCE, weight * (read("error") + read("signed_weight") * mean))


def pack_colours(colours: FloatArray, is_measured: np.ndarray) -> dict[str, np.ndarray]:
    weight = colours[..., 3][is_measured]
    bands = (colours[..., band][is_measured] / np.where(weight > 0, weight, 1) for band in range(3))
    packed = {name: np.rint(255 * band).clip(0, 255).astype(np.uint8) for name, band in zip(_BANDS, bands, strict=True)}
    return packed | {"colour_weight": _upper_bytes(weight)}


def unpack_colours(packed: Mapping[str, np.ndarray], colours: FloatArray, is_measured: np.ndarray) -> None:
    colours[..., 3][is_measured] = weight = _from_upper_bytes(packed["colour_weight"])
    for band, name in enumerate(_BANDS):
        colours[..., band][is_measured] = weight * packed[name] / 255


def _upper_bytes(values: FloatArray, bits: int = _USUAL_BITS) -> np.ndarray:
    """Return (bytes, values): those that rounding leaves of single precision. Like bytes pack well together."""
    dropped = 23 - bits
    rounded = (values.astype("<f4").view("<u4") + (1 << dropped - 1)) >> dropped << dropped
    return np.ascontiguousarray(rounded[:, None].view(np.uint8)[:, dropped // 8 :].T)


def _from_upper_bytes(upper: np.ndarray) -> FloatArray:
    whole = np.zeros((upper.shape[1], 4), np.uint8)
    whole[:, 4 - len(upper) :] = upper.T
    return whole.view("<f4")[:, 0]
