"""What each layer looks like, in every picture alike."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.geometry.units import METRES
from surfrec.io.exports.mesh_formats import as_bytes
from surfrec.io.results.maps import Maps

NO_UNIT = "the poses' unit"


class Colouring(NamedTuple):
    values: np.ndarray
    label: str
    colours: str  # a perceptually uniform map of matplotlib's
    limits: tuple[float, float]
    logarithmic: bool = False


def layer_names(maps: Maps) -> list[str]:
    extra = [name for name in ("support", "level", "change") if name in maps.rasters]
    return ["texture"] * (texture_of(maps) is not None) + [maps.quantity, "sigma", *extra]


def texture_of(maps: Maps) -> np.ndarray | None:
    return as_bytes(maps.rasters["texture"]) if "texture" in maps.rasters else None


def readable_unit(unit: str | None, size: float, unknown: str = NO_UNIT) -> tuple[float, str]:
    """A factor and a unit in which a length reads well, such as µm for a scan that is stored in metres."""
    if unit == "m" and 0 < size < 1e-2:
        unit = next(name for name in ("mm", "µm", "nm") if size >= 0.1 * METRES[name] or name == "nm")
        return 1 / METRES[unit], unit
    return 1.0, unit or unknown


def display_unit(maps: Maps, size: float) -> tuple[float, str]:
    return readable_unit(maps.grid.unit, size, _unknown_unit(maps))


def _unknown_unit(maps: Maps) -> str:
    return "relative" if maps.grid.view else "height units"


def digits_for(sigma: float) -> int:
    """Return the decimals that show two digits of a sigma."""
    return int(np.clip(1 - np.floor(np.log10(sigma)), 0, 12))


def colouring(maps: Maps, name: str) -> Colouring:
    values = np.where(np.isfinite(maps.values), maps.rasters[name], np.nan)
    if name.endswith("sigma"):
        return sigma_colouring(values, name, maps.grid.unit, _unknown_unit(maps))
    low, high = robust_limits(values)
    if name == "support":
        return Colouring(values, "measurements per cell", "cividis", (0, max(high, 1)))
    if name == "level":
        return Colouring(values, "finest level of the basis", "plasma_r", (0, max(float(np.nanmax(values)), 1)))
    factor, unit = display_unit(maps, high - low)
    values, low, high, label = factor * values, factor * low, factor * high, f"{name.replace('_', ' ')} ({unit})"
    if name == "change" or name.startswith("field_"):
        return Colouring(values, label, "RdBu", (-max(-low, high), max(-low, high)))
    return Colouring(values, label, "viridis_r" if name == "depth" else "viridis", (low, high))


def sigma_colouring(sigma: FloatArray, name: str, unit: str | None, unknown: str = NO_UNIT) -> Colouring:
    low, high = robust_limits(sigma)
    factor, unit = readable_unit(unit, high, unknown)
    low = max(low, high / 200)  # exact data have a sigma of nearly nothing
    label = f"{name.replace('_', ' ')} ({unit})"
    return Colouring(factor * sigma, label, "inferno", (factor * low, factor * high), high > 5 * low)


def telling_sigma(layers: Mapping[str, np.ndarray]) -> str:
    """A doubtful datum, as from GPS, makes sigma much the same everywhere. That of the shape then tells more."""
    shape = layers.get("shape_sigma")
    return "shape_sigma" if shape is not None and np.nanmedian(layers["sigma"]) > 3 * np.nanmedian(shape) else "sigma"


def robust_limits(values: FloatArray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = map(float, np.percentile(finite, [1, 99])) if finite.size else (0.0, 1.0)
    return (low, high) if high > low else (low - 0.01 * abs(low), high + (0.01 * abs(high) or 1))


def number_format(limits: tuple[float, float]) -> str:
    """Enough digits to tell the labels of a colour bar apart, and no exponent for everyday sizes."""
    low, high = limits
    digits = int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3, 3, 9))
    return "%.0f" if 100 <= high - low < 1e7 and not 0 < low < 3 else f"%.{digits}g"


def hillshade(maps: Maps) -> FloatArray:
    """From 0 to 1, lit from the top left, with slopes scaled so that any relief shows."""
    heights = -maps.values if maps.grid.view else maps.values
    if min(heights.shape) < 2:
        return np.ones(heights.shape)
    south, east = np.gradient(heights.astype(float), *maps.grid.spacing[::-1])
    steep = np.hypot(south, east)
    scale = 0.7 / (float(np.nanpercentile(steep, 85)) or 1) if np.isfinite(steep).any() else 1.0
    lit = (0.5 * scale * (east + south) + 0.707) / np.sqrt(1 + (scale * steep) ** 2)
    return np.nan_to_num(lit, nan=0.707).clip(0, 1)
