"""A folder of photographs from one viewpoint under many lights."""

from collections.abc import Sequence
from typing import Literal

from surfrec._progress import stage
from surfrec.cameras import Photometric
from surfrec.errors import InputError
from surfrec.io.files import AnyPath, Select, as_path, as_paths, optional_path, selected
from surfrec.io.images.intrinsics import read_intrinsics, read_mask_for
from surfrec.io.images.lights import Frame, find_mask, read_lit_frames
from surfrec.io.images.pixels import read_image
from surfrec.io.text import to_number


def read_photometric(
    folder: AnyPath,
    *,
    lights: AnyPath | None = None,
    chrome: AnyPath | None = None,
    mask: AnyPath | None = None,
    intrinsics: AnyPath | None = None,
    gamma: str | float = "auto",
    skip: Sequence[AnyPath] = (),
    select: Select | None = None,
) -> Photometric:
    """Read photographs and their lights, as `surfrec photometric` does.

    Parameters
    ----------
    folder : path
        The photographs, and by default their lights and their mask.
    lights : path, optional
        A `.lp` file, or x, y and z on each line.
    chrome : path, optional
        Instead, a folder of photographs of a mirror ball, with its mask.
    mask : path, optional
        An image that is white on the subject.
    intrinsics : path, optional
        A 3×3 camera matrix. By default the view is orthographic.
    gamma : str or float
        "linear", "srgb" or a power. "auto" is sRGB for JPEG, and linear for all else.
    skip : sequence of str
        The names of images to leave out, which need not exist.
    select : callable, optional
        Takes the list of the photographs' paths, and returns those to use.

    Returns
    -------
    cameras.Photometric

    Examples
    --------
    >>> read_photometric("examples/relief", skip=["5.png"]).lights.shape
    (5, 3)
    """
    folder = as_path(folder)
    skipped = [path.name for path in as_paths(skip)] if skip else []
    lit = read_lit_frames(folder, optional_path(lights), optional_path(chrome), skipped)
    paths = list(dict.fromkeys(frame.path for frame in lit.frames))
    if not paths:
        raise InputError(f"{folder}: every photograph is skipped. At least three are needed.")
    chosen = set(selected(paths, select))
    used = [index for index, frame in enumerate(lit.frames) if frame.path in chosen]
    frames = [lit.frames[index] for index in used]
    with stage("reading"):
        images = [read_image(frame.path, page=frame.page) for frame in frames]
    mask = optional_path(mask) or find_mask(folder)
    return Photometric(
        images,
        lit.lights[used],
        read_mask_for(mask, images[0].shape) if mask and images else None,
        intensities=None if lit.intensities is None else lit.intensities[used],
        gamma=_curve(gamma, frames),
        intrinsics=read_intrinsics(intrinsics) if intrinsics is not None else None,
        names=[frame.name for frame in frames],
        name=str(folder),
    )


def _curve(gamma: str | float, frames: Sequence[Frame]) -> float | Literal["srgb"]:
    if not isinstance(gamma, str):
        return gamma
    rule = gamma.lower()
    if rule == "auto":
        rule = "srgb" if any(frame.path.suffix.lower() in (".jpg", ".jpeg") for frame in frames) else "linear"
    if rule == "srgb":
        return "srgb"
    if (power := 1.0 if rule == "linear" else to_number(rule)) is None:
        raise InputError(f"--gamma takes auto, linear, srgb or a number, not {gamma!r}.")
    return power
