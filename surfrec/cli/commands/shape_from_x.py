"""Commands for photometric stereo, normal integration, shape from shading and shape from focus."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from surfrec.cli.command_wrappers import with_options
from surfrec.cli.options import Check, numbers
from surfrec.exceptions import InputError

if TYPE_CHECKING:
    from surfrec.cli.run import Run

Mask = Annotated[Path | None, Option(metavar="FILE", help="White on the subject.")]
Intrinsics = Annotated[Path | None, Option(metavar="FILE", help="A 3×3 camera matrix. [default: orthographic]")]


class Direction(StrEnum):
    auto, up, down = "auto", "up", "down"


class North(StrEnum):
    grid, true = "grid", "true"


@with_options
def photometric(
    run: "Run",
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Photographs from one viewpoint.")],
    lights: Annotated[
        Path | None, Option(metavar="FILE", help="A .lp file, or x y z per line. [default: in FOLDER, or found]")
    ] = None,
    chrome: Annotated[
        Path | None, Option(metavar="FOLDER", help="Photographs of a mirror ball, with its mask.")
    ] = None,
    mask: Mask = None,
    intrinsics: Intrinsics = None,
    gamma: Annotated[
        str, Option(metavar="RULE", help="linear, srgb or a power. auto follows the colour tags.")
    ] = "auto",
    skip: Annotated[list[str] | None, Option(metavar="NAME", help="Leave an image out.")] = None,
    dome: Annotated[
        float | None, Option(metavar="RADIUS", help="The lamps' distance from the middle of the view. [default: far]")
    ] = None,
    pixel: Annotated[
        float | None, Option(metavar="SIZE", help="A pixel's size on the subject. Heights are in that unit.")
    ] = None,
    ball: Annotated[
        str | None, Option(metavar="X,Y,RADIUS", help="A shiny ball in the photographs, in pixels. [default: sought]")
    ] = None,
    invert: Annotated[bool, Option("--invert", help="With estimated lights: take the hollow relief.")] = False,
    check: Check = True,
) -> None:
    """Photometric stereo: shape from one view under many lights."""
    from surfrec.io import read_photometric
    from surfrec.io.images.light_files import find_lights, write_lights

    run.options.refuse("photometric", "noise")
    camera = read_photometric(
        folder,
        lights=lights,
        chrome=chrome,
        mask=mask,
        intrinsics=intrinsics,
        gamma=gamma,
        skip=skip or (),
        select=run.inputs.admit_together,
        pixel=pixel,
        dome=dome,
        ball=numbers("--ball", ball, 3) if ball else None,
        invert=invert,
        check=check,
    )

    def keep_lights(draft: Path) -> None:
        write_lights(draft / "lights.lp", camera.names, camera.lights)

    run.reconstruct(camera, add_files=None if lights or (find_lights(folder) and not (chrome or ball)) else keep_lights)


@with_options
def normals(
    run: "Run",
    file: Annotated[Path, Argument(metavar="FILE", help="A normal map: an image, or .npy.")],
    mask: Mask = None,
    intrinsics: Intrinsics = None,
    y: Annotated[Direction, Option("--y", help="Where green points: up in OpenGL, down in DirectX.")] = Direction.auto,
    axes: Annotated[
        str | None, Option(metavar="X,Y,Z,X,Y,Z", help="The image's right and up, for normals in other axes.")
    ] = None,
    check: Check = True,
) -> None:
    """Integrate a normal map, keeping its depth jumps. --noise is in radians."""
    from surfrec.io import read_normals

    run.inputs.admit([file])
    directions, noise = numbers("--axes", axes, 6) if axes else None, run.options.sigma
    run.reconstruct(
        read_normals(file, mask=mask, intrinsics=intrinsics, y=y.value, noise=noise, axes=directions, check=check)
    )


@with_options
def shading(
    run: "Run",
    images: Annotated[list[Path], Argument(metavar="IMAGE...", help="Map-projected images, linear in brightness.")],
    sun: Annotated[
        list[str] | None, Option(metavar="AZIMUTH,ELEVATION", help="In degrees; one for each image.")
    ] = None,
    start: Annotated[Path | None, Option(metavar="RASTER", help="An elevation model, of any resolution.")] = None,
    start_cell: Annotated[
        float | None, Option(metavar="SIZE", help="What it really resolves. [default: estimated; 4 pixels or more]")
    ] = None,
    start_noise: Annotated[float | None, Option(metavar="SIGMA", help="Its error. [default: small]")] = None,
    lunar: Annotated[float, Option(metavar="L", min=0, max=1, help="The lunar-Lambert weight; 0 is Lambert.")] = 0.0,
    blur: Annotated[float, Option(metavar="PIXELS", min=0, help="The sigma of the point-spread function.")] = 0.0,
    check: Check = True,
    north: Annotated[North, Option(metavar="grid|true", help="What the azimuths count from.")] = North.grid,
) -> None:
    """Shape from shading: sharpen a DEM with sun-lit images. --noise is that of the images."""
    from surfrec.io import read_shading

    if len(sun or []) != len(images):
        raise InputError(
            f"there are {len(images)} image(s) and {len(sun or [])} --sun. Give one --sun for each, in order."
        )
    suns = {path: numbers("--sun", text, 2) for path, text in zip(images, sun or [], strict=True)}
    fresh = run.inputs.admit(images)
    if start:
        run.inputs.admit([start])
    camera = read_shading(
        fresh,
        [suns[path] for path in fresh],
        start=start,
        start_cell=start_cell,
        start_noise=start_noise,
        lunar=lunar,
        blur=blur,
        noise=run.options.sigma,
        grid=run.given_grid,
        cell=run.options.cell,
        earlier=run.earlier,
        north=north.value,
        check=check,
    )
    run.reconstruct(camera, camera.grid)


@with_options
def focus(
    run: "Run",
    folder: Annotated[
        Path, Argument(metavar="FOLDER", help="Frames in the order of their focus, or one TIFF of them.")
    ],
    step: Annotated[
        str | None, Option(metavar="SIZE", help="The height that each frame adds, as in 2.5um. [default: found, or 1]")
    ] = None,
    pixel: Annotated[
        str | None, Option(metavar="SIZE", help="The size of one on the subject. [default: found, or 1]")
    ] = None,
    align: Annotated[
        bool,
        Option(
            " /--no-register",
            " /--no-align",
            show_default=False,
            help="Take the frames to be still, and of one magnification.",
        ),
    ] = True,
    check: Check = True,
) -> None:
    """Shape from focus: heights and an all-in-focus image."""
    from surfrec.io.images.focus_files import frame_files, read_focus

    run.options.refuse("focus", "noise")
    run.inputs.admit_together(frame_files(folder))
    unit, is_later = run.given_grid.unit if run.given_grid else None, run.earlier_grid is not None
    run.reconstruct(
        read_focus(folder, step=step, pixel=pixel, unit=unit, estimate_offset=is_later, register=align, check=check)
    )
