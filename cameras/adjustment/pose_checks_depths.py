"""Whether depth frames see the same surface from their poses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.pose_checks import (
    Changes,
    Mistake,
    Stated,
    find_mistakes,
    mistake_in_size,
    mistakes_in_poses,
    object_to,
    read_with,
    some_neighbours,
)
from surfrec.cameras.image_filters import as_image
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.pose_conventions import WrittenPoses
from surfrec.geometry.units import conversion

_POINTS = 300  # of each frame
_TOLERANCES = np.array([0.003, 0.01, 0.03])  # of the depth; from a clean sensor's noise to a poor tracker's drift
_FEWEST = 60  # points that meet another frame; with fewer, agreement may be chance
_CONTRADICTED = 0.25  # agreement at the widest tolerance
_SCALES = (1000, 5000, 4000, 10000, 6553.5, 2000, 256, 100, 1)  # values per metre, of common sensors and data sets
_PLAUSIBLE = (0.05, 100)  # metres, of a frame's median depth


def check_depth_frames(
    source: Path | str,
    frames: Sequence[ArrayLike],
    lenses: Sequence[Pinhole],
    poses: WrittenPoses,
    scale: float,
    stated: Stated,
) -> None:
    """Object to frames that contradict each other."""
    chosen = some_neighbours(len(frames), groups=3)
    trial = _Trial([frames[k] for k in chosen], [lenses[k] for k in chosen], poses.taken(chosen), scale)
    if len(chosen) < 2 or not trial.has_depths:
        return
    if found := find_mistakes(trial.agreement, list(trial.mistakes())):
        object_to(f"{source}: its frames contradict each other.", found, stated)
        return
    agreeing, judged = trial.counts({})
    if judged[-1] > 10 * _FEWEST and (share := agreeing[-1] / judged[-1]) < _CONTRADICTED:
        object_to(f"{source}: its frames contradict each other, as only {share:.0%} of their depths agree.", [], stated)


class _Trial:
    """A few frames, which can be laid over one another under any reading."""

    def __init__(self, frames: list[ArrayLike], lenses: list[Pinhole], poses: WrittenPoses, scale: float) -> None:
        self._lenses, self._poses, self._scale = lenses, poses, scale
        stored = [as_image(frame, "a depth frame")[..., 0] for frame in frames]
        self._frames = [np.where((each > 0) & (each != 65535) & (each < np.inf), each, np.nan) for each in stored]
        rng, self._pixels = np.random.default_rng(0), []
        for frame in self._frames:
            seen = np.argwhere(np.isfinite(frame))
            self._pixels.append(seen[rng.choice(len(seen), min(len(seen), _POINTS), replace=False)].T)
        self._values = [frame[*pixels] for frame, pixels in zip(self._frames, self._pixels, strict=True)]
        self.has_depths = any(map(len, self._values))

    def mistakes(self) -> Iterator[Mistake]:
        """The data cannot tell the poses' unit from the depths', so only plausible ranges are tried."""
        typical = float(np.median(np.concatenate(self._values)))
        plausible = [each for each in (*_SCALES, self._scale) if _PLAUSIBLE[0] < typical / each < _PLAUSIBLE[1]]
        yield from mistakes_in_poses(self._poses, with_units=self._scale in plausible)
        for scale in (each for each in plausible if each != self._scale):
            yield Mistake("scale", scale, f"the depths' scale is {scale:g} values per metre", f"--scale {scale:g}")
        yield Mistake("along_rays", True, "depths are distances along each ray, not the optical axis", "--along-rays")
        yield from mistake_in_size(self._lenses[0], self._frames[0].shape)

    def agreement(self, changes: Changes) -> float:
        """Frames of a flat floor also agree if the camera never moved, which a smaller unit must not profit from."""
        share = self._share(changes)
        unit = conversion(changes.get("unit"), self._poses.convention.unit)
        if unit * changes.get("scale", self._scale) < self._scale and share:
            return share * (self._share({**changes, "still": True}) < share / 2)
        return share

    def counts(self, changes: Changes) -> tuple[FloatArray, FloatArray]:
        """Return, for each tolerance, how many points agree with another frame, and how many could.

        A point behind another frame's surface may be hidden from it. One before that surface would have been seen.
        """
        from scipy.ndimage import map_coordinates

        poses = read_with(self._poses, changes).matrices()
        poses[:, :3, 3] *= changes.get("scale", self._scale) * ("still" not in changes)
        resized = (lens.scaled(*changes["resized"]) if "resized" in changes else lens for lens in self._lenses)
        cameras = [replace(lens, pose=pose) for lens, pose in zip(resized, poses, strict=True)]

        def on_axis(camera: Pinhole, column: FloatArray, row: FloatArray, values: FloatArray) -> FloatArray:
            return values / np.linalg.norm(camera.rays(column, row), axis=-1) if "along_rays" in changes else values

        points = [
            camera.unproject(column, row, on_axis(camera, column, row, values))
            for camera, (row, column), values in zip(cameras, self._pixels, self._values, strict=True)
        ]
        gaps = []
        for index, (camera, frame) in enumerate(zip(cameras, self._frames, strict=True)):
            with np.errstate(all="ignore"):
                seen = camera.project(np.concatenate(points[:index] + points[index + 1 :]))
            column, row, depth = seen[((seen >= 0) & (seen <= [*frame.shape[::-1], np.inf])).all(axis=1)].T
            measured = on_axis(camera, column, row, map_coordinates(frame, (row, column), order=1, cval=np.nan))
            gaps.append(depth / measured - 1)
        gap = np.concatenate(gaps)[:, None]
        return np.sum(np.abs(gap) < _TOLERANCES, axis=0), np.sum(gap < _TOLERANCES, axis=0)

    def _share(self, changes: Changes) -> float:
        agreeing, judged = self.counts(changes)
        return float(np.mean(agreeing / (judged + _FEWEST)))
