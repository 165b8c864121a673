"""Derived maps against closed forms, and their sigmas against surfaces that are drawn from the prior."""

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose
from scipy import stats

import surfrec
from support.helpers import assert_honest, read_tif, reconstruct_to, run, status_of
from support.map_files import FOOT, SOUTH, UTM, WEST, raster
from surfrec import Grid, SourceError, cameras, derive, measure, priors
from surfrec.derive import contour_lines

GRID, PRIOR = Grid((96, 96), 2.0, origin=(WEST, SOUTH + 192), crs=UTM, unit="m"), priors.Matern(4, 60, 1.5)
X, Y = (each - each.mean() for each in GRID.centres())
TRUTH = 0.3 * X + PRIOR.sample(GRID, seed=0)
MEASURED = np.random.default_rng(0).normal(TRUTH, 0.3)


def exactly(heights, grid=GRID, **options):
    return surfrec.reconstruct(cameras.Heights(heights, grid, 0, **options), prior=PRIOR)


@pytest.fixture(scope="module")
def surface():
    return surfrec.reconstruct(cameras.Heights(MEASURED, GRID, 0.3), prior=PRIOR)


@pytest.mark.parametrize(("east", "north", "aspect"), [(0.5, 0, 270), (0, 0.5, 180), (-0.3, 0.3, 135), (0, -1, 0)])
def test_a_plane_has_its_slope_its_aspect_and_its_shade(east, north, aspect):
    plane, slope = exactly(east * X + north * Y), np.degrees(np.arctan(np.hypot(east, north)))
    assert_allclose(derive.slope(plane, samples=2).mean, slope, atol=1e-3)
    assert_allclose(np.cos(np.radians(derive.aspect(plane, samples=2).mean - aspect)), 1, atol=1e-6)
    assert_allclose(derive.hillshade(plane, azimuth=aspect, elevation=90 - slope), 1, atol=1e-6)


def test_slopes_are_true_in_feet_and_in_degrees():
    in_feet = exactly(X / FOOT, Grid(GRID.shape, 2.0, origin=GRID.origin, crs=UTM, unit="ft"))
    assert_allclose(derive.slope(in_feet, samples=2).mean, 45, atol=1e-3)
    at_sixty = Grid((20, 20), 1e-4, origin=(10, 60.001), crs="EPSG:4326", unit="m")
    rising = 55_800 * at_sixty.centres()[0]  # the metres in a degree of longitude there
    assert_allclose(derive.slope(exactly(rising - rising.min(), at_sixty), samples=2).mean, 45, atol=0.01)


def test_a_dome_has_its_curvature():
    assert_allclose(derive.curvature(exactly(-0.01 * (X**2 + Y**2)), samples=2).mean, 0.04, atol=1e-4)


@pytest.mark.parametrize("attribute", [derive.slope, derive.aspect, derive.curvature])
def test_the_sigma_of_a_derivative_is_honest(surface, attribute):
    found, truth = attribute(surface), attribute(exactly(TRUTH), samples=2).mean
    error = (found.mean - truth + 180) % 360 - 180
    assert_honest(error[4::8, 4::8], found.sigma[4::8, 4::8], 144)


def test_an_offset_leaves_the_slope_as_certain_as_it_was(surface):
    loose = surfrec.reconstruct(cameras.Heights(MEASURED, GRID, 0.3, error=SourceError(offset=9)), prior=PRIOR)
    assert np.mean(derive.slope(loose).sigma) == pytest.approx(np.mean(derive.slope(surface).sigma), rel=0.05)
    assert_allclose(derive.probability_above(loose, 3), stats.norm.sf(3, loose.mean, loose.sigma))
    assert_allclose(derive.probability_above(loose, 3, relative=True), stats.norm.sf(3, loose.mean, loose.shape_sigma))


def test_a_cone_has_circles_for_contours_with_bands_of_two_sigmas_over_the_slope():
    cone = exactly(50 - 0.5 * np.hypot(X, Y), error=SourceError(offset=0.5))
    (contour,) = [each for each in derive.contours(cone, 10) if each.level == 30]
    assert contour.lines.length == pytest.approx(2 * np.pi * 40, rel=0.01)
    assert contour.band.area == pytest.approx(2 * np.pi * 40 * 2 * 1.96 * 0.5 / 0.5, rel=0.01)
    assert contour.lines.centroid.coords[0] == pytest.approx((WEST + 96, SOUTH + 96), abs=0.1)


