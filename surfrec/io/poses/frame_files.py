"""Sort the files of a depth camera's folder into frames, and find each frame's pose."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from surfrec.exceptions import InputError, warn
from surfrec.geometry.pose_conventions import WrittenPoses
from surfrec.io.images.pixels import IMAGE_SUFFIXES
from surfrec.io.poses.pose_lists import PoseList, read_pose

Key = tuple[str, ...]  # the numbers in a name that tell its frame, after any words that tell its camera
_KINDS = {"confidence": r"conf(idences?)?|masks?", "colour": r"colou?rs?|rgb", "depth": r"depths?"}
_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_YEAR_2001, _YEAR_5000 = 1e9, 1e11  # in seconds since 1970
_NO_STEP_IN_SECONDS = 1000.0  # between two poses, nor in frames
_SAME_TIME = 0.02  # seconds
_LONGEST_GAP = 0.2  # seconds between two poses of a trajectory, across which one is interpolated


def images_by_kind(
    folder: Path, files: Iterable[Path], poses: Iterable[Path]
) -> tuple[dict[str, dict[Key, Path]], set[str]]:
    """Sort images by the words in their names or subfolders, and then by their frames.

    Also return the words that tell cameras apart, such as left and right. Frames and `poses` both vary in them.
    """
    images: dict[str, list[Path]] = {kind: [] for kind in (*_KINDS, "other")}
    for path in (path for path in files if path.suffix.lower() in (*IMAGE_SUFFIXES, ".npy")):
        words = (path.stem if path.parent == folder else f"{path.parent.name} {path.stem}").lower()
        kinds = (kind for kind, word in _KINDS.items() if re.search(rf"(?<![a-z])({word})(?![a-z])", words))
        images[next(kinds, "other")].append(path)
    frames = "depth" if images["depth"] else "other"
    cameras = _varying_words(images[frames]) & _varying_words(poses)
    return {kind: by_frame(paths, cameras, warns=kind == frames) for kind, paths in images.items()}, cameras


def _words(path: Path) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", f"{path.parent.name} {path.stem}".lower()))


def _varying_words(paths: Iterable[Path]) -> set[str]:
    words = [_words(path) for path in paths if _NUMBER.search(path.stem)] or [set()]
    return set.union(*words) - set.intersection(*words)


def by_frame(paths: Iterable[Path], cameras: set[str], *, warns: bool = False) -> dict[Key, Path]:
    """Within a series of names that differ only in numbers, a frame is told by the numbers that change."""
    series = defaultdict(list)
    for path in paths:
        series[path.with_name(_NUMBER.sub("#", path.stem) + path.suffix)].append(path)
    found: dict[Key, Path] = {}
    for pattern in sorted(series, key=lambda each: (each.suffix == ".npy", len(str(each)))):
        numbers = [_NUMBER.findall(path.stem) or [path.stem] for path in series[pattern]]
        columns = list(zip(*numbers, strict=True))
        changing = [each for each in columns if len(set(each)) > 1] or [
            max(columns[::-1], key=lambda each: len(each[0]))
        ]
        camera = sorted(cameras & _words(pattern))
        keys = [(*camera, *(number.lstrip("0") or "0" for number in key)) for key in zip(*changing, strict=True)]
        if warns and (twin := next((found[key] for key in keys if key in found), None)):
            warn(f"{series[pattern][0]} and its like are left out, as they repeat the frames of {twin} and its like.")
        found |= {key: path for key, path in zip(keys, series[pattern], strict=True) if key not in found}
    return found


def pose_files(files: Iterable[Path]) -> list[Path]:
    return [path for path in files if path.suffix.lower() == ".txt" and "intrinsic" not in str(path.parts[-2:]).lower()]


def poses_in_files(keys: list[Key], files: Iterable[Path], cameras: set[str]) -> tuple[list[Key], WrittenPoses | None]:
    """Return the frames that have a pose in a file of their own, and those poses."""
    listed = by_frame(pose_files(files), cameras)
    poses = {key: pose for key in keys if key in listed and (pose := read_pose(listed[key])) is not None}
    each = [WrittenPoses.of_matrices(pose[None], listed[key]) for key, pose in poses.items()]
    if not each:
        return [], None
    return list(poses), WrittenPoses(
        np.vstack([one.places for one in each]), np.vstack([one.orientations for one in each])
    )


def poses_in_list(
    keys: list[Key], listed: PoseList, path: Path, cameras: set[str]
) -> tuple[list[Key], WrittenPoses | None]:
    """A row goes with a frame by its name, by its time or number, or else by its place in the list."""
    numbers = [float(key[0]) if len(key) == 1 and _NUMBER.fullmatch(key[0]) else np.nan for key in keys]
    if listed.names is not None:
        row_of = {name: row for row, name in enumerate(map(Path, listed.names))}
        rows = {key: row_of[name] for key, name in by_frame(row_of, cameras).items()}
        return _taken(listed.poses, {key: rows[key] for key in keys if key in rows})
    if listed.stamps is not None:
        are_counted = all(number % 1 == 0 and number < 1e9 for number in numbers) and (listed.stamps % 1).any()
        by_time = _at_times(dict(zip(keys, numbers, strict=True)), listed.poses, listed.stamps)
        if listed.length != len(keys) or (by_time[0] and not are_counted and (len(by_time[0]) > len(keys) / 2)):
            return by_time
    places = range(len(keys)) if listed.length == len(keys) else numbers
    if not all(0 <= place < listed.length and place % 1 == 0 for place in places):
        raise InputError(f"{path}: it holds {listed.length} poses, for {len(keys)} frames. Give one for each.")
    rows_at = {place: row for row, place in enumerate(listed.rows)}
    return _taken(listed.poses, {key: rows_at[int(at)] for key, at in zip(keys, places, strict=True) if at in rows_at})


def _taken(poses: WrittenPoses, rows: dict[Key, int]) -> tuple[list[Key], WrittenPoses | None]:
    return list(rows), poses.taken(list(rows.values())) if rows else None


def _in_seconds(stamps: np.ndarray) -> np.ndarray:
    """Times in order may be in milli-, micro- or nanoseconds, since 1970 or since the device started."""
    thousands = np.ceil(np.log10(max(stamps[-1] / _YEAR_5000, 1)) / 3)
    step = np.median(np.diff(stamps)) if len(stamps) > 1 else 0
    if not _YEAR_2001 < stamps[-1] / 1000**thousands < 3 * _YEAR_2001 and step > _NO_STEP_IN_SECONDS:
        thousands = np.ceil(np.log10(step) / 3)  # no date, so the poses are taken to come more than once a second
    return stamps / 1000**thousands


def _at_times(
    times: dict[Key, float], poses: WrittenPoses, stamps: np.ndarray
) -> tuple[list[Key], WrittenPoses | None]:
    """Interpolate between the poses around each time. Matrices are taken from the nearest."""
    order = np.argsort(stamps)
    stamps, poses, found = _in_seconds(stamps[order]), poses.taken(order.tolist()), {}
    middle = np.median(list(times.values()))  # of the frames' names, which have a unit of their own
    per_second = min((1000.0**power for power in range(4)), key=lambda each: abs(middle / each - np.median(stamps)))
    for key, named in times.items():
        time = named / per_second
        after = min(int(np.searchsorted(stamps, time)), len(stamps) - 1)
        before = max(after - 1, 0)
        gap, miss = stamps[after] - stamps[before], np.abs(stamps[[before, after]] - time).min()
        is_between = stamps[before] <= time <= stamps[after] and gap < _LONGEST_GAP and poses.orientations.ndim == 2
        if miss < _SAME_TIME or is_between:
            fraction = float(np.clip((time - stamps[before]) / (gap or 1), 0, 1))
            fraction = fraction if poses.orientations.shape[1:] == (4,) else round(fraction)
            sign = (
                -1
                if poses.orientations.shape[1:] == (4,) and poses.orientations[before] @ poses.orientations[after] < 0
                else 1
            )
            place = (1 - fraction) * poses.places[before] + fraction * poses.places[after]
            found[key] = (
                place,
                (1 - fraction) * poses.orientations[before] + fraction * sign * poses.orientations[after],
            )
    if not found:
        return [], None
    places, orientations = map(np.array, zip(*found.values(), strict=True))
    return list(found), replace(poses, places=places, orientations=orientations)
