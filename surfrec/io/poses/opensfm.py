"""OpenSfM's `reconstruction.json`, also as OpenDroneMap leaves it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.errors import InputError
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.poses.geodesy import local_to_map
from surfrec.io.poses.poses import Poses, Shot
from surfrec.io.text import numbers_in, read_json, read_lines


def read_reconstruction(path: Path, models: list[dict[str, Any]]) -> Poses:
    """OpenDroneMap moves its models into map coordinates less an offset, and keeps the original of the first."""
    if (original := path.with_name(f"{path.stem}.topocentric.json")).is_file():
        models = read_json(original, "an OpenSfM reconstruction")
    model = max(models, key=lambda each: len(each["shots"]))
    shots = [_shot(name, shot, model["cameras"][shot["camera"]]) for name, shot in model["shots"].items()]
    points = np.array([point["coordinates"] for point in model.get("points", {}).values()], float)
    others = sum(len(each["shots"]) for each in models) - len(shots)
    poses = Poses(shots, "OpenSfM", points=points if len(points) else None, left_out={"in smaller models": others})

    above = path.absolute().parent.parent
    if not original.is_file() and (above / original.name).is_file():
        return poses.moved(*_offset_to_map(above.parent / "odm_georeferencing" / "coords.txt"))
    origin = [float(model.get("reference_lla", {}).get(key, 0)) for key in ("longitude", "latitude", "altitude")]
    middle = np.median(points if len(points) else [shot.camera.centre for shot in shots], axis=0)
    return poses.moved(*local_to_map(origin, middle)) if any(origin[:2]) else poses


def _offset_to_map(path: Path) -> tuple[np.ndarray, str]:
    """Its first line is the CRS, as in `WGS84 UTM 32N`, and its second the offset."""
    if not path.is_file():
        raise InputError(f"its positions are offset by what {path} says, which is missing. Restore that.")
    crs, offset, *_ = read_lines(path)
    if zone := re.fullmatch(r"WGS84 UTM (\d+) ?([NS])", crs, re.I):
        crs = f"EPSG:{(32600 if zone[2].upper() == 'N' else 32700) + int(zone[1])}"
    shift = np.eye(4)
    shift[:2, 3] = (numbers_in(offset) or [])[:2]
    return shift, crs


def _shot(name: str, shot: dict[str, Any], lens: dict[str, Any]) -> Shot:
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
