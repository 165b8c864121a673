"""Find and read the poses of photographs, in any format."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from surfrec.exceptions import InputError, option
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import about, find_in
from surfrec.io.poses.colmap import is_model, read_model
from surfrec.io.poses.nerf import read_transforms
from surfrec.io.poses.opensfm import read_reconstruction
from surfrec.io.poses.pose_lists import read_pose_list
from surfrec.io.poses.shots import Poses, Shot, geocentric_to_map
from surfrec.io.text import read_json, read_text

_USUAL = ("sparse/0", "sparse", "opensfm/reconstruction.json", "reconstruction.json", "colmap/sparse/0")
TRANSFORMS = (r"transforms\.json", r"transforms_train\.json")


def find_poses(folder: Path) -> Path | None:
    """Look in the usual places, within the photographs' folder or beside it."""
    if folder.is_file():  # a video
        return None
    for base in (folder, folder.resolve().parent):
        for name in _USUAL:
            if is_model(base / name) or (base / name).is_file():
                return base / name
        if transforms := find_in(base, *TRANSFORMS):
            return transforms
    return folder if is_model(folder) else None


def read_poses(
    path: Path, lens: Pinhole | None = None, stated: Mapping[str, str] | None = None, in_order: Sequence[str] = ()
) -> Poses:
    """`stated` changes the file's convention. Poses without names go with the names `in_order`."""
    with about(path):
        poses = _as_its_format_says(path, lens, in_order)
        if stated:
            if poses.written is None:
                raise InputError(
                    f"{option('pose_convention', flag='--poses')} does not apply to a model of {poses.kind}. "
                    "Leave it out."
                )
            poses = Poses.of(poses.shots, poses.written.read_as(**stated), poses.kind)._replace(left_out=poses.left_out)
        if poses.crs and poses.shots and MapFrame.of(poses.crs).is_geocentric:  # whose z is not up
            return poses.moved(
                *geocentric_to_map(poses.crs, np.mean([shot.camera.centre for shot in poses.shots], axis=0))
            )
    return poses


def read_json_poses(path: Path) -> Poses:
    data = read_json(path, "an OpenSfM reconstruction or NeRF transforms")
    try:
        return read_transforms(path, data) if isinstance(data, dict) else read_reconstruction(path, data)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}: it is neither OpenSfM's reconstruction.json nor NeRF's transforms.json ({error!r})."
        ) from None


def _as_its_format_says(path: Path, lens: Pinhole | None, in_order: Sequence[str]) -> Poses:
    if path.is_dir() or (path.stem in ("cameras", "images", "points3D") and _is_colmaps(path)):
        folder = path if path.is_dir() else path.parent
        for each in (folder, folder / "0", folder / "sparse" / "0", folder / "colmap"):
            if is_model(each):
                return read_model(each)
        raise InputError(f"{path}: it holds no COLMAP model (cameras.txt or cameras.bin). Name the model's folder.")
    if path.suffix.lower() == ".json" or read_text(path, only_start=True).lstrip().startswith(("{", "[{")):
        return read_json_poses(path)

    listed = read_pose_list(path)
    if lens is None:
        raise InputError(f"{path}: a table of poses needs the camera's 3×3 matrix. Give {option('intrinsics')}.")
    if listed.names is None and listed.length != len(in_order):
        raise InputError(f"{path}: it has {listed.length} poses without names, for {len(in_order)} images. Name each.")
    names = listed.names or [in_order[row] for row in listed.rows]
    poses = Poses.of([Shot(name, lens, None) for name in names], listed.poses, "list of poses")
    return poses._replace(left_out={"rows without a whole pose": listed.length - len(names)})


def _is_colmaps(path: Path) -> bool:
    """A table of poses may be called cameras.txt too."""
    return is_model(path.parent) and any((path.parent / f"images.{kind}").is_file() for kind in ("bin", "txt"))
