"""Heights that come as an xarray."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from surfrec import Grid, InputError, reconstruct
from surfrec.cameras import Heights
from surfrec.priors import Exponential

GRID = Grid((12, 16), (2, 3), origin=(500_000, 4_100_000), crs="EPSG:32633", unit="ft")
PRIOR = Exponential(1, 10)
RASTERS = reconstruct(Heights(PRIOR.sample(GRID, seed=0), GRID, np.linspace(0.1, 1, 192).reshape(12, 16))).to_xarray()
LAYOUTS = {
    "as written": lambda raster: raster,
    "south first": lambda raster: raster.sortby("y"),
    "x first": lambda raster: raster.T,
    "one band": lambda raster: raster.expand_dims(band=[1]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("labelled_noise", [True, False])
def test_coordinates_make_the_grid(layout, labelled_noise):
    values, noise = (LAYOUTS[layout](RASTERS[name]) for name in ("height", "sigma"))
    surface = reconstruct(Heights(values, noise=noise if labelled_noise else noise.values), prior=PRIOR)
    expected = reconstruct(Heights(RASTERS["height"].values, GRID, RASTERS["sigma"].values), prior=PRIOR)
    assert surface.grid.matches(GRID)
    assert (surface.grid.crs, surface.grid.unit) == (GRID.crs, "ft")
    assert_allclose([surface.mean, surface.sigma], [expected.mean, expected.sigma])


def test_what_is_no_raster_is_refused():
    with pytest.raises(InputError, match="Choose one of height"):
        Heights(RASTERS)
    with pytest.raises(InputError, match="its x is not evenly spaced"):
        Heights(RASTERS["height"].isel(x=[0, 1, 5]))
    with pytest.raises(InputError, match="Select one layer"):
        Heights(RASTERS["height"].expand_dims(time=[0, 1]))
