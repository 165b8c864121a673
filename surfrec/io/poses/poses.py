"""The cameras of a set of photographs, whichever file they came from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.poses.conventions import WrittenPoses


class Shot(NamedTuple):
    """A photograph's camera, and the rows and columns for which that holds, if they are known."""

    name: str
    camera: Pinhole
    shape: tuple[int, int] | None


class Poses(NamedTuple):
    """With `upright`, z is up. `written` has the shots' poses as their file does, while they can be read otherwise."""

    shots: list[Shot]
    kind: str
    crs: str | None = None
    upright: bool = False
    points: FloatArray | None = None
    written: WrittenPoses | None = None
    left_out: Mapping[str, int] | None = None

    @classmethod
    def of(cls, shots: list[Shot], written: WrittenPoses, kind: str) -> "Poses":
        """Give the shots' lenses their poses."""
        matrices = written.matrices() if shots else np.empty((0, 4, 4))
        posed = [
            shot._replace(camera=replace(shot.camera, pose=pose)) for shot, pose in zip(shots, matrices, strict=True)
        ]
        has_angles = written.turns.shape[1:] == (3,)  # omega, phi and kappa are those of a map
        return cls(posed, kind, written.map_crs, has_angles or bool(written.map_crs), written=written)

    def moved(self, similarity: FloatArray, crs: str) -> "Poses":
        """Onto a map, by a 4×4 transform that may scale."""
        shots = []
        for shot in self.shots:
            pose = similarity @ shot.camera.pose
            pose[:3, :3] /= np.cbrt(np.linalg.det(pose[:3, :3]))
            shots.append(shot._replace(camera=replace(shot.camera, pose=pose)))
        points = None if self.points is None else self.points @ similarity[:3, :3].T + similarity[:3, 3]
        return self._replace(shots=shots, crs=crs, upright=True, points=points, written=None)
