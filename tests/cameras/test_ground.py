"""Bare earth, on a hillside whose ground and objects are known, and that is unlike the landscapes that were fitted."""

import json

import laspy
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import surfrec
from support.helpers import assert_honest, read_tif, reconstruct_to, status_of
from support.map_files import FOOT, SOUTH, UTM, WEST, las, raster, table
from surfrec import Field, Grid, InputError, SourceError, SurfrecWarning, cameras, io, priors
from surfrec.cameras.bare_earth import lowest_returns
from surfrec.cameras.bare_earth.ground_filter import OneSidedNoise

NOISE, SITE = 0.04, Grid((100, 100), 1.0, unit="m")
HOUSE, TREE, HEAP = (30, 60), (70, 30), (70, 75)


def terrain(x, y):
    heap = (3 - 0.5 * np.hypot(x - HEAP[0], y - HEAP[1])).clip(0)
    return 200 + 0.15 * x + np.sin(x / 17) * np.cos(y / 13) + heap


def on_house(x, y):
    return (np.abs(x - HOUSE[0]) < 10) & (np.abs(y - HOUSE[1]) < 7)


def crown(x, y):
    distance = np.hypot(x - TREE[0], y - TREE[1]) / 7
    return (distance < 1) * (12 - 8 * distance**2)


