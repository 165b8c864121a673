"""What was stored, or written against a release, keeps working. Add to this file, and never change what is in it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from helpers import read_tif, run, write_tif
from surfrec import cameras, priors

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("folder", sorted(STORED.glob("*/*")), ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_result_opens_whole_and_takes_an_update(folder, tmp_path):
    surface, values = surfrec.load(folder), read_tif(next(folder.glob("[hd]e*t*.tif")))
    assert np.nanmax(np.abs(surface.mean - values) / surface.sigma) < 0.1
    assert_allclose(surface.sigma, read_tif(folder / "sigma.tif"), rtol=0.1)
    assert (surface.support == read_tif(folder / "support.tif")).all()
    assert not (surface.update(cameras.Heights(values, surface.grid, 0.01)).sigma > 1.001 * surface.sigma).any()
    run("export", folder, tmp_path / "mesh.ply")
    if (folder / "track.npz").exists():
        survey = write_tif(tmp_path / "next.tif", values + 0.01)
        run(
            "track",
            survey,
            "--times",
            9,
            "--noise",
            0.1,
            "--update",
            shutil.copytree(folder, tmp_path / "r"),
            "--no-pictures",
        )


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
