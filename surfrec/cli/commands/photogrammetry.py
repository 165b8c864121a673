"""Commands for stereo, multi-view stereo, satellite stereo and depth-map fusion."""

import shutil
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from surfrec.cli.command_wrappers import with_options
from surfrec.cli.options import Check, names, numbers
from surfrec.cli.solid_options import Box, Closed, MadeShape, NoTable, Shape, SolidWish, Voxel, WholeScene, add_solid
from surfrec.cli.terminal import say
from surfrec.exceptions import InputError

if TYPE_CHECKING:
    from surfrec.cameras.mvs.posed_camera import PosedCamera
    from surfrec.cli.run import Run
    from surfrec.grid import Grid

Upright = Annotated[bool, Option("--upright", help="The poses' z is up, so put the surface on the map.")]
Convention = Annotated[
    str | None,
    Option(
        "--pose-convention",
        "--poses",
        metavar="WORDS",
        help="How the poses differ from their format, as in world-to-camera,opengl,wxyz,mm.",
    ),
]
CalibratedFor = Annotated[
    str | None, Option(metavar="WxH", help="The image size for which the intrinsics hold. [default: the images']")
]


class Quality(StrEnum):
    draft, normal, high = "draft", "normal", "high"


@with_options
def stereo(
    run: "Run",
    left: Annotated[
        Path, Argument(metavar="FOLDER|LEFT", help="A folder with a pair, the left image, or one image of both.")
    ],
    right: Annotated[Path | None, Argument(help="The right image.")] = None,
    calib: Annotated[
        Path | None, Option(metavar="PATH", help="Of Middlebury, OpenCV, ROS, Kalibr, EuRoC or KITTI.")
    ] = None,
    disparities: Annotated[str | None, Option(metavar="LOW,HIGH", help="The range to search. [default: found]")] = None,
    calibrated_for: CalibratedFor = None,
    disparity: Annotated[
        Path | None, Option(metavar="FILE", help="A map from another matcher, to be given a sigma.")
    ] = None,
    disparity_scale: Annotated[
        float | None, Option(metavar="FACTOR", help="Pixels for each of its values. [default: 1; 1/256 for 16 bits]")
    ] = None,
) -> None:
    """Depth from a stereo pair."""
    from surfrec.io.images.stereo_files import read_stereo, stereo_files

    run.options.refuse("stereo", "noise", "like")
    ends = [round(end) for end in numbers("--disparities", disparities, 2)] if disparities else None
    camera = read_stereo(
        left,
        right,
        calib=calib,
        disparities=(ends[0], ends[1]) if ends else None,
        calibrated_for=calibrated_for,
        disparity=disparity,
        disparity_scale=disparity_scale,
    )
    run.inputs.admit_together(list(dict.fromkeys(stereo_files(left, right, calib)[:2])))
    run.reconstruct(camera)


