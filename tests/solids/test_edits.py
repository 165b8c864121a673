"""Cropping, scaling, moving, joining and printing, held against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes

from support import shapes
from support.helpers import assert_honest, rms, run, status_of
from support.shapes import BALL_VOLUME, MATRIX, PIXEL, SHAPE, ball, potato, ring, seen
from surfrec import InputError, Pinhole, Solid, SurfrecWarning
from surfrec.cameras import Depth, MultiView, render
from surfrec.solid import fused_of
from surfrec.solids.handles import count_handles, without_small_handles
from surfrec.solids.surroundings import _box_around

pytestmark = pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
MOTION = np.vstack([np.column_stack([Rotation.from_rotvec([2.1, -0.7, 0.9]).as_matrix(), [3, -2, 5]]), [0, 0, 0, 1]])


def frames(shape, lenses, motion=None, scale=1.0, seed=0, **options):
    rng, motion = np.random.default_rng(seed), np.eye(4) if motion is None else motion
    depths = [scale * rng.normal(render.depth(shape, lens, SHAPE), 0.2 * PIXEL) for lens in lenses]
    poses = [motion @ lens.pose for lens in lenses]
    for pose in poses:
        pose[:3, 3] *= scale
    return Depth(
        depths, [Pinhole(lens.matrix, pose) for lens, pose in zip(lenses, poses, strict=True)], bias=0, **options
    )


def undone(points):
    return (points - MOTION[:3, 3]) @ MOTION[:3, :3]


@pytest.fixture(scope="module")
def sphere():
    return Solid().update(seen(ball))


@pytest.fixture(scope="module")
def lump():
    return Solid().update(seen(potato))


def on_table(points):
    """A cylinder of radius 0.25 and height 0.6 on a table, with a ball some way off."""
    pillar = np.maximum(np.hypot(points[:, 0], points[:, 1]) - 0.25, np.abs(points[:, 2]) - 0.3)
    clutter = np.linalg.norm(points - [0.9, 0.5, -0.2], axis=1) - 0.1
    return np.minimum(np.minimum(pillar, clutter), points[:, 2] + 0.3)


@pytest.fixture(scope="module")
def around_table():
    return frames(on_table, shapes.ring_of_views(MATRIX, 10, 35), MOTION)


def test_the_subject_is_found_and_what_was_left_out_is_said(around_table):
    with pytest.warns(SurfrecWarning, match=r"surroundings, about \d+% of the area .* `whole_scene=True`"):
        alone = undone(Solid().update(around_table).vertices)
    whole = undone(Solid(whole_scene=True).update(around_table).vertices)
    assert np.hypot(*alone[:, :2].T).max() < 0.55 < 1.2 < np.hypot(*whole[:, :2].T).max()
    assert np.sum(alone[:, 2] > 0) == pytest.approx(np.sum(whole[:, 2] > 0), rel=0.02)


def test_the_subjects_box_holds_a_thin_part_that_the_views_frame_and_not_one_that_trails_off():
    cube, along = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)), np.linspace(1, 3, 50)[:, None]
    spear, root = along * [0, 0, 1], along * [1, 0, 0]
    box = _box_around(np.vstack([cube, spear, root]), np.repeat([0.6, 0.9, 0.5], [len(cube), 50, 50]))
    assert (box[0] < -1).all()
    assert 1 < box[1, 0] < 1.5
    assert box[1, 2] > 3


def test_views_from_within_a_room_have_no_subject():
    def room(points):
        return np.min([3.5, 3.5, 1.5] - np.abs(points), axis=1)

    wide = np.array([[90, 0, 55.5], [0, 90, 55.5], [0, 0, 1]])
    walls = Solid().update(frames(room, shapes.ring_of_views(wide, 10, 10, distance=2.0))).vertices
    assert_allclose(np.percentile(np.abs(walls[:, :2]), 90, axis=0), 3.5, atol=PIXEL)


def test_without_its_table_it_is_level_with_a_flat_base_and_its_own_volume(around_table):
    pillar = Solid().update(around_table).without_table().closed().upright()
    volume, base = pillar.volume(), pillar.vertices[np.hypot(*pillar.vertices[:, :2].T) < 0.2, 2]
    assert abs(volume.mean - np.pi * 0.25**2 * 0.6) < 3 * volume.sigma < 0.1 * volume.mean
    assert np.abs(base[base < 0.3]).max() < 0.1 * PIXEL
    assert_allclose(base[base > 0.3], 0.6, atol=PIXEL)


def test_a_solid_without_a_table_says_so(sphere):
    with pytest.raises(InputError, match="no level table"):
        sphere.without_table()


@pytest.mark.parametrize(("box", "fraction"), [([[-1, -1, 0], [1, 1, 1]], 1 / 2), ([[0, 0, 0], [1, 1, 1]], 1 / 8)])
def test_a_cropped_ball_is_capped_flat(sphere, box, fraction):
    part = sphere.closed().cropped(box)
    assert part.to_pyvista().n_open_edges == 0
    assert (part.vertices > np.array(box[0]) - PIXEL / 2).all()
    # A rim is rounded by about a voxel, which takes a triangle of that side from it.
    assert part.volume().mean == pytest.approx(fraction * BALL_VOLUME, abs=2 * np.pi * part.voxel**2 + 0.002)
    assert part.volume().sigma < 0.02 * part.volume().mean


def test_a_box_may_be_given_from_the_start_and_lasts_through_updates(tmp_path):
    Solid(box=[1, 1, 1, -1, -1, 0.1]).update(seen(ball, slice(0, None, 2))).save(tmp_path / "r")
    cap = Solid.load(tmp_path / "r").update(seen(ball, slice(1, None, 2)))
    assert cap.area().mean == pytest.approx(2 * np.pi * 0.5 * 0.4, rel=0.05)


@pytest.mark.parametrize(
    "make", [lambda solid, box: solid.cropped(box), lambda _, box: Solid(box=box).update(seen(ball))]
)
def test_a_box_that_holds_nothing_is_refused_with_one_that_would(sphere, make):
    with pytest.raises(InputError, match=r"nothing of it lies in the box. It spans about -0\.\d+,"):
        make(sphere, [2, 2, 2, 3, 3, 3])


def test_the_largest_part_alone_stays():
    def two(points):
        return np.minimum(
            np.linalg.norm(points - [0.25, 0, 0], axis=1) - 0.3, np.linalg.norm(points - [-0.4, 0, 0], axis=1) - 0.15
        )

    both = Solid().update(seen(two)).closed()
    assert both.volume().mean == pytest.approx(4 / 3 * np.pi * (0.3**3 + 0.15**3), rel=0.02)
    assert both.largest_part().volume().mean == pytest.approx(4 / 3 * np.pi * 0.3**3, rel=0.02)


def test_a_solid_that_was_moved_takes_views_in_its_new_frame_as_it_would_have_in_the_old(tmp_path):
    first, second = shapes.LENSES[::2], shapes.LENSES[1::2]
    half = Solid().update(frames(potato, first))
    half.scaled(2).moved(np.column_stack([MOTION[:, :3], [6, -4, 10, 1]])).save(tmp_path / "r")
    there = Solid.load(tmp_path / "r").update(frames(potato, second, MOTION, scale=2, seed=1)).closed()
    here = half.update(frames(potato, second, seed=1)).closed()
    assert there.volume().mean == pytest.approx(8 * here.volume().mean, rel=1e-3)
    assert np.median(there.sigma) == pytest.approx(2 * np.median(here.sigma), rel=0.02)
    outward = potato(undone((there.vertices + 0.02 * there.normals) / 2)) - potato(undone(there.vertices / 2))
    assert np.median(outward) == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize("transform", [np.diag([2, 2, 2, 1]), np.diag([1, 1, -1, 1]), MOTION.T, [1, 2]])
def test_a_transform_that_is_no_motion_is_refused(sphere, transform):
    with pytest.raises(InputError, match="transform"):
        sphere.moved(transform)


def test_a_scale_bars_uncertainty_is_three_times_as_much_in_the_volume(sphere):
    ends = sphere.vertices[[sphere.vertices[:, 0].argmin(), sphere.vertices[:, 0].argmax()]]
    true = sphere.closed().scaled_to_bars([(*ends, 100, 5)])
    assert true.unit == "mm"
    assert true.volume().mean == pytest.approx(1e6 * BALL_VOLUME, rel=0.03)
    assert true.volume().sigma / true.volume().mean == pytest.approx(3 * 0.05, rel=0.02)
    radii = true.vertices[[true.vertices[:, 1].argmin(), true.vertices[:, 1].argmax()]]
    assert true.length(*radii).sigma == pytest.approx(5, rel=0.03)


def test_bars_that_agree_narrow_the_scale_and_others_are_refused(sphere):
    bars = [(*sphere.vertices[[column.argmin(), column.argmax()]], 100, 2) for column in sphere.vertices.T]
    (error,) = fused_of(sphere.scaled_to_bars(bars)).mesh.pose_errors
    assert error.sigmas["scale"] / error.radius == pytest.approx(0.02 / 3**0.5, rel=0.05)
    with pytest.raises(InputError, match=r"contradict .* no\. 3 is 10\d.*, and not 150"):
        sphere.scaled_to_bars([*bars[:2], (*bars[2][:2], 150)])
    with pytest.raises(InputError, match="from the solid"):
        sphere.scaled_to_bars([([0, 0, 0], [0.5, 0, 0], 50)])


def test_a_distance_has_the_sigma_of_the_solids_own_samples(sphere):
    """Across a diameter, picking adds nothing."""
    ends = [sphere.vertices[:, 2].argmin(), sphere.vertices[:, 2].argmax()]
    length, draws = sphere.length(*sphere.vertices[ends]), sphere.sample(150, seed=0)[:, ends]
    assert abs(length.mean - 1) < 3 * length.sigma + PIXEL / 4  # the extreme vertices stand out
    assert_honest(np.linalg.norm(draws[:, 0] - draws[:, 1], axis=1) - length.mean, length.sigma, 150)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 2.7])
def test_an_object_that_was_turned_over_is_joined_into_a_whole(scale):
    top, bottom = (
        Solid().update(frames(potato, shapes.ring_of_views(MATRIX, 8, elevation), *placing))
        for elevation, placing in ((35, ()), (-35, (MOTION, scale, 1)))
    )
    fitted = bottom.coregistered(top, scale=scale != 1)
    assert np.abs(fitted.vertices - undone(bottom.vertices / scale)).max() < PIXEL
    whole = top.joined(fitted).closed()
    assert top.closed().inferred.mean() > 10 * whole.inferred.mean()
    assert np.mean(np.abs(potato(whole.vertices))) < 0.15 * PIXEL
    assert np.mean(np.abs(potato(whole.vertices)) < 1.96 * whole.sigma) > 0.9


def test_joining_two_halves_of_the_views_is_nearly_updating(lump):
    first, second = (
        Solid(voxel).update(seen(potato, slice(k, None, 2), seed=k)) for k, voxel in ((0, lump.voxel), (1, 0.025))
    )
    joined, updated = first.joined(second), first.update(seen(potato, slice(1, None, 2), seed=1))
    assert np.median(joined.sigma) == pytest.approx(np.median(updated.sigma), rel=0.25)
    assert np.median(joined.support) == pytest.approx(np.median(updated.support), abs=1)
    assert np.median(joined.sigma) < 0.9 * np.median(first.sigma)


def test_solids_that_lie_apart_or_are_of_other_things_are_refused(lump):
    with pytest.raises(InputError, match="`coregistered`"):
        lump.joined(lump.moved(MOTION))
    with pytest.raises(InputError, match="could not be fitted"):
        Solid().update(seen(shapes.plate)).coregistered(lump)


def test_a_round_shape_is_said_to_be_ambiguous_until_pairs_settle_it(sphere, recwarn):
    with pytest.warns(SurfrecWarning, match="another pose"):
        sphere.moved(MOTION).coregistered(sphere)
    pairs = np.stack([sphere.moved(MOTION).vertices, sphere.vertices], axis=1)[::2500]
    assert_allclose(sphere.moved(MOTION).coregistered(sphere, pairs=pairs).vertices, sphere.vertices, atol=PIXEL / 10)


@pytest.mark.slow
def test_a_dent_is_significant_and_the_rest_is_within_its_sigma(lump, tmp_path, capsys):
    def dented(points):
        return potato(points) + 3 * PIXEL * np.exp(-np.sum(points[:, :2] ** 2, axis=1) / 0.08**2) * (points[:, 2] < 0)

    later = Solid().update(frames(dented, shapes.LENSES, MOTION, seed=3))
    found = lump.difference(later.coregistered(lump))
    distance = np.linalg.norm(lump.vertices - [0, 0, -0.33], axis=1)
    assert found.significant[distance < 0.05].all()
    assert np.nanmax(found.mean) == pytest.approx(3 * PIXEL, rel=0.2)
    assert 0.5 < rms((found.mean / found.sigma)[distance > 0.22]) < 1.1  # independent noise is the kindest case

    lump.save(tmp_path / "a")
    later.save(tmp_path / "b")
    run("compare", tmp_path / "a", tmp_path / "b", "--coregister", "--differences", tmp_path / "d.ply", "--json")
    assert json.loads(capsys.readouterr().out)["outside_share"] > 0.005
    written = trimesh.load(tmp_path / "d.ply", process=False).metadata["_ply_raw"]["vertex"]["data"]
    assert_allclose(written["scalar_difference"], found.mean, atol=PIXEL / 20)


def test_pinholes_are_sealed_and_a_true_handle_stays():
    places = np.moveaxis(np.mgrid[-45:46, -45:46, -8:9], 0, -1) + 0.3
    washer = np.maximum(np.abs(np.hypot(places[..., 0], places[..., 1]) - 27) - 14, np.abs(places[..., 2]) - 3)
    for turn in range(6):
        washer = np.maximum(
            washer, 1.3 - np.hypot(places[..., 0] - 27 * np.cos(turn), places[..., 1] - 27 * np.sin(turn))
        )
    points, faces, *_ = marching_cubes(washer, 0)
    like = fused_of(Solid().update(seen(ball))).mesh
    mesh = replace(
        like.with_vertices(np.zeros(len(points), int), faces.astype(np.int32)), points=like.setting.in_world(points)
    )
    sealed = without_small_handles(mesh)
    before, after = (trimesh.Trimesh(each.points, each.faces, process=False) for each in (mesh, sealed))
    assert (before.euler_number, after.euler_number, count_handles(sealed)) == (2 - 2 * 7, 0, 1)
    assert after.is_watertight
    assert after.is_winding_consistent
    assert after.volume == pytest.approx(before.volume, rel=0.01)


def test_a_print_is_one_upright_piece_in_millimetres(tmp_path, capsys):
    Solid().update(frames(ring, shapes.LENSES, MOTION)).save(tmp_path / "r")
    run("export", tmp_path / "r", tmp_path / "a.stl", "--print")
    assert "1 handle" in capsys.readouterr().err
    model = trimesh.load(tmp_path / "a.stl")
    assert (model.is_volume, model.body_count, model.euler_number) == (True, 1, 0)
    assert_allclose(model.bounds, [[-550, -550, 0], [550, 550, 300]], atol=1000 * PIXEL)


def test_a_print_of_unknown_size_needs_a_height():
    lenses = shapes.ring_of_views(MATRIX, 4, 20, step=12)
    unscaled = Solid().update(MultiView([shapes.photograph(ball, each)[0] for each in lenses], lenses))
    with pytest.raises(InputError, match="`height`"):
        unscaled.for_printing()
    assert np.ptp(unscaled.for_printing(40).vertices[:, 2]) == pytest.approx(40)


def test_the_command_edits_and_measures_without_touching_the_result(sphere, tmp_path, capsys):
    sphere.save(result := tmp_path / "r")
    stored = (result / "solid.npz").read_bytes()
    words = [
        "--box=-1,-1,0,1,1,1",
        "--scale-bar=-0.4,0,0.3,0.4,0,0.3,8",
        "--unit",
        "cm",
        "--shift",
        "0,0,1",
        "--closed",
    ]
    run("edit", result, *words, "--no-pictures", "-o", tmp_path / "e")
    assert "Its size is known to ±" in capsys.readouterr().out
    assert (result / "solid.npz").read_bytes() == stored
    assert Solid.load(tmp_path / "e").volume().mean == pytest.approx(1000 * BALL_VOLUME / 2, rel=0.02)
    run("measure", tmp_path / "e", "--between", "0,0,1,0,0,6", "--json")
    assert json.loads(capsys.readouterr().out)["distances"][0]["value"] == pytest.approx(5)
    for wrong in (
        [],
        ["--scale-bar", "1,2,3"],
        ["--scale", 2, "--unit", "stone"],
        ["--pair", "1,2,3,4,5,6", "--largest"],
    ):
        assert status_of("edit", result, *wrong, "-o", tmp_path / "x") == 2
