"""Units, datums, directions and the true size of cells, wherever two things are joined."""

import json

import laspy
import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose
from pyproj import CRS, Geod, Transformer

import surfrec
from support.helpers import read_tif, reconstruct_to, run, status_of
from support.map_files import (
    FOOT,
    GRID,
    POINTS,
    PRIOR,
    SOUTH,
    US_FOOT,
    UTM,
    WEST,
    X,
    Y,
    Z,
    assert_is_ground,
    fused,
    raster,
    table,
)
from surfrec import Grid, InputError, SurfrecWarning, io, measure
from surfrec.cameras import Heights, Points, Shading, render
from surfrec.geometry.units import metres_in
from surfrec.io.rasters.x3p import X3p, write_x3p

IS_WEST = X < WEST + 16
MERCATOR = {"crs": "EPSG:3857", "corner": (0, 8_399_738)}  # at 60° north, where its metre is half of one


def measured(capsys, *words):
    capsys.readouterr()
    run("measure", *words, "--json")
    return json.loads(capsys.readouterr().out)


def saved(folder, path, **options):
    fused(path, **options).save(folder)
    return folder


@pytest.mark.parametrize(
    ("name", "metres"),
    [
        ("US survey feet", US_FOOT),
        ("Foot_US", US_FOOT),
        ("Foot_International", FOOT),
        ("Millimeters", 1e-3),
        ("metres above sea level", 1),
        ("μm", 1e-6),
        ("fathoms", 6 * FOOT),
        ("inches", 0.0254),
    ],
)
def test_a_band_in_any_unit_joins_one_in_metres(tmp_path, name, metres):
    assert metres_in(name) == pytest.approx(metres, rel=1e-9)
    west = raster(tmp_path / "a.tif", np.where(IS_WEST, Z, np.nan), units=["m"])
    assert_is_ground(fused(west, raster(tmp_path / "b.tif", np.where(IS_WEST, np.nan, Z / metres), units=[name])))


def test_a_unit_that_is_no_length_is_never_converted_in_silence(tmp_path):
    metres, kelvin = (raster(tmp_path / f"{unit}.tif", Z, units=[unit]) for unit in ("m", "K"))
    with pytest.warns(SurfrecWarning, match="'K', is no known length"):
        io.read_heights([metres, kelvin])
    with pytest.raises(InputError, match="cannot be converted to 'K'"):
        io.read_heights([kelvin, metres])


def test_a_results_crs_agrees_with_its_unit(tmp_path):
    feet = raster(tmp_path / "feet.tif", Z / US_FOOT, crs=f"{UTM}+6360")
    surface = fused(raster(tmp_path / "metres.tif", Z), grid=io.read_grid(feet))
    assert_is_ground(surface)
    assert (surface.grid.unit, CRS(surface.grid.crs).axis_info[2].unit_name) == ("m", "metre")


def test_volumes_are_in_one_cubic_unit(tmp_path, capsys):
    place = {"crs": "EPSG:2227", "corner": (6e6, 2e6)}
    before = saved(tmp_path / "a", raster(tmp_path / "a.tif", Z / US_FOOT, **place))
    after = saved(tmp_path / "b", raster(tmp_path / "b.tif", Z + 2, units=["m"], **place))
    found = measured(capsys, after, "--against", before)
    assert found["net_volume"]["value"] == pytest.approx(2 * Z.size * US_FOOT**2, rel=1e-4)
    assert (found["unit"], found["ground_unit"]) == ("m", "US ft")


