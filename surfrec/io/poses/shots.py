"""The cameras of a set of photographs, whichever file they came from."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.image_block import moved_points, moved_poses
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.geometry.lenses import Lens
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.pose_conventions import WrittenPoses


class Shot(NamedTuple):
    """A photograph's camera, and the rows and columns for which that holds, if they are known.

    A `lens` takes the place of the camera's own distortion, if a `Pinhole` cannot hold it.
    """

    name: str
    camera: Pinhole
    shape: tuple[int, int] | None
    lens: Lens | None = None
    mask: Path | None = None

    @classmethod
    def through(cls, name: str, matrix: FloatArray, lens: Lens, shape: tuple[int, int] | None) -> "Shot":
        """Return a shot without a pose."""
        is_simple = lens.projection == "perspective" and not any([*lens.radial[3:], *lens.divisor, *lens.prism])
        k1, k2, k3 = (*lens.radial, 0, 0, 0)[:3]
        camera = Pinhole(matrix, distortion=(k1, k2, *lens.tangential, k3) if is_simple else ())
        return cls(name, camera, shape, None if is_simple else lens)

    def at(self, pose: FloatArray) -> "Shot":
        return self._replace(camera=replace(self.camera, pose=pose))


class Poses(NamedTuple):
    """With `upright`, z is up. `written` has the shots' poses as their file does, while they can be read otherwise."""

    shots: list[Shot]
    kind: str
    crs: str | None = None
    upright: bool = False
    points: FloatArray | None = None
    written: WrittenPoses | None = None
    left_out: Mapping[str, int] | None = None
    error: PoseError | None = None

    @classmethod
    def of(cls, shots: list[Shot], written: WrittenPoses, kind: str) -> "Poses":
        """Give the shots' lenses their poses."""
        matrices = written.matrices() if shots else np.empty((0, 4, 4))
        posed = [shot.at(pose) for shot, pose in zip(shots, matrices, strict=True)]
        has_angles = written.turns.shape[1:] == (3,)  # omega, phi and kappa are those of a map
        return cls(posed, kind, written.map_crs, has_angles or bool(written.map_crs), written=written)

    def moved(self, similarity: FloatArray, crs: str) -> "Poses":
        """Onto a map, by a 4×4 transform that may scale."""
        shots = [shot.at(moved_poses(shot.camera.pose, similarity)) for shot in self.shots]
        points = None if self.points is None else moved_points(self.points, similarity)
        return self._replace(shots=shots, crs=crs, upright=True, points=points, written=None)
