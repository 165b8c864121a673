"""Photographs of an object: on a turntable, with scale bars, and from a phone that was held upright."""

import re

import numpy as np
import pytest
import trimesh
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation

from support import shapes
from support.helpers import reconstruct_to, run, status_of, texture
from surfrec import InputError, Pinhole, Solid, SurfrecWarning, io
from surfrec.io.photographs.scale_bar_files import ScaleBars
from surfrec.io.photographs.turntable import moving_parts

pytestmark = pytest.mark.filterwarnings("ignore::surfrec.SurfrecWarning")
MATRIX, SIZE = np.array([[500, 0, 159.5], [0, 500, 119.5], [0, 0, 1]]), (240, 320)
LENSES = shapes.ring_of_views(MATRIX, 6, 20, step=12)
POINTS = {"A": (0.3, -0.4, 0), "B": (0.3, 0.4, 0), "C": (0.3, 0.4, 0.3)}


def write(folder, lenses=LENSES, backdrop=None, orientation=1):
    """Return the paths, the true masks, and the arguments that give the poses."""
    paths, masks, tags = [folder / f"IMG {number}.jpg" for number in range(len(lenses))], [], Image.Exif()
    tags[ExifTags.Base.Orientation] = orientation
    for path, lens in zip(paths, lenses, strict=True):
        grey, mask = shapes.photograph(shapes.potato, lens, SIZE, speckles_across=55)
        grey = grey if backdrop is None else np.where(mask, grey, backdrop)
        Image.fromarray((255 * grey).astype("u1")).save(path, quality=95, exif=tags)
        masks.append(mask)
    np.savetxt(folder / "K.txt", MATRIX)
    np.savetxt(folder / "given.txt", [lens.pose.ravel() for lens in lenses])
    return paths, masks, {"pose_file": folder / "given.txt", "intrinsics": folder / "K.txt"}


