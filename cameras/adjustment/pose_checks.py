"""Checks that posed data agree with their poses, and a search for the usual mistake that explains it if they do not.

Depth frames must see the same surface. The features that photographs have in common must satisfy the epipolar
constraint. Each usual mistake, such as inverted poses or OpenGL's axes, is tried alone and with others.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec._threads import in_parallel
from surfrec.cameras.image_filters import as_image
from surfrec.cameras.sift import find_keypoints, match_keypoints
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.pose_conventions import WORDS, WrittenPoses
from surfrec.geometry.units import conversion

Changes = Mapping[str, Any]
Stated = Mapping[str, str] | None  # what the `poses` option said of a file; None for poses that came as arrays
# The search, set by hand. Agreement is a fraction from 0 to 1.
_MAX_AT_ONCE = 3  # mistakes
_FITS = 0.4  # the least agreement of a correct interpretation, since real data are noisy
_BETTER = 0.15  # by which each mistake must raise the agreement
_OFF_CENTRE = 0.08  # of an image's size; a real principal point is far nearer the centre than that
_FRAMES_PER_GAP, _MAX_GAP = 20, 10  # the frames of a group are one apart for each this many in all, up to this gap
_CAUSES = {
    "camera-to-world": "the poses are camera-to-world, the inverse of what their format has",
    "world-to-camera": "the poses are world-to-camera, the inverse of what is expected",
    "opengl": "the cameras have OpenGL's axes, and look along −z",
    "opencv": "the cameras have OpenCV's axes, and look along z",
    "transposed": "the rotations are transposed",
    "plain": "the rotations are not transposed",
    "wxyz": "the quaternions have w first",
    "xyzw": "the quaternions have w last",
    "radians": "the angles are in radians",
    "degrees": "the angles are in degrees",
    "gon": "the angles are in gon",
    "yx": "northing comes before easting",
    "xy": "easting comes before northing",
    "lonlat": "the positions are longitude and latitude",
    "latlon": "the positions are latitude and longitude",
}

# Depth frames, set by hand.
_MIN_JUDGED = 600  # points that meet another frame, before a contradiction without a known cause is reported
_POINTS = 300  # of each frame
_DEPTH_TOLERANCES = np.array([0.003, 0.01, 0.03])  # of the depth; from a clean sensor's noise to a poor tracker's drift
_MIN_POINTS = 60  # points that meet another frame; with fewer, agreement may be chance
_CONTRADICTED = 0.25  # agreement at the widest tolerance
_SCALES = (1000, 5000, 4000, 10000, 6553.5, 2000, 256, 100, 1)  # values per metre, of common sensors and data sets
_PLAUSIBLE = (0.05, 100)  # metres, of a frame's median depth

# Photographs, set by hand.
# Radians by which two rays may miss each other: about one and four pixels at the size at which features are found.
_RAY_TOLERANCES = np.array([0.003, 0.01])
_PLENTY, _MOSTLY = 150, 0.5  # with fewer matches, poses that fit this fraction may be beaten by chance
_FEW_MATCHES_FIT = 0.1  # agreement, below which there is a warning
_TINY_FLIGHT = 0.005  # extent over altitude, which only degrees give


class Mistake(NamedTuple):
    """Setting one `part` of the interpretation to a `value` would fix it, and `option` is how the user does that."""

    part: str
    value: Any
    cause: str
    option: str


def mistakes_in_poses(poses: WrittenPoses, *, with_units: bool = False) -> Iterator[Mistake]:
    parts = ["direction", "axes", "rotation"] + ["unit"] * with_units
    if poses.orientations.shape[1:] == (4,):
        parts.append("quaternion")
    if poses.orientations.shape[1:] == (3,):
        parts += ["angles", "positions"]
    could_be_degrees = {
        "lonlat": np.abs(poses.places[:, :2]) <= [360, 90],
        "latlon": np.abs(poses.places[:, :2]) <= [90, 360],
    }
    for part in parts:
        for word in WORDS[part]:
            if word != getattr(poses.convention, part) and np.all(could_be_degrees.get(word, True)):
                yield Mistake(
                    part,
                    word,
                    _CAUSES.get(word, f"the positions' unit is {word}"),
                    option("pose_convention", word, flag="--poses"),
                )


def mistake_in_size(lens: Pinhole, shape: tuple[int, ...]) -> Iterator[Mistake]:
    """Suggest another image size, if the principal point is far from this image's centre."""
    columns, rows = 2 * lens.matrix[:2, 2] + 1
    across, down = shape[1] / columns, shape[0] / rows
    if min(abs(across - 1), abs(down - 1)) > _OFF_CENTRE and min(across, down) > 0:
        size = f"{round(columns)}x{round(rows)}"
        cause = f"the intrinsics are for another image size, about {size}"
        yield Mistake("resized", (across, down), cause, option("calibrated_for", size))


