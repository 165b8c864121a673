"""Closing a solid, its volume, area and distances, its samples, and the next views."""

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

from support.helpers import coverage, rms
from support.shapes import BALL_AREA, BALL_VOLUME, LENSES, MATRIX, PIXEL, SHAPE, ball, depths_of, ring, seen
from surfrec import Solid, SurfrecWarning
from surfrec.cameras import Depth, render
from surfrec.solids.topology import Adjacency


def as_trimesh(solid):
    return trimesh.Trimesh(solid.vertices, solid.faces, process=False)


def ball_without_cap(lowest):
    """Nothing below that height is measured."""
    heights = (
        lens.unproject(*np.indices(SHAPE)[::-1], depth)[..., 2]
        for lens, depth in zip(LENSES, depths_of(ball), strict=True)
    )
    return Solid().update(
        Depth(
            [np.where(z > lowest, depth, 0) for z, depth in zip(heights, depths_of(ball), strict=True)], LENSES, bias=0
        )
    )


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize("lowest", [-0.47, -0.3, 0.0])
def test_a_missing_cap_is_closed_marked_and_within_its_sigma(lowest):
    open_one = ball_without_cap(lowest)
    solid = open_one.closed()
    new = solid.inferred
    assert as_trimesh(solid).is_volume
    assert solid.vertices[new, 2].max() < lowest + 2 * solid.voxel
    assert np.abs(open_one.distance(solid.vertices[~new]).mean).max() < 1e-5
    assert 0.25 < rms(ball(solid.vertices[new]) / solid.sigma[new]) < 1.96  # nothing is smoother than a ball
    assert abs(solid.volume().mean - BALL_VOLUME) < 1.96 * solid.volume().sigma
    assert abs(solid.area().mean - BALL_AREA) < 1.96 * solid.area().sigma


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize("views", [slice(0, 1), slice(0, 3), slice(2, None, 5), slice(None)])
def test_any_views_close_into_a_printable_mesh(views, tmp_path):
    Solid().update(seen(ring, views, noise=1.0, pose=0.5)).closed().export(tmp_path / "ring.stl")
    assert trimesh.load(tmp_path / "ring.stl").is_volume


def test_a_hole_stays_open_when_the_mesh_is_closed():
    mesh = as_trimesh(Solid().update(seen(ring, slice(0, None, 2))).closed())
    assert (mesh.euler_number, mesh.body_count) == (0, 1)


def test_an_open_scene_says_how_much_was_invented():
    wall = Solid().update(Depth([np.full(SHAPE, 3.0)], LENSES[:1]))
    with pytest.warns(SurfrecWarning, match=r"5\d% of the closed mesh's area was not seen"):
        slab = wall.closed()
    assert LENSES[0].project(slab.vertices)[:, 2].min() > 3 - 2 * slab.voxel  # its back is behind it


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
def test_a_rooms_volume_is_that_of_its_air():
    lenses = render.around([[60, 0, 55.5], [0, 60, 55.5], [0, 0, 1]], 12, 0.2)
    depths = [
        render.depth(lambda points: np.min([1.5, 1.2, 1] - np.abs(points), axis=1), lens, SHAPE) for lens in lenses
    ]
    room = Solid().update(Depth(depths, lenses)).closed()
    assert as_trimesh(room).is_volume
    assert abs(room.volume().mean - 14.4) < min(1.96 * room.volume().sigma, 0.01 * 14.4)
    assert all((np.abs(view.position) < [1.5, 1.2, 1]).all() for view in room.next_views())


@pytest.mark.slow
def test_the_volumes_sigma_matches_its_errors():
    """Twelve draws give the RMS a standard error of a fifth."""
    volumes = np.array([Solid().update(seen(ball, pose=0.5, seed=seed)).volume() for seed in range(12)])
    assert 0.4 < rms((volumes[:, 0] - BALL_VOLUME) / volumes[:, 1]) < 1.6


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize("lowest", [-1, -0.45])
def test_samples_have_the_vertices_sigma_and_the_volumes(lowest):
    solid, count = (ball_without_cap(lowest) if lowest > -1 else Solid().update(seen(ball, pose=0.5))).closed(), 100
    draws, allowed = solid.sample(count, seed=0), 3 / (2 * count) ** 0.5
    offsets = np.sum((draws - solid.vertices) * solid.normals, axis=2)
    assert_allclose(rms(offsets / solid.sigma), 1, atol=allowed)
    volumes = [trimesh.Trimesh(each, solid.faces, process=False).volume for each in draws]
    assert_allclose(np.std(volumes), solid.volume().sigma, rtol=allowed)
    assert np.array_equal(solid.sample(1, seed=0)[0], draws[0])


def test_volume_and_area_are_those_that_another_library_finds():
    solid = Solid().update(seen(ring)).closed()
    assert_allclose(
        [solid.volume().mean, solid.area().mean], [as_trimesh(solid).volume, as_trimesh(solid).area], rtol=1e-5
    )


def test_distances_are_signed_and_hold_the_truth():
    solid = Solid().update(seen(ring, noise=0.6))
    points = np.random.default_rng(0).uniform([-0.6, -0.6, -0.2], [0.6, 0.6, 0.2], (20, 50, 3))
    truth, found = ring(points.reshape(-1, 3)).reshape(20, 50), solid.distance(points)
    is_near = np.abs(truth) < 3 * PIXEL
    assert np.abs(found.mean - truth).max() < PIXEL
    assert coverage((found.mean - truth)[is_near], found.sigma[is_near]) > 0.9
    assert np.isnan(solid.distance([np.nan, 0, 0]).mean)


def test_past_a_rim_the_distance_is_uncertain():
    below = ball_without_cap(0.0).distance([0.45, 0, -0.22])  # which lies on the true ball
    assert abs(below.mean) < 1.96 * below.sigma < 3 * abs(below.mean)


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize("is_closed", [False, True])
def test_the_next_view_faces_what_was_not_seen_and_teaches_more_than_a_known_one(is_closed):
    solid = Solid().update(seen(ball, slice(0, 5)))
    views = (solid.closed() if is_closed else solid).next_views()
    assert views[0].position[2] < 0
    assert views[0].bits >= views[1].bits >= views[2].bits > 0
    assert_allclose(np.linalg.norm(views[0].position - views[0].target), 2.65, rtol=0.05)

    def area_with(position):
        lens = max(render.around(MATRIX, 200, 3.0), key=lambda each: each.centre @ position)
        return solid.update(Depth([render.depth(ball, lens, SHAPE)], [lens], bias=0)).area().mean

    assert area_with(views[0].position) > 1.05 * area_with(LENSES[0].centre)


def test_triangles_that_share_an_edge_one_way_are_one_piece():
    pinched = np.array([[0, 1, 2], [0, 1, 3], [0, 1, 4], [5, 6, 7]], np.int32)
    assert Adjacency(pinched, 8).pieces().tolist() == [0] * 5 + [1] * 3
