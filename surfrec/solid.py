"""A whole object or a room, as users hold it."""

from collections.abc import Sequence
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
from surfrec.solids import edits
from surfrec.solids.fused_solid import FusedSolid
from surfrec.solids.half_spaces import as_box, sides_of
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import (
    Difference,
    MeshErrors,
    area_of,
    difference_of,
    distances_from,
    length_between,
    volume_of,
)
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

    def cropped(self, box: ArrayLike) -> "Solid":
        """Keep what lies within a box. If it is closed, the cuts get flat caps.

        Parameters
        ----------
        box : array_like, (2, 3)
            Two opposite corners. After `upright` its sides are level and plumb.

        Returns
        -------
        Solid

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> bool(ring.cropped([[0, -1, -1], [1, 1, 1]]).vertices[:, 0].min() > -0.01)
        True
        """
        return self._with(fused_of(self).cropped(sides_of(as_box(box))))

    def without_table(self) -> "Solid":
        """Cut away the table or floor that it stands on, and take that as level. If it is closed, its base is flat.

        Returns
        -------
        Solid
        """
        return self._with(edits.without_table(fused_of(self)))

    def largest_part(self) -> "Solid":
        """Keep only the largest connected part.

        Returns
        -------
        Solid

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> ring.largest_part().to_pyvista().split_bodies().n_blocks
        1
        """
        return self._with(fused_of(self).largest_part())

    def moved(self, transform: ArrayLike) -> "Solid":
        """Shift it or turn it. It leaves any map, and later views need poses in the new frame.

        Parameters
        ----------
        transform : array_like, (3,) or (4, 4)
            A shift; or a rotation, with the shift in the last column.

        Returns
        -------
        Solid

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> round(float(ring.moved([0, 0, 5]).vertices[:, 2].mean()))
        5
        """
        return self._with(edits.moved(fused_of(self), transform))

    def upright(self) -> "Solid":
        """Stand it on z = 0 around the origin, with z up and its front toward −y.

        Returns
        -------
        Solid

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> abs(round(float(ring.upright().vertices[:, 2].min()), 6))
        0.0
        """
        return self.moved(self._mesh.standing())

    def scaled(self, factor: float, *, unit: str | None = None) -> "Solid":
        """Multiply all its lengths, about the origin, by an exact factor.

        Parameters
        ----------
        factor : float
            It scales sigma too.
        unit : str, optional
            That of the new lengths, if it changes.

        Returns
        -------
        Solid

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> ring.scaled(1000, unit="mm").unit
        'mm'
        """
        return self._with(edits.scaled(fused_of(self), factor, unit))

    def scaled_to_bars(self, bars: Sequence[Sequence[ArrayLike]], unit: str = "mm") -> "Solid":
        """Give it its true size from known distances. The uncertainty of that scale enters every sigma and volume.

        Parameters
        ----------
        bars : sequence of (point, point, length) or (point, point, length, sigma)
            Two points on the surface, as the viewer reads them, and their true distance. Without a sigma, that is
            taken to be known to 0.2%. Bars that contradict each other are refused.
        unit : str
            That of the lengths.

        Returns
        -------
        Solid

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> ends = ring.vertices[[ring.vertices[:, 0].argmin(), ring.vertices[:, 0].argmax()]]
        >>> round(float(np.ptp(ring.scaled_to_bars([(*ends, 38)], "cm").vertices[:, 0])))
        38
        """
        return self._with(edits.scaled_to_bars(fused_of(self), bars, unit))

    def coregistered(self, reference: "Solid", *, pairs: ArrayLike | None = None, scale: bool | None = None) -> "Solid":
        """Move it onto another solid of the same object, however it lies. Remove the tables of both first.

        Parameters
        ----------
        reference : Solid
            It gives the frame and the unit.
        pairs : array_like, (3 or more, 2, 3), optional
            Points on this solid, each with about the same point on the reference. A round or regular shape needs them.
        scale : bool, optional
            Fit the size too. By default that is done if either has no unit.

        Returns
        -------
        Solid
            Its `sigma` holds the uncertainty of the fit, in place of that of its own position.

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> half = ring.cropped([[-1, -0.05, -1], [1, 1, 1]])
        >>> pairs = [(point + 0.5, point) for point in half.vertices[::1000]]
        >>> back = half.moved([0.5, 0.5, 0.5]).coregistered(ring, pairs=pairs)
        >>> bool(np.abs(back.vertices - half.vertices).max() < ring.voxel)
        True
        """
        return self._with(edits.coregistered(fused_of(self), fused_of(reference), pairs, scale))

    def joined(self, other: "Solid") -> "Solid":
        """Add what another solid knows, as of an object that was turned over. Both must lie in one frame.

        Parameters
        ----------
        other : Solid
            Such as one that was `coregistered` to this. It is resampled onto this one's voxels.

        Returns
        -------
        Solid

        Examples
        --------
        >>> from surfrec import io
        >>> halves = (io.read_depth("examples/ring", select=lambda paths: paths[k::2]) for k in (0, 1))
        >>> first, second = (Solid().update(each) for each in halves)
        >>> len(first.joined(second).sources)
        2
        """
        return self._with(edits.joined(fused_of(self), fused_of(other), Budget(self._memory, self.is_closed)))

    def for_printing(self, height: float | None = None) -> "Solid":
        """Make one watertight, manifold piece in millimetres, which stands upright and has no small false handles.

        Parameters
        ----------
        height : float, optional
            That of the print, in millimetres. By default it has its true size, which must then be known.

        Returns
        -------
        Solid
            To `export` as STL.

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> round(float(ring.for_printing(height=20).vertices[:, 2].max()), 3)
        20.0
        """
        edits.require_size(fused_of(self), height)
        closed = self.largest_part().closed()
        return self._with(edits.printable(fused_of(closed), height))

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

    def length(self, start: ArrayLike, end: ArrayLike) -> Estimate:
        """Measure the straight line between two points on the surface.

        Parameters
        ----------
        start, end : array_like, (3,)
            As the viewer reads them.

        Returns
        -------
        Estimate
            Its sigma holds the errors of both ends as they are correlated, the scale's, and half a voxel for picking.

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> ring.length(ring.vertices[0], ring.vertices[-1]).sigma < 0.01
        True
        """
        return length_between(self._mesh, edits.as_points([start, end], (2, 3), "the two points"))

    def difference(self, other: "Solid") -> Difference:
        """Find how far each vertex lies outside another solid, and whether that is significant.

        Parameters
        ----------
        other : Solid
            In the same frame. If one was `coregistered` to the other, the error of their common position is left out.

        Returns
        -------
        Difference
            It has `mean`, `sigma` and `significant`.

        Examples
        --------
        >>> from surfrec import io
        >>> ring = Solid().update(io.read_depth("examples/ring"))
        >>> bool(ring.difference(ring).significant.any())
        False
        """
        return difference_of(self._mesh, edits.in_frame_with(fused_of(other), fused_of(self)).mesh)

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

    def _with(self, fused: FusedSolid) -> "Solid":
        return solid_of(fused, self._memory)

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
