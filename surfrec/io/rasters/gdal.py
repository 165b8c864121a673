"""Open files through GDAL, and write GeoTIFFs."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.exceptions import InputError
from surfrec.grid import Grid, frame_of
from surfrec.io.files import ignoring, require_file

BLOCK = 256  # cells along each side, of the blocks in which a raster is compressed
_CACHE_MEGABYTES = 64  # GDAL's default is 5% of the machine's memory

# GeoTIFF has no keys for a map with heights above its ellipsoid. GDAL would move the whole CRS to a sidecar.
ELLIPSOID_TAG = {"VERTICAL_DATUM": "ellipsoid"}


@contextmanager
def _quietly() -> Iterator[Any]:
    import rasterio

    environment = rasterio.Env(
        GDAL_CACHEMAX=_CACHE_MEGABYTES,
        CPL_VSIL_GZIP_WRITE_PROPERTIES="NO",  # or it leaves an index beside a packed file
        GTIFF_REPORT_COMPD_CS="YES",  # or it passes over the vertical CRS of GeoTIFF 1.0
    )
    with ignoring(rasterio.errors.NotGeoreferencedWarning), environment:
        yield environment


def _in_utf8(name: str) -> str:
    """GDAL takes no other names. Python keeps a byte that is not UTF-8 as a lone surrogate."""
    if re.search("[\udc80-\udcff]", name):
        raise InputError(f"{name}: its name has a letter in another encoding than UTF-8. Rename it.")
    return name


def is_raster(name: str) -> bool:
    """Tell whether GDAL knows the format. A table of x, y and z does not count, though it may lie on a grid."""
    import rasterio

    with _quietly() as environment:
        try:
            rasterio.io.DatasetReader(
                _in_utf8(name), driver=[each for each in environment.drivers() if each != "XYZ"]
            ).close()
        except rasterio.errors.RasterioError:
            return False
    return True


@contextmanager
def opened(path: Path, mode: str = "r", *, name: str | None = None, **profile: Any) -> Iterator[Any]:
    """A rasterio dataset. What GDAL cannot read becomes a plain refusal."""
    import rasterio

    with _quietly():
        try:
            with rasterio.open(
                _in_utf8(name or str(require_file(path) if mode == "r" else path)), mode, **profile
            ) as file:
                yield file
        except rasterio.errors.RasterioError as error:
            cause = str(error.__cause__ or error).rpartition(": ")[2].rstrip(".")
            if mode != "r":
                raise OSError(f"{path.name} could not be written ({cause})") from None
            raise InputError(
                f"{path}: it cannot be read as a raster ({cause}). It may be cut off: copy or export it again."
            ) from None


@contextmanager
def writing(
    path: Path, grid: Grid, dtype: Any, bands: int = 1, unit: str | None = None, *, mode: str = "w", **options: Any
) -> Iterator[Any]:
    """A new GeoTIFF on a grid. Floats have NaN as no data."""
    from rasterio.transform import Affine

    profile = {"driver": "GTiff", "height": grid.shape[0], "width": grid.shape[1], "count": bands, "dtype": dtype}
    frame = frame_of(grid)
    is_ellipsoidal = frame.vertical_part is not None and not frame.vertical_part.is_vertical
    if grid.view is None:
        profile |= {
            "crs": frame.horizontal_part.to_wkt() if is_ellipsoidal else grid.crs,
            "transform": Affine(grid.cell[0], 0, grid.origin[0], 0, -grid.cell[1], grid.origin[1]),
        }
    if np.dtype(dtype).kind == "f":
        profile["nodata"] = np.nan
    else:
        profile |= {"compress": "deflate", "zlevel": 1}
    with opened(path, mode, **(profile | {"bigtiff": "if_safer"} | options)) as file:
        if unit:
            file.units = [unit] * bands
        if is_ellipsoidal:
            file.update_tags(**ELLIPSOID_TAG)
        yield file
    _require_whole(path)


def writing_plain(
    path: Path, grid: Grid, dtype: Any, bands: int = 1, unit: str | None = None
) -> AbstractContextManager[Any]:
    """`writing` for windows in any order, ahead of `cloud_optimise`. Blocks that get none take no space."""
    return writing(path, grid, dtype, bands, unit, tiled=True, compress="none", sparse_ok=True)


def cloud_optimise(plain: Path, path: Path, num_threads: int = 1) -> None:
    """Turn a GeoTIFF into a cloud-optimised one, with nothing lost, and remove the first.

    Overviews are averages, since GDAL's own cubic ones overshoot, and would make a sigma negative beside a gap.
    Counts and codes take the nearest.
    """
    import rasterio.shutil

    with opened(plain) as file:
        is_code = np.dtype(file.dtypes[0]).kind != "f" and file.count == 1
        options = {"compress": "deflate", "level": 1, "predictor": "yes", "blocksize": BLOCK, "bigtiff": "if_safer"}
        with _reporting_failure(path), rasterio.Env(COG_TMP_COMPRESSION="NONE"):
            resampling = "nearest" if is_code else "average"
            rasterio.shutil.copy(
                file, path, driver="COG", overview_resampling=resampling, num_threads=num_threads, **options
            )
    _require_whole(path)
    rasterio.shutil.delete(plain)  # with the sidecar that holds a CRS for which GeoTIFF has no keys


def write_raster(path: Path, values: np.ndarray, grid: Grid, unit: str | None = None) -> None:
    """Write a cloud-optimised GeoTIFF."""
    bands, plain = np.moveaxis(np.atleast_3d(values), -1, 0), path.with_name(f"plain-{path.name}")
    with writing_plain(plain, grid, values.dtype, len(bands), unit) as file:
        file.write(bands)
    cloud_optimise(plain, path)


@contextmanager
def _reporting_failure(path: Path) -> Iterator[None]:
    from rasterio._err import CPLE_BaseError

    try:
        yield
    except CPLE_BaseError as error:
        raise OSError(f"{path.name} could not be written ({error})") from None


def _require_whole(path: Path) -> None:
    """GDAL reports no failure of its last flush, as on a full disk."""
    try:
        with opened(path) as file:
            file.read(window=((file.height - 1, file.height), (0, file.width)))
    except InputError:
        raise OSError(f"{path.name} could not be written whole") from None
