"""Each image camera's sigma against the truth, on generated scenes that its coefficients were not fitted on."""

import numpy as np
import pytest
import sigma_samples
import sigma_scenes

import surfrec
from support.helpers import assert_calibrated
from surfrec.cameras import Stereo
from surfrec.cameras.image_filters import enlarged, shrink

SEEDS = range(100, 104)


def in_sigmas(trial):
    surface = surfrec.reconstruct(trial.camera, grid=trial.grid)
    error = surface.mean - trial.truth
    known = np.isfinite(error)
    return (error - (np.nanmean(error) if surface.is_relative else 0))[known] / surface.sigma[known]


@pytest.mark.slow
def test_stereo():
    assert_calibrated([in_sigmas(sigma_scenes.staged_pair("still life", seed)) for seed in SEEDS])


def test_another_matchers_disparities():
    def with_map(seed):
        """The other matcher sees the pair at half its size."""
        trial = sigma_scenes.staged_pair("still life", seed)
        pair = trial.camera._pair.left, trial.camera._pair.right
        coarse = surfrec.reconstruct(Stereo(*(shrink(image, 2) for image in pair))).mean
        return trial._replace(camera=Stereo(*pair, disparity=2 * enlarged(coarse, 2, trial.truth.shape)))

    assert_calibrated([in_sigmas(with_map(seed)) for seed in SEEDS[:2]])


@pytest.mark.slow
def test_focus():
    assert_calibrated([in_sigmas(sigma_scenes.focus_stack(seed)) for seed in SEEDS])


@pytest.mark.slow
def test_photometric_stereo():
    """Most of an object's error is a few broad patterns, so it takes many."""
    assert_calibrated([in_sigmas(sigma_scenes.lit_relief(seed)) for seed in range(100, 120)])


def test_depth_frames():
    assert_calibrated([in_sigmas(sigma_scenes.staged_map("room", seed, of_depths=True)) for seed in SEEDS[:3]])


@pytest.mark.slow
def test_a_map_from_photographs():
    assert_calibrated([in_sigmas(sigma_scenes.staged_map("still life", seed)) for seed in SEEDS[:2]])


@pytest.mark.slow
def test_a_solid_from_photographs():
    trial = sigma_scenes.staged_solid("still life", SEEDS[0])
    distance = surfrec.Solid().update(trial.camera).distance(trial.truth[::20])
    assert_calibrated([distance.mean / distance.sigma])


@pytest.mark.slow
def test_satellite_images():
    """The shape is judged, after the shift and the plane that the pointing's error adds."""
    trial = sigma_scenes.satellite_town(103)
    surface = surfrec.reconstruct(trial.camera)
    error = surface.mean - sigma_samples.truth_on(surface, trial, is_shifted=True)
    known = np.isfinite(error)
    error = error[known] - sigma_samples.plane_through(error[known], np.argwhere(known))
    assert_calibrated([error / surface.shape_sigma[known]])
