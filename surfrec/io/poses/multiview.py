"""A folder of overlapping photographs, with poses that are given, found or computed."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from surfrec.cameras import MultiView
from surfrec.errors import InputError, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.io.accounts import tell, with_accounts
from surfrec.io.checks.photographs import check_photographs
from surfrec.io.files import AnyPath, Select, as_path, files_below, optional_path, selected
from surfrec.io.images.intrinsics import read_intrinsics, size_of
from surfrec.io.images.pixels import IMAGE_SUFFIXES, LazyImages, images_in
from surfrec.io.poses.conventions import stated_parts
from surfrec.io.poses.models import find_poses, read_poses
from surfrec.io.poses.pairing import files_of, fitted
from surfrec.io.poses.poses import Poses
from surfrec.io.poses.sfm import placed_by_gps, solve_poses


@with_accounts
def read_multiview(
    folder: AnyPath,
    *,
    cameras: AnyPath | None = None,
    intrinsics: AnyPath | None = None,
    view: AnyPath | None = None,
    megapixels: float = 1.0,
    upright: bool = False,
    gps: bool = True,
    keep_model: AnyPath | None = None,
    select: Select | None = None,
    poses: str | None = None,
    calibrated_for: str | tuple[int, int] | None = None,
    check: bool = True,
) -> MultiView:
    """Read overlapping photographs and their poses, as `surfrec multiview` does.

    Parameters
    ----------
    folder : path
        The photographs, or a project with them in `images/`.
    cameras : path, optional
        A COLMAP model, OpenSfM's `reconstruction.json`, NeRF's `transforms.json`, or a list of poses. By default
        one is looked for, and else the poses are computed, which needs pycolmap.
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
    poses, calibrated_for
        As for `read_depth`.
    check : bool
        Refuse poses that the photographs contradict.

    Returns
    -------
    cameras.MultiView

    Examples
    --------
    >>> poses, lens = "examples/flight/poses.csv", "examples/flight/K.txt"
    >>> read_multiview("examples/flight", cameras=poses, intrinsics=lens, view="1.png").grid.shape
    (140, 160)
    """
    folder, stated = as_path(folder), stated_parts(poses)
    base = folder / "images" if (folder / "images").is_dir() else folder
    paths = files_below(base, IMAGE_SUFFIXES) or images_in(base)  # which refuses
    nearest = [path for path in paths if path.parent == base] or paths
    source = optional_path(cameras) or find_poses(folder)
    if source is not None:
        lens = None if intrinsics is None else read_intrinsics(intrinsics)
        model = read_poses(source, lens, stated, [path.relative_to(base).as_posix() for path in nearest])
        shot_of, left_out = _posed_files(model, paths, source, select)
    else:
        paths = selected(nearest, select)
        with tempfile.TemporaryDirectory(prefix="surfrec-") as scratch:
            model = solve_poses(paths, optional_path(keep_model) or Path(scratch) / "colmap")
        shot_of, left_out = _posed_files(model, paths, Path("the computed model"), None)
    if size := size_of(calibrated_for):
        model = model._replace(shots=[shot._replace(shape=(size[1], size[0])) for shot in model.shots])

    lenses, turned = zip(*(fitted(path, model.shots[index]) for path, index in shot_of.items()), strict=True)
    images, written = LazyImages(list(shot_of), turned), model.written
    if check and source and written and model.points is None:  # a model with points was made from these images
        check_photographs(source, images, lenses, written.taken(list(shot_of.values())), stated)
    if gps and not (model.upright or upright):
        model = placed_by_gps(model, shot_of)
    frame = MapFrame.of_file(model.crs)
    used = f"{len(images)} photographs" + (f", with poses as {written.describe()}" if written else "")
    tell(source or folder, model.kind, used, frame, {**(model.left_out or {}), **left_out})

    names = [path.relative_to(base).as_posix() for path in shot_of]
    viewed = files_of([str(as_path(view))], list(shot_of), folder) if view else {}
    if view and not viewed:
        raise InputError(f"--view {view}: no posed photograph in {folder} has that name.")
    return MultiView(
        images,
        [
            replace(lens, pose=model.shots[index].camera.pose)
            for lens, index in zip(lenses, shot_of.values(), strict=True)
        ],
        crs=frame.crs,
        upright=model.upright or upright,
        unit=frame.unit,
        points=model.points,
        megapixels=megapixels,
        view=list(shot_of).index(min(viewed)) if viewed else None,
        names=names,
        name=str(folder),
    )


def _posed_files(
    model: Poses, paths: list[Path], source: Path, select: Select | None
) -> tuple[dict[Path, int], dict[str, int]]:
    """Return the shot of each photograph that is used, and how many of either lack the other."""
    shot_of = files_of([shot.name for shot in model.shots], paths, source)
    folders = {path.parent for path in shot_of}
    chosen = selected([path for path in paths if path.parent in folders], select)
    posed = {path: shot_of[path] for path in chosen if path in shot_of}
    if len(posed) < 2:
        example = f", such as {model.shots[0].name}," if model.shots else ""
        raise InputError(
            f"{source}: {len(posed)} of its images{example} are in {paths[0].parent}. Two or more are needed."
        )
    if unposed := [path.name for path in chosen if path not in shot_of]:
        warn(f"left out, as {source.name} has no pose for them: {_some(unposed)}.")
    found = set(shot_of.values())
    if absent := [shot.name for index, shot in enumerate(model.shots) if index not in found]:
        warn(f"{source.name} has poses for images that are not in {paths[0].parent}: {_some(absent)}.")
    return posed, {"photographs without a pose": len(unposed), "poses without a photograph": len(absent)}


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
