"""A folder of overlapping photographs, with poses that are given, found or computed."""

import weakref
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray
from surfrec.cameras import MultiView
from surfrec.cameras.adjustment.image_block import ImageBlock
from surfrec.cameras.adjustment.pose_checks import check_photographs
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.adjustment.scale_bars import scale_record
from surfrec.cameras.disk_cache import DiskCache
from surfrec.cameras.image_filters import as_image
from surfrec.cameras.multiview import MatchingPoses, match_with
from surfrec.cameras.mvs.image_set import Sizing
from surfrec.exceptions import InputError, SurfrecWarning, option, warn
from surfrec.geometry.lenses import undistorted_camera, undistorted_image
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.pose_conventions import stated_parts
from surfrec.io.calibration.intrinsics import read_intrinsics, size_of
from surfrec.io.files import AnyPath, Select, as_path, ignoring, optional_path, require_file, selected, some_of
from surfrec.io.images.pixels import LazyImages, has_transparency, orientation, stored_shape, turned
from surfrec.io.maps.polygons import Outlines
from surfrec.io.photographs.exif import corrected_tags
from surfrec.io.photographs.gcp_files import is_gcp_list, read_control_points
from surfrec.io.photographs.geolocation import (
    Anchoring,
    adjusted_to_anchors,
    check_anchors,
    moved_to_anchors,
)
from surfrec.io.photographs.image_folders import (
    Masks,
    apart_from_masks,
    images_below,
    of_one_shoot,
    stored_mask,
    warn_if_inverted,
    warn_of_other_folders,
    without_damaged,
)
from surfrec.io.photographs.map_options import Reprojection, checked_map, in_crs, may_see
from surfrec.io.photographs.scale_bar_files import ScaleBars
from surfrec.io.photographs.sfm import structure_from_motion
from surfrec.io.photographs.turntable import moving_parts
from surfrec.io.photographs.video import frames_folder, videos_at
from surfrec.io.poses.colmap_output import keep_as_model
from surfrec.io.poses.pose_files import find_poses, read_poses
from surfrec.io.poses.shots import Poses, Shot, files_of, fitted
from surfrec.io.read_notes import tell, with_accounts


class _Posed(NamedTuple):
    """A model, the shot of each photograph that is used, and what was left out.

    If GCPs or scale bars moved the model, `unmarked` is what it would be without them. The photographs are matched
    with that.
    """

    model: Poses
    shot_of: dict[Path, int]
    left_out: dict[str, int]
    unmarked: Poses | None = None


