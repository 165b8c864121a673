"""Aligning from the command line."""

import json

import numpy as np
import pytest

import surfrec
from support.biased_terrain import GRID, TRUTH, X, Y, poor_model
from support.helpers import (
    read_tif,
    reconstruct_to,
    rms,
    run,
    status_of,
    thinned,
    write_tif,
)
from surfrec.priors import Matern


@pytest.fixture
def files(tmp_path):
    cells = tuple(np.random.default_rng(0).integers(11, 85, (2, 100)))
    np.savetxt(
        tmp_path / "control.csv", np.c_[X[cells], Y[cells], TRUTH[cells]], "%.3f", ",", header="x,y,z", comments=""
    )
    return write_tif(tmp_path / "model.tif", poor_model(0)), tmp_path / "control.csv"


def test_the_command_aligns_and_says_what_it_found(files, tmp_path, capsys):
    run("fuse", *files, "--align", "-o", tmp_path / "r")
    assert rms(read_tif(tmp_path / "r" / "height.tif") - TRUTH) < 0.5
    field = 0.5 * Matern(1, 10, 1.5).sample(GRID, seed=0)
    assert np.corrcoef(read_tif(tmp_path / "r" / "field_1.tif").ravel(), field.ravel())[0, 1] > 0.5
    assert json.loads((tmp_path / "r" / "summary.json").read_text())["errors"][0]["sources"] == ["model.tif"]
    run("info", tmp_path / "r")
    for text in (capsys.readouterr().out, (tmp_path / "r" / "report.html").read_text(encoding="utf-8")):
        assert "shift east" in text


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_command_aligns_in_an_update_in_either_order(files, tmp_path, order):
    reconstruct_to(tmp_path / "r", "fuse", files[order[0]], "--like", files[0])
    reconstruct_to(tmp_path / "s", "fuse", files[order[1]], "--align", "--update", tmp_path / "r")
    assert [error["sources"] for error in surfrec.load(tmp_path / "s").errors] == [["model.tif"]]
    assert rms(read_tif(tmp_path / "s" / "height.tif") - TRUTH) < 0.6


def test_a_raster_may_be_the_reference_and_an_error_may_be_stated(files, tmp_path):
    good = write_tif(tmp_path / "good.tif", np.where(X < 60, thinned(TRUTH, 1, noise=0.05), np.nan))
    reconstruct_to(tmp_path / "r", "fuse", files[0], good, "--align", "--reference", good)
    assert surfrec.load(tmp_path / "r").errors[0]["modes"]["shift_east"]["value"] == pytest.approx(1.4, abs=0.1)
    reconstruct_to(tmp_path / "s", "fuse", files[0], "--error", "sigma=0.5,length=30,offset=2")
    assert np.median(read_tif(tmp_path / "s" / "sigma.tif")) == pytest.approx(np.hypot(0.5, 2), rel=0.03)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--error", "size=3"], "is not understood"),
        (["--error", "offset=-1"], "must be a positive"),
        (["--error", "none"] * 3, "3 times for 2 files"),
        (["--reference", "model.tif"], "Add --align"),
        (["--align", "--reference", "other.tif"], "not among the files"),
        (["--align", "--offsets"], "Leave --offsets out"),
    ],
)
def test_unusable_options_are_refused(files, tmp_path, capsys, words, cause):
    assert status_of("fuse", *files, *words, "-o", tmp_path / "r") == 2
    assert cause in capsys.readouterr().err
