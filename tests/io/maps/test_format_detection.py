"""Every kind of file of heights gives the same ground, whatever it is called, and gives an account of itself."""

import gzip
import json
import shutil
import struct
import tarfile
import zipfile

import laspy
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import trimesh
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from scipy.io import netcdf_file
from scipy.spatial.transform import Rotation

from support.helpers import reconstruct_to
from support.map_files import (
    FOOT,
    GRID,
    POINTS,
    SOUTH,
    US_FOOT,
    UTM,
    WEST,
    X,
    Y,
    Z,
    assert_is_ground,
    fused,
    las,
    raster,
    table,
)
from surfrec import Grid, InputError, SurfrecWarning, io
from surfrec.cli.inputs import Inputs
from surfrec.io.maps.format_detection import Choices, open_heights

pytestmark = pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
PATCH = np.hypot(X - WEST - 15, Y - SOUTH - 12) < 4
NEAR = POINTS - [WEST, SOUTH, 0]


def points_of(path, **choices):
    cloud = open_heights(path, Choices(**choices))
    return np.column_stack([cloud.x, cloud.y, cloud.z])


def values_of(path, **choices):
    return open_heights(path, Choices(**choices)).upright()[0]


def ply(path, layout):
    head = f"ply\nformat {layout} 1.0\ncomment a note\nelement vertex {len(POINTS)}\nproperty uchar red\n"
    head += (
        "".join(f"property double {axis}\n" for axis in "xyz")
        + "element face 0\nproperty list uchar int v\nend_header\n"
    )
    rows = np.rec.fromarrays([np.ones(len(POINTS), "u1"), *POINTS.T.astype(">f8")])
    text = "".join(f"1 {x} {y} {z}\n" for x, y, z in POINTS).encode()
    path.write_bytes(head.encode() + (text if layout == "ascii" else rows.tobytes()))


