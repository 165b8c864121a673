"""A camera's matrix, and the mask of its subject."""

from pathlib import Path

from surfrec._arrays import BoolArray, size_text
from surfrec.errors import InputError
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import AnyPath, about
from surfrec.io.images.pixels import read_mask
from surfrec.io.text import read_matrix


def read_intrinsics(path: AnyPath) -> Pinhole:
    with about(Path(path)):
        return Pinhole(read_matrix(Path(path), (3, 3), (4, 4), (3, 4))[:3, :3])


def read_mask_for(path: AnyPath, shape: tuple[int, ...]) -> BoolArray:
    """Read a mask, which must have the size of the images."""
    mask = read_mask(Path(path))
    if mask.shape != shape[:2]:
        raise InputError(
            f"{path}: the mask is {size_text(mask.shape)}, but the images are {size_text(shape)}. Resize it."
        )
    return mask
