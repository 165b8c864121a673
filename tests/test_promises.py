"""What was stored, or written against a release, keeps working. Add to this file, and never change what is in it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

import surfrec
from support.helpers import read_tif, run, write_tif
from surfrec import cameras, priors

STORED = Path(__file__).with_name("stored")
RESULTS = sorted(path.parent for path in STORED.glob("*/*/summary.json"))
SURFACES = [folder for folder in RESULTS if (folder / "surface.npz").exists()]
TRACKS = [folder for folder in RESULTS if (folder / "track.npz").exists()]


def name_of(folder):
    return f"{folder.parent.name}-{folder.name}"


def written(folder):
    quantity = json.loads((folder / "summary.json").read_text())["quantity"]
    return read_tif(folder / f"{quantity}.tif"), read_tif(folder / "sigma.tif")


@pytest.mark.parametrize("folder", RESULTS, ids=name_of)
def test_a_stored_result_is_described_and_exported(folder, tmp_path, capsys):
    run("info", folder, "--json")
    assert json.loads(capsys.readouterr().out) == json.loads((folder / "summary.json").read_text())
    run("export", folder, tmp_path / "a.tif")
    assert_allclose(np.moveaxis(read_tif(tmp_path / "a.tif"), -1, 0), written(folder))


@pytest.mark.parametrize("folder", [each for each in RESULTS if (each / "solid.npz").exists()], ids=name_of)
def test_a_stored_solid_opens_as_it_was_written(folder):
    solid, written = surfrec.Solid.load(folder), trimesh.load(folder / "mesh.ply", process=False)
    distance, sigma = solid.distance(written.vertices)
    assert np.percentile(np.abs(distance) / sigma, 99) < 0.5
    assert solid.is_closed == written.is_watertight
    assert solid.sources == json.loads((folder / "summary.json").read_text())["solid"]["sources"]


@pytest.mark.parametrize("folder", [each for each in SURFACES if each not in TRACKS], ids=name_of)
def test_a_stored_surface_opens_as_it_was_written(folder):
    surface, (values, sigma) = surfrec.load(folder), written(folder)
    assert np.nanmax(np.abs(surface.mean - values) / sigma) < 0.01
    assert_allclose(surface.sigma, sigma, rtol=0.01)


@pytest.mark.parametrize("folder", SURFACES, ids=name_of)
def test_a_stored_surface_is_whole_and_takes_an_update(folder, tmp_path):
    surface, (values, _) = surfrec.load(folder), written(folder)
    assert (surface.support == read_tif(folder / "support.tif")).all()
    assert surface.sources == json.loads((folder / "summary.json").read_text())["sources"]
    for name, layer in surface.layers.items():
        if name != "texture":  # whose raster has 8 bits
            assert_allclose(layer, read_tif(folder / f"{name}.tif"), rtol=1e-6)
    noise = np.nanmin(surface.sigma)
    surface.update(cameras.Heights(values, surface.grid, noise)).save(tmp_path / "more")
    assert len(surfrec.load(tmp_path / "more").sources) == len(surface.sources) + 1
    assert np.nanmedian(np.abs(surfrec.load(tmp_path / "more").mean - values)) < noise


@pytest.mark.parametrize("folder", TRACKS, ids=name_of)
def test_a_stored_track_goes_on_from_its_last_epoch(folder, tmp_path):
    values, sigma = written(folder)
    survey, copy = write_tif(tmp_path / "next.tif", values + 0.01), shutil.copytree(folder, tmp_path / "r")
    run("track", survey, "--times", 9, "--noise", 0.1, "--update", copy, "--no-pictures")
    assert_allclose(read_tif(copy / "change.tif"), 0.01, atol=1e-5)
    assert_allclose(read_tif(copy / "change_sigma.tif"), np.hypot(sigma, 0.1), rtol=1e-4)
    assert len(list(copy.glob("epochs/*"))) == len(list(folder.glob("epochs/*"))) + 1


def test_a_program_for_release_0_1(tmp_path):
    grid = surfrec.Grid((12, 16), 2, origin=(100, 200), crs="EPSG:32633", unit="m")
    x, y = grid.centres()
    surface = surfrec.Surface(grid, priors.Exponential(sigma=5, length=30))
    surface = surface.update(cameras.Heights(x / 10, grid, noise=0.01)).update(cameras.Points(x, y, x / 10, noise=0.01))
    assert surface.at(x=115, y=190).mean == pytest.approx(11.5, abs=0.02)
    assert surface.sample(2, seed=0).shape == (2, 12, 16)
    assert surface.information()[-1].nodes == surface.nodes
    assert surfrec.measure.volume(surface, base=10, inside=None).mean == pytest.approx(1.6 * 24 * 32, rel=0.01)
    surface.coarsen(max_nodes=100).save(tmp_path / "site")
    assert surfrec.load(tmp_path / "site").to_pyvista()["sigma"].shape == (192,)

    heights = tmp_path / "site" / "height.tif"
    shared = [
        "--prior",
        "matern:sigma=5,length=30,smoothness=1",
        "--noise",
        0.1,
        "--memory",
        1,
        "--no-pictures",
        "--quiet",
    ]
    run(
        "fuse",
        heights,
        "--like",
        heights,
        "--cell",
        4,
        "--max-nodes",
        60,
        "--bit-price",
        0,
        *shared,
        "-o",
        tmp_path / "r",
    )
    run("scan", heights, "--line-offsets", "--blur", 0.5, *shared, "-o", tmp_path / "s")
    assert read_tif(tmp_path / "r" / "height.tif").shape == (6, 8)
