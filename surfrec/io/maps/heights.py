"""Any file of heights as a camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, as_floats
from surfrec.cameras import Heights, Points
from surfrec.cameras._heights import averaged
from surfrec.errors import InputError, warn
from surfrec.geometry.units import conversion, crs_unit, vertical_datum
from surfrec.grid import Grid
from surfrec.io.files import about, require_file
from surfrec.io.images.pixels import read_image
from surfrec.io.maps.fill import untagged_fill
from surfrec.io.maps.points import read_points
from surfrec.io.maps.rasters import Raster
from surfrec.io.maps.x3p import X3p
from surfrec.io.text import to_number

_INTERPOLATED = 3.1  # bends grow 4 times with twice the lag where a model is interpolated, and 2 to 3 on real ground
_POINT_SUFFIXES = {".csv", ".tsv", ".txt", ".xyz", ".pts", ".dat", ".las", ".laz", ".gz", ".xz", ".bz2", ".zip"}


@dataclass(frozen=True)
class Reading:
    """How to read a file. `noise` is a number, a raster's path or a column's name, and `unit` the one wanted."""

    noise: str | None = None
    offset: bool = False
    crs: str | None = None  # for files that name none
    unit: str | None = None
    columns: Sequence[str] = ()
    classes: Sequence[int] = ()


def holds_points(path: Path) -> bool:
    return path.suffix.lower() in _POINT_SUFFIXES


def read_source(path: Path, reading: Reading) -> tuple[Heights | Points, str | None]:
    """The camera, and the unit of its heights."""
    with about(path):
        require_file(path)
        return _points(path, reading) if holds_points(path) else _heights(path, reading)


def read_heights(path: Path) -> tuple[Raster | FloatArray, Grid]:
    """A raster in any format. One that GDAL reads stays in its file."""
    values: Raster | FloatArray
    if path.suffix.lower() == ".x3p":
        scan = X3p(path)
        values, grid = scan.read(), scan.grid
    elif path.suffix.lower() == ".npy":
        values = as_floats(read_array(path), path.name)
        values[np.isin(values, untagged_fill(values, path))] = np.nan
        grid = Grid(values.shape)
    else:
        values = Raster(path)
        grid = values.grid
    if not _has_data(values):
        raise InputError(f"{path}: every cell is empty. Check its nodata value.")
    return values, grid


def read_array(path: Path) -> np.ndarray:
    """Mapped, so that a header that claims too much takes no memory."""
    try:
        array = np.load(require_file(path), mmap_mode="r", allow_pickle=False)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, OverflowError) as error:
        raise InputError(f"{path}: it cannot be read as a NumPy array of numbers ({error}). Save it again.") from None
    if getattr(array, "ndim", 0) not in (2, 3) or not array.size:
        raise InputError(f"{path}: it must hold one array with rows and columns.")
    return array


def read_normals(path: Path) -> FloatArray:
    """Integers span −1 to 1. So do floats from 0 to 1, if that gives them unit length."""
    stored = read_array(path) if path.suffix.lower() == ".npy" else read_image(path, alpha=True)
    if stored.ndim != 3 or stored.shape[2] < 3:
        raise InputError(f"{path}: a normal map has three channels, x, y and z. This has fewer.")
    vectors, white = as_floats(stored[..., :3], path.name, np.float32), 1
    if stored.dtype.kind in "ui":
        white = 2 ** max(int(stored[..., :3].max()).bit_length(), 8) - 1
    unfolded = vectors * np.float32(2 / white) - 1
    unit = [np.abs(np.einsum("ijk,ijk->ij", each, each) - 1) < 0.5 for each in (vectors, unfolded)]
    folded = white > 1 or (not (vectors < 0).any() and unit[1].sum() >= unit[0].sum())
    vectors = unfolded if folded else vectors
    vectors[~unit[folded] | (stored[..., 3:] == 0).any(axis=2)] = np.nan  # black, grey or clear is background
    return vectors


def read_start(
    path: Path, grid: Grid, cell: float | None, least_cells: int, noise: float | None
) -> tuple[Heights, float]:
    """An elevation model as averages over cells of a size, and that size. Heights take the ground's unit."""
    values, own = read_heights(path)
    ground = "m" if grid.spacing != grid.cell else crs_unit(grid.crs)
    values = _scaled(values, conversion(own.unit, ground))
    values, own = values.upright() if isinstance(values, Raster) else (values, own)
    if (factor := round((cell or least_cells * grid.spacing[0]) / own.spacing[0])) > 1:
        own, values, _ = averaged(own, values, np.zeros(()), factor)
    while cell is None and min(own.shape) >= 32 and _bend(values, 2) > _INTERPOLATED * _bend(values, 1):
        own, values, _ = averaged(own, values, np.zeros(()), 2)
    if noise is None:  # a model that is averaged by area is nearly exact, but shading must be able to move it
        noise = 0.1 * _bend(values, 1)
    return Heights(values, own, noise, name=path.name), own.spacing[0]