@with_accounts
def read_multiview(
    folder: AnyPath,
    *,
    pose_file: AnyPath | None = None,
    cameras: AnyPath | None = None,
    intrinsics: AnyPath | None = None,
    view: AnyPath | None = None,
    megapixels: float | None = None,
    upright: bool = False,
    gps: bool = True,
    keep_model: AnyPath | None = None,
    select: Select | None = None,
    pose_convention: str | None = None,
    poses: str | None = None,
    calibrated_for: str | tuple[int, int] | None = None,
    check: bool = True,
    control: AnyPath | None = None,
    control_noise: float | None = None,
    work: AnyPath | None = None,
    quality: str = "normal",
    refine_poses: bool = True,
    checkpoints: str | Sequence[str] = (),
    crs: Any = None,
    boundary: AnyPath | None = None,
    scale_bars: AnyPath | None = None,
    frames: int | None = None,
    auto_mask: bool = True,
) -> MultiView:
    """Read overlapping photographs and their poses, as `surfrec multiview` does.

    Parameters
    ----------
    folder : path
        The photographs, or a project with them in `images/`. Masks beside them or in `masks/` are used, and so is
        a `geo.txt`. A damaged file is named and left out. It may also be a video, or a folder with only videos.
    pose_file, cameras : path, optional
        A COLMAP model, OpenSfM's `reconstruction.json`, NeRF's `transforms.json`, or a list of poses. By default
        one is looked for, and else the poses are computed, which needs pycolmap. These are two names for one option.
    intrinsics : path, optional
        The 3×3 camera matrix, for a table of poses.
    view : str, optional
        The name of a photograph. The camera then suggests depth in that view.
    megapixels, upright
        As for `cameras.MultiView`.
    gps : bool
        Put poses that are not on a map onto one, by the photographs' GPS. Turn it off to stay in their frame.
    keep_model : path, optional
        A new folder for the COLMAP model, if the poses have to be computed.
    select : callable, optional
        Takes the list of the photographs' paths, and returns those to use.
    pose_convention, poses, calibrated_for
        As for `read_depth`.
    check : bool
        Refuse poses that the photographs contradict.
    control : path, optional
        Surveyed points, or OpenDroneMap's `gcp_list.txt`, which marks them in the photographs too.
    control_noise : float, optional
        Their sigma. By default it is a table's own column, or else 2 cm.
    work : path, optional
        A folder for features, poses and depth maps, which stay there, so that a later run resumes or reuses them.
    quality, refine_poses
        As for `cameras.MultiView`.
    checkpoints : str or sequence of str
        The names of targets in the `gcp_list.txt` that stay out of the adjustment, and test it. `CP*` means several.
        The surface's `sources` then give their residuals.
    crs : optional
        A projected CRS for the result, in metres or feet. By default it is that of the control, or else a UTM zone.
    boundary : path, optional
        An outline, in any format of `read_region`. The map is cut to it, and photographs that miss it are not matched.
    scale_bars : path, optional
        Points that are marked in the photographs, and distances between them, which give the true size and the unit.
    frames : int, optional
        How many to take of a video. By default that follows from how much the picture moves, up to 200.
    auto_mask : bool
        Mask a patterned backdrop that stays in place, as behind a turntable, if the photographs have no masks.

    Returns
    -------
    cameras.MultiView

    Examples
    --------
    >>> poses, lens = "examples/flight/poses.csv", "examples/flight/K.txt"
    >>> read_multiview("examples/flight", pose_file=poses, intrinsics=lens, view="1.png").grid.shape
    (140, 160)
    """
    folder, stated = as_path(folder), stated_parts(pose_convention or poses)
    Sizing(quality, megapixels).checked()
    name, store = str(folder), DiskCache(optional_path(work))
    folder = _with_photographs(folder, store, frames)
    base = folder / "images" if (folder / "images").is_dir() else folder
    paths, mask_files = apart_from_masks(images_below(base), base, folder)
    masks: dict[Path, Any] = dict(mask_files)
    if not paths:
        raise InputError(f"{base}: it holds only masks. Name the folder of the photographs.")
    warn_if_inverted(list(mask_files.values()))
    nearest = of_one_shoot(paths, base)
    projects = [folder, base, *[base.absolute().parent] * (base.absolute().name == "images")]
    source = optional_path(pose_file or cameras) or find_poses(folder)
    control, work = optional_path(control), optional_path(work)
    points = None
    if control and not is_gcp_list(require_file(control)):  # read first, so that a fault in it costs no time
        points = read_control_points(control, control_noise)
    held_out = checkpoints.split(",") if isinstance(checkpoints, str) else list(checkpoints)
    if scale_bars and (control or crs):
        raise InputError(f"{scale_bars}: a map or its control gives the size already. Leave out the scale bars.")
    bars = ScaleBars(as_path(scale_bars), paths) if scale_bars else None
    anchoring = Anchoring([], [], gps and not (upright or bars), None if points else control, control_noise, held_out)
    if held_out and not anchoring.gcps:
        raise InputError(
            f"{option('checkpoints')} names targets that are marked in the photographs. Give a gcp_list.txt as "
            f"{option('control')}, or check unmarked points with `surfrec compare`."
        )
    outlines, crs = Outlines(as_path(boundary)) if boundary else None, crs and checked_map(crs).crs

    if view:
        _index_of_view(view, paths, folder)

    if source is None:
        warn_of_other_folders(paths, nearest, base)
        chosen = selected(without_damaged(nearest), select)
        anchoring = anchoring._replace(paths=chosen, tags=corrected_tags(chosen, projects))
        check_anchors(anchoring, control if points and not upright else None)
        masks = masks or _backdrop_masks(chosen, name, auto_mask)
        posed = _computed(masks, anchoring, store, optional_path(keep_model), crs, bars)
    else:
        lens = None if intrinsics is None else read_intrinsics(intrinsics)
        model = read_poses(source, lens, stated, [path.relative_to(base).as_posix() for path in nearest])
        if size := size_of(calibrated_for):
            model = model._replace(shots=[shot._replace(shape=(size[1], size[0])) for shot in model.shots])
        posed = _Posed(model, *_posed_files(model, paths, source, select))
        masks |= {path: mask for path, index in posed.shot_of.items() if (mask := model.shots[index].mask)}
        masks = masks or _backdrop_masks(list(posed.shot_of), name, auto_mask)
    images, written = _PinholeImages(posed, masks), posed.model.written
    if check and source and written and posed.model.points is None:  # a model with points was made from these images
        check_photographs(source, images, images.cameras, written.taken(list(posed.shot_of.values())), stated)
    if source is not None:
        posed = _anchored(posed, images, anchoring, projects)
        posed = posed._replace(model=in_crs(posed.model, crs)) if crs else posed
        posed = _scaled(posed, images, bars) if bars else posed
    area = None
    if outlines:
        area, posed = _within(outlines, posed, images, upright)
        images = _PinholeImages(posed, masks)

    model, shot_of = posed.model, posed.shot_of
    scale = scale_record([model.error] if model.error else [])
    frame = MapFrame.of_file(model.crs, scale["unit"] if scale else None)
    used = f"{len(images)} photographs" + (f", with poses as {written.describe()}" if written else "")
    if masked := len(masks.keys() & shot_of):
        used += f", and {masked} masks"
    tell(source or Path(name), model.kind, used, frame, {**(model.left_out or {}), **posed.left_out})
    if points and not (model.upright or upright):
        raise InputError(
            f"{control}: the poses are on no map, so unmarked points cannot be found in them. Give a gcp_list.txt."
        )
    camera = MultiView(
        images,
        images.cameras_of(model),
        crs=frame.crs,
        upright=model.upright or upright,
        unit=frame.unit,
        points=model.points,
        megapixels=megapixels,
        view=_index_of_view(view, list(shot_of), folder) if view else None,
        names=[path.relative_to(base).as_posix() for path in shot_of],
        name=name,
        control=points,
        pose_error=model.error,
        work=work,
        quality=quality,
        check=False,
        refine_poses=refine_poses,
        boundary=area,
        orientations=images.orientations(),
    )
    if unmarked := posed.unmarked:
        is_upright = unmarked.upright or upright or bool(unmarked.crs)
        match_with(camera, MatchingPoses.of(images.cameras_of(unmarked), unmarked.points, is_upright))
    weakref.finalize(camera, id, store)  # a temporary store holds a video's frames, so it must last as long
    return camera


