"""Commands that measure depth from several viewpoints."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from surfrec.cli.options import numbers, with_options
from surfrec.errors import InputError, warn

if TYPE_CHECKING:
    from surfrec.cli.run import Run
    from surfrec.grid import Grid

Upright = Annotated[bool, Option("--upright", help="The poses' z is up, so put the surface on the map.")]


@with_options
def stereo(
    run: "Run",
    left: Annotated[
        Path, Argument(metavar="FOLDER|LEFT", help="A folder with im0, im1 and calib.txt, or the left image.")
    ],
    right: Annotated[Path | None, Argument(help="The right image.")] = None,
    calib: Annotated[Path | None, Option(metavar="FILE", help="Calibration in Middlebury's format.")] = None,
    disparities: Annotated[str | None, Option(metavar="LOW,HIGH", help="The range to search. [default: found]")] = None,
) -> None:
    """Depth from a rectified stereo pair."""
    from surfrec.cameras import Stereo
    from surfrec.io.images.calibration import find_pair, read_stereo_calibration
    from surfrec.io.images.pixels import read_image

    run.options.refuse("stereo", "noise", "like")
    if right is None:
        left, right, found = find_pair(left)
        calib = calib or found
    images = read_image(left), read_image(right)
    if len(run.admit([left, right], together=True)) < 2 and not run.earlier_grid:
        raise InputError(f"{left} and {right} are the same picture. A pair needs two viewpoints.")
    if calib is None:
        warn("there is no calibration, so the result is disparity only. Pass --calib for depth.")
    calibration = read_stereo_calibration(calib, images[0].shape) if calib else None
    low, high = map(round, numbers("--disparities", disparities, 2)) if disparities else (0, 0)
    name = f"{left.name} and {right.name}"
    run.reconstruct([Stereo(*images, calibration, disparities=(low, high) if disparities else None, name=name)])


@with_options
def multiview(
    run: "Run",
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Overlapping photographs.")],
    cameras: Annotated[
        Path | None,
        Option(
            metavar="PATH",
            help="A COLMAP model, reconstruction.json, or a table of omega, phi and kappa. [default: "
            "found or computed]",
        ),
    ] = None,
    intrinsics: Annotated[
        Path | None, Option(metavar="FILE", help="The 3×3 camera matrix for a table of poses.")
    ] = None,
    view: Annotated[str | None, Option(metavar="NAME", help="Give depth in this photograph's view.")] = None,
    megapixels: Annotated[float, Option(metavar="SIZE", min=0.01, help="Match images at about this size.")] = 1.0,
    upright: Upright = False,
) -> None:
    """A surface from overlapping photographs of terrain, a facade or a relief."""
    import shutil
    import tempfile

    from surfrec.cameras import MultiView
    from surfrec.geometry.units import crs_unit
    from surfrec.io.files import match_name
    from surfrec.io.images.pixels import images_in
    from surfrec.io.poses.poses import find_poses, pair_with_images, read_poses
    from surfrec.io.poses.sfm import placed_by_gps, solve_poses

    run.options.refuse("multiview", "noise")
    every = images_in(folder / "images" if (folder / "images").is_dir() else folder)
    paths, source = run.admit(every), cameras or find_poses(folder)
    if source is None and run.earlier_grid:
        raise InputError(f"{folder}: new photographs need poses in the frame of {run.options.update}. Give --cameras.")
    with tempfile.TemporaryDirectory(prefix="surfrec-") as scratch:
        model = Path(scratch) / "colmap"
        poses = read_poses(source, intrinsics) if source else solve_poses(paths, model)
        if not (poses.upright or upright or run.earlier_grid or run.options.like):
            poses = placed_by_gps(poses, paths)
        images, pinholes = pair_with_images(poses, paths, source or Path("the computed model"))
        frame: dict[str, Any] = {"crs": poses.crs, "upright": poses.upright or upright, "unit": crs_unit(poses.crs)}
        names = [path.name for path in images.paths]
        camera = MultiView(
            images, pinholes, points=poses.points, megapixels=megapixels, names=names, name=str(folder), **frame
        )
        if view and not (chosen := match_name(view, images.paths)):
            raise InputError(f"--view {view}: no posed photograph in {folder} has that name.")
        grid = run.grid(lambda: camera.view_grid(images.paths.index(chosen))) if view else _grid_for(run, camera)
        run.reconstruct(
            [camera], grid, extra=None if source else lambda draft: shutil.copytree(model, draft / "colmap")
        )


@with_options
def depth(
    run: "Run",
    folder: Annotated[Path, Argument(metavar="FOLDER", help="16-bit frames, with a 4×4 pose file for each.")],
    intrinsics: Annotated[Path | None, Option(metavar="FILE", help="The 3×3 camera matrix. [default: found]")] = None,
    trajectory: Annotated[Path | None, Option(metavar="FILE", help="Poses in TUM's format. [default: found]")] = None,
    scale: Annotated[
        float | None, Option(metavar="N", help="Values per metre. [default: 1000; 5000 with a trajectory]")
    ] = None,
    bias: Annotated[
        float, Option(metavar="SHARE", min=0, help="The sensor's own error, as a share of the range.")
    ] = 0.004,
    upright: Upright = False,
) -> None:
    """A surface from posed depth-camera frames. --noise is the sigma in metres at 1 m."""
    from surfrec.cameras import Depth
    from surfrec.io.images.pixels import LazyImages
    from surfrec.io.poses.depth_frames import read_depth_frames

    frames = read_depth_frames(folder, intrinsics, trajectory)
    fresh = set(run.admit(frames.paths))

    def kept(items: Any) -> Any:
        return items and [item for item, path in zip(items, frames.paths, strict=True) if path in fresh]

    paths, confidence, colours = (kept(each) for each in (frames.paths, frames.confidence, frames.colours))
    sensor: dict[str, Any] = {"scale": frames.scale if scale is None else scale, "bias": bias}
    sensor |= {} if run.options.sigma is None else {"noise": run.options.sigma}
    sensor |= {"confidence": confidence and LazyImages(confidence), "colours": colours and LazyImages(colours)}
    names = [path.name for path in paths]
    camera = Depth(LazyImages(paths), kept(frames.cameras), upright=upright, names=names, name=str(folder), **sensor)
    run.reconstruct([camera], _grid_for(run, camera))


def _grid_for(run: "Run", camera: Any) -> "Grid":
    """An earlier surface that was masked to what its views saw grows to hold what these see."""
    earlier = run.earlier_grid
    if earlier and earlier.mask is not None and not (earlier.view or run.options.like or run.options.cell):
        return camera.grid_with(beside=earlier)
    return run.grid(lambda: camera.grid_with(run.options.cell))