def _bend(heights: FloatArray, lag: int) -> float:
    """The typical second difference."""
    bends = np.abs(heights[2 * lag :] - 2 * heights[lag:-lag] + heights[: -2 * lag])
    return float(np.nanmedian(bends)) if np.isfinite(bends).any() else 0.0


def check_frames(frames: dict[str, Any]) -> None:
    """Warn of sources whose heights may not mean the same. `frames` holds the CRS of each."""
    datums = {datum: name for name, crs in frames.items() if (datum := vertical_datum(Grid((1, 1), crs=crs).crs))}
    if len(datums) > 1:
        listed = " and ".join(f"{name} is on {datum}" for datum, name in datums.items())
        warn(f"{listed}. Vertical datums are not converted: pass --offsets to estimate the difference.")
    if (bare := [name for name, crs in frames.items() if not crs]) and len(bare) < len(frames):
        warn(f"{', '.join(bare)}: no CRS is named, so that of the other data is assumed. --crs gives one.")


def _has_data(values: Raster | FloatArray) -> bool:
    bands = (values[top : top + 256, :] for top in range(0, values.shape[0], 256))
    return any(np.isfinite(band).any() for band in bands)


def _points(path: Path, reading: Reading) -> tuple[Points, str | None]:
    number = None if reading.noise is None else to_number(reading.noise)
    column = reading.noise if number is None else None
    cloud = read_points(path, columns=reading.columns, sigma=column, classes=reading.classes)
    crs = reading.crs if reading.crs and cloud.crs in (None, "EPSG:4326") else cloud.crs
    Grid((1, 1), crs=crs)  # refuses an unknown CRS
    unit = cloud.unit or crs_unit(crs)
    factor = conversion(unit, reading.unit)
    noise = number if number is not None or cloud.sigma is None else cloud.sigma * factor
    options: dict[str, Any] = {"crs": crs, "unit": reading.unit or unit, "offset": reading.offset, "name": path.name}
    return Points(cloud.x, cloud.y, cloud.z * factor, noise, **options), reading.unit or unit


def _heights(path: Path, reading: Reading) -> tuple[Heights | Points, str | None]:
    values, grid = read_heights(path)
    factor = conversion(grid.unit, reading.unit)
    grid = replace(grid, crs=grid.crs or reading.crs, unit=reading.unit or grid.unit or crs_unit(reading.crs))
    noise: Any = None if reading.noise is None else to_number(reading.noise)
    if reading.noise is not None and noise is None:
        if not Path(reading.noise).is_file():
            raise InputError(f"the noise {reading.noise!r} is neither a number nor a raster's file.")
        noise = _scaled(read_heights(Path(reading.noise))[0], factor)
    values, options = _scaled(values, factor), {"offset": reading.offset, "name": path.name}
    if isinstance(values, Raster) and values.is_rotated:
        noise = noise[:, :] if hasattr(noise, "shape") else noise
        camera = Points(*values.points(), noise, crs=grid.crs, unit=grid.unit, **options)  # type: ignore[arg-type]
        camera.grid = grid
        return camera, grid.unit
    return Heights(values, grid, noise, **options), grid.unit  # type: ignore[arg-type]


def _scaled(values: Raster | FloatArray, factor: float) -> Raster | FloatArray:
    if isinstance(values, Raster):
        values.factor = factor
        return values
    return values * factor
