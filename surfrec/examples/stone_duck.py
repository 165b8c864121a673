"""The photographs of the second tutorial: a stone duck of known volume, on a wooden table beside two rulers."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image
from scipy import ndimage

from surfrec._arrays import FloatArray
from surfrec.cameras import render
from surfrec.geometry.pinhole import Pinhole

# Lengths are in millimetres.
_LENS, _SHAPE, _DISTANCE = np.array([[750, 0, 319.5], [0, 750, 239.5], [0, 0, 1]]), (480, 640), 300.0
_MIDDLE = np.array([0.0, 0.0, 36.0])
_PARTS = np.array(  # ellipsoids: each one's centre and radii
    [
        ((0, 0, 20), (48, 33, 32)),  # body
        ((26, 0, 64), (21, 19, 20)),  # head
        ((49, 0, 60), (14, 10, 6)),  # beak
        ((-46, 0, 38), (17, 13, 12)),  # tail
        ((-6, 27, 27), (28, 11, 14)),  # wings
        ((-6, -27, 27), (28, 11, 14)),
    ],
    np.float32,
)
_MELTING = 2.5
_RULER, _RULER_WIDTH, _RULERS_AT = 150.0, 18.0, {"AB": -70.0, "CD": 70.0}  # each lies along x, and has its ends' names
_TABLE, _WALL = (420.0, 330.0), (0.8, 0.82, 0.85)  # half its sides, and the colour of what is beyond


def write_stone_duck(folder: Path) -> str:
    rng = np.random.default_rng(0)
    noise = (ndimage.gaussian_filter(rng.normal(size=(128,) * 3), size, mode="wrap") for size in (0.7, 1.6, 4))
    grain, marks, tags = np.sum([each / each.std() for each in noise], axis=0), [], Image.Exif()
    tags[ExifTags.IFD.Exif] = {ExifTags.Base.FocalLengthIn35mmFilm: 41}
    (folder / "photographs").mkdir()
    ends = {
        name: (side * _RULER / 2, y, 0)
        for pair, y in _RULERS_AT.items()
        for name, side in zip(pair, (-1, 1), strict=True)
    }
    for number, camera in enumerate(_walk_around(rng), 1):
        depth = render.depth(_distance_from_duck, camera, _SHAPE)
        levels = rng.normal(255 * rng.uniform(0.88, 1.05) * _photograph(camera, depth, grain), 1.5)  # as exposures vary
        name = f"IMG_{number:02}.jpg"
        Image.fromarray(levels.clip(0, 255).astype("u1")).save(folder / "photographs" / name, quality=93, exif=tags)
        for label, end in ends.items() if number > 18 and number % 3 == 1 else ():
            column, row = rng.normal(camera.project(end)[:2], 0.4)
            if 0 < column < _SHAPE[1] - 1 and 0 < row < _SHAPE[0] - 1 and np.isnan(depth[round(row), round(column)]):
                marks.append(f"{label} {column:.0f} {row:.0f} {name}")
    bars = [f"{first} {second} {_RULER:g} mm" for first, second in map(tuple, _RULERS_AT)]
    (folder / "bars.txt").write_text("\n".join([*bars, *sorted(marks)]) + "\n")
    cubes = np.mgrid[-70:70, -45:45, 0:95].reshape(3, -1).T + 0.5
    return f"The duck's true volume is {np.count_nonzero(_distance_from_duck(cubes) < 0) / 1000:.1f} cm³."


def _distance_from_duck(points: FloatArray) -> FloatArray:
    """The parts melt into one another, and the table cuts them off below."""
    points = points.astype(np.float32)
    distances = np.array([(np.linalg.norm((points - at) / radii, axis=1) - 1) * radii.min() for at, radii in _PARTS])
    nearest = distances.min(axis=0)
    melted = nearest - _MELTING * np.log(np.exp((nearest - distances) / _MELTING).sum(axis=0))
    return np.maximum(melted, -points[:, 2])


def _walk_around(rng: np.random.Generator) -> Iterator[Pinhole]:
    """Give two rings of cameras, a low one and a high one."""
    for elevation, step in product((16, 44), range(18)):
        up, turn = np.radians(rng.normal([elevation, 20 * step + elevation], 1.5))
        outward = np.array([np.cos(up) * np.cos(turn), np.cos(up) * np.sin(turn), np.sin(up)])
        right, pose = np.array([-np.sin(turn), np.cos(turn), 0]), np.eye(4)
        pose[:3] = np.column_stack([right, np.cross(right, outward), -outward, _MIDDLE + _DISTANCE * outward])
        yield Pinhole(_LENS, pose)


def _photograph(camera: Pinhole, depth: FloatArray, grain: FloatArray) -> FloatArray:
    """Return colours from 0 to 1, lit softly from above. `depth` is that of the duck."""
    row, column = np.indices(_SHAPE)
    rays, image = camera.unproject(column, row) - camera.centre, np.full((*_SHAPE, 3), _WALL)
    on_plane = camera.centre - rays * camera.centre[2] / rays[..., 2:].clip(max=-1e-6)
    is_table, is_duck = (np.abs(on_plane[..., :2]) < _TABLE).all(axis=-1), np.isfinite(depth)
    image[is_table] = _table_colours(on_plane[is_table], grain)
    image[is_duck] = _duck_colours(camera.centre + rays[is_duck] * depth[is_duck, None], grain)
    return ndimage.gaussian_filter(image, (0.6, 0.6, 0))


def _grain_at(places: FloatArray, grain: FloatArray) -> FloatArray:
    return ndimage.map_coordinates(grain, places.T, order=1, mode="grid-wrap")


def _duck_colours(points: FloatArray, grain: FloatArray) -> FloatArray:
    faces_up = (_distance_from_duck(points + np.array([0, 0, 0.3])) - _distance_from_duck(points)) / 0.3
    stone = np.where((points[:, :1] > 45) & (points[:, 2:] > 46), [0.8, 0.45, 0.25], [0.66, 0.68, 0.66])
    stone[np.linalg.norm(np.abs(points) - [37, 13.5, 72], axis=1) < 3] = 0.1  # its eyes
    return stone * ((0.8 + 0.25 * faces_up) * (1 + 0.11 * _grain_at(points, grain)))[:, None]


def _table_colours(points: FloatArray, grain: FloatArray) -> FloatArray:
    """The planks run along x. Each is read from another slant of the grain, so that no pattern repeats."""
    x, y, _ = points.T
    plank, across = np.divmod(y + 55, 110)
    fibres = _grain_at(np.column_stack([x / 7, y / 1.2, 23 * plank + x / 19]), grain)
    pores = _grain_at(np.column_stack([x / 1.5, y / 1.3, 60 + x / 11 + y / 7]), grain)
    wood = (1 + 0.07 * fibres + 0.04 * pores + 0.06 * np.sin(2.3 * plank)) * np.where(across < 1.5, 0.45, 1)
    colours = np.outer(wood, [0.6, 0.41, 0.24])
    for middle in _RULERS_AT.values():
        is_ruler = (np.abs(x) < _RULER / 2 + 6) & (np.abs(y - middle) < _RULER_WIDTH / 2)
        is_tick = (np.abs(x) < _RULER / 2 + 1) & (np.abs(x % 10 - 5) < 0.6) & (y > middle)
        colours[is_ruler] = np.outer(np.where(is_tick, 0.15, 1 + 0.02 * pores)[is_ruler], [0.92, 0.85, 0.45])
    shadow = 1 - 0.5 * np.exp(-_distance_from_duck(points + np.array([0, 0, 6])).clip(0) / 14)
    return colours * shadow[:, None]