def pcd(path, layout):
    head = "# .PCD v0.7\nVERSION 0.7\nFIELDS x y z _\nSIZE 8 8 8 1\nTYPE F F F U\nCOUNT 1 1 1 4\n"
    head += f"WIDTH {len(POINTS)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {len(POINTS)}\nDATA {layout}\n"
    columns = POINTS.T.tobytes() + bytes(8)  # the rest of the padding is copies of those zeros, 8 at a time
    packed = b"".join(bytes([7]) + columns[k : k + 8] for k in range(0, len(columns), 8))
    packed += bytes([6 << 5, 0]) * (len(POINTS) // 2 - 1)
    bodies = {
        "ascii": "".join(f"{x} {y} {z} 0 0 0 0\n" for x, y, z in POINTS).encode(),
        "binary": np.rec.fromarrays([*POINTS.T, np.zeros(len(POINTS), "u4")]).tobytes(),
        "binary_compressed": struct.pack("<II", len(packed), 28 * len(POINTS)) + packed,
    }
    path.write_bytes(head.encode() + bodies[layout])


def ptx(path):
    turn = Rotation.from_euler("z", 30, degrees=True).as_matrix()
    transform = np.vstack([np.column_stack([turn.T, [0, 0, 0]]), [WEST, SOUTH, 0, 1]])
    rows = [
        [1],
        [len(POINTS) + 2],
        [0, 0, 0],
        *np.eye(3),
        *transform,
        *np.c_[NEAR @ turn, NEAR[:, 0]],
        *[[0, 0, 0, 0.5]] * 2,
    ]
    path.write_text("\n".join(" ".join(map(str, row)) for row in rows))


CLOUDS = {
    "scattered.asc": lambda path: table(path, "", POINTS, gap=" "),
    "a.pts": lambda path: table(path, str(len(POINTS)), POINTS, np.ones((len(POINTS), 4)), gap=" "),
    "a.xyzrgb": lambda path: table(path, "", POINTS, NEAR / 100, gap=" "),
    "las.dat": lambda path: las(path, POINTS),
    "a.npy": lambda path: np.save(path, POINTS),
    "a.obj": lambda path: path.write_text("".join(f"v {x} {y} {z}\nvn 0 0 1\n" for x, y, z in POINTS) + "f 1 2 3\n"),
    "a.ptx": ptx,
    "text.ply": lambda path: ply(path, "ascii"),
    "ply.bin": lambda path: ply(path, "binary_big_endian"),
    **{f"{kind}.pcd": lambda path, kind=kind: pcd(path, kind) for kind in ("ascii", "binary", "binary_compressed")},
}


@pytest.mark.parametrize("name", CLOUDS)
def test_points_in_any_format(tmp_path, name):
    CLOUDS[name](tmp_path / name)
    assert_allclose(points_of(tmp_path / name), POINTS, atol=1e-4, rtol=0)
    if name != "a.npy":
        (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
        assert_allclose(points_of(tmp_path / "packed"), POINTS, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "name", ["text.ply", "ply.bin", "ascii.pcd", "binary.pcd", "binary_compressed.pcd", "las.dat", "a.ptx"]
)
def test_points_that_are_cut_off_are_refused(tmp_path, name):
    CLOUDS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match=f"{name}.* again"):
        open_heights(path)


def test_a_ply_of_another_library(tmp_path):
    trimesh.PointCloud(NEAR, colors=[9, 9, 9, 255]).export(tmp_path / "a.ply")
    assert_allclose(points_of(tmp_path / "a.ply"), NEAR, atol=1e-5)


def packed(path, open_archive, add):
    sheet = raster(path.with_name("sheet.bil"), Z, driver="EHdr")
    with open_archive(path, "w") as archive:
        for part in list(path.parent.glob("sheet.*")):
            getattr(archive, add)(part, f"data/{part.name}")
            part.unlink()
    assert not sheet.exists()


def in_folder(path):
    path.mkdir()
    raster(path / "dem.tif", Z)
    raster(path / "hillshade.tif", 0 * Z)


RASTERS = {
    "grid.txt": lambda path: raster(path, Z, driver="AAIGrid"),
    "tiff.csv": lambda path: raster(path, Z),
    "a.zip": lambda path: packed(path, zipfile.ZipFile, "write"),
    "a.tar": lambda path: packed(path, tarfile.open, "add"),
    "a.tif.gz": lambda path: path.write_bytes(gzip.compress(raster(path, Z).read_bytes())),
    "folder": in_folder,
    "a.zarr": lambda path: rasterio.shutil.copy(raster(path.with_name("a.tif"), Z), path, driver="Zarr"),
    "statistics.tif": lambda path: raster(path, Z - 1, Z + 1, Z, descriptions=["min", "max", "mean"]),
    "axes.csv": lambda path: table(path, "," + ",".join(map(str, X[0])), Y[::-1, 0], Z[::-1]),
}


@pytest.mark.parametrize("name", RASTERS)
def test_a_raster_in_any_wrapping(tmp_path, name):
    RASTERS[name](tmp_path / name)
    assert_is_ground(fused(tmp_path / name, crs=UTM))
    assert io.read_grid(tmp_path / name).matches(GRID)
    reconstruct_to(tmp_path / "r", "fuse", tmp_path / name, "--noise", 0.1)


@pytest.mark.parametrize(
    ("header", "gap", "columns"), [("", "\t", 32), ("# Channel: Height\n# forward", " ", 32), ("", ";", 6)]
)
def test_a_matrix_in_text(tmp_path, header, gap, columns):
    values = Z[:, :columns] + (Y - SOUTH)[:, :columns]
    assert_allclose(values_of(table(tmp_path / "a.txt", header, values, gap=gap)), values)


@pytest.mark.parametrize("columns", [8, 12, 40])
def test_mere_noise_is_a_matrix_and_many_attributes_are_not(tmp_path, columns):
    noise = np.random.default_rng(0).normal(5, 1, (len(NEAR), columns))
    assert_allclose(values_of(table(tmp_path / "a.txt", "", noise)), noise)
    attributes = noise[:, : min(columns, 20) - 3] * 10.0 ** (np.arange(min(columns, 20) - 3) % 4)
    assert_allclose(points_of(table(tmp_path / "b.txt", "", NEAR, attributes)), NEAR)


def test_a_matrix_with_its_size_in_comments(tmp_path):
    header = "# Width: 64 µm\n# Height: 48 µm\n# Value units: nm"
    grid = open_heights(table(tmp_path / "a.txt", header, Z, gap="\t")).grid
    assert (grid.cell, grid.unit, CRS(grid.crs).axis_info[0].unit_conversion_factor) == ((2, 2), "nm", 1e-6)


def test_choices_that_fit_equally_are_refused_with_the_option(tmp_path):
    bands = raster(tmp_path / "a.tif", Z - 1, Z, descriptions=["min", "max"])
    with pytest.raises(InputError, match=r"min, max.*`band`"):
        open_heights(bands)
    assert_allclose([values_of(bands, band=name) for name in ("MAX", "2")], [Z, Z], atol=1e-5)
    heights = table(tmp_path / "a.csv", "x,y,Ellipsoidal height,Orthometric height", POINTS, POINTS[:, 2] - 47)
    with pytest.raises(InputError, match="`columns="):
        open_heights(heights)
    with pytest.warns(SurfrecWarning, match="2 unnamed bands"):
        open_heights(raster(tmp_path / "b.tif", Z, Z))


@pytest.mark.parametrize("hidden_by", ["mask", "mask file", "alpha", "mask and nodata"])
def test_every_way_to_hide_cells_is_heeded(tmp_path, hidden_by):
    path, values = tmp_path / "a.tif", Z + 5 * PATCH
    if hidden_by == "alpha":
        raster(path, values, 255 * ~PATCH, colorinterp=[ColorInterp.gray, ColorInterp.alpha])
    else:
        is_marked = PATCH & (X < WEST + 15) & (hidden_by == "mask and nodata")
        raster(path, np.where(is_marked, 7, values), nodata=7 if is_marked.any() else np.nan)
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=hidden_by != "mask file"), rasterio.open(path, "r+") as file:
            file.write_mask(~PATCH | is_marked)
    assert_allclose(values_of(path), np.where(PATCH, np.nan, Z), atol=1e-5)


