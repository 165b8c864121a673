"""A solid's stored knowledge: in each voxel near the surface, the sufficient statistics of its signed distance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.solids.voxel_blocks import VOXELS, distinct

# A view measures the distance d, which is positive outside, with the sigma s. Its coverage h of the voxel falls from 1
# with the distance from its facet, and its weight is w = h / s². Lengths are in voxels.
WEIGHT, DISTANCE, SQUARES = 0, 1, 2  # Σ w, Σ w d and Σ w d²
COVERAGE, NOISE = 3, 4  # Σ h and Σ (w s)²
SIGNED_WEIGHT, SIGNED_DISTANCE = 5, 6  # Σ ±w and Σ ±w d. With half of the views negated, only error is left
# Σ w c, where c is the systematic sigma; and Σ w of the views that come from matching windows.
CORRELATED, BLURRED = (7, 8)
VIEWS, SEEN_THROUGH = 9, 10  # how many measured it, and how many saw past it
SUMS = 11
COLOUR_SUMS = 4  # of red, green and blue times a weight, and of that weight


@dataclass(frozen=True, eq=False)
class Setting:
    """Where a solid is, and how it was looked at.

    Attributes
    ----------
    origin, voxel : the voxel at place p lies at `origin + voxel · p` in the world.
    up, front : unit vectors for pictures: the way up, and the way to the cameras.
    stations : where a few of the first cameras stood.
    distance, focal, half_angle : of a typical view: its range, its focal length in pixels, and half its width.
    """

    origin: FloatArray
    voxel: float
    unit: str | None
    crs: str | None
    up: FloatArray
    front: FloatArray
    stations: FloatArray
    distance: float
    focal: float
    half_angle: float

    @property
    def coarsest(self) -> float:
        """The size of a pixel on the subject, beyond which that is background."""
        return max(4 * self.distance / self.focal, 2 * self.voxel)

    def in_voxels(self, points: FloatArray) -> FloatArray:
        return (points - self.origin) / self.voxel

    def in_world(self, places: FloatArray) -> FloatArray:
        return self.origin + self.voxel * places.astype(float)


@dataclass(frozen=True, eq=False)
class SolidKnowledge:
    """Its size follows the surface's area. The sums are information in the filter's sense, so views simply add.

    Attributes
    ----------
    blocks : the keys of those that exist.
    sums, colours : (blocks, VOXELS, SUMS) and (blocks, VOXELS, COLOUR_SUMS); the latter if any view had colours.
    directions : for each block, a bit for each direction from which it was measured.
    sources : a record of each camera, as JSON holds it.
    pose_errors : how the poses may be wrong as a whole, for each camera that says so.
    """

    setting: Setting
    blocks: IntArray
    sums: FloatArray
    directions: IntArray
    colours: FloatArray | None = None
    sources: Sequence[Mapping[str, Any]] = ()
    pose_errors: Sequence[PoseError] = ()

    @classmethod
    def empty(cls, setting: Setting) -> "SolidKnowledge":
        return cls(setting, np.empty(0, np.int64), np.empty((0, VOXELS, SUMS), np.float32), np.empty(0, np.int64))

    @property
    def views(self) -> int:
        return sum(source["views"] for source in self.sources)

    def enlarged(self, blocks: IntArray, *, with_colours: bool) -> "SolidKnowledge":
        """Return a copy that has these blocks too."""
        blocks = distinct(np.append(self.blocks, blocks))
        earlier = np.searchsorted(blocks, self.blocks)

        def moved(values: np.ndarray | None, shape: tuple[int, ...], kind: type) -> np.ndarray:
            wider: np.ndarray = np.zeros((len(blocks), *shape), kind)
            if values is not None:
                wider[earlier] = values
            return wider

        has_colours = with_colours or self.colours is not None
        return replace(
            self,
            blocks=blocks,
            sums=moved(self.sums, (VOXELS, SUMS), np.float32),
            directions=moved(self.directions, (), np.int64),
            colours=moved(self.colours, (VOXELS, COLOUR_SUMS), np.float32) if has_colours else None,
        )

    def distances(self) -> FloatArray:
        """Return (blocks, VOXELS): the mean of what the views measured, or NaN."""
        with np.errstate(invalid="ignore"):
            return self.sums[..., DISTANCE] / self.sums[..., WEIGHT]
