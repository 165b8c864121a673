"""RPC models against GDAL's, and the uncertainty in pointing against its closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from support.satellite_site import HILLS, STEP, views_of
from surfrec import InputError, cameras
from surfrec.cameras.satellite_stereo.rpc_image import Sensor, Site
from surfrec.geometry.rpc import Rpc

IMAGES, MODELS = views_of(HILLS)


def bent_model():
    """Return a model in which every term counts."""
    rng = np.random.default_rng(0)
    return {
        key: (each + rng.normal(0, 0.01, 20)).tolist() if "coeff" in key else each for key, each in MODELS[0].items()
    }


def test_pixels_are_those_of_gdal_less_its_half():
    rpc = Rpc.of(bent_model(), "bent")
    ground = rpc.ground_offset + rpc.ground_scale * np.random.default_rng(1).uniform(-1, 1, (50, 3))
    with RPCTransformer(RPC(**bent_model())) as gdal:
        rows, columns = gdal.rowcol(*ground.T, op=float)
    assert_allclose(rpc.project(ground), np.column_stack([columns, rows]) - 0.5, atol=1e-6)


def test_a_pixel_is_located_where_it_projects_from():
    rpc = Rpc.of(RPC(**bent_model()).to_gdal(), "as text")
    sensor = Sensor(rpc, Site.at(*rpc.ground_offset[:2], "EPSG:4326"))
    points = np.random.default_rng(1).uniform([-200, -200, 700], [200, 200, 900], (50, 3))
    assert_allclose(sensor.locate(sensor.project(points), points[:, 2]), points, atol=1e-6)


def test_longitudes_may_wrap():
    here, there = Rpc.of(MODELS[0], "here"), Rpc.of(MODELS[0] | {"long_off": 179.9995}, "at the date line")
    assert_allclose(
        there.project(there.ground_offset + np.array([0.001 - 360, 0, 0])),
        here.project(here.ground_offset + np.array([0.001, 0, 0])),
        atol=1e-5,
    )


@pytest.mark.parametrize(("stated", "bias"), [(3.0, 3.0), (-1, 8.0), (0, 8.0), (None, 8.0)])
def test_two_pointing_errors_give_the_uncertainty_of_their_difference_and_of_their_mean(stated, bias):
    error = cameras.Satellite(IMAGES, [model | {"err_bias": stated} for model in MODELS]).error
    assert_allclose([error.offset, error.shift], [2**0.5 * bias * STEP, bias / 2**0.5], rtol=0.01)


def test_images_that_disagree_by_more_than_they_state_get_a_larger_sigma():
    models = [
        model | {"err_bias": 1.0, "samp_off": model["samp_off"] + off}
        for model, off in zip(MODELS, (12, -12), strict=True)
    ]
    assert cameras.Satellite(IMAGES, models).error.offset > 5 * 2**0.5 * STEP


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"line_num_coeff": [1.0] * 19}, "LINE_NUM_COEFF"),
        ({"lat_off": None}, "LAT_OFF"),
        ({"samp_scale": "wide"}, "SAMP_SCALE"),
        ({"height_scale": 0}, "blank"),
        ({"lat_off": 4_100_000}, "not in degrees"),
    ],
)
def test_a_damaged_model_is_named(damage, cause):
    with pytest.raises(InputError, match=f"image 2: .*{cause}"):
        cameras.Satellite(IMAGES, [MODELS[0], MODELS[1] | damage])
