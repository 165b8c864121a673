"""Views of solids whose true distance is known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from support import shapes
from support.helpers import coverage, rms, stereo_scene
from support.shapes import LENSES, MATRIX, PIXEL, SHAPE, TURN, ball, cube, frames_of, plate, ring, seen
from surfrec import InputError, Pinhole, Solid, SurfrecWarning
from surfrec.cameras import Depth, Heights, MultiView, Stereo, StereoCalibration, render
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.solid import fused_of


def euler_number(solid):
    return len(solid.vertices) - len(solid.faces) // 2


def test_the_mesh_is_better_than_any_one_view_and_faces_outward():
    solid = Solid().update(seen(ball, noise=0.6))
    assert rms(ball(solid.vertices)) < 0.6 * PIXEL / np.median(solid.support) ** 0.5
    assert np.sum(solid.normals * solid.vertices / 0.5, axis=1).min() > 0.9
    assert euler_number(solid) == 2


@pytest.mark.parametrize("shape", [ball, ring, cube])
@pytest.mark.parametrize(("noise", "pose"), [(0.8, 0.0), (0.3, 0.5)])
def test_sigma_is_neither_too_small_nor_too_large(shape, noise, pose):
    """Four draws of the poses give some 50 independent errors, so their RMS has a standard error of a tenth."""
    solids = [Solid().update(seen(shape, noise=noise, pose=pose, seed=seed)) for seed in range(4)]
    scores = np.concatenate([shape(each.vertices) / each.sigma for each in solids])
    assert 0.6 < rms(scores) < 1.3
    assert coverage(scores, 1) > 0.88


def test_repeating_the_same_viewpoints_does_not_make_sigma_vanish():
    depths, lenses = frames_of(ball, pose=0.5)
    once, often = (Solid(0.02).update(Depth(depths * times, lenses * times, bias=0)) for times in (1, 12))
    assert 0.7 < np.median(often.sigma) / np.median(once.sigma) < 1.4  # and not 1 / √12


def test_a_sensors_bias_stays_in_sigma():
    solid = Solid().update(Depth(*frames_of(ball, noise=0.05), bias=0.01))
    assert_allclose(np.median(solid.sigma), 0.01 * 2.65, rtol=0.1)


def test_a_stated_noise_is_kept_though_the_frames_agree_better():
    guessed, stated = (Solid().update(Depth(*frames_of(ball, noise=0.05), noise=noise)) for noise in (None, 0.002))
    assert guessed.sources[0]["noise_scale"] < 0.2
    assert stated.sources[0]["noise_scale"] == 1


def test_a_thin_plate_keeps_both_sides_and_its_hole():
    solid = Solid().update(seen(plate, noise=0.1))
    local = solid.vertices @ TURN
    flat = local[(np.abs(local[:, :2]).max(axis=1) < 0.4) & (np.linalg.norm(local[:, :2], axis=1) > 0.2), 2]
    assert_allclose([np.median(flat[flat > 0]), np.median(flat[flat < 0])], [1.5 * PIXEL, -1.5 * PIXEL], atol=PIXEL / 4)
    assert 0.4 < np.mean(flat > 0) < 0.6
    assert np.linalg.norm(local[:, :2], axis=1).min() > 0.12 - 2 * solid.voxel


def test_edges_stay_sharp_while_faces_are_smoothed():
    solid = Solid().update(seen(cube, noise=0.6))
    along = np.linspace(-0.25, 0.25, 20)
    edges = np.column_stack([along, np.full(20, 0.35), np.full(20, 0.35)]) @ TURN.T
    assert np.abs(solid.distance(edges).mean).mean() < 0.6 * solid.voxel  # marching cubes cuts up to 0.7 of one
    assert np.median(np.abs(cube(solid.vertices))) < 0.15 * PIXEL


def test_what_only_one_view_saw_and_others_saw_through_is_dropped():
    def room(points):
        return np.minimum(ball(points), 3.5 - np.linalg.norm(points, axis=1))

    lenses = [*LENSES, *render.around(MATRIX, 15, 2.8)]
    depths = [render.depth(room, lens, SHAPE) for lens in lenses]
    depths[5][40:70, 40:70] = 2.2  # a hand before the ball
    vertices = Solid().update(Depth(depths, lenses, bias=0)).vertices
    assert np.abs(room(vertices)).max() < 0.1


def test_a_far_background_is_left_out():
    depths, lenses = frames_of(ball)
    with_wall = [np.where(np.isnan(depth) & (np.indices(SHAPE)[0] < 20), 30.0, depth) for depth in depths]
    assert np.abs(Solid().update(Depth(with_wall, lenses)).vertices).max() < 0.52


def test_later_views_add_without_the_earlier_ones():
    def camera(views):
        depths, lenses = frames_of(ring)
        return Depth(depths[views], lenses[views], noise=0.001, bias=0)

    first = Solid(0.02).update(camera(slice(0, 8)))
    before = first.vertices.copy()
    apart, together = first.update(camera(slice(8, 16))), Solid(0.02).update(camera(slice(None)))
    assert rms(together.distance(apart.vertices).mean) < np.median(together.sigma)
    assert_allclose(np.median(apart.sigma), np.median(together.sigma), rtol=0.15)
    assert np.array_equal(first.vertices, before)
    assert first.area().mean < 0.95 * apart.area().mean


def test_its_size_follows_the_area_and_not_the_views():
    depths, lenses = frames_of(ball)

    def size(voxel, times):
        return fused_of(Solid(voxel).update(Depth(depths * times, lenses * times))).knowledge.sums.size

    assert size(0.02, 3) == pytest.approx(size(0.02, 1), rel=0.02)
    assert 3.3 < size(0.01, 1) / size(0.02, 1) < 5  # the volume would give 8


def test_map_coordinates_lose_no_digits():
    depths, lenses = frames_of(ball)
    shift = np.zeros((4, 4))
    shift[:3, 3] = far = [500_000, 4_100_000, 900]
    near, moved = (
        Solid().update(Depth(depths, [replace(each, pose=each.pose + k * shift) for each in lenses])) for k in (0, 1)
    )
    assert np.abs(near.distance(moved.vertices - far).mean).max() < 0.02 * PIXEL


def test_a_lens_with_distortion_is_followed():
    lenses = [replace(each, distortion=(-1.5,)) for each in LENSES]
    solid = Solid().update(Depth([render.depth(ball, lens, SHAPE) for lens in lenses], lenses))
    assert rms(ball(solid.vertices)) < 0.2 * PIXEL  # leaving it out would give two


def test_vertices_take_the_views_colours():
    depths, lenses = frames_of(ball)
    heights = [
        lens.unproject(*np.indices(SHAPE)[::-1], np.nan_to_num(each))[..., 2:]
        for each, lens in zip(depths, lenses, strict=True)
    ]
    solid = Solid().update(Depth(depths, lenses, colours=[np.where(z > 0, [1, 0.5, 0], [0, 0.5, 1]) for z in heights]))
    assert_allclose(solid.colours[solid.vertices[:, 2] > 0.1].mean(axis=0), [1, 0.5, 0], atol=0.1)
    assert_allclose(solid.colours[solid.vertices[:, 2] < -0.1].mean(axis=0), [0, 0.5, 1], atol=0.1)


def test_stereo_pairs_add_in_one_frame_and_unit():
    left, right, disparity = stereo_scene()
    pose = np.eye(4)
    pose[:3, 3] = 1, 2, 3
    in_metres = Stereo(left, right, StereoCalibration(100, 0.1, unit="m"), pose=pose)
    pose[:3, 3] *= 1000
    solid = Solid().update(in_metres, Stereo(left, right, StereoCalibration(100, 100, unit="mm"), pose=pose))
    row, column = np.mgrid[38:58:4, 75:105:4]
    square = in_metres.grid.view.unproject(column, row, 10 / disparity[row, column])
    assert_allclose(square[..., 2], 3 + 10 / 14)
    assert np.abs(solid.distance(square).mean).max() < 0.3 * 10 / 14**2  # 0.3 pixels of disparity
    assert solid.support[KDTree(solid.vertices).query(square)[1]].min() == 2


@pytest.fixture(scope="module")
def photographs():
    lenses = render.around([[330, 0, 79.5], [0, 330, 79.5], [0, 0, 1]], 26, 3.0)
    rng = np.random.default_rng(0)
    return [rng.normal(shapes.photograph(ring, lens, (160, 160))[0], 1 / 255) for lens in lenses], lenses


@pytest.mark.slow
def test_photographs_give_a_ring_without_its_backdrop(photographs):
    solid, pixel = Solid().update(MultiView(*photographs)), 3 / 330
    error = ring(solid.vertices)
    assert np.median(np.abs(error)) < 0.3 * pixel
    assert np.mean(error > 3 * pixel) < 0.01
    assert 0.5 < rms(error / solid.sigma) < 1.3  # ideal photographs may do twice as well as real ones
    assert solid.area().mean > 0.9 * 4 * np.pi**2 * 0.4 * 0.15


@pytest.mark.slow
def test_a_loose_datum_enters_sigma_but_not_the_volume(photographs):
    error = PoseError(np.eye(4), 1.0, {"offset": 2.0, "shift_east": 2.0, "shift_north": 2.0})
    solid = Solid().update(MultiView(*photographs, pose_error=error)).closed()
    assert_allclose(np.median(solid.sigma), 2.0, rtol=0.01)
    assert np.median(solid.to_pyvista()["shape_sigma"]) < 0.01
    assert solid.volume().sigma < 0.2 * solid.volume().mean


def test_voxels_that_would_not_fit_are_coarsened():
    with pytest.warns(SurfrecWarning, match="would not fit in 0.05 GB"):
        solid = Solid(0.008, memory=0.05).update(seen(ball))
    assert fused_of(solid).knowledge.sums.nbytes < 0.05e9 / 4
    assert rms(ball(solid.vertices)) < 0.1 * solid.voxel
    with pytest.warns(SurfrecWarning, match="a pixel covers"):
        assert Solid(1e-7).update(seen(ball, slice(0, 2))).voxel > PIXEL / 3


def test_a_far_wall_is_left_out_before_it_coarsens_the_subject():
    (depth,), lenses = frames_of(ball, slice(0, 1), noise=0)
    depth = np.where(np.isfinite(depth), depth, np.nan)
    with_wall = np.where(np.isnan(depth) & (np.indices(depth.shape)[0] < 0.1 * len(depth)), 8.0, depth)
    alone = Solid(0.02).update(Depth([depth], lenses, noise=0.0003, bias=0))
    memory = 1.05 * 4 * 11_000 * len(fused_of(alone).knowledge.blocks) / 1e9
    with pytest.warns(SurfrecWarning, match="usual range was left out"):
        solid = Solid(0.02, memory=memory).update(Depth([with_wall], lenses, noise=0.0003, bias=0))
    assert solid.voxel == 0.02
    assert np.abs(ball(solid.vertices)).max() < solid.voxel


def test_views_from_another_frame_are_refused():
    depths, lenses = frames_of(ball)
    grown = [Pinhole(MATRIX, each.pose * [1, 1, 1, 0.85] + np.diag([0, 0, 0, 0.15])) for each in lenses]
    with pytest.raises(InputError, match="contradict the solid so far"):
        Solid().update(seen(ball)).update(Depth(depths, grown))


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Solid(-1), "must be positive"),
        (lambda: Solid().sigma, "no data yet"),
        (lambda: Solid().update(Heights(np.eye(8))), "gives no posed depths"),
        (lambda: Solid().update(Stereo(*stereo_scene()[:2])), "without a calibration"),
        (lambda: Solid().update(Depth([np.zeros(SHAPE)], LENSES[:1])), "no depth was found"),
        (lambda: Solid(50).update(seen(ball)).sigma, "agree on no surface"),
        (lambda: Solid().update(seen(ball, slice(0, 1))).distance([1, 2]), "must have the shape"),
    ],
)
def test_what_cannot_be_used_is_refused(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt()
