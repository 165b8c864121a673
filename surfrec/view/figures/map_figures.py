"""A result's layers as maps, with a scale bar, and a north arrow where there is a north."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from surfrec.grid import Grid, frame_of
from surfrec.io.results.result_maps import Maps
from surfrec.view.colour_maps import BOTH, colouring, ground_unit_of, hillshade, readable_unit, texture_of
from surfrec.view.figures.colour_bars import LEGEND_HEIGHT, add_legend

# In inches. Below each map lies a strip for its scale bar and its arrow, which then hide nothing.
_PANEL, _MARGIN, _STRIP, _TALLEST = 5.0, 0.1, 0.55, 6.0
_ARROW = 0.3
_THINNEST = 0.1  # of a map's length; a thinner strip is stretched
_SHADING = 0.75


def maps_figure(maps: Maps, layers: Sequence[str]) -> Figure:
    """Draw layers side by side."""
    extent = np.multiply(maps.grid.shape[::-1], maps.grid.spacing)
    stretched = np.maximum(extent, _THINNEST * extent.max())
    size = stretched * min((_PANEL - 2 * _MARGIN) / stretched[0], _TALLEST / stretched[1])
    figure = Figure((_PANEL * len(layers), LEGEND_HEIGHT + _STRIP + size[1] + _MARGIN), dpi=150)
    for index, layer in enumerate(layers):
        left = index * _PANEL
        box = np.array([left + (_PANEL - size[0]) / 2, LEGEND_HEIGHT + _STRIP, *size])
        axes = figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)), xticks=[], yticks=[])
        axes.imshow(_picture(maps, layer), aspect="auto", interpolation="nearest" if layer == "level" else None)
        _add_scale_bar(figure, left + 0.7, size[0] / extent[0], maps.grid, is_stretched=any(stretched != extent))
        if (north := north_of(maps.grid)) is not None:
            _add_north_arrow(figure, left + _PANEL - 0.7, north)
        if layer != "texture":
            add_legend(figure, colouring(maps, layer), left, _PANEL)
    return figure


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


def _add_scale_bar(figure: Figure, left: float, inches_per_unit: float, grid: Grid, *, is_stretched: bool) -> None:
    """It is a round length of at most an inch and a half."""
    longest = 1.5 / inches_per_unit
    decade = 10 ** np.floor(np.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest)
    unit = ground_unit_of(grid)
    factor, unit = (1e-3, "km") if unit == "m" and length >= 1000 else readable_unit(unit, length)
    right, height = left + length * inches_per_unit, LEGEND_HEIGHT + _STRIP / 2
    _in_inches(figure).plot([left, right], [height, height], color="black", linewidth=3, solid_capstyle="butt")
    words = f"{factor * length:.10g} {unit}" + ", along x only" * is_stretched
    _in_inches(figure).text(right + 0.08, height, words, va="center", size=9, parse_math=False)


def _add_north_arrow(figure: Figure, x: float, north: np.ndarray) -> None:
    axes, middle = _in_inches(figure), np.array([x, LEGEND_HEIGHT + _STRIP / 2])
    axes.arrow(*(middle - _ARROW / 2 * north), *(_ARROW * north), width=0.025, length_includes_head=True, color="black")
    axes.text(x + 0.2, middle[1], "N", va="center", size=10, weight="bold")


def _in_inches(figure: Figure) -> Any:
    """Return unseen axes over the whole figure."""
    if found := [axes for axes in figure.axes if axes.get_label() == "inches"]:
        return found[0]
    width, height = figure.get_size_inches()
    axes = figure.add_axes((0, 0, 1, 1), label="inches", xlim=(0, width), ylim=(0, height), xticks=[], yticks=[])
    axes.set_axis_off()
    return axes
