"""What any Kalman filter obeys, tried on every camera.

Two solves may differ by what the pyramid costs, as docs/accuracy.md states it: they may use different splines.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from support.every_camera import SCENES, camera_of, surface_of
from support.helpers import rms
from surfrec import Mode, SourceError
from surfrec.cameras import Heights

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*name no unit")]
every_camera = pytest.mark.parametrize("name", SCENES)
OF_SLOPES = ("normals", "photometric")
LINEARIZED = ("shading", "relative_depth")  # about what was known before, which a tile knows only in part


def more_data(name, kind):
    scene, sigma = SCENES[name](), float(np.median(surface_of(name).sigma))
    if kind == "again":
        return camera_of(name, 1)
    if kind == "checkpoints":
        return scene.checkpoints(sigma / 3)
    error = SourceError(offset=30 * sigma, sigma=3 * sigma, length=20 * scene.grid.cell[0])
    return Heights(scene.truth + 30 * sigma, scene.grid, sigma / 3, error=error)


def assert_alike(one, other, mean=0.4, sigma=0.2):
    assert rms((one.mean - other.mean) / other.sigma) < mean
    assert rms(np.log(one.sigma / other.sigma)) < sigma


@every_camera
@pytest.mark.parametrize("kind", ["again", "checkpoints", "biased"])
def test_more_data_do_not_raise_sigma(name, kind, request):
    """Images may show an edge or a shadow that was not known, which changes the model in those few cells."""
    if (name, kind) == ("stereo", "biased"):
        reason = "dense heights take the prior over from the pair, and its surest cells lose up to a fifth"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    before, after = surface_of(name), surface_of(name).update(more_data(name, kind))
    if name in OF_SLOPES and kind == "biased":  # heights that were relative get a level, with its own sigma
        weights = np.zeros(before.grid.shape)
        weights[10, 10], weights[35, 30] = 1, -1
        assert after.weighted_sum(weights).sigma < before.weighted_sum(weights).sigma
    else:
        assert np.percentile(after.sigma / before.sigma, 99) < 1.02
        assert np.median(after.sigma / before.sigma) < 1


@every_camera
@pytest.mark.parametrize("kind", ["again", "checkpoints", "biased"])
def test_order_batching_and_storing_do_not_matter(name, kind, tmp_path):
    before, first, second = SCENES[name]().before, camera_of(name, 0), more_data(name, kind)
    in_turn = surface_of(name).update(second)
    surface_of(name).save(tmp_path)
    assert_alike(surfrec.load(tmp_path).update(second), in_turn, mean=0.01, sigma=0.001)
    assert_alike(before.update(first, second), in_turn)
    assert_alike(before.update(second).update(first), in_turn)


@every_camera
@pytest.mark.parametrize("kind", ["again", "checkpoints"])
def test_tiles_and_cores_do_not_matter(name, kind, tmp_path, monkeypatch):
    scene, data = SCENES[name](), (camera_of(name, 0), more_data(name, kind))
    for threads in "12":
        monkeypatch.setenv("SURFREC_THREADS", threads)
        surfrec.reconstruct_in_tiles(
            tmp_path / threads, *scene.start, *data, grid=scene.grid, prior=scene.prior, tile=24
        )
    one, two = (surfrec.load(tmp_path / threads) for threads in "12")
    assert_alike(one, two, mean=1e-3, sigma=1e-3)
    assert_alike(one, scene.before.update(*data), mean=1 if name in LINEARIZED else 0.4)


@pytest.mark.parametrize("name", sorted(SCENES.keys() - LINEARIZED))
def test_a_stated_mode_enters_a_sum_in_full(name):
    """The mode is broad, so that the prior cannot tell it from relief."""
    scene, plain = SCENES[name](), surface_of(name)
    x = scene.grid.centres()[0]
    slope = np.median(plain.sigma) / np.ptp(x)
    pattern = slope * (camera_of(name, 0).grid.centres()[0] - x.mean())
    erring, weights = scene.before.update(scene.camera(0, error=Mode("ramp", pattern))), np.sign(x - x.mean())
    added = erring.weighted_sum(weights).sigma ** 2 - plain.weighted_sum(weights).sigma ** 2
    assert_allclose(added**0.5, np.sum(weights * slope * (x - x.mean())), rtol=0.05)
