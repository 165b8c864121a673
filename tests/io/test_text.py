import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyproj import CRS

from surfrec import Grid, InputError, SurfrecWarning
from surfrec.io.calibration.intrinsics import read_intrinsics
from surfrec.io.calibration.rig_files import fitted_to, read_calibration
from surfrec.io.images.light_files import read_lights
from surfrec.io.maps.format_detection import Choices, open_heights
from surfrec.io.maps.polygons import read_region
from surfrec.io.maps.surveys import date_text, parse_times, time_in_name
from surfrec.io.poses.colmap import read_model
from surfrec.io.poses.pose_files import read_poses

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
ENDS = st.sampled_from(["\n", "\r\n", "\r"])
DIALECTS = st.sampled_from(
    [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("  ", "."), (" ", ",")]
)
NAMES = st.sampled_from([("x", "y", "z"), ("Easting", "Northing", "Höhe"), ("X_m", "Y_m", "Elev")])
VALUES = np.random.default_rng(0).uniform(-999, 99999, (12, 3)).round(3)


@given(
    ENCODINGS,
    ENDS,
    DIALECTS,
    NAMES,
    st.permutations(range(5)),
    st.sampled_from(["", "Relevé 2024, site 3", "# a note"]),
    st.sampled_from([bytes, gzip.compress, lzma.compress]),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, encoding, end, dialect, names, order, title, pack):
    rows = [[*names, "id", "code"]] + [
        [*(f"{v:.3f}".replace(".", dialect[1]) for v in row), str(k), "GND"] for k, row in enumerate(VALUES)
    ]
    lines = [title, "", *(dialect[0].join(row[k] for k in order) for row in rows), ""]
    lines[6:6] = ["", "# half way"]
    (tmp_path / "a.csv").write_bytes(pack(end.join(lines).encode(encoding)))
    cloud = open_heights(tmp_path / "a.csv")
    assert_allclose(np.transpose([cloud.x, cloud.y, cloud.z]), VALUES)


@given(ENCODINGS, ENDS, DIALECTS, st.booleans(), st.sampled_from(["", "C:\\My Scans\\", "/home/a b/"]))
def test_a_light_file_reads_the_same_however_it_was_saved(tmp_path, encoding, end, dialect, counted, folder):
    lights = (VALUES[:4] / 1e5).round(4) * [1, -1, 1]
    rows = [
        dialect[0].join(
            [f"{folder}é {k}.jpg", *(f"{v:.4f}".replace(".", dialect[k % 2] if k % 2 else ".") for v in row)]
        )
        for k, row in enumerate(lights)
    ]
    (tmp_path / "a.lp").write_bytes(end.join(["4"] * counted + rows).encode(encoding))
    names, found, _ = read_lights(tmp_path / "a.lp")
    assert names == [f"{folder}é {k}.jpg" for k in range(4)]
    assert_allclose(found, lights)


READERS = {
    "points.csv": (open_heights, "x,y,z\n1,2,3\n4,5,6.5\n7,8,9\n"),
    "lights.lp": (read_lights, "3\na.jpg 0 0 1\nb.jpg 1 0 1\nc.jpg 0 1 1\n"),
    "K.txt": (read_intrinsics, "500 0 320\n0 500 240\n0 0 1\n"),
    "calib.txt": (
        lambda path: fitted_to((50, 70), read_calibration(path, in_colour=False), path, None),
        "cam0=[9 0 3; 0 9 2; 0 0 1]\nbaseline=2\nwidth=70\n",
    ),
    "images.txt": (lambda path: read_model(path.parent), "1 1 0 0 0 0 0 0 1 a.jpg\n\n"),
    "poses.csv": (
        lambda path: read_poses(path, read_intrinsics(path.with_name("lens.txt"))),
        "file,x,y,z,omega,phi,kappa\na,1,2,3,4,5,6\n",
    ),
    "a.json": (
        lambda path: read_poses(path, None),
        '[{"cameras":{"c":{"focal":1,"width":4,"height":3}},"shots":{"a":{"camera":"c","rotation":[0,0,1],"translation":[0,0,1]}}}]',
    ),
    "a.geojson": (
        lambda path: read_region(path, Grid((9, 9))),
        '{"type":"Polygon","coordinates":[[[1,1],[8,1],[8,8],[1,1]]]}',
    ),
}


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize("name", READERS)
@given(st.data())
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, name, data):
    read, text = READERS[name]
    (tmp_path / "cameras.txt").write_text("1 PINHOLE 4 3 5 5 2 1.5\n")
    (tmp_path / "lens.txt").write_text(READERS["K.txt"][1])
    (tmp_path / name).write_text(text)
    assert read(tmp_path / name) is not None
    start = data.draw(st.integers(0, len(text)))
    (tmp_path / name).write_text(
        text[:start]
        + data.draw(st.text('0,.;-e"\n []{}x\0', max_size=4))
        + text[start + data.draw(st.integers(0, 30)) :]
    )
    try:
        read(tmp_path / name)
    except InputError as error:
        assert str(tmp_path) in str(error)  # noqa: PT017


def test_unclear_columns_and_bad_lines_are_named(tmp_path):
    (path := tmp_path / "a.csv").write_text("1,4100000.5,500000.5,3.5\n2,4100001.5,500001.5,3.6\n")
    with pytest.raises(InputError, match="`columns="):
        open_heights(path)
    assert open_heights(path, Choices(columns=["3", "2", "4"])).x[0] == 500000.5
    path.write_text("x,y,z\n1,2,3\n4,5,six\n7,8,9\n")
    with pytest.raises(InputError, match="line 3 has 'six'"):
        open_heights(path)
    path.write_text("lon,lat,z (ft),sigma\n1,2,,1\n4,5,6,0.5\n7,8,9,1\n")
    with pytest.warns(SurfrecWarning, match="1 of 3 rows"):
        cloud = open_heights(path)
    assert (CRS(cloud.crs).to_epsg(), cloud.unit, cloud.sigma[0]) == (4326, "ft", 0.5)


@given(st.dates().filter(lambda day: 1950 < day.year < 2099), st.sampled_from(["%Y-%m-%d", "%Y_%m_%d"]))
def test_a_date_in_a_name_is_found(tmp_path, day, form):
    assert date_text(time := time_in_name(tmp_path / f"site7_{day:{form}}_1m.tif")) == day.isoformat()
    assert parse_times(day.isoformat()) == ([time], True)


def test_an_ambiguous_date_is_refused_by_name(tmp_path):
    assert date_text(time_in_name(tmp_path / "25.03.2020.tif")) == "2020-03-25"
    with pytest.raises(InputError, match=r"04-03-2020.*2020-03-04 or 2020-04-03"):
        time_in_name(tmp_path / "04-03-2020.tif")
