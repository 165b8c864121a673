"""An option with two names does the same under both, and messages name it as its user would type it."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import surfrec
from support.every_camera import GRID, HILLS, TRUTH, noisy
from support.helpers import read_tif, reconstruct_to, run, status_of, write_tif
from support.posed_files import MATRIX, OPENGL, depth_folder, photograph_folder, room_poses, rows_of, save, views
from surfrec import InputError, cameras, io, measure

ROOT = Path(__file__).parents[1]


@pytest.fixture
def files(tmp_path):
    """Two surveys, of which the second is 3 too high."""
    return [write_tif(tmp_path / f"{k}.tif", noisy(TRUTH, 0.1, k) + 3 * k) for k in (0, 1)]


@pytest.mark.parametrize("name", ["estimate_offset", "offsets", "coregister", "align"])
def test_a_reader_takes_an_offset_out_under_any_name(files, name):
    surface = surfrec.reconstruct(io.read_heights(files, noise=0.1, **{name: True}), prior=HILLS)
    assert np.mean(surface.mean - TRUTH) == pytest.approx(0, abs=4 * 0.1 / GRID.size**0.5)


@pytest.mark.parametrize("flags", [("--estimate-offset", "--offsets"), ("--coregister", "--align")])
def test_two_flags_give_one_result(files, tmp_path, flags):
    first, second = (reconstruct_to(tmp_path / flag[2:], "fuse", *files, "--noise", 0.1, flag) for flag in flags)
    assert_array_equal(read_tif(first / "height.tif"), read_tif(second / "height.tif"))
    assert np.mean(read_tif(first / "height.tif") - TRUTH) == pytest.approx(0, abs=4 * 0.1 / GRID.size**0.5)


@pytest.mark.parametrize("name", ["estimate_offset", "offset"])
def test_cameras_estimate_an_offset_under_either_name(name):
    frames = [cameras.render.focused(TRUTH, noisy(TRUTH, 1, 0), height, blur=1) for height in range(-6, 7, 2)]
    for camera in (
        cameras.Heights(TRUTH, GRID, 0.1, **{name: True}),
        cameras.Points([1, 2], [1, 2], [0, 0], 0.1, **{name: True}),
        cameras.FocusStack(frames, check=False, **{name: True}),
    ):
        assert camera.evidence(GRID).learn_offset


@pytest.mark.parametrize("name", ["coregister", "align"])
def test_surveys_are_left_to_be_coregistered_under_either_name(files, name):
    surveys = io.read_surveys(files, times=[0, 1], **{name: True})
    assert set(surveys.errors.values()) == {surfrec.SourceError.unknown()}


@pytest.mark.parametrize("name", ["register", "align"])
def test_frames_that_drift_stay_blurred_under_either_name(name):
    paint = np.random.default_rng(0).random((96, 96))
    frames = [np.roll(cameras.render.focused(np.full((96, 96), 4.0), paint, k, blur=0.5), k, 1) for k in range(9)]
    registered, as_given = (cameras.FocusStack(frames, check=False, **{name: is_on}) for is_on in (True, False))
    assert not np.array_equal(*(each.evidence(each.grid).values for each in (registered, as_given)))


@pytest.mark.parametrize("names", [("pose_file", "pose_convention"), ("cameras", "poses")])
def test_photographs_take_their_poses_under_either_name(tmp_path, names):
    photograph_folder(tmp_path / "images", [f"{k}.png" for k in range(4)])
    poses = views()[0]
    given = dict(
        zip(names, (save(tmp_path / "a.txt", rows_of((poses @ OPENGL).reshape(4, 16))), "opengl"), strict=True)
    )
    camera = io.read_multiview(tmp_path, intrinsics=save(tmp_path / "K.txt", MATRIX), upright=True, **given)
    assert_allclose([each.pose for each in camera._cameras], poses, atol=1e-4)


@pytest.mark.parametrize("names", [("pose_file", "pose_convention"), ("trajectory", "poses")])
def test_depth_frames_take_their_poses_under_either_name(tmp_path, names):
    listing = save(tmp_path / "a.txt", rows_of((room_poses() @ OPENGL).reshape(-1, 16)))
    camera = io.read_depth(depth_folder(tmp_path / "scan"), **dict(zip(names, (listing, "opengl"), strict=True)))
    assert_allclose([each.pose for each in camera._cameras], room_poses(), atol=1e-4)


@pytest.mark.parametrize("name", ["max_vertices", "max_cells"])
def test_an_export_is_decimated_under_either_name(tmp_path, name):
    surfrec.reconstruct(cameras.Heights(TRUTH, GRID, 0.1), prior=HILLS).save(tmp_path / "r")
    surfrec.Surface.load(tmp_path / "r").export(tmp_path / "a.tif", **{name: 24 * 24})
    run("export", tmp_path / "r", tmp_path / "b.tif", f"--{name.replace('_', '-')}", 24 * 24)
    assert read_tif(tmp_path / "a.tif").shape == read_tif(tmp_path / "b.tif").shape == (24, 24, 2)


def test_functions_with_two_names_are_one():
    assert measure.align is measure.coregister
    assert surfrec.load is surfrec.Surface.load


def test_python_names_the_argument_and_the_command_the_flag(files, tmp_path, capsys):
    with pytest.raises(InputError, match="`positive` takes up or down"):
        io.read_heights(files, positive="left")
    assert status_of("fuse", *files, "--positive", "left", "-o", tmp_path / "r") == 2
    assert "--positive takes up or down" in capsys.readouterr().err


def test_no_error_or_warning_of_the_library_spells_out_a_flag():
    """Whole commands may be quoted. `--dtype` has no argument, since only the command reads a stream."""
    paths = [*(ROOT / "cameras").rglob("*.py"), *(ROOT / "surfrec").rglob("*.py")]
    calls = (
        node
        for path in paths
        if "cli" not in path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("InputError", "warn")
    )
    texts = (re.sub(r"flag='--[a-z=-]+'|`surfrec [^`]*`", "", ast.unparse(call)) for call in calls)
    assert {flag for text in texts for flag in re.findall(r"--[a-z][a-z-]+", text)} == {"--dtype"}
