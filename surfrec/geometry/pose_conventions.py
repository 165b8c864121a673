"""Pose conventions: camera poses as a file has them, and the many ways in which such numbers are meant."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError, option
from surfrec.geometry.crs import WGS84, transformed, utm_zone
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import metres_in

WORDS = {  # that a user may state, by the part of a convention that they set
    "direction": ("camera-to-world", "world-to-camera"),
    "axes": ("opencv", "opengl"),
    "rotation": ("plain", "transposed"),
    "quaternion": ("xyzw", "wxyz"),
    "angles": ("degrees", "radians", "gon"),
    "positions": ("xy", "yx", "lonlat", "latlon"),
    "unit": ("m", "mm", "cm", "in", "ft"),
}
_PER_TURN = {"degrees": 360, "radians": 2 * np.pi, "gon": 400}


@dataclass(frozen=True)
class Convention:
    """How poses are written. Each field is one of its `WORDS`."""

    direction: str = "camera-to-world"
    axes: str = "opencv"
    rotation: str = "plain"
    quaternion: str = "xyzw"
    angles: str = "degrees"
    positions: str = "xy"
    unit: str = "m"


def stated_parts(words: str | None) -> dict[str, str]:
    """Parse the words in which a user states a convention."""
    part_of = {word: part for part, choices in WORDS.items() for word in choices}
    listed = [word.strip() for word in (words or "").lower().split(",") if word.strip()]
    if unknown := [word for word in listed if word not in part_of]:
        raise InputError(
            f"{option('pose_convention', flag='--poses')}: {unknown[0]!r} is not understood. Give any of "
            f"{', '.join(part_of)}."
        )
    return {part_of[word]: word for word in listed}


@dataclass(frozen=True, eq=False)
class WrittenPoses:
    """The numbers of some poses, with the convention that their file suggests.

    Attributes
    ----------
    places : (count, 3).
    orientations : (count, 3, 3) matrices, (count, 4) quaternions, or (count, 3) omega, phi and kappa.
    crs : any that came with the file.
    """

    places: FloatArray
    orientations: FloatArray
    convention: Convention = Convention()
    crs: str | None = None

    @classmethod
    def of_matrices(cls, matrices: FloatArray, path: Path, convention: Convention | None = None) -> "WrittenPoses":
        """Take (count, 3 or 4, 4). Those with the position in their last row are stored by columns."""
        if matrices.shape[1] == 4 and matrices[:, 3, :3].any() and not matrices[:, :3, 3].any():
            matrices = matrices.swapaxes(1, 2)
        orientations = matrices[:, :3, :3]
        if not np.allclose(orientations @ orientations.swapaxes(1, 2), np.eye(3), atol=5e-3):
            raise InputError(f"{path}: a pose must be a rotation and a translation. Remove any scale or intrinsics.")
        if (np.linalg.det(orientations) < 0).any():
            raise InputError(f"{path}: a pose is mirrored, as in a left-handed world. Negate one of the world's axes.")
        return cls(matrices[:, :3, 3], orientations, convention or Convention())

    def __len__(self) -> int:
        return len(self.places)

    def taken(self, rows: list[int]) -> "WrittenPoses":
        return replace(self, places=self.places[rows], orientations=self.orientations[rows])

    def read_as(self, **parts: str) -> "WrittenPoses":
        return replace(self, convention=replace(self.convention, **parts))

    @property
    def are_in_degrees(self) -> bool:
        return self.convention.positions in ("lonlat", "latlon")

    @property
    def map_crs(self) -> str | None:
        """That of `matrices`."""
        if not self.are_in_degrees or (self.crs and not MapFrame.of(self.crs).is_in_degrees):
            return self.crs
        return utm_zone(*self._east_and_north()[0, :2])

    def matrices(self) -> FloatArray:
        """Return (count, 4, 4), from the camera to the world, with OpenCV's axes."""
        convention, poses = self.convention, np.tile(np.eye(4), (len(self), 1, 1))
        rotations = self._rotations()
        poses[:, :3, :3] = rotations.swapaxes(1, 2) if convention.rotation == "transposed" else rotations
        poses[:, :3, 3] = self._east_and_north() * (metres_in(convention.unit) or 1)
        if convention.direction == "world-to-camera":
            poses[:] = np.linalg.inv(poses)
        if convention.axes == "opengl":  # such a camera looks along −z, with y up
            poses[:, :, 1:3] *= -1
        return self._on_the_map(poses) if self.are_in_degrees else poses

    def describe(self) -> str:
        convention = self.convention
        orientations = {4: f"quaternions {convention.quaternion}", 3: f"angles in {convention.angles}"}
        unusual = [getattr(convention, part) for part in ("rotation", "positions", "unit")]
        unusual = [word for word in unusual if word not in vars(Convention()).values()]
        kind = "matrices" if self.orientations.ndim == 3 else orientations[self.orientations.shape[1]]
        return ", ".join([kind, convention.direction, f"{convention.axes} axes", *unusual])

    def _east_and_north(self) -> FloatArray:
        return self.places[:, [1, 0, 2]] if self.convention.positions in ("yx", "latlon") else self.places

    def _rotations(self) -> FloatArray:
        from scipy.spatial.transform import Rotation

        if self.orientations.ndim == 3:
            return self.orientations
        if self.orientations.shape[1] == 4:
            return Rotation.from_quat(self.orientations, scalar_first=self.convention.quaternion == "wxyz").as_matrix()
        return Rotation.from_euler("XYZ", self.orientations * 2 * np.pi / _PER_TURN[self.convention.angles]).as_matrix()

    def _on_the_map(self, poses: FloatArray) -> FloatArray:
        """Angles that go with longitude and latitude count from true north."""
        from scipy.spatial.transform import Rotation

        source = self.crs if MapFrame.of(self.crs).is_in_degrees else WGS84
        x, y = transformed(source, self.map_crs, np.tile(poses[:, 0, 3], (2, 1)), poses[:, 1, 3] + [[0], [1e-5]])
        to_grid = Rotation.from_euler("z", -np.arctan2(x[1] - x[0], y[1] - y[0])[:, None]).as_matrix()
        poses[:, :3, :3], poses[:, 0, 3], poses[:, 1, 3] = to_grid @ poses[:, :3, :3], x[0], y[0]
        return poses