def test_control_points_place_a_raster_unless_they_bend_it(tmp_path):
    def placed(miss):
        corners = [
            GroundControlPoint(row, col, WEST + col + miss * row * col, SOUTH + 24 - row)
            for row in (0, 24)
            for col in (0, 32)
        ]
        with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 32, 24, 1, UTM, dtype="float64", gcps=corners) as file:
            file.write(Z, 1)
        return tmp_path / "a.tif"

    assert_is_ground(fused(placed(0)))
    with pytest.raises(InputError, match="control points"):
        fused(placed(0.01))


def test_stale_sidecars_are_named_on_reading_and_removed_on_writing(tmp_path):
    path = raster(tmp_path / "a.tif", Z)
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset><GeoTransform>9,1,0,9,0,-1</GeoTransform></PAMDataset>")
    raster(tmp_path / "a.tif.ovr", Z[::2, ::2] - 9)
    with pytest.warns(SurfrecWarning, match="aux.xml places it elsewhere"):
        surface = fused(path)
    surface.export(path)
    assert [each.name for each in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
def test_netcdf_tells_its_variable_its_crs_and_its_direction(tmp_path, order):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, count, start, unit in (("lat", 24, 45, "degrees_north"), ("lon", 32, 7, "degrees_east")):
            file.createDimension(name, count)
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = start + (np.arange(count) + 0.5) / 100, unit
        file.createVariable("soundings", "f", order)[:] = 1
        depth = file.createVariable("depth", "f", order)
        depth[:], depth.units, depth.positive = Z[::-1] if order[0] == "lat" else Z[::-1].T, "feet", "down"
    values, grid = open_heights(tmp_path / "a.nc").upright()
    inner = Grid((22, 30), 0.01, origin=(7.01, 45.23))
    assert_allclose(inner.nearest(grid, values), -Z[1:-1, 1:-1], atol=1e-4)
    assert (grid.unit, CRS(grid.crs).to_epsg()) == ("ft", 4326)


def x3p(path, data, kinds="IIA", rotation=None):
    """`data` is (layers, rows, columns, stored axes), in steps of 2, 3 and 1 from offsets of 10, 20 and 30."""
    axes = "".join(
        f"<C{axis}><AxisType>{kind}</AxisType><DataType>D</DataType><Increment>{step}</Increment>"
        f"<Offset>{10 * k}</Offset></C{axis}>"
        for k, (axis, kind, step) in enumerate(zip("XYZ", kinds, (2, 3, 1), strict=True), 1)
    )
    if rotation is not None:
        axes += (
            "<Rotation>"
            + "".join(f"<r{i + 1}{j + 1}>{r}</r{i + 1}{j + 1}>" for (i, j), r in np.ndenumerate(rotation))
            + "</Rotation>"
        )
    sizes = "".join(f"<Size{axis}>{size}</Size{axis}>" for axis, size in zip("ZYX", data.shape, strict=False))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("main.xml", f"<a><Axes>{axes}</Axes>{sizes}<PointDataLink>b</PointDataLink></a>")
        archive.writestr("b", data.tobytes())
    return path


def test_x3p_with_layers_a_rotation_or_listed_positions(tmp_path):
    layers = x3p(tmp_path / "layers.zip", np.array([Z, Z - 5]))
    with pytest.raises(InputError, match=r"2 layers.*`band`"):
        open_heights(layers)
    assert_allclose(values_of(layers, band="2"), Z[::-1] - 5 + 30)
    row, column = np.indices(Z.shape).reshape(2, -1)
    turned = x3p(tmp_path / "turned.x3p", Z[None], rotation=np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]))
    assert_allclose(points_of(turned), np.c_[10 - 3 * row, 20 + 2 * column, 30 + Z.ravel()])
    assert_allclose(
        points_of(x3p(tmp_path / "listed.x3p", NEAR.reshape(1, 24, 32, 3), "AAA")), NEAR * [2, 3, 1] + [10, 20, 30]
    )


