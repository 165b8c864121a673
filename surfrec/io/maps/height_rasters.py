"""A raster of heights in any format: GDAL's, X3P, or a NumPy array."""

from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray, as_floats
from surfrec.errors import InputError
from surfrec.grid import Grid
from surfrec.io.files import require_file
from surfrec.io.maps.fill import untagged_fill
from surfrec.io.maps.rasters import Raster
from surfrec.io.maps.x3p import X3p


def read_height_raster(path: Path) -> tuple[Raster | FloatArray, Grid]:
    """Return the heights and their grid. A raster that GDAL reads stays in its file."""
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
    bands = (values[top : top + 256, :] for top in range(0, values.shape[0], 256))
    if not any(np.isfinite(band).any() for band in bands):
        raise InputError(f"{path}: every cell is empty. Check its nodata value.")
    return values, grid


def read_upright(values: Raster | FloatArray, grid: Grid) -> tuple[FloatArray, Grid]:
    """Bring all of a raster into memory, north up."""
    return values.upright() if isinstance(values, Raster) else (values, grid)


def read_array(path: Path) -> np.ndarray:
    """Map a `.npy` file, so that a header that claims too much takes no memory."""
    try:
        array = np.load(require_file(path), mmap_mode="r", allow_pickle=False)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, OverflowError) as error:
        raise InputError(f"{path}: it cannot be read as a NumPy array of numbers ({error}). Save it again.") from None
    if getattr(array, "ndim", 0) not in (2, 3) or not array.size:
        raise InputError(f"{path}: it must hold one array with rows and columns.")
    return array
