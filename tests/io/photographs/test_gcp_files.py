"""Control files and GPS tags as they really come. Each reading must put a known block where it was."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation

from support.flights import CRS, MIDDLE, SHAPE, height_at, observations_of, save_tagged, true_block
from surfrec import InputError, SurfrecWarning
from surfrec.geometry.crs import utm_zone
from surfrec.geometry.map_frame import MapFrame
from surfrec.io.images.pixels import turned
from surfrec.io.photographs.exif import corrected_tags, tags_of
from surfrec.io.photographs.gcp_files import read_gcp_list
from surfrec.io.photographs.geolocation import Anchoring, adjusted_to_anchors, check_anchors
from surfrec.io.photographs.image_folders import (
    images_below,
    of_one_shoot,
    warn_of_other_folders,
    without_damaged,
)

BLOCK, BLANK = true_block(np.random.default_rng(0), noise=0.1), np.zeros(SHAPE, np.uint8)
INTO_MODEL = np.eye(4)
INTO_MODEL[:3] = np.column_stack([0.07 * Rotation.from_rotvec([1, 2, 0.5]).as_matrix(), [3, 4, 5]])
X, Y = (np.ravel(each) for each in np.meshgrid(MIDDLE[0] + [-16, 1, 15], MIDDLE[1] + [-12, 1, 11]))
POINTS = np.column_stack([X, Y, height_at(X, Y)])
MARKED = observations_of(BLOCK.cameras(), POINTS, np.random.default_rng(1), 0.1)
PIXEL = 0.2  # metres on the ground


def to_crs(crs, points, source=CRS):
    return np.column_stack(
        [*pyproj.Transformer.from_crs(source, crs, always_xy=True).transform(*points.T[:2]), points[:, 2]]
    )


def photographs(folder, change=lambda k, tags: None):
    """`change` edits each one's EXIF."""
    paths = [save_tagged(folder / f"{k}.jpg", BLANK, centre) for k, centre in enumerate(BLOCK.centres)]
    for k, path in enumerate(paths):
        with Image.open(path) as file:
            tags = file.getexif()
            for directory in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
                tags.get_ifd(directory)
        change(k, tags)
        Image.fromarray(BLANK).save(path, exif=tags)
    return paths


def without_gps(*numbers):
    return lambda _, tags: [tags.get_ifd(ExifTags.IFD.GPSInfo).pop(number) for number in numbers]


def gcp_list(folder, header=CRS, points=POINTS, pixels=MARKED.pixels):
    rows = zip(MARKED.views, MARKED.points, pixels, strict=True)
    lines = (" ".join(map(str, [*points[point], *pixel, f"{view}.jpg", f"P{point}"])) for view, point, pixel in rows)
    (path := folder / "gcp_list.txt").write_text("\n".join([header, *lines]))
    return path


def anchored(paths, gcps=None):
    anchoring = Anchoring(paths, corrected_tags(paths, [paths[0].parent]), True, gcps, None)
    check_anchors(anchoring, None)
    return adjusted_to_anchors(BLOCK.moved(INTO_MODEL), anchoring)


def assert_in_place(block, crs, within=PIXEL):
    assert np.median(np.linalg.norm(to_crs(CRS, block.points, crs) - BLOCK.points, axis=1)) < within


@pytest.mark.parametrize(
    ("header", "map_crs", "per_metre", "datum"),
    [
        ("+proj=utm +zone=32 +datum=WGS84 +units=us-ft", None, 3937 / 1200, None),
        ("EPSG:32632+6360", CRS, 3937 / 1200, "North American Vertical Datum 1988"),
        ("EPSG:3857", None, 1, None),
        ("EPSG:4326+5773", "EPSG:4326", 1, "EGM96 geoid"),
    ],
)
def test_control_comes_out_in_true_metres_with_its_datum(tmp_path, header, map_crs, per_metre, datum):
    path = gcp_list(tmp_path, header, to_crs(map_crs or header, POINTS) * [1, 1, per_metre])
    gcps, crs = read_gcp_list(path, [tmp_path / f"{k}.jpg" for k in range(9)], None)
    assert_allclose(gcps.positions, POINTS[[int(name[1:]) for name in gcps.names]], atol=1e-4, rtol=0)
    assert (MapFrame.of_file(crs).datum, MapFrame.of_file(crs).unit) == (datum, "m")


