"""What multi-view and depth cameras share: posed depth maps become evidence, one after another."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray, enclosed, robust_sigma
from surfrec._progress import steps
from surfrec.camera import Camera
from surfrec.cameras._images import box_mean
from surfrec.cameras.posed.consensus import Consensus, tolerance_of
from surfrec.cameras.posed.draping import DepthMap, drape
from surfrec.errors import InputError, warn
from surfrec.evidence import Evidence, Jumps, SharedError, state_conversion
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import Grid, frame_of
from surfrec.priors import Matern

_MOST_CELLS = 1_500_000  # in a suggested grid
_PIXELS_PER_CELL = 1.4
_SHARED_LENGTH = 10.0  # cells
_EDGE = 12.0  # cells of height between neighbours, above which the surface jumps


class _Agreed(NamedTuple):
    state: FloatArray
    views: IntArray
    excess: FloatArray  # the variance between maps that their own sigmas do not explain, as from bad poses


class PosedCamera(Camera):
    """`crs` or `upright` says that the world's z is up, so that the surface lives on the map."""

    streams = True  # its evidence comes a view at a time
    bytes_per_cell = 1500

    def __init__(self, count: int, crs: object, upright: bool, unit: str | None, name: str) -> None:
        if (frame := MapFrame.of(crs)).is_geocentric or frame.is_in_degrees:
            raise InputError(
                f"{name}: poses must be lengths with z up, which they are not in {frame.place}. Project them."
            )
        self._count, self._name = count, name
        self._crs, self._unit = crs, unit
        self._upright = upright or bool(crs)
        self._last: tuple[Grid, _Agreed] | None = None

    @abstractmethod
    def _depth_map(self, index: int) -> DepthMap | None:
        """Return one view's depths, or None if it has none."""

    @cached_property
    def grid(self) -> Grid:
        """On the map, or on a plane fitted to the subject, and masked to what was seen."""
        return self.grid_with()

    def grid_with(self, cell: float | None = None, beside: Grid | None = None) -> Grid:
        """Suggest a grid with another cell, or beside an earlier one.

        Parameters
        ----------
        cell : float, optional
            By default a little more than a pixel on the subject.
        beside : Grid, optional
            An earlier grid, which is enlarged to hold what these views see.

        Returns
        -------
        Grid
        """
        points, footprint, pose = self._outline
        frame = beside.frame if beside else None if self._upright else _fitted_plane(points, pose)
        x, y, _ = Grid((1, 1), frame=frame).from_world(points)
        x, y = (_extent(each) for each in (x, y))
        if beside is None:
            cell = cell or float(
                f"{max(_PIXELS_PER_CELL * footprint, (np.ptp(x) * np.ptp(y) / _MOST_CELLS) ** 0.5):.2g}"
            )
            grid = Grid.around(x, y, cell, crs=self._crs, unit=self._unit, frame=frame)
        else:
            grid = replace(beside.holding(x, y), mask=None)
        if grid.size > 20 * _MOST_CELLS:
            return grid
        seen = self._agreed(grid).views > 0
        if beside is None and not seen.any():
            raise InputError(f"{self._name}: the subject covers no cell of {grid.cell[0]:g}. Choose smaller cells.")
        mask = _without_islands(enclosed(seen))
        return replace(grid, mask=mask | grid.nearest(beside, beside.inside, False) if beside else mask)

    def prior_on(self, grid: Grid) -> Matern:
        """Scale a prior from the steps over 4 and 32 cells. Learning would take shared errors for relief."""
        grid = grid.with_cell(tuple(np.multiply(grid.cell, 8))) if grid.size > 20 * _MOST_CELLS else grid
        state = self._agreed(grid).state
        near, far = (_typical_step(state, lag) for lag in (4, 32))
        near = near or far / 8 or 1e-3 * (float(np.nanmax(np.abs(state))) if grid.view else grid.cell[0])
        smoothness = float(np.clip(np.log2(max(far / near, 1)) / 3, 0.5, 1))  # the lags are three octaves apart
        shape = Matern(1, max(grid.shape) * grid.spacing[0] / 3, smoothness)
        sigma = 1.5 * near / float(2 * shape.variogram(4 * grid.spacing[0])) ** 0.5
        return replace(shape, sigma=sigma * state_conversion(self._unit, grid))

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Iterator[Evidence]:
        """Measure the cells that each view sees, one view at a time."""
        if not grid.same_crs(self._crs):
            raise InputError(f"{self._name}: the poses are in another CRS than the grid. Give a grid in theirs.")
        if (own := MapFrame.of(self._crs)).differs_in_datum(frame_of(grid)):
            warn(f"{self._name}: the poses' vertical datum is {own.datum}, not the grid's. The difference stays.")
        return self._pieces(grid)

    def _pieces(self, grid: Grid) -> Iterator[Evidence]:
        agreed = self._agreed(grid)
        jumps: Jumps | None = Jumps(agreed.state, _EDGE * _cell_as_state(grid, agreed))
        blend, lost = np.zeros((*grid.shape, 4), np.float32), []
        for view in self._views("adding the views"):
            draped = drape(view, grid)
            kept = (np.abs(draped.state - agreed.state) < 1.5 * tolerance_of(draped)) & grid.inside
            if landed := np.count_nonzero(np.isfinite(draped.state) & grid.inside):
                lost.append(1 - (1 - draped.lost) * kept.sum() / landed)
            if not kept.any():
                continue
            own = np.where(kept, np.sqrt(draped.sigma**2 + agreed.excess), 0)
            # What all views share must survive the average over them.
            shared = np.sqrt(own**2 + agreed.views * np.where(kept, draped.common, 0) ** 2)
            yield Evidence.on_cells(
                grid,
                np.where(kept, draped.state, np.nan),
                own,
                shared=SharedError(shared, _SHARED_LENGTH),
                jumps=jumps,
                layers={} if view.colours is None else {"texture": _blended(blend, view, grid, agreed.state, own)},
                notes={"share_hidden": float(lost[-1])},
                name=view.name,
                unit=self._unit,
            )
            jumps = None
        if lost and np.mean(lost) > 0.05:
            warn(
                f"{self._name}: the subject is not one height field. "
                f"{np.mean(lost):.0%} of the depths lie behind its nearest side, and were set aside."
            )

    def _views(self, doing: str) -> Iterator[DepthMap]:
        return filter(None, map(self._depth_map, steps(doing, range(self._count))))

    def _agreed(self, grid: Grid) -> _Agreed:
        last = self._last
        if last is None or not (last[0].matches(grid) and last[0].same_frame(grid)):
            consensus = Consensus(grid.shape)
            for view in self._views("comparing the views"):
                consensus.add(drape(view, grid))
            state, count, excess = consensus.nearest_side()
            several = (count > 1).astype(float)
            pooled = box_mean(excess * several, 3).clip(0) / np.maximum(box_mean(several, 3), 0.02)
            self._last = last = grid, _Agreed(state, count, pooled)
        return last[1]

    @cached_property
    def _outline(self) -> tuple[FloatArray, float, FloatArray]:
        """Some world points, the typical size of a pixel on the subject, and the mean of the poses."""
        points, sizes, poses = [], [], []
        for view in self._views("looking over the views"):
            row, column = np.nonzero(np.isfinite(view.depth))
            row, column = (each[:: max(len(each) * self._count // 100_000, 1)] for each in (row, column))
            if len(row):
                points.append(view.camera.unproject(column, row, view.depth[row, column]))
                sizes.append(np.median(view.depth[row, column]) / view.camera.matrix[0, 0])
                poses.append(view.camera.pose)
        if not points:
            raise InputError(f"{self._name}: no depth was found in any view. Check the poses and the intrinsics.")
        return np.concatenate(points), float(np.median(sizes)), np.mean(poses, axis=0)


def _cell_as_state(grid: Grid, agreed: _Agreed) -> float:
    """Return the change in the state over one cell, on a slope of 45 degrees."""
    if grid.view is None or not agreed.views.any():
        return grid.cell[0]
    return float(np.nanmedian(agreed.state) * grid.cell[0] / grid.view.matrix[0, 0])


def _extent(values: FloatArray) -> FloatArray:
    low, high = np.percentile(values, [0.5, 99.5])
    return np.clip([low - 0.05 * (high - low), high + 0.05 * (high - low)], values.min(), values.max())


def _typical_step(state: FloatArray, lag: int) -> float:
    both = np.append(state[lag:] - state[:-lag], state[:, lag:] - state[:, :-lag])
    return robust_sigma(both[np.isfinite(both)])


def _without_islands(mask: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    labels = ndimage.label(mask)[0]
    sizes = np.bincount(labels[mask], minlength=1)
    return mask & (sizes >= 0.002 * sizes.max())[labels]


def _fitted_plane(points: FloatArray, pose: FloatArray) -> FloatArray:
    """The frame of the plane that holds most points, among those that face the cameras. Its y is their up."""
    toward = pose[:3, 3] - np.median(points, axis=0)
    toward = -pose[:3, 2] if np.linalg.norm(pose[:3, 2]) > 0.3 else toward
    toward = toward / np.linalg.norm(toward)
    centre, rng = np.median(points, axis=0), np.random.default_rng(0)
    sample = rng.choice(points, 3000) - centre
    first, second, third = rng.choice(sample, (3, 400))
    normals = np.cross(second - first, third - first)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    near = np.abs(sample @ normals.T - np.sum(first * normals, axis=1)) < 0.03 * np.median(
        np.linalg.norm(sample, axis=1)
    )
    merit = near.mean(axis=0) * np.abs(normals @ toward) ** 2
    if merit.max() > 0.15:
        held = sample[near[:, merit.argmax()]]
        normal = np.linalg.svd(held - held.mean(axis=0), full_matrices=False)[2][2]
        centre, toward = centre + held.mean(axis=0), normal * np.sign(normal @ toward)
    right = np.cross(-pose[:3, 1], toward)
    right = right if np.linalg.norm(right) > 0.1 else np.cross(np.eye(3)[np.abs(toward).argmin()], toward)
    right /= np.linalg.norm(right)
    return np.vstack([np.column_stack([right, np.cross(toward, right), toward, centre]), [0, 0, 0, 1]])


def _blended(blend: FloatArray, view: DepthMap, grid: Grid, state: FloatArray, sigma: FloatArray) -> FloatArray:
    """Add a view's colours to the orthoimage, which is returned. Views fade toward their edges, to hide seams."""
    assert view.colours is not None
    cells = np.nonzero(sigma > 0)
    world = grid.world_points(*grid.coordinates(*cells), 1 / state[cells] if grid.view else state[cells])
    x, y = ((view.camera.project(world)[:, :2] + 0.5) / view.depth.shape[::-1]).clip(1e-3, 1 - 1e-3).T
    colours = view.colours[(y * view.colours.shape[0]).astype(int), (x * view.colours.shape[1]).astype(int)]
    weight = (x * (1 - x) * y * (1 - y))[:, None] ** 2
    blend[cells] += np.hstack([weight * np.broadcast_to(colours / 255, (len(x), 3)), weight])
    return blend[..., :3] / np.where(blend[..., 3:] > 0, blend[..., 3:], np.nan)
