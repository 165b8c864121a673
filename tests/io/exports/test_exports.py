"""What is written keeps its digits and its CRS, as other libraries read it."""

import laspy
import numpy as np
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose

import surfrec
from support.helpers import GROUND, read_tif, reconstruct_to, run, write_tif
from surfrec import Grid
from surfrec.cameras import Heights

FIXED = ("--prior", "exponential:sigma=0.05,length=30", "--noise", 0.001)


@pytest.mark.parametrize("words", [["fuse"], ["fuse", "--tile", 32], ["scan"]], ids=str)
@pytest.mark.parametrize(("level", "dtype"), [(10, np.float32), (1e6, np.float64)])
def test_heights_are_not_rounded_by_more_than_their_sigma(tmp_path, words, level, dtype):
    truth = level + GROUND[:40, :64] / 100
    result = reconstruct_to(tmp_path / "r", *words, write_tif(tmp_path / "a.tif", truth), *FIXED)
    heights, sigma = read_tif(result / "height.tif"), read_tif(result / "sigma.tif")
    assert heights.dtype == dtype
    assert np.max(np.abs(heights - truth) / sigma) < 1
    for name in ("out.tif", "out.csv"):
        run("export", result, tmp_path / name)
    assert (read_tif(tmp_path / "out.tif")[..., 0] == heights).all()
    assert_allclose(
        np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)[:, 2], heights.ravel(), atol=1e-6, rtol=0
    )


def test_a_projection_that_geotiff_has_no_keys_for_is_kept(tmp_path):
    crs = "+proj=eqearth +lon_0=20 +datum=WGS84"
    result = reconstruct_to(tmp_path / "r", "fuse", write_tif(tmp_path / "a.tif", GROUND[:20, :20], crs=crs), *FIXED)
    run("export", result, tmp_path / "out.tif")
    for path in (result / "height.tif", tmp_path / "out.tif"):
        with rasterio.open(path) as file:
            assert pyproj.CRS(file.crs.to_wkt()).equals(crs)
    assert not list(tmp_path.rglob("plain-*"))


def test_a_las_file_has_the_wkt_of_2001_and_states_no_false_range(tmp_path):
    crs = pyproj.CRS(32632).to_3d()
    grid = Grid((20, 20), origin=(500_000, 5_000_000), crs=crs.to_wkt(), unit="m")
    surfrec.reconstruct(Heights(GROUND[:20, :20], grid, 0.1)).export(tmp_path / "a.las")
    header = laspy.read(tmp_path / "a.las").header
    assert header.vlrs.get("WktCoordinateSystemVlr")[0].string.startswith("COMPD_CS[")
    assert header.parse_crs().equals(crs)
    sigma, _ = header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs
    assert not sigma.options & 0b110
