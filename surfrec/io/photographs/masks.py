"""Find the mask that goes with each photograph."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from surfrec._arrays import BoolArray, size_text
from surfrec.errors import InputError, warn
from surfrec.io.files import files_below
from surfrec.io.images.pixels import (
    IMAGE_SUFFIXES,
    has_transparency,
    orientation,
    read_image,
    read_mask,
    stored_shape,
    turned,
)

_MARK = re.compile(r"[._-]mask$|^mask[._-]", re.I)  # in a file's stem
_FOLDERS = ("masks", "mask")
_UNDO = {6: 8, 8: 6}  # every other EXIF orientation undoes itself


def apart_from_masks(paths: Sequence[Path], base: Path, project: Path) -> tuple[list[Path], dict[Path, Path]]:
    """Return those of `paths` that are photographs, and the mask of each that has one.

    For `a.jpg` that is `a_mask.png`, `a.mask.png` or `a.jpg.png` beside it, or any of those or `a.png` in `masks/`.
    """
    parents = {base, project} | ({base.absolute().parent} if base.absolute().name == "images" else set())
    folders = [
        each for parent in parents for each in parent.iterdir() if each.name.lower() in _FOLDERS and each.is_dir()
    ]
    filed = {path: folder for folder in sorted(folders) for path in files_below(folder, IMAGE_SUFFIXES)}
    others = [path for path in paths if path not in filed]
    names = {path.relative_to(base).with_suffix("").as_posix(): path for path in others}
    names |= {path.relative_to(base).as_posix(): path for path in others}

    masks, beside = {}, set()
    for path in [*others, *filed]:
        relative = path.relative_to(filed.get(path, base))
        meant = (relative.parent / _MARK.sub("", path.stem)).as_posix()
        is_named_as_mask = path in filed or _MARK.search(path.stem) or Path(path.stem).suffix.lower() in IMAGE_SUFFIXES
        if is_named_as_mask and names.get(meant, path) != path:
            masks[names[meant]] = path
            beside.add(path)
    return [path for path in others if path not in beside], masks


def stored_mask(photograph: Path, mask: Path | None) -> BoolArray | None:
    """Return what belongs to the subject, as the photograph is stored. Without a file, that is what is opaque."""
    if mask is None:
        return _opaque(photograph) if photograph.suffix.lower() in (".png", ".webp") else None
    inside, shape, code = read_mask(mask), stored_shape(photograph), orientation(photograph)
    if (inside.shape[0] > inside.shape[1]) != (shape[0] > shape[1]):  # it was drawn on the photograph as that is shown
        inside = turned(inside, _UNDO.get(code, code))
    if abs(inside.shape[0] * shape[1] / (inside.shape[1] * shape[0]) - 1) > 0.02:
        raise InputError(
            f"{mask}: it is {size_text(inside.shape)}, and {photograph.name} is {size_text(shape)}. "
            "Give a mask of the same proportions."
        )
    rows, columns = (
        ((np.arange(size) + 0.5) * own / size).astype(int) for size, own in zip(shape, inside.shape, strict=True)
    )
    return inside[rows][:, columns]


def warn_if_inverted(masks: Sequence[Path]) -> None:
    """People put their subject in the middle."""

    def seems_inverted(mask: Path) -> bool:
        inside = read_mask(mask)
        rows, columns = inside.shape
        middle = inside[rows // 3 : -(rows // 3) or None, columns // 3 : -(columns // 3) or None]
        return bool(inside[[0, -1]].mean() > 0.9 and middle.mean() < 0.5)

    if masks and all(map(seems_inverted, masks[:: len(masks) // 3 + 1])):
        warn(f"{masks[0]} and its like keep the photographs' edges, and not their middle. The subject must be white.")


def _opaque(photograph: Path) -> BoolArray | None:
    if not has_transparency(photograph):
        return None
    image = read_image(photograph, upright=False, alpha=True)
    is_cut_out = image.shape[2] in (2, 4) and image[..., -1].min() < image[..., -1].max() / 2
    return image[..., -1] > image[..., -1].max() / 2 if is_cut_out else None
