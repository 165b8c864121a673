"""A solid's stored knowledge: in each voxel near the surface, the sufficient statistics of its signed distance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.adjustment.image_block import moved_points, scale_of
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.solids.half_spaces import HalfSpace, depth_within
from surfrec.solids.voxel_blocks import VOXELS, distinct, places_of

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
    origin, voxel, rotation : the voxel at place p lies at `origin + voxel · rotation · p` in the world.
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
    rotation: FloatArray = field(default_factory=lambda: np.eye(3))

    @property
    def coarsest(self) -> float:
        """The size of a pixel on the subject, beyond which that is background."""
        return max(4 * self.distance / self.focal, 2 * self.voxel)

    def in_voxels(self, points: FloatArray) -> FloatArray:
        return (points - self.origin) @ (self.rotation / self.voxel)

    def in_world(self, places: FloatArray) -> FloatArray:
        return self.origin + places @ (self.voxel * self.rotation.T)

    def space_in_voxels(self, space: HalfSpace) -> HalfSpace:
        return HalfSpace(self.in_voxels(space.point), space.normal @ self.rotation, space.clearance / self.voxel)

    def turned_to_world(self, directions: FloatArray) -> FloatArray:
        return directions @ self.rotation.T.astype(directions.dtype)

    def reaches(self, cubes: IntArray, side: int, crop: Sequence[HalfSpace]) -> BoolArray:
        """Tell which keys, of cubes of `side` voxels, are near enough to a crop to matter to the mesh within it."""
        return depth_within(crop, self.in_world(side * (places_of(cubes) + 0.5))) > -1.5 * side * self.voxel

    def upright_axes(self) -> FloatArray:
        """Return the rows of a rotation after which z is up, and the cameras stood toward −y."""
        right = np.cross(self.up, self.front)
        if np.linalg.norm(right) < 0.2 or self.crs:  # it was seen from above, or lies on a map, so north stays
            right = np.eye(3)[0] - self.up[0] * self.up if abs(self.up[0]) < 0.9 else np.cross(np.eye(3)[1], self.up)
        right = right / np.linalg.norm(right)
        return np.array([right, np.cross(self.up, right), self.up])

    def moved(self, similarity: FloatArray, unit: str | None, crs: str | None) -> "Setting":
        """Return it in the frame to which a 4×4 similarity transform leads, and which has this unit and CRS."""
        scale = scale_of(similarity)
        turn = similarity[:3, :3] / scale
        return replace(
            self,
            origin=moved_points(self.origin, similarity),
            voxel=scale * self.voxel,
            unit=unit,
            crs=crs,
            up=turn @ self.up,
            front=turn @ self.front,
            stations=moved_points(self.stations, similarity),
            distance=scale * self.distance,
            rotation=turn @ self.rotation,
        )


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
    photographs : those that give it a texture.
    crop : the half-spaces to which its mesh is cut.
    is_one_part : its mesh is only the largest connected part.
    """

    setting: Setting
    blocks: IntArray
    sums: FloatArray
    directions: IntArray
    colours: FloatArray | None = None
    sources: Sequence[Mapping[str, Any]] = ()
    pose_errors: Sequence[PoseError] = ()
    photographs: Sequence[Photograph] = ()
    crop: Sequence[HalfSpace] = ()
    is_one_part: bool = False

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

    def with_blocks(self, is_kept: BoolArray) -> "SolidKnowledge":
        colours = None if self.colours is None else self.colours[is_kept]
        return replace(
            self,
            blocks=self.blocks[is_kept],
            sums=self.sums[is_kept],
            directions=self.directions[is_kept],
            colours=colours,
        )

    def moved(self, similarity: FloatArray, unit: str | None, crs: str | None) -> "SolidKnowledge":
        """The sums are in voxels, so they stay as they are."""
        return replace(
            self,
            setting=self.setting.moved(similarity, unit, crs),
            pose_errors=[each.moved(similarity) for each in self.pose_errors],
            photographs=[each.moved(similarity) for each in self.photographs],
            crop=[each.moved(similarity) for each in self.crop],
        )

    def distances(self) -> FloatArray:
        """Return (blocks, VOXELS): the mean of what the views measured, or NaN."""
        with np.errstate(invalid="ignore"):
            return self.sums[..., DISTANCE] / self.sums[..., WEIGHT]