def _with_photographs(path: Path, store: DiskCache, frames: int | None) -> Path:
    """Return a folder of photographs itself. For videos, return the folder of the frames that are chosen."""
    videos = videos_at(path)
    if path not in videos and images_below(path):
        if frames is not None:
            raise InputError(f"{path}: it holds photographs, and {option('frames')} is for a video. Leave that out.")
        return path
    if not videos:
        raise InputError(f"{path}: it holds no images. JPEG, PNG, TIFF, HEIC, raw files and videos are read.")
    return frames_folder(videos, store.folder, frames)


def _backdrop_masks(paths: Sequence[Path], name: str, is_wanted: bool) -> dict[Path, BoolArray]:
    masks = moving_parts(paths) if is_wanted and not has_transparency(paths[0]) else {}
    if masks:
        warn(
            f"{name}: a backdrop stays in place, as behind a turntable. It fills "
            f"{1 - np.mean([each.mean() for each in masks.values()]):.0%} of the pictures, and was masked. "
            f"{option('auto_mask', False)} keeps it."
        )
    return masks


def _within(outlines: Outlines, posed: _Posed, images: "_PinholeImages", upright: bool) -> tuple[Any, _Posed]:
    """Return a boundary on the poses' map, and the photographs that may show it."""
    model = posed.model
    if not (model.upright or upright):
        raise InputError(
            f"{outlines.path}: the poses are on no map, so no boundary can be laid on them. Give GPS or control."
        )
    area = outlines.area_in(model.crs)
    is_near = may_see(area, images.cameras_of(model), images.shapes, model.points)
    if sum(is_near) < 2:
        raise InputError(f"{outlines.path}: no two photographs show it. Check its CRS, and that x comes first.")
    left_out = posed.left_out | {"photographs beyond the boundary": is_near.count(False)}
    return area, posed._replace(shot_of=dict(compress(posed.shot_of.items(), is_near)), left_out=left_out)


