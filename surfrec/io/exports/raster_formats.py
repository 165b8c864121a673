"""The formats that are written a band of rows at a time, so that a result of any size takes little memory."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec.grid import Grid, frame_of
from surfrec.io.exports.las_output import SURFACE_FIELDS, add_fields, new_header, surface_points
from surfrec.io.exports.mesh_formats import world_points
from surfrec.io.rasters.gdal import cloud_optimise, writing
from surfrec.io.results.result_maps import Maps


class Bands(NamedTuple):
    """A result's whole grid, and a function that gives its maps from the top band to the bottom one."""

    grid: Grid
    each: Callable[[], Iterator[Maps]]

    @classmethod
    def of(cls, maps: Maps) -> "Bands":
        return cls(maps.grid, lambda: iter([maps]))


def write_geotiff(bands: Bands, path: Path) -> None:
    plain, top, rest = path.with_name("plain-" + path.name), 0, bands.each()
    first = next(rest)  # of several, which come from a result's files, and have the type that all of them need
    dtype = first.precision if first.grid.shape == bands.grid.shape else first.values.dtype
    with writing(plain, bands.grid, dtype, 2, bands.grid.unit) as file:
        for maps in chain([first], rest):
            rows, columns = maps.grid.shape
            file.write(np.array([maps.values, maps.sigma], dtype), window=((top, top + rows), (0, columns)))
            file.descriptions, top = (maps.quantity, "sigma"), top + rows
    cloud_optimise(plain, path)


def write_table(bands: Bands, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write("x,y,z,sigma,support\n")
        for maps in bands.each():
            points, inside = world_points(maps)
            table = np.column_stack([points, maps.sigma[inside], maps.rasters["support"][inside]])
            z_format = "%.9g" if maps.precision is np.float32 else "%.15g"
            np.savetxt(file, table, ["%.12g", "%.12g", z_format, "%.5g", "%d"], ",")


def write_las(bands: Bands, path: Path) -> None:
    import laspy

    has_colours, lowest, highest = False, np.full(3, np.inf), np.full(3, -np.inf)
    for maps in bands.each():  # the header needs the extent of all points
        points, has_colours = world_points(maps)[0], "texture" in maps.rasters
        lowest = np.minimum(lowest, points.min(axis=0, initial=np.inf))
        highest = np.maximum(highest, points.max(axis=0, initial=-np.inf))
    header = new_header(lowest, highest, frame_of(bands.grid), has_colours=has_colours)
    add_fields(header, SURFACE_FIELDS)
    with laspy.open(path, "w", header=header) as file:
        for maps in bands.each():
            points, inside = world_points(maps)
            colours = maps.stored("texture")[inside] if has_colours else None
            is_inferred = maps.rasters["support"][inside] == 0
            file.write_points(surface_points(points, maps.sigma[inside], is_inferred, colours, header))


BANDED_WRITERS: dict[str, Callable[[Bands, Path], None]] = {
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
    ".las": write_las,
    ".laz": write_las,
    ".csv": write_table,
}
