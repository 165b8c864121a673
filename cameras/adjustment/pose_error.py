"""The systematic error that a set of poses gives the whole surface, as a few modes of displacement and deformation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.image_block import moved_poses, scale_of
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.depth_fusion import places_on
from surfrec.error_model import Mode, SourceError, Term
from surfrec.grid import Grid

# Results store these names. "turn" is the yaw, and "bowl" is the doming that a wrong radial distortion causes.
RIGID = ("offset", "tilt_east", "tilt_north", "shift_east", "shift_north", "turn", "scale")
DEFORMATIONS = ("bowl", "saddle", "twist")
POSE_MODES = (*RIGID, "relief", *DEFORMATIONS)
COREGISTERED = "co-registration"  # the basis of a solid that was fitted to another

# Set by hand.
_NEGLIGIBLE = 0.05  # pixels on the subject; a smaller mode is dropped
_SMALL_MOVE = 1e-4  # of the radius: the step of a numerical derivative
_SLOPE_RADIUS = 2  # cells, at least, over which slopes are averaged; a single step is mostly noise


@dataclass(frozen=True, eq=False)
class PoseError:
    """A sigma for each of the `POSE_MODES`, which are independent of one another.

    Attributes
    ----------
    frame : 4×4, from the subject's axes to the world. They stand in its middle, with z toward the cameras.
    radius : the root mean square distance of the subject from that middle.
    sigmas : of each mode, as the distance by which it displaces a point at that radius.
    rest : the sigma along z that these modes do not explain.
    basis : what georeferences the poses: `control`, `RTK`, `GPS`, or `poses` if nothing but they themselves.
    notes : facts for the report, as JSON holds them.
    """

    frame: FloatArray
    radius: float
    sigmas: Mapping[str, float]
    rest: float = 0.0
    basis: str = "poses"
    notes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def about(cls, points: FloatArray, up: FloatArray) -> "PoseError":
        """Return no error, in a frame that suits these points."""
        east = np.cross(np.eye(3)[1 if abs(up[1]) < 0.9 else 2], up)
        east /= np.linalg.norm(east)
        frame = np.eye(4)
        frame[:3] = np.column_stack([east, np.cross(up, east), up, points.mean(axis=0)])
        across = (points - frame[:3, 3]) @ frame[:3, :2]
        return cls(frame, float(np.sqrt(np.mean(np.sum(across**2, axis=1)))), {})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "PoseError":
        sigmas = {name: float(record["sigmas"][name]) for name in POSE_MODES if name in record["sigmas"]}
        frame = np.array(record["frame"], float).reshape(4, 4)
        return cls(
            frame, float(record["radius"]), sigmas, float(record["rest"]), str(record["basis"]), dict(record["notes"])
        )

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {"frame": self.frame.tolist(), "sigmas": dict(self.sigmas)}

    def report(self) -> dict[str, Any]:
        """Return what a source's record says of it. The sigma of the scale is a fraction of any length."""
        return {"placed_by": self.basis, "scale_sigma": self.sigmas.get("scale", 0.0) / self.radius, **self.notes}

    def times(self, factor: float) -> "PoseError":
        return replace(
            self, sigmas={name: factor * size for name, size in self.sigmas.items()}, rest=factor * self.rest
        )

    def moved(self, similarity: FloatArray) -> "PoseError":
        """Return the same error in a world that a 4×4 similarity transform has moved."""
        scale = scale_of(similarity)
        return replace(self.times(scale), frame=moved_poses(self.frame, similarity), radius=scale * self.radius)

    def move(self, name: str, points: FloatArray) -> FloatArray:
        """Return (..., 3): how one unit of a mode displaces points of the world."""
        x, y, z = self._local(points)
        return np.stack(np.broadcast_arrays(*_displacement(name, x, y, z), x)[:3], -1) @ self.frame[:3, :3].T

    def _local(self, points: FloatArray) -> FloatArray:
        """Return (3, ...): points in the subject's axes, counted in radii."""
        return np.moveaxis((points - self.frame[:3, 3]) @ self.frame[:3, :3] / self.radius, -1, 0)

    def on(self, grid: Grid, state: FloatArray, pixel: float) -> list[Term]:
        """Return the error as the filter takes it, for a surface without gaps. `pixel` is the size of one there."""
        sigmas = {name: sigma for name, sigma in self.sigmas.items() if sigma > _NEGLIGIBLE * pixel}
        if grid.view is not None:  # a view moves with the subject, so only a change of size or of shape shows
            stretch = np.hypot(sigmas.get("scale", 0), sigmas.get("relief", 0)) / self.radius
            deformations = {name: sigma for name, sigma in sigmas.items() if name in DEFORMATIONS}
            return [Mode("scale", (stretch * state).astype(np.float32)), *self._changes(grid, state, deformations)]
        tilt, shift = (max(sigmas.pop(f"{name}_east", 0), sigmas.pop(f"{name}_north", 0)) for name in ("tilt", "shift"))
        error = SourceError(offset=sigmas.pop("offset", 0), tilt=tilt / self.radius, shift=shift)
        return [error, *self._changes(grid, state, sigmas)]

    def _changes(self, grid: Grid, state: FloatArray, sigmas: Mapping[str, float]) -> list[Mode]:
        """Return each mode's change of the state, in a cell that stays where it is."""
        if not sigmas:
            return []
        points, changes = grid.world_points(*grid.centres(), 1 / state if grid.view else state), []
        local, small = self._local(points).astype(np.float32, order="C"), _SMALL_MOVE * self.radius
        # A flat grid's row, column and state change alike everywhere, so one point tells how.
        probes = points if grid.view else points[:1, :1]
        before, *after = (
            np.moveaxis(places_on(probes + move, grid), -1, 0) for move in (0, *small * self.frame[:3, :3].T)
        )
        jacobian = ((np.array(after) - before) / small).astype(np.float32)

        @cache
        def per_unit(radius: int) -> list[FloatArray]:
            """Return the change for a displacement along each of the subject's axes."""
            smooth = box_mean(state, radius)
            down, across = (
                np.gradient(smooth, axis=axis).astype(np.float32) if grid.shape[axis] > 1 else 0 for axis in range(2)
            )
            return [of_state - of_row * down - of_column * across for of_row, of_column, of_state in jacobian]

        for name, sigma in sigmas.items():
            # The slope is averaged as far as the displacement reaches. That width must not depend on the tile.
            radius = max(round(sigma / grid.cell[0]) if grid.view is None else 0, _SLOPE_RADIUS)
            change = sum(
                along * rate for along, rate in zip(_displacement(name, *local), per_unit(radius), strict=True)
            )
            changes.append(Mode(name, np.float32(sigma) * np.broadcast_to(change, grid.shape)))
        return changes


def _displacement(name: str, x: FloatArray, y: FloatArray, z: FloatArray) -> tuple[Any, ...]:
    """Return one unit of a mode along the subject's axes, at a place that is counted in radii."""
    return {
        "offset": lambda: (0, 0, 1),
        "tilt_east": lambda: (-z, 0, x),
        "tilt_north": lambda: (0, -z, y),
        "shift_east": lambda: (1, 0, 0),
        "shift_north": lambda: (0, 1, 0),
        "turn": lambda: (-y, x, 0),
        "scale": lambda: (x, y, z),
        "relief": lambda: (0, 0, z),  # as from a wrong focal length
        "bowl": lambda: (0, 0, x * x + y * y - 1),  # as from a wrong radial distortion
        "saddle": lambda: (0, 0, x * x - y * y),
        "twist": lambda: (0, 0, 2 * x * y),
    }[name]()
