"""Photographs at their full bit depth."""

import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, size_text
from surfrec._threads import ProcessSetting
from surfrec.cameras.image_filters import as_bytes
from surfrec.exceptions import InputError, warn
from surfrec.io.files import about, files_in, import_extra, require_file
from surfrec.io.images.raw_files import RAW_SUFFIXES, developed, raw_exif, raw_shape
from surfrec.io.rasters.gdal import opened
from surfrec.io.rasters.matrices import read_array

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", *TIFF_SUFFIXES, ".bmp", ".pgm", ".ppm", ".pnm", ".webp", ".jp2", ".pfm")
HEIF_SUFFIXES = (".heic", ".heif", ".hif")
PHOTOGRAPH_SUFFIXES = (*IMAGE_SUFFIXES, *HEIF_SUFFIXES, *RAW_SUFFIXES)  # in the order in which twins are preferred
_MAX_LABELS = 32
MAX_PIXELS = 400_000_000
_GPS_TAGS, _CAMERA_TAGS = 0x8825, 0x8769  # the directories of the EXIF
_ORIENTATION = 274  # the EXIF tag
_BY_PILLOW = re.compile(rb"\xff\xd8|BM|RIFF|Pf\s")  # Pillow reads 16-bit colour as 8-bit, so GDAL takes the rest


def images_in(folder: Path) -> list[Path]:
    found = files_in(folder, IMAGE_SUFFIXES)
    if not found:
        raise InputError(f"{folder}: it holds no images. PNG, JPEG and TIFF are read; convert raw files first.")
    return found


def read_image(path: Path, *, upright: bool = True, page: int = 0, alpha: bool = False) -> np.ndarray:
    """(rows, columns, 1 or 3) in the file's own type, turned as its EXIF says. `alpha` keeps that channel."""
    with about(path):
        require_file(path)
        if _is_array(path):
            return _read_array(path)
        if _is_raw(path):
            image = developed(path)
        else:
            image = _read_by_pillow(path) if _is_for_pillow(path) else _read_by_gdal(path, page)
    image = image[..., : 4 if alpha else 3 if image.shape[2] >= 3 else 1]
    return turned(image, orientation(path)) if upright else image


def read_grey(path: Path, shape: tuple[int, int]) -> np.ndarray:
    """Return an image as it is stored, in 8-bit grey at another size. A JPEG is decoded no larger than that needs."""
    from PIL import Image

    if _start_of(path).startswith(b"\xff\xd8"):
        with _pillow(path) as file:
            _check_size(path, (file.height, file.width))
            whole = (file.draft("L", shape[::-1]) or [None])[-1]  # the last pixels of a draft may reach beyond it
            return np.asarray(file.convert("L").resize(shape[::-1], Image.Resampling.BICUBIC, whole))
    grey = Image.fromarray(as_bytes(read_image(path, upright=False))).convert("L")
    return np.asarray(grey.resize(shape[::-1], Image.Resampling.BICUBIC))


def check_whole(path: Path) -> None:
    """Refuse an image that cannot be read. A JPEG or a PNG that ends with its closing mark is not decoded for this."""
    _check_size(path, stored_shape(path))
    with about(path), path.open("rb") as file:
        file.seek(max(path.stat().st_size - 8, 0))
        if not file.read().endswith((b"\xff\xd9", b"IEND\xaeB`\x82")):
            read_grey(path, (8, 8))