def _index_of_view(view: AnyPath, paths: list[Path], folder: Path) -> int:
    if not (viewed := files_of([str(as_path(view))], paths, folder)):
        raise InputError(f"{option('view', str(view))}: no posed photograph in {folder} has that name.")
    return paths.index(min(viewed))


class _PinholeImages(Sequence[np.ndarray]):
    """The posed photographs, each read when it is asked for, with NaN outside any mask.

    One whose lens is no `Pinhole` is undistorted.
    """

    def __init__(self, posed: _Posed, masks: Masks) -> None:
        shots = [posed.model.shots[index] for index in posed.shot_of.values()]
        self._fitted, self._turned = zip(*map(fitted, posed.shot_of, shots), strict=True)
        self._images, self._lenses = LazyImages(list(posed.shot_of), self._turned), [shot.lens for shot in shots]
        self._masks = [mask.absolute() if isinstance(mask, Path) else mask for mask in map(masks.get, posed.shot_of)]
        self._shot_of = posed.shot_of
        self.shapes = [
            stored_shape(path)[:: -1 if each else 1] for path, each in zip(posed.shot_of, self._turned, strict=True)
        ]
        self.cameras = self.cameras_of(posed.model)

    def cameras_of(self, model: Poses) -> list[Pinhole]:
        """Return the cameras of these images in the model that they came with, or in one that was moved from it."""
        cameras = []
        for (path, index), lens, shape in zip(self._shot_of.items(), self._lenses, self.shapes, strict=True):
            camera = fitted(path, model.shots[index])[0]
            cameras.append(undistorted_camera(camera, lens, shape)[0] if lens else camera)
        return cameras

    def orientations(self) -> list[int]:
        """Return the EXIF orientation that each image still needs, since most stay as they are stored."""
        return [1 if each else orientation(path) for path, each in zip(self._shot_of, self._turned, strict=True)]

    @property
    def are_as_stored(self) -> bool:
        return not any(self._lenses)

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: Any) -> Any:
        image, lens, path = self._images[index], self._lenses[index], self._images.paths[index]
        if (inside := stored_mask(path, self._masks[index])) is not None:
            inside = turned(inside, orientation(path)) if self._turned[index] else inside
            image = np.where(inside[..., None], image, np.float32(np.nan))
        return undistorted_image(as_image(image, "a photograph"), self._fitted[index], lens) if lens else image