def scan(count=10_000, seed=0):
    """Return points, and which are on the ground. A fifth of the pulses pass the tree, and the first ten are echoes."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, count))
    above = np.where(
        on_house(x, y), 211 - terrain(x, y), crown(x, y) * rng.uniform(0.5, 1, count) * (rng.random(count) > 0.2)
    )
    above[:10] = -rng.uniform(8, 20, 10)
    return np.column_stack([x, y, rng.normal(terrain(x, y) + above, NOISE)]), above == 0


POINTS, IS_GROUND = scan()
ON_MAP = POINTS + np.array([WEST, SOUTH, 0])


def dsm(cell=0.25):
    x, y = (grid := SITE.with_cell(cell)).centres()
    heights = np.where(on_house(x, y), 211, terrain(x, y) + crown(x, y))
    return np.random.default_rng(0).normal(heights, NOISE), grid


@pytest.fixture(scope="module")
def ground():
    return cameras.Ground(cameras.Points(*POINTS.T, unit="m"))


def test_roofs_crowns_and_echoes_go_and_a_heap_stays(ground):
    found = ground.probability > 0.5
    assert not found[~IS_GROUND].any()
    assert found[IS_GROUND].mean() > 0.99
    assert found[np.hypot(*(POINTS[:, :2] - HEAP).T) < 6].mean() > 0.95
    assert_array_equal(np.flatnonzero(ground.is_low_noise), np.arange(10))


def test_sigma_grows_beneath_the_roof_and_holds_the_ground_there(ground):
    surface = surfrec.reconstruct(ground)
    beneath, beside = surface.at(*HOUSE), surface.at(HOUSE[0], HOUSE[1] - 25)
    assert beneath.sigma > 2 * beside.sigma
    assert abs(beneath.mean - terrain(*HOUSE)) < 3 * beneath.sigma


@pytest.mark.slow
def test_sigma_is_honest_on_random_ground():
    errors, sigmas = [], []
    for seed in range(4):
        fine, rng = SITE.with_cell(0.25), np.random.default_rng(seed)
        land, (x, y) = priors.Matern(1, 30, 1.2).sample(fine, seed=rng), fine.centres()
        seen, asked = rng.choice(fine.size, (2, 8000), replace=False)
        z = rng.normal(np.where(on_house(x, y), 9, land), NOISE)
        points = cameras.Points(x.flat[seen], y.flat[seen], z.flat[seen], unit="m")
        mean, sigma = surfrec.reconstruct(cameras.Ground(points)).at(x.flat[asked[:40]], y.flat[asked[:40]])
        errors += list(mean - land.flat[asked[:40]])
        sigmas += list(sigma)
    assert_honest(errors, sigmas, len(errors))


def test_feet_give_the_classes_that_metres_do(ground):
    in_feet = cameras.Ground(cameras.Points(*(POINTS / FOOT).T, unit="ft"))
    assert_allclose(in_feet.probability, ground.probability, atol=1e-3)


def test_blocks_give_the_classes_that_the_whole_does(monkeypatch):
    """They differ only in segments and scan lines that reach beyond the margin."""
    wide = np.vstack(
        [POINTS * [sign, 1, 1] + [offset, 0, 0] for sign, offset in ((1, 0), (-1, 200), (1, 200), (-1, 400))]
    )
    whole = cameras.Ground(cameras.Points(*wide.T, unit="m")).probability > 0.5
    monkeypatch.setattr(lowest_returns, "_BLOCK", 100)
    assert np.mean((cameras.Ground(cameras.Points(*wide.T, unit="m")).probability > 0.5) != whole) < 1e-3


def test_the_one_sided_noise_is_found_beneath_a_long_tail():
    rng = np.random.default_rng(0)
    heights = np.append(rng.normal(0.1, 0.06, 6000), 0.1 + rng.pareto(1, 4000))
    noise = OneSidedNoise.fitted(heights, np.zeros(len(heights)))
    assert noise == pytest.approx((0.1, 0.06, 0.6), rel=0.05)


@pytest.mark.slow
def test_a_dense_dsm_keeps_its_whole_ground_so_that_the_terrain_is_not_its_lower_envelope():
    heights, grid = dsm()
    x, y = grid.centres()
    ground, is_open = cameras.Ground(cameras.Heights(heights, grid)), ~on_house(x, y) & (crown(x, y) == 0)
    assert not (ground.probability > 0.5)[on_house(x, y) | (crown(x, y) > 1)].any()
    assert np.mean((surfrec.reconstruct(ground).mean - terrain(x, y))[is_open]) == pytest.approx(0, abs=NOISE / 10)


def test_the_terrain_keeps_the_surveys_offset_and_not_the_error_of_its_trees():
    heights, grid = dsm(1.0)
    of_trees = Field(np.where(crown(*grid.centres()) > 0, 5.0, 0.01), length=3)
    plain, erring = (
        surfrec.reconstruct(cameras.Ground(cameras.Heights(heights, grid, NOISE, error=error))).at(*TREE).sigma
        for error in (None, [SourceError(offset=2), of_trees])
    )
    assert erring == pytest.approx(np.hypot(plain, 2), rel=0.02)


def test_a_table_comes_back_whole_and_in_order_with_classes_and_heights(tmp_path):
    result = reconstruct_to(tmp_path / "r", "ground", table(tmp_path / "a.csv", "x,y,z", *ON_MAP.T), "--crs", UTM)
    cloud = laspy.read(result / "points.laz")
    assert_allclose(cloud.xyz, ON_MAP, atol=1e-4, rtol=0)
    assert cloud.header.parse_crs().to_epsg() == 25832
    assert np.mean((np.asarray(cloud.classification) == 2) == IS_GROUND) > 0.99
    assert set(cloud.classification[:10]) == {7}
    assert np.median(np.abs(cloud.HeightAboveGround - (POINTS[:, 2] - terrain(*POINTS[:, :2].T)))) < NOISE
    with rasterio.open(result / "above_ground.tif") as file:
        (on_roof,) = next(file.sample([(WEST + HOUSE[0], SOUTH + HOUSE[1])]))
        assert (file.crs.to_epsg(), on_roof) == (25832, pytest.approx(211 - terrain(*HOUSE), abs=0.5))


def test_a_las_file_keeps_its_attributes_its_noise_and_its_other_classes(tmp_path):
    given = np.where(on_house(*POINTS[:, :2].T), 6, 2)  # so that the tree is wrongly marked as ground
    given[:5], intensity = 18, np.arange(len(POINTS))
    path = las(tmp_path / "a.las", ON_MAP, classification=given, intensity=intensity)
    cloud = laspy.read(reconstruct_to(tmp_path / "r", "ground", path, "--crs", UTM) / "points.laz")
    classes = np.asarray(cloud.classification)
    assert_array_equal(cloud.intensity, intensity)
    assert_array_equal(classes[:10], [18] * 5 + [7] * 5)
    assert_array_equal(classes[10:][~IS_GROUND[10:]], np.where(given == 6, 6, 1)[10:][~IS_GROUND[10:]])
    assert cloud.header.parse_crs().to_epsg() == 25832


@pytest.mark.parametrize("options", [[], ["--tile", 64]])
def test_a_result_gives_the_terrain_within_its_own_outline(tmp_path, options):
    heights, grid = dsm(1.0)
    heights[:30, :30] = np.nan
    surface = reconstruct_to(tmp_path / "dsm", "fuse", raster(tmp_path / "a.tif", heights), "--interior")
    result = reconstruct_to(tmp_path / "r", "ground", surface, *options)
    found, sigma, above = (read_tif(result / f"{name}.tif") for name in ("height", "sigma", "above_ground"))
    assert_array_equal(np.isnan(found), np.isnan(read_tif(surface / "height.tif")))
    assert np.mean((np.abs(found - terrain(*grid.centres())) < 3 * sigma)[np.isfinite(found)]) > 0.98
    assert_allclose(above, (read_tif(surface / "height.tif") - found).clip(0), atol=1e-3)
    assert "above_ground.tif" in json.loads((result / "summary.json").read_text())["files"]


def test_python_writes_what_the_command_does(tmp_path):
    path = table(tmp_path / "a.csv", "x,y,z", *ON_MAP.T)
    ground = io.read_ground(path, crs=UTM)
    io.write_ground(tmp_path, ground, surfrec.reconstruct(ground))
    result = reconstruct_to(tmp_path / "r", "ground", path, "--crs", UTM)
    assert_allclose(read_tif(tmp_path / "above_ground.tif"), read_tif(result / "above_ground.tif"), atol=1e-4)


def test_a_canopy_without_ground_is_refused(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 100, (2, 20_000))
    leaves = 20 + 3 * np.sin(x / 2) * np.sin(y / 2) - rng.exponential(2, len(x)).clip(max=9)
    path = table(tmp_path / "wood.csv", "x,y,z", x + WEST, y + SOUTH, leaves)
    assert status_of("ground", path, "--crs", UTM, "-o", tmp_path / "r") == 2
    assert "wood.csv: no ground was found" in capsys.readouterr().err
    assert not (tmp_path / "r").exists()


def test_what_is_too_small_or_has_no_unit_is_named():
    with pytest.raises(InputError, match=r"coin: its heights cover only 1 cells"):
        cameras.Ground(cameras.Points(*POINTS.T, unit="mm", name="coin"))
    with pytest.warns(SurfrecWarning, match="taken for metres"):
        cameras.Ground(cameras.Points(*POINTS.T))


def test_the_terrain_does_not_replace_its_surface(tmp_path, capsys):
    surface = reconstruct_to(tmp_path / "dsm", "fuse", raster(tmp_path / "a.tif", dsm(2.0)[0], cell=2))
    assert status_of("ground", surface, "-o", surface) == 2
    assert "would replace" in capsys.readouterr().err


def test_a_second_tile_of_lidar_enlarges_the_terrain(tmp_path):
    west, east = (table(tmp_path / f"{k}.csv", "x,y,z", *ON_MAP[(POINTS[:, 0] > 50) == k].T) for k in (0, 1))
    first = reconstruct_to(tmp_path / "first", "ground", west, "--crs", UTM)
    both = surfrec.load(reconstruct_to(tmp_path / "both", "ground", east, "--crs", UTM, "--update", first, "--grow"))
    x, y = np.transpose([HOUSE, TREE, (90, 60)])
    found = both.at(x + WEST, y + SOUTH)
    assert (np.abs(found.mean - terrain(x, y)) < np.minimum(3 * found.sigma, 0.5)).all()