def flags(posed):
    return [part for name, value in posed.items() for part in (f"--{name.replace('_', '-')}", value)]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return write(tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def turntable(tmp_path_factory):
    return write(tmp_path_factory.mktemp("turntable"), backdrop=texture(SIZE, blur=0.6))


def test_what_stays_in_place_is_masked(turntable):
    paths, masks, _ = turntable
    for found, mask in zip(moving_parts(paths).values(), masks, strict=True):
        assert np.mean(found[mask]) > 0.9
        assert np.mean(found[~mask]) < 0.01


def test_a_plain_backdrop_or_a_picture_taken_twice_masks_nothing(plain, turntable):
    assert moving_parts(plain[0]) == {}
    assert moving_parts([turntable[0][0]] * 4) == {}


@pytest.mark.slow
def test_a_turntable_needs_neither_masks_nor_poses(turntable):
    with pytest.warns(SurfrecWarning, match="turntable.*`auto_mask=False`"):
        camera = io.read_multiview(turntable[0][0].parent)
    turns = Rotation.from_matrix([each.pose[:3, :3] for each in camera._cameras])
    angles = np.degrees((turns[0].inv() * turns).magnitude())
    np.testing.assert_allclose(
        angles / angles[-1], np.arange(6) / 5, atol=0.02
    )  # an untagged lens leaves the size open
    assert 40 < angles[-1] < 80


def test_its_solid_has_none_of_the_backdrop(turntable):
    solid = Solid().update(io.read_multiview(turntable[0][0].parent, **turntable[2]))
    assert np.percentile(np.abs(shapes.potato(solid.vertices)), 99) < 2 * solid.voxel


@pytest.mark.parametrize(("orientation", "roll"), [(1, 0), (3, 180), (6, 90), (8, -90)])
def test_gltf_is_upright_however_the_phone_was_held_and_ply_keeps_the_frame(orientation, roll, tmp_path):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("z", roll, degrees=True).as_matrix()
    *_, posed = write(tmp_path, [Pinhole(MATRIX, lens.pose @ turn) for lens in LENSES], orientation=orientation)
    shown = np.array(Image.open(tmp_path / "IMG 0.jpg")) > 30
    upright = np.rot90(shown, {1: 0, 3: 2, 6: -1, 8: 1}[orientation])
    assert np.nonzero(upright)[0].mean() < len(upright) / 2  # the largest lump is at the top, as a viewer shows it
    solid = Solid().update(io.read_multiview(tmp_path, **posed))
    solid.export(tmp_path / "a.glb", texture_size=0)
    solid.export(tmp_path / "a.ply")
    assert (
        np.abs(trimesh.load_mesh(tmp_path / "a.glb", process=False).vertices[:, 1] - solid.vertices[:, 2]).max() < 1e-3
    )
    assert (trimesh.load(tmp_path / "a.ply", process=False).vertices == solid.vertices).all()


def marks(row="{} {:.1f} {:.1f} {}", views=(0, 3, 5)):
    seen = ((name, *LENSES[k].project(point)[:2], f"IMG {k}.jpg") for name, point in POINTS.items() for k in views)
    return "".join(row.format(*each) + "\n" for each in seen)


def scale_from(text, plain, tmp_path):
    (tmp_path / "bars.txt").write_text(text, encoding="utf-8")
    return ScaleBars(tmp_path / "bars.txt", plain[0]).scale_of(plain[0], LENSES, None)[0]


@pytest.mark.parametrize(
    "text",
    [
        marks() + "A B 160 mm",
        "# a ruler\nA B 160mm ± 0.3\nB C 6 cm\n" + marks(),
        "point,column,row,photograph\n" + marks("{},{:.1f},{:.1f},{}") + "from,to,length,unit\nA,B,160,mm,\n",
        marks("{0};{3};{1:.0f},0;{2:.0f},0") + "A;B;160,0;mm",
        marks("{}\t{:.1f}\t{:.1f}\t{}") + "B\tA\t160\tmillimetres\t0.02 cm",
    ],
)
def test_scale_bars_are_read_as_people_write_them(text, plain, tmp_path):
    assert scale_from(text, plain, tmp_path).factor == pytest.approx(200, rel=0.005)


def test_the_scales_sigma_is_that_of_marks_which_are_a_pixel_off(plain, tmp_path):
    rng, errors = np.random.default_rng(0), []
    for _ in range(60):
        rows = [
            "{} {:.2f} {:.2f} IMG {}.jpg\n".format(name, *rng.normal(LENSES[k].project(POINTS[name])[:2], 0.8), k)
            for name in "AB"
            for k in (0, 2, 5)
        ]
        scale = scale_from("".join(rows) + "A B 160 mm 0", plain, tmp_path)
        errors.append((scale.factor / 200 - 1) / scale.sigma)
    assert np.std(errors) == pytest.approx(0.8, abs=3 * 0.8 / 120**0.5)  # a mark is taken to be a pixel off, at least


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("A B 160", "no unit"),
        ("", "no distance"),
        ("A D 160 mm", "the point D needs marks"),
        ("A B 160 mm\nB A 106 mm", "contradict.*160 and as 106"),
        ("A B 160 mm\nB C 60 mm\nA C 17 mm", "contradict.*longer than"),
        ("A B 160 mm\nB C 70 mm", "contradict.*then .* is 18[67]|contradict.*then .* is 60"),
        ("A B -160 mm", "positive"),
        ("A B 160 mm\nwhat 1", "neither"),
        ("A B 160 mm\nB C n/a mm", "neither"),
        ("A B 1.6E+02 mm\nB A 106mm", "contradict.*160 and as 106"),
    ],
)
def test_faulty_scale_bars_are_refused_with_the_cause(rest, words, plain, tmp_path):
    with pytest.raises(InputError, match=rf"bars\.txt: .*({words})"):
        scale_from(marks() + rest, plain, tmp_path)


@pytest.mark.slow
def test_scale_bars_give_the_result_its_size_and_need_no_new_matching(plain, tmp_path, capsys):
    folder, words = plain[0][0].parent, [*flags(plain[2]), "--shape", "solid", "--work", tmp_path / "work"]
    reconstruct_to(tmp_path / "unscaled", "multiview", folder, *words)
    matched = sorted((tmp_path / "work").glob("depths-*"))
    (tmp_path / "bars.txt").write_text(marks() + "A B 160 mm 8")
    run("multiview", folder, *words, "--scale-bars", tmp_path / "bars.txt", "-o", tmp_path / "r", "--no-pictures")
    assert re.search(r"Its size is known to ±5(\.[0-3])?%", capsys.readouterr().out)
    assert sorted((tmp_path / "work").glob("depths-*")) == matched
    solid = Solid.load(tmp_path / "r")
    assert solid.unit == "mm"
    assert np.percentile(np.abs(shapes.potato(solid.vertices / 200)), 90) < 0.01
    assert solid.area().sigma / solid.area().mean == pytest.approx(2 * 0.05, rel=0.3)


@pytest.mark.slow
def test_a_box_beside_the_subject_is_refused_before_the_matching(turntable, tmp_path, capsys):
    assert status_of("multiview", turntable[0][0].parent, "--box", "900,0,0,901,1,1", "-o", tmp_path / "r") == 2
    assert "nothing of it lies in the box" in capsys.readouterr().err
    assert not list(tmp_path.glob("r.work/depths-*"))
