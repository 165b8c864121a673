"""A folder of overlapping photographs, with poses that are given, found or computed."""

import tempfile
from pathlib import Path

from surfrec.cameras import MultiView
from surfrec.errors import InputError
from surfrec.geometry.units import crs_unit
from surfrec.io.files import AnyPath, Select, as_path, match_name, optional_path, selected
from surfrec.io.images.pixels import images_in
from surfrec.io.poses.poses import find_poses, pair_with_images, read_poses
from surfrec.io.poses.sfm import placed_by_gps, solve_poses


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
) -> MultiView:
    """Read overlapping photographs and their poses, as `surfrec multiview` does.

    Parameters
    ----------
    folder : path
        The photographs, or a project with them in `images/`.
    cameras : path, optional
        A COLMAP model, OpenSfM's `reconstruction.json`, or a table of omega, phi and kappa. By default one is
        looked for, and else the poses are computed, which needs pycolmap.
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

    Returns
    -------
    cameras.MultiView

    Examples
    --------
    >>> poses, lens = "examples/flight/poses.csv", "examples/flight/K.txt"
    >>> read_multiview("examples/flight", cameras=poses, intrinsics=lens, view="1.png").grid.shape
    (140, 160)
    """
    folder = as_path(folder)
    paths = images_in(folder / "images" if (folder / "images").is_dir() else folder)
    paths = selected(paths, select)
    if not paths:
        raise InputError(f"{folder}: it holds no photographs. Two or more are needed.")
    source = optional_path(cameras) or find_poses(folder)
    if source is not None:
        poses = read_poses(source, optional_path(intrinsics))
    else:
        with tempfile.TemporaryDirectory(prefix="surfrec-") as scratch:
            poses = solve_poses(paths, optional_path(keep_model) or Path(scratch) / "colmap")
    if gps and not (poses.upright or upright):
        poses = placed_by_gps(poses, paths)

    images, pinholes = pair_with_images(poses, paths, source or Path("the computed model"))
    viewed = match_name(str(as_path(view)), images.paths) if view else None
    if view and not viewed:
        raise InputError(f"--view {view}: no posed photograph in {folder} has that name.")
    return MultiView(
        images,
        pinholes,
        crs=poses.crs,
        upright=poses.upright or upright,
        unit=crs_unit(poses.crs),
        points=poses.points,
        megapixels=megapixels,
        view=images.paths.index(viewed) if viewed else None,
        names=[path.name for path in images.paths],
        name=str(folder),
    )
