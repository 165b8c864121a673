"""A small scene for each camera, with its truth, so that a law can be tried on them all."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from support import satellite_site
from support.helpers import GROUND, SITE, flight, texture
from surfrec import Grid, Pinhole, Surface, cameras
from surfrec.cameras import render
from surfrec.priors import Matern, Prior

GRID = Grid((48, 48))
HILLS = Matern(2, 14, 2)
TRUTH = HILLS.sample(GRID, seed=0)
TRUTH -= TRUTH.mean()


class Scene(NamedTuple):
    """`camera(seed, error=...)` sees the `truth` anew. `start` is what it needs to know beforehand."""

    camera: Callable
    grid: Grid
    prior: Prior
    truth: np.ndarray
    start: tuple = ()

    @property
    def before(self):
        blank = Surface(self.grid, self.prior)
        return blank.update(*self.start) if self.start else blank

    def checkpoints(self, noise, seed=0):
        """Heights, or depths, in one cell of fifty."""
        rng = np.random.default_rng(seed)
        values = np.where(rng.random(self.grid.shape) < 0.02, rng.normal(self.truth, noise), np.nan)
        return cameras.Heights(values, self.grid, noise)


def noisy(values, noise, seed):
    return np.random.default_rng(seed).normal(values, noise)


def heights():
    return Scene(lambda seed, **more: cameras.Heights(noisy(TRUTH, 0.1, seed), noise=0.1, **more), GRID, HILLS, TRUTH)


def points():
    def camera(seed, **more):
        cells = tuple(np.random.default_rng(seed).integers(48, size=(2, 1200)))
        x, y = (each[cells] for each in GRID.centres())
        return cameras.Points(x, y, noisy(TRUTH[cells], 0.1, seed + 100), 0.1, grid=GRID, **more)

    return Scene(camera, GRID, HILLS, TRUTH)


def normals():
    exact = render.normals(TRUTH)
    return Scene(lambda seed, **more: cameras.Normals(noisy(exact, 0.02, seed), **more), GRID, HILLS, TRUTH)


def photometric():
    lights = [(np.cos(turn), np.sin(turn), 2) for turn in range(6)]
    images = [render.lit(TRUTH, light, albedo=0.8) for light in lights]
    return Scene(
        lambda seed, **more: cameras.Photometric(noisy(images, 0.005, seed), lights, **more), GRID, HILLS, TRUTH
    )


def shading():
    suns = [(45, 35), (165, 35), (285, 35)]
    images = [render.sunlit(TRUTH, GRID, sun) for sun in suns]
    coarse = cameras.Heights(TRUTH.reshape(12, 4, 12, 4).mean(axis=(1, 3)), GRID.with_cell(4), noise=0.05)

    def camera(seed, **more):
        return cameras.Shading(noisy(images, 0.005, seed), suns, GRID, known_scale=4, **more)

    return Scene(camera, GRID, HILLS, TRUTH, (coarse,))


def focus():
    truth, paint = 40 + 2 * TRUTH, np.random.default_rng(0).random(GRID.shape)
    frames = [render.focused(truth, paint, height, blur=0.1) for height in range(0, 90, 10)]

    def camera(seed, **more):
        return cameras.FocusStack(noisy(frames, 0.005, seed), step=10, **more)

    return Scene(camera, camera(0).grid, Matern(4, 14, 2), truth)


def stereo():
    from scipy.ndimage import map_coordinates

    (row, column), wall = np.indices((64, 80)), texture((64, 120), 1)
    disparity = 8 + row / 16
    pair = [wall[:, 20:100], map_coordinates(wall, [row, column + 20 + disparity])]

    def camera(seed, **more):
        calibration = cameras.StereoCalibration(focal=100, baseline=0.2)
        return cameras.Stereo(*noisy(pair, 0.005, seed), calibration, disparities=(0, 20), **more)

    return Scene(camera, camera(0).grid, Matern(0.1, 60, 1.5), 20 / disparity)


def depth():
    lenses, _, frames = flight()
    grid = SITE.window(24, 24, 48, 48)

    def camera(seed, **more):
        return cameras.Depth(noisy(frames, 0.1, seed), lenses, noise=0.1 / 200**2, bias=0.001, upright=True, **more)

    return Scene(camera, grid, Matern(6, 70, 2), GROUND[24:72, 24:72])


def multiview():
    lenses, images, _ = flight()

    def camera(seed, **more):
        return cameras.MultiView(noisy(images, 0.005, seed), lenses, upright=True, check=False, **more)

    return Scene(camera, SITE.window(24, 24, 48, 48), Matern(6, 70, 2), GROUND[24:72, 24:72])


def satellite():
    (images, models), grid = satellite_site.views_of(satellite_site.HILLS), satellite_site.CELLS.window(24, 24, 48, 48)

    def camera(seed, **more):
        seen = [noisy(image, 0.005 * np.nanmean(image), seed + 100 * k) for k, image in enumerate(images)]
        return cameras.Satellite(seen, models, grid=grid, **more)

    return Scene(camera, grid, Matern(6, 70, 2), satellite_site.on_cells(satellite_site.HILLS)[24:72, 24:72])


def relative_depth():
    view = Pinhole([[48, 0, 23.5], [0, 48, 23.5], [0, 0, 1]])
    inverse, grid = 0.5 + TRUTH / 40, Grid(GRID.shape, view=view)

    def camera(seed, **more):
        return cameras.RelativeDepth(300 * noisy(inverse, 0.001, seed) + 20, view, **more)

    scene = Scene(camera, grid, Matern(0.05, 14, 2), 1 / inverse)
    return scene._replace(start=(scene.checkpoints(0.01, seed=9),))


_SCENES = (heights, points, normals, photometric, shading, focus, stereo, depth, multiview, satellite, relative_depth)
SCENES = {make.__name__: cache(make) for make in _SCENES}


@cache
def camera_of(name, seed):
    """One instance, so that its images are matched once."""
    return SCENES[name]().camera(seed)


@cache
def surface_of(name):
    return SCENES[name]().before.update(camera_of(name, 0))
