"""A small example of every kind of input, for the commands in the manual. Most show the same hills."""

import json
from pathlib import Path

import numpy as np
import rasterio
import shapely
from PIL import Image
from rasterio.rpc import RPC
from rasterio.transform import from_origin
from scipy.spatial.transform import Rotation

from surfrec import priors
from surfrec._arrays import FloatArray
from surfrec.cameras import render
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid

_CRS = "EPSG:32633"
_GRID = Grid((96, 96), 2, origin=(500_000, 4_100_192), crs=_CRS)


def write_small_inputs(folder: Path) -> str:
    rng = np.random.default_rng(0)
    ground = 20 + priors.Matern(6, 70, 1.5).sample(_GRID, seed=rng)
    paint = (0.5 + priors.Exponential(0.15, 3).sample(Grid((256, 256)), seed=rng)).clip(0, 1)
    for name in ("relief", "flight", "room", "pair", "stack", "ring"):
        (folder / name).mkdir()
    _write_surveys(folder, ground, rng)
    _write_lit_images(folder, ground)
    _write_views(folder, ground, paint)
    _write_satellite_pair(folder, ground, paint, rng)
    for k in range(16):
        frame = render.focused(ground - ground.min() + 6, paint[:96, :96], 3 * k, blur=0.2)
        _write_image(folder / f"stack/{k + 1}.png", frame)
    _write_ring(folder / "ring", rng)
    _write_yard(folder, rng)
    return "It has a small input of every kind."


def _write_image(path: Path, values: FloatArray) -> None:
    Image.fromarray((65535 * np.nan_to_num(values).clip(0, 1)).astype("u2")).save(path)


def _write_raster(path: Path, values: FloatArray, cell: float = 2) -> None:
    with rasterio.open(
        path, "w", "GTiff", *values.shape[::-1], 1, _CRS, from_origin(*_GRID.origin, cell, cell), "float32"
    ) as file:
        file.write(values.astype("f4"), 1)


def _write_surveys(folder: Path, ground: FloatArray, rng: np.random.Generator) -> None:
    """A mound grows from one survey to the next, and each has a gap."""
    x, y = _GRID.centres()
    for month in (3, 6, 9):
        survey = ground + 0.1 * month * np.exp(-((np.hypot(x - 500_060, y - 4_100_120) / 20) ** 2))
        survey += 0.05 * rng.normal(size=_GRID.shape)
        in_gap = np.hypot(x - 500_020 - 15 * month, y - 4_100_060) < 14
        _write_raster(folder / f"2024-0{month}-15.tif", np.where(in_gap, np.nan, survey))
    chosen = rng.random(_GRID.shape) < 0.05
    np.savetxt(folder / "points.csv", np.dstack([x, y, ground])[chosen], "%.2f", ",", header="x,y,z", comments="")
    square = shapely.box(500_020, 4_100_080, 500_100, 4_100_160)
    (folder / "heap.geojson").write_text(shapely.to_geojson(square))


def _write_lit_images(folder: Path, ground: FloatArray) -> None:
    _write_raster(folder / "coarse.tif", ground.reshape(12, 8, 12, 8).mean(axis=(1, 3)), 16)
    for name, sun in (("morning", (100, 30)), ("evening", (230, 35))):
        _write_raster(folder / f"{name}.tif", render.sunlit(ground, _GRID, sun, albedo=0.3))
    lights = [(0.6 * np.cos(k), 0.6 * np.sin(k), 0.8) for k in range(6)]
    for k, light in enumerate(lights):
        _write_image(folder / f"relief/{k}.png", render.lit(ground / 2, light, albedo=0.8))
    rows = (f"{k}.png {a:.4f} {b:.4f} {c}\n" for k, (a, b, c) in enumerate(lights))
    (folder / "relief/lights.lp").write_text("".join(rows))
    Image.fromarray(np.rint(127.5 * (render.normals(ground, _GRID) + 1)).astype("u1")).save(folder / "normals.png")


