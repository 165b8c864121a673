"""Write contours and their bands for GIS and for CAD."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.derive import Contour
from surfrec.exceptions import InputError
from surfrec.grid import Grid, frame_of
from surfrec.io.files import AnyPath, as_path, ignoring
from surfrec.io.results.folder import replacing_file

_INDEX_EVERY = 5  # contours


def write_contours(path: AnyPath, contours: Sequence[Contour], grid: Grid) -> None:
    """Write contours as `surfrec derive` does.

    Parameters
    ----------
    path : path
        A `.gpkg` gets the layers `contours` and `bands`, with each feature's `elevation`. A `.dxf` gets lines at their
        heights on the layers CONTOUR, CONTOUR_INDEX and CONTOUR_BAND, and a `.prj` beside it with the CRS.
    contours : sequence of Contour
        From `derive.contours`.
    grid : Grid
        The surface's grid.

    Examples
    --------
    >>> import tempfile
    >>> from surfrec import cameras, derive, reconstruct
    >>> ramp = reconstruct(cameras.Heights(np.indices((8, 8))[1] + 0.5, noise=0.01))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_contours(path := Path(folder, "contours.dxf"), derive.contours(ramp, 3), ramp.grid)
    ...     print("CONTOUR_BAND" in path.read_text())
    True
    """
    import shapely

    path, crs = as_path(path), frame_of(grid).stating_unit()
    if path.suffix.lower() not in (".gpkg", ".dxf"):
        raise InputError(f"{path}: contours are written as .gpkg or .dxf. Choose one of those.")
    levels = np.array([each.level for each in contours], float)
    is_index = np.rint(levels / (np.diff(levels).min() if len(levels) > 1 else np.inf)) % _INDEX_EVERY == 0
    lines, of_line = shapely.get_parts(np.array([each.lines for each in contours], object), return_index=True)
    bands = np.array([each.band for each in contours], object)
    with replacing_file(path) as draft:
        if path.suffix.lower() == ".gpkg":
            fields = {"elevation": levels[of_line], "is_index": is_index[of_line]}
            _write_layer(draft, lines, fields, layer="contours", geometry_type="LineString", crs=crs)
            _write_layer(draft, bands, {"elevation": levels}, layer="bands", geometry_type="MultiPolygon", crs=crs)
            return
        edges, of_edge = shapely.get_parts(shapely.boundary(bands), return_index=True)
        layers = [*np.where(is_index[of_line], "CONTOUR_INDEX", "CONTOUR"), *["CONTOUR_BAND"] * len(edges)]
        raised = shapely.force_3d(np.append(lines, edges), levels[np.append(of_line, of_edge)])
        _write_layer(draft, raised, {"Layer": np.array(layers, object)}, geometry_type="LineString Z")
        if crs:
            draft.with_suffix(".prj").write_text(crs, encoding="utf-8")


def _write_layer(path: Path, shapes: np.ndarray, fields: Mapping[str, np.ndarray], **options: Any) -> None:
    import pyogrio
    import shapely

    try:
        with ignoring(UserWarning):  # that there is no CRS
            pyogrio.raw.write(str(path), shapely.to_wkb(shapes), list(fields.values()), list(fields), **options)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(f"{path.name} could not be written ({error})") from None
