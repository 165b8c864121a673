import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import surfrec
from support.helpers import assert_honest, rms
from surfrec import Grid, Pinhole, SurfrecWarning
from surfrec.cameras import Heights, Normals, render
from surfrec.priors import Matern

RELIEF = Matern(3, 20, 2.5).sample(Grid((48, 56)), seed=0)
RELIEF -= RELIEF.mean()


@pytest.mark.parametrize("noise", [0.05, 0.2])
def test_noisy_normals_give_an_honest_sigma(noise):
    errors, sigmas = [], []
    for seed in range(6):
        surface = surfrec.reconstruct(Normals(np.random.default_rng(seed).normal(render.normals(RELIEF), noise)))
        errors.append(surface.mean - RELIEF)
        sigmas.append(surface.sigma)
    assert_honest(errors, sigmas, independent=6 * 8)  # the error of an integral lies in a few broad modes


def test_the_y_convention_is_told_and_can_be_overridden():
    flipped = render.normals(RELIEF) * [1, -1, 1]
    with pytest.warns(SurfrecWarning, match="y pointing down"):
        assert rms(surfrec.reconstruct(Normals(flipped)).mean - RELIEF) < 0.05
    assert rms(surfrec.reconstruct(Normals(flipped, y="up")).mean - RELIEF) > 1


def test_a_tilted_plane_in_perspective_is_exact_up_to_scale():
    camera, normal = Pinhole([[60, 0, 20], [0, 60, 15], [0, 0, 1]]), np.array([0.4, -0.3, 1])
    inverse = camera.rays(*np.indices((30, 40))[::-1]) @ (normal * [-1, 1, 1])
    alone = Normals(np.broadcast_to(normal, (30, 40, 3)), intrinsics=camera)
    assert_allclose(surfrec.reconstruct(alone).mean, inverse.mean() / inverse, rtol=1e-4)
    few = np.where(np.eye(30, 40) > 0, 7 / inverse, np.nan)
    scaled = surfrec.reconstruct(Heights(few, alone.grid, 0.01), prior=Matern(0.05, 30, 1)).update(alone)
    assert_allclose(scaled.mean, 7 / inverse, rtol=0.01)


def test_a_jump_is_kept_and_sigma_grows_across_it_and_between_pieces():
    row, column = np.indices((40, 60))
    ramp = (abs(row - 20) < 8) & (column > 15)  # it rises from the floor, so its sides are jumps
    slope, truth = ramp * (column - 15) / 30, ramp * (column - 15) ** 2 / 60
    vectors = np.random.default_rng(0).normal(np.dstack([-slope, 0 * slope, 1 + 0 * slope]), 0.01)
    surface = surfrec.reconstruct(Normals(vectors, column != 50))
    assert np.std((surface.mean - truth)[:, :50]) < 0.6

    def uncertainty(first, second):
        return surface.weighted_sum(
            ((row == first[0]) & (column == first[1])) * 1.0 - ((row == second[0]) & (column == second[1]))
        ).sigma

    assert uncertainty((5, 44), (5, 48)) < 0.6  # on the floor it is no larger than the error that is allowed above
    assert uncertainty((5, 48), (5, 52)) > 5 * uncertainty((5, 44), (5, 48))
    assert uncertainty((11, 45), (15, 45)) > 1.5 * uncertainty((5, 45), (9, 45))


def estimated(heights, degrees, length, seed):
    """Normals as a network gives them, with errors that are alike over some pixels."""
    error = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(*heights.shape, 3)), (length, length, 0), mode="wrap"
    )
    return render.normals(heights) + np.radians(degrees) * error * 2 * np.pi**0.5 * length


@pytest.mark.slow
@pytest.mark.parametrize("length", [2, 6])
def test_smooth_errors_are_learned_from_the_curl(length):
    relief, errors, sigmas, learned = Matern(4, 25, 2.5).sample(Grid((80, 80)), seed=0), [], [], []
    for seed in range(8):
        surface = surfrec.reconstruct(Normals(estimated(relief, 4, length, seed)))
        errors.append(surface.mean - relief + relief.mean())
        sigmas.append(surface.sigma)
        learned.append(surface.sources[0]["smooth_error_degrees"])
    assert np.median(learned) == pytest.approx(
        4, rel=0.3
    )  # lengths are tried an octave apart, and curl goes as their inverse
    assert_honest(errors, sigmas, independent=8 * 4)


@pytest.mark.parametrize("seed", range(3))
def test_smooth_errors_do_not_open_a_crease(seed):
    pyramid = -np.abs(np.indices((80, 80)) - 40.0).max(axis=0)
    error = surfrec.reconstruct(Normals(estimated(pyramid, 4, 8, seed))).mean - pyramid
    assert max(np.abs(np.diff(error, axis=axis)).max() for axis in (0, 1)) < 1  # the crease's own change of slope


@pytest.mark.parametrize("gap", [0, 20, 40])
def test_a_ball_in_front_of_a_wall_is_in_front_and_sigma_covers_any_gap(gap):
    y, x = np.mgrid[40:-40:-1, -40:40] + 0.25
    bulge = np.sqrt((25**2 - x**2 - y**2).clip(0))
    surface = surfrec.reconstruct(Normals(np.where(bulge[..., None] > 0, np.dstack([x, y, bulge]), [0, 0, 1])))
    weights = np.zeros((80, 80))
    weights[40, 40], weights[2, 2] = 1, -1
    ahead = surface.weighted_sum(weights)
    assert ahead.mean > 25
    assert abs(ahead.mean - 25 - gap) < 1.96 * ahead.sigma < 80


def test_a_large_map_follows_its_overview_in_tiles_and_whole(monkeypatch):
    monkeypatch.setattr(Normals, "_overview_cells", 700)
    camera = Normals(render.normals(RELIEF))
    assert rms(surfrec.reconstruct(camera).mean - RELIEF) < 0.05 * RELIEF.std()
    part = surfrec.reconstruct(camera, grid=camera.grid.window(10, 10, 20, 24)).mean
    assert np.std(part - RELIEF[10:30, 10:34]) < 0.05 * RELIEF.std()
