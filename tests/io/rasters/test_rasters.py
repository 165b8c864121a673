import io
import struct
import zipfile
import zlib

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.transform import Affine

import surfrec
from support.helpers import read_tif, reconstruct_to, write_tif
from surfrec import Grid, InputError
from surfrec.cameras import Heights
from surfrec.io.files import files_in
from surfrec.io.images.pixels import IMAGE_SUFFIXES, page_count, read_image
from surfrec.io.maps.format_detection import open_raster
from surfrec.io.rasters.x3p import X3p, write_x3p
from surfrec.priors import Exponential

HEIGHTS = np.add.outer(np.arange(20.0), np.arange(30) / 4) + 100
HOLED = np.where(np.eye(20, 30) > 0, np.nan, HEIGHTS)
FIXED = ("--prior", "exponential:sigma=5,length=30", "--noise", 0.01)


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize(
    ("fill", "tag"), [(-9999, -9999), (-10000, None), (-3.4e38, None), (32767, None), (0, 0), (np.nan, None)]
)
def test_every_nodata_convention_gives_the_same_gaps(tmp_path, fill, tag):
    path = write_tif(tmp_path / "a.tif", np.nan_to_num(HOLED, nan=fill).astype("f4"), nodata=tag)
    assert_array_equal(open_raster(path)[0][:, :], HOLED)


def test_scaled_integers_on_a_south_up_grid(tmp_path):
    path = write_tif(tmp_path / "a.tif", (4 * (HEIGHTS - 100)).astype("i2")[::-1], transform=Affine(2, 0, 10, 0, 2, 50))
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [0.25], [100]
    values, grid = open_raster(path)
    assert_array_equal(values[2:9, 3:], HEIGHTS[2:9, 3:])
    assert grid.bounds == (10, 50, 70, 90)


def test_a_rotated_grid_lands_where_it_belongs(tmp_path):
    transform = Affine.rotation(30) @ Affine.scale(1, -1)
    x, y = transform @ (np.indices((20, 30))[::-1] + 0.5)
    result = surfrec.load(
        reconstruct_to(tmp_path / "r", "fuse", write_tif(tmp_path / "a.tif", x + 2 * y, transform=transform), *FIXED)
    )
    assert result.at(x[10, 15], y[10, 15]).mean == pytest.approx(x[10, 15] + 2 * y[10, 15], abs=0.15)


def test_feet_and_another_crs_are_converted_and_the_datum_is_kept(tmp_path):
    first = write_tif(
        tmp_path / "a.tif",
        np.where(np.arange(30) < 9, np.full((20, 30), 30.48), np.nan),
        100,
        (500000, 4100000),
        crs="EPSG:32611+5703",
    )
    second = write_tif(tmp_path / "b.tif", np.full((30, 30), 100.0), 0.002, (-117.01, 37.03), crs="EPSG:4326")
    with rasterio.open(second, "r+") as file:
        file.units = ["ft"]
    with rasterio.open(reconstruct_to(tmp_path / "r", "fuse", first, second, *FIXED) / "height.tif") as file:
        assert_allclose(file.read(1), 30.48, atol=1e-3)
        assert "NAVD88" in file.crs.to_wkt()
    assert read_tif(tmp_path / "r" / "support.tif")[:, 15:].all()


@pytest.mark.parametrize(
    ("crs", "metres"), [("EPSG:4326", (55_800, 111_412)), ("+proj=longlat +R=1737400", (15_162, 30_323))]
)
def test_degrees_are_handled_in_metres_on_any_planet(crs, metres):
    assert Grid((2, 2), 1, origin=(0, 61), crs=crs).spacing == pytest.approx(metres, rel=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype("i2"),
        lambda a: np.ma.array(a),
        np.asfortranarray,
        lambda a: a.astype(">f4"),
        lambda a: a.tolist(),
    ],
)
def test_any_array_gives_the_same_surface_and_is_left_alone(form):
    given = form(HEIGHTS.round())
    if isinstance(given, np.ndarray):
        given.flags.writeable = False
    first, second = (
        surfrec.reconstruct(Heights(each, noise=1), prior=Exponential(5, 9)).mean for each in (given, HEIGHTS.round())
    )
    assert_array_equal(first, second)


