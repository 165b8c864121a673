"""Search the usual mistakes for those under which some data agree with one another."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from surfrec.exceptions import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.pose_conventions import WORDS, WrittenPoses

Changes = Mapping[str, Any]
Stated = Mapping[str, str] | None  # what --poses said of a file; None for poses that came as arrays
_MOST_AT_ONCE = 3
_FITS = 0.4  # the least agreement of a reading that is right, since real data are noisy
_BETTER = 0.15  # by which each mistake must raise the agreement
_OFF_CENTRE = 0.08  # of an image's size; a lens is mounted far better than that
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


class Mistake(NamedTuple):
    """Setting one `part` of the reading to a `value` would mend it, and `option` does that."""

    part: str
    value: Any
    cause: str
    option: str


def mistakes_in_poses(poses: WrittenPoses, *, with_units: bool = False) -> Iterator[Mistake]:
    parts = ["direction", "axes", "rotation"] + ["unit"] * with_units
    if poses.turns.shape[1:] == (4,):
        parts.append("quaternion")
    if poses.turns.shape[1:] == (3,):
        parts += ["angles", "positions"]
    could_be_degrees = {
        "lonlat": np.abs(poses.places[:, :2]) <= [360, 90],
        "latlon": np.abs(poses.places[:, :2]) <= [90, 360],
    }
    for part in parts:
        for word in WORDS[part]:
            if word != getattr(poses.convention, part) and np.all(could_be_degrees.get(word, True)):
                yield Mistake(part, word, _CAUSES.get(word, f"the positions' unit is {word}"), f"--poses {word}")


def mistake_in_size(lens: Pinhole, shape: tuple[int, ...]) -> Iterator[Mistake]:
    """A lens's centre is near that of the image for which it was calibrated."""
    columns, rows = 2 * lens.matrix[:2, 2] + 1
    across, down = shape[1] / columns, shape[0] / rows
    if min(abs(across - 1), abs(down - 1)) > _OFF_CENTRE and min(across, down) > 0:
        size = f"{round(columns)}x{round(rows)}"
        cause = f"the intrinsics are for another image size, about {size}"
        yield Mistake("resized", (across, down), cause, f"--calibrated-for {size}")


def read_with(poses: WrittenPoses, changes: Changes) -> WrittenPoses:
    return poses.read_as(**{part: word for part, word in changes.items() if part in WORDS})


def find_mistakes(agreement: Callable[[Changes], float], mistakes: Sequence[Mistake]) -> list[Mistake]:
    """Return the fewest that make the data agree much better, or none. `agreement` is a share from 0 to 1."""
    best: tuple[Mistake, ...] = ()
    score = agreement({})
    for count in range(1, _MOST_AT_ONCE + 1):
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
        warn(f"{problem} A Pinhole's pose is camera-to-world, with OpenCV's axes. Correct them, or pass check=False.")
        return
    if not found:
        raise InputError(f"{problem} Check the poses, intrinsics and --scale, or pass --no-check.")
    words = {**stated, **{each.part: each.value for each in found if each.part in WORDS}}
    options = [each.option for each in found if each.part not in WORDS]
    options += [f"--poses {','.join(words.values())}"] * (len(options) < len(found))
    raise InputError(f"{problem} Pass {' '.join(options)}, or --no-check to keep them as they are.")


def poses_of(cameras: Sequence[Pinhole]) -> WrittenPoses:
    poses = np.array([camera.pose for camera in cameras])
    return WrittenPoses(poses[:, :3, 3], poses[:, :3, :3])


def some_neighbours(count: int, groups: int) -> list[int]:
    """Choose groups of three among so many frames. In a video they are some way apart, so that the camera has moved."""
    if count <= 3 * groups:
        return list(range(count))
    gap = min(max(count // 20, 1), 10)
    starts = np.linspace(0, count - 1 - 2 * gap, groups + 2)[1:-1].astype(int)
    return sorted({int(start + k * gap) for start in starts for k in range(3)})
