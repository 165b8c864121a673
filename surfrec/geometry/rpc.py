"""Rational polynomial coefficients (RPC00B): where a longitude, a latitude and a height appear in an image."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError

# The powers of longitude, latitude and height in each of the twenty terms, in the standard's order.
POWERS = np.array(
    [
        [0, 1, 0, 0, 1, 1, 0, 2, 0, 0, 1, 3, 1, 1, 2, 0, 0, 2, 0, 0],
        [0, 0, 1, 0, 1, 0, 1, 0, 2, 0, 1, 0, 2, 0, 1, 3, 1, 0, 2, 0],
        [0, 0, 0, 1, 0, 1, 1, 0, 0, 2, 1, 0, 0, 2, 0, 0, 2, 1, 1, 3],
    ]
)
GROUND_AXES, IMAGE_AXES = ("LONG", "LAT", "HEIGHT"), ("SAMP", "LINE")


@dataclass(frozen=True, eq=False)
class Rpc:
    """The ground is degrees east, degrees north and metres above the ellipsoid.

    Pixels are a column and a row, with centres at whole numbers. GDAL's transformer has them at halves.

    Attributes
    ----------
    numerators, denominators : (20, 2).
    bias : the sigma of the pointing, in metres along each axis, if the model states one.
    """

    ground_offset: FloatArray
    ground_scale: FloatArray
    pixel_offset: FloatArray
    pixel_scale: FloatArray
    numerators: FloatArray
    denominators: FloatArray
    bias: float | None

    @classmethod
    def of(cls, model: Any, name: str) -> "Rpc":
        """Take rasterio's `RPC`, or a mapping with GDAL's names in any case, whose values may be text."""
        model = model.to_dict() if hasattr(model, "to_dict") else model
        if not isinstance(model, Mapping):
            raise InputError(f"{name}: its model must be rasterio's RPC or a dict, not {type(model).__name__}.")
        tags = {str(key).upper(): value for key, value in model.items()}

        def each(axes: tuple[str, ...], suffix: str, count: int = 1) -> FloatArray:
            return np.column_stack([_numbers(tags, f"{axis}_{suffix}", count, name) for axis in axes]).squeeze()

        bias = float(_numbers(tags, "ERR_BIAS", 1, name)[0]) if tags.get("ERR_BIAS") not in (None, "") else 0.0
        rpc = cls(
            each(GROUND_AXES, "OFF"),
            each(GROUND_AXES, "SCALE"),
            each(IMAGE_AXES, "OFF"),
            each(IMAGE_AXES, "SCALE"),
            each(IMAGE_AXES, "NUM_COEFF", 20),
            each(IMAGE_AXES, "DEN_COEFF", 20),
            bias if bias > 0 else None,  # vendors write −1 or 0 for one that they do not know
        )
        divisors = [*rpc.ground_scale, *rpc.pixel_scale, *rpc.denominators[0], np.linalg.det(rpc.numerators[1:3])]
        if not all(divisors) or abs(rpc.ground_offset[1]) > 90:
            raise InputError(f"{name}: its RPC model is blank, or is not in degrees. Get the vendor's own again.")
        return rpc

    @property
    def heights(self) -> tuple[float, float]:
        """The lowest and the highest for which it was made."""
        middle, reach = float(self.ground_offset[2]), abs(float(self.ground_scale[2]))
        return middle - reach, middle + reach

    def project(self, ground: FloatArray) -> FloatArray:
        """Return (..., 2) pixels for (..., 3) points."""
        away = ground - self.ground_offset
        away[..., 0] = (away[..., 0] + 180) % 360 - 180
        terms = terms_of(away / self.ground_scale)
        return self.pixel_offset + self.pixel_scale * (terms @ self.numerators) / (terms @ self.denominators)


def fitted_tags(ground: FloatArray, pixels: FloatArray) -> dict[str, Any]:
    """Return a model without denominators that takes these points to these pixels, by rasterio's names."""
    tags: dict[str, Any] = {}
    scaled = []
    for axis, values in zip(GROUND_AXES + IMAGE_AXES, np.hstack([ground, pixels]).T, strict=True):
        offset, scale = float(values.mean()), float(np.ptp(values) / 2)
        tags |= {f"{axis}_OFF": offset, f"{axis}_SCALE": scale}
        scaled.append((values - offset) / scale)
    for axis, values in zip(IMAGE_AXES, scaled[3:], strict=True):
        tags[f"{axis}_NUM_COEFF"] = np.linalg.lstsq(terms_of(np.column_stack(scaled[:3])), values)[0].tolist()
        tags[f"{axis}_DEN_COEFF"] = [1.0] + [0.0] * 19
    return {key.lower(): value for key, value in tags.items()}


def terms_of(points: FloatArray) -> FloatArray:
    """Return (..., 20): every product of a point's three coordinates, up to the third degree."""
    powers = np.stack([np.ones(points.shape), points, points * points, points * points * points], -1)
    return powers[..., 0, POWERS[0]] * powers[..., 1, POWERS[1]] * powers[..., 2, POWERS[2]]


def _numbers(tags: Mapping[str, Any], key: str, count: int, name: str) -> FloatArray:
    """A sidecar's text may have a unit after the number."""
    value = tags.get(key)
    try:
        numbers = np.array(value.split()[:count] if isinstance(value, str) else value, float).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(f"{name}: {key} of its RPC model is missing or damaged. Get the vendor's own again.")
    return numbers
