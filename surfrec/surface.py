"""`Surface`, the height field that users hold, and `reconstruct`, which makes one."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, IntArray, as_floats, read_only
from surfrec._lazy import cached_property
from surfrec.camera import CameraLike, with_contract
from surfrec.engine.assimilation import assimilate
from surfrec.engine.coregistration.new_groups import with_error
from surfrec.engine.learn.information import Level, information_curve
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.contract import Question
from surfrec.engine.posterior.error_budget import by_source, describe_errors, error_rasters
from surfrec.engine.update.adaptive_basis import coarsen
from surfrec.engine.update.disagreement import warn_of_disagreement
from surfrec.engine.update.regrid import regrid
from surfrec.error_model import SourceError
from surfrec.estimate import Estimate, value_per_state
from surfrec.exceptions import InputError
from surfrec.grid import Grid, require_grid
from surfrec.priors import Auto, Prior
from surfrec.reconstruction import Reconstruction
from surfrec.result import Result
from surfrec.tiles.tiled_posterior import TiledBelief

if TYPE_CHECKING:
    import pyvista
    import xarray


class Surface(Result):
    """A probability distribution over surfaces on a grid. It never changes: `update` returns a new one.

    Values are heights or, on a grid with a `view`, depths along the optical axis.

    Parameters
    ----------
    grid : Grid
        Where the surface lives.
    prior : Prior or Auto, optional
        What is assumed before any data. What it leaves open, by default everything, is learned from the
        first update and then kept.

    Examples
    --------
    >>> from surfrec import cameras, priors
    >>> grid = Grid((8, 8))
    >>> flat = cameras.Heights(np.full(grid.shape, 3.0), grid, noise=0.1)
    >>> surface = Surface(grid, priors.Exponential(sigma=1, length=5)).update(flat)
    >>> round(float(surface.mean[4, 4]), 6)
    3.0
    """

    def __init__(self, grid: Grid, prior: Prior | Auto | None = None) -> None:
        require_grid(grid)
        if not isinstance(prior, Prior | Auto | None):
            raise InputError(f"{prior!r} is no prior. Use one from surfrec.priors, such as Exponential().")
        self._grid = grid
        self._known: Belief | Prior | Auto = Auto() if prior is None else prior

    def __repr__(self) -> str:
        return f"Surface({self.grid!r}, {self.prior!r}, {len(self.sources)} sources)"

    def _repr_html_(self) -> str | None:
        """Give Jupyter a summary and a picture. A tiled result would first have to be solved again."""
        from surfrec.view.notebook import summary_html

        is_at_hand = isinstance(self._known, Belief) and not isinstance(self._known, TiledBelief)
        return summary_html(self._reconstruction()) if is_at_hand else None

    def update(self, *cameras: CameraLike, grid: Grid | None = None, keep_basis: bool = False) -> "Surface":
        """Add data. The earlier data are not needed.

        Parameters
        ----------
        *cameras : Camera
            The new data. Lengths in another unit are converted to the grid's.
        grid : Grid, optional
            Moves the result to a larger, finer or coarser grid in the same frame. Without it the grid stays,
            whatever the cameras suggest, and data beyond it are left out.
        keep_basis : bool
            Add no nodes to a coarsened surface, and count the detail that it lacks as noise.

        Returns
        -------
        Surface
            A new one, which knows the earlier data and these.

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> first = reconstruct(Heights(np.full((8, 8), 3.0), noise=0.1))
        >>> second = first.update(Heights(np.full((8, 8), 3.2), noise=0.1))
        >>> round(float(second.mean[4, 4]), 3)
        3.1
        """
        if grid is not None:
            return self.regrid(grid).update(*cameras, keep_basis=keep_basis)
        after = assimilate(self.grid, self._known, cameras, keep_basis=keep_basis)
        warn_of_disagreement(after.knowledge.sources[len(self.sources) :])
        return surface_of(after)

    def with_error(self, error: SourceError) -> "Surface":
        """State a systematic error of the data so far, so that later, better data correct them.

        Parameters
        ----------
        error : SourceError
            It applies to the data that have none yet, as one.

        Returns
        -------
        Surface
            A new one. What the error leaves open counts as absent until an update brings a reference.

        Examples
        --------
        >>> from surfrec.cameras import Heights, Points
        >>> survey = reconstruct(Heights(np.full((16, 16), 8.0), noise=0.1))
        >>> corrected = survey.with_error(SourceError(offset=None)).update(Points([3.5], [3.5], [5.0], noise=0.01))
        >>> round(corrected.errors[0]["modes"]["offset"]["value"], 2)
        3.0
        """
        return surface_of(with_error(self._belief.knowledge, error))

    def regrid(self, grid: Grid) -> "Surface":
        """Move the same knowledge to another grid.

        Parameters
        ----------
        grid : Grid
            In the same frame and unit. Nothing is lost if it only adds cells at the sides.

        Returns
        -------
        Surface
            A new one on that grid, with the same jumps.

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> surface = reconstruct(Heights(np.full((8, 8), 3.0), noise=0.1))
        >>> surface.regrid(surface.grid.with_cell(2)).mean.shape
        (4, 4)
        """
        require_grid(grid)
        known = self._known
        return surface_of(regrid(known, grid)) if isinstance(known, Belief) else Surface(grid, known)

    def coarsen(self, *, max_nodes: int | None = None, bit_price: float | None = None) -> "Surface":
        """Keep only the nodes of the basis that hold the most information.

        Parameters
        ----------
        max_nodes : int, optional
            How many may stay.
        bit_price : float, optional
            The bits that each stored byte must buy.

        Returns
        -------
        Surface
            A new one on the same grid, whose sigma includes the detail that was dropped.

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> reconstruct(Heights(np.eye(8), noise=0.1)).coarsen(max_nodes=50).nodes <= 50
        True
        """
        return surface_of(coarsen(self._belief, max_nodes, bit_price))

    @property
    def grid(self) -> Grid:
        """Where the surface lives."""
        return self._grid

    @property
    def prior(self) -> Prior | Auto:
        """The prior, with what was learned filled in."""
        return self._known.prior if isinstance(self._known, Belief) else self._known

    @property
    def prior_errors(self) -> dict[str, float]:
        """The standard error of each parameter of the prior that was learned."""
        return dict(self._belief.knowledge.prior_errors)

    @cached_property
    def mean(self) -> FloatArray:
        """The best estimate in each cell; NaN outside the mask."""
        return read_only(self._belief.values_of(self._belief.posterior.mean))

    @cached_property
    def sigma(self) -> FloatArray:
        """Its standard deviation."""
        return read_only(np.sqrt(self._belief.posterior.variance) * value_per_state(self.mean, self.grid))

    @cached_property
    def shape_sigma(self) -> FloatArray | None:
        """Sigma once the surface's own offset and tilt are taken out, or None without systematic errors."""
        belief = self._belief
        rasters = belief.posterior.error_rasters if isinstance(belief, TiledBelief) else error_rasters(belief)
        raster = rasters.get("shape_sigma")
        return None if raster is None else read_only(raster)

    @cached_property
    def support(self) -> IntArray:
        """How many measurements fell in each cell."""
        return read_only(self._belief.rasters(lambda knowledge, _: {"support": knowledge.support})["support"])

    @property
    def layers(self) -> Mapping[str, np.ndarray]:
        """Rasters that cameras left, such as `texture`, `normals` and `albedo`."""
        layers = self._belief.rasters(lambda knowledge, _: knowledge.layers)
        return MappingProxyType({name: read_only(layer) for name, layer in layers.items()})

    @property
    def sources(self) -> list[dict[str, Any]]:
        """A report on each input, in order: its name, its noise, any offset, and how many values were set aside."""
        sources = self._known.sources if isinstance(self._known, Belief) else ()
        return [deepcopy(source.to_record()) for source in sources]

    @property
    def errors(self) -> list[dict[str, Any]]:
        """A report on each systematic error: its sources, each mode's value and sigma, and the field's size."""
        belief = self._belief
        reports = belief.posterior.scene.errors if isinstance(belief, TiledBelief) else describe_errors(belief)
        return deepcopy(by_source(reports))

    @property
    def nodes(self) -> int:
        """The size of the basis."""
        return int(np.count_nonzero(self._belief.knowledge.basis))

    @property
    def is_relative(self) -> bool:
        """Whether only slopes were seen. Heights then average 0, or inverse depths 1, and sigma is relative to that."""
        return self._belief.is_relative

    def at(self, x: ArrayLike, y: ArrayLike) -> Estimate:
        """Read the surface at points, between cells too. Ask for many at once.

        Parameters
        ----------
        x, y : array_like
            The grid's coordinates. They are broadcast together.

        Returns
        -------
        Estimate
            The value and its sigma, in the shape of `x`. NaN outside the grid.

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> surface = reconstruct(Heights(np.full((8, 8), 3.0), noise=0.1))
        >>> round(float(surface.at(2.5, 4.0).mean), 1)
        3.0
        """
        return self._belief.at(x, y)

    def weighted_sum(self, weights: ArrayLike) -> Estimate:
        """Find any linear quantity, such as a volume, with a sigma that respects the correlation between cells.

        Parameters
        ----------
        weights : array_like
            One for each cell. NaN counts as 0.

        Returns
        -------
        Estimate
            The sum over cells of weight times value. For depths its sigma is to first order.

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> average = reconstruct(Heights(np.full((8, 8), 3.0), noise=0.8)).weighted_sum(np.full((8, 8), 1 / 64))
        >>> round(average.mean, 3), round(average.sigma, 3)
        (3.0, 0.1)
        """
        weights = np.nan_to_num(as_floats(weights, "weights"))
        if weights.shape != self.grid.shape:
            raise InputError(f"the weights have the shape {weights.shape}, but the grid has {self.grid.shape}.")
        if self.grid.view is not None:
            mean = np.nan_to_num(self.mean)
            on_state = weights * self.grid.inside * value_per_state(mean, self.grid)
            return Estimate(float(np.sum(weights * mean)), self._belief.posterior.variance_of_sum(on_state) ** 0.5)
        weights *= self.grid.inside
        region = self._belief.region(Question(weights != 0, weights.__getitem__))
        total = sum(np.nansum(weights[window] * region.mean(window)) for window in region.windows)
        return Estimate(float(total), region.variance_of_sum() ** 0.5)

    def sample(self, count: int = 1, *, seed: int | np.random.Generator | None = None) -> FloatArray:
        """Draw plausible surfaces, with the right spatial correlation.

        Parameters
        ----------
        count : int
            How many.
        seed : int or numpy.random.Generator, optional
            For draws that can be repeated.

        Returns
        -------
        ndarray, (count, rows, columns)

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> reconstruct(Heights(np.eye(8), noise=0.1)).sample(5, seed=0).shape
        (5, 8, 8)
        """
        rng = np.random.default_rng(seed)
        return np.array([self._belief.draw_values(rng) for _ in range(count)])

    def information(self) -> list[Level]:
        """Measure what the data taught, against the size of the basis.

        Returns
        -------
        list of Level
            From the coarsest basis to the finest, each with its `cell` size, `nodes`, `bytes` and `bits`.

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> [level.cell for level in reconstruct(Heights(np.eye(8), noise=0.1)).information()]
        [16.0, 8.0, 4.0, 2.0, 1.0]
        """
        return list(self._information)

    def save(
        self,
        folder: str | PathLike[str],
        *,
        pictures: bool = False,
        interior: bool = False,
        max_sigma: float | None = None,
    ) -> None:
        """Write a result folder, which `surfrec.load` and every command open.

        Parameters
        ----------
        folder : path
            It appears whole or not at all. An earlier result there is replaced, and your own files in it are kept.
        pictures : bool
            Also write `preview.png` and `report.html`.
        interior : bool
            Blank the rasters outside the data's outline. What is stored of the surface stays whole.
        max_sigma : float, optional
            Blank them where sigma is larger than this.

        Examples
        --------
        >>> import tempfile
        >>> from surfrec.cameras import Heights
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     reconstruct(Heights(np.eye(8), noise=0.1)).save(folder)
        ...     print(Path(folder, "sigma.tif").exists())
        True
        """
        from surfrec.io.results.result_maps import Blanking
        from surfrec.io.results.surface_result import save_result
        from surfrec.view.pictures import write_pictures

        add_files = partial(write_pictures, belief=self._belief) if pictures else None
        save_result(Path(folder), self._belief, Blanking(interior, max_sigma), add_files)

    @staticmethod
    def load(folder: str | PathLike[str], *, memory: float = 3.0) -> "Surface":
        """Open a height field, to read it, measure it or add to it. `surfrec.load` is the same function.

        Parameters
        ----------
        folder : path
            A folder that a command or `Surface.save` wrote, or its `surface.npz`.
        memory : float
            The gigabytes within which a tiled result is solved. One that would take more is sampled by tiles.

        Returns
        -------
        Surface
            With the mean and the sigma that were written, also in cells that the rasters leave blank.

        Examples
        --------
        >>> import tempfile
        >>> from surfrec import cameras
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     reconstruct(cameras.Heights([[1, 2], [3, 4]], noise=0.001)).save(folder)
        ...     print(Surface.load(folder).mean.round(2))
        [[1. 2.]
         [3. 4.]]
        """
        from surfrec.io.files import as_path
        from surfrec.io.results.surface_result import belief_from, read_stored

        return surface_of(belief_from(read_stored(as_path(folder)), memory, outlast=True))

    def to_pyvista(self) -> "pyvista.PolyData":
        """Make a mesh in world coordinates, with no faces across jumps.

        Returns
        -------
        pyvista.PolyData
            With `sigma` and the other rasters at each vertex.

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> reconstruct(Heights(np.eye(8), noise=0.1)).to_pyvista()["sigma"].shape
        (64,)
        """
        from surfrec.io.exports.mesh_formats import world_mesh
        from surfrec.io.results.result_maps import Maps

        return world_mesh(Maps.of(self._belief))

    def to_xarray(self) -> "xarray.Dataset":
        """Gather the rasters, with x and y as coordinates. This needs xarray.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> from surfrec.cameras import Heights
        >>> sorted(reconstruct(Heights(np.eye(8), noise=0.1)).to_xarray())
        ['height', 'level', 'sigma', 'support']
        """
        from surfrec.io.exports.surface_export import to_xarray
        from surfrec.io.results.result_maps import Maps

        return to_xarray(Maps.of(self._belief))

    @property
    def _belief(self) -> Belief:
        if not isinstance(self._known, Belief):
            raise InputError("this surface has no data yet. Use the one that `update` returns.")
        return self._known

    @cached_property
    def _information(self) -> list[Level]:
        return information_curve(self._belief)

    def _reconstruction(self) -> Reconstruction:
        from surfrec.view.reconstructions import SolvedField

        return SolvedField(self._belief)