class LazyImages(Sequence[np.ndarray]):
    """Images that are read each time that they are asked for."""

    def __init__(self, paths: Sequence[Path], upright: Sequence[bool] | None = None) -> None:
        self.paths = [path.absolute() for path in paths]  # a cluster's workers have other working folders
        self._upright = upright or [False] * len(paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return read_image(self.paths[index], upright=self._upright[index])


def read_mask(path: Path) -> BoolArray:
    """White, or opaque, is inside, and so are a segmenter's labels. Soft edges are cut at half."""
    from scipy.ndimage import binary_erosion

    image = np.nan_to_num(read_image(path, alpha=True))
    opacity = image.shape[2] in (2, 4) and image[..., -1].min() < image[..., -1].max()
    level = image[..., -1] if opacity else image[..., : 3 if image.shape[2] >= 3 else 1].max(axis=2)
    if not level.any():
        raise InputError(f"{path}: the mask is empty. Mark the subject in white.")
    is_bright, values = level > level.max() / 2, np.unique(level[::3, ::3])
    faint = ~is_bright & (level > level.min())
    if len(values) > _MAX_LABELS or not binary_erosion(faint, iterations=2).any():  # a soft edge is no region
        return is_bright
    warn(f"{path}: the mask has {len(values) - 1} labels, and all are kept. Make any that is not wanted black.")
    return level > level.min()


def resized(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Take the nearest pixels, as masks and maps with gaps need."""
    rows, columns = (((np.arange(shape[k]) + 0.5) * mask.shape[k] / shape[k]).astype(int) for k in (0, 1))
    return mask[rows][:, columns]


def page_count(path: Path) -> int:
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return 1
    with opened(path) as file:
        return max(len(file.subdatasets), 1)


def stored_shape(path: Path) -> tuple[int, int]:
    """Rows and columns before any EXIF rotation."""
    if _is_array(path):
        rows, columns, _ = _read_array(path).shape
        return rows, columns
    if _is_raw(path):
        return raw_shape(path)
    with _pillow(path) if _is_for_pillow(path) else opened(path) as file:
        return file.height, file.width


class Exif(NamedTuple):
    """The `tags` of the image and of its camera, and those of the `gps`, by their numbers."""

    tags: dict[int, Any]
    gps: dict[int, Any]

    @classmethod
    def of(cls, exif: Any) -> "Exif":
        """Pillow reads its `Exif` lazily, so the file must still be open."""
        return cls({**exif, **exif.get_ifd(_CAMERA_TAGS)}, dict(exif.get_ifd(_GPS_TAGS)))


def exif_of(path: Path) -> Exif:
    """Empty where there is none."""
    from PIL import Image

    if _is_raw(path):
        with raw_exif(path, _ORIENTATION) as exif:
            return Exif.of(exif)
    if (chunks := png_chunks(path)) is not None:  # Pillow would decode the whole image to look for it
        exif = Image.Exif()
        with suppress(SyntaxError, KeyError, struct.error):
            exif.load(chunks[b"eXIf"])
        return Exif.of(exif)
    with suppress(InputError), _pillow(path) as file:
        return Exif.of(file.getexif())
    return Exif({}, {})


def png_chunks(path: Path) -> dict[bytes, bytes] | None:
    """Return a PNG's small chunks by their names, or None for any other file."""
    chunks = {}
    with path.open("rb") as file:
        if file.read(8) != b"\x89PNG\r\n\x1a\n":
            return None
        while len(head := file.read(8)) == 8:
            size, end = int.from_bytes(head[:4]), file.tell() + int.from_bytes(head[:4]) + 4
            if head[4:] != b"IDAT" and size < 2**20:
                chunks[head[4:]] = file.read(size)
            file.seek(end)
    return chunks


def has_transparency(path: Path) -> bool:
    with suppress(InputError), _pillow(path) as file:
        return file.mode in ("LA", "RGBA") or "transparency" in file.info
    return False


def colour_profile(path: Path) -> bytes | None:
    with suppress(InputError), _pillow(path) as file:
        return file.info.get("icc_profile")
    return None


def xmp_of(path: Path) -> str:
    with suppress(InputError), _pillow(path) as file:
        packet = file.info.get("xmp") or next(
            (data for _, data in getattr(file, "applist", ()) if b"xmpmeta" in data), b""
        )
        return packet if isinstance(packet, str) else packet.decode(errors="replace")
    return ""


def orientation(path: Path) -> int:
    return int(exif_of(path).tags.get(_ORIENTATION) or 1)


def turned(image: np.ndarray, code: int) -> np.ndarray:
    """An image as stored, shown the way that an EXIF orientation says."""
    image = image.swapaxes(0, 1) if code in (5, 6, 7, 8) else image
    return image[:: -1 if code in (3, 4, 7, 8) else 1, :: -1 if code in (2, 3, 6, 7) else 1]


def _start_of(path: Path) -> bytes:
    with require_file(path).open("rb") as file:
        return file.read(8)


def _is_array(path: Path) -> bool:
    return _start_of(path).startswith((b"\x93NUMPY", b"PF\n", b"PF\r", b"PF "))


def _is_for_pillow(path: Path) -> bool:
    return _BY_PILLOW.match(_start_of(path)) is not None or _is_heif(path)


def _is_heif(path: Path) -> bool:
    """A phone may keep this extension on a file that it shares as a JPEG."""
    return path.suffix.lower() in HEIF_SUFFIXES and _start_of(path).endswith(b"ftyp")


def _is_raw(path: Path) -> bool:
    return path.suffix.lower() in RAW_SUFFIXES


def _read_array(path: Path) -> np.ndarray:
    """Networks put the channels first."""
    array = _read_colour_pfm(path) if _start_of(path).startswith(b"PF") else np.atleast_3d(read_array(path))
    array = np.moveaxis(array, 0, -1) if array.shape[0] <= 4 < array.shape[2] else array
    if array.shape[2] > 4:
        raise InputError(f"{path}: its shape is {array.shape}. An image has rows, columns and up to four channels.")
    return np.array(array)


def _read_colour_pfm(path: Path) -> np.ndarray:
    """Neither Pillow nor GDAL reads it. Its rows run upward, and its scale is negative if it is little-endian."""
    data = path.read_bytes()
    header = re.match(rb"PF\s+(\d{1,9})\s+(\d{1,9})\s+(-?)\S+\s", data)
    if header is None or len(data) - header.end() < (size := 12 * int(header[1]) * int(header[2])) or not size:
        raise InputError(f"{path}: it cannot be read as a PFM. It may be cut off: copy it again.")
    values = np.frombuffer(data[-size:], "<f4" if header[3] else ">f4")
    return values.reshape(int(header[2]), int(header[1]), 3)[::-1].astype(np.float32)


def _check_size(path: Path, shape: tuple[int, int], bands: int = 1) -> None:
    if shape[0] * shape[1] > MAX_PIXELS or bands > 16:
        raise InputError(
            f"{path}: it declares {size_text(shape)} pixels in {bands} bands, above the limit of "
            f"{MAX_PIXELS // 10**6} megapixels. If that is true, split or shrink it."
        )


@ProcessSetting
@contextmanager
def _own_size_limit() -> Iterator[None]:
    """Pillow refuses a phone's 200 megapixels. `_check_size` guards instead, before anything is decoded."""
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


@contextmanager
def _pillow(path: Path) -> Iterator[Any]:
    from PIL import Image

    if _is_heif(path):  # libheif turns the pixels upright, and the plugin resets the orientation to match
        import_extra("pillow_heif", path).register_heif_opener(thumbnails=False, depth_images=False)
    try:
        with _own_size_limit(), Image.open(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError(
            f"{path}: it cannot be read as an image ({str(error).strip()}). It may be cut off: copy it again."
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