def test_depths_become_heights(tmp_path):
    west = raster(tmp_path / "a.tif", np.where(IS_WEST, Z, np.nan), crs=f"{UTM}+5715")
    east = table(tmp_path / "b.csv", "x,y,Depth (m)", X[~IS_WEST], Y[~IS_WEST], Z[~IS_WEST])
    with pytest.warns(SurfrecWarning, match="negated. `positive='up'`"):
        surface = fused(west, east, crs=UTM)
    assert_is_ground(surface, sign=-1)
    assert CRS(surface.grid.crs).axis_info[2].direction == "up"
    assert_is_ground(fused(west, east, crs=UTM, positive="up"))

    depths = Heights(Z, Grid(Z.shape, origin=GRID.origin, crs=f"{UTM}+5715"), 1e-4)
    assert_is_ground(surfrec.reconstruct(depths, grid=GRID, prior=PRIOR), sign=-1)


def test_a_datum_that_proj_knows_is_converted_everywhere(tmp_path, capsys):
    """Heights above the Caspian Sea are 28 m more than those above the Baltic."""
    place = {"corner": (50, 42), "cell": 1e-4}
    baltic = raster(tmp_path / "baltic.tif", Z, crs="EPSG:4326+5705", **place)
    caspian = raster(tmp_path / "caspian.tif", Z + 28, crs="EPSG:4326+5611", **place)
    assert_allclose(fused(baltic, caspian).mean, Z, atol=1e-3)
    first, second = saved(tmp_path / "a", baltic), saved(tmp_path / "b", caspian)
    assert measure.compare(*io.read_reference(caspian, first)).rmse < 1e-3
    assert abs(measured(capsys, second, "--against", first)["net_volume"]["value"]) < 1e-3 * 100 * Z.size
    reconstruct_to(first, "fuse", caspian, "--noise", 1e-4, "--update", first)
    assert_allclose(read_tif(first / "height.tif"), Z, atol=1e-3)


@pytest.mark.parametrize("join", ["fuse", "update", "track", "measure", "compare"])
def test_datums_that_cannot_be_converted_are_named(tmp_path, capsys, join):
    local = 'VERT_CS["Quay height",VERT_DATUM["Quay",2005],UNIT["metre",1],AXIS["Up",UP]]'
    first = raster(tmp_path / "a.tif", Z, crs=f"{UTM}+5783")
    second = raster(tmp_path / "b.tif", Z + 1, crs=f'COMPD_CS["site",{CRS(UTM).to_wkt("WKT1_GDAL")},{local}]')
    earlier, out = saved(tmp_path / "a", first), ("--noise", 0.5, "-o", tmp_path / "r", "--no-pictures")
    words = {
        "fuse": ("fuse", first, second, *out),
        "update": ("fuse", second, "--update", earlier, *out),
        "track": ("track", first, second, "--times", "0,1", *out),
        "measure": ("measure", earlier, "--against", saved(tmp_path / "b", second)),
        "compare": ("compare", earlier, second),
    }
    run(*words[join])
    assert "its vertical datum is" in capsys.readouterr().err


def test_points_on_another_datum_of_the_same_ellipsoid_are_moved(tmp_path):
    x, y = Transformer.from_crs(7855, 28355, always_xy=True).transform(*POINTS.T[:2])
    assert np.hypot(x - POINTS[:, 0], y - POINTS[:, 1]).min() > 1
    grid = Grid(Z.shape, origin=GRID.origin, crs="EPSG:7855")
    assert_allclose(
        fused(table(tmp_path / "a.csv", "x,y,z", x, y, POINTS[:, 2]), crs="EPSG:28355", grid=grid).mean, Z, atol=2e-3
    )


