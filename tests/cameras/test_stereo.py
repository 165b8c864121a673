import numpy as np
import pytest
from scipy import ndimage

import surfrec
from helpers import coverage, stereo_scene, texture
from surfrec.cameras import Stereo, StereoCalibration
from surfrec.cameras._images import box_mean, local_range
from surfrec.cameras.matching import pairs

LEFT, RIGHT, TRUTH = stereo_scene()


def test_disparity_is_accurate_honest_and_keeps_its_edges():
    surface = surfrec.reconstruct(Stereo(LEFT, RIGHT))
    error = np.abs(surface.mean - TRUTH)
    assert np.median(error) < 0.1
    assert np.mean(error > 1) < 0.02
    assert coverage(error, surface.sigma) > 0.93
    assert np.median(surface.sigma) < 12**-0.5  # which is the error of matching to whole pixels
    assert np.mean((surface.mean > 8) & (surface.mean < 12)) < 0.002


def test_occluded_pixels_have_no_support_and_a_larger_sigma():
    surface, hidden = surfrec.reconstruct(Stereo(LEFT, RIGHT)), np.s_[32:64, 59:64]
    assert surface.support[hidden].mean() < 0.2
    assert 3 * np.median(surface.sigma) < np.median(surface.sigma[hidden]) < np.ptp(TRUTH) / 2


def test_exposure_and_a_row_of_rectification_error_are_tolerated():
    changed = 900 * ndimage.shift(RIGHT, (1.0, 0), mode="nearest").clip(0) ** 0.7 + 50
    surface = surfrec.reconstruct(Stereo(LEFT, changed.astype(np.uint16)))
    assert np.median(np.abs(surface.mean - TRUTH)) < 0.12
    assert surface.sources[0]["row_error"] == pytest.approx(1, abs=0.3)


def test_depth_follows_from_the_calibration():
    surface = surfrec.reconstruct(Stereo(LEFT, RIGHT, StereoCalibration(focal=200, baseline=0.1, offset=6)))
    assert surface.mean[48, 90] == pytest.approx(200 * 0.1 / 20, rel=0.01)
    in_pixels = surfrec.reconstruct(Stereo(LEFT, RIGHT)).sigma
    np.testing.assert_allclose(surface.sigma, in_pixels * surface.mean**2 / (200 * 0.1), rtol=0.01)


def test_matching_in_blocks_gives_the_same_surface(monkeypatch):
    whole = surfrec.reconstruct(Stereo(LEFT, RIGHT)).mean
    monkeypatch.setattr(pairs, "_BLOCK_COSTS", 2e5)
    assert np.mean(np.abs(surfrec.reconstruct(Stereo(LEFT, RIGHT)).mean - whole) > 0.3) < 0.005


@pytest.mark.parametrize(
    ("left", "right", "cause"),
    [
        (LEFT, RIGHT[:, 1:], "one size"),
        (RIGHT, LEFT, "swapped"),
        (np.ones_like(LEFT), np.ones_like(LEFT), "blank"),
        (LEFT, texture(LEFT.shape, 7), "different things"),
    ],
)
def test_unusable_pairs_are_refused_with_the_cause(left, right, cause):
    with pytest.raises(surfrec.InputError, match=cause):
        surfrec.reconstruct(Stereo(left, right))


@pytest.mark.parametrize("radius", [1, 4, 15])
def test_window_filters_equal_scipys(radius):
    image, side = LEFT[:20, :50], {"size": 2 * radius + 1, "mode": "nearest"}
    np.testing.assert_allclose(box_mean(image, radius), ndimage.uniform_filter(image, **side))
    np.testing.assert_allclose(local_range(image, radius), ndimage.morphological_gradient(image, **side))
