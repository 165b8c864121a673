"""What the photographs add beyond matching: fine relief, better poses, planes on blank walls, and a wood's outline."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.spatial.transform import Rotation

import surfrec
from support.flights import CAMERAS, CRS, FIELD, FOCAL, HILLS, MIDDLE, paint, photograph, photographs
from support.helpers import coverage
from surfrec import Pinhole, Solid
from surfrec.cameras import MultiView, render
from surfrec.cameras.mvs.depth_estimation import estimate_depths
from surfrec.cameras.mvs.depth_fusion import FusedSurface
from surfrec.cameras.mvs.depth_problem import DepthProblem, Tuning
from surfrec.cameras.mvs.refinement import fine_detail
from surfrec.cameras.mvs.warp import SourceViews
from surfrec.cameras.mvs.zncc import photo_consistency

CENTRE, INNER = FIELD.window(120, 120, 160, 160), np.s_[120:280, 120:280]
EAST, NORTH = FIELD.centres() - MIDDLE[:2, None, None]
BASELINES = ((1, 0), (-1, 0), (0, 1), (0, -1))


def views_of(disparity):
    """Return a reference and four source views of a texture, and their transfers. Inverse depth is disparity."""
    texture, (row, column) = paint(0, disparity.shape) - 128, np.indices(disparity.shape)
    sources = []
    for across, down in BASELINES:
        back = disparity
        for _ in range(8):
            places = [row - down * back, column - across * back]
            back = ndimage.map_coordinates(disparity, places, order=3, mode="nearest")
        sources.append(ndimage.map_coordinates(texture, places, order=3, mode="nearest").astype("f4"))
    return texture.astype("f4"), sources, [np.c_[np.eye(3), [*each, 0]] for each in BASELINES]


@pytest.mark.parametrize("offset", [-0.2, 0.1])
def test_gauss_newton_steps_converge_on_the_true_depth(offset):
    grey, sources, transfers = views_of(np.full((80, 80), 3.0))
    views, errors, inner = SourceViews.of(sources, transfers), [offset], np.s_[10:-10, 10:-10]
    for _ in range(3):
        rows = photo_consistency(grey, views, np.full(grey.shape, 3 + errors[-1], "f4"), 1.0)
        errors.append(errors[-1] + rows.information[inner].sum() / rows.precision[inner].sum())
    assert (np.abs(errors[1:]) < abs(offset) * np.array([1 / 2, 1 / 4, 1 / 8])).all()


def test_pure_noise_gives_no_detail_and_clear_relief_all_of_it():
    rng, precision = np.random.default_rng(0), np.full((200, 200), 400, "f4")
    noise, relief = rng.normal(0, 0.05, precision.shape), 0.3 * np.sin(np.arange(200) / 6)
    from_noise, with_relief = (
        fine_detail(precision, (precision * each).astype("f4"), 1) for each in (noise, relief + noise)
    )
    after_blur = 0.05 * 19 / 81
    assert from_noise.std() < 0.3 * after_blur
    assert (with_relief - relief)[9:-9, 9:-9].std() == pytest.approx(after_blur, rel=0.2)


@pytest.mark.parametrize("swept_pixels", [np.inf, 0])
def test_ripples_that_a_window_would_halve_keep_their_height(swept_pixels):
    """Least squares over five pixels leaves 0.65 of a wave of ten, and a second smoothing as wide 0.42."""
    wave = np.sin(2 * np.pi * np.arange(240) / 10)
    grey, sources, transfers = views_of(np.tile(6 + 0.2 * wave, (160, 1)))
    colours, tuning = np.dstack([grey + 128] * 3), Tuning(swept_pixels=swept_pixels)
    found = estimate_depths(DepthProblem(grey, colours, sources, transfers, [1] * 4, np.zeros(3), 1, 14, 6, tuning))
    assert 0.65 < 2 * np.mean(((found.inverse - 6) * wave)[20:-20, 20:-20]) / 0.2 < 1.1


def misposed(pixels, zoom=1.0):
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(0, pixels / FOCAL, (6, 3))).as_matrix()
    return [
        replace(each, matrix=each.matrix * [zoom, zoom, 1], pose=each.pose @ np.r_[np.c_[turn, [0] * 3], np.eye(4)[3:]])
        for each, turn in zip(CAMERAS, turns, strict=True)
    ]


@pytest.mark.slow
def test_poses_that_are_off_by_a_pixel_are_refined_in_their_frame():
    def surface_with(cameras, **options):
        return surfrec.reconstruct(MultiView(photographs(), cameras, crs=CRS, unit="m", **options), grid=CENTRE)

    exact, refined, kept = (
        surface_with(CAMERAS),
        surface_with(misposed(1)),
        surface_with(misposed(1), refine_poses=False),
    )
    assert "poses_refined" in refined.sources[0]
    assert "poses_refined" not in exact.sources[0] | kept.sources[0]

    def roughness_of_error(surface):
        error = surface.mean - HILLS[INNER]
        return np.median(np.abs(error - ndimage.gaussian_filter(error, 10, mode="nearest")))

    assert roughness_of_error(refined) < 1.3 * roughness_of_error(exact) < roughness_of_error(kept)
    # Rotations of a pixel are 0.2 m on the ground, and the six positions fix the frame better than that.
    assert np.median(np.abs(refined.mean - HILLS[INNER])) < 0.2
    assert coverage(refined.mean - HILLS[INNER], refined.sigma) > 0.9


@pytest.mark.slow
def test_a_blank_roof_is_a_plane_without_support():
    is_roof, middle = (abs(EAST) < 7) & (abs(NORTH) < 6), ((abs(EAST) < 4) & (abs(NORTH) < 3))[INNER]
    heights = np.where(is_roof, 7 + 0.2 * EAST, HILLS)
    images = [photograph(camera, heights, np.where(is_roof, 230, paint(0))) for camera in CAMERAS]
    surface = surfrec.reconstruct(MultiView(images, CAMERAS, crs=CRS, unit="m"), grid=CENTRE)
    error = (surface.mean - heights[INNER])[middle]
    assert np.abs(error).max() < 0.7  # a pixel of parallax
    assert not surface.support[middle].any()
    assert coverage(error, surface.sigma[middle]) > 0.9
    assert np.median(surface.sigma[middle]) < 1  # as a mere gap it would have several metres


def wall_with(is_painted):
    """Photograph a blank wall at z = 0 from 50 m, with paint in places."""
    eyes, lens = [(-8, 0), (0, 5), (8, 0), (0, -5)], np.array([[FOCAL, 0, 159.5], [0, FOCAL, 119.5], [0, 0, 1]])
    poses = [np.r_[np.c_[np.diag([1, -1, -1]), MIDDLE + np.array([*eye, 50])], np.eye(4)[3:]] for eye in eyes]
    cameras, texture = [Pinhole(lens, pose) for pose in poses], np.where(is_painted, paint(0), 200)
    images = [render.photograph(0 * HILLS, FIELD, texture, camera, (240, 320))[0] for camera in cameras]
    return Solid().update(MultiView([np.nan_to_num(each, nan=200) for each in images], cameras))


@pytest.mark.slow
def test_a_wall_carries_on_between_posters_but_the_sky_is_not_filled():
    wall = wall_with((abs(abs(EAST) - 12) < 4) & (abs(abs(NORTH) - 9) < 4))
    is_between = np.abs(wall.vertices - MIDDLE)[:, :2].max(axis=1) < 3
    assert np.count_nonzero(is_between) > 0.8 * (6 / wall.voxel) ** 2
    assert wall.inferred[is_between].all()
    assert_allclose(wall.vertices[is_between, 2], 0, atol=0.3)
    assert np.median(wall.sigma[is_between]) > 2 * np.median(wall.sigma[~wall.inferred])

    skyline = wall_with(np.where(abs(EAST) < 6, -5, 5) > NORTH)
    assert not skyline.inferred.any()


@pytest.mark.slow
def test_the_outline_crosses_a_bay_that_was_photographed():
    is_bay = (abs(NORTH) < 8) & (EAST > 5)
    images = [photograph(camera, HILLS, np.where(is_bay, paint(k + 1), paint(0))) for k, camera in enumerate(CAMERAS)]
    grid = MultiView(images, CAMERAS, crs=CRS, unit="m").grid
    row, column = np.rint(grid.indices(MIDDLE[0] + np.arange(6, 23), np.full(17, MIDDLE[1]))).astype(int)
    assert grid.inside[row, column].all()


def test_a_lone_cell_above_a_floor_becomes_a_gap_that_remembers_its_height():
    state = np.zeros((20, 20))
    state[5, 5], state[12:14] = 3, 2
    ones = np.ones(state.shape)
    fused = FusedSurface(state, ones.astype(int), ones, ones, 0 * ones, 0).without_speckles(jump=1)
    assert np.argwhere(np.isnan(fused.state)).tolist() == np.argwhere(fused.views == 0).tolist() == [[5, 5]]
    assert fused.above[5, 5] == fused.above.sum() == 3