@pytest.mark.parametrize(
    ("header", "points", "cause"),
    [
        ("EPSG:4326", to_crs("EPSG:4326", POINTS)[:, [1, 0, 2]], "x and y are swapped"),
        (CRS, POINTS[:, [1, 0, 2]], "x and y are swapped"),
        ("WGS84 UTM 32S", POINTS, "Start it with EPSG:32632"),
    ],
)
def test_control_that_lies_far_from_the_gps_is_refused_by_its_cause(tmp_path, header, points, cause):
    with pytest.raises(InputError, match=cause):
        anchored(photographs(tmp_path), gcp_list(tmp_path, header, points))


def test_mirrored_control_is_noticed_without_gps(tmp_path):
    with pytest.raises(InputError, match="mirror image"):
        anchored(photographs(tmp_path, without_gps(2, 4)), gcp_list(tmp_path, "local m", POINTS[:, [1, 0, 2]]))


def test_a_target_without_a_height_counts_across(tmp_path):
    points = POINTS.copy()
    points[4, 2] = np.nan
    block, crs, error = anchored(photographs(tmp_path), gcp_list(tmp_path, points=points))
    assert_in_place(block, crs)
    (record,) = [each for each in error.notes["control"] if each["name"] == "P4"]
    assert record["used"]
    assert np.abs(record["residual"]).max() < PIXEL
    assert len(record["residual"]) == 2


@pytest.mark.parametrize(("code", "scale"), [(6, 1), (3, 1), (8, 0.5), (1, 2), (1, 1.37)])
def test_marks_of_the_photographs_as_shown_or_at_another_size(tmp_path, code, scale):
    rows, columns = np.indices(SHAPE)
    numbers = turned(np.arange(rows.size).reshape(SHAPE), code)
    shown = np.array(np.unravel_index(np.argsort(numbers.ravel()), numbers.shape))[::-1].T  # of each stored pixel
    affine = np.linalg.lstsq(np.column_stack([columns.ravel(), rows.ravel(), np.ones(rows.size)]), shown)[0]
    pixels = (MARKED.pixels @ affine[:2] + affine[2] + 0.5) * scale - 0.5
    paths = photographs(tmp_path, lambda _, tags: tags.update({ExifTags.Base.Orientation: code}))
    with pytest.warns(SurfrecWarning, match="marks meet only"):
        assert_in_place(*anchored(paths, gcp_list(tmp_path, pixels=pixels))[:2])


@pytest.mark.parametrize("noise", [(1.0, 0.02), (0.02, 1.0)])
def test_control_that_is_worse_than_it_states_is_weighted_as_it_is(tmp_path, noise):
    points = np.random.default_rng(2).normal(POINTS, np.array(noise)[[0, 0, 1]])
    with pytest.warns(SurfrecWarning, match="much worse than their noise"):
        error = anchored(photographs(tmp_path), gcp_list(tmp_path, points=points))[2]
    across, _, up = np.median([each["sigma"] for each in error.notes["control"]], axis=0)
    poor, good = (across, up) if noise[0] == 1 else (up, across)
    assert 0.4 < poor < 2.5  # of six degrees of freedom or more, with the placing's own error
    assert good < 2 * PIXEL


@pytest.mark.parametrize(("reference", "sign"), [(b"\0", 1), (b"\1", -1), (b"\2", 1), (b"\3", -1)])
def test_an_altitude_below_sea_level(tmp_path, reference, sign):
    path = photographs(tmp_path, lambda _, tags: tags.get_ifd(ExifTags.IFD.GPSInfo).update({5: reference}))[0]
    assert tags_of(path).place[2] == pytest.approx(sign * BLOCK.centres[0, 2], abs=1e-3)


