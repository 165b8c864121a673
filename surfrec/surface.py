"""The object that users hold."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, IntArray, as_floats
from surfrec.engine.learn.information import Level, information_curve
from surfrec.engine.posterior.state import State
from surfrec.engine.update.assimilation import assimilate
from surfrec.errors import InputError
from surfrec.evidence import Camera, rows_at
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior

if TYPE_CHECKING:
    import pyvista
    import xarray

_FARTHEST = 1e-3  # of the typical inverse depth; what seems farther, or behind the camera, is put here


class Estimate(NamedTuple):
    """The truth lies within `mean ± 1.96 sigma` with a probability of 95%."""

    mean: Any
    sigma: Any


class Surface:
    """A probability distribution over surfaces on a grid. It never changes: `update` returns a new one.

    Values are heights or, on a grid with a `view`, depths along the optical axis.

    Parameters
    ----------
    grid : where the surface lives.
    prior : what is assumed before any data. What it leaves open, by default everything, is learned
        from the first update and then kept.

    >>> from surfrec import Grid, cameras, priors
    >>> grid = Grid((8, 8))
    >>> flat = cameras.Heights(np.full(grid.shape, 3.0), grid, noise=0.1)
    >>> float(Surface(grid, priors.Exponential(sigma=1, length=5)).update(flat).mean[4, 4].round(6))
    3.0
    """

    def __init__(self, grid: Grid, prior: Prior | Auto | None = None) -> None:
        if not isinstance(prior, Prior | Auto | None):
            raise InputError(f"{prior!r} is no prior. Use one from surfrec.priors, such as Exponential().")
        self._grid = grid
        self._known: State | Prior | Auto = Auto() if prior is None else prior

    @classmethod
    def _of(cls, state: State) -> "Surface":
        surface = cls(state.grid)
        surface._known = state
        return surface

    @property
    def _state(self) -> State:
        if not isinstance(self._known, State):
            raise InputError("this surface has no data yet. Use the one that `update` returns.")
        return self._known

    def __repr__(self) -> str:
        return f"Surface({self.grid!r}, {self.prior!r}, {len(self.sources)} sources)"

    def update(self, *cameras: Camera, grid: Grid | None = None, keep_basis: bool = False) -> "Surface":
        """Add data. The earlier data are not needed.

        `grid` moves the result to a larger, finer or coarser grid in the same frame. `keep_basis`
        adds no nodes to a coarsened surface, and counts the detail that it lacks as noise.
        """
        start = self if grid is None else self.regrid(grid)
        return Surface._of(assimilate(start.grid, start._known, cameras, keep_basis=keep_basis))

    def regrid(self, grid: Grid) -> "Surface":
        """The same knowledge on another grid. Nothing is lost if that only adds cells at the sides."""
        from surfrec.engine.update.regridding import regrid

        known = self._known
        return Surface._of(regrid(known, grid)) if isinstance(known, State) else Surface(grid, known)

    def coarsen(self, *, max_nodes: int | None = None, bit_price: float | None = None) -> "Surface":
        """Keep the most informative nodes: at most `max_nodes`, and those that buy `bit_price` bits a byte."""
        from surfrec.engine.update.coarsening import coarsen

        return Surface._of(coarsen(self._state, max_nodes, bit_price))

    @property
    def grid(self) -> Grid:
        return self._grid

    @property
    def prior(self) -> Prior | Auto:
        """With what was learned filled in."""
        return self._known.prior if isinstance(self._known, State) else self._known

    @property
    def prior_errors(self) -> dict[str, float]:
        """The standard error of each parameter of the prior that was learned."""
        return dict(self._state.prior_errors)

    @cached_property
    def mean(self) -> FloatArray:
        """The best estimate in each cell; NaN outside the mask."""
        return _frozen(self._from_state(self._state.mean))

    @cached_property
    def sigma(self) -> FloatArray:
        """Its standard deviation."""
        return _frozen(np.sqrt(self._state.variance) * self._stretch(self.mean))

    @property
    def support(self) -> IntArray:
        """How many measurements fell in each cell."""
        return _frozen(self._state.support)

    @property
    def layers(self) -> Mapping[str, np.ndarray]:
        """Rasters that cameras left, such as `texture`, `normals` and `albedo`."""
        return MappingProxyType({name: _frozen(layer) for name, layer in self._state.layers.items()})

    @property
    def sources(self) -> list[dict[str, Any]]:
        """A report on each set of data: its name, its noise, and how many values were set aside."""
        return [deepcopy(dict(each)) for each in self._known.sources] if isinstance(self._known, State) else []

    @property
    def nodes(self) -> int:
        """The size of the basis."""
        return int(np.count_nonzero(self._state.basis))

    @property
    def is_relative(self) -> bool:
        """Only slopes were seen. Heights then average 0, or inverse depths 1, and sigma is relative to that."""
        return self._state.is_relative

    def at(self, x: ArrayLike, y: ArrayLike) -> Estimate:
        """The surface at any points, between cells too; NaN off the grid. Ask for many at once."""
        rows, shifts, seen = rows_at(self.grid, x, y, (0, 0))
        mean, variance = np.full((2, *seen.shape), np.nan)[:, None]
        if seen.any():
            mean[0, seen], variance[0, seen] = self._state.read(rows, shifts)
        values = self._from_state(mean[0])
        return Estimate(values, np.sqrt(variance[0]) * self._stretch(values))

    def weighted_sum(self, weights: ArrayLike) -> Estimate:
        """Any linear quantity, such as a volume: the sum over cells of weight times value.

        It is exact for heights, and to first order in sigma for depths.
        """
        weights = np.nan_to_num(as_floats(weights, "weights"))
        if weights.shape != self.grid.shape:
            raise InputError(f"the weights have the shape {weights.shape}, but the grid has {self.grid.shape}.")
        mean = np.nan_to_num(self.mean)
        variance = self._state.variance_of_sum(weights * self.grid.inside * self._stretch(mean))
        return Estimate(float(np.sum(weights * mean)), variance**0.5)

    def sample(self, count: int = 1, *, seed: int | np.random.Generator | None = None) -> FloatArray:
        """(count, rows, columns): plausible surfaces, with the right spatial correlation."""
        rng = np.random.default_rng(seed)
        return np.array([self._from_state(self._state.draw(rng)) for _ in range(count)])

    def information(self) -> list[Level]:
        """The information-learned curve: cell size, nodes, bytes and bits, from the coarsest basis."""
        return list(self._information)

    def save(self, folder: str | PathLike[str], *, pictures: bool = False) -> None:
        """Write a result folder, which appears whole or not at all."""
        from surfrec.io.results.folder import replacing
        from surfrec.io.results.result import write_result

        with replacing(Path(folder)) as draft:
            write_result(draft, self)
            if pictures:
                from surfrec.view.pictures import write_pictures

                write_pictures(draft)

    def plot(self, **options: Any) -> Any:
        """Open the 3D viewer. The options are those of `surfrec.view.show`."""
        from surfrec.view.interactive.viewer import show

        return show(self, **options)

    def to_pyvista(self) -> "pyvista.PolyData":
        """A mesh in world coordinates, with `sigma` at each vertex and no faces across jumps."""
        from surfrec.io.exports.triangles import world_mesh
        from surfrec.io.results.maps import Maps

        return world_mesh(Maps.of(self))

    def to_xarray(self) -> "xarray.Dataset":
        """The rasters, with x and y as coordinates. It needs xarray."""
        from surfrec.io.exports.formats import to_xarray
        from surfrec.io.results.maps import Maps

        return to_xarray(Maps.of(self))

    @cached_property
    def _information(self) -> list[Level]:
        return information_curve(self._state)

    @cached_property
    def _least_inverse_depth(self) -> float:
        return _FARTHEST * float(np.nanmean(np.abs(self._state.mean)))

    def _from_state(self, values: FloatArray) -> FloatArray:
        return values if self.grid.view is None else 1 / np.maximum(values, self._least_inverse_depth)

    def _stretch(self, values: FloatArray) -> FloatArray | float:
        """The size of a change in the value per unit change in the state."""
        return 1.0 if self.grid.view is None else values**2


def reconstruct(*cameras: Camera, grid: Grid | None = None, prior: Prior | Auto | None = None) -> Surface:
    """The surface that these cameras saw. Unless they are given, the first camera suggests grid and prior."""
    return Surface(*suggestions(cameras, grid, prior)).update(*cameras)


def suggestions(
    cameras: Sequence[Camera], grid: Grid | None, prior: Prior | Auto | None
) -> tuple[Grid, Prior | Auto | None]:
    grid = grid or next((found for camera in cameras if (found := getattr(camera, "grid", None))), None)
    if grid is None:
        raise InputError("none of these cameras suggests a grid. Pass one as `grid=`.")
    if prior is None and cameras and hasattr(cameras[0], "prior_on"):
        prior = cameras[0].prior_on(grid)
    return grid, prior


def _frozen(array: np.ndarray) -> np.ndarray:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
