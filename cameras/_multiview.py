"""Overlapping photographs with known poses."""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec._progress import in_steps
from surfrec.cameras._images import as_image, as_texture, box_mean, shrink
from surfrec.cameras.matching.costs import grey_of, standard_colours
from surfrec.cameras.matching.filling import without_specks
from surfrec.cameras.matching.neighbours import THUMBNAIL_PIXELS, Neighbourhood, find_neighbours
from surfrec.cameras.matching.sweep import Picture, coarse_to_fine, landing, transfer
from surfrec.cameras.posed.draping import DepthMap
from surfrec.cameras.posed.posed_camera import PosedCamera
from surfrec.errors import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid

# In pixels of the images as matched.
_MATCH_ERROR = (0.12, 0.3)  # of a perfect match, and what the poorest adds
_POSE_ERROR = 0.25  # of poses and lens model; it does not average away
_AGREEMENT = 1.2  # between a view's depth and a neighbour's
_LEAST_PARALLAX = 3.0  # less is sky, or as good as infinitely far
_LEAST_TEXTURE = 0.35  # grey levels between neighbouring pixels; sky and still water have less


class MultiView(PosedCamera):
    """Photographs of a subject that is a height field: terrain, a facade, a relief.

    Each is matched against its best neighbours, and its depths are kept where theirs agree.
    Depth maps wait in a temporary folder, so memory does not grow with their number.

    Parameters
    ----------
    images : sequence of array_like
        A sequence that reads each image when asked keeps them out of memory.
    cameras : sequence of Pinhole
        One for each, at the image's size.
    crs : optional
        That of the poses.
    upright : bool
        With this, or with a CRS, z is up and the surface lives on the map.
    unit : str, optional
        That of the poses.
    points : array_like, (count, 3), optional
        Sparse points on the subject. They narrow the search.
    megapixels : float
        Larger images are shrunk to about this size.
    names : sequence of str, optional
        What to call each image in reports.
    name : str
        What to call these data in reports.
    view : int, optional
        Suggest depth in this photograph's view as the grid.

    Examples
    --------
    >>> wall, lens = np.random.default_rng(0).random((96, 140)), [[100, 0, 60], [0, 100, 48], [0, 0, 1]]
    >>> moved = np.eye(4)
    >>> moved[0, 3] = 0.4
    >>> pair = MultiView([wall[:, :-20], wall[:, 20:]], [Pinhole(lens), Pinhole(lens, moved)], view=0)
    >>> from surfrec import reconstruct
    >>> round(float(np.median(reconstruct(pair).mean)), 1)
    2.0
    """

    def __init__(
        self,
        images: Sequence[ArrayLike],
        cameras: Sequence[Pinhole],
        *,
        crs: Any = None,
        upright: bool = False,
        unit: str | None = None,
        points: ArrayLike | None = None,
        megapixels: float = 1.0,
        names: Sequence[str] | None = None,
        name: str = "photographs",
        view: int | None = None,
    ) -> None:
        if len(images) != len(cameras) or len(images) < 2:
            raise InputError(
                f"{name}: {len(images)} image(s) came with {len(cameras)} pose(s). Two or more of each are needed."
            )
        if not megapixels > 0:
            raise InputError(f"megapixels must be positive, not {megapixels}.")
        if view is not None and not 0 <= view < len(images):
            raise InputError(f"{name}: view must be the index of one of the {len(images)} images, not {view}.")
        super().__init__(len(images), crs, upright, unit, name)
        self._view = view
        self._images, self._pixels = images, megapixels * 1e6
        self._cameras, self._names = list(cameras), list(names or (f"image {k}" for k in range(len(images))))
        self._points = (
            None if points is None else as_floats(points, "points").reshape(-1, 3)[:: max(np.size(points) // 60_000, 1)]
        )
        self._scratch = tempfile.mkdtemp(prefix="surfrec-")
        weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)

    @cached_property
    def grid(self) -> Grid:
        """The chosen photograph's view. Without one it lies on the map, or on a plane fitted to the subject."""
        return self.grid_with() if self._view is None else self.view_grid(self._view)

    def view_grid(self, index: int) -> Grid:
        """Make the grid of one photograph's own view, without its distortion, at the size at which it is matched.

        Parameters
        ----------
        index : int
            Which photograph.

        Returns
        -------
        Grid
        """
        self._neighbourhoods  # noqa: B018
        return Grid(self._recall("image", index).shape[:2], view=self._cameras[index], unit=self._unit)

    @cached_property
    def _neighbourhoods(self) -> list[Neighbourhood | None]:
        """Prepare every image, find its neighbours, and match it."""
        views = range(self._count)
        self._cameras, thumbnails = map(list, zip(*in_steps("reading", self._prepare, views), strict=True))
        found = in_steps("finding neighbours", lambda k: find_neighbours(k, thumbnails, self._points), views)
        if not any(found):
            raise InputError(
                f"{self._name}: no two views overlap with a usable baseline. Check the poses and the intrinsics."
            )
        if alone := [name for name, each in zip(self._names, found, strict=True) if each is None]:
            warn(f"left out, as no other view overlaps them with a usable baseline: {', '.join(alone)}.")
        in_steps("matching", lambda k: self._match(k, found[k]), [k for k in views if found[k]])
        return found

    def _prepare(self, index: int) -> tuple[Pinhole, Picture]:
        image, camera = as_image(self._images[index], self._names[index]), self._cameras[index]
        factor = max(int(np.ceil((image[..., 0].size / self._pixels) ** 0.5 - 0.25)), 1)
        image, camera = _undistorted(shrink(image, factor), camera.scaled(1 / factor))
        self._keep("image", index, np.rint(255 * np.nan_to_num(as_texture(image))).astype(np.uint8))
        self._keep("colours", index, standard_colours(image).astype(np.float16))
        picture = Picture(standard_colours(image), camera)
        return camera, picture.shrunk(max(round((image[..., 0].size / THUMBNAIL_PIXELS) ** 0.5), 1))

    def _match(self, index: int, near: Any) -> None:
        own, *others = (
            Picture(self._recall("colours", k).astype(np.float32), self._cameras[k]) for k in (index, *near.views)
        )
        labels, grey = coarse_to_fine(own, others, near.low, near.high), grey_of(own.colours)
        texture = box_mean(np.hypot(*np.gradient(grey)), 4)
        sure = (labels.margin > 0) & (texture > _LEAST_TEXTURE) & (labels.best > 0)
        self._keep("inverse", index, np.where(sure, labels.best, np.nan).astype(np.float32))
        self._keep("cost", index, box_mean(labels.cost, 2))

    def _depth_map(self, index: int) -> DepthMap | None:
        if self._neighbourhoods[index] is None:
            return None
        if not self._path("checked", index).exists():
            self._keep("checked", index, self._checked(index))
        depth, sigma, common = self._recall("checked", index)
        return DepthMap(depth, sigma, common, self._cameras[index], self._recall("image", index), self._names[index])

    def _checked(self, index: int) -> FloatArray:
        """Depth, its own sigma and the common one, where a neighbour's depth agrees."""
        near, inverse = self._neighbourhoods[index], self._recall("inverse", index)
        assert near is not None
        row, column = np.meshgrid(*(np.arange(size, dtype=np.float32) for size in inverse.shape), indexing="ij")
        agreeing, seeing, power = np.zeros((3, *inverse.shape), np.float32)
        for other in (k for k in near.views if self._neighbourhoods[k]):
            theirs = self._recall("inverse", other)
            x, y, expected, rate = landing(transfer(self._cameras[index], self._cameras[other]), column, row, inverse)
            inside = (x > 0) & (y > 0) & (x < theirs.shape[1] - 1) & (y < theirs.shape[0] - 1)
            found = theirs[tuple(np.rint(np.where(inside, place, 0)).astype(np.int32) for place in (y, x))]
            agrees = (
                inside
                & (np.abs(found / expected - 1) * inverse * rate < _AGREEMENT)
                & (inverse * rate > _LEAST_PARALLAX)
            )
            agreeing, seeing, power = agreeing + agrees, seeing + inside, power + np.where(agrees, rate**2, 0)
        rate = np.sqrt(power / np.maximum(agreeing, 1))
        sure = agreeing >= np.where(seeing > 2, 2, 1)
        sure = without_specks((inverse * rate.max()).astype(np.float32), sure, max(inverse.size // 3000, 20), 2.0)
        depth = 1 / np.where(sure, inverse, np.nan)
        per_pixel = depth**2 / np.where(sure, rate, 1)
        error = _MATCH_ERROR[0] + _MATCH_ERROR[1] * (self._recall("cost", index) / 100) ** 2
        # n neighbours shrink the variance n times, but n + 1 depth maps are made from the same photographs.
        reuse = (agreeing + 1) / np.maximum(agreeing, 1)
        return np.array([depth, error * np.sqrt(reuse) * per_pixel, _POSE_ERROR * per_pixel], np.float32)

    def _path(self, kind: str, index: int) -> Path:
        return Path(self._scratch) / f"{kind}-{index}.npy"

    def _keep(self, kind: str, index: int, array: np.ndarray) -> None:
        with tempfile.NamedTemporaryFile(dir=self._scratch, delete=False) as file:  # tiles may write side by side
            np.save(file, array)
        Path(file.name).replace(self._path(kind, index))

    def _recall(self, kind: str, index: int) -> np.ndarray:
        return np.load(self._path(kind, index))


def _undistorted(image: FloatArray, camera: Pinhole) -> tuple[FloatArray, Pinhole]:
    if not any(camera.distortion):
        return image, camera
    from scipy.ndimage import map_coordinates

    rays = Pinhole(camera.matrix).rays(*np.indices(image.shape[:2])[::-1])
    x, y, _ = np.moveaxis(replace(camera, pose=np.eye(4)).project(rays), -1, 0)
    bands = [map_coordinates(band, (y, x), order=2) for band in np.moveaxis(np.nan_to_num(image), -1, 0)]
    return np.stack(bands, -1), replace(camera, distortion=())