def read_with(poses: WrittenPoses, changes: Changes) -> WrittenPoses:
    return poses.read_as(**{part: word for part, word in changes.items() if part in WORDS})


def find_mistakes(agreement: Callable[[Changes], float], mistakes: Sequence[Mistake]) -> list[Mistake]:
    """Return the fewest mistakes that make the data agree much better, or none."""
    best: tuple[Mistake, ...] = ()
    score = agreement({})
    for count in range(1, _MAX_AT_ONCE + 1):
        if score > 1 - _BETTER or (score >= _FITS and count > len(best) + 1):
            break
        sets = [each for each in combinations(mistakes, count) if len({one.part for one in each}) == count]
        scores = [round(agreement({one.part: one.value for one in each}), 2) for each in sets]
        if sets and max(scores) > max(score + _BETTER, _FITS):
            best, score = sets[int(np.argmax(scores))], max(scores)
    return list(best)


def object_to(problem: str, found: Sequence[Mistake], stated: Stated) -> None:
    """Refuse a file, and say what to pass. Poses that a program made may be meant, and only get a warning."""
    causes = ", and ".join(each.cause for each in found)
    problem += f" They agree if {causes}." if found else " No usual mistake explains that."
    if stated is None:
        warn(f"{problem} A Pinhole's pose is camera-to-world, with OpenCV's axes. Correct them, or pass `check=False`.")
        return
    if not found:
        raise InputError(
            f"{problem} Check the poses, intrinsics and {option('scale')}, or pass {option('check', False)}."
        )
    words = {**stated, **{each.part: each.value for each in found if each.part in WORDS}}
    options = [each.option for each in found if each.part not in WORDS]
    options += [option("pose_convention", ",".join(words.values()), flag="--poses")] * (len(options) < len(found))
    raise InputError(f"{problem} Pass {' '.join(options)}, or {option('check', False)} to keep them as they are.")


def poses_of(cameras: Sequence[Pinhole]) -> WrittenPoses:
    poses = np.array([camera.pose for camera in cameras])
    return WrittenPoses(poses[:, :3, 3], poses[:, :3, :3])


