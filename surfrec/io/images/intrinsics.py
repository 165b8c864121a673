"""A camera's matrix, and the mask of its subject."""

from surfrec._arrays import BoolArray, size_text
from surfrec.errors import InputError
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import AnyPath, about, as_path
from surfrec.io.images.pixels import read_mask
from surfrec.io.text import read_matrix


def read_intrinsics(path: AnyPath) -> Pinhole:
    with about(as_path(path)):
        return Pinhole(read_matrix(as_path(path), (3, 3), (4, 4), (3, 4))[:3, :3])


def read_mask_for(path: AnyPath, shape: tuple[int, ...]) -> BoolArray:
    """Read a mask, which must have the size of the images."""
    mask = read_mask(as_path(path))
    if mask.shape != shape[:2]:
        raise InputError(
            f"{path}: the mask is {size_text(mask.shape)}, but the images are {size_text(shape)}. Resize it."
        )
    return mask
