"""Every camera in tiles, and what is made of a tiled result without holding it whole."""

import json
import pickle
import shutil

import laspy
import numpy as np
import pytest

import surfrec
from support.helpers import assert_honest, read_tif, reconstruct_to, rms, run, thinned
from surfrec import Grid, SurfrecWarning
from surfrec.cameras import Heights
from surfrec.priors import Exponential, Matern
from surfrec.tiles.layout import Tiling
from surfrec.view import reconstructions

STATED = "--prior matern:sigma=6,length=70,smoothness=1"  # so that tiles, which learn on a window, have the same
COMMANDS = {
    "heights": f"fuse examples/2024-03-15.tif --noise 0.05 {STATED}",
    "points": f"fuse examples/points.csv --cell 2 --noise 0.05 {STATED}",
    "ground": f"ground examples/2024-06-15.tif --noise 0.05 {STATED}",
    "stereo": "stereo examples/pair",
    "multiview": "multiview examples/flight --cameras examples/flight/poses.csv --intrinsics examples/flight/K.txt",
    "depth": "depth examples/room --shape field",
    "satellite": "satellite examples/fore.tif examples/aft.tif",
    "focus": "focus examples/stack",
    "photometric": "photometric examples/relief",
    "normals": "normals examples/normals.png",
    "shading": f"shading examples/morning.tif --sun 100,30 --start examples/coarse.tif {STATED}",
}


def test_no_camera_is_left_out():
    public = {name.lower() for name in surfrec.cameras.__all__ if hasattr(getattr(surfrec.cameras, name), "evidence")}
    assert public == COMMANDS.keys() - {"focus"} | {"focusstack", "relativedepth"}  # which has no command


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_tiles_give_the_surface_of_one_solve(name, tmp_path, beside_examples):
    """A third of a sigma adds 5% to the error, and sigma itself is held to the 15% of the pyramid's."""
    whole = reconstruct_to(tmp_path / "whole", *COMMANDS[name].split())
    tiled = reconstruct_to(tmp_path / "tiled", *COMMANDS[name].split(), "--tile", 40)
    summary = json.loads((tiled / "summary.json").read_text())
    assert summary["tiles"] >= 4
    (found, found_sigma), (mean, sigma) = (
        [read_tif(folder / f"{layer}.tif") for layer in (summary["quantity"], "sigma")] for folder in (tiled, whole)
    )
    assert np.array_equal(np.isnan(found), np.isnan(mean))
    offset = np.nanmean(found - mean) if summary["relative"] else 0  # which slopes leave free
    assert rms((found - mean - offset) / sigma) < 1 / 3
    if name == "shading":  # each tile finds its own, uncertain exposure, so only the truth can judge that
        ground = 20 + Matern(6, 70, 1.5).sample(Grid((96, 96), 2), seed=np.random.default_rng(0))
        assert rms((found - ground) / found_sigma) == pytest.approx(rms((mean - ground) / sigma), rel=0.15)
    else:
        assert rms(np.log(found_sigma / sigma)) < 0.15
    np.testing.assert_allclose(surfrec.load(tiled).mean, found, rtol=1e-5, atol=1e-5)


GRID, PRIOR = Grid((90, 110)), Exponential(5, 6)


@pytest.fixture
def tiled(tmp_path, monkeypatch):
    """A result whose tiles must never be joined."""
    values = thinned(PRIOR.sample(GRID, seed=0), 0.5, noise=1)
    values[:50, :60] = np.nan  # which leaves a tile without data
    surfrec.reconstruct_in_tiles(tmp_path / "r", Heights(values, noise=1), prior=PRIOR, tile=32)
    monkeypatch.setattr(Tiling, "join", lambda *_: pytest.fail("the tiles were joined"))
    return tmp_path / "r"


def test_a_loaded_result_gives_its_rasters_tile_by_tile_and_outlasts_its_folder(tiled, tmp_path):
    surface, written = surfrec.load(tiled), [read_tif(tiled / f"{name}.tif") for name in ("height", "sigma", "support")]
    shutil.rmtree(tiled)
    for each in (surface, pickle.loads(pickle.dumps(surface))):
        np.testing.assert_allclose([each.mean, each.sigma, each.support], written, atol=1e-5)
    surface.export(tmp_path / "thin.tif", max_cells=GRID.size // 8)
    np.testing.assert_allclose(read_tif(tmp_path / "thin.tif")[..., 0], written[0][::3, ::3], atol=1e-5)


def test_samples_beyond_the_memory_are_drawn_by_tiles_with_each_cells_sigma(tiled):
    surface = surfrec.load(tiled, memory=0.001)
    with pytest.warns(SurfrecWarning, match="Each tile is drawn on its own"):
        errors = (surface.sample(8, seed=0) - surface.mean)[:, 55:, 65:]
    assert_honest(errors, surface.sigma[55:, 65:], errors.size / 4)


@pytest.mark.parametrize("suffix", [".tif", ".csv", ".las"])
@pytest.mark.parametrize("decimation", [(), ("--max-cells", 2000)])
def test_an_export_in_bands_equals_one_in_a_piece(suffix, decimation, tiled, tmp_path, monkeypatch):
    def exported(name):
        run("export", tiled, path := tmp_path / f"{name}{suffix}", *decimation)
        if suffix == ".las":
            return (cloud := laspy.read(path)).xyz, np.column_stack([cloud.sigma] * 3)
        return read_tif(path) if suffix == ".tif" else path.read_text()

    whole = exported("whole")
    monkeypatch.setattr(reconstructions, "_BAND_CELLS", 700)
    np.testing.assert_array_equal(exported("bands"), whole)


def test_a_mesh_is_decimated_to_the_memory_and_says_so(tiled, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(reconstructions, "_BAND_CELLS", 700)
    run("export", tiled, tmp_path / "a.ply", "--memory", 0.301)
    assert "would not fit in memory" in capsys.readouterr().err
    assert f"element vertex {GRID.size // 4}\n".encode() in (tmp_path / "a.ply").read_bytes()
