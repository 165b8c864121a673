"""What each layer looks like, in every picture alike. White is kept for holes, so no scale comes near it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.grid import Grid, frame_of
from surfrec.io.exports.mesh_formats import as_bytes
from surfrec.io.results.result_maps import Maps
from surfrec.view.quantities import Unit, scale_unit

SIGNIFICANT = "significant"  # the layer of the change, where that is significant
BOTH = "both"  # the layer of heights whose colours fade where sigma is large
_SIGMA_SPAN = (0.2, 0.8)  # of inferno, whose ends are black, which hides relief, and nearly white
_FADED = 0.55  # the grey that is left of a colour
_MIN_FADING_RANGE = 4.0  # between the sigmas of full colour and of none; a nearly even sigma must not look uneven


class Colouring(NamedTuple):
    """Values and their scale. Where `fades_with` has its upper limit, the colour has faded to grey."""

    values: np.ndarray
    label: str
    colours: str  # a perceptually uniform map of matplotlib's
    limits: tuple[float, float]
    logarithmic: bool = False
    span: tuple[float, float] = (0.0, 1.0)  # the part of that map which is used
    are_counts: bool = False
    fades_with: "Colouring | None" = None
    names: tuple[str, ...] = ()  # of the values 0, 1 and so on, if they stand for kinds

    def colour_map(self) -> Any:
        from matplotlib import colormaps
        from matplotlib.colors import ListedColormap

        return ListedColormap(colormaps[self.colours](np.linspace(*self.span, 256)))

    def places(self) -> FloatArray:
        """Return where each value lies on the scale, from 0 to 1."""
        values, limits = np.nan_to_num(self.values, nan=self.limits[0]).clip(*self.limits), np.array(self.limits)
        if self.logarithmic:
            values, limits = np.log(values), np.log(limits)
        return (values - limits[0]) / (limits[1] - limits[0])

    def rgb(self) -> np.ndarray:
        """Return the 8-bit colour of each value."""
        return self.rgb_at(self.places(), self.fades_with.places() if self.fades_with else 0.0)

    def rgb_at(self, places: FloatArray, fading: FloatArray | float = 0.0) -> np.ndarray:
        colours = self.colour_map()(np.asarray(places, float))[..., :3]
        return as_bytes(colours + np.expand_dims(fading, -1) * (_FADED - colours))


def layer_names(maps: Maps) -> list[str]:
    extra = [name for name in ("shape_sigma", "support", "level", "change") if name in maps.rasters]
    return [name for name in (SIGNIFICANT, "texture") if name in maps.rasters] + [maps.quantity, "sigma", BOTH, *extra]


def texture_of(maps: Maps) -> np.ndarray | None:
    return as_bytes(maps.rasters["texture"]) if "texture" in maps.rasters else None


def display_unit(maps: Maps) -> Unit:
    """Return the unit in which all of a result's heights and sigmas are shown."""
    return scale_unit(np.abs(robust_limits(maps.values[::3, ::3])).max(), maps.grid.unit, height_unit_of(maps.grid))


def height_unit_of(grid: Grid) -> str:
    return grid.unit or ("depth units" if grid.view else "height units")


def ground_unit_of(grid: Grid) -> str:
    """Return the unit of a grid's `spacing`. Without a CRS, only a plane in space or an image tells it."""
    if grid.view or grid.unit == "px":
        return "px"
    return frame_of(grid).ground_unit or (grid.frame is not None and grid.unit) or "ground units"


def digits_for(sigma: float) -> int:
    """Return the decimals that show two digits of a sigma."""
    return int(np.clip(1 - np.floor(np.log10(sigma)), 0, 12))


def colouring(maps: Maps, name: str) -> Colouring:
    if name == BOTH:
        return fading(colouring(maps, maps.quantity), colouring(maps, telling_sigma(maps.rasters)))
    values = np.where(np.isfinite(maps.values), maps.rasters[name], np.nan)
    if name.endswith("sigma"):
        return sigma_colouring(values, name, display_unit(maps))
    if name == "support":
        return count_colouring(values, "measurements per cell")
    if name == "level":
        highest = max(float(np.nanmax(values, initial=0)), 1)
        return Colouring(values, "finest level of the basis", "plasma_r", (0, highest), are_counts=True)
    if name == SIGNIFICANT:
        return _significant_colouring(maps.rasters["change"], np.abs(values), display_unit(maps))
    return height_colouring(values, name, display_unit(maps))


def _significant_colouring(change: FloatArray, is_significant: FloatArray, shown: Unit) -> Colouring:
    """What is not significant has the grey of no change, and does not count for the scale."""
    look = height_colouring(change[is_significant == 1] if (is_significant == 1).any() else change, "change", shown)
    return look._replace(values=shown.factor * change * is_significant, label=f"significant {look.label}")


def height_colouring(values: FloatArray, name: str, shown: Unit) -> Colouring:
    (low, high), (factor, unit, _) = robust_limits(values), shown
    values, low, high, label = factor * values, factor * low, factor * high, f"{name.replace('_', ' ')} ({unit})"
    if name == "change" or name.startswith("field_"):
        return Colouring(values, label, "coolwarm_r", (-max(-low, high), max(-low, high)))
    return Colouring(values, label, "viridis_r" if name == "depth" else "viridis", (low, high))


def sigma_colouring(sigma: FloatArray, name: str, shown: Unit, scaled_to: BoolArray | None = None) -> Colouring:
    low, high = robust_limits(sigma if scaled_to is None else sigma[scaled_to])
    factor, unit = shown[:2]
    low = max(low, high / 200)  # exact data have a sigma of nearly nothing
    label = f"{name.replace('_', ' ')} ({unit})"
    return Colouring(factor * sigma, label, "inferno", (factor * low, factor * high), high > 5 * low, _SIGMA_SPAN)


def count_colouring(counts: FloatArray, label: str) -> Colouring:
    return Colouring(counts, label, "cividis", (0, max(np.ceil(robust_limits(counts)[1]), 1)), are_counts=True)


def fading(heights: Colouring, sigma: Colouring) -> Colouring:
    """Return heights that fade to grey with sigma. The most certain quarter keeps its full colour."""
    known = sigma.values[np.isfinite(sigma.values)]
    low = max(float(np.percentile(known, 25)) if known.size else 0.0, sigma.limits[0])
    limits = (low, max(sigma.limits[1], _MIN_FADING_RANGE * low))
    return heights._replace(fades_with=sigma._replace(limits=limits, logarithmic=True))


def telling_sigma(layers: Mapping[str, np.ndarray]) -> str:
    """Name the more informative sigma: that of the shape, where an uncertain datum swamps the total."""
    shape = layers.get("shape_sigma")
    is_drowned = shape is not None and np.mean(layers["sigma"] > 3 * shape) > np.mean(layers["sigma"] <= 3 * shape)
    return "shape_sigma" if is_drowned else "sigma"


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
