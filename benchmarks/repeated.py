"""Large inputs for timing, made by repeating a small scene that joins up with itself."""

from pathlib import Path

import numpy as np
import rasterio
from PIL import Image
from rasterio.rpc import RPC
from scipy import fft, ndimage

from surfrec.cameras import render
from surfrec.geometry.crs import WGS84, transformed
from surfrec.geometry.rpc import fitted_tags


def periodic_field(side: int, power: float, seed: int) -> np.ndarray:
    frequency = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)).clip(2 / side)
    field = fft.irfft2(fft.rfft2(np.random.default_rng(seed).normal(size=(side, side))) / frequency**power)
    return (field - field.mean()) / field.std()


def write_scene(folder: Path, repeats: tuple[int, int], leans: tuple[float, ...]) -> list[Path]:
    """Write hills in pixels of 1 m, 512 a side for each repeat, as seen with each lean to the north."""
    side, paths = 512, []
    relief, paint = 12 * periodic_field(side, 2.2, 0), 1000 + 150 * periodic_field(side, 0.9, 1)
    row, column = np.indices(relief.shape)
    places = np.random.default_rng(0).uniform([0, 0, -300], [*np.multiply(repeats, side), 300], (200, 3))
    ground = np.column_stack([*transformed("EPSG:32633", WGS84, 5e5 + places[:, 1], 4e6 - places[:, 0]), places[:, 2]])
    for number, lean in enumerate(leans):
        seen = row
        for _ in range(20):
            seen = row - lean * ndimage.map_coordinates(relief, [seen, column], order=1, mode="grid-wrap")
        image = np.tile(ndimage.map_coordinates(paint, [seen, column], mode="grid-wrap"), repeats).astype("u2")
        image += np.random.default_rng(number).integers(0, 30, image.shape, "u2")
        model = fitted_tags(ground, np.column_stack([places[:, 1], places[:, 0] + lean * places[:, 2]]))
        profile = {"count": 1, "dtype": "uint16", "tiled": True, "rpcs": RPC(**model)}
        with rasterio.open(path := folder / f"{number}.tif", "w", "GTiff", *image.shape[::-1], **profile) as file:
            file.write(image, 1)
        paths.append(path)
    return paths


def write_stack(folder: Path, repeats: tuple[int, int], count: int) -> None:
    """Write grey TIFFs, 256 pixels a side for each repeat."""
    heights = count / 2 + count / 8 * periodic_field(256, 2.5, 0)
    paint, rng = 120 + 25 * periodic_field(256, 0.7, 1), np.random.default_rng(0)
    for index in range(count):
        frame = np.tile(render.focused(heights, paint, index, 12 / count), repeats)
        Image.fromarray((frame + rng.normal(size=frame.shape)).clip(0, 255).astype("u1")).save(folder / f"{index}.tif")
