"""Satellite images as vendors send them."""

import shutil

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose

import surfrec
from support.helpers import read_tif, reconstruct_to, rms, run, status_of, write_tif
from support.satellite_site import CELLS, HILLS, STEP, on_cells, views_of, write_view
from surfrec import io
from surfrec.grid import frame_of
from surfrec.io.images import satellite_files

IMAGES, MODELS = views_of(HILLS)
TRUTH = on_cells(HILLS)


def write_pair(folder, images=IMAGES, **profile):
    return [
        write_view(folder / f"{k}.tif", *view, **profile) for k, view in enumerate(zip(images, MODELS, strict=True))
    ]


def surface_of(paths):
    return surfrec.reconstruct(io.read_satellite(paths, grid=CELLS))


def write_dimap(folder, name, image, model):
    """DIMAP counts pixels from 1."""
    model = model | {key: model[key] + 1 for key in ("line_off", "samp_off")}
    terms = [(f"{key}_{k}", each) for key in model if "coeff" in key for k, each in enumerate(model[key], 1)]
    inverse, validity = (
        "".join(f"<{key.upper()}>{value!r}</{key.upper()}>" for key, value in items)
        for items in (terms, [item for item in model.items() if "coeff" not in item[0]])
    )
    (folder / f"RPC_{name}.XML").write_text(
        f"<Dimap_Document><Rational_Function_Model><Global_RFM><Inverse_Model>{inverse}</Inverse_Model>"
        f"<RFM_Validity>{validity}</RFM_Validity></Global_RFM></Rational_Function_Model></Dimap_Document>"
    )
    return write_view(folder / f"IMG_{name}_R1C1.TIF", image, None)


@pytest.mark.parametrize("sidecar", ["RPB", "TXT", "DIMAP"])
def test_a_sidecar_gives_the_surface_that_tags_do(sidecar, tmp_path):
    (tmp_path / "tags").mkdir()
    if sidecar == "DIMAP":
        paths = [write_dimap(tmp_path, f"PHR_{k}", *view) for k, view in enumerate(zip(IMAGES, MODELS, strict=True))]
    else:
        paths = write_pair(tmp_path, profile="BASELINE", rpctxt="YES" if sidecar == "TXT" else "NO")
    assert len(list(tmp_path.glob("*.*"))) == 4
    assert rms(surface_of(paths).mean - surface_of(write_pair(tmp_path / "tags")).mean) < 0.01 * STEP


@pytest.mark.parametrize("bands", [3, 8])
def test_bands_and_no_data_are_read_by_windows(bands, tmp_path, monkeypatch):
    monkeypatch.setattr(satellite_files, "_HELD_WHOLE", 0)
    images = [image[..., None] * np.linspace(1, 0.5, bands) for image in IMAGES]
    images[0][100:140, 100:140] = 9999 / 2000 + 1e-6
    surface = surface_of(write_pair(tmp_path, images, nodata=9999))
    assert not surface.support[38:50, 38:50].any()
    assert rms((surface.mean - TRUTH)[surface.support > 0]) < 0.1 * STEP
    red, _, blue = np.nanmean(surface.layers["texture"], axis=(0, 1))
    assert_allclose(blue / red, 0.5 if bands == 3 else 1, atol=0.05)


def test_a_height_file_says_by_itself_where_it_lies_and_what_it_counts_from(tmp_path, capsys):
    result = reconstruct_to(tmp_path / "r", "satellite", *write_pair(tmp_path))
    alone = shutil.copy(result / "height.tif", tmp_path / "alone.tif")
    with rasterio.open(alone) as file:
        assert file.crs.to_epsg() == 32633
    assert frame_of(io.read_grid(alone)).datum == "the ellipsoid"
    assert (result / "shape_sigma.tif").exists()
    capsys.readouterr()
    run("info", result)
    assert "height in m above the ellipsoid" in capsys.readouterr().out


def test_a_later_survey_aligns_it(tmp_path):
    models = [model | {"height_off": model["height_off"] + 12} for model in MODELS]
    paths = [write_view(tmp_path / f"{k}.tif", *view) for k, view in enumerate(zip(IMAGES, models, strict=True))]
    like = write_tif(tmp_path / "like.tif", TRUTH, 2, CELLS.bounds[:2], crs=CELLS.crs)
    result = reconstruct_to(tmp_path / "r", "satellite", *paths, "--like", like)
    points = np.dstack([*CELLS.centres(), TRUTH])[4::12, 4::12].reshape(-1, 3)
    np.savetxt(tmp_path / "points.csv", points, "%.3f", ",", header="x,y,z", comments="")
    run("fuse", tmp_path / "points.csv", "--noise", 0.02, "--align", "--update", result, "--no-pictures")
    assert rms(read_tif(result / "height.tif") - TRUTH) < 0.1 * STEP


@pytest.mark.parametrize(("crs", "remedy"), [(None, "Put its .RPB"), ("EPSG:32633", "unprojected images")])
def test_an_image_without_a_model_is_refused(crs, remedy, tmp_path, capsys):
    bare = write_tif(tmp_path / "bare.tif", IMAGES[0], crs=crs)
    assert status_of("satellite", write_pair(tmp_path)[0], bare, "-o", tmp_path / "r") == 2
    message = capsys.readouterr().err
    assert "bare.tif: it has no RPC model" in message
    assert remedy in message
