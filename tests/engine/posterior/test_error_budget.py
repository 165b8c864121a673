"""The error budget, against variances that are known. Under so wide a prior, each cell keeps its own noise."""

import json

import numpy as np
import pytest

import surfrec
from support.helpers import GROUND, Given, reconstruct_to, run, thinned, write_tif
from support.shapes import ball, frames_of
from surfrec import Evidence, Grid, SharedError, Solid, SourceError
from surfrec.cameras import Depth, Heights
from surfrec.priors import Exponential

GRID, WIDE, NOISE = Grid((24, 24)), Exponential(300, 1), 0.3
FLAT = np.zeros(GRID.shape)
RAMP = np.indices(GRID.shape)[1] / 10


def shares_in(folder, part=None):
    summary = json.loads((folder / "summary.json").read_text())
    budget = (summary[part] if part else summary)["error_budget"]
    return {each["cause"]: each["share"] for each in budget if each["share"] > 1e-3}


def shares_of(camera, folder, prior=WIDE):
    surfrec.reconstruct(camera, grid=GRID, prior=prior).save(folder / "r")
    return shares_in(folder / "r")


def expected(**variances):
    sigma = np.sqrt(sum(variances.values()) + FLAT)
    weights = np.minimum(sigma, np.percentile(sigma, 95))
    return {cause: np.average(variance / sigma**2, weights=weights) for cause, variance in variances.items()}


@pytest.mark.parametrize(
    ("options", "variances"),
    [
        ({}, {}),
        ({"error": SourceError(offset=0.4)}, {"offset": 0.16}),
        ({"shared": SharedError(FLAT + 0.6, 5)}, {"neighbours": 0.36}),
        ({"error": SourceError(offset=0.2), "modes": {"tide": RAMP}}, {"offset": 0.04, "tide": RAMP**2}),
        (
            {"error": SourceError(tilt=0.05)},
            {"tilt": 0.05**2 * np.sum((np.indices(GRID.shape) - 11.5) ** 2, axis=0)},
        ),
    ],
)
def test_each_cause_gets_its_share(options, variances, tmp_path):
    found = shares_of(Given(Evidence.on_cells(GRID, FLAT, NOISE, **options)), tmp_path)
    assert found == pytest.approx(expected(noise=NOISE**2, **variances), abs=0.005)


def test_a_smooth_error_gets_its_share(tmp_path):
    """The pyramid holds a field's variance to about a tenth, which moves this share by a quarter of that."""
    found = shares_of(Heights(FLAT, GRID, NOISE, error=SourceError(sigma=0.4, length=4)), tmp_path)
    assert found == pytest.approx(expected(noise=NOISE**2, field=0.16), abs=0.025)


def test_gaps_are_charged_with_what_they_add(tmp_path):
    surface = surfrec.reconstruct(Heights(thinned(FLAT, 0.7), GRID, 0.01), prior=Exponential(2, 5))
    surface.save(tmp_path / "r")
    variances = {"noise": 0.01**2, "gaps": surface.sigma**2 - 0.01**2}
    assert shares_in(tmp_path / "r") == pytest.approx(expected(**variances), abs=0.005)

    surface.save(tmp_path / "r", max_sigma=0.02)
    assert shares_in(tmp_path / "r") == pytest.approx({"noise": 1})


def test_a_few_wild_cells_do_not_decide_the_budget(tmp_path):
    """One cell in 576 has a thousand times the others' sigma, which is most of the sum."""
    values = FLAT.copy()
    values[5, 5] = np.nan
    assert shares_of(Heights(values, GRID, NOISE), tmp_path)["gaps"] == pytest.approx(1 / 576, rel=0.01)


def test_tiles_give_the_budget_of_one_solve(tmp_path, capsys):
    """Their sigma is within a tenth of that solve's in every cell, and far closer on average."""
    words = ["fuse", write_tif(tmp_path / "a.tif", thinned(GROUND, 0.5, noise=0.3)), "--noise", 0.3]
    words += ["--prior", "exponential:sigma=5,length=30", "--error", "sigma=0.5,length=10,offset=0.7,tilt=0.01"]
    whole, tiled = (reconstruct_to(tmp_path / name, *words, *more) for name, more in (("a", []), ("b", ["--tile", 48])))
    assert set(shares_in(whole)) == {"noise", "gaps", "field", "offset", "tilt"}
    assert shares_in(tiled) == pytest.approx(shares_in(whole), abs=0.02)
    run("info", whole)
    assert "What would help most is to add precisely surveyed points" in capsys.readouterr().out


def test_a_scanned_strip_has_a_budget(tmp_path):
    values = GROUND.copy()
    values[30:60, 30:60] = np.nan
    words = [write_tif(tmp_path / "a.tif", values), "--noise", 0.1, "--prior", "exponential:sigma=5,length=30"]
    scanned, fused = (shares_in(reconstruct_to(tmp_path / command, command, *words)) for command in ("scan", "fuse"))
    assert scanned == pytest.approx(fused, abs=0.1)  # it looks at only 250 cells of so small a strip


def test_a_solid_is_charged_with_its_sensors_bias(tmp_path):
    """A bias of 1% at a range of 2.5 is several times all else."""
    Solid().update(Depth(*frames_of(ball, slice(0, 6)), bias=0.01)).save(tmp_path / "r")
    assert shares_in(tmp_path / "r", "solid")["bias"] > 0.8
