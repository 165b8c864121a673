import numpy as np
import pytest
from scipy import ndimage

import surfrec
from support.helpers import stereo_scene, texture
from surfrec.cameras import Stereo

LEFT, RIGHT, TRUTH = stereo_scene((240, 320))


def misaligned(image, shift, roll=0.0, zoom=0.0):
    """Move pixels across the rows alone, so that the true disparity stays. Return the image and each pixel's offset."""
    row, column = np.indices(image.shape)
    offsets = shift + np.radians(roll) * (column - image.shape[1] / 2) + zoom * (row - image.shape[0] / 2)
    return ndimage.map_coordinates(image, [row - offsets, column], mode="nearest"), offsets


@pytest.mark.parametrize("error", [(4, 0, 0), (-12, 2, 0), (0, -3, 0), (6, 1, 0.03)])
def test_rows_that_are_far_off_are_aligned_with_a_warning(error):
    right, offsets = misaligned(RIGHT, *error)
    with pytest.warns(surfrec.SurfrecWarning, match="rows were off"):
        surface = surfrec.reconstruct(Stereo(LEFT, right))
    assert np.median(np.abs(surface.mean - TRUTH)) < 0.1  # as for an aligned pair
    assert surface.sources[0]["row_error"] == pytest.approx(np.abs(offsets).max(), abs=1)


@pytest.mark.parametrize(("quarter_turns", "disparity"), [(0, 25), (-1, 25), (0, 5)])
def test_a_flat_scene_s_baseline_is_vertical_only_if_that_needs_far_less_alignment(quarter_turns, disparity):
    wall = texture((240, 360), 5)
    pair = wall[:, :320], misaligned(wall[:, disparity : 320 + disparity], 6)[0]
    with pytest.warns(surfrec.SurfrecWarning, match="rows were off by up to 6 pixels"):
        surface = surfrec.reconstruct(Stereo(*(np.rot90(image, quarter_turns) for image in pair)))
    assert np.median(np.abs(surface.mean - disparity)) < 0.1


def test_rows_that_the_right_image_lost_have_no_support():
    with pytest.warns(surfrec.SurfrecWarning, match="rows were off by up to 10 pixels"):
        support = surfrec.reconstruct(Stereo(LEFT, misaligned(RIGHT, 10)[0])).support
    assert not support[-10:].any()
    assert support[:-10].mean() > 0.9


@pytest.mark.parametrize("noise", [0, 0.004])
def test_a_small_object_is_measured_and_the_blank_wall_behind_it_is_not(noise):
    left, right = np.random.default_rng(0).normal(0.5, noise, (2, 400, 600))
    left[150:210, 250:310] = right[150:210, 230:290] = texture((60, 60), 4)
    with pytest.warns(surfrec.SurfrecWarning, match="of the pixels match"):
        surface = surfrec.reconstruct(Stereo(left, right))
    assert np.median(np.abs(surface.mean[150:210, 250:310] - 20)) < 0.1
    assert np.median(surface.support[150:210, 250:310]) == 1
    assert surface.support[:100].mean() < 0.05


def test_a_misaligned_pair_in_the_wrong_order_is_told_so():
    with pytest.raises(surfrec.InputError, match="swapped"):
        surfrec.reconstruct(Stereo(misaligned(RIGHT, 4)[0], LEFT))


def test_an_image_that_is_upside_down_is_not_taken_for_parallax():
    with pytest.raises(surfrec.InputError, match="almost nothing matches"):
        surfrec.reconstruct(Stereo(LEFT, RIGHT[::-1, ::-1]))
