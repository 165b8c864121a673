"""A result's layers as maps, with a scale bar, and a north arrow where there is a north."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from surfrec._arrays import nearest_round
from surfrec.grid import Grid, frame_of
from surfrec.io.rasters.gdal import opened
from surfrec.io.results.result_maps import Maps
from surfrec.io.results.surface_result import read_grid
from surfrec.view.colour_maps import BOTH, colouring, ground_unit_of, hillshade, robust_limits, texture_of
from surfrec.view.figures.colour_bars import LEGEND_HEIGHT, add_legend
from surfrec.view.quantities import unit_for

# In inches. Below each map lies a strip for its scale bar and its arrow, which then hide nothing.
_PANEL, _MARGIN, _STRIP, _TALLEST = 5.0, 0.1, 0.55, 6.0
_ARROW = 0.3
_THINNEST = 0.1  # of a map's length; a thinner strip is stretched
_SHADING = 0.75
_CONTOURS, _PICTURE_SIDE = 12, 1200
_POINT_LABEL: dict[str, Any] = {"size": 8, "bbox": {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}}

Points = Sequence[Mapping[str, Any]]  # each has a name, an x and a y


def maps_figure(maps: Maps, layers: Sequence[str], *, interval: float | None = None, points: Points = ()) -> Figure:
    """Draw layers side by side, with any contours at this `interval` on the heights, and any surveyed points."""
    figure, panels = _panels(maps.grid, len(layers), points, 0 if list(layers) == ["texture"] else LEGEND_HEIGHT)
    for index, (layer, axes) in enumerate(zip(layers, panels, strict=True)):
        axes.imshow(_picture(maps, layer), aspect="auto", interpolation="nearest" if layer == "level" else None)
        if interval and layer == maps.quantity:
            _add_contours(axes, maps, interval)
        if layer != "texture":
            add_legend(figure, colouring(maps, layer), index * _PANEL, _PANEL)
    return figure


def orthophoto_figure(path: Path, points: Points = ()) -> Figure:
    from rasterio.enums import Resampling

    with opened(path) as file:
        factor = max(max(file.shape) / _PICTURE_SIDE, 1)
        shape = max(round(file.height / factor), 1), max(round(file.width / factor), 1)
        picture = np.moveaxis(file.read(out_shape=(file.count, *shape), resampling=Resampling.average), 0, -1)
    whole = read_grid(path)
    grid = replace(
        whole, shape=shape, cell=tuple(np.multiply(whole.cell, np.divide(whole.shape, shape)[::-1])), mask=None
    )
    figure, (axes,) = _panels(grid, 1, points, 0)
    axes.imshow(picture, aspect="auto")
    return figure


def contour_interval(maps: Maps) -> float | None:
    """Return a round interval that gives about a dozen contours, if these are heights."""
    if maps.quantity != "height" or min(maps.grid.shape) < 2 or not np.isfinite(maps.values).any():
        return None
    low, high = robust_limits(maps.values)
    return nearest_round((high - low) / _CONTOURS)


def _panels(grid: Grid, count: int, points: Points, foot: float) -> tuple[Figure, list[Any]]:
    """Return a figure and the axes of its maps, which have scale bars, and `foot` inches for their legends."""
    extent = np.multiply(grid.shape[::-1], grid.spacing)
    stretched = np.maximum(extent, _THINNEST * extent.max())
    size = stretched * min((_PANEL - 2 * _MARGIN) / stretched[0], _TALLEST / stretched[1])
    figure, panels = Figure((_PANEL * count, foot + _STRIP + size[1] + _MARGIN), dpi=150), []
    for left in _PANEL * np.arange(count):
        box = np.array([left + (_PANEL - size[0]) / 2, foot + _STRIP, *size])
        panels.append(axes := figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)), xticks=[], yticks=[]))
        start, middle = np.array([left + 0.7, foot + _STRIP / 2]), np.array([left + _PANEL - 0.7, foot + _STRIP / 2])
        _add_scale_bar(figure, start, size[0] / extent[0], grid, is_stretched=any(stretched != extent))
        if (north := north_of(grid)) is not None:
            _add_north_arrow(figure, middle, north)
        for point in points:
            row, column = map(float, grid.indices(point["x"], point["y"]))
            axes.plot(column, row, "^", color="yellow", markeredgecolor="black", scalex=False, scaley=False)
            axes.annotate(
                point["name"], (column, row), (6, 4), textcoords="offset points", parse_math=False, **_POINT_LABEL
            )
    return figure, panels


def _add_contours(axes: Any, maps: Maps, interval: float) -> None:
    """They are smoothed over a few cells, as a printed map's are."""
    from scipy.ndimage import gaussian_filter

    is_known, (low, high) = np.isfinite(maps.values), robust_limits(maps.values)
    sums, weights = (
        gaussian_filter(each, max(maps.grid.shape) / 400)
        for each in (np.where(is_known, maps.values - low, 0), 1.0 * is_known)
    )
    heights = np.where(is_known, low + sums / weights.clip(1e-9), np.nan)
    levels = interval * np.arange(np.floor(low / interval), np.ceil(high / interval) + 1)
    lines = axes.contour(heights, levels, colors="black", linewidths=0.4, linestyles="solid")
    lines.set_path_effects([withStroke(linewidth=1.2, foreground="white", alpha=0.45)])  # to show on dark ground too


