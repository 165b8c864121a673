"""Before and around the long work on photographs: its cost, its quality, and what a second run reuses."""

import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import surfrec
from support.flights import CAMERAS, CRS, MIDDLE, height_at, photographs, save_tagged
from support.helpers import coverage, reconstruct_to, run, status_of
from surfrec.cameras.mvs import image_set
from surfrec.cameras.mvs.image_set import Sizing
from surfrec.io.photographs import features, sfm

pytest.importorskip("pycolmap")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("site") / "photographs", np.random.default_rng(0)
    for k, (camera, image) in enumerate(zip(CAMERAS, photographs(), strict=True)):
        save_tagged(folder / f"{k}.jpg", image, rng.normal(camera.centre + np.array([0.8, -0.6, 3]), 0.2))
    return folder


@pytest.fixture(scope="module")
def work(folder):
    return reconstruct_to(folder.parent / "first", "multiview", folder).with_name("first.work")


@pytest.fixture
def no_long_work(monkeypatch):
    for owner, name in ((features.FeatureStore, "_detect"), (sfm, "_write_matches"), (image_set, "estimate_depths")):
        monkeypatch.setattr(owner, name, lambda *_, name=name: pytest.fail(f"{name} ran"))


def write_marks(path, count=16):
    x, y = (np.ravel(each) for each in np.meshgrid(MIDDLE[0] + [-15, -5, 5, 15], MIDDLE[1] + [-15, -5, 5, 15]))
    rows = [CRS]
    for point in np.column_stack([x, y, height_at(x, y)])[:count]:
        seen = [(k, *camera.project(point)[:2]) for k, camera in enumerate(CAMERAS)]
        typed = " ".join(map(str, point))
        rows += [f"{typed} {x:.1f} {y:.1f} {k}.jpg" for k, x, y in seen if 0 < x < 319 and 0 < y < 239]
    path.write_text("\n".join(rows))
    return path


def test_another_cell_and_control_reuse_the_work_and_the_marks_still_correct_it(folder, work, tmp_path, request):
    request.getfixturevalue("no_long_work")
    marks = write_marks(tmp_path / "gcp_list.txt")
    result = reconstruct_to(tmp_path / "r", "multiview", folder, "--work", work, "--cell", 0.5, "--control", marks)
    surface = surfrec.load(result)
    x, y = surface.grid.centres()
    among_marks = (np.abs(x - MIDDLE[0]) < 15) & (np.abs(y - MIDDLE[1]) < 15)
    assert coverage((surface.mean - height_at(x, y))[among_marks], surface.sigma[among_marks]) > 0.9
    assert np.median(surface.sigma[among_marks]) < 0.2  # a pixel on the ground


def test_the_cost_comes_first_and_the_work_can_be_cleared(folder, work, tmp_path, capsys):
    kept = shutil.copytree(work, tmp_path / "r.work")
    (kept / "notes.txt").write_text("mine")
    words = ["multiview", folder, "-o", tmp_path / "r", "--no-pictures"]
    run(*words)
    lines = capsys.readouterr().err.splitlines()
    assert all(words in lines[0] for words in ("at normal quality", "minute", "of memory", "of disk"))
    assert str(kept) in lines[-1]
    run(*words, "--no-keep-work")
    assert [path.name for path in kept.iterdir()] == ["notes.txt"]


@pytest.mark.usefixtures("no_long_work")
def test_a_small_disk_and_bad_options_are_refused_before_the_poses(folder, tmp_path, capsys, monkeypatch):
    (marks := tmp_path / "gcp_list.txt").write_text(f"{CRS}\n1 2 3 10 10 0.jpg")
    for words, cause in (
        (["--control", marks], "no point has marks in two"),
        (["--view", "absent.jpg"], "has that name"),
        (["--work", tmp_path / "r" / "work"], "lies in the result"),
        (["--quality", "best"], "draft"),
    ):
        assert status_of("multiview", folder, "-o", tmp_path / "r", *words) == 2
        assert cause in capsys.readouterr().err
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e6))
    assert status_of("multiview", folder, "-o", tmp_path / "r") == 2
    assert "1 MB is free" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["gcp_list.txt"]


@pytest.mark.parametrize(
    ("megapixels", "factors"), [(0.3, (1, 1, 1)), (1, (2, 1, 1)), (12, (4, 2, 1)), (20, (4, 2, 2)), (45, (6, 3, 2))]
)
def test_each_quality_has_its_size(megapixels, factors):
    assert tuple(Sizing(quality).factor_for(megapixels * 1e6) for quality in ("draft", "normal", "high")) == factors


@pytest.mark.skipif(os.name != "posix", reason="SIGTERM cannot be caught there")
@pytest.mark.slow
def test_sigterm_while_pycolmap_is_loaded_ends_in_one_line(folder, tmp_path):
    stop_in_matching = "import os; from surfrec.cameras.mvs import image_set as p; from surfrec.cli import launch; "
    stop_in_matching += f"p.ImageSet.match = lambda *_: os.kill(os.getpid(), {int(signal.SIGTERM)}); launch()"
    words = [sys.executable, "-c", stop_in_matching, "multiview", folder, "-o", tmp_path / "r", "--quiet"]
    ended = subprocess.run(words, capture_output=True, text=True, check=False)
    assert ended.returncode == 1
    account, *rest = ended.stderr.strip().splitlines()
    assert account.startswith("Read photographs")
    assert rest == ["error: interrupted. Any earlier result is unchanged."]
    assert [path.name for path in tmp_path.iterdir()] == ["r.work"]


@pytest.mark.parametrize(("gigabytes", "factor"), [(3, 2), (6, 2), (7, 1)])
def test_high_quality_matches_twenty_megapixels_whole_if_there_is_memory(gigabytes, factor):
    assert Sizing("high").using(gigabytes).factor_for(20_000_000) == factor
    assert Sizing("normal").using(gigabytes).factor_for(20_000_000) == 2