load = Surface.load


def surface_of(belief: Belief) -> Surface:
    """Wrap the engine's belief for users. This and `belief_of` are no part of the public interface."""
    surface = Surface(belief.grid)
    surface._known = belief
    return surface


def belief_of(surface: Surface) -> Belief:
    """Return what a surface holds."""
    return surface._belief


def reconstruct(*cameras: CameraLike, grid: Grid | None = None, prior: Prior | Auto | None = None) -> Surface:
    """Find the surface that cameras saw.

    Parameters
    ----------
    *cameras : Camera
        From `surfrec.cameras`, from the readers of `surfrec.io`, or your own.
    grid : Grid, optional
        By default the first that a camera suggests.
    prior : Prior or Auto, optional
        By default the first camera's suggestion, or else one that is learned.

    Returns
    -------
    Surface

    Examples
    --------
    >>> from surfrec.cameras import Heights
    >>> heights = np.full((8, 8), 3.0)
    >>> heights[2:5, 2:5] = np.nan
    >>> round(float(reconstruct(Heights(heights, noise=0.1)).mean[3, 3]), 3)
    3.0
    """
    return Surface(*choose_grid_and_prior(cameras, grid, prior)).update(*cameras)


def choose_grid_and_prior(
    cameras: Sequence[CameraLike], grid: Grid | None, prior: Prior | Auto | None
) -> tuple[Grid, Prior | Auto]:
    """Fill in what is not given from the cameras' suggestions."""
    wholes = [with_contract(camera) for camera in cameras]
    grid = grid or next((camera.grid for camera in wholes if camera.grid), None)
    if grid is None:
        raise InputError("none of these cameras suggests a grid. Pass one as `grid=`.")
    require_grid(grid)
    if prior is None and wholes:
        prior = wholes[0].prior_on(grid)
    return grid, Auto() if prior is None else prior