def test_a_region_is_in_wgs84_whatever_the_grid_is(tmp_path):
    grid = Grid((20, 20), 2e-4, origin=(2, 41.004), crs="EPSG:4230")
    corners = 2 + 2e-4 * np.array([5, 15, 15, 5]), 41 + 2e-4 * np.array([5, 5, 15, 15])
    ring = np.transpose(Transformer.from_crs(4230, 4326, always_xy=True).transform(*corners)).tolist()
    (path := tmp_path / "a.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    assert np.array_equal(io.read_region(path, grid), np.pad(np.ones((10, 10), bool), 5))
    with pytest.warns(SurfrecWarning, match="30% of its area lies beyond"):
        io.read_region(path, grid.window(0, 0, 20, 12))


@pytest.mark.parametrize(
    "grid",
    [
        Grid((30, 40), 1e4, origin=(0, 9e6), crs="EPSG:3857"),
        Grid((30, 40), 1, origin=(170, 80), crs="EPSG:4326"),
        Grid((30, 40), 1e4, origin=(-2e5, 1.5e5), crs="EPSG:3031"),
    ],
    ids=["Web Mercator", "degrees", "around the pole"],
)
def test_a_volume_has_the_true_area(grid):
    west, south, east, north = grid.bounds
    along = np.linspace(0, 4, 4001)
    x, y = (
        np.interp(along, range(5), each)
        for each in ([west, east, east, west, west], [south, south, north, north, south])
    )
    area = Geod(ellps="WGS84").polygon_area_perimeter(
        *Transformer.from_crs(grid.crs, 4326, always_xy=True).transform(x, y)
    )[0]
    slab = surfrec.reconstruct(Heights(np.ones(grid.shape), grid, 1e-6), prior=PRIOR)
    assert measure.volume(slab).mean == pytest.approx(abs(area), rel=1e-3)


def test_a_profile_and_a_tracked_volume_in_web_mercator(tmp_path, capsys):
    paths = [raster(tmp_path / f"{rise}.tif", Z + rise, **MERCATOR) for rise in (0, 1)]
    profile = measured(capsys, saved(tmp_path / "a", paths[0]), "--profile", "1,8399750,31,8399750")["profile"]
    assert profile[-1]["distance"] == pytest.approx(15, rel=0.005)
    reconstruct_to(tmp_path / "t", "track", *paths, "--times", "0,1", "--noise", 0.001)
    net = json.loads((tmp_path / "t" / "summary.json").read_text())["epochs"][1]["net"]
    assert net["value"] == pytest.approx(Z.size / 4, rel=0.005)


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize(
    ("name", "place", "sides"),
    [
        ("a.glb", {"crs": "EPSG:2227", "corner": (6e6, 2e6)}, US_FOOT * np.array([31, 23, np.ptp(Z)])),
        ("a.ply", {"crs": "EPSG:2227", "corner": (6e6, 2e6), "units": ["m"]}, (31, 23, np.ptp(Z) / US_FOOT)),
        ("a.stl", MERCATOR, (15.5, 11.5, np.ptp(Z))),
        *(
            (f"a.{kind}", {"crs": "EPSG:4326", "corner": (9, 45), "cell": 1e-4}, (31 * 7.885, 23 * 11.113, np.ptp(Z)))
            for kind in ("stl", "glb", "obj", "ply")
        ),
    ],
)
def test_a_mesh_has_the_true_shape(tmp_path, name, place, sides):
    fused(raster(tmp_path / "a.tif", Z, **place)).export(tmp_path / name)
    assert_allclose(sorted(trimesh.load(tmp_path / name).extents), sorted(sides), rtol=0.005)


@pytest.mark.parametrize("name", ["a.las", "a.csv", "a.tif"])
def test_an_export_is_read_back_in_its_frame(tmp_path, name):
    fused(raster(tmp_path / "feet.tif", Z / FOOT, units=["ft"])).export(tmp_path / name)
    assert_is_ground(fused(tmp_path / name, unit="m", grid=GRID))
    if name == "a.las":
        points = laspy.read(tmp_path / name)
        assert points.header.parse_crs().sub_crs_list[0].to_epsg() == 25832
        assert points.header.number_of_points_by_return[0] == np.sum(points.number_of_returns == 1) == Z.size


def test_a_scan_in_metres_joins_a_table_in_millimetres_and_microns(tmp_path):
    x, y = (X - WEST) / 100, (Y - SOUTH) / 100
    write_x3p(tmp_path / "a.x3p", np.where(IS_WEST, Z * 1e-6, np.nan), (1e-5, 1e-5), (5e-6, 5e-6))
    rest = table(tmp_path / "b.csv", "X (mm),Y (mm),Z (µm)", x[~IS_WEST], y[~IS_WEST], Z[~IS_WEST])
    assert_allclose(
        surfrec.reconstruct(io.read_heights([tmp_path / "a.x3p", rest], noise=1e-12)).mean, Z * 1e-6, atol=1e-9
    )
    fused(rest, cell=0.01).export(tmp_path / "b.x3p")
    assert X3p(tmp_path / "b.x3p").grid.cell == pytest.approx((1e-5, 1e-5))


def test_points_across_the_antimeridian_make_a_small_grid():
    x, y = np.meshgrid(179.9 + np.arange(20) / 100, np.arange(20) / 100)
    surface = surfrec.reconstruct(Points((x + 180) % 360 - 180, y, x, 1e-4, crs="EPSG:4326"))
    assert surface.grid.bounds[2] - surface.grid.bounds[0] < 0.3
    assert surface.at(x[5, 15], y[5, 15]).mean == pytest.approx(x[5, 15], abs=0.01)


@pytest.mark.parametrize(
    ("x", "y", "crs", "cause"),
    [
        (47.6, -122.3, "EPSG:4326", "is no latitude.*`columns`"),
        (WEST, SOUTH, "EPSG:4326", "its CRS is in degrees"),
        (9.1, 48.2, UTM, "look like degrees"),
    ],
)
def test_positions_that_their_crs_rules_out_are_refused(tmp_path, x, y, crs, cause):
    with pytest.raises(InputError, match=cause):
        io.read_heights(
            table(tmp_path / "a.xyz", "", (POINTS - [WEST, SOUTH, 0]) * [1e-4, 1e-4, 1] + [x, y, 0]), crs=crs
        )


def test_degrees_without_a_crs_are_queried(tmp_path):
    with pytest.warns(SurfrecWarning, match="look like longitude and latitude"):
        io.read_heights(table(tmp_path / "a.csv", "x,y,z", (POINTS - [WEST, SOUTH, 0]) * [1e-4, 1e-4, 1] + [9, 48, 0]))


def test_shading_keeps_its_slopes_on_a_grid_in_feet():
    grid, suns = Grid((32, 32), origin=GRID.origin, crs=UTM, unit="m"), [(45, 35), (165, 35), (285, 35)]
    hills = PRIOR.sample(grid, seed=0)
    coarse = Heights(hills.reshape(8, 4, 8, 4).mean(axis=(1, 3)), grid.with_cell(4), noise=0.05)
    images = Shading([render.sunlit(hills, grid, sun) for sun in suns], suns, grid, known_scale=4)
    in_feet = Grid(grid.shape, origin=grid.origin, crs=UTM, unit="ft")
    metres = surfrec.reconstruct(coarse, images, grid=grid, prior=PRIOR).mean
    feet = surfrec.reconstruct(coarse, images, grid=in_feet, prior=surfrec.priors.Matern(3 / FOOT, 20, 1.5)).mean
    assert_allclose(feet * FOOT, metres, atol=1e-3)


def test_cells_that_a_result_leaves_blank_do_not_count(tmp_path, capsys):
    reconstruct_to(
        tmp_path / "r", "fuse", raster(tmp_path / "a.tif", np.where(IS_WEST, Z, np.nan)), "--interior", "--noise", 0.001
    )
    assert measured(capsys, tmp_path / "r", "--above", 0)["net_volume"]["value"] == pytest.approx(
        Z[IS_WEST].sum(), rel=1e-4
    )
    elsewhere = saved(tmp_path / "s", raster(tmp_path / "b.tif", Z, crs="EPSG:25833"))
    assert status_of("measure", tmp_path / "r", "--against", elsewhere) == 2