def test_an_altitude_that_only_the_xmp_has(tmp_path):
    path = photographs(tmp_path, without_gps(6))[0]
    packet, data = b'http://ns.adobe.com/xap/1.0/\0<x:xmpmeta drone-dji:AbsoluteAltitude="-12.50"', path.read_bytes()
    path.write_bytes(data[:2] + b"\xff\xe1" + (len(packet) + 2).to_bytes(2) + packet + data[2:])
    assert tags_of(path).place[2] == -12.5


def test_a_flight_without_altitudes_is_on_the_map_and_level(tmp_path):
    with pytest.warns(SurfrecWarning, match="lack altitudes"):
        block, crs, _ = anchored(photographs(tmp_path, without_gps(6)))
    lifted = block.points + np.array([0, 0, np.median(BLOCK.centres[:, 2])])
    assert_in_place(replace(block, points=lifted), crs, within=2.0)  # 3% of the focal length, from 50 m, and a tilt


def test_a_missing_hemisphere_is_found_from_the_photographs(tmp_path):
    paths = photographs(tmp_path, without_gps(3))
    tags = corrected_tags(paths, [])
    mirrored = [each._replace(place=(18 - each.place[0], *each.place[1:])) for each in tags]  # as if at 9° west
    for given, side, zone in ((tags, "east", 32632), (mirrored, "west", 32629)):
        with pytest.warns(SurfrecWarning, match=f"taken to be {side}"):
            crs = adjusted_to_anchors(BLOCK.moved(INTO_MODEL), Anchoring(paths, given, True, None, None))[1]
        assert pyproj.CRS(crs).to_epsg() == zone


def test_a_flight_across_the_antimeridian_has_one_of_its_zones():
    assert utm_zone([179.999, -179.999, 179.998, -179.9995], [-17] * 4) in ("EPSG:32760", "EPSG:32701")


@pytest.mark.parametrize("gap", [" ", "\t", ",", ", "])
def test_a_geo_txt_takes_the_place_of_the_tags(tmp_path, gap):
    paths = photographs(tmp_path, lambda _, tags: tags.get_ifd(ExifTags.IFD.GPSInfo).update({6: 80}))
    rows = (
        gap.join(map(str, [path.name, *centre, 0, 0, 0, 0.02, 0.04]))
        for path, centre in zip(paths, BLOCK.centres, strict=True)
    )
    (tmp_path / "geo.txt").write_text("\n".join(["WGS84 UTM 32N", *rows]))
    block, crs, error = anchored(paths)
    assert error.basis == "RTK"
    assert_allclose(to_crs(CRS, block.centres, crs), BLOCK.centres, atol=PIXEL, rtol=0)


def test_a_cropped_photograph_keeps_the_focal_length_of_its_original(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {41989: 27, 40962: 4000, 40963: 3000}
    Image.fromarray(BLANK[:, :240]).save(tmp_path / "a.jpg", exif=exif)
    with pytest.warns(SurfrecWarning, match="cropped"):
        (tags,) = corrected_tags([tmp_path / "a.jpg"], [])
    assert tags.focal == pytest.approx(27 * 400 / np.hypot(36, 24))


def test_a_cards_next_folder_counts_and_other_folders_and_damaged_files_are_named(tmp_path):
    image = np.random.default_rng(0).integers(0, 255, SHAPE, np.uint8)
    names = ["a.jpg", "b.jpg", "cut.jpg", "101MEDIA/a.jpg", "rejected/a.jpg", "result/texture.jpg"]
    paths = [save_tagged(tmp_path / name, image, MIDDLE) for name in names]
    (tmp_path / "result" / "summary.json").write_text("{}")
    paths[1].write_bytes(paths[1].read_bytes() + b"a maker's trailer")
    paths[2].write_bytes(paths[2].read_bytes()[:9000])
    found = images_below(tmp_path)
    used = of_one_shoot(found, tmp_path)
    assert (found, used) == (paths[:5], paths[:4])
    with pytest.warns(SurfrecWarning, match="left out: rejected"):
        warn_of_other_folders(found, used, tmp_path)
    with pytest.warns(SurfrecWarning, match="cut.jpg.*left out"):
        assert without_damaged(used) == [paths[0], paths[1], paths[3]]