def north_of(grid: Grid) -> np.ndarray | None:
    """Return the way to true north at a map's middle, to the right and up. Near a pole that is far from up."""
    frame = frame_of(grid)
    if grid.view or not frame.is_on_map:
        return None
    if frame.is_in_degrees:
        return np.array([0.0, 1.0])
    x, y = np.mean(np.reshape(grid.bounds, (2, 2)), axis=0)
    way = np.diff(frame.around(x, y).positions_in(frame, np.zeros(2), np.array([0.0, 1.0]))).ravel()
    return way / np.hypot(*way) if np.isfinite(way).all() and way.any() else None


def _picture(maps: Maps, layer: str) -> np.ndarray:
    colours: Any = texture_of(maps) if layer == "texture" else colouring(maps, layer).rgb()
    if layer in (maps.quantity, BOTH):
        colours = colours * (1 - _SHADING * (1 - hillshade(maps)))[..., None]
    return np.where(np.isfinite(maps.values)[..., None], colours, 255).astype(np.uint8)


def _add_scale_bar(
    figure: Figure, start: np.ndarray, inches_per_unit: float, grid: Grid, *, is_stretched: bool
) -> None:
    """It is a round length of at most an inch and a half."""
    longest = 1.5 / inches_per_unit
    decade = 10 ** np.floor(np.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest)
    unit = ground_unit_of(grid)
    (factor, unit, _), (left, height) = unit_for(length, unit), start
    right = left + length * inches_per_unit
    _in_inches(figure).plot([left, right], [height, height], color="black", linewidth=3, solid_capstyle="butt")
    words = f"{factor * length:.10g} {unit}" + ", along x only" * is_stretched
    _in_inches(figure).text(right + 0.08, height, words, va="center", size=9, parse_math=False)


def _add_north_arrow(figure: Figure, middle: np.ndarray, north: np.ndarray) -> None:
    axes = _in_inches(figure)
    axes.arrow(*(middle - _ARROW / 2 * north), *(_ARROW * north), width=0.025, length_includes_head=True, color="black")
    axes.text(middle[0] + 0.2, middle[1], "N", va="center", size=10, weight="bold")


def _in_inches(figure: Figure) -> Any:
    """Return unseen axes over the whole figure."""
    if found := [axes for axes in figure.axes if axes.get_label() == "inches"]:
        return found[0]
    width, height = figure.get_size_inches()
    axes = figure.add_axes((0, 0, 1, 1), label="inches", xlim=(0, width), ylim=(0, height), xticks=[], yticks=[])
    axes.set_axis_off()
    return axes
