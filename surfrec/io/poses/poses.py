"""Photographs with their poses: from COLMAP, OpenSfM or a table of omega, phi and kappa."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, size_text
from surfrec.errors import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import about, find_in, match_name
from surfrec.io.images.intrinsics import read_intrinsics
from surfrec.io.images.pixels import LazyImages, orientation, stored_shape
from surfrec.io.maps.points import crs_beside
from surfrec.io.poses.colmap import Shot, is_model, read_model
from surfrec.io.poses.geodesy import local_to_map
from surfrec.io.text import read_table, read_text


class Poses(NamedTuple):
    shots: list[Shot]
    crs: str | None = None
    upright: bool = False  # z is up
    points: FloatArray | None = None

    def moved(self, similarity: FloatArray, crs: str) -> "Poses":
        """Onto a map, by a 4×4 transform that may scale."""
        shots = []
        for shot in self.shots:
            pose = similarity @ shot.camera.pose
            pose[:3, :3] /= np.cbrt(np.linalg.det(pose[:3, :3]))
            shots.append(shot._replace(camera=replace(shot.camera, pose=pose)))
        points = None if self.points is None else self.points @ similarity[:3, :3].T + similarity[:3, 3]
        return Poses(shots, crs, True, points)


def find_poses(folder: Path) -> Path | None:
    """A model in the usual places, within the photographs' folder or beside it."""
    for base in (folder, folder.resolve().parent):
        for name in ("sparse/0", "sparse", "opensfm/reconstruction.json", "reconstruction.json"):
            if is_model(base / name) or (base / name).is_file():
                return base / name
    return folder if is_model(folder) else None


def read_poses(path: Path, intrinsics: Path | None) -> Poses:
    if path.is_dir() or (path.stem in ("cameras", "images", "points3D") and is_model(path.parent)):
        folder = path if path.is_dir() else path.parent
        found = next(
            (each for each in (folder, folder / "0", folder / "sparse" / "0", folder / "colmap") if is_model(each)),
            None,
        )
        if found is None:
            raise InputError(f"{path}: it holds no COLMAP model (cameras.txt or cameras.bin). Name the model's folder.")
        shots, points = read_model(found)
        crs = read_text(prj).strip() if (prj := find_in(found, r".*\.prj")) else None
        return Poses(shots, crs, bool(crs), points)
    with about(path):
        return _read_opensfm(path) if path.suffix.lower() == ".json" else _read_angles(path, intrinsics)


def pair_with_images(poses: Poses, paths: Sequence[Path], source: Path) -> tuple[LazyImages, list[Pinhole]]:
    """The images that have a pose, each with a camera for its own size and orientation."""
    found = {path: shot for shot in poses.shots if (path := match_name(shot.name, paths))}
    if len(found) < 2:
        example = f", such as {poses.shots[0].name}" if poses.shots else ""
        raise InputError(
            f"{source}: {len(found)} of its images{example} are in {paths[0].parent}. Two or more are needed."
        )
    if unposed := [path.name for path in paths if path not in found]:
        warn(f"left out, as {source.name} has no pose for them: {_some(unposed)}.")
    if absent := [shot.name for shot in poses.shots if not match_name(shot.name, paths)]:
        warn(f"{source.name} has poses for images that are not in {paths[0].parent}: {_some(absent)}.")
    posed = [path for path in paths if path in found]
    cameras, upright = zip(*(_fitted(path, found[path]) for path in posed), strict=True)
    return LazyImages(posed, upright), list(cameras)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def _fitted(path: Path, shot: Shot) -> tuple[Pinhole, bool]:
    """Most tools pose an image as it is stored. It is turned by its EXIF only if its shape demands that."""
    stored, matrix = stored_shape(path), shot.camera.matrix
    wanted = np.array(shot.shape or 2 * matrix[1::-1, 2] + 1)
    for shape, upright in [(stored, False)] + [(stored[::-1], True)] * (orientation(path) > 4):
        down, across = shape / wanted
        if shot.shape is None and max(abs(down - 1), abs(across - 1)) < 0.2:
            return shot.camera, upright
        if shot.shape and abs(down - across) * max(wanted) <= 2 * max(across, 1):
            if shape != shot.shape:
                warn(
                    f"the images are {size_text(shape)}, not the {size_text(shot.shape)} of their calibration, "
                    "which was scaled."
                )
            return shot.camera.scaled(across, down), upright
    raise InputError(
        f"{path}: it is {size_text(stored)}, but its calibration suits {size_text(tuple(wanted.round().astype(int)))}. "
        "It was cropped, turned or resized since. Use the original, or calibrate again."
    )


