"""What large results do, on grids that count as large only here: the adaptive basis, and tiles that act as one."""

import gc

import numpy as np
import pytest
import rasterio

import surfrec
from support.helpers import assert_honest, coverage, read_tif, reconstruct_to, rms, run, status_of, thinned, write_tif
from surfrec import Grid, SourceError, measure
from surfrec.cameras import Heights
from surfrec.engine.basis import pyramid_prior
from surfrec.engine.posterior.joint import JointPosterior
from surfrec.engine.update import adaptive_basis
from surfrec.io.results.folder import read_summary
from surfrec.priors import Exponential, Matern
from surfrec.tiles import scheduler, tiled_posterior
from surfrec.tiles.layout import Tiling

GRID, LAWN = Grid((200, 240)), Matern(2, 60, 1.5)
TRUTH = LAWN.sample(GRID, seed=0)
NOISY = thinned(TRUTH, 0.99, 1, 0.5)  # a complete raster would be solved line by line, and not on the pyramid


@pytest.fixture
def counts_as_large(monkeypatch):
    monkeypatch.setattr(adaptive_basis, "LARGE_CELLS", 10_000)
    monkeypatch.setattr(pyramid_prior, "CUBIC_CELLS", 10_000)


@pytest.fixture(scope="module")
def in_tiles(tmp_path_factory):
    surfrec.reconstruct_in_tiles(
        folder := tmp_path_factory.mktemp("t") / "r", Heights(NOISY, noise=0.5), prior=LAWN, tile=60
    )
    return folder


@pytest.fixture
def never_joined(monkeypatch):
    monkeypatch.setattr(Tiling, "join", lambda *_: pytest.fail("the tiles were joined"))


@pytest.mark.usefixtures("counts_as_large")
@pytest.mark.parametrize("tiles", [[], ["--tile", 100]])
def test_a_lawn_keeps_few_nodes_and_the_full_answer_at_the_full_cell_size(tmp_path, capsys, tiles):
    lawn = Exponential(0.5, 200).sample(GRID, seed=0)
    words = ["fuse", write_tif(tmp_path / "a.tif", thinned(lawn, 0.99, 1, 0.5)), "--noise", 0.5, *tiles]
    words += ["--prior", "exponential:sigma=0.5,length=200"]
    full, adaptive = reconstruct_to(tmp_path / "f", *words, "--bit-price", 0), reconstruct_to(tmp_path / "a", *words)
    assert "--bit-price 0 keeps all" in capsys.readouterr().out
    stored = [sum(path.stat().st_size for path in folder.rglob("*.npz")) for folder in (full, adaptive)]
    assert stored[1] < stored[0] / 4  # one level has a quarter of the nodes of the next
    sigma = read_tif(full / "sigma.tif")
    # No node goes that would move by a third of its sigma, or lose a third of its variance.
    assert rms((read_tif(adaptive / "height.tif") - read_tif(full / "height.tif")) / sigma) < 1 / 3
    np.testing.assert_allclose(read_tif(adaptive / "sigma.tif") ** 2, sigma**2, rtol=1 / 3)
    assert_honest(read_tif(adaptive / "height.tif") - lawn, read_tif(adaptive / "sigma.tif"), GRID.size / 10**2)


@pytest.mark.usefixtures("counts_as_large")
def test_a_wall_on_the_lawn_keeps_its_fine_nodes(tmp_path):
    wall = np.abs(np.indices(GRID.shape)[1] - 101) < 2
    folder = reconstruct_to(tmp_path / "r", "fuse", write_tif(tmp_path / "a.tif", NOISY + 8 * wall), "--noise", 0.5)
    assert rms((read_tif(folder / "height.tif") - TRUTH - 8 * wall)[:, 96:107]) < 0.5 * 1.5


