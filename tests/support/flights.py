"""A small drone flight whose photographs have nothing but their tags, and a block of tie points that is known."""

from functools import cache
from itertools import product

import numpy as np
from PIL import ExifTags, Image
from pyproj import Transformer
from scipy import ndimage
from scipy.spatial.transform import Rotation

from surfrec import Grid, Pinhole
from surfrec.cameras import render
from surfrec.cameras.adjustment.image_block import ImageBlock, Observations, pinhole_of
from surfrec.priors import Matern

CRS, MIDDLE = "EPSG:32632", np.array([500_000.0, 5_000_000.0, 0])
FIELD = Grid((400, 400), 0.2, origin=(MIDDLE[0] - 40, MIDDLE[1] + 40), crs=CRS)
HILLS = Matern(1.5, 15, 2).sample(FIELD, seed=3)
SHAPE, FOCAL, HEIGHT = (240, 320), 250.0, 50.0  # a pixel is 0.2 m on the ground
LENS = np.array([FOCAL, 159.5, 119.5, -0.05, 0, 0, 0, 0])


def poses(rng, strips=2, length=3):
    for strip, step in product(range(strips), range(length)):
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_euler("xyz", rng.normal([180, 0, 180 * strip], 2), degrees=True).as_matrix()
        pose[:3, 3] = MIDDLE + rng.normal([14 * strip - 7 * (strips - 1), 10 * step - 5 * (length - 1), HEIGHT], 0.3)
        yield pose


CAMERAS = [Pinhole(pinhole_of(LENS).matrix, pose, (-0.05,)) for pose in poses(np.random.default_rng(0))]


def paint(seed, shape=FIELD.shape):
    rng = np.random.default_rng(seed)
    return 128 + 22 * sum(
        (each := ndimage.gaussian_filter(rng.normal(size=shape), size)) / each.std() for size in (1, 2, 5)
    )


def photograph(camera, heights=HILLS, texture=None):
    image = render.photograph(heights, FIELD, paint(0) if texture is None else texture, camera, SHAPE)[0]
    return np.nan_to_num(image, nan=128).clip(0, 255).astype(np.uint8)


@cache
def photographs():
    return [photograph(camera) for camera in CAMERAS]


def height_at(x, y):
    return ndimage.map_coordinates(HILLS, FIELD.indices(x, y), order=3, mode="nearest")


def save_tagged(path, image, position, taken=None, **options):
    """The 35 mm figure of 27 is a focal length of 249.6 pixels."""
    degrees = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform(*position[:2])
    east, north = ((int(each), int(each * 60 % 60), round(each * 3600 % 60, 5)) for each in degrees)
    tags = Image.Exif()
    tags[ExifTags.IFD.Exif] = {ExifTags.Base.FocalLengthIn35mmFilm: 27} | ({36867: taken} if taken else {})
    tags[ExifTags.IFD.GPSInfo] = {1: "N", 2: north, 3: "E", 4: east, 6: round(float(position[2]), 3)}
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(image).save(path, quality=95, exif=tags, **options)
    return path


def true_block(rng, noise=0.3):
    """Return nine views of 150 points on the hills, with noise in the observations alone."""
    x, y = (MIDDLE[:2] + rng.uniform(-25, 25, (150, 2))).T
    points, found = np.column_stack([x, y, height_at(x, y)]), np.array(list(poses(rng, 3, 3)))
    blank = ImageBlock(found, LENS[None], np.zeros(len(found), int), points, Observations(*np.empty((3, 0))))
    return ImageBlock(found, blank.lenses, blank.lens_of, points, observations_of(blank.cameras(), points, rng, noise))


def observations_of(cameras, points, rng, noise):
    pixels = np.array([camera.project(points)[:, :2] for camera in cameras])
    views, numbers = np.nonzero(((pixels > 0) & (pixels < SHAPE[::-1])).all(axis=2))
    return Observations(views, numbers, rng.normal(pixels[views, numbers], noise))
