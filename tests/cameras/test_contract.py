"""The `Camera` contract, for every camera and for objects that have only `evidence`."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from support.helpers import GROUND, SITE, Given, flight, rms, stereo_scene, texture
from support.satellite_site import HILLS, views_of
from surfrec import Camera, Evidence, Grid, InputError, Pinhole, cameras
from surfrec.cameras import render
from surfrec.priors import Exponential, Prior

PRIOR, GRID = Exponential(2, 8), Grid((12, 12))
LIGHTS, SUNS = [(1, 0, 2), (0, 1, 2), (-1, 0, 2), (0, -1, 2)], [(45, 35), (165, 35)]
LENS = Pinhole([[200, 0, 48], [0, 200, 48], [0, 0, 1]])
POSES, PHOTOGRAPHS, DEPTHS = flight()
MAKERS = {
    "Heights": lambda: cameras.Heights(GROUND, SITE, 0.1),
    "Points": lambda: cameras.Points(*SITE.centres(), GROUND, 0.1),
    "Ground": lambda: cameras.Ground(cameras.Heights(GROUND, replace(SITE, unit="m"), 0.1)),
    "Stereo": lambda: cameras.Stereo(*stereo_scene()[:2], cameras.StereoCalibration(200, 0.1, unit="m")),
    "RelativeDepth": lambda: cameras.RelativeDepth(GROUND, LENS),
    "Normals": lambda: cameras.Normals(render.normals(GROUND), intrinsics=LENS),
    "Photometric": lambda: cameras.Photometric([render.lit(GROUND / 2, light) for light in LIGHTS], LIGHTS),
    "Shading": lambda: cameras.Shading([render.sunlit(GROUND, SITE, sun) for sun in SUNS], SUNS, SITE),
    "Satellite": lambda: cameras.Satellite(*views_of(HILLS)),
    "FocusStack": lambda: cameras.FocusStack(
        [render.focused(GROUND, texture((96, 96)), z, 0.2) for z in range(-24, 25, 4)], 4, unit="m"
    ),
    "Depth": lambda: cameras.Depth(DEPTHS, POSES, noise=1e-5, upright=True),
    "MultiView": lambda: cameras.MultiView(PHOTOGRAPHS, POSES, upright=True, unit="m"),
}


@cache
def made(name):
    return MAKERS[name]()


def pieces(camera, grid):
    answer = camera.evidence(grid)
    return [answer] if isinstance(answer, Evidence) else list(answer)


def test_every_camera_is_among_the_cases():
    kinds = [getattr(cameras, name) for name in cameras.__all__]
    assert {kind.__name__ for kind in kinds if hasattr(kind, "evidence")} == set(MAKERS)


@pytest.mark.parametrize("name", MAKERS)
def test_a_camera_says_truly_what_its_evidence_is(name):
    camera = made(name)
    assert isinstance(camera, Camera)
    assert isinstance(camera.prior_on(camera.grid), Prior | None)
    assert camera.streams != isinstance(camera.evidence(camera.grid), Evidence | list)
    for evidence in pieces(camera, camera.grid):
        assert evidence.rows.shape == (len(evidence.values), camera.grid.size)
        assert (evidence.linearized, evidence.scale_free) == (not camera.is_linear, not camera.knows_scale)


@pytest.mark.parametrize("name", MAKERS)
def test_a_camera_answers_for_any_window_and_gives_no_rows_where_it_sees_nothing(name):
    grid = made(name).grid
    middle, beyond = grid.window(30, 30, 32, 32), grid.window(5000, 5000, 32, 32)
    assert {evidence.rows.shape[1] for evidence in pieces(made(name), middle) if evidence.rows.nnz} == {32 * 32}
    assert sum(evidence.rows.nnz for evidence in pieces(made(name), beyond)) == 0


@pytest.mark.parametrize("name", ["Stereo", "Depth", "Satellite", "FocusStack"])
def test_a_camera_in_metres_gives_the_same_surface_on_a_grid_in_millimetres(name):
    camera = made(name)
    metres, millimetres = (surfrec.reconstruct(camera, grid=replace(camera.grid, unit=unit)) for unit in ("m", "mm"))
    assert_allclose(
        [millimetres.mean, millimetres.sigma], [1000 * metres.mean, 1000 * metres.sigma], rtol=1e-4, atol=1e-3
    )


def two_surveys():
    return [Evidence.on_cells(GRID, np.full(GRID.shape, height), 0.1) for height in (1, 2)]


@pytest.mark.parametrize("container", [list, tuple, iter])
def test_an_object_with_only_evidence_may_give_its_pieces_in_any_form(container):
    class Plain:
        def evidence(self, grid, mean):
            return container(two_surveys())

    surface = surfrec.reconstruct(Plain(), grid=GRID, prior=PRIOR)
    assert_allclose(surface.mean, 1.5)
    assert len(surface.sources) == 2


def test_an_object_with_only_evidence_may_be_nonlinear():
    class Squares:
        def evidence(self, grid, mean):
            guess = np.ones(grid.shape) if mean is None else mean
            return Evidence.on_cells(grid, guess + (9 - guess**2) / (2 * guess), 0.001, linearized=True)

    assert rms(surfrec.reconstruct(Squares(), grid=GRID, prior=PRIOR).mean - 3) < 1e-4


def test_notes_change_no_result(tmp_path):
    noted = replace(two_surveys()[0], notes={"stereo": "a remark", "offset": "unknown", "name": "another"})
    surfrec.reconstruct(Given(noted), grid=GRID, prior=PRIOR).save(tmp_path)
    assert (tmp_path / "height.tif").exists()
    assert not (tmp_path / "disparity.tif").exists()
    source = surfrec.load(tmp_path).sources[0]
    assert (source["name"], source["stereo"], source["offset"]) == ("data", "a remark", "unknown")


def test_what_is_no_camera_is_refused():
    with pytest.raises(InputError, match="ndarray is no camera"):
        surfrec.reconstruct(np.zeros(GRID.shape), grid=GRID)