def _read_angles(path: Path, intrinsics: Path | None) -> Poses:
    from scipy.spatial.transform import Rotation

    table = read_table(path, 6)
    if intrinsics is None:
        raise InputError(f"{path}: a table of poses needs the camera's 3×3 matrix. Give --intrinsics.")
    words = [
        ("x", "easting", "east", "x0"),
        ("y", "northing", "north", "y0"),
        ("z", "altitude", "height", "elevation", "z0"),
    ]
    named = [table.find(*each) for each in (*words, ("omega", "o"), ("phi", "p"), ("kappa", "k"))]
    label = table.find("filename", "file", "name", "image", "label", "photo", "photoid", "imagename")
    label = label if label is not None else [*table.numeric, False].index(False) % len(table.numeric)
    if table.names and None in named:
        raise InputError(f"{path}: its columns are {table.names}. It needs filename, x, y, z, omega, phi and kappa.")
    columns = [
        k for k in (named if table.names else np.flatnonzero(table.numeric).tolist()) if k is not None and k != label
    ]
    if len(columns) < 6:
        raise InputError(f"{path}: each row needs a file's name, and x, y, z, omega, phi and kappa.")
    lens, shots = read_intrinsics(intrinsics), []
    for name, row in zip(table.texts(label), table.numbers(columns[:6]), strict=True):
        if np.isfinite(row).all():
            pose = np.eye(4)  # such a camera looks along −z, with y up
            pose[:3, :3], pose[:3, 3] = (
                Rotation.from_euler("XYZ", row[3:], degrees=True).as_matrix() * [1, -1, -1],
                row[:3],
            )
            shots.append(Shot(name, replace(lens, pose=pose), None))
    return Poses(shots, crs_beside(path), True)


def _read_opensfm(path: Path) -> Poses:
    # OpenDroneMap moves reconstruction.json into shifted map coordinates, and keeps the original beside it.
    original = path.with_name(f"{path.stem}.topocentric.json")
    try:
        model = max(
            json.loads(read_text(original if original.is_file() else path)), key=lambda each: len(each["shots"])
        )
        shots = [_opensfm_shot(name, shot, model["cameras"][shot["camera"]]) for name, shot in model["shots"].items()]
        points = np.array([point["coordinates"] for point in model.get("points", {}).values()], float)
        place = [float(model.get("reference_lla", {}).get(key, 0)) for key in ("longitude", "latitude", "altitude")]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}: it is not an OpenSfM reconstruction ({error!r}). Name reconstruction.json."
        ) from None
    poses = Poses(shots, points=points if len(points) else None)
    return poses.moved(*local_to_map(*place)) if any(place[:2]) else poses


def _opensfm_shot(name: str, shot: dict[str, Any], lens: dict[str, Any]) -> Shot:
    from scipy.spatial.transform import Rotation

    kind = lens.get("projection_type", "perspective")
    if kind not in ("perspective", "brown", "radial", "simple_radial"):
        raise InputError(
            f"the lens model {kind} is not supported. Use the undistorted images and their reconstruction."
        )
    width, height = lens["width"], lens["height"]
    fx, fy = (max(width, height) * lens.get(key, lens.get("focal")) for key in ("focal_x", "focal_y"))
    cx, cy = ((size - 1) / 2 + max(width, height) * lens.get(key, 0) for size, key in ((width, "c_x"), (height, "c_y")))
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(shot["rotation"]).as_matrix().T
    pose[:3, 3] = -pose[:3, :3] @ shot["translation"]
    distortion = tuple(lens.get(key, 0) for key in ("k1", "k2", "p1", "p2", "k3"))
    return Shot(name, Pinhole(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), pose, distortion), (height, width))
