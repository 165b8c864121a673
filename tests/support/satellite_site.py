"""A small site as satellites see it."""

import numpy as np
import rasterio
from rasterio.rpc import RPC

from support.helpers import texture
from surfrec import Grid
from surfrec.cameras import render
from surfrec.priors import Matern

SITE = Grid((256, 256), origin=(500_000, 4_100_256), crs="EPSG:32633")
CELLS = SITE.with_cell(2).window(16, 16, 96, 96)  # which every view sees
HILLS = 800 + Matern(6, 70, 2).sample(SITE, seed=0)
PAINT = 0.2 + texture(SITE.shape, blur=0.8)
FORE_AND_AFT = ((0, 75), (180, 75))
STEP = 1 / (2 * np.tan(np.radians(15)))  # metres of height for one pixel of parallax between those


def views_of(heights, satellites=FORE_AND_AFT, paints=None):
    """Return images of 1 m pixels, with 1% of noise, and their models."""
    rng, images, models = np.random.default_rng(0), [], []
    for satellite, paint in zip(satellites, paints or [PAINT] * len(satellites), strict=True):
        image, model = render.from_orbit(heights, SITE, paint, satellite, pixel=1)
        images.append(image + 0.01 * rng.normal(size=image.shape))
        models.append(model)
    return images, models


def on_cells(heights):
    return heights.reshape(128, 2, 128, 2).mean(axis=(1, 3))[16:112, 16:112]


def write_view(path, image, model, **profile):
    bands = np.moveaxis(np.atleast_3d(np.nan_to_num(2000 * image)), -1, 0).astype("u2")
    profile = {"count": len(bands), "dtype": "uint16", "rpcs": model and RPC(**model)} | profile
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.open(path, "w", "GTiff", *image.shape[1::-1], **profile) as file:
        file.write(bands)
    return path
