"""A height field in memory, one in a folder and a solid answer the viewer and the exports alike."""

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

from support.every_camera import GRID, HILLS, TRUTH, noisy
from support.helpers import assert_honest
from support.shapes import ball, seen
from surfrec import Solid, reconstruct
from surfrec.cameras import Heights
from surfrec.reconstruction import reconstruction_of
from surfrec.view.reconstructions import open_reconstruction

MEMORY = 3.0


@pytest.fixture(scope="module", params=["surface", "solid"])
def result(request):
    if request.param == "solid":
        return Solid().update(seen(ball))
    return reconstruct(Heights(noisy(TRUTH, 0.3, 0), GRID, noise=0.3), prior=HILLS)


@pytest.fixture(scope="module", params=["in memory", "in a folder"])
def reconstruction(request, result, tmp_path_factory):
    if request.param == "in memory":
        return reconstruction_of(result)
    result.save(folder := tmp_path_factory.mktemp("result"))
    return open_reconstruction(folder)


def test_the_scene_has_the_results_sigma(result, reconstruction):
    assert_allclose(reconstruction.scene(np.inf).sigma, result.sigma, rtol=1e-4)


def test_samples_are_in_the_sigmas_of_the_scenes_vertices(reconstruction):
    errors = reconstruction.samples(40, 600, MEMORY).errors
    assert {each.shape for each in errors} == {reconstruction.scene(600).sigma.shape}
    assert_honest(errors, 1, independent=40)


def test_a_decimated_one_writes_about_as_many_vertices_as_were_asked_for(reconstruction, tmp_path):
    reconstruction.decimated(600).write(tmp_path / "a.ply", MEMORY)
    assert len(trimesh.load(tmp_path / "a.ply", process=False).vertices) == pytest.approx(600, rel=0.1)
