"""Find the photographs in a folder, as a memory card or a user leaves it, and the mask that goes with each."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from surfrec._arrays import BoolArray, size_text
from surfrec._threads import in_parallel
from surfrec.exceptions import InputError, warn
from surfrec.io.files import files_below, some_of
from surfrec.io.images.pixels import (
    IMAGE_SUFFIXES,
    PHOTOGRAPH_SUFFIXES,
    check_whole,
    has_transparency,
    orientation,
    read_grey,
    read_image,
    read_mask,
    resized,
    stored_shape,
    turned,
)
from surfrec.io.photographs.video import FRAMES
from surfrec.io.results.folder import SUMMARY

Masks = Mapping[
    Path, Path | BoolArray
]  # for each photograph that has one: its file, or one as the photograph is stored

_CARD_FOLDER = re.compile(r"\d{3}\w{5}")  # as 101MEDIA or 100CANON: a camera starts the next when one is full

_MARK = re.compile(r"[._-]mask$|^mask[._-]", re.I)  # in a file's stem
_FOLDERS = ("masks", "mask")
_THUMBNAIL, _CLEARLY = 400, 1.2  # pixels; and how many times stronger the edges are along the right outline
_UNDO = {6: 8, 8: 6}  # every other EXIF orientation undoes itself


def images_below(base: Path) -> list[Path]:
    """Return the images in a folder and its subfolders, apart from those of results that were written there.

    A HEIC or raw file is passed over if the camera also saved it in a form that is easier to read.
    """
    found = [path for path in files_below(base, PHOTOGRAPH_SUFFIXES) if not _is_frame_below(path, base)]
    results = {folder for folder in {path.parent for path in found} - {base} if (folder / SUMMARY).exists()}
    found = [path for path in found if results.isdisjoint(path.parents)]
    hardest_first = sorted(found, key=lambda path: -PHOTOGRAPH_SUFFIXES.index(path.suffix.lower()))
    easiest = {path.with_suffix(""): path for path in hardest_first if path.suffix.lower() != ".png"}  # may be a mask
    return [path for path in found if path.suffix.lower() in IMAGE_SUFFIXES or easiest[path.with_suffix("")] == path]


def _is_frame_below(path: Path, base: Path) -> bool:
    """Tell whether an image was taken from a video, by a run whose work folder lies among its videos."""
    return path.parent != base and re.fullmatch(f"{FRAMES}[0-9a-f]{{20}}", path.parent.name) is not None


def of_one_shoot(paths: Sequence[Path], base: Path) -> list[Path]:
    """Beside photographs in the folder itself, a subfolder counts only if a camera made it."""
    if all(path.parent != base for path in paths):
        return list(paths)
    return [path for path in paths if path.parent == base or _CARD_FOLDER.fullmatch(path.parent.name)]


def warn_of_other_folders(paths: Sequence[Path], used: Sequence[Path], base: Path) -> None:
    if others := sorted({path.parent for path in paths} - {path.parent for path in used}):
        names = some_of([folder.relative_to(base).as_posix() for folder in others])
        warn(f"{base}: the images in its subfolders are left out: {names}. Move them beside the rest to use them.")


def without_damaged(paths: Sequence[Path]) -> list[Path]:
    """Name and leave out the files that cannot be read, as long as two others can."""

    def fault_of(path: Path) -> InputError | None:
        try:
            check_whole(path)
        except InputError as fault:
            return fault
        return None

    faults = in_parallel(fault_of, paths)
    whole = [path for path, fault in zip(paths, faults, strict=True) if fault is None]
    for fault in filter(None, faults):
        if len(whole) < 2:
            raise fault
        warn(f"{fault} It is left out.")
    return whole


def apart_from_masks(paths: Sequence[Path], base: Path, project: Path) -> tuple[list[Path], dict[Path, Path]]:
    """Return those of `paths` that are photographs, and the mask of each that has one.

    For `a.jpg` that is `a_mask.png`, `a.mask.png` or `a.jpg.png` beside it, or any of those or `a.png` in `masks/`.
    An `a.png` beside it is its mask if it is black and white.
    """
    parents = {base, project} | ({base.absolute().parent} if base.absolute().name == "images" else set())
    folders = [
        each for parent in parents for each in parent.iterdir() if each.name.lower() in _FOLDERS and each.is_dir()
    ]
    filed = {path: folder for folder in sorted(folders) for path in files_below(folder, IMAGE_SUFFIXES)}
    others = [path for path in paths if path not in filed]
    by_stem = sorted(others, key=lambda path: path.suffix.lower() != ".png")  # so that a.png yields to a.jpg
    names = {path.relative_to(base).with_suffix("").as_posix(): path for path in by_stem}
    names |= {path.relative_to(base).as_posix(): path for path in others}

    masks, beside = {}, set()
    for path in [*others, *filed]:
        relative = path.relative_to(filed.get(path, base))
        meant = (relative.parent / _MARK.sub("", path.stem)).as_posix()
        is_named_as_mask = (
            path in filed or _MARK.search(path.stem) or Path(path.stem).suffix.lower() in PHOTOGRAPH_SUFFIXES
        )
        if names.get(meant, path) != path and (is_named_as_mask or _is_black_and_white(path)):
            masks[names[meant]] = path
            beside.add(path)
    return [path for path in others if path not in beside], masks


def stored_mask(photograph: Path, mask: Path | BoolArray | None) -> BoolArray | None:
    """Return what belongs to the subject, as the photograph is stored. Without a file, that is what is opaque."""
    if mask is None:
        return _opaque(photograph) if photograph.suffix.lower() in (".png", ".webp") else None
    if not isinstance(mask, Path):
        return resized(mask, stored_shape(photograph))
    inside, shape, code = read_mask(mask), stored_shape(photograph), orientation(photograph)
    if code > 1 and _is_drawn_as_shown(inside, photograph, code):
        inside = turned(inside, _UNDO.get(code, code))
    if abs(inside.shape[0] * shape[1] / (inside.shape[1] * shape[0]) - 1) > 0.02:
        raise InputError(
            f"{mask}: it is {size_text(inside.shape)}, and {photograph.name} is {size_text(shape)}. "
            "Give a mask of the same proportions."
        )
    return resized(inside, shape)


def _is_drawn_as_shown(inside: BoolArray, photograph: Path, code: int) -> bool:
    """Its proportions tell, if the EXIF orientation changes those. Else the photograph's edges tell."""
    from scipy.ndimage import gaussian_gradient_magnitude, zoom

    rows, columns = stored_shape(photograph)
    if code > 4 and rows != columns:
        return (inside.shape[0] > inside.shape[1]) != (rows > columns)
    small = zoom(1.0 * inside, min(_THUMBNAIL / max(inside.shape), 1), order=0)
    outline = gaussian_gradient_magnitude(small, 1)
    edges = gaussian_gradient_magnitude(1.0 * read_grey(photograph, outline.shape), 1)
    as_stored, as_shown = (np.sum(edges * each) for each in (outline, turned(outline, _UNDO.get(code, code))))
    if max(as_stored, as_shown) < _CLEARLY * min(as_stored, as_shown):
        warn("some masks fit their photographs with or without the EXIF orientation. Check that the subject was kept.")
    return bool(as_shown > as_stored)


def _is_black_and_white(path: Path) -> bool:
    if path.suffix.lower() != ".png":
        return False
    image = read_image(path)[::4, ::4]
    return bool(image.max() > 0 and np.mean((image == 0) | (image == image.max())) > 0.95)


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
