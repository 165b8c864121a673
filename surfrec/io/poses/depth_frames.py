"""A folder of depth frames, with a pose file for each, a list of poses, or NeRF's transforms."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec.cameras import Depth
from surfrec.cameras.adjustment.pose_checks import check_depth_frames, mistake_in_size
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.pose_conventions import WrittenPoses, stated_parts
from surfrec.io.calibration.intrinsics import read_intrinsics, size_of
from surfrec.io.files import AnyPath, Select, about, as_path, files_in, find_in, optional_path, selected
from surfrec.io.images.pixels import read_image, resized, stored_shape
from surfrec.io.poses.frame_files import images_by_kind, pose_files, poses_in_files, poses_in_list
from surfrec.io.poses.nerf import DEPTH_KEYS
from surfrec.io.poses.pose_files import TRANSFORMS, read_json_poses
from surfrec.io.poses.pose_lists import read_pose_list
from surfrec.io.read_notes import tell, with_accounts
from surfrec.io.text import read_json

_TRAJECTORIES = (r"groundtruth\.txt", r".*traj.*\.txt")
_LISTS = (r".*traj.*\.(log|csv)", r"(camera_?)?poses?\.(txt|log|csv)", r"odometry\.csv")  # which yield to pose files
_INTRINSICS = (
    r".*intrinsic.*depth.*\.(txt|json)",
    r".*intrinsic.*\.(txt|json)",
    r"(cam_)?K\.txt",
    r"camera_matrix\.csv",
)
_FARTHEST = 100  # metres; floats that are mostly larger are millimetres


class _Frame(NamedTuple):
    depth: Path
    lens: Pinhole
    confidence: Path | None = None
    colour: Path | None = None


class _Sequence(NamedTuple):
    """The frames that have a pose. `scale` is what their format implies, if anything."""

    frames: list[_Frame]
    poses: WrittenPoses
    source: str
    unposed: list[Path]
    scale: float | None = None


@with_accounts
def read_depth(
    folder: AnyPath,
    *,
    intrinsics: AnyPath | None = None,
    pose_file: AnyPath | None = None,
    trajectory: AnyPath | None = None,
    scale: float | None = None,
    noise: float | None = None,
    bias: float = 0.004,
    upright: bool = False,
    select: Select | None = None,
    pose_convention: str | None = None,
    poses: str | None = None,
    along_rays: bool = False,
    calibrated_for: str | tuple[int, int] | None = None,
    check: bool = True,
) -> Depth:
    """Read posed frames of a depth camera, as `surfrec depth` does. They stay in their files until they are used.

    Parameters
    ----------
    folder : path
        Frames as 16-bit images, floats or `.npy`, with their poses, and any confidence and colour images.
    intrinsics : path, optional
        The 3×3 camera matrix. By default it is found in the folder.
    pose_file, trajectory : path, optional
        Two names for one option: a list of poses, or NeRF's transforms. By default one is looked for, or else a
        file for each frame.
    scale : float, optional
        Stored values per metre: by default 1 for floats, 5000 with a trajectory of TUM's, and else 1000.
    noise, bias, upright
        As for `cameras.Depth`.
    select : callable, optional
        Takes the list of the frames' paths, and returns those to use.
    pose_convention, poses : str, optional
        Two names for one option: how the poses differ from their format, as in "world-to-camera,opengl,mm".
    along_rays : bool
        The frames hold distances from the lens, and not along its axis.
    calibrated_for : str or (int, int), optional
        The width and the height of the images for which the intrinsics hold, as in "640x480".
    check : bool
        Refuse frames that contradict each other.

    Returns
    -------
    cameras.Depth

    Examples
    --------
    >>> read_depth("examples/room", select=lambda paths: paths[::2]).grid.unit
    'm'
    """
    folder, stated = as_path(folder), stated_parts(pose_convention or poses)
    listing = optional_path(pose_file or trajectory) or _find_list(folder)
    if listing and listing.suffix.lower() == ".json":
        found = _from_transforms(listing)
    else:
        found = _from_folder(folder, listing, optional_path(intrinsics), size_of(calibrated_for), check=check)
    if found.unposed:
        warn(f"{len(found.unposed)} frame(s) have no pose and are left out, such as {found.unposed[0].name}.")
    chosen = set(selected([frame.depth for frame in found.frames], select))
    kept = [index for index, frame in enumerate(found.frames) if frame.depth in chosen]
    frames, written = [found.frames[index] for index in kept], found.poses.taken(kept).read_as(**stated)

    paths, lenses = [frame.depth for frame in frames], [frame.lens for frame in frames]
    depths = _Images(paths, lenses if along_rays else None)
    scale = _usual_scale(paths[len(paths) // 2], found.scale) if scale is None else scale
    if check and scale > 0:
        check_depth_frames(folder, depths, lenses, written, scale, stated)
    confidence, colours = ([getattr(frame, kind) for frame in frames] for kind in ("confidence", "colour"))
    if any(confidence) and not all(confidence):
        warn(f"{folder}: {confidence.count(None)} frame(s) have no confidence map, so all their depths are trusted.")
    used = f"{len(frames)} frames at {scale:g} values per metre, with {found.source} as {written.describe()}"
    left_out = {"frames without a pose": len(found.unposed)}
    left_out["colour images, as some frames have none"] = 0 if all(colours) else len(colours) - colours.count(None)
    tell(
        folder,
        "depth frames",
        used + ", and confidence" * any(confidence) + ", and colours" * all(colours),
        None,
        left_out,
    )
    return Depth(
        depths,
        [replace(lens, pose=pose) for lens, pose in zip(lenses, written.matrices(), strict=True)],
        scale=scale,
        noise=noise,
        bias=bias,
        confidence=_Images(confidence, shape=stored_shape(paths[0])) if any(confidence) else None,
        colours=_Images(colours) if all(colours) else None,
        crs=written.map_crs,
        upright=upright,
        names=[path.name for path in paths],
        name=str(folder),
        check=False,
    )


class _Images(Sequence[np.ndarray]):
    """Images that are read when they are asked for. They are resized to any `shape`, and a missing one is all ones.

    With `lenses`, distances along rays become depths.
    """

    def __init__(
        self,
        paths: Sequence[Path | None],
        lenses: Sequence[Pinhole] | None = None,
        shape: tuple[int, int] | None = None,
    ) -> None:
        self._paths = [path and path.absolute() for path in paths]  # a cluster's workers have other working folders
        self._lenses, self._shape = lenses, shape

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: Any) -> Any:
        path = self._paths[index]
        image = np.ones(self._shape or ()) if path is None else read_image(path, upright=False)
        if self._shape and abs(image.shape[0] * self._shape[1] / (image.shape[1] * self._shape[0]) - 1) < 0.02:
            image = resized(image, self._shape)
        if self._lenses is None:
            return image
        lengths = np.linalg.norm(self._lenses[index].rays(*np.indices(image.shape[:2])[::-1]), axis=-1, keepdims=True)
        return np.where(image == 65535, 0, image) / lengths


def _find_list(folder: Path) -> Path | None:
    has_pose_files = any(chain(folder.glob("*[0-9]*.txt"), folder.glob("*/*[0-9]*.txt")))
    return find_in(folder, *_TRAJECTORIES, *(() if has_pose_files else (*_LISTS, *TRANSFORMS)))


def _from_folder(
    folder: Path, listing: Path | None, intrinsics: Path | None, calibrated: tuple[int, int] | None, *, check: bool
) -> _Sequence:
    subfolders = sorted(each for each in folder.glob("*") if each.is_dir() and not each.name.startswith("."))
    files = [path for each in (folder, *subfolders) for path in files_in(each)]
    listed = read_pose_list(listing) if listing else None
    images, cameras = images_by_kind(folder, files, map(Path, listed.names or ()) if listed else pose_files(files))
    depths = images["depth"] or images["other"]
    if not depths:
        raise InputError(f"{folder}: it holds no depth frames. They are PNG, TIFF, PGM or .npy, here or in depth/.")
    lens = _lens([folder, *subfolders], intrinsics, next(iter(depths.values())), calibrated, check=check)
    if listed and listing:
        keys, poses = poses_in_list(list(depths), listed, listing, cameras)
    else:
        keys, poses = poses_in_files(list(depths), files, cameras)
    if poses is None:
        raise InputError(
            f"{folder}: no frame has a pose. Add a 4×4 matrix for each, as frame-0.pose.txt, or give "
            f"{option('pose_file', flag='--trajectory')}."
        )
    frames = [_Frame(depths[key], lens, images["confidence"].get(key), images["colour"].get(key)) for key in keys]
    is_tums = listed is not None and listed.stamps is not None and poses.orientations.shape[1:] == (4,)
    unposed = [depths[key] for key in sorted(depths.keys() - set(keys))]
    return _Sequence(frames, poses, listing.name if listing else "pose files", unposed, 5000.0 if is_tums else None)


def _from_transforms(path: Path) -> _Sequence:
    """Its lenses are those of the colour images, which may be larger."""
    with about(path):
        poses, data = read_json_poses(path), read_json(path, "NeRF transforms")
    listed = data["frames"] if poses.written else []
    names = {row: name for row, frame in enumerate(listed) for key in DEPTH_KEYS if (name := frame.get(key))}
    if not names or poses.written is None:
        raise InputError(f"{path}: no frame has a {DEPTH_KEYS[0]}. For photographs alone, use `surfrec multiview`.")
    frames = []
    for row, name in names.items():
        shot, colour = poses.shots[row], path.parent / poses.shots[row].name
        if shot.lens:
            kind = "a fisheye" if shot.lens.projection == "equidistant" else "a lens with a k4"
            raise InputError(f"{path}: depth frames cannot be read through {kind}. Undistort them first.")
        down, across = np.divide(stored_shape(path.parent / name), shot.shape or 1)
        frames.append(
            _Frame(
                path.parent / name, shot.camera.scaled(across, down), shot.mask, colour if colour.is_file() else None
            )
        )
    metres = data.get("integer_depth_scale") or data.get("depth_unit_scale_factor")
    unposed = [Path(shot.name) for row, shot in enumerate(poses.shots) if row not in names]
    return _Sequence(frames, poses.written.taken(list(names)), path.name, unposed, 1 / metres if metres else None)


def _lens(
    folders: list[Path], intrinsics: Path | None, frame: Path, calibrated: tuple[int, int] | None, *, check: bool
) -> Pinhole:
    path = intrinsics or next(filter(None, (find_in(folder, *_INTRINSICS) for folder in folders)), None)
    if path is None:
        raise InputError(
            f"{folders[0]}: it has no camera-intrinsics.txt. Give the depth camera's 3×3 matrix with "
            f"{option('intrinsics')}."
        )
    lens, (rows, columns) = read_intrinsics(path), stored_shape(frame)
    if calibrated:
        return lens.scaled(columns / calibrated[0], rows / calibrated[1])
    if check and np.abs(lens.matrix[:2, 2] / [columns, rows] - 0.5).max() > 0.2:
        remedy = next((each.option for each in mistake_in_size(lens, (rows, columns))), option("calibrated_for"))
        raise InputError(
            f"{path}: its centre is far from that of {frame.name}, so it is for another size. "
            f"Pass {remedy}, or {option('check', False)} if the frames were cropped."
        )
    return lens


def _usual_scale(path: Path, implied: float | None) -> float:
    frame = read_image(path, upright=False)
    if frame.dtype.itemsize == 1 and frame.shape[2] == 1:
        raise InputError(
            f"{path}: it has 8 bits, as pictures for display do, which have lost their range. "
            f"Use the 16-bit frames, or give {option('scale')} if these are depths."
        )
    measured = frame[np.isfinite(frame) & (frame > 0)]
    is_in_metres = frame.dtype.kind == "f" and (not measured.size or np.median(measured) < _FARTHEST)
    return 1.0 if is_in_metres else implied or 1000.0
