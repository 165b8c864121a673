"""One known ground, and writers of it as other programs would save it."""

import laspy
import numpy as np
import rasterio
from rasterio.transform import from_origin

from surfrec import Grid, io, priors, reconstruct

UTM, WEST, SOUTH = "EPSG:25832", 480_000, 5_600_000
GRID = Grid((24, 32), 1, origin=(WEST, SOUTH + 24), crs=UTM, unit="m")
X, Y = GRID.centres()
FOOT, US_FOOT = 0.3048, 1200 / 3937
PRIOR = priors.Matern(3, 20, 1.5)


def ground(x, y):
    return 60 + 0.3 * (x - WEST) + np.cos((y - SOUTH) / 5)


Z = ground(X, Y)
POINTS = np.column_stack([X.ravel(), Y.ravel(), Z.ravel()])[np.random.default_rng(0).permutation(Z.size)]


def raster(path, *bands, crs=UTM, corner=(WEST, SOUTH), cell=1.0, driver="GTiff", nodata=None, **attributes):
    """`attributes` are set on the open file, such as `units` and `descriptions`."""
    rows, columns = bands[0].shape
    transform = from_origin(corner[0], corner[1] + rows * cell, cell, cell)
    with rasterio.open(path, "w", driver, columns, rows, len(bands), crs, transform, "float32", nodata) as file:
        for name, value in attributes.items():
            setattr(file, name, value)
        file.write(np.float32(bands))
    return path


def table(path, header, *columns, gap=","):
    np.savetxt(path, np.column_stack(columns), "%.12g", gap, header=header, comments="", encoding="utf-8")
    return path


def las(path, points, *records, **fields):
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.offsets, header.scales = points.min(axis=0).round(), [1e-4] * 3
    header.vlrs.extend(records)
    data = laspy.LasData(header)
    data.x, data.y, data.z = points.T
    for name, values in fields.items():
        data[name] = values
    data.write(path)
    return path


def fused(*paths, **options):
    return reconstruct(io.read_heights(paths, noise=1e-4, **options), prior=PRIOR)


def assert_is_ground(surface, sign=1, atol=2e-3):
    """In metres, at the cells of GRID."""
    x, y = surface.grid.from_crs(UTM, X, Y)
    np.testing.assert_allclose(surface.at(x, y).mean, sign * Z, atol=atol)
