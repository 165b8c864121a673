"""Independent references and small scenes for the tests."""

import numpy as np
import pytest
import rasterio
from rasterio.transform import from_origin
from scipy import ndimage

from surfrec import Grid, Pinhole
from surfrec.cameras import render
from surfrec.cli import main
from surfrec.priors import Matern


class Given:
    """A user's camera, whose evidence is ready."""

    def __init__(self, *evidence):
        self._evidence = list(evidence)

    def evidence(self, grid, mean):
        return self._evidence


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def coverage(error, sigma):
    return float(np.mean(np.abs(error) <= 1.96 * sigma))


def assert_honest(error, sigma, independent):
    """Errors over their sigmas have a root mean square of 1, no less and no more.

    `independent` is how many patches the errors' correlation leaves. The standard error is then 1 / √(2n),
    and three are allowed.
    """
    np.testing.assert_allclose(rms(np.divide(error, sigma)), 1, atol=3 / (2 * independent) ** 0.5)


def assert_calibrated(in_sigmas):
    """The 95% interval is about as wide as some scenes' errors need. This suits heavy tails, which an RMS does not.

    The limits differ by a factor of two, so a sigma that passes fails once it is halved, and once it is doubled. They
    lie mostly below 1, since sigma is fitted to hold in three scenes out of four.
    """
    needed = np.quantile(np.abs(np.concatenate([np.ravel(each) for each in in_sigmas])), 0.95) / 1.96
    assert 0.6 < needed < 1.2, f"95% of the errors need {needed:.2f} times the sigma"


def thinned(values, share, seed=0, noise=0.0):
    """A random share of the cells, with noise; NaN elsewhere."""
    rng = np.random.default_rng(seed)
    return np.where(rng.random(values.shape) < share, values + noise * rng.normal(size=values.shape), np.nan)


def dense_covariance(model):
    """Of a pyramid's nodes, with the root fixed at 0."""
    spread = np.linalg.inv(np.eye(model.pyramid.size) - model.pyramid.parents.toarray())[:, :-1]
    return spread * model.variance[:-1] @ spread.T


def krige(covariance, rows, values, noise):
    """Ordinary kriging by its textbook saddle-point system: the mean and covariance of all cells."""
    drift = rows.sum(axis=1, keepdims=True)
    system = np.block([[rows @ covariance @ rows.T + noise**2 * np.eye(len(rows)), drift], [drift.T, np.zeros((1, 1))]])
    right = np.vstack([rows @ covariance, np.ones(len(covariance))])
    weights = np.linalg.solve(system, right)
    return weights[:-1].T @ values, covariance - weights.T @ right


def texture(shape, seed=0, blur=1.0):
    noise = np.random.default_rng(seed).normal(size=shape)
    pattern = sum(ndimage.gaussian_filter(noise, blur * k) * k for k in (1, 3, 8))
    return (pattern - pattern.min()) / np.ptp(pattern)


def stereo_scene(shape=(96, 160)):
    """A square at disparity 14 before a slanted wall: left, right and the left view's disparity."""
    row, column = np.indices(shape)
    wall, front, behind = texture((shape[0], shape[1] + 40), 1), texture(shape, 2), 4 + row / 40
    square = (abs(row - 48) < 20) & (abs(column - 90) < 25)
    right = ndimage.map_coordinates(wall, [row, column + behind], order=3)
    right = np.where(np.roll(square, -14, 1), 0.4 + np.roll(front, -14, 1), right)
    return np.where(square, 0.4 + front, wall[:, : shape[1]]), right, np.where(square, 14.0, behind)


def write_tif(path, values, cell=1.0, corner=(0.0, 0.0), **profile):
    """`corner` is the south-west one."""
    transform = from_origin(corner[0], corner[1] + cell * values.shape[0], cell, cell)
    profile = {"transform": transform, "dtype": values.dtype} | profile
    with rasterio.open(path, "w", "GTiff", values.shape[1], values.shape[0], 1, **profile) as file:
        file.write(values, 1)
    return path


def read_tif(path):
    with rasterio.open(path) as file:
        return file.read(1) if file.count == 1 else np.moveaxis(file.read(), 0, -1)


def status_of(*words):
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    return stop.value.code


def run(*words):
    """A command that must succeed."""
    assert status_of(*words) == 0


def reconstruct_to(folder, *words):
    run(*words, "-o", folder, "--no-pictures", "--quiet")
    return folder


SITE = Grid((96, 96), 2, origin=(500_000, 4_100_192))
GROUND = Matern(6, 70, 2).sample(SITE, seed=0)


def flight(height=200, lean=0.0, distortion=()):
    """Four cameras that look at the middle of SITE, with their images and depths."""
    middle, cameras = np.array([500_096, 4_100_096, 0]), []
    for east, north in ((-0.3, 0), (-0.1, 0.05), (0.1, -0.05), (0.3, 0)):
        back = np.array([east, north - lean, 1]) / np.linalg.norm([east, north - lean, 1])
        right = np.cross([0, 1, 0], back) / np.linalg.norm(np.cross([0, 1, 0], back))
        pose = np.vstack([np.column_stack([right, np.cross(right, back), -back, middle + height * back]), [0, 0, 0, 1]])
        cameras.append(Pinhole([[1.2 * height, 0, 79.5], [0, 1.2 * height, 69.5], [0, 0, 1]], pose, distortion))
    views = [render.photograph(GROUND, SITE, texture((256, 256)), camera, (140, 160)) for camera in cameras]
    return cameras, *map(list, zip(*views, strict=True))