def test_the_bands_hold_95_per_cent_of_the_true_contours():
    """The surface is smooth and the errors reach over several cells, so that interpolation does not average them."""
    fractions = []
    for seed in range(4):
        error = surfrec.Field(np.full(GRID.shape, 0.5), length=20)
        known = exactly(0.3 * X, error=error)
        bands = {each.level: each.band for each in derive.contours(known, 5)}
        truth = known.sample(seed=seed)[0]
        for each in derive.contours(exactly(truth), 5):
            if each.level in bands and abs(each.level) < 25:
                fractions.append(each.lines.intersection(bands[each.level]).length / each.lines.length)
    assert np.mean(fractions) == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / (5 * len(fractions))) ** 0.5)


def test_blocks_leave_no_trace_in_the_contours(surface, monkeypatch):
    whole = derive.contours(surface, 5)
    monkeypatch.setattr(contour_lines, "_BLOCK", 20)
    for one, other in zip(whole, derive.contours(surface, 5), strict=True):
        assert [len(each.geoms) for each in one[1:]] == [len(each.geoms) for each in other[1:]]
        assert shapely.hausdorff_distance(one.lines, other.lines) <= GRID.cell[0] / 2
        assert shapely.hausdorff_distance(one.band, other.band) <= GRID.cell[0] / 10  # each is simplified by half that


def test_the_interval_of_a_linear_function_is_the_exact_one(surface):
    corner = (X < -60) & (Y < -60)
    found, exact = (
        derive.interval(surface, lambda z: 4 * z[corner].sum(), samples=400),
        measure.volume(surface, 0, corner),
    )
    assert found.mean == pytest.approx(exact.mean, abs=3 * exact.sigma / 400**0.5)
    assert found.sigma == pytest.approx(exact.sigma, rel=3 / 800**0.5)
    assert found.high - found.low == pytest.approx(3.92 * exact.sigma, rel=0.15)  # three standard errors


@pytest.mark.parametrize("options", [[], ["--tile", 48]])
def test_the_command_writes_what_python_finds_and_gdal_reads_its_crs(tmp_path, options):
    result = reconstruct_to(
        tmp_path / "r", "fuse", raster(tmp_path / "a.tif", MEASURED, cell=2), "--noise", 0.3, *options
    )
    run("derive", result, "-o", folder := tmp_path / "maps")
    run("derive", result, "-o", folder, "--above", 2.5, "--interval", 10)
    surface, names = surfrec.load(result), ["slope", "aspect", "curvature"]
    names += [*(f"{name}_sigma" for name in names), "hillshade", "probability_above_2.5"]
    assert {path.name for path in folder.iterdir()} == {
        *(f"{name}.tif" for name in names),
        "contours.gpkg",
        "contours.dxf",
        "contours.prj",
    }
    for name in names:
        with rasterio.open(folder / f"{name}.tif") as file:
            assert (file.crs.to_epsg(), file.bounds.left) == (25832, WEST)
    assert_allclose(
        [read_tif(folder / f"slope{part}.tif") for part in ("", "_sigma")], derive.slope(surface), atol=1e-3
    )
    assert_allclose(read_tif(folder / "probability_above_2.5.tif"), derive.probability_above(surface, 2.5), atol=1e-4)

    levels = [each.level for each in derive.contours(surface, 10)]
    for layer in ("contours", "bands"):
        about, _, _, (elevation, *_) = pyogrio.raw.read(folder / "contours.gpkg", layer=layer)
        assert (about["crs"], sorted(set(elevation))) == (UTM, levels)
    drawn = shapely.from_wkb(pyogrio.raw.read(folder / "contours.dxf")[2])
    assert sorted(set(shapely.get_coordinates(drawn, include_z=True)[:, 2])) == levels


@pytest.mark.parametrize("words", [["--interval", 0], ["--interval", 1e-6], ["--sun", "10,100"], ["--above", "high"]])
def test_what_cannot_be_derived_is_refused_before_anything_is_written(surface, tmp_path, words):
    surface.save(tmp_path / "r")
    assert status_of("derive", tmp_path / "r", "-o", tmp_path / "maps", *words) == 2
    assert not (tmp_path / "maps").exists()


def test_bands_that_overlap_get_a_warning_however_many_threads_traced_them(tmp_path, capsys):
    loose = cameras.Heights(MEASURED, GRID, 0.3, error=SourceError(offset=9))
    surfrec.reconstruct(loose, prior=PRIOR).save(tmp_path / "r")
    run("derive", tmp_path / "r", "--interval", 0.5, "-o", tmp_path / "maps")
    assert "--relative leaves out" in capsys.readouterr().err
