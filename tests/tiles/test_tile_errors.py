"""Errors in tiles: the answer is that of the whole scene."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from support.biased_terrain import GRID, TRUTH, control, poor_model, surveyed
from support.helpers import (
    assert_honest,
    read_tif,
    reconstruct_to,
    rms,
    thinned,
    write_tif,
)
from surfrec import Evidence, SourceError
from surfrec.cameras import Heights
from surfrec.priors import Matern
from surfrec.tiles import scheduler

PRIOR = Matern(8, 30, 1.3)
STATED = SourceError(sigma=0.5, length=10, offset=3, tilt=0.02)


def model(seed, error):
    return Heights(poor_model(seed, *(() if error.shift != 0 else (0, 0))), noise=0.05, error=error)


def assert_same(folder, whole, tolerance):
    """Tiles hold the coarse levels' links to the fields only nearly. docs/accuracy.md gives the tolerances."""
    mean, sigma = (read_tif(folder / f"{name}.tif") for name in ("height", "sigma"))
    assert np.abs((mean - whole.mean) / whole.sigma).max() < 2 * tolerance
    assert_allclose(sigma, whole.sigma, rtol=tolerance)
    loaded = surfrec.load(folder)
    assert_allclose([loaded.mean, loaded.sigma], [mean, sigma], rtol=1e-5)


@pytest.mark.parametrize(
    "errors",
    [[SourceError(offset=3, tilt=0.02)], [STATED], [STATED, replace(STATED, sigma=1)], [SourceError.unknown()]],
)
def test_tiles_give_the_joint_solve(errors, tmp_path):
    cameras = [*(model(seed, error) for seed, error in enumerate(errors)), control(100)]
    surfrec.reconstruct_in_tiles(tmp_path, *cameras, prior=PRIOR, tile=48)
    whole = surfrec.reconstruct(*cameras, prior=PRIOR)
    assert_same(tmp_path, whole, 0.1)
    reported = json.loads((tmp_path / "summary.json").read_text())["errors"][0]["modes"]
    for name, mode in whole.errors[0]["modes"].items():
        assert reported[name]["value"] == pytest.approx(mode["value"], abs=0.2 * mode["sigma"])


def test_a_named_mode_spans_the_tiles(tmp_path):
    class Bowed:
        def evidence(self, grid, mean):
            x, y = grid.centres()
            bowl = ((x - 48) ** 2 + (y - 48) ** 2) / 1000
            return Evidence.on_cells(grid, grid.nearest(GRID, noisy) + 2 * bowl, 0.05, modes={"bowl": bowl})

    noisy = thinned(TRUTH, 1, 1, 0.05)
    surfrec.reconstruct_in_tiles(tmp_path, Bowed(), control(30), grid=GRID, prior=PRIOR, tile=48)
    assert_same(tmp_path, surfrec.reconstruct(Bowed(), control(30), grid=GRID, prior=PRIOR), 0.1)
    assert surfrec.load(tmp_path).errors[0]["modes"]["bowl"]["value"] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("first_in_tiles", [False, True])
@pytest.mark.parametrize("step", [1, -1])
def test_tiles_take_updates_in_either_order(step, first_in_tiles, tmp_path):
    first, second = [model(0, STATED), control(100)][::step]
    if first_in_tiles:
        surfrec.reconstruct_in_tiles(tmp_path, first, grid=GRID, prior=PRIOR, tile=48)
    else:
        surfrec.reconstruct(first, grid=GRID, prior=PRIOR).save(tmp_path)
    whole = surfrec.load(tmp_path).update(second)
    surfrec.reconstruct_in_tiles(tmp_path, second, update=tmp_path, tile=48)
    assert_same(tmp_path, whole, 0.1)


def test_the_command_aligns_a_tiled_result_to_later_control_at_a_price(tmp_path):
    path = write_tif(tmp_path / "model.tif", poor_model(0))
    np.savetxt(tmp_path / "control.xyz", np.transpose(surveyed(100)))
    reconstruct_to(tmp_path / "r", "fuse", path, "--tile", 48)
    for name, more in (("s", []), ("small", ["--bit-price", 0.01])):
        reconstruct_to(tmp_path / name, "fuse", tmp_path / "control.xyz", "--align", "--update", tmp_path / "r", *more)
        mean, sigma = (read_tif(tmp_path / name / f"{layer}.tif") for layer in ("height", "sigma"))
        assert rms(mean - TRUTH) < 0.6
        assert_honest(mean - TRUTH, sigma, independent=(96 / 20) ** 2)
    assert surfrec.load(tmp_path / "small").nodes < surfrec.load(tmp_path / "s").nodes


@pytest.mark.parametrize("work", ["add_to_tile", "coregister_scene", "run_tile"])
def test_an_aligning_run_resumes_from_any_stage(work, tmp_path, monkeypatch):
    def in_tiles(name):
        cameras = model(0, SourceError.unknown()), control(100)
        surfrec.reconstruct_in_tiles(tmp_path / name, *cameras, prior=PRIOR, tile=48, resume="the same")
        return read_tif(tmp_path / name / "height.tif")

    def interrupted(*arguments, real=getattr(scheduler, work)):  # noqa: B008
        real(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(scheduler, work, interrupted)
        in_tiles("r")
    assert_allclose(in_tiles("r"), in_tiles("at once"), atol=1e-5)


@pytest.mark.slow
def test_dask_aligns_as_threads_do(tmp_path):
    distributed = pytest.importorskip("distributed")
    cameras = model(0, SourceError.unknown()), control(100)
    surfrec.reconstruct_in_tiles(tmp_path / "threads", *cameras, prior=PRIOR, tile=48)
    local = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        surfrec.reconstruct_in_tiles(tmp_path / "dask", *cameras, prior=PRIOR, tile=48, client=client)
    assert_allclose(*(read_tif(tmp_path / name / "height.tif") for name in ("threads", "dask")), atol=1e-5)