def _computed(
    masks: Masks,
    anchoring: Anchoring,
    store: DiskCache,
    keep: Path | None,
    wanted_crs: str | None,
    bars: ScaleBars | None,
) -> _Posed:
    count, (views, first_guess) = (
        len(anchoring.paths),
        structure_from_motion(anchoring.paths, anchoring.tags, store, masks),
    )
    used, tags = [anchoring.paths[view] for view in views], [anchoring.tags[view] for view in views]
    anchoring = anchoring._replace(paths=used, tags=tags)

    def model_of(block: ImageBlock, crs: str | None, error: PoseError) -> Poses:
        shots = [
            Shot(path.name, camera, each.shape) for path, camera, each in zip(used, block.cameras(), tags, strict=True)
        ]
        return Poses(shots, "computed model", crs, bool(crs), block.points, error=error)

    block, crs, error = adjusted_to_anchors(first_guess, anchoring)
    unmarked = None
    if bars:
        unmarked = model_of(block, crs, error)
        scale, error = bars.scale_of(used, block.cameras(), error)
        block = block.moved(scale.similarity)
    if wanted_crs:
        change = Reprojection.between(crs, wanted_crs, np.median(block.points, axis=0))
        block, crs, error = block.moved(change.similarity), change.crs, change.of_error(error)
    if keep is not None:
        keep_as_model(keep, block, used, crs, error)
    if anchoring.gcps:
        with ignoring(SurfrecWarning):  # about faults that the GCPs fix
            unmarked = model_of(*adjusted_to_anchors(first_guess, anchoring._replace(gcps=None)))
    left_out = {"photographs without a pose": count - len(used)}
    return _Posed(model_of(block, crs, error), {path: index for index, path in enumerate(used)}, left_out, unmarked)


def _scaled(posed: _Posed, images: _PinholeImages, bars: ScaleBars) -> _Posed:
    """Give poses that came from a file their true size."""
    model = posed.model
    if model.crs:
        raise InputError(f"{bars.path}: the poses are on a map, which gives their size. Leave out the scale bars.")
    if not images.are_as_stored:
        raise InputError(f"{bars.path}: marks cannot be read through a fisheye. Use `surfrec edit --scale-bar`.")
    scale, error = bars.scale_of(list(posed.shot_of), images.cameras, model.error)
    scaled = model.moved(scale.similarity, "")._replace(crs=None, upright=model.upright, error=error)
    return posed._replace(model=scaled, unmarked=model)


def _anchored(posed: _Posed, images: _PinholeImages, anchoring: Anchoring, projects: Sequence[Path]) -> _Posed:
    """Move given poses onto their control, or by GPS if they are on no map."""
    if not anchoring.gcps and (posed.model.upright or not anchoring.uses_gps):
        return posed
    if anchoring.gcps and not images.are_as_stored:
        raise InputError(f"{anchoring.gcps}: marks cannot be read through a fisheye. Give the points without them.")
    paths = list(posed.shot_of)
    anchoring = anchoring._replace(paths=paths, tags=anchoring.tags or corrected_tags(paths, projects))
    model = moved_to_anchors(posed.model, list(posed.shot_of.values()), images.cameras, anchoring)
    if not anchoring.gcps:
        return posed._replace(model=model)
    with ignoring(SurfrecWarning):
        return posed._replace(
            model=model, unmarked=_anchored(posed, images, anchoring._replace(gcps=None), projects).model
        )


def _posed_files(
    model: Poses, paths: list[Path], source: Path, select: Select | None
) -> tuple[dict[Path, int], dict[str, int]]:
    """Return the shot of each photograph that is used, and how many of either lack the other."""
    shot_of = files_of([shot.name for shot in model.shots], paths, source)
    folders = {path.parent for path in shot_of}
    chosen = selected(without_damaged([path for path in paths if path.parent in folders]), select)
    posed = {path: shot_of[path] for path in chosen if path in shot_of}
    if len(posed) < 2:
        example = f", such as {model.shots[0].name}," if model.shots else ""
        raise InputError(
            f"{source}: {len(posed)} of its images{example} are in {paths[0].parent}. Two or more are needed."
        )
    if unposed := [path.name for path in chosen if path not in shot_of]:
        warn(f"left out, as {source.name} has no pose for them: {some_of(unposed)}.")
    found = set(shot_of.values())
    if absent := [shot.name for index, shot in enumerate(model.shots) if index not in found]:
        warn(f"{source.name} has poses for images that are not in {paths[0].parent}: {some_of(absent)}.")
    return posed, {"photographs without a pose": len(unposed), "poses without a photograph": len(absent)}
