"""Nothing in a result folder is lost: not the user's files, not a track's epochs, not another run's update."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import surfrec
from support.helpers import GROUND, reconstruct_to, run, status_of, thinned, write_tif
from surfrec import SurfrecWarning
from surfrec.io.results import folder

FIXED = ("--prior", "exponential:sigma=5,length=30", "--noise", 0.1)
STORED = Path(__file__).parents[1] / "stored"
on_posix = pytest.mark.skipif(os.name != "posix", reason="it has no such modes")


@pytest.fixture
def surveys(tmp_path):
    return [write_tif(tmp_path / f"{k}.tif", thinned(GROUND[:30, :30], 0.5, k, 0.1)) for k in range(3)]


@pytest.fixture
def site(tmp_path, surveys):
    return reconstruct_to(tmp_path / "site", "fuse", surveys[0], *FIXED)


@pytest.fixture
def track(tmp_path, surveys):
    return reconstruct_to(tmp_path / "track", "track", *surveys[:2], "--times", "0,1", "--noise", 0.1)


def update(site, survey):
    return ["fuse", str(survey), "--noise", "0.1", "--update", str(site), "--no-pictures"]


def test_two_updates_at_once_both_count(site, surveys):
    runs = [subprocess.Popen([sys.executable, "-m", "surfrec", *update(site, each)]) for each in surveys[1:]]
    assert [each.wait() for each in runs] == [0, 0]
    assert sorted(source["name"] for source in surfrec.load(site).sources) == ["0.tif", "1.tif", "2.tif"]


@on_posix
def test_the_folder_stays_the_same_one_and_keeps_its_modes(site, surveys):
    """So it may be a mount point, or someone's working folder."""
    site.chmod(0o700)
    (site / "height.tif").chmod(0o600)
    before = site.stat().st_ino
    run(*update(site, surveys[1]))
    assert site.stat().st_ino == before
    assert [path.stat().st_mode & 0o777 for path in (site, site / "height.tif")] == [0o700, 0o600]


def test_a_new_volume_takes_a_result_and_its_work(tmp_path, surveys, monkeypatch):
    (volume := tmp_path / "volume").mkdir()
    (volume / "lost+found").mkdir()
    monkeypatch.setattr(Path, "is_mount", lambda path: path == volume)
    assert folder.beside(volume, "work").parent == volume
    assert surfrec.load(reconstruct_to(volume, "fuse", surveys[0], *FIXED, "--tile", 32)).grid.shape == (30, 30)


def test_a_users_file_whose_name_the_result_needs_is_set_aside(site):
    (site / "preview.png").write_text("mine")
    with pytest.warns(SurfrecWarning, match="preview-yours-1.png"):
        surfrec.load(site).save(site, pictures=True)
    assert (site / "preview-yours-1.png").read_text() == "mine"


def test_notes_among_the_epochs_outlast_updates_and_a_new_track(track, surveys):
    (notes := track / "epochs" / "0002" / "notes.txt").write_text("after the storm")
    run("track", surveys[2], "--times", "2", "--noise", 0.1, "--update", track, "--no-pictures")
    reconstruct_to(track, "track", surveys[0], "--times", "0", "--noise", 0.1)
    assert [path.name for path in notes.parent.iterdir()] == ["notes.txt"]
    assert not (track / "epochs" / "0003").exists()


def test_a_track_is_not_ended_by_another_command(track, surveys, capsys):
    assert status_of(*update(track, surveys[2])) == 2
    assert "track --update" in capsys.readouterr().err
    with pytest.warns(SurfrecWarning, match="epochs stay"):
        surfrec.load(track).save(track)
    assert len(list(track.glob("epochs/*/height.tif"))) == 2


def test_the_tiles_of_an_earlier_release_go_and_notes_among_them_stay(tmp_path, surveys):
    old = shutil.copytree(STORED / "v1" / "tiled", tmp_path / "old")
    (old / "tiles" / "notes.txt").write_text("mine")
    reconstruct_to(old, "fuse", surveys[0], *FIXED)
    assert [path.name for path in (old / "tiles").iterdir()] == ["notes.txt"]


def test_a_summary_cannot_name_files_outside_its_folder(site, surveys):
    summary = json.loads((site / "summary.json").read_text())
    (site / "summary.json").write_text(json.dumps(summary | {"files_within": ["../2.tif"]}))
    run(*update(site, surveys[1]))
    assert surveys[2].exists()


def test_a_refused_run_leaves_no_folder(tmp_path):
    np.save(tmp_path / "blank.npy", np.full((9, 9), np.nan))
    assert status_of("scan", tmp_path / "blank.npy", "-o", tmp_path / "r") == 2
    assert not (tmp_path / "r").exists()


def test_a_clipped_raster_and_a_future_format_are_named(site, capsys):
    write_tif(site / "height.tif", GROUND[:9, :9])
    assert status_of("export", site, site.parent / "a.csv") == 2
    assert "height.tif: it has 9 × 9 cells" in capsys.readouterr().err
    (site / "summary.json").write_text(json.dumps({"surfrec": "9", "format_version": 99, "grid": {"sheets": []}}))
    assert status_of("info", site) == 2
    assert "version 99" in capsys.readouterr().err
