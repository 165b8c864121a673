"""Focus stacks as microscopes and photographers store them."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

import surfrec
from support.helpers import read_tif, reconstruct_to, run, status_of, texture
from surfrec import InputError, SurfrecWarning, io
from surfrec.cameras import render

HEIGHTS = np.tile(np.linspace(3, 8, 64), (48, 1))
FRAMES = np.array([255 * render.focused(HEIGHTS, texture((48, 64), blur=0.6), k, 0.7) for k in range(12)]).astype("u1")


def write_folder(folder):
    folder.mkdir()
    for number, frame in enumerate(FRAMES, 1):
        Image.fromarray(frame).save(folder / f"z{number}.png")
    return folder


def assert_scale(camera, step, cell, unit):
    surface = surfrec.reconstruct(camera)
    assert_allclose(surface.grid.cell, cell, rtol=1e-6)
    assert surface.grid.unit == unit
    assert abs(np.median(surface.mean / step - HEIGHTS)) < 0.1


@pytest.mark.parametrize(
    "name",
    [lambda k: f"z{3 * k - 15}um", lambda k: f"z_{k / 4:g}", lambda k: f"img-{k}", lambda k: f"run2.{k}"],
    ids=["signed", "decimal", "dash", "two counts"],
)
def test_numbers_in_names_may_be_positions(name, tmp_path):
    for number, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(tmp_path / f"{name(number)}.png")
    assert_scale(io.read_focus(tmp_path), 1, (1, 1), None)


def test_a_missing_frame_is_noticed(tmp_path):
    (write_folder(tmp_path / "stack") / "z6.png").unlink()
    with pytest.warns(SurfrecWarning, match=r"leap from z5\.png to z7\.png"):
        io.read_focus(tmp_path / "stack")


def test_channels_in_files_of_their_own_are_not_taken_for_steps(tmp_path):
    for number, channel in np.ndindex(len(FRAMES), 2):
        Image.fromarray(FRAMES[number]).save(tmp_path / f"z{number}_ch{channel}.png")
    with pytest.raises(InputError, match="two numbers count"):
        io.read_focus(tmp_path)


def test_a_tiff_that_is_cut_off_is_refused(tmp_path):
    first, *rest = map(Image.fromarray, FRAMES)
    first.save(path := tmp_path / "a.tif", save_all=True, append_images=rest)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="cut off"):
        io.read_focus(path)


def test_a_second_stack_may_start_elsewhere_and_have_another_unit(tmp_path):
    result = reconstruct_to(
        tmp_path / "r", "focus", write_folder(tmp_path / "stack"), "--step", "2um", "--pixel", "1um"
    )
    before = read_tif(result / "height.tif"), read_tif(result / "sigma.tif")
    tifffile.imwrite(tmp_path / "later.tif", FRAMES[1:] // 2)
    run("focus", tmp_path / "later.tif", "--step", "0.002mm", "--pixel", "0.001mm", "--update", result, "--no-pictures")
    assert (np.abs(read_tif(result / "height.tif") - before[0]) < before[1]).all()


def test_a_folder_is_in_natural_order_and_without_what_is_no_frame(tmp_path):
    Image.fromarray(FRAMES[5]).save(write_folder(tmp_path / "stack") / "stacked.png")
    with pytest.warns(SurfrecWarning, match="stacked.png"):
        assert_scale(io.read_focus(tmp_path / "stack"), 1, (1, 1), None)


@pytest.mark.parametrize("page_by_page", [False, True])
def test_the_pages_of_a_plain_tiff_are_frames(page_by_page, tmp_path):
    for part in FRAMES if page_by_page else [FRAMES]:
        tifffile.imwrite(tmp_path / "stack.tif", part.astype("u2") * 16, append=page_by_page)
    assert_scale(io.read_focus(tmp_path / "stack.tif"), 1, (1, 1), None)


@pytest.mark.parametrize("axes", ["ZYX", "ZCYX", "CZYX"])
def test_ome_gives_the_scale_and_the_order_of_channels(axes, tmp_path):
    data = np.stack([FRAMES, FRAMES // 2], axes.index("C")) if "C" in axes else FRAMES
    sizes = {"PhysicalSizeX": 650, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.7, "PhysicalSizeZ": 2.5}
    tifffile.imwrite(tmp_path / "stack.ome.tif", data, metadata={"axes": axes, **sizes})
    assert_scale(io.read_focus(tmp_path / "stack.ome.tif"), 2.5, (0.65, 0.7), "µm")
    assert_scale(io.read_focus(tmp_path, step=4), 4, (0.65, 0.7), "µm")


@pytest.mark.parametrize("unit", ["micron", "um", "\\u00B5m"])
@pytest.mark.parametrize("truncate", [False, True], ids=["pages", "one page for all"])
def test_imagej_gives_the_scale(unit, truncate, tmp_path):
    notes = {"axes": "ZYX", "spacing": 2.5, "unit": unit}
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, imagej=True, resolution=(4, 4), metadata=notes, truncate=truncate)
    assert_scale(io.read_focus(tmp_path / "a.tif"), 2.5, (0.25, 0.25), "µm")


@pytest.mark.parametrize(
    ("step", "pixel", "expected"),
    [("2 mm", "50um", (2, 0.05, "mm")), ("2,5µm", 4, (2.5, 4, "µm")), ("1e-3", "2e-4m", (1e-3, 2e-4, "m"))],
)
def test_sizes_may_have_units(step, pixel, expected, tmp_path):
    assert_scale(io.read_focus(write_folder(tmp_path / "stack"), step=step, pixel=pixel), *expected)


def test_the_result_goes_to_x3p_in_metres(tmp_path):
    result = reconstruct_to(
        tmp_path / "r", "focus", write_folder(tmp_path / "stack"), "--step", "2um", "--pixel", "0.5um"
    )
    run("export", result, tmp_path / "a.x3p")
    back = io.read_heights(tmp_path / "a.x3p", noise=0)
    assert_allclose(back.grid.cell, 0.5e-6)
    assert_allclose(surfrec.reconstruct(back).mean, 1e-6 * read_tif(result / "height.tif"), rtol=1e-4)


def test_several_stacks_in_one_file_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([FRAMES] * 2), imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match=r"a\.tif: it holds several stacks"):
        io.read_focus(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("option", "cause"),
    [("--step=2 parsnips", "with or without a unit"), ("--step=0", "other than 0"), ("--pixel=-1", "positive")],
)
def test_a_size_that_is_none_is_refused(option, cause, tmp_path, capsys):
    assert status_of("focus", write_folder(tmp_path / "stack"), option, "-o", tmp_path / "r") == 2
    assert cause in capsys.readouterr().err
