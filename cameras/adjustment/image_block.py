"""Photographs that tie points hold together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.geometry.pinhole import Pinhole

LENS = ("focal", "centre_x", "centre_y", "k1", "k2", "p1", "p2", "k3")


class Sightings(NamedTuple):
    """Each is one point in one photograph."""

    views: IntArray
    points: IntArray
    pixels: FloatArray

    def taken(self, which: np.ndarray) -> "Sightings":
        return Sightings(*(each[which] for each in self))

    def of_points(self, kept: BoolArray) -> "Sightings":
        """Return those of some points, which are numbered anew."""
        taken = self.taken(kept[self.points])
        return taken._replace(points=(np.cumsum(kept) - 1)[taken.points])

    def longest_tracks(self, per_view: int) -> BoolArray:
        """Cut each photograph into about so many squares, and mark in each the point that most views share."""
        side, lengths = int(per_view**0.5), np.bincount(self.points)
        squares = (side * self.pixels / (self.pixels.max(axis=0) + 1)).astype(int).clip(0)
        places = (self.views * side + squares[:, 0]) * side + squares[:, 1]
        order = np.argsort(-lengths[self.points], kind="stable")
        kept = np.zeros(len(lengths), bool)
        kept[self.points[order[np.unique(places[order], return_index=True)[1]]]] = True
        return kept


@dataclass(frozen=True, eq=False)
class Block:
    """`poses` is (views, 4, 4). `lenses` has a row of `LENS` for each real lens, and `lens_of` says whose it is."""

    poses: FloatArray
    lenses: FloatArray
    lens_of: IntArray
    points: FloatArray
    sightings: Sightings

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> "Block":
        poses, lenses, lens_of, points, *sightings = arrays
        return cls(poses, lenses, lens_of, points, Sightings(*sightings))

    def to_arrays(self) -> list[np.ndarray]:
        return [self.poses, self.lenses, self.lens_of, self.points, *self.sightings]

    @property
    def centres(self) -> FloatArray:
        return self.poses[:, :3, 3]

    def cameras(self) -> list[Pinhole]:
        return [
            replace(pinhole_of(self.lenses[k]), pose=pose) for k, pose in zip(self.lens_of, self.poses, strict=True)
        ]

    def moved(self, similarity: FloatArray) -> "Block":
        return replace(self, poses=moved_poses(self.poses, similarity), points=moved_points(self.points, similarity))

    def thinned(self, per_view: int) -> "Block":
        """Keep about so many points in each photograph, from all over it. Those that most views share come first."""
        kept = self.sightings.longest_tracks(per_view)
        return replace(self, points=self.points[kept], sightings=self.sightings.of_points(kept))


def pinhole_of(lens: FloatArray) -> Pinhole:
    focal, x, y, *distortion = lens.tolist()
    return Pinhole(np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]]), distortion=tuple(distortion))


def moved_points(points: FloatArray, similarity: FloatArray) -> FloatArray:
    return points @ similarity[:3, :3].T + similarity[:3, 3]


def moved_poses(poses: FloatArray, similarity: FloatArray) -> FloatArray:
    moved = similarity @ poses
    moved[..., :3, :3] /= np.cbrt(np.linalg.det(similarity[:3, :3]))
    return moved


def rays_of(cameras: list[Pinhole], sightings: Sightings) -> tuple[FloatArray, FloatArray]:
    """Return the start and the unit direction of each sighting's ray."""
    starts, directions = np.empty((2, len(sightings.views), 3))
    for view, camera in enumerate(cameras):
        own = sightings.views == view
        starts[own], directions[own] = camera.centre, camera.rays(*sightings.pixels[own].T) @ camera.pose[:3, :3].T
    return starts, directions / np.linalg.norm(directions, axis=1, keepdims=True)


def triangulated(cameras: list[Pinhole], sightings: Sightings, count: int) -> FloatArray:
    """Return the point that is nearest to each one's rays."""
    starts, directions = rays_of(cameras, sightings)
    middle, across = cameras[0].centre, np.eye(3) - directions[:, :, None] * directions[:, None]
    normal, pull = np.tile(1e-12 * np.eye(3), (count, 1, 1)), np.zeros((count, 3, 1))
    np.add.at(normal, sightings.points, across)
    np.add.at(pull, sightings.points, across @ (starts - middle)[..., None])
    return middle + np.linalg.solve(normal, pull)[..., 0]
