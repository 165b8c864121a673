"""Satellite stereo: two or more images with rational polynomial coefficient (RPC) models give a DSM.

Tie points (`satellite_stereo/tie_points.py`) correct the models' bias (`adjustment/rpc_bias.py`). The images are then
matched block by block (`satellite_stereo/dsm.py`). `uncertainty/fusion_sigma.py` has the features of its sigma.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats, size_text
from surfrec._lazy import cached_property
from surfrec._progress import in_steps
from surfrec.camera import Camera
from surfrec.cameras.heights import Heights, Windowed
from surfrec.cameras.image_filters import local_extreme
from surfrec.cameras.points import Points
from surfrec.cameras.reflectance.sunlight import cast_shadows
from surfrec.cameras.satellite_stereo.dsm import MedianFusion, Polynomial, lattice_over, match_on_grid
from surfrec.cameras.satellite_stereo.rpc_image import Pixels, SceneImage, Sensor, Site
from surfrec.cameras.satellite_stereo.search_volume import HeightRange, area_of, overlap_grid
from surfrec.cameras.satellite_stereo.tie_points import heights_of_models, link, widest_parallax
from surfrec.cameras.uncertainty.fusion_sigma import TALLEST_TREE, FusedCells, fusion_features, nearest_filled
from surfrec.cameras.uncertainty.prior_scale import prior_from_steps
from surfrec.cameras.uncertainty.sigma_model import model_of
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.error_model import SourceError, Terms, as_terms
from surfrec.evidence import Evidence, Jumps
from surfrec.exceptions import InputError, NothingSeenError, option, warn
from surfrec.geometry.crs import utm_zone
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.rpc import Rpc
from surfrec.geometry.units import conversion
from surfrec.geometry.vertical_datum import datum_shift
from surfrec.grid import Grid, frame_of, ground_size, in_cells_of, in_frame, same_cells
from surfrec.priors import Matern

# How the matches are weighed and smoothed, set by hand. A step is the height that moves a match by one pixel.
_JUMP = 1.2  # cell widths of height between neighbours, and at least one pixel of parallax, that make a wall
_HIDDEN_STRIP = 8  # cells; a wider gap is not an occlusion behind a wall
_OWN_NOISE = 0.7  # times the fused maps' sigma
_MIN_NOISE = 0.32  # steps. With the last, it allows for neighbouring pixels' overlapping windows
_NOISE_FACTORS = (0.5, 4)  # the range by which the noise follows the cell's size, from that of two pixels
_PRIOR_HEADROOM = 1.1  # the prior's step over the typical one; small, since walls and gaps have their own sigma

# Set by hand.
_GEOID = 30.0  # metres: the sigma of sea level about the ellipsoid
_MIN_SIDE = 96  # pixels, of an image
_MAX_CELLS = 1_200_000  # of a grid that is matched whole to scale the prior
_SAMPLES, _SAMPLE_SIDE = 6, 160  # the number of windows that stand in for a larger one, and their side in cells
_FEW_MATCHED = 0.25  # the fraction of the cells, below which there is a warning
_STRAY_TIES = 2  # percent of the tie points' heights at each end, which may be wrong


class Satellite(Camera):
    """Two or more satellite images of one place, each with its RPC model. They may be of different dates.

    Their pointing is corrected against one another at once. The heights are matched when they are first needed.

    Parameters
    ----------
    images : sequence of array_like
        Grey or with bands, of any numeric type. NaN, masked values and areas of 0 are no data.
    models : sequence
        For each, rasterio's `RPC`, or a dict of its fields or of GDAL's tags.
    start : Heights, optional
        An elevation model that gives the range of heights to search. It does not enter the surface.
    control : Points, optional
        Surveyed points, which correct the surface's offset, tilt and shift. Its heights then have their datum.
    grid : Grid, optional
        The surface's. By default it covers the overlap.
    cell : float, optional
        A size for its cells. By default it is about two pixels.
    crs : optional
        That of the default grid, in place of UTM. For another planet than the Earth, give this or `grid`.
    names : sequence of str, optional
        What to call the images in reports.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those that the camera finds itself. Rasters are on its `grid`.

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> from surfrec.cameras.render import from_orbit
    >>> site = Grid((160, 160), origin=(500_000, 4_000_000), crs="EPSG:32633")
    >>> paint = 1 + np.random.default_rng(0).random(site.shape)
    >>> views = [from_orbit(np.full(site.shape, 800.0), site, paint, (azimuth, 75), pixel=1) for azimuth in (0, 180)]
    >>> round(float(np.nanmedian(reconstruct(Satellite(*zip(*views))).mean)))
    800
    """

    grid: Grid
    bytes_per_cell = 1500

    def __init__(
        self,
        images: Sequence[ArrayLike | Windowed],
        models: Sequence[Any],
        *,
        start: Heights | None = None,
        control: Points | None = None,
        grid: Grid | None = None,
        cell: float | None = None,
        crs: Any = None,
        names: Sequence[str] | None = None,
        error: Terms = None,
    ) -> None:
        labels = list(names or (f"image {number + 1}" for number in range(len(images))))
        if not len(images) == len(models) == len(labels):
            raise InputError(f"{len(images)} images came with {len(models)} models and {len(labels)} names.")
        if len(images) < 2:
            raise InputError(f"{', '.join(labels) or 'images'}: heights need two or more images. Add another view.")
        rpcs = [Rpc.of(model, label) for model, label in zip(models, labels, strict=True)]
        longitude, latitude, _ = rpcs[0].ground_offset.tolist()
        frame = frame_of(grid) if grid else MapFrame.of(crs or utm_zone(longitude, latitude))
        if frame.geographic is None:
            raise InputError("a satellite's grid must lie on a map, but this one has no such CRS. Give it one.")
        self._site = Site.at(longitude, latitude, frame.geographic)

        def opened(k: int) -> SceneImage:
            return SceneImage.of(labels[k], _as_pixels(images[k], labels[k]), Sensor(rpcs[k], self._site))

        unlinked = in_steps("reading", opened, range(len(images)))
        self._images, self._pointing = link(unlinked, _span_under(unlinked, start) if start else None)
        self._start, self._control, self._name = start, control, ", ".join(image.name for image in self._images)
        self._pixel = sorted(image.pixel for image in self._images)[len(self._images) // 2]
        self._step = self._pixel / widest_parallax(self._images)
        self._last: tuple[Grid, MedianFusion] | None = None

        frame = self._with_datum(frame)
        self.grid = in_cells_of(in_frame(grid, frame), cell) if grid else self._overlap(frame, cell)
        self.error = self._error_on(self.grid) if error is None else [self._error_on(self.grid), *as_terms(error)]
        if control is not None:
            _require_on(self.grid, control)

    def prior_on(self, grid: Grid) -> Matern:
        """Scale a prior from the steps between matches: all of them or, on a large grid, those around tie points."""
        samples = self._samples_of(grid)
        heights = [self._measured(window).heights for window in samples]
        if not any(np.isfinite(each).any() for each in heights):
            raise NothingSeenError(self._name)
        matched_fraction = np.mean(
            [np.isfinite(each)[window.inside].mean() for each, window in zip(heights, samples, strict=True)]
        )
        if matched_fraction < _FEW_MATCHED:
            warn(
                f"{self._name}: only {matched_fraction:.0%} of the grid was matched. The rest is cloud, water, change "
                "or unseen."
            )
        return prior_from_steps(heights, grid, "m", _PRIOR_HEADROOM)

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> list[Evidence]:
        """Measure the cells that match, and then any control points."""
        if not frame_of(grid).is_on_map or grid.view is not None or grid.frame is not None:
            raise InputError(f"{self._name}: satellite images measure a grid on a map, which this one is not.")
        control, measured = [self._control.evidence(grid)] if self._control else [], self._measured(grid)
        if np.isnan(measured.heights[grid.inside]).all():
            return [
                Evidence.on_cells(grid, measured.heights, 1.0, errors=self._error_on(grid), name=self._name),
                *control,
            ]

        filled, noise, of_pointing = nearest_filled(measured.heights, measured.sigma, measured.correlated)
        cells = FusedCells(filled, np.isnan(measured.heights), measured.views, noise, of_pointing, measured.spread)
        cell, model = ground_size(grid), model_of("satellite")
        resolution = {"pixel": math.log(self._pixel)}  # cars and bushes count for little in a coarse image
        sigma = model.sigma(fusion_features(cells, cell, TALLEST_TREE, resolution))
        to_datum, error = self._to_datum_of(grid)
        own = Evidence.on_cells(
            grid,
            measured.heights + to_datum,
            _independent_noise(measured, self._step, cell / self._pixel),
            errors=[
                *model.error_terms(sigma * grid.inside, max(model.length * self._pixel / cell, 1) * grid.spacing[0]),
                error,
                *stated_errors(self, grid, lambda: filled)[1:],  # the first is the pointing's, as above
            ],
            jumps=Jumps(_with_walls_standing(measured.heights), max(_JUMP * cell, self._step)),
            tallest_wall=self._span.high - self._span.low,
            support=(np.ceil(np.nan_to_num(measured.views)).astype(np.int32) * grid.inside).ravel(),
            layers={"texture": orthophoto(self._images, grid, filled)},
            notes=self._notes | model.notes,
            name=self._name,
            unit="m",
        )
        return [own, *control]

    @cached_property
    def _span(self) -> HeightRange:
        return HeightRange.around(self._pointing.points[:, 2], strays=_STRAY_TIES)

    @property
    def _notes(self) -> dict[str, Any]:
        corrections = {image.name: image.sensor.correction[0].round(2).tolist() for image in self._images}
        ties = {"tie_points": len(self._pointing.points), "tie_residual": round(self._pointing.residual, 3)}
        return {"placed_by": "RPCs", "pointing_corrections": corrections, **ties}

    def _measured(self, grid: Grid) -> MedianFusion:
        """Match the images on a grid. The prior and the evidence both need that, so the last result is kept."""
        last = self._last
        if last is None or not same_cells(last[0], grid):
            self._last = last = grid, match_on_grid(self._images, grid, self._span_of, self._pixel)
        return last[1]

    def _span_of(self, block: Grid) -> HeightRange:
        return (self._start and HeightRange.of_model(self._start, block)) or self._span

    def _samples_of(self, grid: Grid) -> list[Grid]:
        if grid.size <= _MAX_CELLS:
            return [grid]
        places = self._site.on_grid(grid, self._pointing.points)
        places = places[((places > 0) & (places < grid.shape)).all(axis=1)][:_SAMPLES]
        corners = (places if len(places) else np.divide([grid.shape], 2)).astype(int) - _SAMPLE_SIDE // 2
        return [grid.window(top, left, _SAMPLE_SIDE, _SAMPLE_SIDE) for top, left in corners.tolist()]

    def _overlap(self, frame: MapFrame, cell: float | None) -> Grid:
        if cell is None:
            two_pixels_apart = self._pointing.points[0] + [[0, 0, 0], [0, 2 * self._pixel, 0]]
            start, end = self._site.on_grid(Grid((1, 1), crs=frame.crs), two_pixels_apart)
            cell = float(f"{np.linalg.norm(end - start):.1g}")  # in the unit of the CRS, to one digit
        return overlap_grid(self._images, self._pointing.points, frame, cell)

    def _with_datum(self, frame: MapFrame) -> MapFrame:
        """Give a frame its vertical datum: the grid's own, or else the control points', or else the ellipsoid."""
        given = MapFrame.of(self._control.crs) if self._control else frame.above_ellipsoid()
        return MapFrame.joint([frame], [frame, given], frame.unit or "m")

    def _error_on(self, grid: Grid) -> SourceError:
        error, per_metre = self._pointing.error, conversion("m", frame_of(grid).ground_unit)
        return replace(error, tilt=(error.tilt or 0) / per_metre, shift=(error.shift or 0) * per_metre)

    def _to_datum_of(self, grid: Grid) -> tuple[FloatArray | float, SourceError]:
        """Return the metres to add to the heights, and their error. That holds the geoid if it cannot be added."""
        target, own = frame_of(grid), frame_of(grid).above_ellipsoid()
        error = self._error_on(grid)
        loose = replace(error, offset=float(np.hypot(error.offset or 0, _GEOID)))
        if own.vertical_part is None or target.vertical_part is None or not own.differs_in_datum(target):
            return 0.0, loose if self._control and target.datum is None else error
        ends = (own.horizontal_part, own.vertical_part), (target.horizontal_part, target.vertical_part)
        if (shift := datum_shift(*ends, *grid.centres())) is not None:
            return shift, error
        if self._control is None:
            warn(
                f"{self._name}: its heights are above the ellipsoid, not {target.datum}, and no model of their "
                f"difference is installed. Sigma allows {_GEOID:g} m for it, which {option('control')} or other "
                "data remove."
            )
        return 0.0, loose


def _independent_noise(measured: MedianFusion, step: float, pixels_per_cell: float) -> FloatArray:
    return np.hypot(_OWN_NOISE * measured.sigma, _MIN_NOISE * step) * np.clip(2 / pixels_per_cell, *_NOISE_FACTORS)


def _with_walls_standing(heights: FloatArray) -> FloatArray:
    """Fill narrow gaps from their lower side, since a wall occludes the ground beside it. Wide gaps stay NaN."""
    filled, radius = heights, 1
    while radius <= _HIDDEN_STRIP // 2:
        filled, radius = np.where(np.isnan(filled), local_extreme(heights, radius, np.fmin), filled), 2 * radius
    return filled


def _as_pixels(image: ArrayLike | Windowed, name: str) -> Pixels:
    pixels = image if isinstance(image, Windowed) else as_floats(image, name, np.float32)
    if isinstance(pixels, np.ndarray) and pixels.ndim == 3 and len(pixels) < _MIN_SIDE <= pixels.shape[2]:
        pixels = np.moveaxis(pixels, 0, -1)  # as rasterio reads them
    if len(pixels.shape) not in (2, 3):
        raise InputError(f"{name} must have the shape (rows, columns) or (rows, columns, bands), not {pixels.shape}.")
    if min(pixels.shape[:2]) < _MIN_SIDE:
        raise InputError(f"{name}: {size_text(pixels.shape)} pixels are too few. It needs {_MIN_SIDE} a side.")
    return pixels


def _span_under(images: Sequence[SceneImage], start: Heights) -> HeightRange:
    area = area_of(images, heights_of_models(images), images[0].sensor.site.geographic)
    if (span := HeightRange.of_model(start, area)) is None:
        raise InputError(f"{start.name}: it has no heights under the images. Check its CRS, or leave it out.")
    return span


def _require_on(grid: Grid, control: Points) -> None:
    places = np.transpose(grid.indices(*grid.from_crs(control.crs, *control.positions)))
    if not ((places > -0.5) & (places < np.subtract(grid.shape, 0.5))).all(axis=1).any():
        raise InputError(f"{control.name}: no point lies on what the images show. Check its CRS, and that x is east.")


def orthophoto(images: Sequence[SceneImage], grid: Grid, heights: FloatArray) -> FloatArray:
    """Return the orthophoto, from 0 to 1.

    Each cell is taken from the first image that sees it, as dates do not blend.
    """
    colours, is_wanted = np.full((*grid.shape, 3), np.nan, np.float32), grid.inside.copy()
    in_ground_unit = heights * conversion("m", frame_of(grid).ground_unit)
    for image in images:
        if not is_wanted.any():
            break
        seen = _as_seen(image, grid, heights, is_wanted)
        is_clear = np.isfinite(seen[..., 0]) & ~cast_shadows(in_ground_unit, grid, np.append(image.lean, 1))
        colours = np.where(is_clear[..., None] | np.isnan(colours), seen, colours)
        is_wanted &= ~is_clear
    return colours


def _as_seen(image: SceneImage, grid: Grid, heights: FloatArray, is_wanted: np.ndarray) -> FloatArray:
    from scipy import ndimage

    colours, places = (
        np.full((*grid.shape, 3), np.nan, np.float32),
        lattice_over(grid.shape, heights.min(), heights.max()),
    )
    points, factor = image.sensor.site.from_grid(grid, *places.T), max(int(ground_size(grid) / image.pixel), 1)
    window = image.window_on(points, factor)
    if window is None or min(span.stop - span.start for span in window) < factor:
        return colours
    corner = np.array([span.start for span in window]) + (factor - 1) / 2
    to_image = Polynomial.through(places, (image.sensor.project(points)[:, ::-1] - corner) / factor)
    pixels, bands = to_image.of_raster(heights)[:, is_wanted], image.bands(window, factor) / image.tone.white
    bands = bands if bands.shape[2] == 3 else bands.mean(axis=2, keepdims=True)
    taken = [ndimage.map_coordinates(band, pixels, order=1, cval=np.nan) for band in np.moveaxis(bands, -1, 0)]
    colours[is_wanted] = np.column_stack(taken).clip(0, 1)
    return colours
