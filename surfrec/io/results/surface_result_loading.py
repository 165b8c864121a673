"""What users open of a result."""

from surfrec.grid import Grid
from surfrec.io.files import AnyPath, as_path
from surfrec.io.maps.format_detection import open_raster
from surfrec.io.maps.format_detection_kinds import Kind, kind_of
from surfrec.io.rasters.raster import Raster
from surfrec.io.results.folder import SUMMARY, read_field_summary
from surfrec.io.results.surface_npz import grid_from_data
from surfrec.io.results.surface_result import belief_from, read_stored
from surfrec.surface import Surface, surface_of


def load(folder: AnyPath, *, memory: float = 3.0) -> Surface:
    """Open a result, to read it, measure it or add to it.

    Parameters
    ----------
    folder : path
        A folder that a command or `Surface.save` wrote, or its `surface.npz`.
    memory : float
        The gigabytes within which a tiled result is solved. One that would take more as a whole is sampled by tiles.

    Returns
    -------
    Surface
        With the mean and the sigma that were written, also in cells that the rasters leave blank.

    Examples
    --------
    >>> import tempfile
    >>> from surfrec import cameras, reconstruct
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     reconstruct(cameras.Heights([[1, 2], [3, 4]], noise=0.001)).save(folder)
    ...     print(load(folder).mean.round(2))
    [[1. 2.]
     [3. 4.]]
    """
    return surface_of(belief_from(read_stored(as_path(folder)), memory, outlast=True))


def read_grid(path: AnyPath) -> Grid:
    """Read the grid of a raster or of a result, as `--like` does.

    Parameters
    ----------
    path : path
        A raster, or a result folder.

    Returns
    -------
    Grid
        Without a mask.

    Examples
    --------
    >>> read_grid("examples/coarse.tif").cell
    (16.0, 16.0)
    """
    path = as_path(path)
    if (path / SUMMARY).exists():
        return grid_from_data(read_field_summary(path)["grid"])
    return Raster(path, heights=False).grid if kind_of(path) is Kind.RASTER else open_raster(path).grid
