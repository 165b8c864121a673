"""Solids whose distance has a closed form, and views of them. They are about 1 across, and seen from 3 away."""

from functools import cache

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from surfrec import Pinhole
from surfrec.cameras import Depth, render

MATRIX, SHAPE, PIXEL = np.array([[200, 0, 55.5], [0, 200, 55.5], [0, 0, 1]]), (112, 112), 0.0135
LENSES = render.around(MATRIX, 16, 3.0)
TURN = Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()  # so that no face lies along the voxels
BALL_VOLUME, BALL_AREA = np.pi / 6, np.pi


def ball(points):
    return np.linalg.norm(points, axis=1) - 0.5


def ring(points):
    return np.hypot(np.hypot(points[:, 0], points[:, 1]) - 0.4, points[:, 2]) - 0.15


def _box(points, half):
    beyond = np.abs(points @ TURN) - half
    return np.linalg.norm(beyond.clip(0), axis=1) + beyond.max(axis=1).clip(max=0)


def cube(points):
    return _box(points, 0.35)


def plate(points):
    """Three pixels thick, with a hole."""
    return np.maximum(_box(points, [0.5, 0.5, 1.5 * PIXEL]), 0.12 - np.linalg.norm((points @ TURN)[:, :2], axis=1))


def potato(points):
    """Four balls that run together, with no symmetry."""
    balls = np.array([(0, 0, 0, 0.33), (0.27, 0.03, 0.2, 0.19), (-0.16, 0.26, -0.1, 0.17), (-0.1, -0.28, 0.1, 0.14)])
    return np.min([np.linalg.norm(points - each[:3], axis=1) - each[3] for each in balls], axis=0)


def ring_of_views(matrix, count, elevation, distance=3.0, step=None):
    """Return level cameras that look at the origin, a `step` of degrees apart or else all round."""
    lenses, up = [], np.radians(elevation)
    for turn in np.radians((step or 360 / count) * np.arange(count)):
        outward = np.array([np.cos(up) * np.cos(turn), np.cos(up) * np.sin(turn), np.sin(up)])
        right, pose = np.array([-np.sin(turn), np.cos(turn), 0]), np.eye(4)
        pose[:3] = np.column_stack([right, np.cross(right, outward), -outward, distance * outward])
        lenses.append(Pinhole(matrix, pose))
    return lenses


@cache
def depths_of(shape):
    return [render.depth(shape, lens, SHAPE) for lens in LENSES]


def frames_of(shape, views=slice(None), *, noise=0.3, pose=0.0, seed=0):
    """Return depths and their cameras. The noise, half of which is smooth, and the poses' error are in pixels."""
    rng, depths, lenses = np.random.default_rng(seed), [], []
    for index in np.arange(len(LENSES))[views]:
        smooth = ndimage.gaussian_filter(rng.normal(size=SHAPE), 2)
        depths.append(
            depths_of(shape)[index] + noise * PIXEL * (rng.normal(size=SHAPE) + smooth / smooth.std()) / 2**0.5
        )
        moved = LENSES[index].pose.copy()
        moved[:3, 3] += pose * PIXEL * rng.normal(size=3)
        lenses.append(Pinhole(MATRIX, moved))
    return depths, lenses


def seen(shape, views=slice(None), **errors):
    return Depth(*frames_of(shape, views, **errors), bias=0)


def write_frames(folder, shape, views=slice(None)):
    folder.mkdir()
    np.savetxt(folder / "camera-intrinsics.txt", MATRIX)
    for index, (depth, lens) in enumerate(zip(*frames_of(shape, views, seed=views.start or 0), strict=True)):
        Image.fromarray(np.nan_to_num(1000 * depth + 0.5).astype("u2")).save(folder / f"frame-{index}.depth.png")
        np.savetxt(folder / f"frame-{index}.pose.txt", lens.pose)
    return folder


def photograph(shape, lens, size=SHAPE, speckles_across=25):
    """Return a speckled picture of a solid before a plain backdrop, and where the solid is in it."""
    depth, speckles = render.depth(shape, lens, size), np.random.default_rng(0).random((64, 64, 64))
    points = lens.unproject(*np.indices(size)[::-1], np.nan_to_num(depth))
    places = np.moveaxis(points, -1, 0) * speckles_across
    grey = ndimage.map_coordinates(speckles, places, order=1, mode="grid-wrap")
    return ndimage.gaussian_filter(np.where(np.isfinite(depth), 0.2 + 0.8 * grey, 0.05), 0.5), np.isfinite(depth)
