"""Videos, HEIC and raw files, as phones and cameras save them."""

import sys

import av
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import ExifTags, Image
from scipy import ndimage

from support.helpers import status_of, texture
from surfrec import InputError, SurfrecWarning, io
from surfrec.io.images.pixels import orientation, read_image, stored_shape
from surfrec.io.photographs.exif import tags_of
from surfrec.io.photographs.image_folders import images_below, without_damaged
from surfrec.io.photographs.video import frames_folder

WALL = (255 * texture((300, 1200), blur=0.7)).astype("u1")


def film(path, lefts, blurred=(), rotation=0):
    """Write 320 × 240 windows of a wall, which start at these columns."""
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", 30, {"crf": "14"}, width=320, height=240)
        if rotation:
            stream.set_display_rotation(rotation)
        for number, left in enumerate(lefts):
            grey = ndimage.shift(WALL[20:260, int(left) : int(left) + 321], (0, -(left % 1)), order=1)[:, :320]
            grey = ndimage.uniform_filter1d(grey, 7) if number in blurred else grey
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(grey), "gray")))
        container.mux(stream.encode())
    return path


def chosen(path, count=None):
    return [int(each.stem[-5:]) for each in sorted(frames_folder([path], path.parent, count).iterdir())]


@pytest.mark.slow
def test_frames_are_sharp_and_evenly_spaced_whatever_the_pace(tmp_path):
    lefts = np.cumsum([2.0] * 70 + [0] * 60 + [6] * 80)
    numbers = chosen(film(tmp_path / "a.mp4", lefts, blurred=[k for k in range(210) if k % 3]))
    assert all(number % 3 == 0 for number in numbers)
    assert len(numbers) == pytest.approx(lefts[-1] / (0.15 * 320) + 1, rel=0.15)
    gaps = np.diff(lefts[numbers]) / (0.15 * 320)
    assert 0.2 < gaps.min() <= gaps.max() < 1.9  # each frame may be 0.35 steps early or late


def test_their_number_may_be_given_and_a_later_run_reuses_them(tmp_path):
    path = film(tmp_path / "a.mov", 3.0 * np.arange(60))
    assert len(chosen(path, 9)) == 9
    times = [each.stat().st_mtime_ns for each in tmp_path.glob("frames-*/*")]
    chosen(path, 9)
    assert [each.stat().st_mtime_ns for each in tmp_path.glob("frames-*/*")] == times


def test_a_phone_that_was_held_upright_gives_frames_that_say_so(tmp_path):
    chosen(film(tmp_path / "a.mp4", 6.0 * np.arange(30), rotation=-90))
    assert {orientation(each) for each in tmp_path.glob("frames-*/*")} == {6}  # a quarter turn clockwise


def test_a_video_that_only_trembles_is_refused(tmp_path, capsys):
    path = film(tmp_path / "a.mp4", np.random.default_rng(0).normal(50, 2, 150))
    assert status_of("multiview", path, "-o", tmp_path / "r") == 2
    assert "a.mp4: the picture hardly moves" in capsys.readouterr().err
    assert [each.name for each in tmp_path.iterdir()] == ["a.mp4"]


def test_a_video_that_is_cut_off_is_refused(tmp_path):
    path = film(tmp_path / "a.mp4", 6.0 * np.arange(30))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"a\.mp4: it cannot be read as a video"):
        io.read_multiview(tmp_path)


COLOURS = (40 + 170 * np.dstack([texture((96, 128), seed, blur=3) for seed in range(3)])).astype("u1")


def write_heic(path):
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation], tags[ExifTags.IFD.Exif] = 6, {ExifTags.Base.FocalLengthIn35mmFilm: 26}
    pillow_heif.from_pillow(Image.fromarray(COLOURS)).save(path, quality=95, exif=tags.tobytes())
    return path


def write_dng(path):
    """A Bayer mosaic, linear in light, from a sensor that sees in sRGB."""
    linear, (row, column) = (COLOURS / 255) ** 2.2, np.indices(COLOURS.shape[:2])
    mosaic = (60_000 * linear[row, column, row % 2 + column % 2]).astype("u2")
    from_xyz = [3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.2040, 1.0570]
    tags = [
        (274, "H", 1, 6),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (41989, "H", 1, 26),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50721, "2i", 9, [part for each in from_xyz for part in (round(1e4 * each), 10_000)]),
        (50728, "2I", 3, (1,) * 6),
    ]
    tifffile.imwrite(path, mosaic, photometric="cfa", extratags=tags, metadata=None)
    return path


@pytest.mark.parametrize(("name", "write"), [("a.HEIC", write_heic), ("a.DNG", write_dng)])
def test_it_is_read_upright_with_its_colours_and_its_lens(name, write, tmp_path):
    image = read_image(path := write(tmp_path / name))
    assert np.corrcoef(image.ravel(), np.rot90(COLOURS, -1).ravel())[0, 1] > 0.98
    assert stored_shape(path) == read_image(path, upright=False).shape[:2]
    assert tags_of(path).focal == pytest.approx(26 / np.hypot(36, 24) * 160)


@pytest.mark.parametrize(("name", "write"), [("a.heic", write_heic), ("a.dng", write_dng)])
def test_one_that_is_cut_off_is_named_and_left_out(name, write, tmp_path):
    paths = [write(tmp_path / f"{number}{name}") for number in range(3)]
    paths[0].write_bytes(paths[0].read_bytes()[: paths[0].stat().st_size // 2])
    with pytest.warns(SurfrecWarning, match=f"0{name}.*left out"):
        assert without_damaged(paths) == paths[1:]


def test_a_picture_that_was_saved_twice_counts_once(tmp_path):
    for name in ("a.JPG", "a.DNG", "b.heic", "b.dng", "b.png", "b.mov", "c.nef"):
        (tmp_path / name).write_bytes(b"x")
    assert [path.name for path in images_below(tmp_path)] == ["a.JPG", "b.heic", "b.png", "c.nef"]


@pytest.mark.parametrize(
    ("module", "name", "package"),
    [("av", "a.mp4", "av"), ("pillow_heif", "a.heic", "pillow-heif"), ("rawpy", "a.cr3", "rawpy")],
)
def test_a_missing_library_is_named_with_its_command(module, name, package, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(b"\0\0\0\x18ftypheic")
    with pytest.raises(InputError, match=f"{name}: .*`pip install {package}`"):
        io.read_multiview(tmp_path)
