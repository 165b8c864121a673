import os

import numpy as np
import pytest

import surfrec
from support.helpers import coverage, read_tif, stereo_scene, thinned
from surfrec import Grid
from surfrec.cameras import Heights, Stereo
from surfrec.priors import Exponential
from surfrec.tiles import scheduler

GRID, PRIOR = Grid((200, 240)), Exponential(5, 30)
TRUTH = PRIOR.sample(GRID, seed=0)
FIRST, SECOND = (
    Heights(np.where(np.hypot(*np.indices(GRID.shape) - 90) < 40 * k, np.nan, thinned(TRUTH, 0.6, k, 1)), noise=1)
    for k in (1, 0)
)


def seam(folder, whole, name="height"):
    return max(
        np.max(np.abs(read_tif(folder / f"{layer}.tif") - values) / whole.sigma)
        for layer, values in ((name, whole.mean), ("sigma", whole.sigma))
    )


@pytest.mark.slow
def test_tiles_leave_no_seam_across_a_wide_void_and_take_updates(tmp_path):
    surfrec.reconstruct_in_tiles(tmp_path / "r", FIRST, prior=PRIOR, tile=50)
    whole = surfrec.reconstruct(FIRST, prior=PRIOR)
    assert seam(tmp_path / "r", whole) < 0.2
    np.testing.assert_allclose(surfrec.load(tmp_path / "r").mean, read_tif(tmp_path / "r" / "height.tif"), atol=1e-5)
    whole.save(tmp_path / "whole")
    for earlier in ("r", "whole"):
        surfrec.reconstruct_in_tiles(tmp_path / earlier, SECOND, update=tmp_path / earlier, tile=50)
        assert seam(tmp_path / earlier, whole.update(SECOND)) < 0.02


def test_a_tiled_update_may_move_to_another_grid(tmp_path):
    surfrec.reconstruct_in_tiles(tmp_path / "r", FIRST, prior=PRIOR, tile=100)
    coarse = GRID.with_cell(2)
    whole = surfrec.load(tmp_path / "r").update(SECOND, grid=coarse)
    surfrec.reconstruct_in_tiles(tmp_path / "r", SECOND, update=tmp_path / "r", grid=coarse, tile=60)
    assert seam(tmp_path / "r", whole) < 0.02


def test_a_tile_without_data_follows_the_scene(tmp_path):
    coast = Heights(np.where(np.indices(GRID.shape)[1] < 60, thinned(TRUTH, 1, 0, 1), np.nan), noise=1)
    surfrec.reconstruct_in_tiles(tmp_path / "r", coast, prior=PRIOR, tile=50)
    assert len(list((tmp_path / "r" / "tiles").iterdir())) < 20
    assert seam(tmp_path / "r", surfrec.reconstruct(coast, prior=PRIOR)) < 0.2


def test_prior_and_noise_are_learned_from_a_sample(tmp_path):
    surfrec.reconstruct_in_tiles(tmp_path / "r", Heights(thinned(TRUTH, 0.5, 0, 1)), tile=100)
    assert (
        0.92 < coverage(read_tif(tmp_path / "r" / "height.tif") - TRUTH, read_tif(tmp_path / "r" / "sigma.tif")) < 0.98
    )


def test_a_stereo_pair_in_tiles(tmp_path):
    camera = Stereo(*stereo_scene()[:2])
    surfrec.reconstruct_in_tiles(tmp_path / "r", camera, tile=48)
    assert (
        np.percentile(np.abs(read_tif(tmp_path / "r" / "disparity.tif") - surfrec.reconstruct(camera).mean), 99) < 0.02
    )


def test_an_interrupted_run_resumes_from_its_finished_tiles(tmp_path, monkeypatch):
    done, run_tile = [], scheduler.run_tile

    def interrupted(job, tile):
        done.append(tile.name)
        if len(done) == 4:
            raise KeyboardInterrupt
        run_tile(job, tile)

    monkeypatch.setenv("SURFREC_THREADS", "1")
    monkeypatch.setattr(scheduler, "run_tile", interrupted)
    with pytest.raises(KeyboardInterrupt):
        surfrec.reconstruct_in_tiles(tmp_path / "r", SECOND, prior=PRIOR, tile=100, resume="the same")
    surfrec.reconstruct_in_tiles(tmp_path / "r", SECOND, prior=PRIOR, tile=100, resume="the same")
    assert len(done) == 6 + 1
    assert seam(tmp_path / "r", surfrec.reconstruct(SECOND, prior=PRIOR)) < 0.02
    assert [path.name for path in tmp_path.iterdir()] == ["r"]


@pytest.mark.slow
def test_dask_gives_the_same_surface_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    home, marker, camera = os.getpid(), tmp_path / "killed", SECOND

    class Fatal:
        def evidence(self, grid, mean):
            if os.getpid() != home and grid.origin[0] > 0 and not marker.exists():
                marker.touch()
                os._exit(9)
            return camera.evidence(grid, mean)

    surfrec.reconstruct_in_tiles(tmp_path / "threads", camera, prior=PRIOR, tile=100)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        surfrec.reconstruct_in_tiles(tmp_path / "dask", Fatal(), grid=GRID, prior=PRIOR, tile=100, client=client)
    assert marker.exists()
    np.testing.assert_array_equal(*(read_tif(tmp_path / name / "height.tif") for name in ("threads", "dask")))
