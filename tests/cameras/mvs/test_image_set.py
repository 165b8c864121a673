"""What `MultiView` makes of gaps, trees, exposures, poor poses and bad frames, and how it keeps its work."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial.transform import Rotation

import surfrec
from support.flights import CAMERAS, CRS, FIELD, FOCAL, HEIGHT, HILLS, MIDDLE, height_at, paint, photograph, photographs
from support.helpers import coverage
from surfrec import InputError, SurfrecWarning
from surfrec.cameras import MultiView, Points
from surfrec.cameras.mvs import image_set

CENTRE = FIELD.window(120, 120, 160, 160)  # which every view sees
FROM_MIDDLE = np.hypot(*(FIELD.centres() - MIDDLE[:2, None, None]))
INNER = np.s_[120:280, 120:280]


def surface_of(images, cameras=CAMERAS, **options):
    return surfrec.reconstruct(MultiView(images, cameras, crs=CRS, unit="m", **options), grid=CENTRE)


def with_changing_patch(heights, radius):
    return [
        photograph(camera, heights, np.where(radius + 0.5 > FROM_MIDDLE, paint(k + 1), paint(0)))
        for k, camera in enumerate(CAMERAS)
    ]


def test_a_cell_is_two_pixels():
    assert MultiView(photographs(), CAMERAS, crs=CRS).grid.cell[0] == pytest.approx(2 * HEIGHT / FOCAL, rel=0.05)


@pytest.mark.slow
def test_a_tree_that_sways_comes_out_from_its_outline():
    heights = HILLS + np.where(FROM_MIDDLE < 5, 3 + np.sqrt((25 - FROM_MIDDLE**2).clip(0)), 0)
    surface, crown = surface_of(with_changing_patch(heights, 5)), FROM_MIDDLE[INNER] < 3.5
    error = (surface.mean - heights[INNER])[crown]
    assert np.median(np.abs(error)) < 2.5  # of a height of 7 to 8
    assert coverage(error, surface.sigma[crown]) > 0.9
    assert np.median(surface.sigma[crown]) < 4
    assert np.median(surface.support[crown]) == 0


@pytest.mark.slow
def test_a_pond_stays_flat_with_a_sigma_that_would_cover_a_tree():
    surface, pond = surface_of(with_changing_patch(HILLS, 5)), FROM_MIDDLE[INNER] < 3.5
    assert np.median(np.abs(surface.mean - HILLS[INNER])[pond]) < 1
    assert 2.5 < np.median(surface.sigma[pond]) < 10  # a tree of this width is 5 to 20 m high
    assert np.median(surface.sigma[FROM_MIDDLE[INNER] > 9]) < 0.2


@pytest.mark.slow
def test_a_roof_keeps_its_edges_and_its_walls():
    x, y = np.abs(FIELD.centres() - MIDDLE[:2, None, None])
    heights = np.where((x < 5) & (y < 4), 8.0, HILLS)
    surface = surface_of([photograph(camera, heights) for camera in CAMERAS])
    is_clear = ((np.maximum(x - 5, y - 4) < -0.8) | (np.maximum(x - 5, y - 4) > 1.6))[INNER]
    assert np.percentile(np.abs(surface.mean - heights[INNER])[is_clear], 99) < 0.7  # a pixel of parallax
    assert surface.to_pyvista().n_cells == 2 * 159**2


def test_the_orthophoto_is_true_and_evenly_exposed():
    gains = [0.6, 1.0, 0.7, 0.9, 0.5, 0.8]
    glare = np.pad(np.full((24, 24), 255.0), ((0, 216), (0, 296)))  # which defeats scaling each by its brightest
    images = [
        np.maximum(gain * image, glare * (k % 2))
        for k, (gain, image) in enumerate(zip(gains, photographs(), strict=True))
    ]
    texture, truth = surface_of(images).layers["texture"][..., 0], paint(0)[INNER]
    assert np.corrcoef(texture.ravel(), truth.ravel())[0, 1] > 0.98
    assert (
        np.ptp(ratio := ndimage.uniform_filter(texture, 20) / ndimage.uniform_filter(truth, 20)) < 0.05 * ratio.mean()
    )


@pytest.mark.slow
def test_poses_that_disagree_raise_sigma_in_proportion():
    def typical_sigma(pixels):
        turns = Rotation.from_rotvec(np.random.default_rng(0).normal(0, pixels / FOCAL, (6, 3))).as_matrix()
        cameras = [
            replace(each, pose=each.pose @ np.block([[turn, np.zeros((3, 1))], [np.eye(4)[3]]]))
            for each, turn in zip(CAMERAS, turns, strict=True)
        ]
        surface = surface_of(photographs(), cameras, refine_poses=False)
        assert coverage(surface.mean - HILLS[INNER], surface.sigma) > 0.9
        return np.median(surface.sigma)

    assert typical_sigma(0.4) / typical_sigma(0.2) == pytest.approx(2, rel=0.25)


@pytest.mark.slow
def test_control_takes_out_a_datum_and_names_a_point_that_is_not_seen():
    x, y = (np.append(each, 0) for each in np.meshgrid(MIDDLE[0] + [-12, 0, 12], MIDDLE[1] + [-12, 0, 12]))
    with pytest.warns(SurfrecWarning, match="see nothing: 0, 0"):
        surface = surface_of(photographs(), control=Points(x, y, height_at(x, y) + 7, noise=0.02))
    assert np.median(np.abs(surface.mean - HILLS[INNER] - 7)) < 0.07  # a tenth of a pixel of parallax
    assert len(surface.errors[0]["control"]) == 9
    with pytest.raises(InputError, match="x is east"):
        surface_of(photographs(), control=Points(y, x, height_at(x, y), noise=0.02))


def test_a_blurred_frame_is_named_and_left_out():
    images = [ndimage.uniform_filter1d(1.0 * image, 15 if k == 2 else 1) for k, image in enumerate(photographs())]
    with pytest.warns(SurfrecWarning, match="blurred: image 2"):
        assert surface_of(images).support.max() == 5


@pytest.mark.slow
def test_a_run_resumes_from_its_work_and_never_from_anothers(tmp_path, monkeypatch):
    first, matched, find = surface_of(photographs(), work=tmp_path), [], image_set.estimate_depths
    monkeypatch.setattr(image_set, "estimate_depths", lambda task: matched.append(task) or find(task))
    next(tmp_path.glob("depths-*")).unlink()
    assert_array_equal(surface_of(photographs(), work=tmp_path).mean, first.mean)
    assert len(matched) == 1
    raised = [replace(camera, pose=camera.pose + np.pad([[5.0]], ((2, 1), (3, 0)))) for camera in CAMERAS]
    assert np.median(surface_of(photographs(), raised, work=tmp_path).mean - first.mean) == pytest.approx(5, abs=0.01)


@pytest.mark.slow
def test_dask_and_a_machine_without_the_folder_give_the_same(tmp_path):
    distributed = pytest.importorskip("distributed")
    camera, here = MultiView(photographs(), CAMERAS, crs=CRS, unit="m", work=tmp_path / "w"), surface_of(photographs())
    with distributed.Client(processes=False, dashboard_address=None) as client:
        camera.match(client)
    assert len(list((tmp_path / "w").glob("depths-*"))) == 6
    assert_allclose(surfrec.reconstruct(camera, grid=CENTRE).mean, here.mean, atol=1e-6)
    copy = pickle.loads(pickle.dumps(camera))
    shutil.rmtree(tmp_path / "w")
    assert_allclose(surfrec.reconstruct(copy, grid=CENTRE).mean, here.mean, atol=1e-6)
