"""Absurd options, odd names, a full disk and a damaged cache give a plain line, and never a traceback."""

import os
import subprocess
import sys

import numpy as np
import pytest

from support.helpers import GROUND, reconstruct_to, status_of, write_tif
from surfrec.cameras.disk_cache import DiskCache

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it has no such names or limits")


@pytest.fixture
def raster(tmp_path):
    return write_tif(tmp_path / "a.tif", GROUND[:24, :24])


def command(*words, environment=None, **options):
    words = [sys.executable, "-m", "surfrec", *map(str, words)]
    return subprocess.run(words, env=os.environ | (environment or {}), capture_output=True, check=False, **options)


@pytest.mark.parametrize(
    ("option", "value"),
    [("--noise", "1e300"), ("--prior", "matern:length=1e300"), ("--max-sigma", "-1"), ("--cell", "nan")],
)
def test_an_absurd_option_is_named(raster, capsys, option, value):
    assert status_of("fuse", raster, option, value, "-o", raster.with_name("r")) == 2
    assert option.strip("-") in capsys.readouterr().err


def test_a_level_must_be_a_number(raster, capsys):
    assert status_of("measure", reconstruct_to(raster.with_name("r"), "fuse", raster), "--above", "nan") == 2
    assert "--above takes a number" in capsys.readouterr().err


def test_exact_points_on_a_line_are_refused_with_a_remedy_that_works(tmp_path, capsys):
    along = np.arange(100.0)
    np.savetxt(path := tmp_path / "road.xyz", np.column_stack([along, along, 10 + 0.02 * along]))
    status = status_of("fuse", path, "--cell", 0.5, "-o", tmp_path / "r", "--no-pictures")
    assert status == 0 or "Give their --noise" in capsys.readouterr().err  # rounding decides which
    reconstruct_to(tmp_path / "r", "fuse", path, "--cell", 0.5, "--noise", 0.01)


def test_a_track_that_would_not_fit_in_the_memory_asked_for_is_refused(tmp_path, capsys):
    path = write_tif(tmp_path / "a.tif", np.tile(GROUND, (5, 5)))
    assert status_of("track", path, "--times", "0", "--memory", 0.4, "-o", tmp_path / "r") == 2
    assert "--memory is 0.4" in capsys.readouterr().err


@on_linux
def test_odd_bytes_in_a_name_are_shown_and_not_obeyed(raster, capsys):
    reconstruct_to(raster.with_name("r"), "fuse", broken := raster.rename(raster.with_name("a\nerror: b.tif")))
    assert "Read a\\nerror: b.tif" in capsys.readouterr().err
    latin = broken.rename(raster.with_name(os.fsdecode(b"H\xf6he.tif")))
    assert status_of("fuse", latin, "-o", raster.with_name("s")) == 2
    assert "Rename it" in capsys.readouterr().err


@on_linux
def test_a_full_disk_leaves_no_part_of_an_export(raster):
    import resource

    result, out = reconstruct_to(raster.with_name("r"), "fuse", raster), raster.with_name("out")
    out.mkdir()
    ended = command(
        "export", result, out / "a.vtp", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
    )
    assert (ended.returncode, list(out.iterdir())) == (1, [])
    assert b"free space" in ended.stderr


def test_help_is_printed_on_a_console_without_unicode():
    ended = command("multiview", "--help", environment={"PYTHONIOENCODING": "cp1251"})
    assert ended.returncode == 0
    assert b"--intrinsics" in ended.stdout


def test_damaged_caches_are_made_anew(tmp_path):
    code = (
        "import numpy as np; from surfrec.cameras.image_filters import shrink; print(shrink(np.ones((4, 4)), 2).sum())"
    )
    for _ in range(2):
        printed = subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        )
        assert float(printed) == 4
        assert [path.write_bytes(b"") for path in tmp_path.rglob("*.nbi")]
    (tmp_path / "a.arrays").write_bytes(b"\x93NUM")
    assert DiskCache(tmp_path).recall("a", lambda: [np.arange(3)])[0].tolist() == [0, 1, 2]
