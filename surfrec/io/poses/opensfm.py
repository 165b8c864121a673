"""OpenSfM's `reconstruction.json`, also as OpenDroneMap leaves it."""

from pathlib import Path
from typing import Any

import numpy as np

from surfrec.cameras.adjustment.image_block import moved_points
from surfrec.exceptions import InputError
from surfrec.geometry.crs import WGS84, transformed
from surfrec.geometry.lenses import Lens
from surfrec.io.poses.shots import Poses, Shot, crs_in_words, local_to_map
from surfrec.io.text import numbers_in, read_json, read_lines


def read_reconstruction(path: Path, models: list[dict[str, Any]]) -> Poses:
    """OpenDroneMap moves its models into map coordinates minus an offset, and keeps the original of the first."""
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
    if not any(origin[:2]):
        return poses
    similarity, crs = local_to_map(origin, middle)
    offset = None if original.is_file() else _offset_of_a_moved_model(model, shots, origin, similarity, crs)
    return poses.moved(similarity if offset is None else offset, crs)


def _offset_of_a_moved_model(
    model: dict[str, Any], shots: list[Shot], origin: list[float], from_local: np.ndarray, crs: str
) -> np.ndarray | None:
    """Recognise one of OpenDroneMap's moved models without its original.

    Its origin is at whole metres of the map. Its GPS positions were not moved, so they are turned against its poses
    by the angle between true north and the map's.
    """
    corner = np.ravel(transformed(WGS84, crs, np.array(origin[:1]), np.array(origin[1:2])))
    with_gnss = [
        (shot.camera.centre, each.get("gps_position"))
        for shot, each in zip(shots, model["shots"].values(), strict=True)
    ]
    if np.abs(corner - corner.round()).max() > 1e-3 or not (with_gnss := [each for each in with_gnss if each[1]]):
        return None
    shift, (centres, positions) = np.eye(4), np.array(with_gnss, float).transpose(1, 0, 2)
    shift[:3, 3] = [*corner.round(), origin[2]]
    if_local, if_moved = (
        moved_points(centres, each) - moved_points(positions, from_local) for each in (from_local, shift)
    )
    return shift if np.sum(if_moved[:, :2] ** 2) < np.sum(if_local[:, :2] ** 2) else None


def _offset_to_map(path: Path) -> tuple[np.ndarray, str]:
    """Its first line is the CRS, as in `WGS84 UTM 32N`, and its second the offset."""
    if not path.is_file():
        raise InputError(f"its positions are offset by what {path} says, which is missing. Restore that.")
    crs, offset, *_ = read_lines(path)
    shift = np.eye(4)
    shift[:2, 3] = (numbers_in(offset) or [])[:2]
    return shift, crs_in_words(crs)


def _shot(name: str, shot: dict[str, Any], lens: dict[str, Any]) -> Shot:
    from scipy.spatial.transform import Rotation

    width, height = lens["width"], lens["height"]
    fx, fy = (max(width, height) * lens.get(key, lens.get("focal", 1)) for key in ("focal_x", "focal_y"))
    cx, cy = ((size - 1) / 2 + max(width, height) * lens.get(key, 0) for size, key in ((width, "c_x"), (height, "c_y")))
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(shot["rotation"]).as_matrix().T
    pose[:3, 3] = -pose[:3, :3] @ shot["translation"]
    return Shot.through(name, np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), _lens(lens), (height, width)).at(pose)


def _lens(entries: dict[str, Any]) -> Lens:
    kind, radial = entries.get("projection_type", "perspective"), [entries.get(f"k{k}", 0) for k in range(1, 7)]
    tangential, prism = [entries.get(key, 0) for key in ("p1", "p2")], [entries.get(f"s{k}", 0) for k in range(4)]
    if kind in ("perspective", "brown", "radial", "simple_radial"):
        return Lens(radial=radial, tangential=tangential)
    if kind in ("fisheye", "fisheye_opencv", "fisheye62", "fisheye624"):
        return Lens("equidistant", radial=radial, tangential=tangential, prism=prism)
    if kind == "dual":
        return Lens("dual", (float(entries["transition"]),), radial)
    raise InputError(f"the lens model {kind} is not supported. Use the undistorted images and their reconstruction.")
