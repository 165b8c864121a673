import json
import subprocess
import sys

import numpy as np
import pytest

import surfrec
from support.helpers import GROUND, read_tif, reconstruct_to, run, status_of, thinned, write_tif
from surfrec.io.results import archive, folder, surface_result

FIXED = ("--prior", "exponential:sigma=5,length=30", "--noise", 0.1)


@pytest.fixture
def site(tmp_path):
    for k, name in enumerate(("a.tif", "b.tif")):
        write_tif(tmp_path / name, thinned(GROUND[:30, :30], 0.5, k, 0.1))
    return reconstruct_to(tmp_path / "site", "fuse", tmp_path / "a.tif", *FIXED)


def update(site, name="b.tif"):
    return ["fuse", str(site.parent / name), "--noise", "0.1", "--update", str(site), "--no-pictures"]


def test_help_imports_nothing_heavy():
    code = "import sys, surfrec.cli; print(sorted({'numpy', 'numba', 'scipy', 'pyvista'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_an_update_in_place_keeps_the_users_own_files_and_notices_a_repeat(site, capsys):
    (site / "notes.txt").write_text("mine")
    run(*update(site))
    assert (len(surfrec.load(site).sources), (site / "notes.txt").read_text()) == (2, "mine")
    assert status_of(*update(site, "a.tif")) == 2
    assert "already in" in capsys.readouterr().err


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt(), MemoryError()])
def test_a_failure_leaves_the_earlier_result_whole(site, monkeypatch, failure):
    def fail(*_):
        raise failure

    monkeypatch.setattr(surface_result, "write_knowledge", fail)
    assert status_of(*update(site)) == 1
    assert len(surfrec.load(site).sources) == 1
    assert not list(site.parent.glob(".*"))


@pytest.mark.parametrize(("step", "sources"), [("rename", 2), ("replace", 2), ("write_text", 1)])
def test_a_kill_at_any_step_of_a_commit_leaves_the_old_result_or_the_new(site, step, sources):
    code = (
        f"import os, sys, pathlib, surfrec.cli; step = pathlib.Path.{step};"
        f"pathlib.Path.{step} = lambda *given, **more: (step(*given, **more), os._exit(9));"
        "surfrec.cli.main(sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", code, *update(site)], check=False).returncode == 9
    kept = surfrec.load(site)
    assert len(kept.sources) == len(folder.read_summary(site)["sources"]) == sources
    np.testing.assert_allclose(read_tif(site / "height.tif"), kept.mean, atol=1e-4)
    write_tif(site.parent / "c.tif", GROUND[:30, :30])
    run(*update(site, "c.tif"))
    assert not list(site.parent.rglob(".*"))


def test_a_result_that_an_earlier_release_moved_aside_comes_back(site):
    site.rename(site.with_name(".site.previous"))
    assert len(surfrec.load(site).sources) == 1


def test_a_folder_that_is_no_result_is_never_replaced(site):
    assert status_of("fuse", site.parent / "b.tif", "-o", site.parent) == 2
    assert (site.parent / "a.tif").exists()


def test_a_newer_format_is_refused_by_name(site, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        archive.write_arrays(site / "surface.npz", {}, {})
    with pytest.raises(surfrec.InputError, match=r"surface\.npz.*version 99"):
        surfrec.load(site)


def test_a_stray_point_is_named(tmp_path, capsys):
    np.savetxt(tmp_path / "p.xyz", [*np.random.default_rng(0).random((50, 3)), [5e5, 4e6, 1]])
    assert status_of("fuse", tmp_path / "p.xyz", "--cell", 0.1, "-o", tmp_path / "r") == 2
    assert "500000, 4000000" in capsys.readouterr().err


def test_interior_and_max_sigma_blank_cells(tmp_path):
    values = np.pad(GROUND[:30, :30], 8, constant_values=np.nan)
    values[20:28, 20:28] = np.nan
    path = write_tif(tmp_path / "a.tif", values)
    inner = read_tif(reconstruct_to(tmp_path / "r", "fuse", path, *FIXED, "--interior") / "height.tif")
    assert np.isfinite(inner).sum() == 900
    sure = read_tif(reconstruct_to(tmp_path / "r", "fuse", path, *FIXED, "--max-sigma", 0.2) / "height.tif")
    assert (np.isfinite(sure) == np.isfinite(values)).all()


def test_info_gives_the_curve_as_text_json_and_a_plot(site, capsys):
    capsys.readouterr()
    run("info", site, "--json", "--plot", site.parent / "curve.png")
    assert json.loads(capsys.readouterr().out) == folder.read_summary(site)
    run("info", site)
    assert f"{surfrec.load(site).nodes:,}" in capsys.readouterr().out
    assert (site.parent / "curve.png").stat().st_size > 5000