def test_rasters_are_cloud_optimised_and_their_overviews_keep_sigma_positive(tmp_path):
    heights = np.random.default_rng(0).normal(size=(40, 1100))
    heights[:, 500:560] = np.nan  # sigma leaps there, which a cubic overview would overshoot
    source = write_tif(tmp_path / "a.tif", heights)
    folder = reconstruct_to(tmp_path / "r", "fuse", source, "--noise", 0.001, "--prior", "exponential:sigma=9,length=3")
    with rasterio.open(folder / "sigma.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.compression is not None
        levels = range(len(file.overviews(1)))
    assert levels
    for level in levels:
        with rasterio.open(folder / "sigma.tif", overview_level=level) as file:
            assert np.nanmin(file.read(1)) > 0


@pytest.mark.usefixtures("never_joined")
def test_a_volume_across_a_seam_solves_only_windows_around_it(in_tiles, monkeypatch):
    inside, solved = np.zeros(GRID.shape, bool), []
    inside[40:60, 30:50] = True
    expected = measure.volume(surfrec.reconstruct(Heights(NOISY, noise=0.5), prior=LAWN), -20, inside)
    solve = tiled_posterior.TilePosterior
    monkeypatch.setattr(tiled_posterior, "TilePosterior", lambda *given: solved.append(given[2].core) or solve(*given))
    found = measure.volume(surfrec.load(in_tiles), -20, inside)
    assert solved == [np.s_[40:50, 30:50], np.s_[50:60, 30:50]]
    assert found.mean == pytest.approx(expected.mean, abs=0.1 * expected.sigma)
    assert found.sigma == pytest.approx(expected.sigma, rel=0.05)


@pytest.mark.usefixtures("never_joined")
def test_points_exports_and_comparisons_join_no_tiles(in_tiles, tmp_path):
    x, y = (each[70, 100] for each in GRID.centres())
    found = surfrec.load(in_tiles).at(x, y)
    assert found.mean == pytest.approx(read_tif(in_tiles / "height.tif")[70, 100], abs=1e-5)
    assert found.sigma == pytest.approx(read_tif(in_tiles / "sigma.tif")[70, 100], rel=1e-5)
    run("export", in_tiles, tmp_path / "a.ply")
    run("compare", in_tiles, in_tiles / "height.tif")


@pytest.mark.usefixtures("never_joined")
def test_a_tiled_result_grows_at_its_side_tile_by_tile(tmp_path, monkeypatch):
    monkeypatch.setattr(
        pyramid_prior, "CUBIC_CELLS", 0
    )  # so that one solve takes the tiles' spline, as that of a large grid does
    west, east = (Heights(NOISY[:, span], GRID.window(0, span.start, 200, 140), 0.5) for span in np.s_[0:140, 100:240])
    surfrec.reconstruct_in_tiles(tmp_path / "r", west, prior=LAWN, tile=70)
    surfrec.reconstruct_in_tiles(tmp_path / "r", east, update=tmp_path / "r", grid=GRID, tile=70)
    whole = surfrec.reconstruct(west, prior=LAWN).update(east, grid=GRID)
    assert np.max(np.abs(read_tif(tmp_path / "r" / "height.tif") - whole.mean) / whole.sigma) < 0.2
    np.testing.assert_allclose(read_tif(tmp_path / "r" / "sigma.tif"), whole.sigma, rtol=0.02)


def test_rough_ground_beside_smooth_is_covered_in_tiles(tmp_path):
    is_rough = np.indices(GRID.shape)[1] >= 180
    truth = TRUTH + is_rough * Exponential(3, 6).sample(GRID, seed=2)
    values = thinned(truth, 0.5, 3, 0.02)
    surfrec.reconstruct_in_tiles(tmp_path / "r", Heights(values, noise=0.02), tile=60)
    error, sigma = read_tif(tmp_path / "r" / "height.tif") - truth, read_tif(tmp_path / "r" / "sigma.tif")
    whole = surfrec.reconstruct(Heights(values, noise=0.02))
    for part in (is_rough & np.isnan(values), ~is_rough & np.isnan(values)):
        expected = coverage((whole.mean - truth)[part], whole.sigma[part])
        assert coverage(error[part], sigma[part]) == pytest.approx(expected, abs=0.05)


def test_a_solved_tile_is_freed_without_the_garbage_collector(tmp_path):
    cameras = Heights(NOISY, noise=0.5), Heights(NOISY + 1, noise=0.5, error=SourceError(offset=1, tilt=0.01))
    surfrec.reconstruct_in_tiles(tmp_path / "warm", Heights(NOISY[:40, :40], noise=0.5), prior=LAWN, tile=20)
    gc.collect()
    before = sum(isinstance(each, JointPosterior) for each in gc.get_objects())
    gc.disable()
    try:
        surfrec.reconstruct_in_tiles(tmp_path / "r", *cameras, prior=LAWN, tile=200)
        assert sum(isinstance(each, JointPosterior) for each in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.slow
def test_the_number_of_cores_changes_neither_the_tiles_nor_the_result(tmp_path, monkeypatch):
    words = ["fuse", write_tif(tmp_path / "a.tif", NOISY), "--noise", 0.5, "--memory", 0.43]
    for cores in "15":
        monkeypatch.setenv("SURFREC_THREADS", cores)
        reconstruct_to(tmp_path / cores, *words)
    one, five = (sorted(path.name for path in (tmp_path / cores / "tiles").iterdir()) for cores in "15")
    assert one == five
    np.testing.assert_allclose(*(read_tif(tmp_path / cores / "height.tif") for cores in "15"), atol=1e-5)


@pytest.mark.slow
def test_the_coarse_nodes_are_counted_though_the_corner_tiles_are_empty(tmp_path):
    surfrec.reconstruct_in_tiles(
        tmp_path / "r", Heights(np.pad(NOISY[:30, :30], 100, constant_values=np.nan), noise=0.5), prior=LAWN, tile=40
    )
    assert min(level["nodes"] for level in read_summary(tmp_path / "r")["information"]) > 0


def test_heavy_tails_give_the_same_sigma_in_tiles(tmp_path):
    camera = Heights(TRUTH[:150, :150] + 0.3 * np.random.default_rng(0).standard_t(3, (150, 150)))
    surfrec.reconstruct_in_tiles(tmp_path / "r", camera, tile=64)
    whole, tiled = surfrec.reconstruct(camera), surfrec.load(tmp_path / "r")
    assert tiled.sources[0]["tails"] == whole.sources[0]["tails"] < 10
    assert rms(tiled.sigma) == pytest.approx(rms(whole.sigma), rel=0.03)  # each tile learns its own roughness


def test_joining_tiles_beyond_the_memory_gets_a_warning(in_tiles):
    with pytest.warns(surfrec.SurfrecWarning, match="joins the tiles of 48,000 cells"):
        surfrec.load(in_tiles, memory=0.001).update(Heights(TRUTH, noise=5))


def test_a_resumed_run_takes_no_tile_whose_noise_has_changed(tmp_path, monkeypatch):
    noise, run_tile = write_tif(tmp_path / "noise.tif", np.full((64, 96), 0.05)), scheduler.run_tile
    words = ["fuse", write_tif(tmp_path / "a.tif", TRUTH[:64, :96]), "--noise", noise, "--tile", 32]

    def interrupted(job, tile):
        if tile.name == "32_64":
            raise KeyboardInterrupt
        run_tile(job, tile)

    with monkeypatch.context() as patch:
        patch.setattr(scheduler, "run_tile", interrupted)
        assert status_of(*words, "-o", tmp_path / "r") == 1
    assert list(tmp_path.glob(".r.tiles-*/*answer*"))
    write_tif(noise, np.full((64, 96), 1.0))
    resumed, fresh = (read_tif(reconstruct_to(tmp_path / name, *words) / "sigma.tif") for name in "rs")
    np.testing.assert_allclose(resumed, fresh, rtol=1e-5)
    assert not list(tmp_path.glob(".*"))
