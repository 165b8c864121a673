"""Generated drone flights: to judge the sigma of `MultiView` where the truth is known, and to time `multiview`.

    python benchmarks/flights.py

Each scene is flown with exact poses, and with poses that are each turned by a third of a pixel.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image
from pyproj import Transformer
from scipy import ndimage
from scipy.spatial.transform import Rotation

import surfrec
from surfrec import Grid, Pinhole, priors
from surfrec.cameras import MultiView, render

SHAPE, FOCAL, HEIGHT = (480, 640), 500.0, 50.0  # so that a pixel is 0.1 m on the ground
ALONG, ACROSS, MARGIN = 12.0, 22.0, 45.0  # metres between photographs, between strips, and around them
CRS, CORNER = "EPSG:32632", np.array([500_000.0, 5_000_000.0])
KINDS = ("hills", "town", "rocks", "fields")


def land(kind: str, strips: int, length: int, rng: np.random.Generator) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Return a grid, its heights, and a texture. Fields have wide patches with hardly any."""
    x, y = CORNER[:, None] + [[-MARGIN, ACROSS * (strips - 1) + MARGIN], [-MARGIN, ALONG * (length - 1) + MARGIN]]
    grid = Grid.around(x, y, 0.1, crs=CRS)
    heights = priors.Matern(2, 30, 0.9 if kind == "rocks" else 2).sample(grid, seed=rng)
    for _ in range(grid.size // 25_000 if kind == "town" else 0):
        (top, left), (rows, columns) = rng.integers(grid.shape), rng.integers(40, 110, 2)
        heights[top : top + rows, left : left + columns] = heights[top, left] + rng.uniform(2, 7)
    blurred = (ndimage.gaussian_filter(rng.normal(size=grid.shape), size) for size in (0.8, 2, 6, 20))
    texture = sum(each / each.std() for each in blurred)
    if kind == "fields":
        texture *= np.where(priors.Matern(1, 10, 2).sample(grid, seed=rng) > 0, 0.1, 1)
    return grid, heights, 128 + 18 * texture


def fly(
    scene: tuple[Grid, np.ndarray, np.ndarray], strips: int, length: int, rng: np.random.Generator
) -> Iterator[tuple[Pinhole, np.ndarray]]:
    """Give each camera and its 8-bit image, which has noise and an exposure of its own."""
    grid, heights, texture = scene
    for strip, step in product(range(strips), range(length)):
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_euler(
            "xyz", rng.normal(0, 2, 3) + np.array([180, 0, 180 * strip]), True
        ).as_matrix()
        pose[:3, 3] = rng.normal([*(CORNER + np.array([ACROSS * strip, ALONG * step])), HEIGHT], 0.3)
        camera = Pinhole(np.array([[FOCAL, 0, 319.5], [0, FOCAL, 239.5], [0, 0, 1]]), pose, (-0.05,))
        row, column = (max(round(float(each)) - 450, 0) for each in grid.indices(*pose[:2, 3]))
        part = np.s_[row : row + 900, column : column + 900]
        image = render.photograph(
            heights[part], grid.window(row, column, *heights[part].shape), texture[part], camera, SHAPE
        )[0]
        yield camera, rng.normal(np.nan_to_num(image) * rng.uniform(0.8, 1.2), 2).clip(0, 255).astype(np.uint8)


def write_flight(folder: Path, strips: int, length: int) -> None:
    """Write photographs with nothing but their GPS and their focal length in their tags."""
    rng, to_degrees = np.random.default_rng(0), Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)
    folder.mkdir()
    for index, (camera, image) in enumerate(fly(land("town", strips, length, rng), strips, length, rng)):
        x, y, z = rng.normal(camera.centre, 0.3)
        east, north = ((int(each), int(each * 60 % 60), each * 3600 % 60) for each in to_degrees.transform(x, y))
        tags = Image.Exif()
        tags[ExifTags.IFD.Exif] = {ExifTags.Base.FocalLengthIn35mmFilm: 27}
        tags[ExifTags.IFD.GPSInfo] = {1: "N", 2: north, 3: "E", 4: east, 6: z}
        Image.fromarray(image).save(folder / f"{index:03}.jpg", quality=92, exif=tags)


def turned(camera: Pinhole, pixels: float, rng: np.random.Generator) -> Pinhole:
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec(rng.normal(0, pixels / FOCAL, 3)).as_matrix()
    return replace(camera, pose=camera.pose @ turn)


def main() -> None:
    for seed, kind in enumerate(KINDS):
        rng = np.random.default_rng(seed)
        scene = land(kind, 2, 3, rng)
        cameras, images = zip(*fly(scene, 2, 3, rng), strict=True)
        for pixels in (0, 1 / 3):
            surface = surfrec.reconstruct(
                MultiView(images, [turned(each, pixels, rng) for each in cameras], crs=CRS, unit="m")
            )
            seen = surface.support > 0
            truth = ndimage.map_coordinates(scene[1], scene[0].indices(*surface.grid.centres()), order=1)
            error, sigma = np.abs(surface.mean - truth)[seen], surface.sigma[seen]
            print(
                f"{kind}, poses off by {pixels:.1f} px: median error {np.median(error):.3f} m, "
                f"median sigma {np.median(sigma):.3f} m, {np.mean(error < 1.96 * sigma):.1%} within 1.96 sigma, "
                f"which is {1.96 / np.percentile(error / sigma, 95):.1f} times what 95% need"
            )


if __name__ == "__main__":
    main()
