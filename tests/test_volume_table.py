"""Many regions at once, over a level, another survey, or the ground around their toes."""

import csv
import json
import zipfile

import numpy as np
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

import surfrec
from support.helpers import assert_honest, reconstruct_to, run, status_of
from support.map_files import SOUTH, UTM, WEST, raster
from surfrec import Grid, InputError, SourceError, SurfrecWarning, cameras, io, measure, priors

YARD = Grid((150, 150), 0.3, origin=(WEST, SOUTH + 45), crs=UTM, unit="m")
X, Y = (each - corner for each, corner in zip(YARD.centres(), (WEST, SOUTH), strict=True))
CENTRES, RADIUS, NOISE = {f"heap {k}": (7.5 + 15 * (k % 3), 7.5 + 15 * (k // 3)) for k in range(9)}, 4.0, 0.02
DISTANCES = {name: np.hypot(X - x, Y - y) for name, (x, y) in CENTRES.items()}
REGIONS = {name: distance < RADIUS + 0.3 for name, distance in DISTANCES.items()}
HEAPS, CONE = sum(0.6 * (RADIUS - each).clip(0) for each in DISTANCES.values()), np.pi / 3 * 0.6 * RADIUS**3
TWO = {name: REGIONS[name] for name in ("heap 0", "heap 4")}


def heights(seed=0, relief=0.3):
    rng = np.random.default_rng(seed)
    return rng.normal(100 + 0.08 * X + priors.Matern(relief, 20, 1).sample(YARD, seed=rng) + HEAPS, NOISE)


def yard(values, **options):
    return surfrec.reconstruct(cameras.Heights(values, YARD, NOISE, **options))


def outline(name):
    return shapely.Point(np.add(CENTRES[name], (WEST, SOUTH))).buffer(RADIUS + 0.3)


def save_geojson(path, shapes):
    features = [{"properties": {"name": name}, "geometry": shapely.geometry.mapping(each)} for name, each in shapes]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture(scope="module")
def surface():
    return yard(heights())


@pytest.fixture(scope="module")
def result(surface, tmp_path_factory):
    surface.save(folder := tmp_path_factory.mktemp("yard") / "r")
    return folder


@pytest.mark.parametrize("relief", [0.02, 0.4])
@pytest.mark.slow
def test_the_interval_allows_for_the_hidden_ground(relief):
    tables = [measure.volumes(yard(heights(seed, relief)), REGIONS, "toe") for seed in range(5)]
    value, sigma = np.transpose([each.net for table in tables for each in table.regions.values()])
    assert_honest(value - CONE, sigma, len(value))


def test_a_toe_gives_a_cones_volume_on_a_slope_and_the_total_is_the_sum(surface):
    table = measure.volumes(surface, TWO, "toe")
    for each in table.regions.values():
        assert abs(each.net.mean - CONE) < 3 * each.net.sigma < 0.2 * CONE
        assert each.above.mean - each.below.mean == pytest.approx(each.net.mean)
    value, sigma = np.transpose([each.net for each in table.regions.values()])
    assert table.total.net == pytest.approx((value.sum(), np.hypot(*sigma)), rel=0.01)


def test_an_offset_and_a_tilt_of_the_survey_cancel_against_the_toe(surface):
    loose = yard(heights(), error=SourceError(offset=4, tilt=0.05))
    plain, erring = (measure.volumes(each, TWO, "toe").total for each in (surface, loose))
    assert erring.net == pytest.approx(plain.net, rel=0.02)
    assert erring.below.mean < 0.02 * CONE


def test_a_lorry_beside_the_heap_does_not_raise_its_base(surface):
    lorry = 3.0 * ((np.abs(X - 22.5) < 3) & (np.abs(Y - 29.2) < 1.2))
    clear, beside = (
        measure.volumes(each, TWO, "toe").regions["heap 4"].net for each in (surface, yard(heights() + lorry))
    )
    assert abs(beside.mean - clear.mean) < beside.sigma < 1.5 * clear.sigma


def test_each_region_gets_what_it_would_alone_and_the_total_shares_their_offset():
    before, after = yard(heights(0) - HEAPS), yard(heights(0), error=SourceError(offset=1))
    table = measure.volumes(after, TWO, before)
    for name, inside in TWO.items():
        assert table.regions[name].net == pytest.approx(measure.volume(after, before, inside))
        assert table.regions[name].above == pytest.approx(measure.cut_and_fill(after, before, inside)[0], rel=1e-5)
    assert table.total.net.sigma == pytest.approx(table.total.area, rel=1e-3)


def test_tiles_give_the_volumes_of_the_whole(surface, tmp_path):
    tiled = reconstruct_to(
        tmp_path / "r", "fuse", raster(tmp_path / "a.tif", heights(), cell=0.3), "--tile", 76, "--noise", NOISE
    )
    whole, in_tiles = (measure.volumes(each, TWO, "toe").total.net for each in (surface, surfrec.load(tiled)))
    assert abs(in_tiles.mean - whole.mean) < whole.sigma / 3
    assert in_tiles.sigma == pytest.approx(whole.sigma, rel=0.2)


def test_a_heap_without_ground_around_it_is_named_and_the_other_is_measured():
    gappy = yard(np.where((DISTANCES["heap 4"] > RADIUS) & (DISTANCES["heap 4"] < 10), np.nan, heights()))
    with pytest.warns(SurfrecWarning, match="heap 4: only 0% of its outline has measured ground"):
        table = measure.volumes(gappy, TWO, "toe")
    assert np.isnan(table.regions["heap 4"].net.mean)
    assert table.total == table.regions["heap 0"]
    with pytest.raises(InputError, match="has measured ground"):
        measure.volumes(gappy, {"all": YARD.inside}, "toe")


def test_bad_outlines_get_a_message_and_the_others_their_answer(result, tmp_path, capsys):
    bow_tie = shapely.Polygon(np.array([(20, 20), (26, 26), (26, 20), (20, 26)]) + np.array([WEST, SOUTH]))
    far, over_edge = (shapely.affinity.translate(outline("heap 2"), east) for east in (500, 7.5))
    shapes = [
        ("=sand", outline("heap 0")),
        ("bow tie", bow_tie),
        ("far", far),
        ("edge", over_edge),
        ("far", outline("heap 8")),
    ]
    words = ["--polygon", save_geojson(tmp_path / "a.geojson", shapes), "--base", "toe", "--csv", tmp_path / "a.csv"]
    run("measure", result, *words, "--json")
    printed = capsys.readouterr()
    regions = {each["name"]: each["net_volume"]["value"] for each in json.loads(printed.out)["regions"]}
    assert regions == {
        "=sand": pytest.approx(CONE, rel=0.2),
        "bow tie": None,
        "far": None,
        "edge": pytest.approx(0, abs=0.2 * CONE),
        "far (5)": pytest.approx(CONE, rel=0.2),
    }
    assert all(
        words in printed.err
        for words in ("bow tie: its outline crosses itself", "far: its polygon holds no cell", "edge: 50% of its area")
    )
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        first, second, *_ = csv.DictReader(file)
    assert (first["name"], float(first["net_volume"])) == ("'=sand", pytest.approx(regions["=sand"]))
    assert float(first["volume_below_low"]) == 0 < float(first["volume_below_high"])
    assert (second["net_volume"], "crosses" in second["problem"]) == ("", True)
    run("measure", result, *words)
    assert "not measured" in capsys.readouterr().out.split("bow tie")[1].splitlines()[0]


@pytest.mark.parametrize(
    "words", [["--base", "toe"], ["--base", "floor"], ["--base", "toe", "--above", 0], ["--above", 0, "--csv", "a.csv"]]
)
def test_a_base_that_makes_no_sense_is_refused(result, words):
    assert status_of("measure", result, *words) == 2


@pytest.mark.parametrize("suffix", ["shp", "zip", "gpkg", "kml", "dxf"])
def test_every_format_gives_the_regions_of_geojson(tmp_path, suffix):
    names, shapes = np.array(list(TWO), object), np.array([outline(name) for name in TWO])
    wanted = io.read_regions(save_geojson(tmp_path / "a.geojson", zip(names, shapes, strict=True)), YARD)
    path = tmp_path / f"b.{'shp' if suffix == 'zip' else suffix}"
    if suffix == "dxf":
        with pytest.warns(UserWarning, match="crs"):
            pyogrio.raw.write(
                str(path), shapely.to_wkb(shapely.boundary(shapes)), [names], ["Layer"], geometry_type="LineString"
            )
    else:
        to_degrees = Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform
        in_degrees = shapely.to_wkb(shapely.transform(shapes, to_degrees, interleaved=False))
        pyogrio.raw.write(
            str(path),
            in_degrees,
            [names],
            ["Name"],
            geometry_type="Polygon",
            crs="EPSG:4326",
            driver="KML" if suffix == "kml" else None,
        )
    if suffix == "zip":
        with zipfile.ZipFile(path := tmp_path / "c.zip", "w") as archive:
            for part in tmp_path.glob("b.*"):
                archive.write(part, part.name)
    found = io.read_regions(path, YARD)
    assert list(found) == list(TWO)
    assert_array_equal(list(found.values()), list(wanted.values()))
    assert_allclose(0.09 * found["heap 0"].sum(), np.pi * 4.3**2, rtol=0.02)


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "kml", "dxf"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    (path := tmp_path / f"heaps.{suffix}").write_text("not this format")
    with pytest.raises(InputError, match=rf"heaps\.{suffix}: it cannot be read as"):
        io.read_regions(path, YARD)


def test_a_field_names_the_regions_and_a_ring_may_touch_itself(tmp_path):
    touching = np.array([(1, 1), (4, 1), (4, 4), (7, 4), (7, 7), (4, 7), (4, 4), (1, 4)]).tolist()
    feature = {"properties": {"RGIId": "RGI-7", "size": 3}, "geometry": {"type": "Polygon", "coordinates": [touching]}}
    (path := tmp_path / "a.geojson").write_text(json.dumps(feature))
    assert io.read_regions(path, Grid((8, 8)))["RGI-7"].sum() == 18
    assert list(io.read_regions(path, Grid((8, 8)), name_field="Size")) == ["3"]
    with pytest.raises(InputError, match="no field 'colour'"):
        io.read_regions(path, Grid((8, 8)), name_field="colour")


def test_a_smooth_mean_with_a_correlated_error_does_not_inflate_the_interval():
    """On a known plane, the error under a heap and that around it can add up to twice its sigma times the area."""
    surface = yard(100 + HEAPS + 1e-3 * np.sin(X) * np.sin(Y), error=surfrec.Field(np.full(YARD.shape, 0.05), length=1))
    found = measure.volumes(surface, TWO, "toe").regions["heap 4"]
    assert abs(found.net.mean - CONE) < found.net.sigma < 2 * 0.05 * found.area
