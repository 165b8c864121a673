from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from support.helpers import GROUND, SITE, coverage, flight, rms
from surfrec import Grid, InputError, Pinhole, SurfrecWarning
from surfrec.cameras import Depth, MultiView

CAMERAS, IMAGES, DEPTHS = flight()


def test_projection_its_inverse_and_their_jacobians():
    camera = replace(CAMERAS[1], distortion=(-0.2, 0.05, 0.01, -0.02, 0.01))
    points = camera.unproject([3.0, 100], [90.0, 20], [150.0, 220])
    assert_allclose(camera.project(points), [[3, 90, 150], [100, 20, 220]], atol=1e-7)
    steps = np.stack([camera.project(points + step) - camera.project(points - step) for step in 1e-3 * np.eye(3)], -1)
    assert_allclose(camera.project_jacobian(points), steps / 2e-3, atol=1e-5)
    assert_allclose(camera.unproject_jacobian(3, 90, 150) @ camera.project_jacobian(points[0]), np.eye(3), atol=1e-7)


def test_distortion_follows_opencvs_formula():
    x, y, r2 = 0.3, -0.2, 0.13
    radial = 1 + 0.1 * r2 + 0.2 * r2**2 + 0.5 * r2**3
    expected = (
        x * radial + 2 * 0.03 * x * y + 0.04 * (r2 + 2 * x * x),
        y * radial + 0.03 * (r2 + 2 * y * y) + 2 * 0.04 * x * y,
    )
    assert_allclose(Pinhole(np.eye(3), distortion=(0.1, 0.2, 0.03, 0.04, 0.5)).project([x, y, 1])[:2], expected)


@pytest.mark.parametrize(
    "optics",
    [{}, {"height": 40_000}, {"lean": 0.6}, {"distortion": (-0.15,)}],
    ids=["plain", "long lens", "oblique", "distorted"],
)
def test_photographs_give_the_terrain_with_an_honest_sigma(optics):
    cameras, images, _ = flight(**optics)
    surface = surfrec.reconstruct(MultiView(images, cameras, upright=True), grid=SITE)
    seen = surface.support > 0
    assert seen.mean() > 0.4
    assert np.median(np.abs(surface.mean - GROUND)[seen]) < 0.6
    assert coverage((surface.mean - GROUND)[seen], surface.sigma[seen]) > 0.93
    # These poses are exact, but sigma allows them 0.09 pixels, and as much again for broad errors and for matching.
    # At a range of 1 the focal length is 1.2, and the baselines run from 0.2 to 0.6.
    assert 0.09 / (1.2 * 0.6) < np.median(surface.sigma[seen]) < 2 * 0.09 / (1.2 * 0.2)


def test_a_fitted_plane_or_a_view_holds_the_same_surface():
    camera = MultiView(IMAGES, CAMERAS)
    points = surfrec.reconstruct(camera).to_pyvista().points
    row, column = (np.rint(place).astype(int).clip(0, 95) for place in SITE.indices(*points[:, :2].T))
    assert np.median(np.abs(points[:, 2] - GROUND[row, column])) < 0.6
    assert np.nanmedian(np.abs(surfrec.reconstruct(camera, grid=camera.view_grid(1)).mean - DEPTHS[1])) < 0.6


def test_views_without_overlap_or_baseline_are_named():
    away = replace(CAMERAS[0], pose=CAMERAS[0].pose + 5000 * np.eye(4, k=3))
    with pytest.warns(SurfrecWarning, match="image 4"):
        surfrec.reconstruct(MultiView([*IMAGES, IMAGES[0]], [*CAMERAS, away], upright=True), grid=SITE)
    with pytest.raises(InputError, match="baseline"):
        surfrec.reconstruct(
            MultiView([IMAGES[0]] * 2, [CAMERAS[0], replace(CAMERAS[0], pose=CAMERAS[0].pose + 0.01 * np.eye(4, k=3))])
        )


def test_a_sensors_bias_does_not_average_away():
    rng = np.random.default_rng(0)
    frames = [depth * 1.003 + 0.3 * rng.normal(size=depth.shape) for depth in DEPTHS * 12]
    options = {"noise": 0.3 / 200**2, "upright": True}
    honest, naive = (
        surfrec.reconstruct(Depth(frames, CAMERAS * 12, bias=bias, **options), grid=SITE) for bias in (0.003, 0)
    )
    seen = honest.support >= 24
    assert rms(((honest.mean - GROUND) / honest.sigma)[seen]) == pytest.approx(1, abs=0.1)  # the bias is one sigma
    assert coverage((naive.mean - GROUND)[seen], naive.sigma[seen]) < 0.3


def test_the_side_nearest_the_cameras_is_kept_and_the_rest_reported():
    camera, floor = (Pinhole([[50, 0, 20], [0, 50, 20], [0, 0, 1]], np.diag([1.0, -1, -1, 1])), np.full((41, 41), 2.0))
    with pytest.warns(SurfrecWarning, match="not one height field"):
        surface = surfrec.reconstruct(
            Depth([floor, floor, floor - 0.5, floor - 0.5001], [camera] * 4, upright=True),
            grid=Grid((8, 8), 0.1, origin=(-0.4, 0.4)),
        )
    assert rms(surface.mean + 1.5) < 1e-3
