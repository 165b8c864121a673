"""Sources that need aligning, and do not get it, are never fused in silence."""

import re
from itertools import product

import numpy as np
import pytest

import surfrec
from support.biased_terrain import GRID, TRUTH, X, Y
from support.helpers import (
    thinned,
)
from surfrec import Surface
from surfrec.cameras import Heights, Points
from surfrec.priors import Matern

ERRORS = {"offset": 3 + 0 * X, "tilt": 0.05 * (X - 48), "field": Matern(1.5, 30, 1.5).sample(GRID, seed=5)}


def second_source(kind, noise):
    if kind == "raster":
        return Heights(thinned(TRUTH, 1, 7, 0.05), noise=noise, name="second")
    cells = np.s_[3::24, 3::24] if kind == "points" else np.s_[20::30, :]
    return Points(X[cells] + 0.01, Y[cells], thinned(TRUTH, 1, 7, 0.05)[cells], noise, name="second")


def fused(first, second, in_turn):
    return surfrec.reconstruct(first).update(second) if in_turn else surfrec.reconstruct(first, second)


@pytest.mark.parametrize("in_turn", [False, True], ids=["together", "in turn"])
@pytest.mark.parametrize(
    ("error", "kind", "noise"),
    [  # scattered points of unknown noise cannot tell that from a smooth error
        (error, kind, noise)
        for error, kind, noise in product(ERRORS, ["raster", "tracks", "points"], [0.05, None])
        if kind != "points" or noise or error == "offset"
    ],
)
def test_sources_that_disagree_get_a_warning_that_says_by_how_much(error, kind, noise, in_turn):
    first = Heights(thinned(TRUTH + ERRORS[error], 1, 8, 0.05), noise=noise, name="first")
    with pytest.warns(
        surfrec.SurfrecWarning, match="differs from the other data by about .* `coregister=True`"
    ) as caught:
        fused(first, second_source(kind, noise), in_turn)
    size = float(re.search(r"about ([\d.]+)", str(caught[-1].message))[1])
    assert size == pytest.approx(np.median(np.abs(ERRORS[error])), rel=0.5)


@pytest.mark.filterwarnings("error::surfrec.SurfrecWarning")
@pytest.mark.parametrize("in_turn", [False, True], ids=["together", "in turn"])
@pytest.mark.parametrize("noise", [0.05, None])
@pytest.mark.parametrize("kind", ["raster", "tracks", "points"])
@pytest.mark.parametrize("cell", [1, 4])
def test_sources_that_agree_get_none(cell, kind, noise, in_turn):
    values = thinned(TRUTH.reshape(96 // cell, cell, -1, cell).mean(axis=(1, 3)), 1, 8, 0.05)
    first, second = Heights(values, GRID.with_cell(cell), noise), second_source(kind, noise)
    surface = Surface(GRID).update(first).update(second) if in_turn else Surface(GRID).update(first, second)
    assert [source.get("disagreement") for source in surface.sources] == [None, None]
