"""A photogrammetric block: the poses and lenses of some photographs, and the tie points that hold them together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.geometry.pinhole import Pinhole

LENS = ("focal", "centre_x", "centre_y", "k1", "k2", "p1", "p2", "k3")


class Observations(NamedTuple):
    """Image observations. Each is the pixel of one point in one photograph."""

    views: IntArray
    points: IntArray
    pixels: FloatArray

    def taken(self, which: np.ndarray) -> "Observations":
        return Observations(*(each[which] for each in self))

    def of_points(self, kept: BoolArray) -> "Observations":
        """Return the observations of some points, which are numbered anew."""
        taken = self.taken(kept[self.points])
        return taken._replace(points=(np.cumsum(kept) - 1)[taken.points])

    def longest_tracks(self, per_view: int) -> BoolArray:
        """Cut each photograph into about this many squares, and mark in each the point that most views share."""
        side, lengths = int(per_view**0.5), np.bincount(self.points)
        squares = (side * self.pixels / (self.pixels.max(axis=0) + 1)).astype(int).clip(0)
        places = (self.views * side + squares[:, 0]) * side + squares[:, 1]
        order = np.argsort(-lengths[self.points], kind="stable")
        kept = np.zeros(len(lengths), bool)
        kept[self.points[order[np.unique(places[order], return_index=True)[1]]]] = True
        return kept


@dataclass(frozen=True, eq=False)
class ImageBlock:
    """The unknowns and the observations of a bundle adjustment.

    `poses` is (views, 4, 4). `lenses` has a row of `LENS` for each physical lens, and `lens_of` gives each view's row.
    """

    poses: FloatArray
    lenses: FloatArray
    lens_of: IntArray
    points: FloatArray
    observations: Observations

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> "ImageBlock":
        poses, lenses, lens_of, points, *observations = arrays
        return cls(poses, lenses, lens_of, points, Observations(*observations))

    def to_arrays(self) -> list[np.ndarray]:
        return [self.poses, self.lenses, self.lens_of, self.points, *self.observations]

    @property
    def centres(self) -> FloatArray:
        return self.poses[:, :3, 3]

    def cameras(self) -> list[Pinhole]:
        return [
            replace(pinhole_of(self.lenses[k]), pose=pose) for k, pose in zip(self.lens_of, self.poses, strict=True)
        ]

    def moved(self, similarity: FloatArray) -> "ImageBlock":
        return replace(self, poses=moved_poses(self.poses, similarity), points=moved_points(self.points, similarity))

    def decimated(self, per_view: int) -> "ImageBlock":
        """Keep about this many points in each photograph, from all over it, preferring the longest tracks."""
        kept = self.observations.longest_tracks(per_view)
        return replace(self, points=self.points[kept], observations=self.observations.of_points(kept))


def pinhole_of(lens: FloatArray) -> Pinhole:
    focal, x, y, *distortion = lens.tolist()
    return Pinhole(np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]]), distortion=tuple(distortion))


def moved_points(points: FloatArray, similarity: FloatArray) -> FloatArray:
    return points @ similarity[:3, :3].T + similarity[:3, 3]


def scale_of(similarity: FloatArray) -> float:
    return float(np.cbrt(np.linalg.det(similarity[:3, :3])))


def moved_poses(poses: FloatArray, similarity: FloatArray) -> FloatArray:
    moved = similarity @ poses
    moved[..., :3, :3] /= scale_of(similarity)
    return moved


def rays_of(cameras: list[Pinhole], observations: Observations) -> tuple[FloatArray, FloatArray]:
    """Return the start and the unit direction of each observation's ray."""
    starts, directions = np.empty((2, len(observations.views), 3))
    for view, camera in enumerate(cameras):
        own = observations.views == view
        starts[own], directions[own] = camera.centre, camera.rays(*observations.pixels[own].T) @ camera.pose[:3, :3].T
    return starts, directions / np.linalg.norm(directions, axis=1, keepdims=True)


def triangulated(cameras: list[Pinhole], observations: Observations, count: int) -> FloatArray:
    """Intersect each point's rays by least squares (the midpoint method)."""
    starts, directions = rays_of(cameras, observations)
    middle, across = cameras[0].centre, np.eye(3) - directions[:, :, None] * directions[:, None]
    normal, right_side = np.tile(1e-12 * np.eye(3), (count, 1, 1)), np.zeros((count, 3, 1))
    np.add.at(normal, observations.points, across)
    np.add.at(right_side, observations.points, across @ (starts - middle)[..., None])
    return middle + np.linalg.solve(normal, right_side)[..., 0]
