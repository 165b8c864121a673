"""Photographs at their full bit depth."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, size_text
from surfrec.errors import InputError
from surfrec.io.files import about, files_in, require_file
from surfrec.io.maps.rasters import opened

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".pnm", ".webp", ".jp2", ".pfm")
MAX_PIXELS = 400_000_000
_ORIENTATION = 274  # the EXIF tag
_BY_PILLOW = (".jpg", ".jpeg", ".bmp", ".webp", ".pfm")  # Pillow reads 16-bit colour as 8-bit, so GDAL takes the rest


def images_in(folder: Path) -> list[Path]:
    found = files_in(folder, IMAGE_SUFFIXES)
    if not found:
        raise InputError(f"{folder}: it holds no images. PNG, JPEG and TIFF are read; convert raw files first.")
    return found


def read_image(path: Path, *, upright: bool = True, page: int = 0, alpha: bool = False) -> np.ndarray:
    """(rows, columns, 1 or 3) in the file's own type, turned as its EXIF says. `alpha` keeps that channel."""
    with about(path):
        require_file(path)
        image = _read_by_pillow(path) if path.suffix.lower() in _BY_PILLOW else _read_by_gdal(path, page)
    image = image[..., : 4 if alpha else 3 if image.shape[2] >= 3 else 1]
    return turned(image, orientation(path)) if upright else image


class LazyImages(Sequence[np.ndarray]):
    """Images that are read each time that they are asked for."""

    def __init__(self, paths: Sequence[Path], upright: Sequence[bool] | None = None) -> None:
        self.paths, self._upright = paths, upright or [False] * len(paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return read_image(self.paths[index], upright=self._upright[index])


def read_mask(path: Path) -> BoolArray:
    """White, or opaque, is inside. Soft edges are cut at half."""
    image = np.nan_to_num(read_image(path, alpha=True))
    opacity = image.shape[2] in (2, 4) and image[..., -1].min() < image[..., -1].max()
    level = image[..., -1] if opacity else image[..., : 3 if image.shape[2] >= 3 else 1].max(axis=2)
    if not level.any():
        raise InputError(f"{path}: the mask is empty. Mark the subject in white.")
    return level > level.max() / 2


def page_count(path: Path) -> int:
    if path.suffix.lower() not in (".tif", ".tiff"):
        return 1
    with opened(path) as file:
        return max(len(file.subdatasets), 1)


def stored_shape(path: Path) -> tuple[int, int]:
    """Rows and columns before any EXIF rotation."""
    with _pillow(path) if path.suffix.lower() in _BY_PILLOW else opened(path) as file:
        return file.height, file.width


def exif_of(path: Path) -> Any:
    """Empty where there is none."""
    from PIL import Image

    if path.suffix.lower() == ".png":  # Pillow would decode the whole image to look for it
        return Image.Exif()
    try:
        with _pillow(path) as file:
            exif = file.getexif()
            exif.get_ifd(0x8825)  # GPS, which is read only while the file is open
            return exif
    except InputError:
        return Image.Exif()


def orientation(path: Path) -> int:
    return int(exif_of(path).get(_ORIENTATION) or 1)


def turned(image: np.ndarray, code: int) -> np.ndarray:
    """An image as stored, shown the way that an EXIF orientation says."""
    image = image.swapaxes(0, 1) if code in (5, 6, 7, 8) else image
    return image[:: -1 if code in (3, 4, 7, 8) else 1, :: -1 if code in (2, 3, 6, 7) else 1]


def _check_size(path: Path, shape: tuple[int, int], bands: int = 1) -> None:
    if shape[0] * shape[1] > MAX_PIXELS or bands > 16:
        raise InputError(
            f"{path}: it declares {size_text(shape)} pixels in {bands} bands, above the limit of "
            f"{MAX_PIXELS // 10**6} megapixels. If that is true, split or shrink it."
        )


@contextmanager
def _pillow(path: Path) -> Iterator[Any]:
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(path) as file:
                yield file
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(
            f"{path}: it cannot be read as an image ({error}). It may be cut off: copy it again."
        ) from None


def _read_by_pillow(path: Path) -> np.ndarray:
    with _pillow(path) as file:
        _check_size(path, (file.height, file.width))
        return np.atleast_3d(np.array(file if file.mode in ("L", "RGB", "RGBA", "F") else file.convert("RGB")))


def _read_by_gdal(path: Path, page: int) -> np.ndarray:
    import rasterio

    # GDAL's fast path for PNG reads a cut-off file without complaint.
    with (
        rasterio.Env(GDAL_PNG_WHOLE_IMAGE_OPTIM="NO"),
        opened(path, name=f"GTIFF_DIR:{page + 1}:{path}" if page else None) as file,
    ):
        _check_size(path, file.shape, file.count)
        bands = file.read(list(range(1, min(file.count, 4) + 1)))
        if file.colorinterp[0].name != "palette":
            return np.moveaxis(bands, 0, -1)
        palette = file.colormap(1)
        return np.array([palette.get(k, (0, 0, 0, 255)) for k in range(int(bands.max()) + 1)], np.uint8)[bands[0]]
