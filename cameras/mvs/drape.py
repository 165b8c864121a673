"""The surface on which an orthophoto is draped: the reconstructed one, but for what would smear the photographs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.uncertainty.fusion_sigma import nearest_filled
from surfrec.grid import Grid

RasterOn = Callable[[Grid], FloatArray]  # a raster at the centres of any grid's cells, with NaN beyond it

# Set by hand.
_STEEP = 0.5  # rise over run; seen from 35° off the vertical, such a slope stretches a photograph by a half
_SMOOTHING = 5  # cells of the seamlines' grid
_FITTED_CELLS = 250_000


@dataclass(frozen=True)
class Drape:
    """A surface's heights and its support, in the frame of the poses, which lies off the map by a `shift`."""

    heights_on: RasterOn
    support_on: RasterOn
    shift: tuple[float, float] = (0.0, 0.0)

    def in_frame_of_poses(self, grid: Grid, modes: Mapping[str, Mapping[str, float]], points: FloatArray) -> "Drape":
        """Undo what control or other data did to the surface, as its `modes` report. The poses did not move with it.

        Its rise, tilt and doming are found from some `points` that the photographs saw.
        """
        from scipy.optimize import least_squares

        if not any(mode["value"] for mode in modes.values()):
            return self
        shift = np.array([modes.get(name, {"value": 0.0})["value"] for name in ("shift_east", "shift_north")])
        overview = grid.with_cell(grid.cell[0] * max((grid.size / _FITTED_CELLS) ** 0.5, 1))
        x, y, z = grid.from_world(points)
        places = moved(overview, shift).indices(x, y)
        above = z - ndimage.map_coordinates(self.heights_on(overview), places, order=1, cval=np.nan)

        def terms(x: FloatArray, y: FloatArray) -> FloatArray:
            down, across = (place / max(grid.shape) for place in grid.indices(x, y))
            return np.stack([np.ones_like(x), down, across, down**2, down * across, across**2], axis=-1)

        known, factors = np.isfinite(above), np.zeros(6)
        if known.any():
            design, wanted, factors[0] = terms(x[known], y[known]), above[known], np.median(above[known])
            factors = least_squares(
                lambda each: design @ each - wanted, factors, loss="soft_l1", f_scale=grid.cell[0]
            ).x
        return Drape(
            lambda part: self.heights_on(moved(part, -shift)) + terms(*part.centres()) @ factors,
            lambda part: self.support_on(moved(part, -shift)),
            tuple(shift),
        )

    def motion_from(self, of_poses: "Drape", grid: Grid) -> FloatArray:
        """Return the 4×4 rigid motion that best takes the same surface from the frame of the poses to this one."""
        from scipy.spatial.transform import Rotation

        motion = np.eye(4)
        if of_poses is self:
            return motion
        overview = grid.with_cell(grid.cell[0] * max((grid.size / _FITTED_CELLS) ** 0.5, 1))
        before, after = (
            cells.world_points(*cells.centres(), drape.heights_on(cells)).reshape(-1, 3)
            for drape, cells in ((of_poses, moved(overview, np.array(of_poses.shift))), (self, overview))
        )
        before, after = (each[np.isfinite(before + after).all(axis=1)] for each in (before, after))
        turn = Rotation.align_vectors(after - after.mean(axis=0), before - before.mean(axis=0))[0].as_matrix()
        motion[:3, :3], motion[:3, 3] = turn, after.mean(axis=0) - turn @ before.mean(axis=0)
        return motion

    def without_specks(self, coarse: Grid) -> "Drape":
        """Remove what is far above or below all around it, such as a twig. It would show a scrap of another place."""
        usual = ndimage.median_filter(nearest_filled(self.heights_on(coarse))[0], _SMOOTHING)
        low, high = (extreme(usual, 3) for extreme in (ndimage.minimum_filter, ndimage.maximum_filter))
        allowed = _SMOOTHING * coarse.cell[0]

        def heights_on(grid: Grid) -> FloatArray:
            own, cells = self.heights_on(grid), _nearest_cells(coarse, grid)
            return np.where((own < low[cells] - allowed) | (own > high[cells] + allowed), usual[cells], own)

        return replace(self, heights_on=heights_on)

    def without_ramps(self, coarse: Grid) -> "Drape":
        """Turn the steep slopes of unmeasured places into steps.

        Between a tree's crown and the ground the prior draws a ramp, along which a photograph would smear.
        """
        heights = ndimage.uniform_filter(nearest_filled(self.heights_on(coarse))[0], _SMOOTHING)
        is_guessed = ndimage.uniform_filter(1.0 * (self.support_on(coarse) > 0), _SMOOTHING) < 0.5
        slope = np.hypot(*(ndimage.sobel(heights, axis) for axis in (0, 1))) / (8 * coarse.cell[0])
        is_ramp = is_guessed & ndimage.maximum_filter(slope > _STEEP, 3)
        if is_ramp.all():
            return self
        stepped = ndimage.median_filter(nearest_filled(np.where(is_ramp, np.nan, heights))[0], _SMOOTHING)
        return self._with_heights(coarse, np.where(is_ramp, stepped, np.nan))

    def lowered_in(self, coarse: Grid, holes: BoolArray) -> "Drape":
        """Lower some places to the lowest ground near them. A guessed crown may rise out of every photograph."""
        heights, lowered = nearest_filled(self.heights_on(coarse))[0], np.full(coarse.shape, np.nan)
        labels = ndimage.label(holes)[0]
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            reach = max(span.stop - span.start for span in box)
            around = tuple(slice(max(span.start - reach, 0), span.stop + reach) for span in box)
            lowered[box][labels[box] == number] = heights[around].min()
        return self._with_heights(coarse, lowered)

    def _with_heights(self, coarse: Grid, others: FloatArray) -> "Drape":
        """Take other heights in the cells of a coarse grid where those are not NaN."""

        def heights_on(grid: Grid) -> FloatArray:
            own, other = self.heights_on(grid), others[_nearest_cells(coarse, grid)]
            return np.where(np.isnan(own + other), own, other)

        return replace(self, heights_on=heights_on)


def _nearest_cells(coarse: Grid, grid: Grid) -> tuple[np.ndarray, ...]:
    places = coarse.indices(*grid.coordinates(*map(np.arange, grid.shape)))
    return np.ix_(
        *(np.rint(each).clip(0, size - 1).astype(int) for each, size in zip(places, coarse.shape, strict=True))
    )


def moved(grid: Grid, shift: FloatArray) -> Grid:
    return replace(grid, origin=tuple(np.add(grid.origin, shift).tolist()))
