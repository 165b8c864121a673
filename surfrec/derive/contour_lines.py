"""Contours, each with the band in which the true one lies. They are traced in blocks, and joined."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, nearest_round
from surfrec._progress import streamed
from surfrec.derive.terrain_attributes import ReadWindow
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.windows import Block, equal_blocks

_BLOCK = 512  # cells a side
_USUAL_LEVELS, _MAX_LEVELS = 20, 2000
_TOLERANCE, _BAND_TOLERANCE = 0.25, 0.05  # cells, by which a line and the edge of a band may move to save corners
_SPECK = 1.0  # cells of area; a smaller loop is finer than the grid resolves
_NEGLIGIBLE = 0.01  # of a band's area: its smallest islands go, and its smallest holes close, up to this much each
_SIGMAS = 1.96


class Contour(NamedTuple):
    """One level's lines, as shapely geometries in the grid's coordinates.

    Parameters
    ----------
    level : float
        The height.
    lines : shapely.MultiLineString
        Where the mean has that height.
    band : shapely.MultiPolygon
        Where the level lies within the 95% interval. It holds 95% of the true contour's length.

    Examples
    --------
    >>> import shapely
    >>> Contour(5.0, shapely.MultiLineString([[(0, 0), (3, 4)]]), shapely.MultiPolygon()).lines.length
    5.0
    """

    level: float
    lines: Any
    band: Any


def levels_between(low: float, high: float, interval: float | None) -> FloatArray:
    """Return the multiples of an interval, which by default is a round one that gives about twenty."""
    if interval is None:
        interval = nearest_round((high - low) / _USUAL_LEVELS or 1.0)
    if not 0 < interval < math.inf:
        raise InputError(f"the interval of contours must be a positive height, not {interval:g}.")
    if (high - low) / interval > _MAX_LEVELS:
        raise InputError(
            f"an interval of {interval:g} makes over {_MAX_LEVELS} contours from {low:.6g} to {high:.6g}. Raise it."
        )
    return np.array(
        [float(f"{k * interval:.12g}") for k in range(math.ceil(low / interval), int(high // interval) + 1)]
    )


def trace_contours(grid: Grid, heights: ReadWindow, sigma: ReadWindow, levels: FloatArray) -> list[Contour]:
    """Return the contours of those levels that have a line."""
    import shapely

    def in_block(block: Block) -> list[tuple[float, np.ndarray, np.ndarray]]:
        down, across = (slice(core.start, span.stop) for core, span in zip(*block, strict=True))  # blocks share a row
        return _traced(heights((down, across)), sigma((down, across)), (down.start, across.start), levels)

    pieces = defaultdict(list)
    for found in streamed("tracing contours", in_block, equal_blocks(grid.shape, _BLOCK, 1)):
        for level, *own in found:
            pieces[level].append(own)

    def on_map(places: FloatArray) -> FloatArray:
        return np.column_stack(grid.coordinates(places[:, 1], places[:, 0]))

    def joined(level: float) -> Contour:
        lines, bands = (np.concatenate(each) for each in zip(*pieces.pop(level), strict=True))
        lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines)))
        lines = lines[~shapely.is_closed(lines) | (shapely.area(shapely.convex_hull(lines)) > _SPECK)]
        whole = shapely.multilinestrings(shapely.simplify(lines, _TOLERANCE)), _joined_band(bands)
        return Contour(level, *shapely.transform(whole, on_map))

    contours = streamed("joining contours", joined, sorted(pieces))
    return [each for each in contours if each.lines is not None and not each.lines.is_empty]


def _traced(
    heights: FloatArray, sigma: FloatArray, corner: tuple[int, int], levels: FloatArray
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Return each level's lines and polygons in one block, as columns and rows."""
    from contourpy import contour_generator

    if min(heights.shape) < 2 or np.isnan(heights + sigma).all():
        return []
    rows, columns = (start + np.arange(size) for start, size in zip(corner, heights.shape, strict=True))
    kinds: dict[str, Any] = {"line_type": "ChunkCombinedOffset", "fill_type": "ChunkCombinedOffsetOffset"}
    heights, reach = heights.astype(float), _SIGMAS * np.maximum(sigma, 1e-12, dtype=float)
    of_mean, found = contour_generator(columns, rows, heights, **kinds), []
    low, high = np.nanmin(heights - reach), np.nanmax(heights + reach)
    for level in (float(each) for each in levels if low <= each <= high):
        band = contour_generator(columns, rows, (heights - level) / reach, **kinds).filled(-1, 1)
        found.append((level, _geometries("LINESTRING", of_mean.lines(level)), _geometries("POLYGON", band)))
    return found


def _geometries(kind: str, traced: Any) -> np.ndarray:
    import shapely

    points, *offsets = (chunks[0] for chunks in traced)
    if points is None:
        return np.empty(0, object)
    points = points.round(6)  # so that two blocks have the very same points on their border
    return shapely.from_ragged_array(shapely.GeometryType[kind], points, [each.astype(np.int64) for each in offsets])


def _joined_band(polygons: np.ndarray) -> Any:
    import shapely

    # `is_valid` mutes all warnings for a moment. Two threads that do so at once can leave them muted for good.
    is_broken = shapely.is_valid_reason(polygons) != "Valid Geometry"
    polygons[is_broken] = shapely.make_valid(polygons[is_broken], method="structure", keep_collapsed=False)
    parts = shapely.get_parts(shapely.disjoint_subset_union_all(polygons))
    if not (allowed := _NEGLIGIBLE * shapely.area(parts).sum()):
        return shapely.MultiPolygon()
    rings, owners = shapely.get_rings(parts[_beyond_smallest(shapely.area(parts), allowed)], return_index=True)
    is_kept = np.diff(owners, prepend=-1) > 0  # the first ring of each is its outer one
    is_kept[~is_kept] = _beyond_smallest(shapely.area(shapely.polygons(rings[~is_kept])), allowed)
    parts = shapely.polygons(rings[is_kept], indices=owners[is_kept])
    whole = shapely.simplify(shapely.disjoint_subset_union_all(parts), _BAND_TOLERANCE)  # a closed hole may hold one
    return shapely.multipolygons(shapely.get_parts(whole))


def _beyond_smallest(areas: FloatArray, total: float) -> BoolArray:
    """Mark all but the smallest areas, which together stay below a total."""
    order, is_kept = np.argsort(areas), np.empty(len(areas), bool)
    is_kept[order] = np.cumsum(areas[order]) > total
    return is_kept
