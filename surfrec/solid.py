"""A whole object or a room, as users hold it."""

from copy import copy, deepcopy
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, IntArray, as_floats, read_only
from surfrec.camera import Camera
from surfrec.cameras.mvs.depth_maps import depth_maps_of
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError, warn
from surfrec.reconstruction import Reconstruction
from surfrec.result import Result
from surfrec.solids.fused_solid import FusedSolid
from surfrec.solids.half_spaces import as_box
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import MeshErrors, area_of, distances_from, volume_of
from surfrec.solids.next_views import Viewpoint, best_viewpoints
from surfrec.solids.tsdf.fusion import Extent, fuse
from surfrec.solids.tsdf.voxel_size import Budget

if TYPE_CHECKING:
    import pyvista

_MUCH_INVENTED = 0.05  # of the area


class Solid(Result):
    """A mesh of any shape, with a sigma along the normal at every vertex. It never changes: `update` returns a new one.

    Parameters
    ----------
    voxel : float, optional
        The size of the finest detail, in the poses' unit. By default it is one and a half pixels on the subject, or
        more if the views disagree.
    memory : float
        The gigabytes to stay within. Voxels that would not fit are coarsened, with a warning.
    box : array_like, (2, 3), optional
        Keep only what lies between two opposite corners, in the poses' frame.
    whole_scene : bool
        Keep all that was seen. By default, if the first views aim at one subject, its surroundings are left out.

    Examples
    --------
    >>> from surfrec import io
    >>> statue = Solid().update(io.read_depth("examples/ring"))
    >>> statue.sigma.shape == (len(statue.vertices),)
    True
    """

    def __init__(
        self,
        voxel: float | None = None,
        *,
        memory: float = 3.0,
        box: ArrayLike | None = None,
        whole_scene: bool = False,
    ) -> None:
        if not (voxel is None or 0 < voxel < np.inf) or not memory > 0:
            raise InputError(f"the voxel's size and the memory must be positive, not {voxel} and {memory}.")
        self._extent = Extent(voxel, None if box is None else as_box(box), whole_scene)
        self._memory, self._is_closed = memory, False
        self._fused: FusedSolid | None = None

    def __repr__(self) -> str:
        return f"Solid(voxel={self.voxel}, {len(self.sources)} sources{', closed' * self.is_closed})"

    def _repr_html_(self) -> str | None:
        """Give Jupyter a summary and a picture."""
        from surfrec.view.notebook import summary_html

        return None if self._fused is None else summary_html(self._reconstruction())

    def update(self, *cameras: Camera) -> "Solid":
        """Add views. The earlier ones are not needed, and the voxels keep their size.

        Parameters
        ----------
        *cameras : MultiView, Depth or Stereo
            With poses in one frame. Lengths in another unit are converted to that of the first.

        Returns
        -------
        Solid
            A new one, which is closed if this one is.

        Examples
        --------
        >>> from surfrec import io
        >>> first, second = (io.read_depth("examples/ring", select=lambda paths: paths[k::2]) for k in (0, 1))
        >>> [source["views"] for source in Solid().update(first).update(second).sources]
        [7, 7]
        """
        fused = self._fused
        for maps in map(depth_maps_of, cameras):
            earlier = None if fused is None else (fused.knowledge, fused.open_mesh)
            fused = FusedSolid(fuse(earlier, maps, self._extent, Budget(self._memory, self.is_closed)))
        solid = self if fused is None else solid_of(fused, self._memory)
        return solid.closed() if self.is_closed else solid

    def closed(self) -> "Solid":
        """Fill what no view saw, so that the mesh is watertight. A room's encloses its air.

        Returns
        -------
        Solid
            A new one, whose new vertices are `inferred`. Their sigma grows with the distance from what was seen.
            If there are no data yet, later updates leave memory for this.

        Examples
        --------
        >>> from surfrec import io
        >>> Solid().update(io.read_depth("examples/ring")).closed().to_pyvista().n_open_edges
        0
        """
        solid = copy(self)
        solid._is_closed = True
        if self._fused is None:
            return solid
        solid._fused = self._fused.closed()
        if (fraction := solid._mesh.inferred_fraction) > _MUCH_INVENTED:
            warn(
                f"{fraction:.0%} of the closed mesh's area was not seen, and is invented. It is marked as inferred. "
                "Views of those parts would replace it."
            )
        return solid

    @property
    def is_closed(self) -> bool:
        """Whether the mesh is watertight, by `closed`."""
        return self._is_closed

    @property
    def voxel(self) -> float | None:
        """The size of a voxel, once that is known."""
        return self._extent.voxel if self._fused is None else self._fused.knowledge.setting.voxel

    @property
    def unit(self) -> str | None:
        """That of all lengths, if the poses name one."""
        return fused_of(self).knowledge.setting.unit

    @property
    def sources(self) -> list[dict[str, Any]]:
        """A report on each camera: its `name`, how many `views` it had, and the `noise_scale` on their sigmas."""
        return [] if self._fused is None else [deepcopy(dict(source)) for source in self._fused.knowledge.sources]

    @property
    def vertices(self) -> FloatArray:
        """(count, 3), in the poses' frame."""
        return read_only(self._mesh.points)

    @property
    def faces(self) -> IntArray:
        """(triangles, 3) indices of vertices, anticlockwise from outside."""
        return read_only(self._mesh.faces)

    @property
    def normals(self) -> FloatArray:
        """(count, 3) unit vectors, which point outward."""
        return read_only(self._mesh.normals)

    @property
    def sigma(self) -> FloatArray:
        """The standard deviation of each vertex along its normal."""
        return read_only(self._mesh.sigma)

    @property
    def colours(self) -> FloatArray | None:
        """(count, 3) from 0 to 1, or None if the views had none."""
        return None if self._mesh.colours is None else read_only(self._mesh.colours)

    @property
    def support(self) -> IntArray:
        """How many views measured each vertex."""
        return read_only(self._mesh.support)

    @property
    def inferred(self) -> BoolArray:
        """Whether each vertex was added to close the mesh."""
        return self._mesh.inferred

    def distance(self, points: ArrayLike) -> Estimate:
        """Find how far points lie from the surface. Ask for many at once.

        Parameters
        ----------
        points : array_like, (..., 3)
            In the poses' frame.

        Returns
        -------
        Estimate
            Positive outside. Past the rim of an open mesh, sigma is as large as the distance.

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> round(float(ring.distance([0, 0, 0]).mean), 2)
        0.1
        """
        points = as_floats(points, "the points")
        if points.shape[-1:] != (3,):
            raise InputError(f"the points must have the shape (..., 3), not {points.shape}.")
        is_known = np.isfinite(points).all(axis=-1)
        mean, sigma = np.full(is_known.shape, np.nan), np.full(is_known.shape, np.nan)
        if is_known.any():
            mean[is_known], sigma[is_known] = distances_from(self._mesh, points[is_known])
        return Estimate(mean[()], sigma[()])

    def volume(self) -> Estimate:
        """Find the volume that the closed mesh holds. An open one is `closed` first.

        Returns
        -------
        Estimate
            Its sigma respects the correlation between vertices, and includes what was inferred.

        Examples
        --------
        >>> from surfrec import io
        >>> round(Solid().update(io.read_depth("examples/ring")).volume().mean, 3)
        0.007
        """
        return volume_of((self if self.is_closed else self.closed())._mesh)

    def area(self) -> Estimate:
        """Find the mesh's area, at the scale of its voxels.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from surfrec import io
        >>> round(Solid().update(io.read_depth("examples/ring")).area().mean, 1)
        0.3
        """
        return area_of(self._mesh)

    def sample(self, count: int = 1, *, seed: int | np.random.Generator | None = None) -> FloatArray:
        """Draw plausible meshes, whose errors are correlated as the views' are.

        Parameters
        ----------
        count : int
            How many.
        seed : int or numpy.random.Generator, optional
            For draws that can be repeated.

        Returns
        -------
        ndarray, (count, vertices, 3)
            They all have the same `faces`.

        Examples
        --------
        >>> from surfrec import io
        >>> len(Solid().update(io.read_depth("examples/ring")).sample(5, seed=0))
        5
        """
        rng, errors = np.random.default_rng(seed), MeshErrors(self._mesh)
        return np.array([errors.draw(rng) for _ in range(count)])

    def next_views(self, count: int = 3) -> list[Viewpoint]:
        """Find the viewpoints from which the most would be learned, with the lens and the range used so far.

        Parameters
        ----------
        count : int
            How many, at most.

        Returns
        -------
        list of Viewpoint
            The best first. Each has a `position`, a `target` to look at, and the `bits` that it would add.

        Examples
        --------
        >>> from surfrec import io
        >>> Solid().update(io.read_depth("examples/ring")).next_views(1)[0].position.shape
        (3,)
        """
        return best_viewpoints(self._mesh, count)

    def save(self, folder: str | PathLike[str], *, pictures: bool = False) -> None:
        """Write a result folder, with `solid.npz` and `mesh.ply`.

        Parameters
        ----------
        folder : path
            It appears whole or not at all. An earlier solid there is replaced, and all else in it is kept.
        pictures : bool
            Also write `preview.png` and `report.html`.

        Examples
        --------
        >>> import tempfile
        >>> from surfrec import io
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Solid().update(io.read_depth("examples/ring")).save(folder)
        ...     print(Solid.load(folder).unit)
        m
        """
        from surfrec.io.results.solid_result import save_solid
        from surfrec.view.pictures import write_pictures

        save_solid(Path(folder), fused_of(self), write_pictures if pictures else None)

    @staticmethod
    def load(folder: str | PathLike[str], *, memory: float = 3.0) -> "Solid":
        """Open a solid, to read it, measure it or add to it.

        Parameters
        ----------
        folder : path
            A folder that a command or `save` wrote, or its `solid.npz`.
        memory : float
            The gigabytes that later updates stay within.

        Returns
        -------
        Solid
        """
        from surfrec.io.results.solid_result import load_solid

        return solid_of(load_solid(Path(folder)), memory)

    def to_pyvista(self) -> "pyvista.PolyData":
        """Make the mesh, in the poses' frame.

        Returns
        -------
        pyvista.PolyData
            With `sigma`, `support`, and any `texture`, `inferred` and `shape_sigma` at each vertex.

        Examples
        --------
        >>> from surfrec import io
        >>> Solid().update(io.read_depth("examples/ring")).to_pyvista().array_names
        ['sigma', 'support']
        """
        from surfrec.io.exports.solid_export import as_polydata

        return as_polydata(self._mesh)

    @property
    def _mesh(self) -> SolidMesh:
        return fused_of(self).mesh

    def _reconstruction(self) -> Reconstruction:
        from surfrec.view.reconstructions import SolidReconstruction

        return SolidReconstruction(self._mesh, self.sources)


def solid_of(fused: FusedSolid, memory: float) -> Solid:
    """Wrap a fused solid for users. This and `fused_of` are no part of the public interface."""
    solid = Solid(memory=memory)
    solid._fused, solid._is_closed = fused, fused.is_closed
    return solid


def fused_of(solid: Solid) -> FusedSolid:
    """Return what a solid holds."""
    if solid._fused is None:
        raise InputError("this solid has no data yet. Use the one that `update` returns.")
    return solid._fused