def _write_views(folder: Path, ground: FloatArray, paint: FloatArray) -> None:
    """Write a flight, its first two as a stereo pair, and its depths as those of a room at a hundredth of the size."""
    matrix, poses = np.array([[300, 0, 79.5], [0, 300, 69.5], [0, 0, 1]]), ["filename,x,y,z,omega,phi,kappa"]
    for name in ("flight/K.txt", "room/camera-intrinsics.txt"):
        np.savetxt(folder / name, matrix)
    for k, east in enumerate((500_066, 500_096, 500_126)):
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = Rotation.from_euler("x", np.pi).as_matrix(), (east, 4_100_096, 220)
        photograph, depth = render.photograph(ground, _GRID, paint, Pinhole(matrix, pose), (140, 160))
        _write_image(folder / f"flight/{k}.png", photograph)
        poses.append(f"{k},{east},4100096,220,0,0,0")
        if k < 2:
            _write_image(folder / f"pair/im{k}.png", photograph)
        _write_image(folder / f"room/frame-{k}.depth.png", depth * 10 / 65535)  # in mm
        pose[:3, 3] = (pose[:3, 3] - [*_GRID.origin, 0]) / 100
        np.savetxt(folder / f"room/frame-{k}.pose.txt", pose)
    (folder / "flight/poses.csv").write_text("\n".join(poses))
    (folder / "pair/calib.txt").write_text("cam0=[300 0 79.5; 0 300 69.5; 0 0 1]\nbaseline=30000\n")


def _write_satellite_pair(folder: Path, ground: FloatArray, paint: FloatArray, rng: np.random.Generator) -> None:
    for name, satellite in (("fore", (10, 72)), ("aft", (190, 75))):
        seen, model = render.from_orbit(ground, _GRID, paint, satellite, pixel=1)
        model["samp_off"] += rng.normal(0, 2)  # no satellite knows quite where it points
        profile = {"count": 1, "dtype": "uint16", "rpcs": RPC(**model)}
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", *seen.shape[::-1], **profile) as file:
            file.write(np.nan_to_num(200 + 3000 * seen).astype("u2"), 1)


def _write_ring(folder: Path, rng: np.random.Generator) -> None:
    lens = np.array([[200, 0, 63.5], [0, 200, 63.5], [0, 0, 1]])
    np.savetxt(folder / "camera-intrinsics.txt", lens)
    for k, camera in enumerate(render.around(lens, 14, 0.8)):
        depth = render.depth(lambda p: np.hypot(np.hypot(p[:, 0], p[:, 1]) - 0.15, p[:, 2]) - 0.05, camera, (128, 128))
        _write_image(folder / f"frame-{k}.depth.png", (1000 * depth + 0.5 + rng.normal(size=depth.shape)) / 65535)
        np.savetxt(folder / f"frame-{k}.pose.txt", camera.pose)


def _write_yard(folder: Path, rng: np.random.Generator) -> None:
    """Write two heaps, a shed and a tree as a lidar sees them, and the heaps' outlines."""
    x, y = rng.uniform(0, 80, (2, 16_000))
    heaps = {"gravel": (20, 22, 8), "sand": (48, 20, 6)}
    z = 30 + 0.03 * x + 0.3 * np.sin(x / 9) * np.cos(y / 11)
    z += sum(0.6 * (radius - np.hypot(x - east, y - north)).clip(0) for east, north, radius in heaps.values())
    z += 11 * rng.random(len(z)) ** 0.3 * (np.hypot(x - 62, y - 60) < 6) * (rng.random(len(z)) < 0.8)
    z = np.where((abs(x - 25) < 9) & (abs(y - 58) < 6), 37 - 0.3 * abs(y - 58), z)
    returns = np.column_stack([x + 500_000, y + 4_100_000, rng.normal(z, 0.03)])
    np.savetxt(folder / "lidar.csv", returns, "%.3f", ",", header="x,y,z", comments="")
    toes = {name: shapely.Point(e + 500_000, n + 4_100_000).buffer(r + 0.5) for name, (e, n, r) in heaps.items()}
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(toe)}
        for name, toe in toes.items()
    ]
    (folder / "heaps.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
