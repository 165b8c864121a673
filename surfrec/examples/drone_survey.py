"""The drone survey of the first tutorial: a yard with a shed and a gravel heap, whose volume is known."""

import json
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image
from pyproj import Transformer
from scipy import ndimage
from scipy.spatial.transform import Rotation

from surfrec import priors
from surfrec._arrays import FloatArray
from surfrec.cameras import render
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid

# Lengths are in metres.
_CRS, _MIDDLE, _YARD_LEVEL = "EPSG:32632", np.array([500_000.0, 5_000_000.0]), 100.0
_GRID = Grid((1000, 1200), 0.08, origin=(_MIDDLE[0] - 48, _MIDDLE[1] + 40), crs=_CRS)
_LENS, _SHAPE, _FLYING_HEIGHT = np.array([[500, 0, 319.5], [0, 500, 239.5], [0, 0, 1]]), (480, 640), 40.0
_GPS_BIAS = np.array([1.1, -0.8, 3.0])  # east, north and up, as an ordinary drone may have it
_CONTROL = [(-22, -18), (22, -18), (22, 18), (-22, 18), (0, 16), (-16, 0)]
_CHECKPOINTS = [(-12, -14), (17, -3), (-10, 13), (5, -16)]
_TARGETS = {f"GCP{k}": at for k, at in enumerate(_CONTROL, 1)} | {f"CP{k}": at for k, at in enumerate(_CHECKPOINTS, 1)}
_SURVEY_NOISE = 0.015


class _Site(NamedTuple):
    heights: FloatArray
    colours: FloatArray
    heap: FloatArray  # the heights of the heap alone


def write_drone_survey(folder: Path) -> str:
    rng = np.random.default_rng(0)
    site = _make_site(rng)
    (folder / "photographs").mkdir()
    places = _MIDDLE + np.array(list(_TARGETS.values()))
    targets = np.column_stack([places, _read_at(site.heights, *places.T)])
    surveyed, marks = rng.normal(targets, _SURVEY_NOISE), [_CRS]
    for number, camera in enumerate(_fly(rng), 1):
        _save_photograph(folder / "photographs" / (name := f"DJI_{number:04}.jpg"), camera, site, rng)
        pixels = rng.normal(camera.project(targets)[:, :2], 0.3)
        for label, (x, y, z), (column, row) in zip(_TARGETS, surveyed, pixels, strict=True):
            if 5 < column < _SHAPE[1] - 5 and 5 < row < _SHAPE[0] - 5:
                marks.append(f"{x:.3f} {y:.3f} {z:.3f} {column:.1f} {row:.1f} {name} {label}")
    (folder / "gcp_list.txt").write_text("\n".join(marks) + "\n")

    outline = _MIDDLE + np.array([[-13.5, -5], [-8, -10], [5, -11], [13, -2], [13, 6], [6, 10.5], [-8, 10], [-13.5, 5]])
    polygon = {"type": "Polygon", "coordinates": [[*outline.tolist(), outline[0].tolist()]]}
    (folder / "heap.geojson").write_text(json.dumps(polygon))
    return f"The heap's true volume is {site.heap.sum() * _GRID.cell[0] ** 2:.1f} m³."


def _make_site(rng: np.random.Generator) -> _Site:
    def pattern(size: float) -> FloatArray:
        blurred = ndimage.gaussian_filter(rng.normal(size=_GRID.shape), size)
        return blurred / blurred.std()

    east, north = (axis - middle for axis, middle in zip(_GRID.centres(), _MIDDLE, strict=True))
    cones = [top - 0.6 * np.hypot(east - x, north - y) for x, y, top in ((-3, 0, 5.5), (5, 2, 4.2), (2, -5, 3))]
    heap = ndimage.gaussian_filter(np.maximum(np.max(cones, axis=0) + 0.08 * pattern(7), 0), 4)
    grass = (np.hypot(east / 1.2, north) / 4 - 4.5).clip(0, 1)
    is_shed = (abs(east - 14) < 3) & (abs(north + 12.5) < 2)
    heights = _YARD_LEVEL + 0.02 * east + heap + grass * (0.8 + priors.Matern(1, 25, 1.8).sample(_GRID, seed=rng))
    heights = np.where(is_shed, _YARD_LEVEL + 3.6 - 0.3 * abs(north + 12.5), heights)

    colours = np.where(heap[..., None] > 0.05, [0.78, 0.68, 0.52], [0.6, 0.6, 0.6])
    colours += grass[..., None] * ([0.38, 0.5, 0.25] - colours)
    colours[is_shed] = 0.62, 0.3, 0.22
    colours *= (1 + 0.09 * pattern(0.8) + 0.07 * pattern(2) + 0.05 * pattern(8))[..., None]
    for x, y in _TARGETS.values():
        on_target = np.maximum(abs(east - x), abs(north - y)) < 0.5
        colours[on_target] = np.where((east - x) * (north - y) > 0, 1.0, 0.05)[on_target, None]
    sunlight = render.normals(heights, _GRID) @ [-0.45, 0.35, 0.82]
    return _Site(heights, colours * (0.35 + 0.8 * sunlight.clip(0))[..., None], heap)


def _read_at(raster: FloatArray, x: FloatArray, y: FloatArray) -> FloatArray:
    return ndimage.map_coordinates(raster, _GRID.indices(x, y), order=1, mode="nearest")


def _fly(rng: np.random.Generator) -> Iterator[Pinhole]:
    """Give the cameras of three strips of four photographs."""
    for strip, step in product((-1, 0, 1), (-1.5, -0.5, 0.5, 1.5)):
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_euler("xyz", rng.normal([180, 0, 180 * strip], 3), degrees=True).as_matrix()
        pose[:3, 3] = rng.normal([_MIDDLE[0] + 15 * strip, _MIDDLE[1] + 9 * step, _YARD_LEVEL + _FLYING_HEIGHT], 0.3)
        yield Pinhole(_LENS, pose, (-0.05,))


def _save_photograph(path: Path, camera: Pinhole, site: _Site, rng: np.random.Generator) -> None:
    """Its tags hold the focal length and a GPS position, and nothing more."""
    depth = render.photograph(site.heights, _GRID, np.zeros((2, 2)), camera, _SHAPE)[1]
    row, column = np.indices(_SHAPE)
    seen = camera.unproject(column, row, np.nan_to_num(depth, nan=_FLYING_HEIGHT))
    image = np.dstack([_read_at(site.colours[..., k], seen[..., 0], seen[..., 1]) for k in range(3)])
    x, y, z = rng.normal(camera.centre + _GPS_BIAS, 0.3)
    degrees = Transformer.from_crs(_CRS, "EPSG:4326", always_xy=True).transform(x, y)
    east, north = ((int(each), int(each * 60 % 60), each * 3600 % 60) for each in degrees)
    tags = Image.Exif()
    tags[ExifTags.IFD.Exif] = {ExifTags.Base.FocalLengthIn35mmFilm: 27}
    tags[ExifTags.IFD.GPSInfo] = {1: "N", 2: north, 3: "E", 4: east, 6: z}
    Image.fromarray(rng.normal(255 * image, 2).clip(0, 255).astype("u1")).save(path, quality=92, exif=tags)