@with_options
def multiview(
    run: "Run",
    folder: Annotated[Path, Argument(metavar="FOLDER|VIDEO", help="Overlapping photographs, or a video.")],
    cameras: Annotated[
        Path | None,
        Option(
            "--pose-file",
            "--cameras",
            metavar="PATH",
            help="A COLMAP model, reconstruction.json, transforms.json or a list. [default: found or computed]",
        ),
    ] = None,
    intrinsics: Annotated[
        Path | None, Option(metavar="FILE", help="The 3×3 camera matrix for a table of poses.")
    ] = None,
    view: Annotated[str | None, Option(metavar="NAME", help="Give depth in this photograph's view.")] = None,
    megapixels: Annotated[
        float | None,
        Option(metavar="SIZE", min=0.01, help="Match images at about this size. [default: from --quality]"),
    ] = None,
    upright: Upright = False,
    poses: Convention = None,
    calibrated_for: CalibratedFor = None,
    check: Check = True,
    control: Annotated[
        Path | None, Option(metavar="FILE", help="Ground control points, or OpenDroneMap's gcp_list.txt.")
    ] = None,
    shape: MadeShape = Shape.auto,
    closed: Closed = False,
    voxel: Voxel = None,
    quality: Annotated[
        Quality,
        Option(metavar="draft|normal|high", help="Time against detail. draft takes half as long, high 3 to 4 times."),
    ] = Quality.normal,
    work: Annotated[
        Path | None,
        Option(
            metavar="FOLDER", help="Where features, poses and depth maps stay for later runs. [default: RESULT.work]"
        ),
    ] = None,
    keep_work: Annotated[
        bool, Option(" /--no-keep-work", show_default=False, help="Clear those once the result is written.")
    ] = True,
    refine_poses: Annotated[
        bool,
        Option(" /--no-refine-poses", show_default=False, help="Keep given poses, even if they are slightly wrong."),
    ] = True,
    checkpoints: Annotated[
        list[str] | None,
        Option(metavar="NAMES", help="Targets of the gcp_list.txt to hold out as checks, as in T3,T7 or 'CP*'."),
    ] = None,
    crs: Annotated[
        str | None, Option(metavar="CODE", help="Of the result, in metres or feet. [default: the control's, or UTM]")
    ] = None,
    boundary: Annotated[Path | None, Option(metavar="FILE", help="An outline to work within.")] = None,
    orthophoto: Annotated[bool, Option(" /--no-orthophoto", show_default=False, help="Skip orthophoto.tif.")] = True,
    orthophoto_cell: Annotated[
        float | None, Option(metavar="SIZE", help="Of its pixels. [default: the photographs' on the ground]")
    ] = None,
    box: Box = None,
    whole_scene: WholeScene = False,
    remove_table: NoTable = False,
    scale_bars: Annotated[
        Path | None, Option(metavar="FILE", help="Marked points and their distances, which give the true size.")
    ] = None,
    frames: Annotated[
        int | None, Option(metavar="N", min=3, help="How many to take of a video. [default: by how much it moves]")
    ] = None,
    auto_mask: Annotated[
        bool, Option(" /--no-auto-mask", show_default=False, help="Keep a backdrop that stays in place.")
    ] = True,
) -> None:
    """Photogrammetry: a DSM and an orthophoto, or a mesh, from overlapping photographs.

    --noise is the sigma of the --control points. A run that is interrupted resumes when it is started again.
    One with another --cell, --like or --control does not match the photographs again.
    """
    import tempfile

    from surfrec.cameras.multiview import sparse_points
    from surfrec.cameras.mvs.image_set import Sizing
    from surfrec.cli.cluster import connected
    from surfrec.cli.run import POSES
    from surfrec.cli.work_folder import Cost, warn_if_shrunk, work_folder
    from surfrec.io import read_multiview
    from surfrec.io.photographs.gcp_files import is_gcp_list
    from surfrec.io.poses.pose_files import find_poses
    from surfrec.io.results.folder import ORTHOPHOTO
    from surfrec.io.results.orthophoto_file import photographs_on, write_mosaic
    from surfrec.io.results.photographs_npz import read_photographs, write_photographs
    from surfrec.solids.half_spaces import require_in_box

    wish = SolidWish.of(shape, closed, voxel, box, whole_scene, remove_table)
    is_computed = not (cameras or find_poses(folder))
    sizing = Sizing(quality, megapixels).using(run.options.memory)

    def admit(photographs: list[Path]) -> list[Path]:
        fresh = run.inputs.admit(photographs)
        if run.options.update and is_computed:
            raise InputError(
                f"{folder}: new photographs need poses in the frame of {run.options.update}. Give --cameras."
            )
        cost = Cost.of(fresh, sizing, run.options.memory, kept, is_posed=not is_computed)
        cost.require_disk(kept, run.folder)
        if quality is Quality.high and megapixels is None:
            warn_if_shrunk(fresh, sizing)
        if not run.options.quiet:
            say(f"{len(fresh)} photographs at {quality} quality. {cost.in_words()}", error=True)
        return fresh

    if orthophoto_cell is not None and (view or not orthophoto or orthophoto_cell <= 0):
        raise InputError("--orthophoto-cell takes a positive size, and does not go with --no-orthophoto or --view.")
    if boundary and (run.options.like or wish.shape is Shape.solid):
        raise InputError(
            "--boundary cuts the map that is suggested, and not a solid or the grid of --like. Leave one out."
        )
    if control is None:
        run.options.refuse("multiview", "noise")
    else:
        run.inputs.admit([control])
    with (
        work_folder(run.folder, work, keep=keep_work) as kept,
        tempfile.TemporaryDirectory(prefix="surfrec-") as scratch,
        connected(run.options.scheduler) as client,
    ):
        computed_model = Path(scratch) / "colmap"
        camera = read_multiview(
            folder,
            pose_file=cameras,
            intrinsics=intrinsics,
            view=view,
            megapixels=sizing.megapixels,
            upright=upright,
            gps=run.given_grid is None or (is_computed and bool(run.given_grid.crs)),
            keep_model=computed_model,
            select=admit,
            pose_convention=poses,
            calibrated_for=calibrated_for,
            check=check,
            control=control,
            control_noise=run.options.sigma,
            work=kept,
            quality=quality.value,
            refine_poses=refine_poses,
            checkpoints=[name for each in checkpoints or () for name in names(each)],
            crs=crs,
            boundary=boundary,
            scale_bars=scale_bars,
            frames=frames,
            auto_mask=auto_mask,
        )
        if wish.box:
            require_in_box(wish.box, sparse_points(camera), str(folder))
        camera.match(client, memory=run.options.memory)

        is_field_meant = bool(view or boundary or run.options.like or (control and not is_gcp_list(control)))
        is_object = add_solid(run, camera, wish, is_field_meant=is_field_meant)
        grid = None if view else _grid_for(run, camera, camera.finest_cell, is_object=is_object)
        is_map = grid is not None and grid.view is None and grid.frame is None and not is_object

        def add_files(draft: Path) -> None:
            if computed_model.exists():
                shutil.copytree(computed_model, draft / POSES)
            if (orthophoto and is_map) or orthophoto_cell:
                earlier = run.options.update and run.options.update / ORTHOPHOTO
                write_mosaic(draft / ORTHOPHOTO, camera, draft, orthophoto_cell, run.options.memory, earlier)

        def keep_photographs(draft: Path) -> None:
            earlier = read_photographs(run.options.update) if run.options.update else []
            write_photographs(draft, [*earlier, *photographs_on(draft, camera)])

        run.reconstruct(camera, grid, add_files=add_files, complete=None if is_object else keep_photographs)


