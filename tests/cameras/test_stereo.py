import numpy as np
import pytest
import rasterio
from scipy import ndimage

import surfrec
from support.helpers import coverage, stereo_scene, texture
from surfrec.cameras import Stereo, StereoCalibration
from surfrec.cameras.image_filters import box_mean, local_range
from surfrec.cameras.mvs import disparity_estimation, rectified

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
    monkeypatch.setattr(rectified, "_BAND_COSTS", 2e5)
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


def test_a_swapped_pair_is_refused_though_its_offset_keeps_it_in_front():
    with pytest.raises(surfrec.InputError, match="swapped"):
        surfrec.reconstruct(Stereo(RIGHT, LEFT, StereoCalibration(focal=200, baseline=0.1, offset=40)))


@pytest.mark.parametrize("radius", [1, 4, 15])
def test_window_filters_equal_scipys(radius):
    image, side = LEFT[:20, :50], {"size": 2 * radius + 1, "mode": "nearest"}
    np.testing.assert_allclose(box_mean(image, radius), ndimage.uniform_filter(image, **side))
    np.testing.assert_allclose(local_range(image, radius), ndimage.morphological_gradient(image, **side))


def rolled(image, degrees):
    return ndimage.rotate(image, degrees, reshape=False, mode="nearest")


def test_only_matches_are_evidence_and_the_prior_takes_what_is_hidden_from_the_background():
    camera, hidden = Stereo(LEFT, RIGHT), np.s_[32:64, 59:64]
    measured = camera.evidence(camera.grid).rows.sum(axis=0).reshape(TRUTH.shape)
    assert measured[hidden].mean() < 0.6 < 0.9 < measured.mean()
    assert np.median(np.abs(surfrec.reconstruct(camera).mean - TRUTH)[hidden]) < 1  # the step is 8


def test_a_blank_patch_on_a_slanted_wall_is_continued_and_is_less_sure_than_the_texture():
    wall, (row, column) = texture((120, 220), 3), np.indices((120, 200))
    wall[40:80, 80:130] = wall.mean()
    truth = 6 + 0.03 * column + 0.04 * row
    seen = ndimage.map_coordinates(wall, [row, (column + 6 + 0.04 * row) / 0.97])
    noise = np.random.default_rng(0).normal(0, 0.02 * wall.std(), (2, 120, 200))
    surface, blank = surfrec.reconstruct(Stereo(wall[:, :200] + noise[0], seen + noise[1])), np.s_[48:72, 88:122]
    assert np.abs(surface.mean - truth)[blank].max() < 0.5  # filling along rows would be off by 1.5
    assert np.median(surface.sigma[blank]) > np.median(surface.sigma)


def test_a_rolled_camera_leaves_an_error_that_does_not_average_away():
    true, off = (surfrec.reconstruct(Stereo(LEFT, right)) for right in (RIGHT, rolled(RIGHT, 0.6)))
    assert not true.errors
    assert list(off.errors[0]["modes"])[1:] == ["rig_offset", "rig_tilt_across", "rig_tilt_down"]
    top = np.s_[:16, 20:]
    bias = np.median((off.mean - TRUTH)[top])
    assert abs(bias) == pytest.approx(np.radians(0.6) * 40, abs=0.1)  # the rows' distance from the middle
    uncertainty = np.std([sample[top].mean() for sample in off.sample(40, seed=0)])
    assert abs(bias) / 3 < uncertainty < 2 * abs(bias)


def test_modes_keep_their_prior_whole_and_in_tiles(tmp_path):
    camera = Stereo(LEFT, rolled(RIGHT, 0.6))
    whole = surfrec.reconstruct(camera)
    for mode in whole.errors[0]["modes"].values():
        assert mode == pytest.approx({"value": 0, "sigma": 1}, abs=1e-6)
    surfrec.reconstruct_in_tiles(tmp_path / "tiled", camera, tile=64)
    with rasterio.open(tmp_path / "tiled" / "disparity_sigma.tif") as file:
        assert np.median(file.read(1) / whole.sigma) == pytest.approx(1, abs=0.02)


def test_a_misaligned_pair_can_be_tracked():
    camera = Stereo(LEFT, rolled(RIGHT, 0.6))
    tracker = surfrec.Tracker(camera.grid)
    tracker.update(camera, 0)
    assert np.median(np.abs(tracker.update(Stereo(LEFT, rolled(RIGHT, 0.5)), 1).mean - TRUTH)) < 0.5


def test_strips_give_the_match_of_the_whole(monkeypatch):
    left, right, truth = stereo_scene((400, 160))
    whole = surfrec.reconstruct(Stereo(left, right))
    monkeypatch.setattr(disparity_estimation, "_WHOLE_PIXELS", 30_000)
    in_strips = surfrec.reconstruct(Stereo(left, right))
    assert "shrunk_by" not in in_strips.sources[0]
    assert np.percentile(np.abs(in_strips.mean - whole.mean) / whole.sigma, 99) < 1 / 3
    assert np.median(np.abs(in_strips.mean - truth)) < 0.1


def test_a_large_pair_without_fine_detail_is_matched_at_a_smaller_size(monkeypatch):
    """Blur hides the finest octaves, and noise takes their place."""
    rng = np.random.default_rng(0)
    left, right = (
        rng.normal(ndimage.zoom(image, 4, order=3, grid_mode=True, mode="reflect"), 0.03) for image in (LEFT, RIGHT)
    )
    monkeypatch.setattr(disparity_estimation, "_WHOLE_PIXELS", 30_000)
    surface = surfrec.reconstruct(Stereo(left, right))
    error = np.abs(surface.mean - 4 * TRUTH.repeat(4, 0).repeat(4, 1))
    assert surface.sources[0]["shrunk_by"] > 1
    assert np.median(error) < 4 * 0.1
    assert coverage(error, surface.sigma) > 0.93


@pytest.mark.parametrize("factor", range(2, 17))
def test_a_downsampled_pixel_holds_data_if_all_of_its_pixels_do(factor):
    shown = np.ones((3 * factor, 3 * factor), bool)
    shown[factor, factor] = False
    for small in rectified.shown_at((shown, shown), factor):
        np.testing.assert_array_equal(small, np.arange(9).reshape(3, 3) != 4)


def test_a_blank_patch_of_road_keeps_the_roads_slant():
    rng, (row, column) = np.random.default_rng(0), np.indices((160, 320))
    texture = 128 + sum(50 * size * ndimage.gaussian_filter(rng.normal(size=(160, 400)), size) for size in (1, 3, 6))
    texture[70:115, 90:260] = 128
    disparity = 4 + 0.25 * row
    right = ndimage.map_coordinates(texture, [row, column + disparity], order=3)
    pair = Stereo(*(rng.normal(each, 1) for each in (texture[:, :320], right)))
    found = surfrec.reconstruct(pair).mean
    assert np.mean(np.abs(found - disparity)[70:115, 90:260] < 2) > 0.95
