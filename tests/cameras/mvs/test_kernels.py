import numpy as np
import pytest
from scipy import ndimage

from surfrec.cameras import image_filters
from surfrec.cameras.mvs import costs, disparity_filters, sgm
from surfrec.cameras.mvs.costs import CostVolume
from surfrec.cameras.mvs.local_planes import fit_planes
from surfrec.cameras.mvs.warp import STEPS_PER_LEVEL, SourceViews
from surfrec.geometry.lenses import remapped


def whole_volume(costs):
    volume = CostVolume.spanning(np.zeros(costs.shape[:2]), np.full(costs.shape[:2], costs.shape[2] - 1))
    volume.costs[:] = costs.ravel()
    return volume


def plain_semi_global(dense, step, jump):
    """Hirschmüller's equation 13, along four directions."""
    total = np.zeros_like(dense)
    for turn in (lambda a: a, lambda a: a[::-1], lambda a: a.swapaxes(0, 1), lambda a: a.swapaxes(0, 1)[::-1]):
        path = None
        for line, out in zip(turn(dense), turn(total), strict=True):
            if path is not None:
                least, padded = path.min(axis=1, keepdims=True), np.pad(path, [(0, 0), (1, 1)], constant_values=np.inf)
                beside = np.minimum(padded[:, :-2], padded[:, 2:]) + step
                line = line + np.minimum(np.minimum(path, beside), least + jump) - least
            out += (path := line)
    return total


def test_aggregation_over_each_pixels_own_labels_equals_the_plain_recursion():
    rng = np.random.default_rng(0)
    lowest = rng.integers(0, 40, (9, 11))
    volume = CostVolume.spanning(lowest, lowest + rng.integers(0, 24, (9, 11)))
    volume.costs[:] = rng.integers(0, costs.MAX_COST * costs.COST_SCALE, volume.costs.size)
    dense = np.full((9, 11, 64), np.inf)
    for at in np.ndindex(9, 11):
        labels = np.arange(volume.first[at], volume.stop[at])
        dense[at][labels] = volume.costs[volume.origin[at] + labels]
    # A step into a label is only taken from within the pixel's own runs, so the penalties are alike here.
    sgm_parameters = sgm.SgmParameters(reach=0.01, edge=1, step=30, jump=30, jump_edge=1)
    found = sgm.choose_labels(volume, np.zeros((2, 9, 11), np.float32), sgm_parameters)
    expected = plain_semi_global(dense, 30 * costs.COST_SCALE, 30 * costs.COST_SCALE)
    assert np.abs(found.best - expected.argmin(axis=2)).max() <= 0.5


def test_aggregation_over_all_labels_equals_the_plain_recursion():
    dense = np.random.default_rng(1).integers(0, costs.MAX_COST * costs.COST_SCALE, (9, 11, 48))
    sgm_parameters = sgm.SgmParameters(reach=0.01, edge=1, step=5, jump=40, jump_edge=1)
    found = sgm.choose_labels(whole_volume(dense), np.zeros((2, 9, 11), np.float32), sgm_parameters)
    expected = plain_semi_global(dense.astype(float), 5 * costs.COST_SCALE, 40 * costs.COST_SCALE)
    best = expected.argmin(axis=2)
    assert np.abs(found.best - best).max() <= 0.5
    rival = np.where(np.abs(np.arange(48) - best[..., None]) > 1, expected, np.inf).min(axis=2)
    np.testing.assert_allclose(found.margin, 1 - (expected.min(axis=2) + 1) / (rival + 1), atol=1e-6)


def test_costs_in_lanes_equal_those_of_single_pixels():
    own, other = (costs.features_of(grey, 1.0) for grey in np.random.default_rng(2).random((2, 6, 40), np.float32) * 9)
    volume = whole_volume(np.zeros((6, 40, 32)))
    costs.fill_row_costs(own, other.mirrored(), 0, -5, volume)
    for (i, j, label), cost in np.ndenumerate(volume.costs.reshape(6, 40, 32)):
        k, expected = j - (label - 5), costs.UNSEEN_COST
        if 0 <= k < 40:
            expected = costs.pixel_cost(own.census[i, j], own.gradient[i, j], other.census[i, k], other.gradient[i, k])
        assert cost == expected * costs.COST_SCALE


def test_the_vote_moves_a_fattened_edge_back_to_the_images():
    column = np.indices((30, 40))[1]
    colours = np.repeat(np.where(column < 20, 50, 150)[..., None], 3, axis=2).astype(np.float32)
    fattened = np.where(column < 23, 12.3, 4.6).astype(np.float32)
    voted, _ = disparity_filters.weighted_median(
        fattened, np.ones(column.shape, bool), disparity_filters.palette_of(colours)
    )
    np.testing.assert_allclose(voted, np.where(column < 20, 12.3, 4.6), atol=0.15)  # it bisects to a quarter


def test_planes_are_continued_across_a_gap():
    row, column = np.indices((60, 80))
    plane, weights = (3 + 0.1 * row - 0.05 * column).astype(np.float32), np.ones((60, 80), np.float32)
    weights[20:40, 30:60] = 0
    fitted = fit_planes(plane * weights, weights, np.zeros((2, 60, 80), np.float32), (40.0,))
    assert fitted == pytest.approx(plane, abs=0.02)  # the ridge levels a plane by 0.3%


@pytest.mark.parametrize("radius", [0, 2, 12])
def test_box_means_equal_scipys_whole_and_in_bands(radius, monkeypatch):
    monkeypatch.setattr(image_filters, "_BAND_PIXELS", 500)
    values = np.random.default_rng(0).normal(size=(260, 9))
    expected = ndimage.uniform_filter(values, 2 * radius + 1, mode="nearest")
    np.testing.assert_allclose(image_filters.box_mean(values, radius), expected, atol=1e-12)
    in_bands = image_filters.by_rows(lambda band: image_filters.box_mean(band, radius), radius, values)
    np.testing.assert_allclose(in_bands, expected, atol=1e-12)


def test_enlarging_keeps_planes_flat_and_edges_sharp():
    row, column = (np.indices((24, 32), np.float32) + 0.5) / 4
    fine = 0.3 * row - 0.2 * column + 9 * (column > 4)
    np.testing.assert_allclose(
        image_filters.enlarged_between_edges(image_filters.shrink(fine, 4), 4, fine.shape, 1), fine, atol=1e-5
    )


def test_a_warp_is_bilinear_and_blank_beside_what_was_not_seen():
    grey = np.random.default_rng(0).normal(0, 50, (20, 30)).astype(np.float32)
    grey[8, 9] = np.nan
    others = SourceViews.of([grey], [np.array([[1, 0, 0.25, 1], [0, 1, -0.5, 0], [0, 0, 1, 0]])])
    row, column = np.indices(grey.shape)
    expected = ndimage.map_coordinates(grey, [row - 0.5, column + 2.25], order=1, cval=np.nan)
    found = others.warped(0, np.full(grey.shape, 2, np.float32))
    np.testing.assert_allclose(found, expected, atol=1 / STEPS_PER_LEVEL)  # half a step is lost twice


def test_a_lens_reads_scipys_cubic_splines():
    image, rng = np.random.default_rng(0).normal(size=(12, 15, 2)), np.random.default_rng(1)
    pixels = rng.uniform(0, [[[11]], [[14]]], (2, 5, 6))
    found, inside = remapped(image, (5, 6), lambda *_: pixels)
    assert inside.all()
    np.testing.assert_allclose(found[..., 1], ndimage.map_coordinates(image[..., 1], pixels, mode="mirror"), atol=1e-5)