def geo_keys(keys, doubles=()):
    entries = [(1, 1, 0, len(keys) + len(doubles)), *((key, 0, 1, code) for key, code in keys.items())]
    entries += [(key, 34736, 1, place) for place, key in enumerate(doubles)]
    records = {34735: np.array(entries, "<u2")} | ({34736: np.array(list(doubles.values()), "<f8")} if doubles else {})
    return [laspy.VLR("LASF_Projection", number, record_data=data.tobytes()) for number, data in records.items()]


def wkt_record(text, owner="LASF_Projection"):
    return [laspy.VLR(owner, 2112, record_data=text.encode() + b"\0")]


WKT, HEIGHT_IN_FEET = CRS(UTM).to_wkt("WKT1_GDAL"), CRS(6360).to_wkt("WKT1_GDAL")
OWN_PROJECTION = {1024: 1, 2048: 4258, 3072: 32767, 3074: 32767, 3075: 1, 3076: 9001}
LAS_FRAMES = {
    "unit key": (geo_keys({3072: 25832, 4099: 9002}), FOOT),
    "datum and unit keys": (geo_keys({1024: 1, 3072: 25832, 4096: 5703, 4099: 9003}), US_FOOT),
    "older datum code": (geo_keys({1024: 1, 3072: 25832, 4096: 5103}), 1),
    "own projection": (geo_keys(OWN_PROJECTION, {3080: 9, 3081: 0, 3082: 5e5, 3083: 0, 3092: 0.9996}), 1),
    "libLAS": (wkt_record(WKT, "liblas"), 1),
    "vertical inside": (wkt_record(f"{WKT[:-1]},{HEIGHT_IN_FEET}]"), US_FOOT),
    "unit by its size": (
        wkt_record(f'COMPD_CS["a",{WKT},VERT_CS["b",VERT_DATUM["c",2005],UNIT["Fuss",0.3048]]]'),
        FOOT,
    ),
    "Esri": (wkt_record(CRS(f"{UTM}+6360").to_wkt("WKT1_ESRI")), US_FOOT),
}


@pytest.mark.parametrize("name", LAS_FRAMES)
def test_las_tells_its_frame_in_many_ways(tmp_path, name):
    records, metres = LAS_FRAMES[name]
    camera = io.read_heights(las(tmp_path / "a.las", POINTS / [1, 1, metres], *records))
    assert GRID.same_crs(camera.crs)
    assert camera.crs is not None
    assert_is_ground(fused(tmp_path / "a.las", unit="m", grid=GRID))
    assert ("1988" in camera.crs) == (name in ("datum and unit keys", "older datum code", "vertical inside", "Esri"))