def test_images_keep_their_depth_palette_pages_and_rotation(tmp_path):
    deep = np.random.default_rng(0).integers(0, 65536, (3, 4, 6), dtype="u2")
    with rasterio.open(tmp_path / "深 1.PNG", "w", "PNG", 6, 4, 3, dtype="uint16") as file:
        file.write(deep)
    assert_array_equal(read_image(tmp_path / "深 1.PNG"), np.moveaxis(deep, 0, -1))
    picture = Image.fromarray(np.moveaxis(deep >> 8, 0, -1).astype("u1")).quantize(8)
    picture.save(tmp_path / "10.png")
    assert_array_equal(read_image(tmp_path / "10.png"), picture.convert("RGB"))
    Image.fromarray(deep[0]).save(tmp_path / "2.tif", save_all=True, append_images=[Image.fromarray(deep[1])])
    assert page_count(tmp_path / "2.tif") == 2
    assert_array_equal(read_image(tmp_path / "2.tif", page=1)[..., 0], deep[1])
    (exif := Image.Exif())[274] = 6
    picture.convert("RGB").save(tmp_path / "3.jpg", exif=exif)
    assert_array_equal(read_image(tmp_path / "3.jpg"), np.rot90(read_image(tmp_path / "3.jpg", upright=False), -1))
    for stray in ("Thumbs.db", "._2.tif"):
        (tmp_path / stray).write_text("x")
    assert [path.name for path in files_in(tmp_path, IMAGE_SUFFIXES)] == ["2.tif", "3.jpg", "10.png", "深 1.PNG"]


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_a_cut_off_image_is_refused(tmp_path, suffix):
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (90, 90, 3), dtype="u1")).save(
        path := tmp_path / f"a.{suffix}"
    )
    path.write_bytes(path.read_bytes()[:2500])
    with pytest.raises(InputError, match=rf"a\.{suffix}.*cut off"):
        read_image(path)


def test_a_tiny_file_that_declares_a_huge_image_is_refused(tmp_path):
    Image.new("L", (1, 1)).save(buffer := io.BytesIO(), "png")
    head = b"IHDR" + struct.pack(">II", 90_000, 90_000) + buffer.getvalue()[24:29]
    (tmp_path / "a.png").write_bytes(
        buffer.getvalue()[:12] + head + struct.pack(">I", zlib.crc32(head)) + buffer.getvalue()[33:]
    )
    with pytest.raises(InputError, match="above the limit"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize(("name", "read"), [("a.x3p", X3p), ("a.npz", surfrec.load)])
def test_a_zip_bomb_is_refused_unopened(tmp_path, name, read):
    with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("main.xml", "x")
        archive.filelist[0].file_size = 2**31 - 2
    with pytest.raises(InputError, match="would unpack"):
        read(tmp_path / name)


@pytest.mark.parametrize("name", ["a.x3p", "surface.npz"])
@given(st.data())
def test_a_damaged_archive_is_read_whole_or_refused(tmp_path, name, data):
    if not (tmp_path / "r").exists():  # once, since a scan holds the time, which changes its length
        surfrec.reconstruct(Heights(HOLED, noise=1), prior=Exponential(5, 9)).save(tmp_path / "r")
        write_x3p(tmp_path / "r" / "a.x3p", HOLED, (1, 1), (0, 0))
    read = (lambda path: X3p(path).read()) if name == "a.x3p" else (lambda path: surfrec.load(path).mean)
    source = tmp_path / "r" / name
    content, expected = bytearray(source.read_bytes()), read(source)
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    (tmp_path / name).write_bytes(content)
    try:
        assert_array_equal(read(tmp_path / name), expected)
    except InputError as error:
        assert name in str(error)  # noqa: PT017