def some_neighbours(count: int, groups: int) -> list[int]:
    """Choose groups of three among this many frames.

    In a video they are some way apart, so that the camera has moved.
    """
    if count <= 3 * groups:
        return list(range(count))
    gap = min(max(count // _FRAMES_PER_GAP, 1), _MAX_GAP)
    starts = np.linspace(0, count - 1 - 2 * gap, groups + 2)[1:-1].astype(int)
    return sorted({int(start + k * gap) for start in starts for k in range(3)})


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
    if judged[-1] > _MIN_JUDGED and (fraction := agreeing[-1] / judged[-1]) < _CONTRADICTED:
        object_to(
            f"{source}: its frames contradict each other, as only {fraction:.0%} of their depths agree.", [], stated
        )


class _Trial:
    """A few depth frames, which can be compared under any interpretation of their poses."""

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
        """Give the mistakes to try. The poses' unit cannot be told from the depths', so only plausible ranges are."""
        typical = float(np.median(np.concatenate(self._values)))
        plausible = [each for each in (*_SCALES, self._scale) if _PLAUSIBLE[0] < typical / each < _PLAUSIBLE[1]]
        yield from mistakes_in_poses(self._poses, with_units=self._scale in plausible)
        for scale in (each for each in plausible if each != self._scale):
            yield Mistake("scale", scale, f"the depths' scale is {scale:g} values per metre", option("scale", scale))
        yield Mistake(
            "along_rays", True, "depths are distances along each ray, not the optical axis", option("along_rays", True)
        )
        yield from mistake_in_size(self._lenses[0], self._frames[0].shape)

    def agreement(self, changes: Changes) -> float:
        """Return the agreement under some changes.

        Frames of a flat floor also agree if the camera never moved. A smaller unit must not gain from that.
        """
        fraction = self._fraction_agreeing(changes)
        unit = conversion(changes.get("unit"), self._poses.convention.unit)
        if unit * changes.get("scale", self._scale) < self._scale and fraction:
            return fraction * (self._fraction_agreeing({**changes, "still": True}) < fraction / 2)
        return fraction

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
        return np.sum(np.abs(gap) < _DEPTH_TOLERANCES, axis=0), np.sum(gap < _DEPTH_TOLERANCES, axis=0)

    def _fraction_agreeing(self, changes: Changes) -> float:
        agreeing, judged = self.counts(changes)
        return float(np.mean(agreeing / (judged + _MIN_POINTS)))


def check_photographs(
    source: Path | str,
    images: Sequence[ArrayLike],
    lenses: Sequence[Pinhole],
    poses: WrittenPoses,
    stated: Stated,
) -> None:
    """Object to poses that a usual mistake explains. Features can mislead, so other disagreement is a warning."""
    if stated is not None and "positions" not in stated:
        _refuse_degrees(source, poses)
    chosen = some_neighbours(len(images), groups=2)
    lenses, poses, matches = [lenses[k] for k in chosen], poses.taken(chosen), {}
    with stage("checking the poses"):
        features = in_parallel(lambda index: find_keypoints(images[index]), chosen)
        for (first, own), (second, other) in combinations(enumerate(features), 2):
            if shared := match_keypoints(own, other):
                matches[first, second] = shared
    if not matches:
        return

    def agreement(changes: Changes) -> float:
        matrices = read_with(poses, changes).matrices()
        used = [lens.scaled(*changes["resized"]) if "resized" in changes else lens for lens in lenses]
        meeting = []
        for pair, pixels in matches.items():
            rays = [used[k].rays(*each.T) @ matrices[k, :3, :3].T for k, each in zip(pair, pixels, strict=True)]
            meeting.append(_meet(rays[0], rays[1], matrices[pair[1], :3, 3] - matrices[pair[0], :3, 3]))
        return float(np.concatenate(meeting).mean())

    mistakes = [*mistakes_in_poses(poses), *mistake_in_size(lenses[0], features[0].shape)]
    fraction, count = agreement({}), sum(len(pixels) for pixels, _ in matches.values())
    if (count >= _PLENTY or fraction < _MOSTLY) and (found := find_mistakes(agreement, mistakes)):
        object_to(f"{source}: the photographs contradict these poses.", found, stated)
    elif fraction < _FEW_MATCHES_FIT:
        warn(f"{source}: only {fraction:.0%} of the features that photographs share fit these poses and intrinsics.")


def _refuse_degrees(source: Path | str, poses: WrittenPoses) -> None:
    """Refuse longitudes and latitudes that were read as metres.

    On a level flight they only shrink the baselines, which the features cannot show.
    """
    places = poses.places
    extent, farthest = np.ptp(places[:, :2], axis=0).max(), np.abs(places[:, :2]).max(axis=0)
    is_tiny = 0 < extent < _TINY_FLIGHT * min(np.abs(places[:, 2]).min(), farthest.min() * 10, 100)
    if poses.orientations.shape[1:] == (3,) and not poses.are_in_degrees and is_tiny and farthest.max() <= 360:
        in_degrees, as_given = (option("pose_convention", word, flag="--poses") for word in ("lonlat", "xy"))
        raise InputError(
            f"{source}: its positions look like longitude and latitude, not metres. Pass {in_degrees} or latlon, "
            f"by their order, or {as_given} to keep them."
        )


def _meet(first: FloatArray, second: FloatArray, baseline: FloatArray) -> np.ndarray:
    """Tell, for each pair of rays and each tolerance, whether they intersect in front of both cameras."""
    first, second = (rays / np.linalg.norm(rays, axis=1, keepdims=True) for rays in (first, second))
    along = baseline / (np.linalg.norm(baseline) or 1)
    normals = np.cross(along, first), np.cross(along, second)
    sines = [np.linalg.norm(each, axis=1) + 1e-12 for each in normals]
    off_plane = np.linalg.norm(normals[0] / sines[0][:, None] - normals[1] / sines[1][:, None], axis=1) * np.minimum(
        *sines
    )
    diverging = np.arctan2(sines[0], first @ along) - np.arctan2(sines[1], second @ along)
    return np.maximum(off_plane, diverging)[:, None] < _RAY_TOLERANCES
