import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import surfrec
from support.helpers import GROUND, reconstruct_to, run, stereo_scene, thinned, write_tif
from surfrec.cameras import Stereo
from surfrec.view.interactive.opengl import can_draw

needs_opengl = pytest.mark.skipif(not can_draw(), reason="VTK cannot draw: OpenGL is not installed")


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("view")
    paths = [write_tif(folder / name, thinned(GROUND + k, 0.3, k, 0.1)) for k, name in enumerate(("a.tif", "b.tif"))]
    run("track", *paths, "--times", "0,1", "--noise", 0.1, "-o", folder / "r")
    return folder / "r"


def coloured(path):
    return np.mean(np.ptp(np.array(Image.open(path).convert("RGB")), axis=2) > 30)


def test_no_face_spans_a_depth_jump():
    mesh = surfrec.reconstruct(Stereo(*stereo_scene()[:2])).to_pyvista()
    assert np.ptp(mesh.points[mesh.regular_faces, 2], axis=1).max() <= 1.5
    assert mesh.n_cells > 1.9 * 95 * 159


@needs_opengl
@pytest.mark.slow
def test_the_preview_a_screenshot_and_a_movie_need_no_display(tracked, tmp_path):
    assert coloured(tracked / "preview.png") > 0.15
    small = reconstruct_to(tmp_path / "r", "fuse", write_tif(tmp_path / "a.tif", thinned(GROUND[:30, :30], 0.2)))
    run(
        "view",
        small,
        "--screenshot",
        tmp_path / "a.png",
        "--movie",
        tmp_path / "a.gif",
        "--samples",
        "--layer",
        "sigma",
    )
    assert coloured(tmp_path / "a.png") > 0.1
    assert Image.open(tmp_path / "a.gif").n_frames > 20


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="Xvfb is not installed")
@pytest.mark.slow
def test_keys_buttons_sliders_and_picks_in_the_real_window(tracked, tmp_path):
    driver = [
        sys.executable,
        Path(__file__).parents[1] / "support" / "drive_window.py",
        tracked,
        tmp_path / "window.png",
    ]
    done = subprocess.run(
        ["xvfb-run", "-a", "-s", "-screen 0 1400x1000x24", *driver],
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])
    assert (seen["layer"], seen["button"]) == ("height", "significant")
    assert min(seen["redrawn"], seen["shells"]) > 0.05
    assert " ± " in seen["reading"]
    assert seen["profile"] > 10
    assert seen["exaggerated"] == pytest.approx(2.55, rel=0.15)
    assert 0 < seen["kept"] < 0.95
    assert seen["epoch"] == pytest.approx(1, abs=0.05)
    assert seen["sampled"] > 0