@with_options
def satellite(
    run: "Run",
    images: Annotated[list[Path], Argument(metavar="IMAGE...", help="Two or more, with RPCs in or beside them.")],
    start: Annotated[
        Path | None, Option(metavar="RASTER", help="An elevation model, which gives the range of heights.")
    ] = None,
    control: Annotated[
        Path | None, Option(metavar="FILE", help="Ground control points, or those of an altimeter.")
    ] = None,
    crs: Annotated[
        str | None, Option(metavar="CODE", help="Of the result; it also names the planet. [default: UTM]")
    ] = None,
) -> None:
    """A DSM from satellite images with RPC models. --noise is the sigma of the --control points."""
    from surfrec.io import read_satellite

    if run.options.noise and control is None:
        raise InputError("--noise is the sigma of the --control points. Give those, or leave it out.")
    if crs and run.given_grid:
        raise InputError("--crs does not apply beside --like or --update, whose grid has its own. Leave it out.")
    if len(fresh := run.inputs.admit(images)) < 2 and run.options.update:
        raise InputError(f"{fresh[0]}: an update needs two new images. Run them all again, without --update.")
    camera = read_satellite(
        fresh,
        start=start,
        control=run.inputs.admit([control])[0] if control else None,
        control_noise=run.options.sigma,
        crs=crs,
        grid=run.given_grid,
        cell=run.options.cell,
    )
    run.reconstruct(camera, run.given_grid if run.options.update else camera.grid)


@with_options
def depth(
    run: "Run",
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Depth frames, with their poses.")],
    intrinsics: Annotated[Path | None, Option(metavar="FILE", help="The 3×3 camera matrix. [default: found]")] = None,
    trajectory: Annotated[
        Path | None, Option("--pose-file", "--trajectory", metavar="FILE", help="A list of poses. [default: found]")
    ] = None,
    scale: Annotated[
        float | None, Option(metavar="N", help="Values per metre. [default: 1000; 1 for floats; 5000 for TUM]")
    ] = None,
    bias: Annotated[
        float, Option(metavar="FRACTION", min=0, help="The sensor's own error, as a fraction of the range.")
    ] = 0.004,
    upright: Upright = False,
    poses: Convention = None,
    along_rays: Annotated[bool, Option("--along-rays", help="The frames hold distances from the lens.")] = False,
    calibrated_for: CalibratedFor = None,
    check: Check = True,
    shape: MadeShape = Shape.auto,
    closed: Closed = False,
    voxel: Voxel = None,
    box: Box = None,
    whole_scene: WholeScene = False,
    remove_table: NoTable = False,
) -> None:
    """A surface or a solid from posed depth-camera frames. --noise is the sigma in metres at 1 m."""
    from surfrec.io import read_depth

    wish = SolidWish.of(shape, closed, voxel, box, whole_scene, remove_table)
    camera = read_depth(
        folder,
        intrinsics=intrinsics,
        pose_file=trajectory,
        scale=scale,
        noise=run.options.sigma,
        bias=bias,
        upright=upright,
        select=run.inputs.admit,
        pose_convention=poses,
        along_rays=along_rays,
        calibrated_for=calibrated_for,
        check=check,
    )
    is_object = add_solid(run, camera, wish, is_field_meant=bool(run.options.like))
    run.reconstruct(camera, _grid_for(run, camera, is_object=is_object))


def _grid_for(run: "Run", camera: "PosedCamera", cell: float | None = None, *, is_object: bool) -> "Grid":
    """An earlier surface that was masked to what its views saw grows to hold what these see.

    Where the solid is the result, the height field is only an overview, unless its cells are given.
    """
    from surfrec.cameras.mvs.posed_camera import overview_cell

    earlier = run.earlier_grid
    if earlier and earlier.mask is not None and not (earlier.view or run.options.like or run.options.cell):
        return camera.grid_with(beside=earlier)
    return run.given_grid or camera.grid_with(run.options.cell or (overview_cell(camera) if is_object else cell))
