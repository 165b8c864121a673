"""Lit photographs, normal maps and suns, as cameras and other programs leave them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image, ImageCms
from PIL.PngImagePlugin import PngInfo
from scipy.spatial.transform import Rotation

import surfrec
from support.helpers import write_tif
from support.posed_files import rows_of, save
from surfrec import Grid, InputError, SurfrecWarning, io
from surfrec.cameras import render
from surfrec.priors import Matern

GRID = Grid((64, 80))
RELIEF = Matern(2, 14, 2.5).sample(GRID, seed=0)
NORMALS = render.normals(RELIEF)
LIGHTS = np.array([(0.5 * np.cos(k), 0.5 * np.sin(k), 0.866) for k in range(6)])


def srgb(linear):
    return np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear.clip(0) ** (1 / 2.4) - 0.055)


def eight_bits(values):
    return np.rint(255 * values.clip(0, 1)).astype(np.uint8)


def lit_folder(folder, suffix=".png", curve=lambda shade, k: shade, options=lambda k: {}):
    for k, light in enumerate(LIGHTS):
        save(folder / f"{k}{suffix}", eight_bits(curve(0.4 * NORMALS @ light, k)), **options(k))
    save(folder / "lights.lp", rows_of([f"{k}{suffix}" for k in range(6)], LIGHTS))
    return folder


def assert_is_relief(camera):
    """Eight bits leave about 1% of the relief, and a wrong curve or exposure 30% or more."""
    assert np.nanstd(surfrec.reconstruct(camera).mean - RELIEF) < 0.1 * RELIEF.std()


def chunk(name, data):
    (info := PngInfo()).add(name, data)
    return {"pnginfo": info}


@pytest.mark.parametrize(
    ("suffix", "curve", "options"),
    [
        (".png", srgb, chunk(b"sRGB", b"\0")),
        (".png", lambda shade: shade.clip(0) ** (1 / 2.2), chunk(b"gAMA", (45455).to_bytes(4))),
        (
            ".tif",
            lambda shade: np.dstack([srgb(shade)] * 3),
            {"icc_profile": ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()},
        ),
    ],
)
def test_colour_tags_are_heeded(tmp_path, suffix, curve, options):
    assert_is_relief(
        io.read_photometric(lit_folder(tmp_path, suffix, lambda shade, k: curve(shade), lambda k: options))
    )


def test_exposures_and_orientations_that_differ_are_allowed_for(tmp_path):
    def tags(k):
        exif = Image.Exif()
        exif[274], exif[0x8769] = 6 if k in (1, 4) else 1, {33434: (1 + k % 2) / 100}
        return {"exif": exif, "quality": 100}

    lit_folder(tmp_path, ".jpg", lambda shade, k: srgb(shade * (1 + k % 2)), tags)
    with pytest.warns(SurfrecWarning, match="another EXIF orientation"), pytest.warns(SurfrecWarning, match="2-fold"):
        assert_is_relief(io.read_photometric(tmp_path))


def test_a_table_of_lights_is_read_by_its_header(tmp_path):
    rows = rows_of([f"{k}.png" for k in range(6)], LIGHTS, 1 + np.arange(6) / 5)
    lit_folder(tmp_path, curve=lambda shade, k: shade * (1 + k / 5))
    assert_is_relief(io.read_photometric(tmp_path, lights=save(tmp_path / "a.csv", "file x y z intensity\n" + rows)))
    with pytest.raises(InputError, match="more than three numbers"):
        io.read_photometric(tmp_path, lights=save(tmp_path / "a.csv", rows))


@pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("a.png", eight_bits(srgb((NORMALS + 1) / 2))),
        ("a.npy", np.moveaxis(NORMALS, -1, 0)),
        ("a.npy", (NORMALS + 1) / 2),
    ],
)
def test_a_normal_map_in_any_packing(tmp_path, name, stored):
    assert_allclose(io.read_normals(save(tmp_path / name, stored))._normals, NORMALS, atol=0.02)


@pytest.mark.parametrize("turn", [Rotation.from_euler("xz", [50, 25], degrees=True).as_matrix(), np.eye(3)[[0, 2, 1]]])
def test_normals_in_other_axes_are_refused_with_those_axes(tmp_path, turn):
    path = save(tmp_path / "a.png", eight_bits((NORMALS @ turn.T + 1) / 2))
    with pytest.raises(InputError, match="not in the camera's axes") as refusal:
        io.read_normals(path)
    axes = np.array(re.search(r"`axes=\[(.+)\]`;", str(refusal.value))[1].split(","), float)
    assert_is_relief(io.read_normals(path, axes=axes))


def shading_files(folder, azimuth, **place):
    grid = Grid((96, 96), 10)
    heights = Matern(20, 200, 1.5).sample(grid, seed=1)
    start = write_tif(folder / "start.tif", heights.reshape(12, 8, 12, 8).mean(axis=(1, 3)), 80, **place)
    return write_tif(folder / "image.tif", render.sunlit(heights, grid, (azimuth, 40)), 10, **place), start


@pytest.mark.parametrize(
    ("given", "cause"), [(290, "where the light goes"), (250, "anticlockwise:"), (340, "from east")]
)
def test_a_sun_on_the_wrong_side_is_refused_with_the_right_one(tmp_path, given, cause):
    image, start = shading_files(tmp_path, 110)
    with pytest.raises(InputError, match=rf"{cause}.*`suns=\(110.0, 40.0\)`"):
        io.read_shading(image, (given, 40), start=start)


@pytest.mark.filterwarnings("error::surfrec.SurfrecWarning")
def test_a_sun_from_another_north_is_queried_and_the_right_one_is_not(tmp_path):
    image, start = shading_files(tmp_path, 110)
    io.read_shading(image, (110, 40), start=start)
    with pytest.warns(SurfrecWarning, match="true north"):
        io.read_shading(image, (70, 40), start=start)


@pytest.mark.filterwarnings("error::surfrec.SurfrecWarning")
def test_true_north_is_turned_to_the_grids(tmp_path):
    """Straight east of the pole on an Arctic map, north is to the left."""
    image, start = shading_files(tmp_path, 110, crs="EPSG:3413", corner=(2_000_000, -480))
    turned, plain = (
        io.read_shading(image, (sun, 40), start=start, north=north) for sun, north in ((200, "true"), (110, "grid"))
    )
    assert_allclose(surfrec.reconstruct(turned).mean, surfrec.reconstruct(plain).mean, atol=0.01)
    image, start = shading_files(tmp_path, 110)
    with pytest.raises(InputError, match="no CRS that tells true north"):
        io.read_shading(image, (110, 40), start=start, north="true")
