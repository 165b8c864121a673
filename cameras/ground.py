"""Bare earth: a digital terrain model (DTM) from a point cloud, or from a digital surface model (DSM)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, read_only
from surfrec.camera import Camera
from surfrec.cameras.bare_earth.ground_filter import TRUSTED, GroundFilter, metres_per_unit
from surfrec.cameras.bare_earth.lowest_returns import WIDEST_SPACING
from surfrec.cameras.heights import Batch, Heights
from surfrec.cameras.image_filters import smoothly_filled
from surfrec.cameras.points import Points
from surfrec.error_model import Field, Mode, Term, as_terms
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.units import metres_in
from surfrec.grid import Grid, frame_of

# Set by hand.
_DOUBTFUL_PATCH = 10.0  # metres: the correlation length of wrong classes, which come as a roof or a crown does
_LEAST_GROUND = 0.02  # of the area, below which what passes for ground is likelier to be gaps in a canopy's top


class Ground(Camera):
    """Returns that lie on the ground or on what stands on it. Only those on the ground measure the surface.

    Buildings, bridges, vehicles and plants are told by their size and shape, so lengths must be in a known unit.
    Heaps, banks and cliffs are ground. Beneath what is removed, the prior fills in and sigma grows. It also grows
    where a return's class is in doubt.

    Parameters
    ----------
    returns : Points or Heights
        With their noise and their systematic errors, which the terrain keeps. Without a unit they are taken for metres.
    grid : Grid, optional
        The grid to suggest. By default it is theirs.

    Attributes
    ----------
    probability : ndarray
        That each point or cell is ground. Above 0.7 it measures the surface. Cells without a height have 0.
    is_low_noise : ndarray of bool
        True for the false returns from below the ground.

    Examples
    --------
    A house of 10 m by 10 m stands on a level field:

    >>> from surfrec import reconstruct
    >>> dsm = np.pad(np.full((10, 10), 6.0), 25) + np.random.default_rng(0).normal(100, 0.03, (60, 60))
    >>> ground = Ground(Heights(dsm, Grid((60, 60), unit="m")))
    >>> round(float(reconstruct(ground).mean[30, 30]), 1), bool(ground.probability[30, 30] > 0.5)
    (100.0, False)
    """

    grid: Grid
    bytes_per_cell = 1500  # with the error field

    def __init__(self, returns: Points | Heights, *, grid: Grid | None = None) -> None:
        if not isinstance(returns, Points | Heights):
            raise InputError(f"the ground is found in cameras.Points or cameras.Heights, not {type(returns).__name__}.")
        self._returns, self.name, self.error, own = returns, returns.name, returns.error, returns.grid
        if own.view is not None:
            raise InputError(f"{self.name}: it is depth in a camera's view, and the ground needs heights on a map.")
        if not (metres_in(own.unit) or frame_of(own).ground_unit):
            warn(f"{self.name}: it names no unit, so it is taken for metres. {option('crs')} gives one.")
        self.grid, self._to_metres = grid or own, metres_per_unit(own)
        try:
            self._classify(GroundFilter(lambda: map(self._in_metres, batches_of(self))))
        except InputError as error:
            raise (error if self.name in str(error) else InputError(f"{self.name}: {error}")) from None
        self._on_ground = returns._only(self.probability > TRUSTED)  # noqa: SLF001

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure the surface with the returns that are ground. Those that may not be give it an error field."""
        evidence = self._on_ground.evidence(grid)
        if not evidence.rows.nnz:
            return evidence
        is_measured = np.bincount(evidence.rows.indices, minlength=grid.size).reshape(grid.shape) > 0
        return replace(
            evidence, errors=[*_as_on_ground(as_terms(evidence.errors), is_measured), self._class_error(grid)]
        )

    def _class_error(self, grid: Grid) -> Field:
        from scipy.ndimage import map_coordinates

        own, sigma = self._class_uncertainty
        x, y = self._returns.grid.from_crs(grid.crs, *grid.centres())
        places = own.indices(x * self._to_metres[0], y * self._to_metres[1])
        length = max(_DOUBTFUL_PATCH, own.cell[0]) / (metres_in(frame_of(grid).ground_unit) or self._to_metres[2])
        return Field(map_coordinates(sigma, places, order=1, mode="nearest") / self._to_metres[2], length)

    def _in_metres(self, batch: Batch) -> FloatArray:
        return batch.points * self._to_metres

    def _classify(self, found: GroundFilter) -> None:
        if found.spacing > 2 * WIDEST_SPACING:
            warn(f"{self.name}: its heights lie {found.spacing:.0f} m apart, so only the largest objects are found.")
        if found.ground_fraction < _LEAST_GROUND:
            raise InputError(
                f"no ground was found in it: {found.ground_fraction:.1%} of its area could be. It may hold only a "
                "canopy, roofs or an object. Check that z is up, and give returns from around or beneath those too."
            )
        self._class_uncertainty = found.class_uncertainty()
        shape = self._returns._shape  # noqa: SLF001
        probability, is_low = np.zeros(shape, np.float32), np.zeros(shape, bool)
        for batch in batches_of(self):
            ground, below = found.probabilities(self._in_metres(batch))
            probability.flat[batch.indices], is_low.flat[batch.indices] = ground, below > 0.5
        self.probability, self.is_low_noise = read_only(probability), read_only(is_low)


def _as_on_ground(terms: Sequence[Term], is_measured: BoolArray) -> list[Term]:
    """Fill the rasters of a DSM's errors from the ground around each object. A tree's error is not the terrain's."""

    def as_on_ground(term: Term) -> Term:
        if isinstance(term, Field) and np.ndim(term.sigma):  # a geometric mean, since it is far larger at edges
            logarithm = np.log(np.fmax(term.sigma, 1e-12))
            return replace(term, sigma=np.exp(smoothly_filled(logarithm, is_measured)))
        if isinstance(term, Mode) and np.ndim(term.pattern):
            return replace(term, pattern=smoothly_filled(term.pattern, is_measured))
        return term

    return list(map(as_on_ground, terms))


def batches_of(camera: Ground | Heights) -> Iterator[Batch]:
    """Give all the returns, a part at a time."""
    return (camera._returns if isinstance(camera, Ground) else camera)._batches()  # noqa: SLF001


def own_grid_of(ground: Ground) -> Grid:
    """Return a grid in the frame of those returns."""
    return ground._returns.grid  # noqa: SLF001