def test_geocentric_points_are_moved_to_their_map(tmp_path):
    in_space = np.transpose(Transformer.from_crs(CRS(32632).to_3d(), 4978).transform(*POINTS.T))
    assert_allclose(
        points_of(las(tmp_path / "a.las", in_space, *wkt_record(CRS(4978).to_wkt()))), POINTS, atol=1e-3, rtol=0
    )


def test_the_account_counts_what_is_left_out(tmp_path, capsys):
    number = np.arange(len(POINTS))
    path = las(
        tmp_path / "a.las", POINTS, *wkt_record(WKT), withheld=number < 5, classification=np.where(number < 12, 7, 1)
    )
    reconstruct_to(tmp_path / "r", "fuse", path, "--noise", 0.1)
    line = "Read a.las: LAS 1.4; 756 points, all classes; ETRS89 / UTM zone 32N, heights in m; "
    assert f"{line}left out 5 withheld, 7 classed as noise." in capsys.readouterr().err
    assert json.loads((tmp_path / "r" / "summary.json").read_text())["read"] == io.read_heights(path).accounts


@pytest.mark.parametrize("last", ["Total,1,2,3", ",SUMS", "Mean,1,2,3\nMax,4,5,6\n\nSurveyed in March"])
def test_rows_of_totals_are_left_out(tmp_path, last):
    path = table(tmp_path / "a.csv", "point,x,y,z", np.arange(len(NEAR)), NEAR)
    path.write_text(path.read_text() + last.replace("SUMS", ",".join(map(str, NEAR.sum(axis=0)))))
    assert_allclose(points_of(path), NEAR)
    assert sum(io.read_heights(path).accounts[0]["left_out"].values()) == len(list(filter(None, last.split("\n"))))


def test_missed_returns_are_left_out_but_a_true_origin_is_kept(tmp_path):
    assert_allclose(points_of(table(tmp_path / "a.xyz", "", np.vstack([NEAR, np.zeros((9, 3))]))), NEAR)
    from_corner = POINTS - POINTS[0]
    assert_allclose(points_of(table(tmp_path / "b.xyz", "", from_corner)), from_corner, atol=1e-9)


@pytest.mark.parametrize(
    ("header", "order", "sigma"),
    [
        ("x,y,z,sd_x,sd_y,sd_z", [0, 1, 2, 3, 3, 4], 0.5),
        ("Northing,Easting,Antenna height,Ellipsoidal height,HRMS,VRMS", [1, 0, 3, 2, 3, 4], 0.5),
        ("sigma_z (cm),X [m],Y [m],Z [m]", [4, 0, 1, 2], 0.005),
        ("X,Y,Z,sigma\nm,m,m,mm", [0, 1, 2, 4], 0.0005),
    ],
)
def test_a_header_says_which_column_is_which(tmp_path, header, order, sigma):
    path = table(tmp_path / "a.csv", header, np.c_[POINTS, np.tile([1.8, 0.5], (len(POINTS), 1))][:, order])
    assert_allclose(points_of(path), POINTS)
    assert_allclose(open_heights(path).sigma, sigma)


def test_a_digest_covers_all_of_a_file_and_its_parts(tmp_path):
    for rise in (0, 1):
        (tmp_path / f"{rise}").mkdir()
        rasterio.shutil.copy(
            raster(tmp_path / f"{rise}" / "tile.tif", Z + rise), tmp_path / f"{rise}" / "a.vrt", driver="VRT"
        )
    assert (tmp_path / "0" / "a.vrt").read_text() == (tmp_path / "1" / "a.vrt").read_text()
    shutil.copytree(tmp_path / "1", tmp_path / "2")
    for name in ("0", "1"):
        with (tmp_path / f"{name}.bin").open("wb") as file:  # sparse on disk
            file.truncate(2**27)
            file.seek(2**20 + 99)
            file.write(name.encode())
    paths = [*sorted(tmp_path.glob("*/a.vrt")), *sorted(tmp_path.glob("*.bin"))]
    assert Inputs([], None).admit(paths) == paths[:2] + paths[3:]
