"""The base of the multi-view and depth cameras: their posed depth maps are fused on the grid, and become evidence."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from surfrec._arrays import FloatArray, enclosed
from surfrec._lazy import cached_property
from surfrec._progress import in_steps, streamed
from surfrec.camera import Camera
from surfrec.cameras.adjustment.dominant_plane import fitted_plane
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.depth_fusion import FusedSurface, LayeredFusion, RasterizedMap, rasterize_depth_map
from surfrec.cameras.mvs.depth_maps import DepthMap, DepthMaps, GivesDepthMaps, as_held
from surfrec.cameras.mvs.outline import cells_within, photographed_gaps, without_islands
from surfrec.cameras.mvs.texture import TextureBlend, exposure_gains
from surfrec.cameras.mvs.view_summary import ViewSummary, extent_of
from surfrec.cameras.uncertainty.fusion_sigma import TALLEST_TREE, FusedCells, fusion_features, nearest_filled
from surfrec.cameras.uncertainty.prior_scale import prior_from_steps
from surfrec.cameras.uncertainty.sigma_model import model_of
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.error_model import Mode, Term
from surfrec.evidence import Evidence, Jumps
from surfrec.exceptions import InputError, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import metres_in
from surfrec.grid import Grid, frame_of
from surfrec.priors import Matern
from surfrec.windows import Window

T = TypeVar("T")

# Chosen for speed and memory.
_MAX_CELLS = 1_500_000  # in a suggested grid, and in one that is fused whole to find its outline and its prior
_OVERVIEW_CELLS = 500_000  # in the height field beside a solid
_SAMPLE_POINTS, _MIN_SAMPLE_POINTS = 100_000, 300  # 3D points kept: of all views, and at least of each

# Set by hand. The range is the typical distance from the cameras to the subject.
_BIAS_RADIUS = 4  # cells, over which the pattern of a sensor's bias is averaged
_JUMP = 6.0  # cell widths of height between neighbours, above which the surface has a discontinuity
_MAX_HIDDEN_HEIGHT = 0.2  # of the range: the most that a gap is taken to hide

# The grid and its outline, set by hand.
_PIXELS_PER_CELL = 1.4  # of the depth maps, in the finest cell that is worth having
_MAX_GAP = 0.2  # of the range: how far from any depth the outline may run, as over a wood or a bay

# When a height field will not do, set by hand.
_STEEP_VIEW = 0.75  # the cosine of the angle from straight down, which is 41°
_MAX_HIDDEN = 0.1  # the fraction of the depths that may lie behind the surface; trees and eaves hide less
_EDGE_ON, _MAX_EDGE_ON = 0.25, 0.03  # a cosine to the grid's normal, and the fraction of the pixels allowed below it


class PosedCamera(Camera, GivesDepthMaps):
    """A camera that gives posed depth maps. With `crs` or `upright` the world's z is up, and the surface is a map."""

    streams = True  # its views pass through memory in turn
    bytes_per_cell = 1500
    _sigma_model: str  # the name of its coefficients
    _sensor: str | None = None  # the sensor's name, if the maps' systematic error is its range bias
    _boundary: Any = None  # a polygon on the map, to which the suggested grids are cut
    _orientations: Mapping[int, int] = {}  # by index, the EXIF orientation of a view that is not stored upright

    def __init__(self, count: int, crs: object, upright: bool, unit: str | None, name: str) -> None:
        if (frame := MapFrame.of(crs)).is_geocentric or frame.is_in_degrees:
            raise InputError(
                f"{name}: poses must be lengths with z up, which they are not in {frame.place}. Project them."
            )
        self._count, self._name = count, name
        self._crs, self._unit = crs, unit
        self._upright = upright or bool(crs)
        self._last: tuple[Grid, FusedSurface] | None = None
        self._hidden: float | None = None  # the hidden fraction of the whole subject; one tile's may be far larger

    @abstractmethod
    def _depth_map(self, index: int) -> DepthMap | None:
        """Return one view's depths, or None if it has none."""

    def _depth_maps(self) -> DepthMaps:
        return DepthMaps(
            self._depth_map,
            self._count,
            self._name,
            self._unit,
            self._crs,
            self._upright,
            error=self.error,
            sensor=self._sensor,
            orientations=self._orientations,
        )

    @cached_property
    def _pose_error(self) -> PoseError | None:
        """The error that the poses give the whole surface, if that is known."""
        return None

    @cached_property
    def _notes(self) -> dict[str, Any]:
        """More facts for the report."""
        return {}

    def _confidence_features(self) -> dict[str, float]:
        """Return what else tells the model of sigma how far to trust the whole surface."""
        return {}

    def _wall_fraction(self) -> float:
        """Return the tallest step that is taken for a wall, as a fraction of the range."""
        return 0.0

    def _pixels_per_cell(self) -> float:
        """Return the width of the finest cell that is worth having, in pixels of the depth maps."""
        return _PIXELS_PER_CELL

    @cached_property
    def grid(self) -> Grid:
        """On the map, or on a plane fitted to the subject, and masked to what was seen."""
        return self.grid_with()

    @property
    def finest_cell(self) -> float:
        """The cell that holds all that the views resolve. `grid` has it too, unless that takes over 1.5 million."""
        return float(f"{self._pixels_per_cell() * self._pixel:.2g}")

    @property
    def needs_solid(self) -> bool:
        """Whether one height field would drop much of what was seen: what it hides, and on a fitted plane its walls."""
        if not self._upright and self._fraction_edge_on() > _MAX_EDGE_ON:
            return True
        grid, fused = self._last or (self.grid_with(), None)
        return (fused or self._fused(_overview_of(grid))).hidden > _MAX_HIDDEN

    def _fraction_edge_on(self) -> float:
        """Return the fraction of the pixels that see something at a right angle to the fitted plane, or nearly."""
        cosines = np.concatenate([each.normals for each in self._summaries.values()]) @ self._own_plane()[:3, 2]
        cosines = cosines[np.isfinite(cosines)]
        return np.count_nonzero(cosines < _EDGE_ON) / max(len(cosines), 1)

    def grid_with(self, cell: float | None = None, beside: Grid | None = None) -> Grid:
        """Suggest a grid with another cell, or beside an earlier one.

        Parameters
        ----------
        cell : float, optional
            By default that of `grid`.
        beside : Grid, optional
            An earlier grid, which is enlarged to hold what these views see.

        Returns
        -------
        Grid
        """
        frame = beside.frame if beside else None if self._upright else self._own_plane()
        x, y = self._extent(frame)
        if beside is None:
            cell = cell or self._cell_for(_MAX_CELLS)
            grid = Grid.around(x, y, cell, crs=self._crs, unit=self._unit, frame=frame)
        else:
            grid = replace(beside.holding(x, y), mask=None)
        overview = _overview_of(grid)
        fused = self._fused(overview)
        seen, self._hidden = np.isfinite(fused.state), fused.hidden
        if beside is None and not seen.any():
            raise InputError(f"{self._name}: the subject covers no cell of {grid.cell[0]:g}. Choose smaller cells.")
        if self._upright and seen.any():
            seen |= photographed_gaps(overview, fused.state, self._summaries.values(), _MAX_GAP * self._range)
        mask = grid.nearest(overview, without_islands(enclosed(seen)), False)
        if self._boundary is not None:
            mask &= cells_within(self._boundary, grid)
            if not mask.any():
                raise InputError(f"{self._name}: nothing was seen within the boundary. Check its CRS and its place.")
        if beside:
            return replace(grid, mask=mask | grid.nearest(beside, beside.inside, False))
        (top, bottom), (left, right) = (np.flatnonzero(mask.any(axis=axis))[[0, -1]].tolist() for axis in (1, 0))
        mask = mask[top : bottom + 1, left : right + 1]
        return replace(grid.window(top, left, *mask.shape), mask=mask)

    def _extent(self, frame: FloatArray | None) -> tuple[FloatArray, FloatArray]:
        x, y, _ = Grid((1, 1), frame=frame).from_world(self._points_seen())
        return extent_of(x), extent_of(y)

    def _cell_for(self, max_cells: int) -> float:
        x, y = self._extent(None if self._upright else self._own_plane())
        return max(self.finest_cell, float(f"{(np.ptp(x) * np.ptp(y) / max_cells) ** 0.5:.2g}"))

    def prior_on(self, grid: Grid) -> Matern:
        """Scale a prior from the typical steps in the fused surface."""
        grid = _overview_of(grid)
        return prior_from_steps([self._fused(grid).state], grid, self._unit)

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Iterator[Evidence]:
        """Measure the cells that the views see.

        They make one piece of evidence, since their pose errors are correlated.
        """
        if not grid.same_crs(self._crs):
            raise InputError(f"{self._name}: the poses are in another CRS than the grid. Give a grid in theirs.")
        if (own := MapFrame.of(self._crs)).differs_in_datum(frame_of(grid)):
            warn(f"{self._name}: the poses' vertical datum is {own.datum}, not the grid's. The difference stays.")
        fused = self._fused(grid)
        return iter([self._evidence_of(fused, grid)] if np.isfinite(fused.state[grid.inside]).any() else [])

    def _evidence_of(self, fused: FusedSurface, grid: Grid) -> Evidence:
        if (hidden := self._hidden or fused.hidden) > _MAX_HIDDEN:
            warn(
                f"{self._name}: the subject is not one height field, so the height maps keep only its nearest "
                "side. A solid holds all sides."
            )
        inverse = float(np.nanmedian(fused.state))  # in a view, where the state is inverse depth
        per_length, cell = (
            (inverse**2, grid.cell[0] * inverse / grid.view.matrix[0, 0]) if grid.view else (1, grid.cell[0])
        )
        fused = fused.without_speckles(_JUMP * cell)
        filled, noise, of_poses = nearest_filled(fused.state, fused.sigma, fused.correlated)
        metres, pose_error, model = metres_in(self._unit), self._pose_error, model_of(self._sigma_model)
        tallest = min(_MAX_HIDDEN_HEIGHT * self._range, TALLEST_TREE / metres if metres else np.inf)
        modes: list[Term] = pose_error.on(grid, filled, self._pixel) if pose_error else []
        if self._sensor and of_poses.max() > 0:
            # The pattern is smoothed. Noise in the slopes makes it rough, and other data, lacking that roughness, would
            # wrongly show that there is no bias.
            pattern = box_mean(of_poses, _BIAS_RADIUS)
            modes.append(Mode("range_bias", -pattern, owner=self._sensor))
            of_poses = np.sqrt(box_mean((of_poses - pattern) ** 2, _BIAS_RADIUS).clip(0))

        cells = FusedCells(filled, np.isnan(fused.state), fused.views, noise, of_poses, fused.above)
        pixels_per_cell = cell / per_length / self._pixel
        of_scene = {"pixels_per_cell": math.log(pixels_per_cell), **self._confidence_features()}
        sigma = model.sigma(fusion_features(cells, cell, tallest * per_length, of_scene))
        sigma = np.hypot(sigma, pose_error.rest * per_length) if pose_error else sigma
        length = max(model.length / pixels_per_cell, 1) * grid.spacing[0]
        texture = self._texture(grid, filled)
        notes = {"share_hidden": hidden, "views": len(self._summaries), **model.notes, **self._notes}
        return Evidence.on_cells(
            grid,
            fused.state,
            fused.sigma,
            errors=[
                *model.error_terms(sigma * grid.inside, length),
                *modes,
                *stated_errors(self, grid, lambda: filled),
            ],
            jumps=Jumps(fused.state, _JUMP * cell),
            tallest_wall=None if grid.view else self._wall_fraction() * self._range,
            support=(fused.views * grid.inside).ravel(),
            layers={} if texture is None else {"texture": texture},
            notes=notes | (pose_error.report() if pose_error else {}),
            name=self._name,
            unit=self._unit,
        )

    def _fused(self, grid: Grid) -> FusedSurface:
        """Return the fused depth maps on a grid. If it lies within the last one, that result is cropped."""
        last = self._last
        if last and (window := _window_within(last[0], grid)):
            return last[1].within(window)

        def rasterized_on_grid(view: DepthMap, index: int, _: Window) -> RasterizedMap | None:
            view_summary = self._summaries[index]
            part = view_summary.part_on(grid)
            return part and rasterize_depth_map(view, grid, part, view_summary.pixels_per_cell(grid))

        fusion = LayeredFusion(grid.shape)
        for rasterized in filter(None, self._each_on(grid, "fusing depth maps", rasterized_on_grid)):
            fusion.add(rasterized)
        self._last = last = grid, fusion.top_layer()
        return last[1]

    def _texture(self, grid: Grid, state: FloatArray) -> FloatArray | None:
        if not self._gains:
            return None
        blend = TextureBlend(grid, state)
        for _, window, sums in self._contributions(blend, grid):
            blend.add(window, sums)
        return blend.colours()

    def _contributions(self, blend: TextureBlend, grid: Grid) -> Iterator[tuple[int, Window, FloatArray]]:
        """Give the index of each view that sees a grid, and what it adds to a blend there."""
        gains = self._gains

        def of_view(view: DepthMap, index: int, cells: Window) -> tuple[int, Window, FloatArray] | None:
            found = blend.contribution_of(view, cells, gains[index], self._summaries[index].pixels_per_cell(grid))
            return found and (index, *found)

        return filter(None, self._each_on(grid, "blending the colours", of_view))

    def _each_on(self, grid: Grid, doing: str, work: Callable[[DepthMap, int, Window], T]) -> Iterator[T]:
        """Do some work on each view that may see a grid, with its index and the cells that it may see."""
        windows = {index: window for index, each in self._summaries.items() if (window := each.window_on(grid))}

        def on_view(index: int) -> T:
            view = self._depth_map(index)
            assert view is not None
            return work(view, index, windows[index])

        return streamed(doing, on_view, windows)

    @cached_property
    def _summaries(self) -> dict[int, ViewSummary]:
        """The summaries of the views that have any depth."""
        return self._summarize_views()

    def _summarize_views(self) -> dict[int, ViewSummary]:
        max_points = max(_SAMPLE_POINTS // self._count, _MIN_SAMPLE_POINTS)
        found = in_steps(
            "checking depth maps", lambda k: ViewSummary.of(self._depth_map(k), max_points), range(self._count)
        )
        if not any(found):
            raise InputError(f"{self._name}: no depth was found in any view. Check the poses and the intrinsics.")
        return {index: view_summary for index, view_summary in enumerate(found) if view_summary}

    @cached_property
    def _gains(self) -> dict[int, FloatArray]:
        has_colours = all(each.thumbnail is not None for each in self._summaries.values())
        return exposure_gains(self._summaries) if has_colours else {}

    @property
    def _pixel(self) -> float:
        return float(np.median([each.pixel for each in self._summaries.values()]))

    @property
    def _range(self) -> float:
        return float(np.median([each.depth for each in self._summaries.values()]))

    def _own_plane(self) -> FloatArray:
        normals = np.concatenate([each.normals for each in self._summaries.values()])
        poses = (as_held(each.camera.pose, self._orientations.get(index)) for index, each in self._summaries.items())
        return fitted_plane(self._points_seen(), poses, normals)

    def _points_seen(self) -> FloatArray:
        return np.concatenate([each.points for each in self._summaries.values()])


def overview_cell(camera: PosedCamera) -> float:
    """Return the cell of a height field that is solved in seconds, as the one beside a solid is."""
    return camera._cell_for(_OVERVIEW_CELLS)  # noqa: SLF001


def is_flight(camera: PosedCamera) -> bool:
    """Tell whether the views look down on a map. Its heights are then the result, even beside a solid."""
    downward = [-each.camera.pose[2, 2] for each in camera._summaries.values()]  # noqa: SLF001
    return camera._upright and bool(np.median(downward) > _STEEP_VIEW)  # noqa: SLF001


def _window_within(whole: Grid, part: Grid) -> Window | None:
    if not whole.same_frame(part) or (corner := part.offset_in(whole)) is None:
        return None
    (top, left), (bottom, right) = corner, np.add(corner, part.shape)
    is_within = min(corner) >= 0 and bottom <= whole.shape[0] and right <= whole.shape[1]
    return (slice(top, bottom), slice(left, right)) if is_within else None


def _overview_of(grid: Grid) -> Grid:
    """Return a grid itself, or in larger cells if it is too large to look at whole."""
    if grid.size <= 1.1 * _MAX_CELLS:
        return grid
    factor = int(np.ceil((grid.size / _MAX_CELLS) ** 0.5))
    return grid.with_cell((factor * grid.cell[0], factor * grid.cell[1]))
