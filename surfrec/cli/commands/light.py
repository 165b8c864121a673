"""Commands that see slopes in light and shade."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from surfrec.cli.options import numbers, with_options
from surfrec.errors import InputError, warn

if TYPE_CHECKING:
    from surfrec.cli.run import Run

Mask = Annotated[Path | None, Option(metavar="FILE", help="White on the subject.")]
Intrinsics = Annotated[Path | None, Option(metavar="FILE", help="A 3×3 camera matrix. [default: orthographic]")]
_FINEST_START = 4  # pixels; a start in finer cells is averaged, so that the images have something to add


class Direction(StrEnum):
    auto, up, down = "auto", "up", "down"


@with_options
def photometric(
    run: "Run",
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Photographs from one viewpoint.")],
    lights: Annotated[Path | None, Option(metavar="FILE", help="A .lp file, or x y z per line.")] = None,
    chrome: Annotated[
        Path | None, Option(metavar="FOLDER", help="Photographs of a mirror ball, with its mask.")
    ] = None,
    mask: Mask = None,
    intrinsics: Intrinsics = None,
    gamma: Annotated[
        str, Option(metavar="RULE", help="linear, srgb or a power. auto is srgb for JPEG, else linear.")
    ] = "auto",
    skip: Annotated[list[str] | None, Option(metavar="NAME", help="Leave an image out.")] = None,
) -> None:
    """Shape, normals and albedo from one viewpoint under many lights."""
    from surfrec._progress import stage
    from surfrec.cameras import Photometric
    from surfrec.io.images.lights import find_mask, read_lit_frames, write_lights
    from surfrec.io.images.pixels import read_image

    run.options.refuse("photometric", "noise")
    lit = read_lit_frames(folder, lights, chrome, skip or ())
    run.admit([frame.path for frame in lit.frames if not frame.page], together=True)
    with stage("reading"):
        images = [read_image(frame.path, page=frame.page) for frame in lit.frames]
    if gamma == "auto":
        gamma = "srgb" if any(frame.path.suffix.lower() in (".jpg", ".jpeg") for frame in lit.frames) else "linear"
    power: Any = {"srgb": "srgb", "linear": 1.0}.get(gamma.lower()) or numbers("--gamma", gamma, 1)[0]
    view = _view(mask or find_mask(folder), intrinsics, images[0].shape if images else (0, 0))
    names = [frame.name for frame in lit.frames]
    camera = Photometric(
        images, lit.lights, intensities=lit.intensities, gamma=power, names=names, name=str(folder), **view
    )
    run.reconstruct([camera], extra=(lambda draft: write_lights(draft / "lights.lp", lit)) if chrome else None)


@with_options
def normals(
    run: "Run",
    file: Annotated[Path, Argument(metavar="FILE", help="A normal map: an image, or .npy.")],
    mask: Mask = None,
    intrinsics: Intrinsics = None,
    y: Annotated[Direction, Option("--y", help="Where green points: up in OpenGL, down in DirectX.")] = Direction.auto,
) -> None:
    """Integrate a normal map, keeping its depth jumps. --noise is in radians."""
    from surfrec.cameras import Normals
    from surfrec.io.maps.heights import read_normals

    vectors = read_normals(run.admit([file])[0])
    view = _view(mask, intrinsics, vectors.shape)
    camera = Normals(vectors, y=y.value, noise=run.options.sigma, name=file.name, **view)
    del vectors
    run.reconstruct([camera])


def _view(mask: Path | None, intrinsics: Path | None, shape: tuple[int, ...]) -> dict[str, Any]:
    from surfrec._arrays import size_text
    from surfrec.io.images.calibration import read_intrinsics
    from surfrec.io.images.pixels import read_mask

    inside = read_mask(mask) if mask else None
    if inside is not None and inside.shape != shape[:2]:
        raise InputError(
            f"{mask}: the mask is {size_text(inside.shape)}, but the images are {size_text(shape)}. Resize it."
        )
    return {"mask": inside, "intrinsics": read_intrinsics(intrinsics) if intrinsics else None}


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
) -> None:
    """Sharpen an elevation model with sun-lit images. --noise is that of the images."""
    from surfrec.cameras import Shading
    from surfrec.io.maps.heights import read_start
    from surfrec.io.maps.rasters import Raster

    if len(sun or []) != len(images):
        raise InputError(
            f"there are {len(images)} image(s) and {len(sun or [])} --sun. Give one --sun for each, in order."
        )
    suns = {path: numbers("--sun", text, 2) for path, text in zip(images, sun or [], strict=True)}
    rasters = {path: Raster(path, heights=False) for path in run.admit(images)}
    grid = run.grid(lambda: min((each.grid for each in rasters.values()), key=lambda each: each.spacing[0]))
    cameras: list[Any] = []
    scale = start_cell or (2 * _FINEST_START * grid.spacing[0] if run.earlier else None)
    if start:
        camera, scale = read_start(run.admit([start])[0], grid, start_cell, _FINEST_START, start_noise)
        cameras.append(camera)
    elif not run.earlier:
        warn("without --start, broad slopes cannot be told from albedo and haze, and heights are relative.")
    layers = run.earlier.layers if run.earlier else {}
    looks: dict[str, Any] = {"lunar": lunar, "blur": blur, "noise": run.options.sigma, "known_scale": scale}
    looks["albedo"] = (layers["albedo"], layers["albedo_sigma"]) if "albedo_sigma" in layers else None
    values, grids = zip(*(each.upright() for each in rasters.values()), strict=True)
    name = ", ".join(path.name for path in rasters)
    run.reconstruct([*cameras, Shading(values, [suns[path] for path in rasters], grids, name=name, **looks)], grid)
