"""A folder of depth frames, with a 4×4 pose file for each or one TUM trajectory."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras import Depth
from surfrec.cameras._depth import USUAL_NOISE
from surfrec.errors import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import AnyPath, Select, about, as_path, files_in, find_in, optional_path, selected
from surfrec.io.images.intrinsics import read_intrinsics
from surfrec.io.images.pixels import IMAGE_SUFFIXES, LazyImages, stored_shape
from surfrec.io.poses.colmap import pose_from_quaternion
from surfrec.io.text import read_matrix, read_table

_KINDS = {"confidence": r"conf(idence)?", "colour": r"colou?r|rgb", "depth": r"depths?"}
_LONGEST_GAP = 0.2  # seconds between two poses of a trajectory, across which one is interpolated


def read_depth(
    folder: AnyPath,
    *,
    intrinsics: AnyPath | None = None,
    trajectory: AnyPath | None = None,
    scale: float | None = None,
    noise: float | None = None,
    bias: float = 0.004,
    upright: bool = False,
    select: Select | None = None,
) -> Depth:
    """Read posed frames of a depth camera, as `surfrec depth` does. They stay in their files until they are used.

    Parameters
    ----------
    folder : path
        16-bit frames with a 4×4 pose file for each, and any confidence and colour images.
    intrinsics : path, optional
        The 3×3 camera matrix. By default it is found in the folder.
    trajectory : path, optional
        Poses in TUM's format. By default one is looked for in the folder.
    scale : float, optional
        Stored values per metre: by default 1000, or 5000 with a trajectory.
    noise, bias, upright
        As for `cameras.Depth`.
    select : callable, optional
        Takes the list of the frames' paths, and returns those to use.

    Returns
    -------
    cameras.Depth

    Examples
    --------
    >>> read_depth("examples/room", select=lambda paths: paths[::2]).grid.unit
    'm'
    """
    folder = as_path(folder)
    files = [path for each in (folder, *sorted(p for p in folder.glob("*") if p.is_dir())) for path in files_in(each)]
    images = _images_by_kind(folder, files)
    frames = images["depth"] or images["other"]
    if not frames:
        raise InputError(f"{folder}: it holds no depth frames. They are 16-bit PNG or TIFF, here or in depth/.")
    lens = _lens(folder, optional_path(intrinsics), next(iter(frames.values())))
    trajectory = optional_path(trajectory) or find_in(folder, r"groundtruth\.txt", r".*traj.*\.txt")
    poses = _poses(folder, frames, files, trajectory)
    posed = [frames[key] for key in poses]
    chosen = set(selected(posed, select))
    keys = [key for key in poses if frames[key] in chosen]

    def beside_frames(kind: str) -> LazyImages | None:
        return LazyImages([images[kind][key] for key in keys]) if set(keys) <= set(images[kind]) else None

    usual_scale = 5000.0 if trajectory else 1000.0
    return Depth(
        LazyImages([frames[key] for key in keys]),
        [replace(lens, pose=poses[key]) for key in keys],
        scale=usual_scale if scale is None else scale,
        noise=USUAL_NOISE if noise is None else noise,
        bias=bias,
        confidence=beside_frames("confidence"),
        colours=beside_frames("colour"),
        upright=upright,
        names=[frames[key].name for key in keys],
        name=str(folder),
    )


def _images_by_kind(folder: Path, files: list[Path]) -> dict[str, dict[str, Path]]:
    """Sort images by the words in their names or subfolders, and then by their frames."""
    images: dict[str, dict[str, Path]] = {kind: {} for kind in (*_KINDS, "other")}
    for path in (path for path in files if path.suffix.lower() in IMAGE_SUFFIXES):
        words = (path.stem if path.parent == folder else f"{path.parent.name} {path.stem}").lower()
        kinds = (kind for kind, word in _KINDS.items() if re.search(rf"(?<![a-z])({word})(?![a-z])", words))
        images[next(kinds, "other")][_key(path)] = path
    return images


def _poses(folder: Path, frames: dict[str, Path], files: list[Path], trajectory: Path | None) -> dict[str, FloatArray]:
    """Return the pose of each frame that has one."""
    if trajectory:
        poses = _from_trajectory(trajectory, list(frames))
    else:
        listed = {_key(p): p for p in files if p.suffix.lower() == ".txt" and "intrinsic" not in p.name.lower()}
        poses = {key: pose for key in frames if key in listed and (pose := _read_pose(listed[key])) is not None}
    if not poses:
        raise InputError(
            f"{folder}: no frame has a pose. Add a 4×4 matrix for each, as frame-0.pose.txt, or give --trajectory."
        )
    if unposed := [path.name for key, path in frames.items() if key not in poses]:
        warn(f"{len(unposed)} frame(s) have no pose and are left out, such as {unposed[0]}.")
    return poses


def _key(path: Path) -> str:
    """A frame's number or time."""
    return (re.findall(r"[0-9]+(?:\.[0-9]+)?", path.stem) or [path.stem])[-1].lstrip("0") or "0"


def _lens(folder: Path, intrinsics: Path | None, frame: Path) -> Pinhole:
    path = intrinsics or find_in(folder, r".*intrinsic.*depth.*\.txt", r".*intrinsic.*\.txt", r"K\.txt")
    if path is None:
        raise InputError(
            f"{folder}: it has no camera-intrinsics.txt. Give the depth camera's 3×3 matrix with --intrinsics."
        )
    lens, (rows, columns) = read_intrinsics(path), stored_shape(frame)
    if np.abs(lens.matrix[:2, 2] / [columns, rows] - 0.5).max() > 0.2:
        raise InputError(
            f"{path}: its centre is far from that of {frame.name}, so it is for another size. "
            f"Scale it to {columns} × {rows}."
        )
    return lens


def _read_pose(path: Path) -> FloatArray | None:
    """None where the tracker was lost, which is written as infinities."""
    if re.search(rb"inf|nan", path.read_bytes().lower()):
        return None
    with about(path):
        return Pinhole(np.eye(3), np.vstack([read_matrix(path, (4, 4), (3, 4))[:3], [0, 0, 0, 1]])).pose


def _from_trajectory(path: Path, keys: list[str]) -> dict[str, FloatArray]:
    """Rows are time, tx, ty, tz, qx, qy, qz and qw. Frames are named by their time."""
    rows = read_table(path, 8).numbers(list(range(8)))
    rows = rows[np.isfinite(rows).all(axis=1) & rows[:, 4:].any(axis=1)]
    rows, poses = rows[np.argsort(rows[:, 0])], {}
    for key in (key for key in keys if re.fullmatch(r"[0-9.]+", key) and len(rows)):
        after = min(int(np.searchsorted(rows[:, 0], float(key))), len(rows) - 1)
        first, second = rows[max(after - 1, 0)], rows[after].copy()
        gap, miss = second[0] - first[0], min(abs(float(key) - first[0]), abs(float(key) - second[0]))
        if miss < 0.02 or (first[0] <= float(key) <= second[0] and gap < _LONGEST_GAP):
            second[4:] *= np.sign(first[4:] @ second[4:]) or 1
            row = first + np.clip((float(key) - first[0]) / (gap or 1), 0, 1) * (second - first)
            poses[key] = pose_from_quaternion(row[7], *row[4:7])
            poses[key][:3, 3] = row[1:4]
    return poses
