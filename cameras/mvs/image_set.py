"""From a set of photographs to their depth maps, a few at a time, with every step cached on disk.

The steps are undistortion, view selection, depth estimation and the consistency check. Each result's key is a hash of
its inputs. If the poses are adjusted afterwards, the depth maps are re-triangulated, not matched again.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec._cluster import map_on_cluster
from surfrec._progress import in_steps, steps
from surfrec._threads import as_they_come
from surfrec.cameras.adjustment.image_block import Observations, triangulated
from surfrec.cameras.disk_cache import DiskCache, fingerprint
from surfrec.cameras.image_filters import as_bytes, as_image, shrink
from surfrec.cameras.mvs.consistency import checked
from surfrec.cameras.mvs.costs import grey_of, standard_colours
from surfrec.cameras.mvs.depth_estimation import DepthProblem, Depths, estimate_depths
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.cameras.mvs.view_selection import THUMBNAIL_PIXELS, Neighbourhood, find_neighbours
from surfrec.cameras.mvs.warp import GreyView, transfer
from surfrec.exceptions import InputError, warn
from surfrec.geometry.lenses import Lens, undistorted_camera, undistorted_image
from surfrec.geometry.pinhole import Pinhole

QUALITIES = ("draft", "normal", "high")

# The sizes at which images are matched, in pixels. Chosen for speed.
_WHOLE_PIXELS = 1.5e6  # normal quality matches an image of up to this many pixels at full size
_HALVED_PIXELS = 6e6  # it downsamples a larger one by two or more, to at most this many pixels
_DRAFT_PIXELS = 0.4e6  # above which a draft halves that width again
_HIGH_PIXELS = 12.5e6  # the most that high quality matches

# Estimates of peak memory, which limit how many photographs are matched at once.
_BYTES_AT_REST = 0.5e9  # before any is matched
_BYTES_TO_MATCH = 170  # for each pixel

# Set by hand.
_BLURRED = 0.6  # a view's sharpness over that of its neighbours, below which it is left out
_NEIGHBOURS_PERCENTILE = 25  # the percentile of the neighbours' sharpness that a view is compared with
_SAMPLE = 3000  # pixels that are re-triangulated, to fit the change of a depth map
_EDGE = 3.0  # sigmas between a pixel's own depth and the interpolated one, beyond which it lies on an edge
_TABLE_SIDE = 257  # points, of the table through which a lens's distortion is inverted


class Sizing(NamedTuple):
    """At what size photographs are matched: by one of the `QUALITIES`, unless `megapixels` say."""

    quality: str = "normal"
    megapixels: float | None = None

    def checked(self) -> "Sizing":
        if self.quality not in QUALITIES:
            raise InputError(f"quality must be one of {', '.join(QUALITIES)}, not {self.quality!r}.")
        if self.megapixels is not None and not self.megapixels > 0:
            raise InputError(f"megapixels must be positive, not {self.megapixels}.")
        return self

    def factor_for(self, pixels: int) -> int:
        """Return by how much each side of an image is shrunk."""
        if self.megapixels is not None:
            return max(math.ceil((pixels / (1e6 * self.megapixels)) ** 0.5 - 0.25), 1)
        if self.quality == "high":
            return math.ceil((pixels / _HIGH_PIXELS) ** 0.5)
        normal = 1 if pixels <= _WHOLE_PIXELS else max(math.ceil((pixels / _HALVED_PIXELS) ** 0.5), 2)
        return 2 * normal if self.quality == "draft" and pixels > _DRAFT_PIXELS else normal


class Prepared(NamedTuple):
    """A photograph as it is matched: downsampled by a factor, and then undistorted."""

    key: str
    factor: int
    shape: tuple[int, int]  # before undistortion
    camera: Pinhole
    thumbnail: GreyView
    sharpness: float


class ImageSet:
    """Posed photographs.

    They are matched with `cameras`, and their depth maps are given for the `adjusted` ones, if any.
    """

    def __init__(
        self,
        images: Sequence[ArrayLike],
        cameras: Sequence[Pinhole],
        names: Sequence[str],
        sizing: Sizing,
        store: DiskCache,
        adjusted: Sequence[Pinhole] | None = None,
    ) -> None:
        self._images, self._cameras, self._names, self._sizing, self._store = images, cameras, names, sizing, store
        self._adjusted = adjusted
        self.prepared = in_steps("reading", self._prepare, range(len(images)))
        self.near: dict[int, Neighbourhood] = {}

    def find_neighbours(self, points: FloatArray | None, up: FloatArray | None, name: str) -> None:
        """Select each view's source views. Views that have none, or are blurred, are left out with a warning."""
        self.near = self._neighbourhoods(list(range(len(self.prepared))), points, up)
        if blurred := [k for k in range(len(self.prepared)) if self._is_blurred(k)]:
            warn(f"left out, as they are blurred: {', '.join(self._names[k] for k in blurred)}.")
            self.near = self._neighbourhoods([k for k in self.near if k not in blurred], points, up)
        if not self.near:
            raise InputError(
                f"{name}: no two views overlap with a usable baseline. Check the poses and the intrinsics."
            )
        if alone := [name for k, name in enumerate(self._names) if k not in self.near and k not in blurred]:
            warn(
                f"left out, as no other view overlaps them with a usable baseline: {', '.join(alone)}. "
                "Take more between them."
            )

    def match(self, client: Any, gigabytes: float) -> None:
        """Estimate the depth maps that are not cached yet. Dask's workers are sent all that they need."""
        waiting = [k for k in self.near if not self._store.has(self._name_of("depths", k))]
        if client is None:
            each_needs = _BYTES_TO_MATCH * max(math.prod(each.shape) for each in self.prepared)
            at_once = max((gigabytes * 1e9 - _BYTES_AT_REST) // each_needs, 1)
            found: Iterator[tuple[int, Depths]] = enumerate(
                as_they_come(lambda k: estimate_depths(self._matching(k)), waiting, at_once)
            )
        else:
            found = map_on_cluster(client, estimate_depths, map(self._matching, waiting))
        for _, (number, depths) in zip(steps("matching", waiting), found, strict=True):
            self._store.keep(self._name_of("depths", waiting[number]), depths)

    def depth_map(self, index: int) -> DepthMap | None:
        if index not in self.near:
            return None
        others = [k for k in self.near[index].views if k in self.near]
        camera = self.prepared[index].camera

        def check() -> list[FloatArray]:
            return list(
                checked(self._depths(index), camera, [(self._depths(k), self.prepared[k].camera) for k in others])
            )

        name = self._name_of("checked", index, *others)
        depth, sigma, correlated = self._store.recall(name, check, mapped=True)
        view = DepthMap(depth, sigma, correlated, camera, self._picture(index)[1])
        return view if self._adjusted is None else self._retriangulated(view, name, [index, *others], self._adjusted)

    def _retriangulated(self, view: DepthMap, name: str, indices: list[int], adjusted: Sequence[Pinhole]) -> DepthMap:
        """Return a depth map for the adjusted poses. `indices` are those of the view and of its source views."""
        before, after = (
            [each[k].scaled(1 / self.prepared[k].factor) for k in indices] for each in (self._cameras, adjusted)
        )
        shapes = [self.prepared[k].shape for k in indices]
        target = _undistorted(after[0], shapes[0])

        def make() -> list[np.ndarray]:
            colours = _grey_and_colours(self._shrunk(indices[0])[0], after[0])[1]
            return [*retriangulated(view, shapes, before, after, target), colours]

        key = fingerprint(name, *(part for each in after for part in (each.matrix, each.pose, each.distortion)))
        depth, sigma, correlated, colours = self._store.recall(f"reposed-{key}", make, mapped=True)
        return DepthMap(depth, sigma, correlated, target[0], colours)

    def _shrunk(self, index: int) -> tuple[FloatArray, Pinhole, int]:
        image = as_image(self._images[index], self._names[index], compact=True)
        factor = self._sizing.factor_for(image.shape[0] * image.shape[1])
        return shrink(image, factor), self._cameras[index].scaled(1 / factor), factor

    def _prepare(self, index: int) -> Prepared:
        image, camera, factor = self._shrunk(index)
        key = fingerprint(image, camera.matrix, camera.pose, camera.distortion)
        grey = self._store.recall(f"picture-{key}", lambda: _grey_and_colours(image, camera))[0].astype(np.float32)
        camera = _undistorted(camera, image.shape)[0]
        thumbnail = GreyView(grey, camera).shrunk(max(round((grey.size / THUMBNAIL_PIXELS) ** 0.5), 1))
        return Prepared(key, factor, (image.shape[0], image.shape[1]), camera, thumbnail, _sharpness(grey))

    def _picture(self, index: int) -> list[np.ndarray]:
        name = f"picture-{self.prepared[index].key}"
        return self._store.recall(name, lambda: _grey_and_colours(*self._shrunk(index)[:2]), mapped=True)

    def _neighbourhoods(
        self, views: list[int], points: FloatArray | None, up: FloatArray | None
    ) -> dict[int, Neighbourhood]:
        thumbnails = [self.prepared[k].thumbnail for k in views]
        found = in_steps("selecting views", lambda k: find_neighbours(k, thumbnails, points, up), range(len(views)))
        return {
            index: near._replace(views=[views[k] for k in near.views])
            for index, near in zip(views, found, strict=True)
            if near
        }

    def _is_blurred(self, index: int) -> bool:
        others = [self.prepared[k].sharpness for k in (self.near[index].views if index in self.near else self.near)]
        return len(others) > 1 and self.prepared[index].sharpness < _BLURRED * float(
            np.percentile(others, _NEIGHBOURS_PERCENTILE)
        )

    def _matching(self, index: int) -> DepthProblem:
        (grey, colours), near = self._picture(index), self.near[index]
        camera, others = self.prepared[index].camera, [self._picture(k)[0] for k in near.views]
        transfers = [transfer(camera, self.prepared[k].camera) for k in near.views]
        plane = near.plane @ np.linalg.inv(camera.matrix)
        return DepthProblem(
            grey, colours[..., :3], others, transfers, near.view_weights, plane, near.low, near.high, near.typical
        )

    def _depths(self, index: int) -> Depths:
        return Depths(
            *self._store.recall(self._name_of("depths", index), lambda: estimate_depths(self._matching(index)))
        )

    def _name_of(self, kind: str, *indices: int) -> str:
        keys = [self.prepared[k].key for index in indices for k in (index, *self.near[index].views)]
        return f"{kind}-{fingerprint(np.array(keys), *(self.near[index].plane for index in indices))}"


def _undistorted(camera: Pinhole, shape: tuple[int, ...]) -> tuple[Pinhole, tuple[int, int]]:
    if any(camera.distortion):
        return undistorted_camera(camera, Lens.of_opencv(camera.distortion), shape)
    return camera, (shape[0], shape[1])


def _grey_and_colours(image: FloatArray, camera: Pinhole) -> list[np.ndarray]:
    if any(camera.distortion):
        image = undistorted_image(image, camera, Lens.of_opencv(camera.distortion))
    grey = grey_of(standard_colours(image))
    return [np.where(np.isnan(image[..., 0]), np.nan, grey - grey.mean()).astype(np.float16), as_bytes(image)]


def _sharpness(grey: FloatArray) -> float:
    """Return the contrast over one pixel as a fraction of that over four, in the direction where it is least."""

    def contrast(down: int, across: int) -> float:
        middle, (rows, columns) = grey[4:-4:3, 4:-4:3], grey.shape
        before, after = (
            grey[4 + k * down : rows - 4 + k * down : 3, 4 + k * across : columns - 4 + k * across : 3] for k in (-1, 1)
        )
        return float(np.nansum((before + after - 2 * middle) ** 2)) ** 0.5 + 1e-9

    return min(
        contrast(down, across) / contrast(4 * down, 4 * across) for down, across in ((0, 1), (1, 0), (1, 1), (1, -1))
    )


def retriangulated(
    view: DepthMap,
    shapes: Sequence[tuple[int, int]],
    before: Sequence[Pinhole],
    after: Sequence[Pinhole],
    target: tuple[Pinhole, tuple[int, int]],
) -> FloatArray:
    """Carry a depth map over to adjusted poses and lenses. Return (3, rows, columns): depth and its two sigmas.

    A depth stands for a match between photographs, which holds whatever the cameras are. So a sample of the matches is
    triangulated again, and the smooth change in depth that this gives is applied to the whole map.

    The lists hold the shapes and the distorted cameras of the photograph, and then of its source views. `target` is the
    undistorted camera and the shape of the result.
    """
    from scipy.ndimage import map_coordinates

    row, column = np.indices(target[1])
    in_photograph = Lens.of_opencv(after[0].distortion).pixels_of(target[0].rays(column, row), after[0].matrix)
    places = np.nan_to_num(_without_distortion(in_photograph, before[0], view.camera, shapes[0]), nan=-9)
    depth, sigma, correlated = (map_coordinates(each, places, order=0, cval=np.nan) for each in view[:3])
    between = map_coordinates(view.depth, places, order=1, cval=np.nan)
    depth = np.where(np.abs(between - depth) < _EDGE * sigma, between, depth)

    factors = _fitted_change(view, shapes, before, after)
    terms = _terms(view, places[0], places[1], depth)
    inverse = sum(factor * term for factor, term in zip(factors, terms, strict=True))
    stretch = 1 / np.where(inverse > 0, inverse * depth, np.nan)
    return (np.array([depth, sigma, correlated]) * stretch).astype(np.float32)


def _without_distortion(pixels: FloatArray, lens: Pinhole, undistorted: Pinhole, shape: tuple[int, int]) -> FloatArray:
    """Take (2, ...) rows and columns of a photograph to its undistorted image, through a coarse table."""
    from scipy.ndimage import map_coordinates

    count, ends = _TABLE_SIDE, np.reshape(shape, (2, 1, 1))
    row, column = np.mgrid[0 : 1 : count * 1j, 0 : 1 : count * 1j] * ends - 0.5
    table = (lens.rays(column, row) @ undistorted.matrix.T)[..., 1::-1]
    at = np.nan_to_num((pixels + 0.5) / ends * (count - 1), nan=-9)
    return np.array([map_coordinates(table[..., axis], at, order=1, cval=np.nan) for axis in range(2)])


def _fitted_change(
    view: DepthMap, shapes: Sequence[tuple[int, int]], before: Sequence[Pinhole], after: Sequence[Pinhole]
) -> FloatArray:
    """Return the factors on the `_terms` that give the new inverse depth."""
    known = np.flatnonzero(np.isfinite(view.depth))
    row, column = np.unravel_index(known[:: len(known) // _SAMPLE + 1], view.depth.shape)
    depth = view.depth[row, column]
    points, seen = view.camera.unproject(column, row, depth), []
    for number, (camera, shape) in enumerate(zip(before, shapes, strict=True)):
        rays = (points - camera.centre) @ camera.pose[:3, :3]
        pixels = Lens.of_opencv(camera.distortion).pixels_of(rays, camera.matrix).T
        inside = np.flatnonzero(((pixels > -1) & (pixels < shape)).all(axis=1))
        seen.append((np.full(len(inside), number), inside, pixels[inside, ::-1]))
    observations = Observations(*map(np.concatenate, zip(*seen, strict=True)))
    new_depth = after[0].project(triangulated(list(after), observations, len(points)))[:, 2]
    used = (np.bincount(observations.points, minlength=len(points)) > 1) & (new_depth > 0)
    terms = np.column_stack(_terms(view, row[used], column[used], depth[used]))
    sizes = np.linalg.norm(terms, axis=0) + 1e-300
    return np.linalg.lstsq(terms / sizes, 1 / new_depth[used], rcond=1e-6)[0] / sizes


def _terms(view: DepthMap, row: FloatArray, column: FloatArray, depth: FloatArray) -> list[FloatArray]:
    """Return the basis of the change. A new distortion adds a cubic to the parallax, and a new baseline scales it."""
    x, y = 2 * column / view.depth.shape[1] - 1, 2 * row / view.depth.shape[0] - 1
    plain = [np.ones(x.shape), x, y, x * x, x * y, y * y]
    return [*plain, *(x * each for each in plain[3:]), y * plain[5], *(each / depth for each in plain)]
