"""From a set of photographs to their depth maps, a few at a time, with every step cached on disk.

The steps are undistortion, view selection, any refinement of the poses, depth estimation and the consistency check.
Each result's key is a hash of its inputs. If the poses are adjusted afterwards, the depth maps are re-triangulated,
not matched again.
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
from surfrec.cameras.adjustment.image_block import Observations
from surfrec.cameras.adjustment.pose_refinement import RefinedPoses, contradict, refined_poses
from surfrec.cameras.disk_cache import DiskCache, fingerprint
from surfrec.cameras.image_filters import as_bytes, as_image, shrink
from surfrec.cameras.mvs.blank_planes import BlankPlanes, find_planes
from surfrec.cameras.mvs.consistency import MatchedView, checked
from surfrec.cameras.mvs.costs import grey_of, standard_colours
from surfrec.cameras.mvs.depth_estimation import estimate_depths
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.cameras.mvs.depth_problem import DepthProblem, Depths, Tuning
from surfrec.cameras.mvs.patch_tracks import track_corners
from surfrec.cameras.mvs.retriangulation import retriangulated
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
_HIGH_PIXELS = 12.5e6  # the most that high quality matches, unless there is memory for more
_ROUND_DOWN = 0.25  # a factor for some megapixels is rounded down when it is this near a whole number
_SWEPT_IF_SHRUNK, _SWEPT_IF_WHOLE = 0.5e6, 6e6  # of a pyramid level, beyond which only its edges are swept

# Estimates of peak memory, which limit how many photographs are matched at once.
_BYTES_AT_REST = 0.5e9  # before any is matched
_BYTES_TO_MATCH = 170  # for each pixel
BYTES_IF_WHOLE = 320  # for each pixel of one photograph, at the peak of a whole run on two cores

# The refinement of poses, set by hand.
_TRIAL_VIEWS = 4  # whose tie points tell whether it is needed
_TIE_SIDE = 250  # pixels, about, of the depth map that predicts the tie points. It tolerates an error of one or two
_TRACKABLE = 1.0  # pixels of misfit, above which tie points were lost, and are sought again with the better poses

# Set by hand.
_BLURRED = 0.6  # a view's sharpness over that of its neighbours, below which it is left out
_NEIGHBOURS_PERCENTILE = 25  # the percentile of the neighbours' sharpness that a view is compared with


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

    def using(self, gigabytes: float) -> "Sizing":
        """Let high quality match as large an image whole as this memory holds."""
        pixels = gigabytes * 1e9 / BYTES_IF_WHOLE
        if self.quality != "high" or self.megapixels is not None or pixels <= _HIGH_PIXELS:
            return self
        return self._replace(megapixels=pixels / 1e6 / (1 + _ROUND_DOWN) ** 2)

    def factor_for(self, pixels: int) -> int:
        """Return by how much each side of an image is shrunk."""
        if self.megapixels is not None:
            return max(math.ceil((pixels / (1e6 * self.megapixels)) ** 0.5 - _ROUND_DOWN), 1)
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

    def with_refined_pose(self, refined: RefinedPoses, view: int) -> "Prepared":
        thumbnail = self.thumbnail._replace(camera=refined.applied_to(self.thumbnail.camera, view))
        return self._replace(camera=refined.applied_to(self.camera, view), thumbnail=thumbnail)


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

    def refine_poses(self, up: FloatArray | None) -> RefinedPoses | None:
        """Adjust the poses to the photographs, if those contradict them. A few views tell first whether they do."""
        views, as_given, refined = list(self.near), self.prepared, None
        given = [each.camera for each in as_given]
        if not contradict(given, self._tie_points(views[:: math.ceil(len(views) / _TRIAL_VIEWS)])):
            return None
        for _ in range(2):
            if (better := refined_poses(given, self._tie_points(views), up)) is None:
                break
            refined = better
            self.prepared = [each.with_refined_pose(refined, view) for view, each in enumerate(as_given)]
            if refined.misfit < _TRACKABLE:
                break
        return refined

    def _tie_points(self, views: list[int]) -> Observations:
        """Return the corners of these views, as their source views see them too."""

        def tracked(index: int) -> list[FloatArray]:
            problem = self._matching(index)
            factor = 2 ** max(round(math.log2(max(problem.grey.shape) / _TIE_SIDE)), 0)
            grey, *sources = (each.astype(np.float32) for each in (problem.grey, *problem.sources))
            coarse = estimate_depths(problem.shrunk(factor)).inverse
            return [track_corners(grey, sources, problem.transfers, coarse, factor)]

        def recalled(index: int) -> FloatArray:
            return self._store.recall(self._name_of("ties", index), lambda: tracked(index))[0]

        parts, first = [], 0
        for index, pixels in zip(views, in_steps("finding tie points", recalled, views), strict=True):
            is_seen = np.isfinite(pixels[..., 0])
            view, point = np.nonzero(is_seen)
            parts.append((np.array([index, *self.near[index].views])[view], first + point, pixels[is_seen]))
            first += pixels.shape[1]
        ties = Observations(*map(np.concatenate, zip(*parts, strict=True)))
        return ties.of_points(np.bincount(ties.points, minlength=first) > 1)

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

        def check() -> list[np.ndarray]:
            return checked(self._matched(index), [self._matched(k) for k in others])

        name = self._name_of("checked", index, *others)
        depth, sigma, correlated, is_inferred = self._store.recall(name, check, mapped=True)
        view = DepthMap(depth, sigma, correlated, self.prepared[index].camera, self._picture(index)[1], is_inferred)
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
        depth, sigma, correlated, is_inferred, colours = self._store.recall(f"reposed-{key}", make, mapped=True)
        return DepthMap(depth, sigma, correlated, target[0], colours, is_inferred)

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
        tuning = Tuning(swept_pixels=_SWEPT_IF_WHOLE if self.prepared[index].factor == 1 else _SWEPT_IF_SHRUNK)
        depths = plane, near.low, near.high, near.typical
        return DepthProblem(grey, colours[..., :3], others, transfers, near.view_weights, *depths, tuning)

    def _depths(self, index: int) -> Depths:
        name = self._name_of("depths", index)
        return Depths(*self._store.recall(name, lambda: estimate_depths(self._matching(index)), mapped=True))

    def _matched(self, index: int) -> MatchedView:
        depths = self._depths(index)
        planes = self._store.recall(
            self._name_of("planes", index), lambda: find_planes(depths, self._picture(index)[1])
        )
        return MatchedView(depths, BlankPlanes(*planes), self.prepared[index].camera)

    def _name_of(self, kind: str, *indices: int) -> str:
        used = [self.prepared[k] for index in indices for k in (index, *self.near[index].views)]
        planes = [self.near[index].plane for index in indices]
        return f"{kind}-{fingerprint([each.key for each in used], [each.camera.pose for each in used], planes)}"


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
